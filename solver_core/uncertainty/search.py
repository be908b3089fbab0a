"""The subproblem (68), by search: the errors that raise the losses, or one limit's excess, the most.

A search can miss the worst case. The proof cannot, and starts from what is found here.
"""

import numpy as np

from solver_core.arrays import Floats, Ints, dot_in_each_case
from solver_core.network.flow import Flow
from solver_core.network.slopes import Gradient
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import ErrorSet
from solver_core.uncertainty.knapsack import Knapsack

_MODEL_STEPS = 3
_EXACT_STEPS = 3
# Where the curvature gives less than this share of the steepest start's gain, no other side is likely to beat it.
_CURVED = 0.15
# A gradient only ranks the buses.
_RANKING_TOLERANCE = 1e-2
FLOW_TOLERANCE = 1e-9
# A step that promises less than this share of what the errors have gained already is not worth a power flow.
_WORTHWHILE = 1e-7


def worst_errors(
    errors: ErrorSet, forecast: Flow, meters: Ints, weights: Floats, briefly: bool = False
) -> tuple[Errors, Flow]:
    """For each case, the point at which weight·reading was found largest, and its flow. A collapse beats any reading.

    It climbs a quadratic model from a few starts, and then the exact flow from the best of them. `briefly`, it only
    takes the best start.
    """
    cases = np.arange(len(errors))
    ascent = _Ascent(errors, forecast, meters, weights, forecast.gradient(meters, weights, _RANKING_TOLERANCE))
    best = ascent.on_model(1 if briefly else _MODEL_STEPS)
    flow = errors.flow(best, forecast.state, FLOW_TOLERANCE)
    value, at_forecast = (weights * each.reading(meters) for each in (flow, forecast))
    if len(worse := np.flatnonzero(~_is_worse(flow, value, forecast, at_forecast) & errors.holds_forecast)):
        best.put(worse, errors.model.no_errors(len(worse)))
        flow.put(worse, forecast.take(worse))
        value[worse] = at_forecast[worse]
    point, here = best, flow
    for _ in range(0 if briefly else _EXACT_STEPS):
        slopes = here.gradient(meters[cases], weights[cases], _RANKING_TOLERANCE)
        following = ascent.step(point, slopes.per_demand, slopes.per_held_u, exact=True)
        promise = ascent.promise(following, here, slopes)
        if not (moves := promise > _WORTHWHILE * np.abs(value - at_forecast)[cases] + 1e-14).any():
            break
        cases, ascent, point, start = cases[moves], ascent.take(moves), following.take(moves), here.take(moves)
        here = ascent.errors.flow(point, start.state, FLOW_TOLERANCE)
        reached = weights[cases] * here.reading(meters[cases])
        if not (better := _is_worse(here, reached, start, value[cases])).any():
            break
        cases, ascent, point, here = cases[better], ascent.take(better), point.take(better), here.take(better)
        best.put(cases, point)
        flow.put(cases, here)
        value[cases] = reached[better]
    return best, flow


def _is_worse(flow: Flow, value: Floats, other: Flow, other_value: Floats) -> np.ndarray:
    return (flow.reach < other.reach) | ((flow.reach == other.reach) & (value > other_value))


def _gains(moves: Floats, per_demand: Floats, per_square: Floats) -> Floats:
    """(options, nodes, cases), for moves (options, rows, nodes, cases)."""
    gains = np.zeros((len(moves), *moves.shape[2:]))
    for gain, move in zip(gains, moves, strict=True):
        if move.any():
            parts = per_square * move
            parts += per_demand
            parts *= move
            parts.sum(axis=0, out=gain)
    return gains


class _Ascent:
    """The model is the exact slope at the forecast, plus the network's own model of the reading's curvature."""

    def __init__(self, errors: ErrorSet, forecast: Flow, meters: Ints, weights: Floats, slopes: Gradient) -> None:
        self.errors, self._forecast, self._slopes, self._target = errors, forecast, slopes, (meters, weights)
        self._curvature = errors.grid.curvature(forecast.state, meters, weights, slopes)
        self._own_square = self._curvature.own
        self._has_width = np.array([[band.half_pu > 0] for band in errors.grid.bands])

    def take(self, cases: np.ndarray) -> "_Ascent":
        meters, weights = (part[cases] for part in self._target)
        return _Ascent(self.errors.take(cases), self._forecast.take(cases), meters, weights, self._slopes.take(cases))

    def on_model(self, steps: int) -> Errors:
        """From the steepest start. Where a square may outgrow the slope, from every error to one side too."""
        errors, slopes = self.errors, self._slopes
        best, best_gain = errors.model.no_errors(len(errors)), np.full(len(errors), -np.inf)
        best.shared[:] = errors.shared_sides[0]
        every = (slopes.per_demand, *self._curvature.other_slopes)
        steepest, *others = (self.step(best, each, slopes.per_held_u, exact=steps == 1) for each in every)
        curved = self._climb(steepest, best, best_gain, steps) > _CURVED * np.abs(best_gain)
        for start in others:
            self._climb(start, best, best_gain, steps)
        if self._own_square.any() and curved.any():
            some, point, gain = self if curved.all() else self.take(curved), best.take(curved), best_gain[curved]
            for sign in (1.0, -1.0):
                some._climb(some._one_sided(sign, steepest.bands[:, curved]), point, gain, steps)
            best.put(curved, point)
        return best

    def _climb(self, point: Errors, best: Errors, best_gain: Floats, steps: int) -> Floats:
        """Improve the best points and their gains, in place. Returns what the last point gains by the curvature."""
        for attempt in range(steps):
            on_tangent, change = self._on_tangent(point, self._forecast, self._slopes)
            is_last = attempt == steps - 1
            beyond, slope = (self._curvature.gain(change), 0) if is_last else self._curvature.gain_and_slope(change)
            if (better := on_tangent + beyond > best_gain).any():
                best.put(better, point.take(better))
                best_gain[better] = (on_tangent + beyond)[better]
            if is_last or not better.any():
                break
            last, point = point, self.step(point, self._slopes.per_demand + slope, self._slopes.per_held_u)
            if np.array_equal(last.theta, point.theta) and np.array_equal(last.shared, point.shared):
                break
        return beyond

    def step(self, point: Errors, per_demand: Floats, per_held_u: Floats, exact: bool = False) -> Errors:
        """The best point for these slopes. Each bus counts from 0, so that it keeps no place merely by having it."""
        errors, shared = self.errors, point.shared
        if len(shared):
            gains = errors.shared_gains(per_demand, point)
            shared = np.where(
                gains.max(axis=0) > 0, np.take_along_axis(errors.shared_sides, gains.argmax(axis=0)[None], 0)[0], shared
            )
        moves = errors.moves_at(shared) if exact else errors.ends_at(shared)
        from_zero = per_demand - 2 * self._own_square * errors.own_move(point) if point.theta.any() else per_demand
        gain = _gains(moves.demand, from_zero, self._own_square)
        theta = Knapsack.over(gain, moves.theta).best_theta(errors.budget)
        return Errors(theta, shared, np.sign(per_held_u) * self._has_width)

    def promise(self, point: Errors, here: Flow, slopes: Gradient) -> Floats:
        """What the move from a flow to this point should gain."""
        gain, change = self._on_tangent(point, here, slopes)
        return gain + self._curvature.gain(change)

    def _one_sided(self, sign: float, bands: Floats) -> Errors:
        errors = self.errors
        shared = errors.shared_sides[1 if sign > 0 else 2]
        moves, company = errors.ends_at(shared), errors.budget * self._own_square
        gain = _gains(moves.demand, self._slopes.per_demand, company)
        gain = np.where(sign * (moves.theta - moves.theta[0]) < 0, gain[0], gain)
        return Errors(Knapsack.over(gain, moves.theta).best_theta(errors.budget), shared, bands)

    def _on_tangent(self, point: Errors, here: Flow, slopes: Gradient) -> tuple[Floats, Floats]:
        """The gain, and the change in the demands."""
        change = self.errors.net_demand(point)
        change -= here.demand
        gain = dot_in_each_case(slopes.per_demand, change)
        return gain + (slopes.per_held_u * (self.errors.held_u(point.bands) - here.held_u)).sum(axis=0), change
