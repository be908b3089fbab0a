"""Every point of a set, as a centre's powers and source voltages plus parts that each follow one error."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Complexes, Floats, Ints, at_steps, summing_matrix
from solver_core.network.flow import Flow
from solver_core.network.nodal.grid import circuit_of
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import SIDES, ErrorSet
from solver_core.uncertainty.knapsack import Knapsack


@dataclass(frozen=True)
class Family:
    """Errors of one kind, each of which lies between a few *options*, and moves some *terms* linearly between them.

    A term's `place` is a port, or after the ports a source. `change` (options, terms, cases) is what it adds there, in
    kVA or pu, and `owner` is its error. The buses' errors have a `theta` for each option, and share a `budget`.
    """

    place: Ints
    owner: Ints
    errors: int
    change: Complexes
    theta: Floats | None = None
    budget: Ints | None = None

    def in_case(self, case: int) -> "Family":
        """With that one column, which then broadcasts over any number of readings."""
        one = np.array([case])
        own = replace(self, change=self.change[..., one])
        vars(own)["_summing"] = self._summing
        if self.theta is None or self.budget is None:
            return own
        return replace(own, theta=at_steps(self.theta, one), budget=self.budget[one])

    def moves(self, per_conjugate: Complexes, per_change: Complexes | None = None) -> Complexes:
        """What each option adds to a phasor with these slopes (places, cases): (options, errors, cases)."""
        terms = per_conjugate[self.place] * self.change.conj()
        if per_change is not None:
            terms += per_change[self.place] * self.change
        return np.array([self._summing @ option for option in terms])

    def charges(self, per_size: Floats) -> Floats:
        """Each option's Σ per_size·|change|."""
        return np.array([self._summing @ option for option in per_size[self.place] * np.abs(self.change)])

    def most(self, gain: Floats) -> Floats:
        """The largest total (cases,) of gains (options, errors, cases) that are convex between the options."""
        if self.theta is None or self.budget is None:
            return gain.max(axis=0).sum(axis=0)
        return Knapsack.over(gain, self.theta).most(np.broadcast_to(self.budget, gain.shape[-1]))

    def largest(self, places: int) -> Floats:
        """The most that it can move each place: (places, cases)."""
        sizes = np.abs(self.change)
        largest = sizes.max(axis=0) if self.budget is None else np.where(self.budget > 0, sizes.max(axis=0), sizes[0])
        return summing_matrix(self.place, places) @ largest

    @cached_property
    def _summing(self) -> csr_array:
        return summing_matrix(self.owner, self.errors)


class Changes:
    """About the flow `centre`, whose shared errors are those of `point`. `per_demand` is as in `ErrorSet.split`."""

    def __init__(self, errors: ErrorSet, centre: Flow, point: Errors, per_demand: Floats) -> None:
        ports, split, self._errors = circuit_of(errors.grid).ports, errors.split(per_demand, point), errors
        every = np.arange(len(ports))
        shifted = errors.shared_move(split.steady, point.shared) if len(point.shared) else 0.0
        own = ports.powers(split.moves.demand - (centre.demand - errors.base - shifted))
        self._buses = _family(every, ports.nodes, errors.grid.size, own, theta=split.moves.theta, budget=errors.budget)
        sources, held = np.arange(len(centre.held_u)), np.sqrt(errors.held_u(SIDES)) - np.sqrt(centre.held_u)
        self._bands = _family(len(ports) + sources, sources, len(sources), held + 0j)
        self.families = [self._buses, self._bands]
        for index in range(len(point.shared)):
            tried = np.where(np.arange(len(point.shared))[:, None] == index, errors.shared_sides, point.shared)
            moved = np.array([errors.shared_move(split.steady, side) - shifted for side in tried])
            self.families.append(_family(every, 0 * every, 1, ports.powers(moved)))
        if split.drifting is not None and split.drift is not None:
            entry, port, drift_kva = ports.item_powers(split.drift, split.drifting.nodes)
            self.families.append(_family(port, entry, len(split.drifting), np.array([0 * drift_kva, drift_kva])))

    def best(self, gains: list[Floats]) -> Errors:
        """The point at which each family's gains are largest."""
        assert self._buses.theta is not None
        theta = Knapsack.over(gains[0], self._buses.theta).best_theta(self._errors.budget)
        sides = self._errors.shared_sides
        chosen = np.array([gain.argmax(axis=0)[0] for gain in gains[2 : 2 + sides.shape[1]]], dtype=np.intp)
        shared = np.take_along_axis(sides, chosen.reshape(1, *sides.shape[1:]), 0)[0]
        return Errors(theta, shared, SIDES.ravel()[gains[1].argmax(axis=0)])


def _family(
    place: Ints, owner: Ints, errors: int, change: Complexes, theta: Floats | None = None, budget: Ints | None = None
) -> Family:
    """Without the terms that never move."""
    moves = np.flatnonzero(change.any(axis=(0, 2)))
    return Family(place[moves], owner[moves], errors, change[:, moves], theta, budget)
