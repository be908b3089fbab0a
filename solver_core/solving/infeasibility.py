"""What an operator can do about a job with no safe schedule: where and when it fails, and what would help."""

import math
from contextlib import suppress

import numpy as np

from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.fast.method import FastMethod
from solver_core.fast.relaxation import finish
from solver_core.problem import Problem
from solver_core.proof.certificate import doubtful_limits
from solver_core.proof.survey import Survey
from solver_core.results.violations import MOST_VIOLATIONS, find_violations
from solver_core.schema.errors import InfeasibleError, OutOfTimeError, SolveError
from solver_core.schema.failure import JobError, UnsafeSchedule
from solver_core.schema.violation import Violation
from solver_core.solving.attempt import Attempt, fast_method, solve_problem

# Whether a budget has a schedule at all does not depend on how cheap it is.
_ROUGH_GAP = 0.2


def explain_infeasibility(attempt: Attempt, clock: Clock) -> SolveError:
    """The error for an attempt that ran to its end with no schedule. What there is no time for is left out."""
    problem, method = attempt.problem, attempt.method
    error, broken = JobError(code="infeasible", message="", proved=False), 0
    is_complete = False
    with suppress(OutOfTimeError):
        error.proved = method.infeasibility_is_proved()
        # The explanation takes many small solves, which the fast method does whichever method gave the verdict.
        if isinstance(method, FastMethod):
            fast = method
        else:
            finish((fast := fast_method(problem, clock)).first_relaxation())
        if fast.relaxed is None:
            error.device_faults, error.forecast_feasible = fast.charge_faults(), False
        elif (dispatch := fast.least_violating()) is not None:
            error.violations, broken = find_violations(problem, Survey(problem.demand, problem.actions(dispatch)))
            if problem.job.options.attach_least_violating:
                error.unsafe_schedule = _unsafe(problem, dispatch)
            if broken:
                _find_largest_budget(problem, dispatch, clock, error)
                is_complete = True
    if not error.violations and not error.device_faults:
        # With no schedule to show, the network's own faults still say where and when.
        error.violations, idle_broken = find_violations(problem, Survey(problem.demand, problem.demand.idle()))
        if not error.proved:
            where = f" With no schedule, the network {in_words(error.violations[0])}." if idle_broken else ""
            code = "time_limit" if clock.has_run_out() else "no_schedule_found"
            return SolveError(JobError(code=code, message=f"No safe schedule was found, nor a reason for that.{where}"))
    error.message = _message(error, broken, is_complete)
    return InfeasibleError(error)


def _unsafe(problem: Problem, dispatch: Dispatch) -> UnsafeSchedule:
    return UnsafeSchedule(
        unsafe_devices=problem.fleet.schedules(dispatch),
        unsafe_curtailment=problem.curtailables.schedules(dispatch.cap_kw),
        unsafe_flexibility=problem.offers.schedules(dispatch.flexibility_kw),
    )


def _find_largest_budget(problem: Problem, dispatch: Dispatch, clock: Clock, error: JobError) -> None:
    """Search for a cap over the job's budget. A budget counts as feasible only once it has a safe schedule.

    The least-violating schedule is one for the smaller budgets, and seldom far from the largest.
    """

    def capped(cap: int) -> Problem:
        return problem.with_budget(np.minimum(problem.budget, cap))

    def withstands(cap: int) -> bool:
        return not len(doubtful_limits(Survey(capped(cap).demand, problem.actions(dispatch), clock)))

    def solves(trial: Problem) -> bool:
        trial = trial.with_options(gap=_ROUGH_GAP)
        attempt = solve_problem(trial, clock, method=fast_method(trial, clock), any_will_do=True)
        if attempt.termination == "time_limit":
            raise OutOfTimeError
        return attempt.progress.best is not None

    feasible, unsafe = -1, int(problem.budget.max())
    while unsafe - feasible > 1:
        middle = 0 if feasible < 0 else (feasible + unsafe) // 2
        feasible, unsafe = (middle, unsafe) if withstands(middle) else (feasible, middle)
    error.forecast_feasible = feasible >= 0 or None
    infeasible, stride = int(problem.budget.max()), 1
    while infeasible - feasible > 1:
        trial = min(feasible + stride, (feasible + infeasible) // 2)
        if solves(capped(trial)):
            feasible, stride, error.forecast_feasible = trial, 3 * stride, True
        else:
            infeasible = trial
    error.forecast_feasible, error.largest_feasible_budget = feasible >= 0 or None, feasible if feasible >= 0 else None
    if feasible < 0:
        # Shared errors take no budget, so they are still there at 0.
        error.forecast_feasible = bool(problem.demand.shared_sizes.any()) and solves(problem.with_forecast_alone())


def _message(error: JobError, broken: int, is_complete: bool) -> str:
    if error.device_faults:
        return (
            f"No schedule keeps the batteries' charges, even with no network limit: {'; '.join(error.device_faults)}."
        )
    sentences = [
        "No schedule keeps every limit for every forecast error in the set."
        if error.proved
        else "No safe schedule was found. That is no proof that none exists, as the search was local."
    ]
    if error.violations:
        whose = "Even the least-violating schedule" if broken else "With no schedule, the network"
        sentences.append(f"{whose} {in_words(error.violations[0])}.")
        sentences += remedies(error.violations)
    if broken > 1:
        listed = f"; the worst {MOST_VIOLATIONS} are listed" if broken > MOST_VIOLATIONS else ""
        sentences.append(f"{broken} violations were found in all{listed}.")
    if error.forecast_feasible is False:
        sentences.append("The forecast itself has no safe schedule, even with budget 0.")
    elif error.largest_feasible_budget is not None:
        sentences.append(f"The largest feasible budget is {error.largest_feasible_budget}.")
    elif error.forecast_feasible and is_complete:
        sentences.append(
            "The forecast alone has a safe schedule, but none withstands the shared errors, even with budget 0."
        )
    elif broken:
        sentences.append("Time ran out before the largest feasible budget was found.")
    return " ".join(sentences)


def remedies(violations: list[Violation]) -> list[str]:
    sentences = []
    if relief := violations[0].relief:
        lever = "flexibility" if relief.direction == "less_demand" else "curtailment or flexibility"
        change = relief.direction.replace("_", " ")
        sentences.append(
            f"{math.ceil(10 * relief.kw) / 10:.1f} kW {change} at bus {relief.bus}, by {lever}, would clear that."
        )
    if beyond := sum(violation.within_reach is False for violation in violations):
        which = "It lies" if len(violations) == 1 else f"{beyond} of the {len(violations)} listed lie"
        sentences.append(f"{which} where no terminal reaches.")
    return sentences


def in_words(worst: Violation) -> str:
    if worst.limit == "voltage_collapse":
        return (
            f"lets the voltage collapse beyond {worst.element} in step {worst.step}, where the feeder can carry about "
            f"{worst.allowed:.0%} of its net demand"
        )
    quantity = {"current": "current of", "tap_range": "tap ratio of"}.get(worst.limit, "voltage at")
    conductor = "" if worst.phase is None else " (neutral)" if worst.phase == "n" else f" (phase {worst.phase})"
    return (
        f"takes the {quantity} {worst.element}{conductor} to {worst.worst_case:.6g} {worst.unit} in step {worst.step}, "
        f"{worst.shortfall:.3g} {worst.unit} beyond its limit"
    )
