"""From a valid job to its result: the reserves, the day's solve, and all that a result says beyond its schedule."""

from dataclasses import dataclass, field

import numpy as np

from solver_core.arrays import Floats
from solver_core.ccg import OnIteration
from solver_core.clock import Clock
from solver_core.problem import FittedProblems, Problem
from solver_core.results.reporting import build_result
from solver_core.schema.errors import SolveError
from solver_core.schema.job import Job
from solver_core.schema.result import Notice, Result, Risk
from solver_core.security.reserves import needs_of_history, with_needs
from solver_core.solving.attempt import Attempt
from solver_core.solving.device_value import add_device_value
from solver_core.solving.solve import failure, solve_day

# The shares of the reserve for corrections that are tried, until one has a schedule.
_RESERVE_SHARES = (1.0, 0.5, 0.0)


def solve_job(job: Job, on_iteration: OnIteration | None = None) -> Result:
    """Raises InfeasibleError, or SolveError if time runs out before any safe schedule is found."""
    planner = Planner(Clock(job.options.time_limit_s), on_iteration)
    problem, fitted = FittedProblems(job).at()
    if (day := planner.solve(problem)).attempt.progress.best is None:
        raise planner.failure(day)
    result = planner.result(day)
    result.fitted_uncertainty = fitted
    return result


@dataclass(frozen=True)
class Day:
    """It has a schedule if its attempt has."""

    attempt: Attempt
    notices: list[Notice] = field(default_factory=list)


class Planner:
    """For the problems of one job, which may differ in their sets."""

    def __init__(self, clock: Clock, on_iteration: OnIteration | None) -> None:
        self._clock, self._on_iteration = clock, on_iteration
        self._needs_kwh: Floats | None = None

    @staticmethod
    def needs_more_than_a_solve(problem: Problem) -> bool:
        return bool(problem.fleet.batteries.may_move_final.any())

    def solve(self, problem: Problem) -> Day:
        """A reserve for corrections is a wish: it never costs the job its schedule."""
        if not (problem.job.correction and problem.past and len(problem.fleet.batteries)):
            return Day(self._attempt(problem))
        if self._needs_kwh is None:
            has_levers = len(problem.offers) or len(problem.curtailables)
            best = self._attempt(problem).progress.best if has_levers else None
            self._needs_kwh = needs_of_history(problem, best.dispatch if best else None)
        for share in _RESERVE_SHARES if self._needs_kwh.any() else (1.0,):
            attempt = self._attempt(with_needs(problem, share * self._needs_kwh))
            if attempt.progress.best or attempt.termination == "time_limit":
                break
        message = (
            f"No safe schedule keeps all the charge and room that the history asks for, up to "
            f"{np.max(self._needs_kwh):.0f} kWh. This one keeps {share:.0%} of it, and the risk allows for that."
        )
        return Day(attempt, [Notice(code="reserve_not_reached", message=message)] * (share < 1))

    def failure(self, day: Day) -> SolveError:
        return failure(day.attempt, self._clock)

    def result(self, day: Day, risk: Risk | None = None) -> Result:
        attempt = day.attempt
        result = build_result(attempt.problem, attempt.method, attempt.progress, attempt.termination, self._clock, risk)
        result.warnings += day.notices
        add_device_value(result, attempt, self._clock)
        result.solver.seconds = self._clock.elapsed_s()
        return result

    def _attempt(self, problem: Problem) -> Attempt:
        return solve_day(problem, self._clock, self._on_iteration)
