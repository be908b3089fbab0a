"""The subproblem (68), by search: the forecast errors that raise the losses, or one limit's excess, the most.

A search can miss the worst case. The proof cannot, and sends here whatever it cannot clear.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.network.feeder import LIMIT_KINDS, LIMIT_TOLERANCE, LOSSES, L, U
from solver_core.network.flow import Flow
from solver_core.network.sensitivity import demand_gradient, meter_coefficients
from solver_core.problem import LoadedFeeder, Problem
from solver_core.uncertainty.regions import best_split

_MODEL_STEPS = 3
_EXACT_STEPS = 3
# A gradient only ranks the buses.
_RANKING_TOLERANCE = 1e-3
_SCREENING_TOLERANCE = 1e-5
# A limit is worth a search if it comes this close with every bus in error at once.
_NEAR_EXCESS = -2e-3
_BATCH_ENTRIES = 250_000


@dataclass(frozen=True)
class LimitCases:
    """The worst case found for some limits of one feeder, each in one step. `theta` is (nodes, cases), and
    so is `harm`, an estimate of what each bus's error adds.

    `reach` is below 1 where the voltage collapses, as in Flow.
    """

    limits: Ints
    steps: Ints
    theta: Floats
    harm: Floats
    excess: Floats
    reach: Floats

    def take(self, cases: Bools) -> "LimitCases":
        return LimitCases(*(part[..., cases] for part in vars(self).values()))

    @property
    def broken(self) -> Bools:
        return (self.excess > LIMIT_TOLERANCE) | (self.reach < 1)


@dataclass(frozen=True)
class LossCases:
    """The worst case found for each step's losses: by feeder, `theta` (nodes, steps) and `loss_kw` (feeders, steps)."""

    theta: list[Floats]
    loss_kw: Floats


class _Climb:
    """Ascent over the set's vertices for weight·reading, with one meter and step for each case of `forecast`."""

    def __init__(self, loaded: LoadedFeeder, forecast: Flow, steps: Ints, meters: Ints, weights: Floats) -> None:
        self._forecast, self._meters, self._weights = forecast, meters, weights
        self._loaded, self._steps, self._tree = loaded, steps, loaded.feeder.tree
        self._dp, self._dq = loaded.dp_kw.take(steps, axis=1), loaded.dq_kvar.take(steps, axis=1)
        self._slope = self._exact_slope(forecast, np.arange(len(steps)))
        # The model: the exact slope, plus the squares of the changes in each branch's lossless flow.
        self._per_square = weights * meter_coefficients(loaded.feeder, meters)[L] / forecast.state[U]
        self._own_bend = self._tree.path_sums(self._per_square) * (self._dp**2 + self._dq**2)

    def on_model(self, budget: Ints) -> tuple[Floats, Floats]:
        """The best vertex that the model shows, and its gain, from the steepest start and from each sign alone."""
        best, best_gain = np.zeros_like(self._slope), np.zeros(len(budget))
        raises_demand = np.where(self._dp + self._dq < 0, -1.0, 1.0)
        starts = [(np.where(self._slope < 0, -1.0, 1.0), np.ones_like(budget))]
        if self._per_square.any():
            starts += [(raises_demand, budget), (-raises_demand, budget)]
        for sign, company in starts:
            theta = _vertex(sign, sign * self._slope + company * self._own_bend, budget)
            for _ in range(_MODEL_STEPS):
                gain, slope = self._model(theta)
                if not (better := gain > best_gain).any():
                    break
                best[:, better], best_gain[better] = theta[:, better], gain[better]
                theta = self._next_vertex(theta, slope, budget, slice(None))
        return best, best_gain

    def gain_curve(self, budget: Ints) -> Floats:
        """An estimate of the best gain with each number of buses in error: (largest budget + 1, cases)."""
        theta, gain = self.on_model(budget)
        linear, bend = self._slope * theta, self._own_bend * np.abs(theta)
        order = np.argsort(np.where(theta == 0, np.inf, -linear - budget * bend), axis=0)[: budget.max()]
        linear = np.take_along_axis(linear, order, 0).cumsum(axis=0)
        size = np.sqrt(np.abs(np.take_along_axis(bend, order, 0))).cumsum(axis=0)
        curve = linear + (gain - linear[-1:]) * (size / np.maximum(size[-1:], 1e-300)) ** 2
        return np.maximum.accumulate(np.vstack([np.zeros(len(budget)), curve]), axis=0)

    def worst(self, power_kva: Complexes, budget: Ints) -> tuple[Floats, Floats, Floats]:
        """The worst θ, with its exact reading and reach. A collapse is worse than any reading."""
        best, cases = np.zeros_like(self._slope), np.arange(len(budget))
        reading, reach = self._forecast.readings()[self._meters, cases], self._forecast.reach.copy()
        theta, _ = self.on_model(budget)
        moved = theta.any(axis=0)
        cases, theta, state = cases[moved], theta[:, moved], self._forecast.state[..., moved]
        for _ in range(_EXACT_STEPS):
            if not len(cases):
                break
            flow = self._loaded.flow(power_kva, self._steps[cases], theta, state)
            value = flow.readings()[self._meters[cases], np.arange(len(cases))]
            higher = self._weights[cases] * (value - reading[cases]) > 0
            better = (flow.reach < reach[cases]) | ((flow.reach == reach[cases]) & higher)
            won = cases[better]
            best[:, won], reading[won], reach[won] = theta[:, better], value[better], flow.reach[better]
            following = self._next_vertex(theta, self._exact_slope(flow, cases), budget[cases], cases)
            moved = better & (following != theta).any(axis=0)
            cases, theta, state = cases[moved], following[:, moved], flow.state[..., moved]
        return best, reading, reach

    def harm(self, theta: Floats) -> Floats:
        return self._slope * theta + self._own_bend * theta**2

    def _exact_slope(self, flow: Flow, cases: Ints) -> Floats:
        per_p, per_q = demand_gradient(flow, self._meters[cases], _RANKING_TOLERANCE)
        return self._weights[cases] * (per_p * self._dp[:, cases] + per_q * self._dq[:, cases])

    def _model(self, theta: Floats) -> tuple[Floats, Floats]:
        gain, slope = (self._slope * theta).sum(axis=0), self._slope.copy()
        for deviation in (self._dp, self._dq):
            change = self._tree.subtree_sums(theta * deviation)
            pull = self._per_square * change
            gain += (pull * change).sum(axis=0)
            slope += 2 * deviation * self._tree.path_sums(pull)
        return gain, slope

    def _next_vertex(self, theta: Floats, slope: Floats, budget: Ints, cases: Ints | slice) -> Floats:
        """Rank each bus by what it would add from 0, so that a bus does not keep its place merely by having it."""
        own_bend = self._own_bend[:, cases]
        from_zero = slope - 2 * own_bend * theta
        return _vertex(np.where(from_zero < 0, -1.0, 1.0), np.abs(from_zero) + own_bend, budget)


def _vertex(sign: Floats, gain: Floats, budget: Ints) -> Floats:
    """θ = sign on each case's `budget` buses of largest positive gain."""
    order = np.argsort(-gain.T, axis=1)[:, : budget.max(initial=0)].T
    chosen = np.zeros(gain.shape, dtype=bool)
    np.put_along_axis(chosen, order, np.arange(len(order))[:, None] < budget, 0)
    return np.where(chosen & (gain > 0), sign, 0.0)


class Search:
    """Remembers each feeder's forecast flow, so that one with no terminal is solved once."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._forecasts: dict[int, tuple[Complexes, Flow]] = {}
        self._loss_climbs: dict[int, tuple[_Climb, Floats]] = {}

    def forecast(self, index: int, power_kva: Complexes) -> Flow:
        """One feeder's flow at θ = 0, in every step."""
        loaded = self._problem.feeders[index]
        own_kva, known = power_kva[loaded.terminals], self._forecasts.get(index)
        if known is None or not np.array_equal(known[0], own_kva):
            flow = loaded.flow(power_kva, self._problem.all_steps, start=known[1].state if known else None)
            known = self._forecasts[index] = own_kva, flow
            self._loss_climbs.pop(index, None)
        return known[1]

    def losses(self, power_kva: Complexes) -> LossCases:
        """Feeders share only the budget: estimate what each gains from each share of it, split it, and climb."""
        problem = self._problem
        climbs = [self._loss_climb(index, power_kva) for index in range(len(problem.feeders))]
        _, shares = best_split([curve for _, curve in climbs], problem.budget)
        found = [climb.worst(power_kva, share) for (climb, _), share in zip(climbs, shares, strict=True)]
        loss_kw = np.array([reading for _, reading, _ in found]).reshape(-1, problem.steps)
        return LossCases([theta for theta, _, _ in found], loss_kw)

    def limits(self, index: int, power_kva: Complexes, wanted: Bools) -> LimitCases:
        """The worst case of each limit and step that is true in `wanted` (limits, steps)."""
        loaded, forecast = self._problem.feeders[index], self.forecast(index, power_kva)
        table, (limits, steps) = loaded.feeder.limits, np.nonzero(wanted)
        (theta, harm), (reading, reach) = np.zeros((2, loaded.feeder.size, len(steps))), np.zeros((2, len(steps)))
        batch = _BATCH_ENTRIES // loaded.feeder.size + 1
        for start in range(0, len(steps), batch):
            part = slice(start, start + batch)
            meters, weights = table.meter[limits[part]], table.weight[limits[part]]
            climb = _Climb(loaded, forecast.take(steps[part]), steps[part], meters, weights)
            theta[:, part], reading[part], reach[part] = climb.worst(power_kva, self._problem.budget[steps[part]])
            harm[:, part] = climb.harm(theta[:, part])
        excess = table.weight[limits] * (reading - table.allowed[limits] ** 2)
        return LimitCases(limits, steps, theta, harm, excess, reach)

    def near_limits(self, index: int, power_kva: Complexes, per_kind: int | None) -> Bools:
        """The limits worth a search, (limits, steps): in each step, the `per_kind` nearest of each kind, or all."""
        loaded, forecast = self._problem.feeders[index], self.forecast(index, power_kva)
        limits, steps = loaded.feeder.limits, self._problem.all_steps
        excess, collapsed = limits.excess(forecast.readings()), forecast.collapsed
        if self._problem.budget.any() and len(loaded.uncertain_nodes):
            everywhere = np.where(loaded.dp_kw + loaded.dq_kvar < 0, -1.0, 1.0) * (self._problem.budget > 0)
            for theta in (everywhere, -everywhere):
                corner = loaded.flow(power_kva, steps, theta, forecast.state, _SCREENING_TOLERANCE)
                excess, collapsed = np.maximum(excess, limits.excess(corner.readings())), collapsed | corner.collapsed
        near = (excess > _NEAR_EXCESS) | collapsed
        for kind in range(len(LIMIT_KINDS) if per_kind and near.any() else 0):
            rows = np.flatnonzero(limits.kind == kind)
            near[rows[np.argsort(-excess[rows], axis=0)[per_kind:]], steps] = False
        return near

    def _loss_climb(self, index: int, power_kva: Complexes) -> tuple[_Climb, Floats]:
        problem, forecast = self._problem, self.forecast(index, power_kva)
        if index not in self._loss_climbs:
            loaded, steps = problem.feeders[index], problem.all_steps
            climb = _Climb(loaded, forecast, steps, np.full(problem.steps, LOSSES), np.ones(problem.steps))
            self._loss_climbs[index] = climb, climb.gain_curve(np.minimum(problem.budget, len(loaded.uncertain_nodes)))
        return self._loss_climbs[index]
