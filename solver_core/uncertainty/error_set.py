"""The uncertainty set under given setpoints: the one view of it that the search, the proof and the risk all use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver_core.arrays import Batch, Bools, Floats, Ints, batches, take_cases
from solver_core.network.flow import EXACT, Flow, solve_flow
from solver_core.network.grid import P, Q
from solver_core.uncertainty.demand import Demand, Errors, Setpoints
from solver_core.uncertainty.entries import Entries
from solver_core.uncertainty.knapsack import Knapsack

# The values at which a shared error or a band is tried. Between them, all that it does is linear.
SIDES = np.array([0.0, 1.0, -1.0]).reshape(3, 1, 1)


@dataclass(frozen=True)
class Moves:
    """The corners of each bus's path as its θ varies: `theta` (options, buses or 1, cases or 1), which starts with the
    nearest to 0, 1 and −1, and what each adds to the forecast, `demand` (options, P or Q, buses, cases)."""

    theta: Floats
    demand: Floats


@dataclass(frozen=True)
class Region(Batch):
    """A part of the set: each θ, and then each shared error, lies between `low` and `high` (errors, cases)."""

    low: Floats
    high: Floats


@dataclass(frozen=True)
class _Gathered:
    """Some entries, with a column for each case. `ceiling` is each one's highest factor."""

    entries: Entries
    demand: Floats
    raises: Bools
    own_error: Floats
    ceiling: Floats

    def own(self, theta: Floats) -> Floats:
        """What the buses' θ (..., nodes, cases) add to each factor."""
        theta = theta.take(self.entries.nodes, axis=-2)
        return np.abs(theta) * np.where(theta > 0, self.own_error[0], self.own_error[1])

    def clipping(self, factor: Floats) -> Floats:
        """What holding each factor between 0 and its ceiling adds to it."""
        return np.minimum(np.maximum(factor, 0), self.ceiling) - factor

    def at_nodes(self, factor: Floats) -> Floats:
        """The demand (..., P or Q, nodes, cases) that factors (..., entries, cases) stand for."""
        return self.entries.at_nodes(factor[..., None, :, :] * self.demand)


class ErrorSet:
    """One set for each case of `setpoints`. With one case, the errors may have any number."""

    def __init__(
        self, demand: Demand, setpoints: Setpoints, precision: type = np.float64, base: Floats | None = None
    ) -> None:
        self.model, self.grid, self.setpoints = demand, demand.grid, setpoints
        self._steps, self._precision = setpoints.steps, precision
        self.budget = demand.budget[self._steps]
        self.shared_sizes = self._gather(demand.shared_sizes)
        # The forecast's net demand, before any cap: (P or Q, nodes, cases).
        self.base = self._injected() if base is None else base
        self._region: Region | None = None

    def __len__(self) -> int:
        return len(self._steps)

    def take(self, cases: np.ndarray | slice) -> "ErrorSet":
        some = ErrorSet(self.model, self.setpoints.take(cases), base=take_cases(self.base, cases))
        some._region = None if self._region is None else self._region.take(cases)
        return some

    def within(self, region: Region) -> "ErrorSet":
        part = self.take(slice(None))
        part._region = region
        return part

    @property
    def region(self) -> Region:
        ones = np.ones((sum(self.model.error_sizes[:2]), len(self)))
        return Region(-ones, ones) if self._region is None else self._region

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
        """(P or Q, nodes, cases)."""
        demand = self.own_move(errors)
        demand += self.base
        if len(errors.shared):
            demand += self._all.at_nodes(self._shift(self._all, errors.shared))
        return demand

    def factors(self, errors: Errors) -> Floats:
        """What multiplies each entry's forecast, before any ceiling: (entries, cases)."""
        return self._factor(self._all, errors)

    def net_demand_at(self, factor: Floats) -> Floats:
        """The net demand where each entry's factor is given."""
        return self.base + self._all.at_nodes(factor - 1 + self._all.clipping(factor))

    def own_move(self, errors: Errors) -> Floats:
        """What θ, the ceilings and 0 add to the demand: all but the shared errors' linear part."""
        move = self._linear_move(errors.theta)
        if bounded := self._bounded:
            move += bounded.at_nodes(bounded.clipping(self._factor(bounded, errors)))
        return move

    def moves_at(self, shared: Floats) -> Moves:
        """The corners of `own_move`, with the shared errors at these values."""
        if not (bounded := self._bounded):
            return self._linear_moves
        shift = self._shift(bounded, shared)
        theta = self._corners(bounded, [shift])
        clipped = bounded.at_nodes(bounded.clipping(1 + bounded.own(theta) + shift))
        return Moves(theta, self._linear_move(theta) + clipped)

    @cached_property
    def moves(self) -> Moves:
        """Corners whose hull, with `steady_demand`'s shared errors added, holds every point of the set.

        An entry that can meet a bound is not linear in its shared errors, so it may take any value of them, whatever
        the other entries take. On one bus, such entries then span a polygon, and its corners are those where the
        entries up to some angle are at one end and the rest at the other.
        """
        if not (bounded := self._bounded) or not (loose := self._is_loose(bounded)).any():
            return self.moves_at(np.zeros_like(self.shared_sizes[0]))
        raised, lowered = (loose * self._shift(bounded, end) for end in self.shared_sides[1:])
        theta = self._corners(bounded, [raised, lowered])
        direction = np.where(bounded.raises, 1, -1) * bounded.demand
        keys = 4 * bounded.entries.nodes[:, None] + np.arctan2(direction[Q], np.abs(direction[P]))
        rank = bounded.entries.rank[np.argsort(np.argsort(keys, axis=0), axis=0)]
        factor, linear, options = 1 + bounded.own(theta), self._linear_move(theta), []
        for count in range(int(rank.max()) + 1):
            for shift in np.where(rank < count, [raised, lowered], [lowered, raised]):
                options.append(linear + bounded.at_nodes(shift + bounded.clipping(factor + shift)))
        return Moves(np.concatenate([theta] * len(options)), np.concatenate(options))

    @cached_property
    def steady_demand(self) -> Floats:
        """The demand of the entries that `moves` leaves their shared errors: (P or Q, entries, cases)."""
        return self._all.demand * ~self._is_loose(self._all)

    def steady_move(self, shared: Floats) -> Floats:
        """What these shared errors add to `steady_demand`: (P or Q, nodes, cases)."""
        return self.model.entries.at_nodes(self.steady_demand * self._shift(self._all, shared))

    def shares(self, shared: Floats) -> Floats:
        """What each shared error (..., errors, cases) adds to a load's factor, and to a generator's: (2, ...)."""
        (up, down), rising, falling = self.shared_sizes, np.maximum(shared, 0), np.maximum(-shared, 0)
        return np.array([rising * up - falling * down, falling * up - rising * down])

    def by_shared_error(self, values: Floats) -> Floats:
        """Sums of values (entries, cases) over each shared error's loads, and its generators: (2, errors, cases)."""
        raises = self._all.raises
        return self.model.entries.touches.T @ np.array([values * raises, values * ~raises])

    def shared_gains(self, per_demand: Floats, errors: Errors) -> Floats:
        """What a linear form gains if one shared error goes to each of its sides: (3, shared errors, cases)."""
        changes = self.shares(self.shared_sides) - self.shares(errors.shared)[:, None]
        per_factor = (per_demand.take(self.model.entries.nodes, axis=1) * self._all.demand).sum(axis=0)
        gains = (changes * self.by_shared_error(per_factor)[:, None]).sum(axis=0)
        if bounded := self._bounded:
            per_factor = (per_demand.take(bounded.entries.nodes, axis=1) * bounded.demand).sum(axis=0)
            factor = self._factor(bounded, errors)
            for index, touches in enumerate(bounded.entries.touches.T):
                moved = factor + touches[:, None] * np.where(bounded.raises, *changes[:, :, index, None])
                gains[:, index] += (per_factor * (bounded.clipping(moved) - bounded.clipping(factor))).sum(axis=1)
        return gains

    def per_cap(self, per_demand: Floats, errors: Errors, highest_kw: Floats) -> Floats:
        """A linear form's slope in each cap, as the cap falls: (generators, cases). No cap is one at `highest_kw`."""
        slopes = np.zeros_like(highest_kw)
        if bounded := self._bounded:
            own = np.flatnonzero(bounded.entries.cap >= 0)
            caps, made_kw = bounded.entries.cap[own], -bounded.demand[P, own]
            cap_kw = np.minimum(self.setpoints.cap_kw, highest_kw)[caps]
            bites = (made_kw > 0) & (made_kw * self._factor(bounded, errors)[own] >= cap_kw * (1 - 1e-9))
            per_factor = (per_demand.take(bounded.entries.nodes[own], axis=1) * bounded.demand[:, own]).sum(axis=0)
            slopes[caps] = np.divide(per_factor, made_kw, out=np.zeros_like(made_kw), where=bites)
        return slopes

    def available_kw(self, errors: Errors) -> Floats:
        """What each generator that may be capped would make with no cap: (generators, cases)."""
        return self.available_at(self.factors(errors))

    def available_at(self, factor: Floats) -> Floats:
        """The same, where each entry's factor is given."""
        entries, available_kw = self.model.entries, np.zeros((self.model.generators, factor.shape[-1]))
        own = np.flatnonzero(entries.cap >= 0)
        available_kw[entries.cap[own]] = np.clip(
            -self._all.demand[P, own] * np.maximum(factor[own], 0), 0, entries.rated_kw[own]
        )
        return available_kw

    def cappable(self, errors: Errors) -> Floats:
        """What the caps add to each bounded entry's demand: (P or Q, bounded entries, cases)."""
        if not (bounded := self._bounded):
            return np.zeros((2, 0, len(self)))
        factor, rated = (
            self._factor(bounded, errors),
            bounded.entries.ceiling(self._steps, self.setpoints.cap_kw + np.inf),
        )
        return bounded.demand * (factor + bounded.clipping(factor) - np.clip(factor, 0, rated))

    def spans(self) -> Floats:
        """The least and the most that errors add to each branch's lossless flow: (2, P or Q, nodes, cases)."""
        known, steps = self.model.known_spans, self._steps.tolist()
        uncapped = np.isfinite(self.setpoints.cap_kw).sum(axis=0) == 0
        spans = np.empty((2, *self.base.shape))
        wanted = np.array([case for case, step in enumerate(steps) if not uncapped[case] or step not in known], np.intp)
        for part in batches(len(wanted), self.grid.size):
            spans[..., wanted[part]] = self.take(wanted[part])._find_spans()
        for case in np.flatnonzero(uncapped).tolist():
            if steps[case] in known:
                spans[..., case] = known[steps[case]]
            else:
                known[steps[case]] = spans[..., case].copy()
        return spans

    def _injected(self) -> Floats:
        base = self._gather(self.model.forecast)
        for node, injection_kva in zip(self.model.injector_nodes, self.setpoints.injection_kva, strict=True):
            base[P, node] -= injection_kva.real
            base[Q, node] -= injection_kva.imag
        return base

    def _find_spans(self) -> Floats:
        tree, moves, spans = self.grid.tree, self.moves, np.empty((2, *self.base.shape))
        for power in (P, Q):
            spans[1, power] = Knapsack.over(moves.demand[:, power], moves.theta).most_in_subtrees(tree, self.budget)
            if self.model.is_symmetric and not self._bounded:
                spans[0, power] = -spans[1, power]
            else:
                spans[0, power] = -Knapsack.over(-moves.demand[:, power], moves.theta).most_in_subtrees(
                    tree, self.budget
                )
        if len(self.shared_sizes[0]):
            up, down = self.model.entries.touches @ self.shared_sizes
            ends = np.sort([up * self.steady_demand, -down * self.steady_demand], axis=0)
            spans += tree.subtree_sums(self.model.entries.at_nodes(ends))
        return spans

    def _in_region(self, theta: Floats) -> Floats:
        if self._region is None:
            return theta
        return np.clip(theta, self._region.low[: self.grid.size], self._region.high[: self.grid.size])

    def _linear_move(self, theta: Floats) -> Floats:
        theta, (raised, lowered) = theta[..., None, :, :], self._own_moves
        if self.model.is_symmetric:
            return theta * raised
        return np.maximum(theta, 0) * raised - np.minimum(theta, 0) * lowered

    def _factor(self, some: _Gathered, errors: Errors) -> Floats:
        return 1 + some.own(errors.theta) + self._shift(some, errors.shared)

    def _shift(self, some: _Gathered, shared: Floats) -> Floats:
        """What the shared errors add to each factor."""
        if not len(shared):
            return np.zeros((1, 1), dtype=self._precision)
        of_loads, of_generators = some.entries.touches.astype(self._precision) @ self.shares(shared)
        return np.where(some.raises, of_loads, of_generators)

    def _is_loose(self, some: _Gathered) -> Bools:
        up, down = some.entries.touches @ self.shared_sizes
        lowest, highest = 1 + some.own_error.min(axis=0) - down, 1 + some.own_error.max(axis=0) + up
        return (up + down > 0) & ((lowest < 0) | (highest > some.ceiling))

    def _corners(self, bounded: _Gathered, shifts: list[Floats]) -> Floats:
        """θ = 0, 1 and −1, and each θ at which an entry meets its ceiling or 0: (options, nodes, cases)."""
        entries, (at_plus, at_minus) = bounded.entries, bounded.own_error
        corners = [np.broadcast_to(SIDES, (3, *self.base.shape[1:]))]
        for shift in shifts:
            for needed in (bounded.ceiling - 1 - shift, -1 - shift + np.zeros_like(at_plus)):
                with np.errstate(divide="ignore", invalid="ignore"):
                    rising, falling = needed / at_plus, needed / at_minus
                theta = np.where(
                    (rising > 0) & (rising < 1), rising, np.where((falling > 0) & (falling < 1), -falling, 0)
                )
                if len(met := np.flatnonzero(theta.any(axis=1))):
                    rank = np.arange(len(met)) - np.searchsorted(entries.nodes[met], entries.nodes[met])
                    corners.append(np.zeros((rank.max() + 1, *self.base.shape[1:])))
                    corners[-1][rank, entries.nodes[met]] = theta[met]
        return self._in_region(np.concatenate(corners))

    @cached_property
    def _own_moves(self) -> Floats:
        return self._gather(self.model.own_moves)

    @cached_property
    def _linear_moves(self) -> Moves:
        if self._region is not None:
            return Moves(self._in_region(SIDES), self._linear_move(self._in_region(SIDES)))
        return Moves(SIDES, np.concatenate([np.zeros((1, *self.base.shape)), self._own_moves]))

    @cached_property
    def _all(self) -> _Gathered:
        return self._gathered(self.model.entries)

    @cached_property
    def _bounded(self) -> _Gathered | None:
        return self._gathered(self.model.bounded) if len(self.model.bounded) else None

    def _gathered(self, entries: Entries) -> _Gathered:
        ceiling: Floats = entries.ceiling(self._steps, self.setpoints.cap_kw).astype(self._precision, copy=False)
        demand, raises, own_error = map(self._gather, (entries.demand, entries.raises, entries.own_error))
        return _Gathered(entries, demand, raises > 0, own_error, ceiling)

    def _gather(self, by_step: Floats) -> Floats:
        steps: Ints = self._steps
        return by_step.take(steps, axis=-1).astype(self._precision, copy=False)
