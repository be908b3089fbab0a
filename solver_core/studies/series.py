"""Several solves of one job, under one time limit and in one log of iterations."""

from collections.abc import Iterable, Iterator
from typing import Literal, Protocol, TypedDict, cast

from solver_core.ccg import Method, OnIteration
from solver_core.clock import Clock
from solver_core.problem import FittedProblems, Problem
from solver_core.results.reporting import build_result
from solver_core.schema.errors import OutOfTimeError
from solver_core.schema.job import Job
from solver_core.schema.result import FittedUncertainty, Iteration, Notice, Result, Risk
from solver_core.solving.attempt import Attempt, choose_method, solve_problem


class Reusable(Method, Protocol):
    def raise_budget(self, problem: Problem) -> None: ...


class Ending(TypedDict):
    """The fields that every study's result has."""

    termination: Literal["complete", "time_limit"]
    currency: str
    warnings: list[Notice]
    seconds: float
    fitted_uncertainty: FittedUncertainty | None


class SolveSeries:
    def __init__(self, job: Job, on_iteration: OnIteration | None) -> None:
        self.clock = Clock(job.options.time_limit_s)
        self.problems = FittedProblems(job)
        self.problem, self.fitted = self.problems.at()
        self.job = self.problem.job
        self.iterations, self.was_cut_short = 0, False
        self._on_iteration = on_iteration
        self._warnings: dict[str, Notice] = {}
        self._warnings_of_history = list(self.problem.past.notices) if self.problem.past else []

    def has_time(self) -> bool:
        """Ask before each further piece of work: a no marks the series as cut short."""
        self.was_cut_short |= self.clock.has_run_out()
        return not self.was_cut_short

    def attempt(self, problem: Problem, method: Method | None = None) -> Attempt:
        attempt = solve_problem(problem, self.clock, self.log, method)
        self.was_cut_short |= attempt.termination == "time_limit"
        return attempt

    def climb(self, budgets: Iterable[int]) -> Iterator[Attempt]:
        """Solve at rising budgets while there is time. Each set holds the last, so one master serves them all."""
        method = None
        for budget in budgets:
            if not self.has_time():
                return
            problem = self.problem.with_budget(budget)
            if method is None:
                method = cast(Reusable, choose_method(problem, self.clock))
            else:
                method.raise_budget(problem)
            yield self.attempt(problem, method)

    def is_proved_infeasible(self, attempt: Attempt) -> bool:
        """For an attempt with no schedule."""
        try:
            return attempt.termination != "time_limit" and attempt.method.infeasibility_is_proved()
        except OutOfTimeError:
            self.was_cut_short = True
            return False

    def result(self, attempt: Attempt, risk: Risk | None = None) -> Result:
        """The attempt's schedule, replayed."""
        return build_result(attempt.problem, attempt.method, attempt.progress, attempt.termination, self.clock, risk)

    def warn_of(self, result: Result, of: str) -> None:
        """Pass on a result's warnings, but not the one on how to start a schedule that nobody will see."""
        self.warn((notice for notice in result.warnings if notice.code != "soc_initial_chosen"), of)

    def log(self, iteration: Iteration) -> None:
        self.iterations += 1
        if self._on_iteration:
            self._on_iteration(iteration.model_copy(update={"iteration": self.iterations}))

    def warn(self, notices: Iterable[Notice], of: str = "") -> None:
        """Keep the first notice of each code. `of` names the solve that it came from."""
        for notice in notices:
            message = f"{of}: {notice.message}" if of else notice.message
            self._warnings.setdefault(notice.code, Notice(code=notice.code, message=message))

    def ending(self) -> Ending:
        if self.was_cut_short:
            message = f"The time limit of {self.clock.limit_s:g} s cut the study short. Raise options.time_limit_s."
            self.warn([Notice(code="time_limit", message=message)])
        return Ending(
            termination="time_limit" if self.was_cut_short else "complete",
            currency=self.job.prices.currency,
            warnings=[
                *self._warnings_of_history,
                *(each for each in self._warnings.values() if each.code != "history_suspect"),
            ],
            seconds=self.clock.elapsed_s(),
            fitted_uncertainty=self.fitted,
        )
