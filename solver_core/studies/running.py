"""From a job with a study to that study's result."""

from solver_core.ccg import OnIteration
from solver_core.schema.job import Job
from solver_core.schema.study import BudgetSweep, Evaluation, LossModels, Stochastic
from solver_core.schema.study_result import StudyResult
from solver_core.studies.budget_sweep import sweep_budgets
from solver_core.studies.evaluation import evaluate_schedule
from solver_core.studies.loss_models import compare_loss_models
from solver_core.studies.series import SolveSeries
from solver_core.studies.stochastic import compare_with_stochastic


def run_study(job: Job, on_iteration: OnIteration | None = None) -> StudyResult:
    """Run a valid job's study. Its time limit covers the whole study."""
    series = SolveSeries(job, on_iteration)
    match job.study:
        case BudgetSweep():
            return sweep_budgets(series, job.study)
        case LossModels():
            return compare_loss_models(series, job.study)
        case Stochastic():
            return compare_with_stochastic(series, job.study)
        case Evaluation():
            return evaluate_schedule(series, job.study)
    raise ValueError("the job has no study")
