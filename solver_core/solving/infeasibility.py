"""What an operator can do about a job with no safe schedule: where and when it fails, and which budget would do."""

import math
from contextlib import suppress

import numpy as np

from solver_core.arrays import Complexes
from solver_core.ccg import Method, run_ccg
from solver_core.clock import Clock
from solver_core.fast.method import FastMethod
from solver_core.network.feeder import CURRENT, LIMIT_KINDS
from solver_core.problem import LoadedFeeder, Problem
from solver_core.results.headroom import causes
from solver_core.schema.errors import InfeasibleError, OutOfTimeError, SolveError
from solver_core.schema.failure import JobError, UnsafeSchedule, Violation
from solver_core.uncertainty.search import LimitCases, Search

_MOST_VIOLATIONS = 200


def explain_infeasibility(problem: Problem, method: Method, clock: Clock) -> SolveError:
    """The error for a method that ran to its end with no schedule. What there is no time for is left out."""
    error = JobError(code="infeasible", message="", proved=False)
    # The explanation takes many small solves, which the fast method does whichever method gave the verdict.
    solver_name = method.solver if isinstance(method, FastMethod) else "highs"
    broken = None
    with suppress(OutOfTimeError):
        error.proved = method.infeasibility_is_proved()
        if (dispatch := FastMethod.robust(problem, solver_name, clock).least_violating()) is None:
            error.message = (
                "No schedule was found that keeps the batteries within their limits and reaches their final charge, "
                "even with no network limit. Check the storage's charges against the converters' ratings and losses."
            )
            error.forecast_feasible = False
            return InfeasibleError(error)
        violations = find_violations(problem, dispatch.power_kva)
        if not violations and not error.proved:
            message = "The search stalled with no schedule, though the job seems feasible. Try a larger options.gap."
            return SolveError(JobError(code="no_schedule_found", message=message))
        broken, error.violations = len(violations), violations[:_MOST_VIOLATIONS]
        if problem.job.options.attach_least_violating:
            error.unsafe_schedule = UnsafeSchedule(unsafe_devices=problem.fleet.schedules(dispatch))
        _find_largest_budget(problem, solver_name, clock, error)
    error.message = _message(error, broken)
    return InfeasibleError(error)


def find_violations(problem: Problem, power_kva: Complexes) -> list[Violation]:
    """Each limit and step that some error in the set is found to break under these injections, worst first."""
    search = Search(problem)
    ranked: dict[tuple[str, str, int], tuple[float, Violation]] = {}
    for index, loaded in enumerate(problem.feeders):
        cases = search.limits(index, power_kva, search.near_limits(index, power_kva, None))
        collapsing = np.isin(cases.steps, cases.steps[cases.reach < 1])
        # In a step that collapses, the other limits have no value.
        broken = np.flatnonzero(cases.broken & (~collapsing | (cases.reach < 1)))
        severity = np.where(cases.reach < 1, 1e6 * (2 - cases.reach), cases.excess)
        for case in broken[np.argsort(severity[broken])]:
            violation = _violation(loaded, cases, case)
            ranked[violation.element, violation.limit, violation.step] = severity[case], violation
    return [violation for _, violation in sorted(ranked.values(), key=lambda pair: -pair[0])]


def _violation(loaded: LoadedFeeder, cases: LimitCases, case: int) -> Violation:
    limits, limit, step = loaded.feeder.limits, int(cases.limits[case]), int(cases.steps[case])
    if (reach := float(cases.reach[case])) < 1:
        name, kind, unit, allowed, worst = loaded.feeder.name, "voltage_collapse", "share", reach, 1.0
    else:
        name, kind = limits.element[limit], LIMIT_KINDS[limits.kind[limit]]
        unit = "A" if limits.kind[limit] == CURRENT else "pu"
        allowed, worst = float(limits.allowed[limit]), limits.value(limit, cases.excess[case])
    fields = {"element": name, "limit": kind, "step": step, "unit": unit, "allowed": allowed, "worst_case": worst}
    return Violation.model_validate(fields | {"shortfall": abs(worst - allowed), "causes": causes(loaded, cases, case)})


def _find_largest_budget(problem: Problem, solver_name: str, clock: Clock, error: JobError) -> None:
    """Bisect on a cap over the job's budget. A budget counts as feasible only once it has a safe schedule."""

    def solves(cap: int) -> bool:
        capped = problem.with_budget(np.minimum(problem.budget, cap))
        progress, termination = run_ccg(FastMethod.robust(capped, solver_name, clock), math.inf, clock)
        if termination == "time_limit":
            raise OutOfTimeError
        return progress.best is not None

    feasible, infeasible = 0, int(problem.budget.max())
    error.forecast_feasible = infeasible > 0 and solves(0)
    if not error.forecast_feasible:
        return
    while infeasible - feasible > 1:
        middle = (feasible + infeasible) // 2
        feasible, infeasible = (middle, infeasible) if solves(middle) else (feasible, middle)
    error.largest_feasible_budget = feasible


def _message(error: JobError, broken: int | None) -> str:
    sentences = [
        "No schedule keeps every limit for every forecast error in the set."
        if error.proved
        else "No safe schedule was found. That is no proof that none exists, as the search was local."
    ]
    if error.violations:
        sentences.append(f"Even the least-violating schedule {_describe(error.violations[0])}.")
    if broken and broken > 1:
        listed = f"; the worst {_MOST_VIOLATIONS} are listed" if broken > _MOST_VIOLATIONS else ""
        sentences.append(f"It has {broken} violations in all{listed}.")
    if error.forecast_feasible is False:
        sentences.append("The forecast itself is infeasible, even with budget 0.")
    elif error.largest_feasible_budget is not None:
        sentences.append(f"The largest feasible budget is {error.largest_feasible_budget}.")
    else:
        sentences.append("Time ran out before the largest feasible budget was found.")
    return " ".join(sentences)


def _describe(worst: Violation) -> str:
    if worst.limit == "voltage_collapse":
        return (
            f"lets the voltage collapse beyond {worst.element} in step {worst.step}, where the feeder can carry about "
            f"{worst.allowed:.0%} of its net demand"
        )
    quantity = "current of" if worst.limit == "current" else "voltage at"
    return (
        f"takes the {quantity} {worst.element} to {worst.worst_case:.6g} {worst.unit} in step {worst.step}, "
        f"{worst.shortfall:.3g} {worst.unit} beyond its limit"
    )
