"""Cuts that hold because a battery is *connected* (its DC-DC converter and a terminal are on) for whole steps only.

The master would otherwise top an idle battery up through a converter that is on for a moment, and fill it in
7.2 steps. Both are lot-sizing problems, and these are that field's (l, S) and residual-capacity inequalities.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Batch, Floats, Ints
from solver_core.fast.setting import Setting

# In hours at full power: a smaller breach is not worth a row.
_LEAST_BREACH = 2e-4
_CUTS_OF_A_KIND = 12


@dataclass(frozen=True)
class ChargeCuts(Batch):
    """per_soc·(the charges, steps + 1) + per_connected·(whether it is connected in each step) ≤ `most`, in hours.

    The left side may add per_on·(how many of the device's terminals are on) + per_start·(how many start).
    """

    battery: Ints
    per_soc: Floats
    per_connected: Floats
    per_on: Floats
    per_start: Floats
    most: Floats

    @classmethod
    def none(cls, steps: int) -> "ChargeCuts":
        none = np.zeros((steps, 0))
        return cls(np.zeros(0, dtype=np.intp), np.zeros((steps + 1, 0)), none, none, none, np.zeros(0))


def broken_charge_cuts(setting: Setting, soc_kwh: Floats, connected: Floats, on: Floats, starts: Floats) -> ChargeCuts:
    """`connected` is (batteries, steps), and `on` and `starts` (terminals, steps).

    A battery that starts outside its limits gets none.
    """
    fleet, hardware, hours = setting.problem.fleet, setting.hardware, setting.problem.step_hours
    batteries = fleet.batteries
    cuts, bounds_kwh = ChargeCuts.none(setting.problem.steps), batteries.soc_bounds_kwh()
    for battery in np.flatnonzero(batteries.starts_outside_kwh[:, 0] == 0).tolist():
        power_kw = batteries.power_kw[battery, 0]
        powers_kw = (hardware.lowest_kw, hardware.idle_kw, hardware.alone_kw, hardware.highest_kw)
        drains = [hours * cell_kw[battery] / power_kw for cell_kw in powers_kw]
        found = _Battery(battery, soc_kwh[battery] / power_kw, connected[battery], bounds_kwh[:, battery] / power_kw)
        cuts = cuts.joined(*found.cuts(*drains))
        own = np.flatnonzero((fleet.terminals.device == batteries.device[battery]) & fleet.is_leader)
        if fleet.start_cost[own].all():
            cuts = cuts.joined(*found.start_cuts(on[own].sum(axis=0), starts[own].sum(axis=0), *drains[1:3]))
    return cuts


class _Battery:
    """Every table is (first, last), for the steps from `first` up to but not including `last`."""

    def __init__(self, index: int, soc: Floats, connected: Floats, bounds: Floats) -> None:
        self._index, self._soc, self._connected, (self._floor, self._ceiling) = index, soc, connected, bounds
        self._times = np.arange(len(soc))
        self._length = self._times - self._times[:, None]

    def cuts(self, charging: float, idle: float, alone: float, discharging: float) -> Iterator[ChargeCuts]:
        """Each argument is what one step takes from the charge: the least while it is connected, the least and
        the most while it is not, and the most while it is."""
        drift = idle * self._times
        yield self._lasts_the_rest(drift)
        yield self._falls_while_resting(drift)
        yield self._takes_whole_steps(1, alone, discharging - alone)
        yield self._takes_whole_steps(-1, idle, idle - charging)

    def start_cuts(self, on: Floats, starts: Floats, idle: float, alone: float) -> Iterator[ChargeCuts]:
        """The charge only drains unless a terminal is on at `first`, or starts before `last`.

        So what it gains or loses beyond that drain is at most room·(on[first] + Σ starts).
        """
        started = np.append(0, starts.cumsum())
        chances = on[:, None] + started - started[1:, None]
        for sign, drain in ((1, alone), (-1, idle)):
            room, drained = self._room(sign, drain)
            first, last = self._worst(sign * (self._soc[:-1, None] - self._soc) - drained - room * chances)
            cuts, times = (
                self._rows(first, last, (sign, -sign), np.zeros(1), drained[first, last]),
                self._times[:-1, None],
            )
            is_later = (first < times) & (times < last)
            yield replace(cuts, per_on=-room[first, last] * (times == first), per_start=-room[first, last] * is_later)

    def _room(self, sign: int, drain: float) -> tuple[Floats, Floats]:
        """The most that the limits let it discharge (sign 1) or charge beyond its drain, and that drain."""
        start, end = (self._ceiling, self._floor) if sign > 0 else (self._floor, self._ceiling)
        drained = sign * drain * self._length[:-1]
        return np.maximum(sign * (start[:-1, None] - end) - drained, 0), drained

    def _lasts_the_rest(self, drift: Floats) -> ChargeCuts:
        """The charge at `first` must last until the battery is next connected, or else until `last`."""
        floor = self._floor + drift
        spared = np.maximum(floor - floor[:-1, None], 0) * (self._length[:-1] > 0)
        excuses = np.cumsum((spared * self._connected[:, None])[::-1], axis=0)[::-1]
        first, last = self._worst(floor - (self._soc + drift)[:-1, None] - excuses)
        return self._rows(first, last, (-1.0, 0.0), -spared[:, last], drift[first] - floor[last])

    def _falls_while_resting(self, drift: Floats) -> ChargeCuts:
        """The charge at `last` has been draining since the battery was last connected, or else since `first`."""
        ceiling = self._ceiling + drift
        spared = np.maximum(ceiling[1:] - ceiling[:-1, None], 0) * (self._length[:-1, 1:] > 0)
        excuses = np.pad(np.cumsum(spared * self._connected, axis=1), ((0, 0), (1, 0)))
        first, last = self._worst(self._soc + drift - ceiling[:-1, None] - excuses)
        return self._rows(first, last, (0.0, 1.0), -spared[first].T, ceiling[first] - drift[last])

    def _takes_whole_steps(self, sign: int, drain: float, full: float) -> ChargeCuts:
        """Discharging (sign 1) or charging moves at most `full` in a connected step, and at most `room` in all.

        To move all that takes n = ⌈room/full⌉ steps, of which the last moves rest = room − (n − 1)·full. So k connected
        steps move at most room − rest·(n − k).
        """
        (room, drained), full = self._room(sign, drain), max(full, 1e-12)
        needed = np.ceil(room / full)
        rest, counts = room - full * (needed - 1), np.append(0, self._connected.cumsum())
        most = room - rest * needed + drained
        first, last = self._worst(
            sign * (self._soc[:-1, None] - self._soc) - rest * (counts - counts[:-1, None]) - most
        )
        return self._rows(first, last, (sign, -sign), -rest[first, last], most[first, last])

    def _worst(self, breach: Floats) -> tuple[Ints, Ints]:
        """The most broken ranges, no two of which overlap by much."""
        breach = np.where(self._length[:-1] > 0, breach, 0.0) / (1 + 1e-3 * np.abs(self._length[:-1]))
        chosen: list[tuple[int, int]] = []
        lasts = breach.argmax(axis=1)
        best, most = breach.max(axis=1), _CUTS_OF_A_KIND * (1 + len(self._connected) // 96)
        for first in np.argsort(-best, kind="stable")[: (best > _LEAST_BREACH).sum()].tolist():
            last = int(lasts[first])
            if len(chosen) < most and all(abs(first - one) + abs(last - other) > 3 for one, other in chosen):
                chosen.append((first, last))
        first_steps, last_steps = np.array(chosen, dtype=np.intp).reshape(-1, 2).T
        return first_steps, last_steps

    def _rows(
        self, first: Ints, last: Ints, at_ends: tuple[float, float], per_connected: Floats, most: Floats
    ) -> ChargeCuts:
        times = self._times[:, None]
        per_soc = at_ends[0] * (times == first) + at_ends[1] * (times == last)
        within = (first <= times[:-1]) & (times[:-1] < last)
        none = np.zeros(within.shape)
        return ChargeCuts(np.full(len(first), self._index), 1.0 * per_soc, within * per_connected, none, none, most)
