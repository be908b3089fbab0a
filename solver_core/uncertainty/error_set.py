"""The uncertainty set under given actions: the one view of it that the search, the proof and the risk all use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver_core.arrays import Batch, Bools, Floats, Ints, batches, in_each_case, take_cases
from solver_core.network.flow import EXACT, Flow, solve_flow
from solver_core.network.grid import P, Q
from solver_core.network.radial.tree import Tree
from solver_core.uncertainty.demand import Actions, Demand, Errors
from solver_core.uncertainty.entries import Entries
from solver_core.uncertainty.knapsack import Knapsack

# The values at which a shared error or a band is tried. Between them, all that it does is linear.
SIDES = np.array([0.0, 1.0, -1.0]).reshape(3, 1, 1)
# A factor this near a bound is on it. That only chooses between two splits that both hold.
_AT_BOUND = 1e-9


@dataclass(frozen=True)
class Moves:
    """The corners of each bus's path as its θ varies: `theta` (options, buses or 1, cases or 1), which starts with the
    nearest to 0, 1 and −1, and what each adds to the forecast, `demand` (options, rows, buses, cases)."""

    theta: Floats
    demand: Floats


@dataclass(frozen=True)
class Split:
    """Every point of the set, as a sum of parts that each follow one error:

        net demand = base + moves(θ) + Σ `steady`·(its shared errors' share) + Σ `drift`·(some number from 0 to 1).

    `steady` is (rows, entries, cases). `drift` is (rows, `drifting` entries, cases): what an entry that meets a
    bound does beyond the other two parts, as the shared errors move it on or off that bound.
    """

    moves: Moves
    steady: Floats
    drifting: Entries | None = None
    drift: Floats | None = None


@dataclass(frozen=True)
class Region(Batch):
    """A part of the set: each θ, and then each shared error, lies between `low` and `high` (errors, cases)."""

    low: Floats
    high: Floats


@dataclass(frozen=True)
class _Gathered(Batch):
    """Some entries, with a column for each case. `ceiling` is each one's highest factor."""

    entries: Entries
    swing: Floats
    raises: Floats
    own_error: Floats
    ceiling: Floats

    def own(self, theta: Floats) -> Floats:
        """What the buses' θ (..., nodes, cases) add to each factor."""
        theta = theta.take(self.entries.nodes, axis=-2)
        return np.abs(theta) * np.where(theta > 0, *self.own_error)

    def clipping(self, factor: Floats) -> Floats:
        """What holding each factor between its floor and its ceiling adds to it."""
        return np.minimum(np.maximum(factor, self.entries.floor.astype(factor.dtype)), self.ceiling) - factor

    def at_nodes(self, factor: Floats) -> Floats:
        """The demand (..., rows, nodes, cases) that factors (..., entries, cases) stand for."""
        return self.entries.at_nodes(factor[..., None, :, :] * self.swing)

    def per_factor(self, per_demand: Floats) -> Floats:
        """A linear form's slope in each factor, from its slopes (rows, nodes, cases) in the demands."""
        return np.einsum("ijc,ijc->jc", per_demand.take(self.entries.nodes, axis=1), self.swing)


class ErrorSet:
    """One set for each case of `actions`. With one case, the errors may have any number."""

    def __init__(
        self, demand: Demand, actions: Actions, precision: type = np.float64, base: Floats | None = None
    ) -> None:
        self.model, self.grid, self.actions = demand, demand.grid, actions
        self._steps, self._precision = actions.steps, precision
        self.budget = demand.budget[self._steps]
        self.shared_sizes = self._gather(demand.shared_sizes)
        if base is not None:
            self.base = base
        self._region: Region | None = None
        self._last_ends: tuple[Floats, Moves] | None = None

    def __len__(self) -> int:
        return len(self._steps)

    def take(self, cases: np.ndarray | slice) -> "ErrorSet":
        some = ErrorSet(self.model, self.actions.take(cases), base=take_cases(self.base, cases))
        some._region = None if self._region is None else self._region.take(cases)
        # Fewer cases have no more bounded entries.
        if "_bounded" in vars(self):
            some._bounded_places = self._bounded_places
            some._bounded = None if self._bounded is None else self._bounded.take(cases)
        return some

    def within(self, region: Region) -> "ErrorSet":
        part = self.take(slice(None))
        part._region = region
        return part

    @cached_property
    def base(self) -> Floats:
        """The forecast's net demand, before any cap: (rows, nodes, cases)."""
        base = self._gather(self.model.forecast)
        self.model.inject(base, self.actions.injection_kva)
        return base

    @property
    def region(self) -> Region:
        ones = np.ones((sum(self.model.error_sizes[:2]), len(self)))
        return Region(-ones, ones) if self._region is None else self._region

    @property
    def holds_forecast(self) -> Bools:
        if self._region is None:
            return np.ones(len(self), dtype=bool)
        return in_each_case(np.logical_and, self._region.low * self._region.high <= 0)

    @cached_property
    def shared_sides(self) -> Floats:
        """SIDES, moved into each shared error's range: (3, shared errors, cases)."""
        if self._region is None:
            return SIDES * np.ones_like(self.shared_sizes[0])
        return np.clip(SIDES, self._region.low[self.grid.size :], self._region.high[self.grid.size :])

    def flow(self, errors: Errors | None = None, start: Floats | None = None, tolerance: float = EXACT) -> Flow:
        """The power flow at these errors, or at none."""
        errors = self.model.no_errors(len(self)) if errors is None else errors
        return solve_flow(self.grid, self.net_demand(errors), self.held_u(errors.bands), start, tolerance)

    def held_u(self, places: Floats) -> Floats:
        return self.grid.held_u(self._steps, places)

    def net_demand(self, errors: Errors) -> Floats:
        """(rows, nodes, cases)."""
        demand = self.own_move(errors)
        demand += self.base
        if len(errors.shared):
            demand += self._all.at_nodes(self._shift(self._all, errors.shared))
        return demand

    def per_theta(self, per_demand: Floats) -> Floats | None:
        """For one case: some linear forms' slopes (forms, nodes) in θ, if they are linear in it and in nothing else."""
        if self._bounded is not None or self.model.shared_ids or not self.model.is_symmetric:
            return None
        return np.einsum("fij,ij->fj", per_demand, self._raised[..., 0])

    def factors(self, errors: Errors) -> Floats:
        """What multiplies each entry's forecast, before any ceiling: (entries, cases)."""
        return self._factor(self._all, errors)

    def net_demand_at(self, factor: Floats) -> Floats:
        """The net demand where each entry's factor is given."""
        return self.base + self._all.at_nodes(factor - 1 + self._all.clipping(factor))

    def own_move(self, errors: Errors) -> Floats:
        """What θ, the ceilings and 0 add to the demand: all but the shared errors' linear part."""
        move = self._linear_move(errors.theta)
        if (bounded := self._bounded) is not None:
            move += bounded.at_nodes(bounded.clipping(self._factor(bounded, errors)))
        return move

    def moves_at(self, shared: Floats) -> Moves:
        """The corners of `own_move`, with the shared errors at these values."""
        if (bounded := self._bounded) is None:
            return self._linear_moves
        return self._moves_with(bounded, self._shift(bounded, shared), 0.0)

    def ends_at(self, shared: Floats) -> Moves:
        """Only the first three of those corners, which is enough to start a search."""
        if (bounded := self._bounded) is None:
            return self._linear_moves
        # A search asks again and again, and its shared errors seldom move.
        if self._last_ends is None or not np.array_equal(self._last_ends[0], shared):
            ends, beyond = self._linear_moves, bounded.clipping(self._own_ends + self._shift(bounded, shared))
            self._last_ends = shared.copy(), Moves(ends.theta, ends.demand + bounded.at_nodes(beyond))
        return self._last_ends[1]

    def split(self, per_demand: Floats, centre: Errors) -> Split:
        """It holds whatever these are. It loses least for a linear form with these slopes, near that centre.

        With s its shared errors' share, a bounded entry's factor is 1 + own(θ) + λ·s + r(θ, s), for λ = 0 or 1. The
        rest r rises with s if λ = 0, and falls if λ = 1. So `moves` takes r at the end of s that the form favours,
        and `drift` runs from there to the furthest that r can be at the other end.
        """
        if (bounded := self._bounded) is None or not len(centre.shared):
            return Split(self.moves_at(centre.shared), self._all.swing)
        wants_more, (low, high) = bounded.per_factor(per_demand) > 0, self._shift_range(bounded)
        own, shift = 1 + bounded.own(centre.theta), self._shift(bounded, centre.shared)
        favoured, other = np.where(wants_more, [high, low], [low, high])
        here = bounded.clipping(own + shift)
        loss_if_steady = np.abs(bounded.clipping(own + other) - here)
        loss_if_not = np.abs(favoured - shift + bounded.clipping(own + favoured) - here)
        is_free = (own + shift < bounded.ceiling - _AT_BOUND) & (own + shift > _AT_BOUND)
        is_steady = np.where(is_free, loss_if_steady <= loss_if_not + _AT_BOUND, loss_if_steady < loss_if_not)
        bottom, top = 1 + bounded.own_error.min(axis=0) + low, 1 + bounded.own_error.max(axis=0) + high
        clipped = bounded.clipping(bottom) - bounded.clipping(top)
        width = np.minimum(high - low, np.where(is_steady, clipped, top - bottom - clipped))
        steady = self._all.swing.copy()
        steady[:, self._bounded_places] *= is_steady
        moves = self._moves_with(bounded, np.where(is_steady, other, favoured), ~is_steady * favoured)
        return Split(moves, steady, bounded.entries, np.where(wants_more, -width, width) * bounded.swing)

    def shared_move(self, steady: Floats, shared: Floats) -> Floats:
        """What these shared errors add to a Split's `steady` part: (rows, nodes, cases)."""
        return self.model.entries.at_nodes(steady * self._shift(self._all, shared))

    def shares(self, shared: Floats) -> Floats:
        """What each shared error (..., errors, cases) adds to a load's factor, and to a generator's: (2, ...)."""
        (up, down), rising, falling = self.shared_sizes, np.maximum(shared, 0), np.maximum(-shared, 0)
        return np.array([rising * up - falling * down, falling * up - rising * down])

    def by_shared_error(self, values: Floats) -> Floats:
        """Sums of values (entries, cases) over each shared error's loads, and its generators: (2, errors, cases)."""
        touches = self.model.entries.touches.T
        total, net = touches @ values, touches @ (values * self._all.raises)
        return np.array([total + net, total - net]) / 2

    def shared_gains(self, per_demand: Floats, errors: Errors) -> Floats:
        """What a linear form gains if one shared error goes to each of its sides: (3, shared errors, cases)."""
        changes = self.shares(self.shared_sides) - self.shares(errors.shared)[:, None]
        gains = (changes * self.by_shared_error(self._all.per_factor(per_demand))[:, None]).sum(axis=0)
        if (bounded := self._bounded) is not None:
            per_factor, factor = bounded.per_factor(per_demand), self._factor(bounded, errors)
            clipping = bounded.clipping(factor)
            for index in np.flatnonzero(bounded.entries.touches.any(axis=0)):
                touches = bounded.entries.touches[:, index, None]
                moved = factor + touches * np.where(bounded.raises > 0, *changes[:, :, index, None])
                gains[:, index] += np.einsum("jc,kjc->kc", per_factor, bounded.clipping(moved) - clipping)
        return gains

    def per_cap(self, per_demand: Floats, errors: Errors, highest_kw: Floats) -> Floats:
        """A linear form's slope in each cap, as the cap falls: (generators, cases). No cap is one at `highest_kw`."""
        slopes, generators = np.zeros_like(highest_kw), self._gathered(self.model.cappable)
        caps, made_kw = generators.entries.cap, -generators.swing[P]
        cap_kw = np.minimum(self.actions.cap_kw, highest_kw)[caps]
        bites = (made_kw > 0) & (made_kw * self._factor(generators, errors) >= cap_kw * (1 - 1e-9))
        slopes[caps] = np.divide(generators.per_factor(per_demand), made_kw, out=np.zeros_like(made_kw), where=bites)
        return slopes

    def available_kw(self, errors: Errors) -> Floats:
        """What each generator that may be capped would make with no cap: (generators, cases)."""
        return self.available_at(self.factors(errors))

    def available_at(self, factor: Floats) -> Floats:
        """The same, where each entry's factor is given."""
        entries, available_kw = self.model.entries, np.zeros((self.model.generators, factor.shape[-1]))
        own = np.flatnonzero(entries.cap >= 0)
        available_kw[entries.cap[own]] = np.clip(
            -self._all.swing[P, own] * np.maximum(factor[own], 0), 0, entries.rated_kw[own]
        )
        return available_kw

    def taken_by_caps(self, errors: Errors) -> Floats:
        """What the caps add to the demand of each entry that may have one: (rows, those entries, cases)."""
        generators = self._gathered(self.model.cappable)
        factor, rated = self._factor(generators, errors), generators.entries.ceiling(self._steps)
        return generators.swing * (
            factor + generators.clipping(factor) - np.clip(factor, generators.entries.floor, rated)
        )

    def spans(self, tree: Tree) -> Floats:
        """The least and the most that errors add to the demand of each subtree: (2, P or Q, nodes, cases)."""
        known, steps = self.model.known_spans, self._steps.tolist()
        uncapped = np.isfinite(self.actions.cap_kw).sum(axis=0) == 0
        spans = np.empty((2, *self.base.shape))
        wanted = np.array([case for case, step in enumerate(steps) if not uncapped[case] or step not in known], np.intp)
        for part in batches(len(wanted), self.grid.footprint):
            spans[..., wanted[part]] = self.take(wanted[part])._find_spans(tree)
        for case in np.flatnonzero(uncapped).tolist():
            if steps[case] in known:
                spans[..., case] = known[steps[case]]
            else:
                known[steps[case]] = spans[..., case].copy()
        return spans

    def _find_spans(self, tree: Tree) -> Floats:
        """For each end of P and of Q, every entry takes its shared errors at the end that suits, by itself."""
        bounded, spans = self._bounded, np.empty((2, *self.base.shape))
        for end, side in ((1, 1.0), (0, -1.0)):
            for power in (P, Q):
                if side < 0 and bounded is None and self.model.is_symmetric:
                    spans[0, power] = -spans[1, power]
                    continue
                moves = self._linear_moves
                if bounded is not None and bounded.swing[power].any():
                    low, high = self._shift_range(bounded)
                    moves = self._moves_with(bounded, np.where(side * bounded.swing[power] > 0, high, low), 0.0)
                knapsack = Knapsack.over(side * moves.demand[:, power], moves.theta)
                spans[end, power] = side * knapsack.most_in_subtrees(tree, self.budget)
        if len(self.shared_sizes[0]):
            one, other = self._shift_range(self._all)[:, None] * self._all.swing
            spans += tree.subtree_sums(
                self.model.entries.at_nodes(np.array([np.minimum(one, other), np.maximum(one, other)]))
            )
        return spans

    def _in_region(self, theta: Floats) -> Floats:
        if self._region is None:
            return theta
        return np.clip(theta, self._region.low[: self.grid.size], self._region.high[: self.grid.size])

    def _linear_move(self, theta: Floats) -> Floats:
        theta = theta[..., None, :, :]
        if self.model.is_symmetric:
            return theta * self._raised
        return np.maximum(theta, 0) * self._raised - np.minimum(theta, 0) * self._lowered

    def _factor(self, some: _Gathered, errors: Errors) -> Floats:
        return 1 + some.own(errors.theta) + self._shift(some, errors.shared)

    def _shift(self, some: _Gathered, shared: Floats) -> Floats:
        """What the shared errors add to each factor."""
        if not len(shared):
            return np.zeros((1, 1), dtype=self._precision)
        touches: Floats = some.entries.touches.astype(self._precision)
        of_loads, of_generators = self.shares(shared)
        # `raises` is ±1, so this gives each entry its own kind's.
        shift = some.raises * (touches @ ((of_loads - of_generators) / 2))
        if (of_both := of_loads + of_generators).any():
            shift += touches @ (of_both / 2)
        return shift

    def _shift_range(self, some: _Gathered) -> Floats:
        """The least and the most that the shared errors add to each factor: (2, entries, cases)."""
        raised, lowered = (self._shift(some, end) for end in self.shared_sides[1:])
        return np.array([np.minimum(raised, lowered), np.maximum(raised, lowered)])

    def _moves_with(self, bounded: _Gathered, shift: Floats, extra: Floats | float) -> Moves:
        """The corners of θ's move where each bounded factor has this shift, with `extra` added to those factors."""
        theta = self._corners(bounded, shift)
        beyond = bounded.clipping(1 + shift + bounded.own(theta)) + extra
        return Moves(theta, self._linear_move(theta) + bounded.at_nodes(beyond))

    def _corners(self, bounded: _Gathered, shift: Floats) -> Floats:
        """θ = 0, 1 and −1, and each θ at which an entry meets its ceiling or 0: (options, nodes, cases)."""
        (at_plus, at_minus), (size, cases) = bounded.own_error, self.base.shape[1:]
        corners = [np.broadcast_to(SIDES, (3, size, cases))]
        for needed in (bounded.ceiling - 1 - shift, bounded.entries.floor - 1 - shift):
            # θ moves a factor up on one side of 0 and down on the other, so only one side can meet a bound.
            on_plus = (needed > 0) == (bounded.raises > 0)
            whole = np.where(on_plus, at_plus, at_minus)
            entry, case = np.nonzero((np.abs(needed) < np.abs(whole)) & (needed != 0))
            if len(entry):
                # A bus needs as many options as it has corners in any one case.
                places = bounded.entries.nodes[entry] * cases + case
                order = np.argsort(places, kind="stable")
                rank = np.arange(len(order)) - np.searchsorted(places[order], places[order])
                at = entry[order], case[order]
                theta = np.broadcast_to(needed, whole.shape)[at] / np.where(on_plus, whole, -whole)[at]
                corners.append(np.zeros((rank.max() + 1, size, cases)))
                corners[-1].reshape(-1, size * cases)[rank, places[order]] = theta
        return self._in_region(np.concatenate(corners))

    @cached_property
    def _raised(self) -> Floats:
        return self._gather(self.model.own_moves[0])

    @cached_property
    def _lowered(self) -> Floats:
        return -self._raised if self.model.is_symmetric else self._gather(self.model.own_moves[1])

    @cached_property
    def _linear_moves(self) -> Moves:
        if self._region is not None:
            return Moves(self._in_region(SIDES), self._linear_move(self._in_region(SIDES)))
        return Moves(SIDES, np.array([np.zeros(self._raised.shape), self._raised, self._lowered]))

    @cached_property
    def _own_ends(self) -> Floats:
        """Each bounded entry's factor at the first three corners, before any shared error."""
        assert self._bounded is not None
        if self._region is None:
            return 1 + np.concatenate([np.zeros_like(self._bounded.own_error[:1]), self._bounded.own_error])
        return 1 + self._bounded.own(self._in_region(SIDES))

    @cached_property
    def _all(self) -> _Gathered:
        return self._gathered(self.model.entries)

    @cached_property
    def _bounded_places(self) -> Ints:
        return self.model.bounded(self.actions)

    @cached_property
    def _bounded(self) -> _Gathered | None:
        places = self._bounded_places
        return self._gathered(self.model.entries.some(places)) if len(places) else None

    def _gathered(self, entries: Entries) -> _Gathered:
        ceiling: Floats = entries.ceiling(self._steps, self.actions.cap_kw).astype(self._precision, copy=False)
        swing, raises, own_error = map(self._gather, (entries.swing, entries.raises, entries.own_error))
        return _Gathered(entries, swing, raises, own_error, ceiling)

    def _gather(self, by_step: Floats) -> Floats:
        steps: Ints = self._steps
        return by_step.take(steps, axis=-1).astype(self._precision, copy=False)
