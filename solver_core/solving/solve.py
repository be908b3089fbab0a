"""One day's solve, and the reason that it has no schedule."""

from contextlib import suppress
from dataclasses import replace

from solver_core.ccg import OnIteration
from solver_core.clock import Clock
from solver_core.problem import Problem
from solver_core.schema.errors import OutOfTimeError, SolveError
from solver_core.schema.failure import JobError
from solver_core.solving.attempt import Attempt, fast_method, solve_problem
from solver_core.solving.infeasibility import explain_infeasibility


def solve_day(problem: Problem, clock: Clock, on_iteration: OnIteration | None = None) -> Attempt:
    """`solve_problem`, and once more with the nearest final charges if the job allows that and needs it."""
    attempt = solve_problem(problem, clock, on_iteration)
    batteries = problem.fleet.batteries
    if attempt.progress.best is None and batteries.may_move_final.any():
        with suppress(OutOfTimeError):
            free = problem.with_batteries(replace(batteries, final_is_free=batteries.may_move_final))
            if (final_kwh := fast_method(free, clock).nearest_final_kwh()) is not None:
                moved = problem.with_batteries(replace(batteries, soc_final_kwh=final_kwh))
                return solve_problem(moved, clock, on_iteration)
    return attempt


def failure(attempt: Attempt | None, clock: Clock) -> SolveError:
    """Why an attempt has no schedule. There is none if time ran out before it."""
    if attempt and attempt.termination != "time_limit":
        return explain_infeasibility(attempt, clock)
    message = (
        f"No safe schedule was found within the time limit of {clock.limit_s:g} s. The job has not been shown to "
        "be infeasible; raise options.time_limit_s."
    )
    return SolveError(JobError(code="time_limit", message=message))
