"""What the devices are worth: the same day with none, and the cheapest levers that keep it safe."""

from dataclasses import dataclass, field

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.clock import Clock
from solver_core.fast.method import FastMethod
from solver_core.network.grid import LOSSES
from solver_core.problem import Problem
from solver_core.proof.certificate import doubtful_limits, doubtful_steps
from solver_core.proof.survey import Survey
from solver_core.results.violations import worst_violations
from solver_core.schema.errors import OutOfTimeError
from solver_core.schema.result import CurtailedEnergy, Result
from solver_core.schema.violation import Violation
from solver_core.solving.attempt import Attempt, fast_method, solve_problem

# The losses' slope in the worst case is taken to be at most this many times the forecast's.
_WORST_CASE_SLOPE = 3.0


@dataclass(frozen=True)
class _WithoutDevices:
    """`total` is at market prices, and None if no schedule is safe. `gap` is in money."""

    total: float | None
    gap: float = 0.0
    curtailed_kwh: float = 0.0
    violations: list[Violation] = field(default_factory=list)


def add_device_value(result: Result, attempt: Attempt, clock: Clock) -> None:
    """Fill in `cost.device_value`, `prevented_violations` and `curtailed_energy`, as far as there is time."""
    problem, cost = attempt.problem, result.cost
    with_kwh = problem.step_hours * sum(sum(caps.curtailed_kw) for caps in result.curtailment)
    gap = result.bounds.upper - result.bounds.lower
    try:
        bare = _without_devices(attempt, clock) if problem.job.devices else _WithoutDevices(cost.total, -gap, with_kwh)
    except OutOfTimeError:
        bare, cost.device_value_reason = _WithoutDevices(None), "time_limit"
    if bare.total is not None:
        cost.device_value, cost.device_value_tolerance = bare.total - cost.total, gap + bare.gap
    elif cost.device_value_reason is None:
        cost.device_value_reason, result.prevented_violations = "unsafe_without_devices", bare.violations
    if result.curtailment:
        without_kwh = None if bare.total is None else bare.curtailed_kwh
        result.curtailed_energy = CurtailedEnergy(with_devices_kwh=with_kwh, without_devices_kwh=without_kwh)


def _without_devices(attempt: Attempt, clock: Clock) -> _WithoutDevices:
    """With no battery the steps are independent, so only those in which a lever may be of use are solved.

    The value compares totals on the forecast, so that is what this solve costs.
    """
    problem, idle, best = attempt.problem, attempt.method.idle, attempt.progress.best
    assert best is not None
    idle.clock, loss_costs = clock, problem.price * idle.forecast.loss_kw()
    if not len(problem.offers) and not len(problem.curtailables):
        # Where a search breaks a limit, there is nothing to prove.
        doubts = idle.searched
        if doubts.broken.any() or (doubts := doubtful_limits(idle)).broken.any():
            return _WithoutDevices(None, violations=worst_violations(problem, idle, doubts))
        return _WithoutDevices(float(loss_costs.sum()))
    if not (is_open := doubtful_steps(idle) | _offers_may_pay(problem, idle)).any():
        return _WithoutDevices(float(loss_costs.sum()))
    part = problem.without_devices().in_steps(np.flatnonzero(is_open))
    part = part.with_options(gap_money=problem.allowed_gap(best.scale), objective="forecast")
    bare = solve_problem(part, clock, method=(method := fast_method(part, clock)))
    if bare.termination == "time_limit":
        raise OutOfTimeError
    if (found := bare.progress.best) is None:
        return _WithoutDevices(None, violations=_unavoidable(part, method))
    assert found.certificate.survey is not None
    loss_kw: Floats = found.certificate.survey.forecast.loss_kw()
    bought = part.offers.cost(found.dispatch.flexibility_kw) + part.curtailables.forecast_cost(found.dispatch.cap_kw)
    return _WithoutDevices(
        total=float(loss_costs[~is_open].sum() + part.price @ loss_kw) + bought,
        gap=found.upper - bare.progress.lower,
        curtailed_kwh=part.step_hours * float(part.curtailables.curtailed_kw(found.dispatch.cap_kw).sum()),
    )


def _offers_may_pay(problem: Problem, idle: Survey) -> Bools:
    """By step: whether an offer is so cheap that it may be bought for the losses that it saves."""
    offers = problem.offers
    if not len(offers):
        return np.zeros(problem.steps, dtype=bool)
    per_demand = idle.forecast.gradient(np.full(problem.steps, LOSSES), tolerance=1e-3).per_demand
    per_kw = problem.demand.per_injection(per_demand).real[len(problem.fleet.terminals) :]
    return ((offers.price < _WORST_CASE_SLOPE * np.abs(per_kw) * problem.loss_price) & (offers.max_kw > 0)).any(axis=0)


def _unavoidable(part: Problem, method: FastMethod) -> list[Violation]:
    dispatch = method.least_violating()
    survey = method.idle if dispatch is None else Survey(part.demand, part.actions(dispatch))
    return worst_violations(part, survey, survey.searched)
