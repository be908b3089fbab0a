"""The master's steps, each of which may be cut into slices of time that differ in which converters are on."""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Batch, Bools, Floats, Ints
from solver_core.devices import Fleet

SIZE, ANGLE = LOW, HIGH = 0, 1


@dataclass(frozen=True)
class Slices(Batch):
    """In each slice, the converters that `must` and that `may` be on: (converters, slices).

    The master shares a step among its slices, and each has its own devices' balance and its own network. Every
    schedule lies wholly in one slice of each step, so that is a relaxation. `parent` is the slice that each came from.

    They may also have `ranges` (SIZE or ANGLE, LOW or HIGH, converters, slices) for each converter that is on: of a
    terminal's apparent power and its angle, and of the cells' power behind a DC-DC converter.
    """

    steps: Ints
    parent: Ints
    must: Bools
    may: Bools
    ranges: Floats | None = None

    @classmethod
    def whole_steps(cls, fleet: Fleet) -> "Slices":
        steps = np.arange(fleet.available.shape[1])
        may = np.vstack([fleet.available, np.ones((len(fleet.dcdc), len(steps)), dtype=bool)])
        return cls(steps, steps, np.zeros_like(may), may)

    def within(self, must: Bools, may: Bools) -> "Slices":
        """What is left of them under more such rules, (converters, steps)."""
        must, may = self.must | must[:, self.steps], self.may & may[:, self.steps]
        return Slices(self.steps, np.arange(len(self)), must, may, self.ranges).take(
            np.flatnonzero(~(must & ~may).any(axis=0))
        )

    def most_on(self) -> Bools:
        """Every converter that may be on in some slice of each step: (converters, steps)."""
        pattern = np.zeros((len(self.may), self.steps.max() + 1), dtype=bool)
        np.logical_or.at(pattern.T, self.steps, self.may.T)
        return pattern

    def split(self, slices: Ints, chosen: Bools) -> "Slices":
        """Cut each of some slices in two: one with its `chosen` (converters, slices) off, and one with them on."""
        off = replace(self, parent=np.arange(len(self)), may=self.may.copy())
        on = off.take(slices)
        off.may[:, slices] &= ~chosen
        on.must[:] |= chosen
        return off.joined(on)

    def with_ranges(self, fleet: Fleet, step_hours: float) -> "Slices":
        """With the whole of each range, if they have none yet. The cells' is what their charge's limits allow."""
        if self.ranges is not None:
            return self
        rating_kva, ranges = fleet.terminals.rating_kva, np.zeros((2, 2, *self.may.shape))
        ranges[SIZE] = np.concatenate([[0 * rating_kva, rating_kva], fleet.cell_range_kw], axis=1)
        low_kwh, high_kwh = fleet.batteries.soc_bounds_kwh()
        moves_kwh = np.array([low_kwh[:, :-1] - high_kwh[:, 1:], high_kwh[:, :-1] - low_kwh[:, 1:]])[..., self.steps]
        cells_kw = ranges[SIZE, :, len(rating_kva) :]
        within_kw = np.clip(moves_kwh / step_hours, *cells_kw)
        cells_kw[:] = np.where(fleet.batteries.starts_outside_kwh == 0, within_kw, cells_kw)
        ranges[ANGLE, LOW], ranges[ANGLE, HIGH] = -np.pi, np.pi
        return replace(self, ranges=ranges)

    def cut(self, slices: Ints, kinds: Ints, converters: Ints, at: Floats) -> "Slices":
        """Cut each of some slices in two, at a value in one of its ranges. Their parents stay."""
        assert self.ranges is not None
        below, above = self.ranges.copy(), self.take(slices)
        assert above.ranges is not None
        below[kinds, HIGH, converters, slices] = above.ranges[kinds, LOW, converters, np.arange(len(slices))] = at
        return replace(self, ranges=below).joined(above)

    def only(self, chosen: Ints) -> "Slices":
        """With every other slice made impossible, so that `within` drops it."""
        others = ~np.isin(np.arange(len(self)), chosen)
        return replace(self, must=self.must | others, may=self.may & ~others)
