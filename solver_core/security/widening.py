"""The linear program that widens the batteries' ranges. It learns the network's limits from cuts, as the master does.

Each battery's device has two *ends*: set-points at its least power (end 0) and at its most (end 1).
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.control.moving import either
from solver_core.devices import Dispatch, Fleet
from solver_core.fast.formulation import sparse_entries
from solver_core.linear.interface import open_solver
from solver_core.results.replay import tolerance_kw

# Each further share of a battery's range earns less, so that the narrowest range grows first.
_SEGMENTS, _DECAY = 8, 0.6
# What a terminal's move costs beside that, so that it moves only to some purpose.
_MOVE_COST = 2e-4
# As shares of a rating: what the terminals lose, roughly; an overload that is worth a cut; and a move that is none.
_LOSS_SHARE, _OVERLOAD, _NO_MOVE = 0.025, 2e-3, 1e-6
_SIGNS = np.array([-1.0, 1.0])[:, None, None]
_SECONDS = 600.0


class Widening:
    """A terminal's move from the schedule is per unit of its rating, and split into a positive and a negative part."""

    def __init__(self, fleet: Fleet, schedule: Dispatch) -> None:
        self._fleet, self._schedule, self._lp = fleet, schedule, open_solver("highs")
        terminals, batteries = fleet.terminals, fleet.batteries
        self.owns: Bools = batteries.device[:, None] == terminals.device
        self._movable = fleet.available & self.owns.any(axis=0)[:, None]
        now = np.array([schedule.power_kva.real, schedule.power_kva.imag]) / terminals.rating_kva
        # (end, positive or negative, P or Q, terminals, steps)
        most = np.array([np.maximum([1 - now, 1 + now], 0) * self._movable] * 2)
        self._moves = self._add_columns(np.full(most.shape, _MOVE_COST), most)
        # (end, segments, batteries, steps), each as a share of the battery's power
        edges = np.linspace(-1, 1, _SEGMENTS + 1)[:, None, None]
        here, furthest = (_SIGNS * kw / batteries.power_kw for kw in (schedule.cell_kw, fleet.cell_range_kw))
        lengths = np.diff(np.clip(edges, here[:, None], np.maximum(furthest, here)[:, None]), axis=1)
        self._room, rewards = lengths.sum(axis=1), _DECAY ** np.arange(_SEGMENTS)[:, None, None]
        self._segments = self._add_columns(-rewards + 0 * lengths, lengths)
        self._add_links()
        self.moves_kva: Complexes = np.zeros((2, *now.shape[1:]), dtype=complex)

    def ends(self) -> list[Dispatch]:
        """Set-points that keep every rating and balance each link, at the program's optimum or near it."""
        rating_kva = self._fleet.terminals.rating_kva
        while True:
            solution = self._lp.solve_lp(_SECONDS)
            assert solution is not None, "no move at all is always feasible"
            parts = solution.values[self._moves]
            self.moves_kva = rating_kva * ((parts[:, 0, 0] - parts[:, 1, 0]) + 1j * (parts[:, 0, 1] - parts[:, 1, 1]))
            loading = (self._schedule.power_kva + self.moves_kva) / rating_kva
            end, terminal, step = np.nonzero(np.abs(loading) > 1 + _OVERLOAD)
            if not len(end):
                break
            slopes, at = np.zeros((len(rating_kva), len(end)), dtype=complex), (end, terminal, step)
            slopes[terminal, np.arange(len(end))] = loading[at] / np.abs(loading[at]) / rating_kva[terminal, 0]
            self.add_cuts(np.broadcast_to(end, slopes.shape), step, slopes, np.abs(loading[at]) - 1)
        is_full = solution.values[self._segments].sum(axis=1) > self._room - _NO_MOVE
        return [self.physical(end, self.moves_kva[end], is_full[end]) for end in (0, 1)]

    def add_cuts(self, ends: Ints, steps: Ints, slopes: Complexes, excess: Floats) -> None:
        """Take an `excess` off a reading that has these slopes (terminals, cuts) in the terminals' powers, each
        at one of its `ends`. No cut asks for more than the schedule itself gives."""
        terminal = np.arange(len(slopes))[:, None]
        most = (slopes.conj() * self.moves_kva[ends, terminal, steps]).real.sum(axis=0) - excess
        per_unit = np.array([slopes.real, slopes.imag]) * self._fleet.terminals.rating_kva
        size = np.maximum(np.abs(per_unit).max(axis=(0, 1)), 1e-9)
        columns = self._moves.transpose(1, 2, 0, 3, 4)[:, :, ends, terminal, steps]
        # Where the schedule itself has no such room, any move must make some, in proportion to its length.
        moved, bears = (
            self.moves_kva[ends, terminal, steps] / self._fleet.terminals.rating_kva,
            np.abs(per_unit).max(axis=0) / size,
        )
        length = (bears * (np.abs(moved.real) + np.abs(moved.imag))).sum(axis=0)
        toll = bears * np.minimum(np.maximum(-most, 0) / np.maximum(length, 1e-9), size / 2)
        self._add_rows(
            columns, np.array([toll + per_unit, toll - per_unit]) / size, -np.inf, np.maximum(most, 0) / size
        )

    def physical(self, end: int, moves_kva: Complexes, is_full: Bools) -> Dispatch:
        """The cells follow the terminals, unless they are to be at their rating. What fails stays as scheduled."""
        fleet, schedule, terminals = self._fleet, self._schedule, self._fleet.terminals
        has_moved = np.abs(moves_kva) > _NO_MOVE * terminals.rating_kva
        power_kva, on = schedule.power_kva + has_moved * moves_kva, fleet.together(schedule.on | has_moved)
        power_kva /= np.maximum(np.abs(power_kva) / terminals.rating_kva, 1)
        furthest_kw = fleet.cell_range_kw[end] + 0 * schedule.cell_kw
        cell_kw = fleet.cell_kw_for(self.owns @ (power_kva.real + terminals.loss_kw(on, power_kva)))
        cell_kw = np.clip(cell_kw, *np.sort([furthest_kw, schedule.cell_kw], axis=0))
        found, moved = schedule, np.zeros((len(fleet.ids), on.shape[1]), dtype=bool)
        np.logical_or.at(moved, terminals.device, has_moved)
        # An idle terminal may have to take up what another cannot.
        for wanted_kw, energised in (
            (cell_kw, on),
            *((np.where(is_full, furthest_kw, cell_kw), each) for each in (on | self._movable, on)),
        ):
            trial = fleet.balanced(
                replace(schedule, on=energised, power_kva=power_kva, dcdc_on=cell_kw < np.inf, cell_kw=wanted_kw)
            )
            fails = np.abs(fleet.link_imbalance_kw(trial)) > tolerance_kw(terminals.rating_kva.min()) / 10
            np.logical_or.at(fails, terminals.device, np.abs(trial.power_kva) > terminals.rating_kva * (1 + 1e-9))
            found = either(fleet, moved & ~fails, trial, found)
        return found

    def _add_links(self) -> None:
        """What a device's terminals give more is what its cells give more, but for the losses."""
        per_unit = self.owns[:, :, None] * self._fleet.terminals.rating_kva / self._fleet.batteries.power_kw[:, None]
        for end, battery in np.ndindex(2, len(self.owns)):
            columns = np.vstack([*self._moves[end, :, 0], self._segments[end, :, battery]])
            through = np.full((_SEGMENTS, 1), 2 * _LOSS_SHARE - _SIGNS[end, 0, 0])
            self._add_rows(
                columns,
                np.vstack([per_unit[battery], -per_unit[battery], through]) + 0.0 * columns,
                0.0,
                np.zeros(columns.shape[1]),
            )

    def _add_columns(self, costs: Floats, upper: Floats) -> Ints:
        return self._lp.add_columns(costs.ravel(), np.zeros(costs.size), upper.ravel()).reshape(costs.shape)

    def _add_rows(self, columns: Ints, values: Floats, lower: float, upper: Floats) -> None:
        entries = sparse_entries(columns.reshape(-1, len(upper)), values.reshape(-1, len(upper)))
        self._lp.add_rows(
            csr_array(entries, shape=(len(upper), int(columns.max()) + 1)), np.full(len(upper), lower), upper
        )
