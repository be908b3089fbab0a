"""Budget `auto`: the smallest Γ whose schedule meets a target PoCV, on random days or on the job's history."""

import math
from collections.abc import Iterator
from dataclasses import replace

from solver_core.ccg import OnIteration
from solver_core.results.risk import measure_risk
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.job import Job
from solver_core.schema.result import RECENT_DAYS, BudgetChoice, Notice, Result, Risk
from solver_core.solving.attempt import Attempt
from solver_core.solving.device_value import add_device_value
from solver_core.solving.infeasibility import explain_infeasibility
from solver_core.studies.series import SolveSeries

# With the job's seed and the budget, this names a stream of random days that nothing else draws from.
_CONFIRMATION_STREAM = 1
# Enough to tell whether a budget meets a target.
_SEARCH_GAP = 0.03


def solve_with_auto_budget(job: Job, on_iteration: OnIteration | None = None) -> Result:
    choice = _Choice(SolveSeries(job, on_iteration), job.uncertainty.target_pocv or 0.0)
    return choice.on_history() if job.uncertainty.history else choice.on_random_days()


class _Choice:
    def __init__(self, series: SolveSeries, target: float) -> None:
        self._series, self._target, self._seed = series, target, series.job.options.seed
        self._most = series.problem.demand.uncertain_buses
        self._so_far = ""

    def on_random_days(self) -> Result:
        """Try Γ = 0, 1, 2 and so on, since a sampled PoCV need not fall at every step, which a bisection would assume.

        A schedule must meet the target twice: on the job's random days, and on fresh ones.
        """
        series = self._series
        unconfirmed: list[int] = []
        for budget, attempt in enumerate(series.climb(range(self._most + 1))):
            if (best := attempt.progress.best) is None:
                raise self._failure(budget, attempt)
            risk = measure_risk(attempt.problem, best.dispatch, self._seed, series.clock, correlated=False)
            if risk.pocv <= self._target:
                risk = measure_risk(
                    attempt.problem, best.dispatch, [self._seed, _CONFIRMATION_STREAM, budget], series.clock
                )
                if risk.pocv <= self._target:
                    result = self._result(budget, attempt, series.result(attempt), risk)
                    result.warnings += self._sampling_warnings(risk, result.risk or risk, unconfirmed)
                    return result
                unconfirmed.append(budget)
            self._so_far = f" Budget {budget} gave {risk.pocv:g}."
        raise self._failure(self._most, None)

    def on_history(self) -> Result:
        """Only the chosen Γ needs the job's gap."""
        series, gap = self._series, self._series.job.options.gap
        budget, attempt, risk = self._search_history()
        if gap < _SEARCH_GAP:
            # Even where the search came close enough, so that a job with this budget gives the same schedule.
            closer, its_risk = self._replay(budget, gap)
            if its_risk and self._misses(its_risk) <= self._misses(risk):
                attempt, risk = closer, its_risk
            elif attempt.progress.gap > gap:
                attempt = replace(attempt, termination="time_limit" if series.was_cut_short else "stalled")
        result = self._result(budget, attempt, series.result(attempt, risk), risk)
        result.warnings += self._history_warnings(risk)
        return result

    def _search_history(self) -> tuple[int, Attempt, Risk]:
        """Double Γ until it meets the target or has no schedule, and bisect.

        Where only the recent days stay out of reach, take the smallest Γ that comes nearest on them.
        """
        series, missed, bound = self._series, -1, self._most + 1
        accepted: list[tuple[int, Attempt, Risk]] = []
        refused: Attempt | None = None
        while bound - missed > 1 and series.has_time():
            budget = min(max(2 * missed, missed + 1), self._most) if bound > self._most else (missed + bound) // 2
            attempt, risk = self._replay(budget, max(series.job.options.gap, _SEARCH_GAP))
            if risk is None:
                bound, refused = budget, attempt
                continue
            in_all, of_late = self._misses(risk)
            missed, bound = (budget, bound) if in_all or of_late else (missed, budget)
            if in_all:
                violating = round(risk.pocv * risk.samples)
                self._so_far = f" Budget {budget} broke a limit on {violating} of {risk.samples} past days."
            else:
                accepted.append((budget, attempt, risk))
        if not accepted:
            raise self._failure(bound, refused)
        return min(accepted, key=lambda each: (self._misses(each[2]), each[0]))

    def _replay(self, budget: int, gap: float) -> tuple[Attempt, Risk | None]:
        problem = self._series.problem.with_budget(budget).with_options(gap=gap)
        attempt = self._series.attempt(problem)
        best = attempt.progress.best
        return attempt, measure_risk(problem, best.dispatch, self._seed) if best else None

    def _misses(self, replayed: Risk) -> tuple[int, int]:
        """The days that break a limit in the whole history, and in its recent part; each 0 if they meet the target.

        Tomorrow is as likely as any past day to be among the worst, so it counts as one that breaks a limit.
        """

        def missed(pocv: float, days: int) -> int:
            violating = round(pocv * days)
            return violating if (violating + 1) / (days + 1) > self._target else 0

        return missed(replayed.pocv, replayed.samples), missed(replayed.pocv_recent or 0.0, RECENT_DAYS)

    def _history_warnings(self, risk: Risk) -> Iterator[Notice]:
        if 1 / (risk.samples + 1) > self._target:
            needed = f"{math.ceil(1 / self._target) - 1} days" if self._target else "more days than any history has"
            message = (
                f"The history's {risk.samples} days are too few for the target PoCV of {self._target:g}, which takes "
                f"{needed}. The schedule breaks a limit on none of them, which shows only {1 / (risk.samples + 1):.2g}."
            )
            yield Notice(code="history_too_short", message=message)
        if violating := self._misses(risk)[1]:
            message = (
                f"The schedule meets the target PoCV of {self._target:g} on the whole history, but breaks a limit on "
                f"{violating} of the last {RECENT_DAYS} days, and no budget that was tried does better on them. "
                "Tomorrow's risk may be above the target."
            )
            yield Notice(code="recent_days_miss_target", message=message)

    def _result(self, budget: int, attempt: Attempt, result: Result, confirmation: Risk) -> Result:
        result.budget_choice = BudgetChoice(budget=budget, target_pocv=self._target, confirmation=confirmation)
        result.fitted_uncertainty, result.solver.iterations = self._series.fitted, self._series.iterations
        add_device_value(result, attempt, self._series.clock)
        result.solver.seconds = self._series.clock.elapsed_s()
        return result

    def _failure(self, budget: int, attempt: Attempt | None) -> SolveError:
        """`attempt` is the one with no schedule, if there was one."""
        series, missed = (
            self._series,
            f"No budget that was tried meets the target PoCV of {self._target:g}.{self._so_far}",
        )
        if attempt is not None and attempt.termination != "time_limit":
            failure = explain_infeasibility(attempt, series.clock)
            if budget:
                failure.error.message = f"{missed} At budget {budget}: {failure.error.message}"
            return failure
        if series.was_cut_short:
            message = f"{missed} The time limit of {series.clock.limit_s:g} s struck; raise options.time_limit_s."
            return SolveError(JobError(code="time_limit", message=message))
        if series.job.uncertainty.history:
            message = (
                f"{missed} That budget covers every bus, so the past errors lie outside the set. Widen its ranges."
            )
            return SolveError(JobError(code="target_out_of_reach", message=message))
        message = f"{missed} That budget covers every bus, so the search missed a worst case."
        return SolveError(JobError(code="no_schedule_found", message=message))

    def _sampling_warnings(self, confirmation: Risk, risk: Risk, unconfirmed: list[int]) -> Iterator[Notice]:
        if unconfirmed:
            budgets = ", ".join(map(str, unconfirmed))
            message = f"A smaller budget ({budgets}) met the target on the job's random days, but not on fresh ones."
            yield Notice(code="smaller_budget_not_confirmed", message=message)
        if confirmation.pocv_upper_95 > self._target:
            message = (
                f"The schedule met the target PoCV of {self._target:g} on {confirmation.samples} fresh days. At 95 % "
                f"confidence they show only that its PoCV is at most {confirmation.pocv_upper_95:.2g}."
            )
            yield Notice(code="target_within_sampling_error", message=message)
        if (correlated := risk.pocv_if_correlated or 0.0) > self._target:
            message = (
                f"The target PoCV of {self._target:g} is met only if buses err independently. If their errors are "
                f"correlated, as the weather makes them, it is {correlated:.2g}. Give uncertainty.history or .shared."
            )
            yield Notice(code="target_assumes_independence", message=message)
