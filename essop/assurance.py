"""Which forecast errors an outcome was checked against. The store and the pages must agree on it."""

from collections.abc import Sequence

import numpy as np

from essop.replies import AnyResult
from solver_core import Job, Result
from solver_core.schema.forecast import PowerForecast, SharedError
from solver_core.schema.result import FittedEntry, FittedSharedError, FittedUncertainty
from solver_core.schema.study_result import EvaluationResult

Shares = float | Sequence[float]
# The largest rise and the largest fall.
ErrorRange = tuple[Shares, Shares]


def is_forecast_only(job: Job, result: AnyResult) -> bool:
    """Whether the result allows for no forecast error at all, so that any error may break a limit."""
    fitted = fitted_set(result)
    ranges = list(shared_ranges(job, fitted).values())
    if np.any(budget_used(job, result)):
        ranges += own_ranges(job, fitted)
    return not any(np.any(side) for sides in ranges for side in sides)


def fitted_set(result: AnyResult) -> FittedUncertainty | None:
    return result.fitted_uncertainty if isinstance(result, Result | EvaluationResult) else None


def budget_used(job: Job, result: AnyResult) -> int | list[int]:
    if isinstance(result, Result) and result.budget_choice:
        return result.budget_choice.budget
    return 0 if isinstance(job.uncertainty.budget, str) else job.uncertainty.budget


def own_ranges(job: Job, fitted: FittedUncertainty | None) -> list[ErrorRange]:
    """Of each load and generator. A range that is still to be fitted counts as 0."""
    forecast, default = fitted.forecast if fitted else job.forecast, job.uncertainty.deviation
    entries: list[PowerForecast | FittedEntry] = [*forecast.loads, *forecast.generation]
    return [_range(entry, 0.0 if isinstance(default, str) else default) for entry in entries]


def shared_ranges(job: Job, fitted: FittedUncertainty | None) -> dict[str, ErrorRange]:
    """By the shared error's id."""
    shared: Sequence[SharedError | FittedSharedError] = fitted.uncertainty.shared if fitted else job.uncertainty.shared
    return {error.id: _range(error) for error in shared}


def _range(error: PowerForecast | SharedError | FittedEntry | FittedSharedError, default: Shares = 0.0) -> ErrorRange:
    if isinstance(error, PowerForecast | SharedError) and error.deviation is not None:
        default = error.deviation
    rise, fall = error.deviation_up, error.deviation_down
    return default if rise is None else rise, default if fall is None else fall
