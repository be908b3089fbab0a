"""The master's steps, each of which may be cut into slices of time that differ in which converters are on."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Batch, Bools, Ints
from solver_core.devices import Fleet


@dataclass(frozen=True)
class Slices(Batch):
    """In each slice, the converters that `must` and that `may` be on: (converters, slices).

    The master shares a step among its slices, and each has its own devices' balance and its own network. Every
    schedule lies wholly in one slice of each step, so that is a relaxation. `parent` is the slice that each came from.
    """

    steps: Ints
    parent: Ints
    must: Bools
    may: Bools

    @classmethod
    def whole_steps(cls, fleet: Fleet) -> "Slices":
        steps = np.arange(fleet.available.shape[1])
        may = np.vstack([fleet.available, np.ones((len(fleet.dcdc), len(steps)), dtype=bool)])
        return cls(steps, steps, np.zeros_like(may), may)

    def within(self, must: Bools, may: Bools) -> "Slices":
        """What is left of them under more such rules, (converters, steps)."""
        must, may = self.must | must[:, self.steps], self.may & may[:, self.steps]
        return Slices(self.steps, np.arange(len(self)), must, may).take(np.flatnonzero(~(must & ~may).any(axis=0)))

    def most_on(self) -> Bools:
        """Every converter that may be on in some slice of each step: (converters, steps)."""
        pattern = np.zeros((len(self.may), self.steps.max() + 1), dtype=bool)
        np.logical_or.at(pattern.T, self.steps, self.may.T)
        return pattern

    def split(self, slices: Ints, chosen: Bools) -> "Slices":
        """Cut each of some slices in two: one with its `chosen` (converters, slices) off, and one with them on."""
        off = Slices(self.steps, np.arange(len(self)), self.must, self.may.copy())
        on = off.take(slices)
        off.may[:, slices] &= ~chosen
        on.must[:] |= chosen
        return off.joined(on)
