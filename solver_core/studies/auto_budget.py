"""Budget `auto`: the smallest Γ whose schedule meets a target PoCV."""

from collections.abc import Iterator

from solver_core.ccg import OnIteration
from solver_core.results.risk import sample_risk
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.job import Job
from solver_core.schema.result import BudgetChoice, Notice, Result
from solver_core.solving.infeasibility import explain_infeasibility
from solver_core.studies.series import SolveSeries

# With the job's seed and the budget, this names a stream of random days that nothing else draws from.
_CONFIRMATION_STREAM = 1


def solve_with_auto_budget(job: Job, on_iteration: OnIteration | None = None) -> Result:
    """Try Γ = 0, 1, 2 and so on, since a sampled PoCV need not fall at every step, which a bisection would assume.

    A schedule must meet the target twice: on the job's random days, and on fresh ones.
    """
    series, target, options = SolveSeries(job, on_iteration), job.uncertainty.target_pocv or 0.0, job.options
    missed = f"No budget that was tried meets the target PoCV of {target:g}."
    so_far = ""
    unconfirmed: list[int] = []
    for budget, attempt in enumerate(series.climb(range(series.problem.uncertain_buses + 1))):
        if (best := attempt.progress.best) is None:
            if attempt.termination == "time_limit":
                break
            failure = explain_infeasibility(attempt.problem, attempt.method, series.clock)
            if budget:
                failure.error.message = f"{missed}{so_far} At budget {budget}: {failure.error.message}"
            raise failure
        risk = sample_risk(attempt.problem, best.dispatch, options.risk_samples, options.seed)
        if risk.pocv <= target:
            seed = [options.seed, _CONFIRMATION_STREAM, budget]
            risk = sample_risk(attempt.problem, best.dispatch, options.risk_samples, seed)
            if risk.pocv <= target:
                result = series.result(attempt)
                result.budget_choice = BudgetChoice(budget=budget, target_pocv=target, confirmation=risk)
                result.warnings += _warnings(result.budget_choice, unconfirmed)
                result.solver.iterations = series.iterations
                return result
            unconfirmed.append(budget)
        so_far = f" Budget {budget} gave {risk.pocv:g}."
    if series.was_cut_short:
        message = f"{missed}{so_far} The time limit of {options.time_limit_s:g} s struck; raise options.time_limit_s."
        raise SolveError(JobError(code="time_limit", message=message))
    message = f"{missed}{so_far} That budget covers every bus, so the search missed a worst case."
    raise SolveError(JobError(code="no_schedule_found", message=message))


def _warnings(choice: BudgetChoice, unconfirmed: list[int]) -> Iterator[Notice]:
    confirmation = choice.confirmation
    if unconfirmed:
        budgets = ", ".join(map(str, unconfirmed))
        message = f"A smaller budget ({budgets}) met the target on the job's random days, but not on fresh ones."
        yield Notice(code="smaller_budget_not_confirmed", message=message)
    if confirmation.pocv_upper_95 > choice.target_pocv:
        message = (
            f"The schedule met the target PoCV of {choice.target_pocv:g} on {confirmation.samples} fresh days. At 95 % "
            f"confidence they show only that its PoCV is at most {confirmation.pocv_upper_95:.2g}."
        )
        yield Notice(code="target_within_sampling_error", message=message)
