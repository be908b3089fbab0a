"""Budget `auto`: the smallest Γ whose schedule meets a target PoCV, on random days or on the job's history."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from solver_core.ccg import OnIteration
from solver_core.problem import Problem
from solver_core.results.risk import measure_risk
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.job import Job
from solver_core.schema.result import BudgetChoice, FittedUncertainty, Notice, Result, Risk
from solver_core.security.day import Day, Planner
from solver_core.studies.series import SolveSeries
from solver_core.studies.targets import history_warnings, misses, not_met, sampling_warnings

# With the job's seed and the budget, this names a stream of random days that nothing else draws from.
_CONFIRMATION_STREAM = 1
# Enough to tell whether a budget meets a target.
_SEARCH_GAP = 0.03
_SHRINKINGS, _WIDER = 4, (1.1, 1.25)
_TAKE_THE_BEST = " With uncertainty.out_of_reach set to 'best', the job gives the proved schedule with the least risk."


def solve_with_auto_budget(job: Job, on_iteration: OnIteration | None = None) -> Result:
    choice = _Choice(SolveSeries(job, on_iteration))
    return choice.on_history() if job.uncertainty.history else choice.on_random_days()


@dataclass(frozen=True)
class _Tried:
    """A schedule for a budget, and for a `scale` of the set that was fitted."""

    budget: int
    scale: float
    day: Day
    risk: Risk


class _Choice:
    def __init__(self, series: SolveSeries) -> None:
        self._series, self._job, self._planner = series, series.job, Planner(series.clock, series.log)
        self._target, self._seed = series.job.uncertainty.target_pocv or 0.0, series.job.options.seed
        self._most = series.problem.demand.uncertain_buses
        self._sets: dict[float, tuple[Problem, FittedUncertainty | None]] = {1.0: (series.problem, series.fitted)}
        self._tried: list[_Tried] = []
        # The last set that had no schedule: its budget, and its solve.
        self._refused: tuple[int, Day] | None = None

    def on_random_days(self) -> Result:
        """Try Γ = 0, 1, 2 and so on, since a sampled PoCV need not fall at every step, which a bisection would assume.

        A schedule must meet the target twice: on the job's random days, and on fresh ones.
        """
        clock, unconfirmed = self._series.clock, list[int]()
        for budget, day in enumerate(self._climb()):
            problem, best = day.stated, day.best
            if best is None:
                self._refused = budget, day
                break
            risk = measure_risk(problem, best.dispatch, self._seed, clock, correlated=False)
            if risk.pocv <= self._target:
                risk = measure_risk(problem, best.dispatch, [self._seed, _CONFIRMATION_STREAM, budget], clock)
                if risk.pocv <= self._target:
                    result = self._result(_Tried(budget, 1.0, day, risk), target_met=True)
                    result.warnings += sampling_warnings(risk, result.risk or risk, unconfirmed, self._target)
                    return result
                unconfirmed.append(budget)
            self._tried.append(_Tried(budget, 1.0, day, risk))
        return self._result(self._least_risky(), target_met=False)

    def on_history(self) -> Result:
        """Only the chosen Γ needs the job's gap."""
        may_shrink = self._job.takes_best and self._series.problems.can_shrink
        if not (may_shrink and self._job.correction and self._controller_will_do()):
            self._search_budgets()
            if may_shrink and not any(each.scale == 1 for each in self._tried):
                self._search_scales()
            self._widen_for_lost_readings()
        accepted = [each for each in self._tried if not misses(each.risk, self._target)[0]]
        chosen = min(accepted, key=self._rank) if accepted else self._least_risky()
        if (gap := self._job.options.gap) < _SEARCH_GAP:
            # Even where the search came close enough, so that a job with this budget gives the same schedule.
            closer, attempt = self._try(chosen.budget, chosen.scale, gap), chosen.day.attempt
            if closer and self._rank(closer) <= self._rank(chosen):
                chosen = closer
            elif attempt and attempt.progress.gap > gap:
                attempt = replace(attempt, termination="time_limit" if self._series.was_cut_short else "stalled")
                chosen = replace(chosen, day=replace(chosen.day, attempt=attempt))
        target_met = not misses(chosen.risk, self._target)[0]
        result = self._result(chosen, target_met)
        result.warnings += history_warnings(chosen.risk, self._target) if target_met else []
        return result

    def _climb(self) -> Iterator[Day]:
        budgets, series = range(self._most + 1), self._series
        if not self._planner.needs_more_than_a_solve(series.problem):
            return (Day(attempt.problem, attempt) for attempt in series.climb(budgets))
        return (self._solve(series.problem.with_budget(budget)) for budget in budgets if series.has_time())

    def _controller_will_do(self) -> bool:
        """Schedule the forecast alone. That will do if it meets the target, or if the fitted set does no better."""
        if (alone := self._try(0, 0.0)) is None or not misses(alone.risk, self._target)[0]:
            return True
        # A larger set adds no power and no charge. It helps only through levers, or at a limit that is not watched.
        whole = self._try(0, 1.0)
        return whole is None or whole.risk.pocv >= alone.risk.pocv

    def _search_budgets(self) -> None:
        """Double Γ until it meets the target or has no schedule, and bisect."""
        missed, bound = -1, self._most + 1
        while bound - missed > 1 and self._series.has_time():
            budget = min(max(2 * missed, missed + 1), self._most) if bound > self._most else (missed + bound) // 2
            tried = self._try(budget, 1.0)
            missed, bound = (budget, bound) if tried and any(misses(tried.risk, self._target)) else (missed, budget)

    def _search_scales(self) -> None:
        """At budget 0, bisect for the largest share of the fitted set that has a schedule."""
        if self._try(0, 0.0) is None:
            return
        low, high = 0.0, 1.0
        for _ in range(_SHRINKINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if self._series.has_time() and self._try(0, middle) else (low, middle)

    def _widen_for_lost_readings(self) -> None:
        """Ranges that were fitted without a faulty meter's days are less sure, so they may grow to meet the target."""
        past = self._series.problem.past
        if past and past.notices and self._series.problems.can_shrink and self._refused is None:
            for scale in _WIDER:
                has_met = any(not misses(each.risk, self._target)[0] for each in self._tried)
                if has_met or not self._series.has_time() or self._try(self._most, scale) is None:
                    break

    def _try(self, budget: int, scale: float, gap: float | None = None) -> _Tried | None:
        if scale not in self._sets:
            self._sets[scale] = self._series.problems.at(scale)
        problem = self._sets[scale][0].with_budget(budget)
        day = self._solve(problem.with_options(gap=max(self._job.options.gap, _SEARCH_GAP) if gap is None else gap))
        if (best := day.best) is None:
            self._refused = budget, day
            return None
        self._tried.append(_Tried(budget, scale, day, measure_risk(day.stated, best.dispatch, self._seed)))
        return self._tried[-1]

    def _solve(self, problem: Problem) -> Day:
        day = self._planner.solve(problem)
        self._series.was_cut_short |= day.ran_out_of_time
        return day

    def _rank(self, tried: _Tried) -> tuple[float, ...]:
        """Where only the recent days stay out of reach, the smallest set that comes nearest on them is best."""
        return (*misses(tried.risk, self._target), tried.scale, tried.budget)

    def _least_risky(self) -> _Tried:
        """Raises SolveError, unless the job takes the best that there is."""
        proved = [each for each in self._tried if (best := each.day.best) and best.certificate.proved]
        if not (proved and self._job.takes_best):
            failure, past = self._failure(), self._series.problem.past
            failure.error.message += "".join(f" {notice.message}" for notice in (past.notices if past else ()))
            raise failure
        return min(proved, key=lambda each: (each.risk.pocv, each.scale, each.budget))

    def _result(self, chosen: _Tried, target_met: bool) -> Result:
        result = self._planner.result(chosen.day, chosen.risk if chosen.risk.basis == "history" else None)
        result.budget_choice = BudgetChoice(
            budget=chosen.budget, target_pocv=self._target, confirmation=chosen.risk, target_met=target_met
        )
        result.fitted_uncertainty, result.solver.iterations = self._sets[chosen.scale][1], self._series.iterations
        result.warnings += [] if target_met else [not_met(chosen.risk, self._target)]
        if chosen.scale < 1:
            share = (
                f"{chosen.scale:.0%} of the errors that the history shows"
                if chosen.scale
                else "none of the history's errors"
            )
            rest = (
                "the meters and the controller cover the rest"
                if self._job.correction
                else "all of them have no safe schedule"
            )
            message = f"The proof covers {share}, as fitted_uncertainty has them: {rest}."
            result.warnings.append(Notice(code="fitted_set_shrunk", message=message))
        return result

    def _failure(self) -> SolveError:
        series, missed = self._series, f"No budget that was tried meets the target PoCV of {self._target:g}."
        if self._tried:
            budget, risk = max(((each.budget, each.risk) for each in self._tried), key=lambda pair: pair[0])
            days = f"broke a limit on {round(risk.pocv * risk.samples)} of {risk.samples} past days"
            missed += f" Budget {budget} {days if risk.basis == 'history' else f'gave {risk.pocv:g}'}."
        advice = _TAKE_THE_BEST * (not self._job.takes_best)
        if self._refused and not self._refused[1].ran_out_of_time:
            budget, day = self._refused
            failure = self._planner.failure(day)
            if budget:
                failure.error.message = f"{missed} At budget {budget}: {failure.error.message}{advice}"
            elif series.problems.can_shrink and failure.error.forecast_feasible:
                failure.error.message += advice
            return failure
        if series.was_cut_short:
            message = f"{missed} The time limit of {series.clock.limit_s:g} s struck; raise options.time_limit_s."
            return SolveError(JobError(code="time_limit", message=message))
        if self._job.uncertainty.history:
            message = (
                f"{missed} That budget covers every bus, so the past errors lie outside the set. Widen its ranges."
            )
            return SolveError(JobError(code="target_out_of_reach", message=message + advice))
        message = f"{missed} That budget covers every bus, so the search missed a worst case."
        return SolveError(JobError(code="no_schedule_found", message=message))
