"""Which errors a schedule was checked against, in words. The page claims no more than that."""

from collections.abc import Iterable, Sequence

import numpy as np

from app.report.words import count, first_few, shortened
from solver_core import Job
from solver_core.schema.forecast import PowerForecast, SharedError
from solver_core.schema.result import FittedEntry, FittedSharedError, FittedUncertainty

Shares = float | Sequence[float]
# The largest rise and the largest fall.
ErrorRange = tuple[Shares, Shares]


def assurance(job: Job, budget: int | list[int] | str, fitted: FittedUncertainty | None, proved: bool) -> str:
    """The explanation that goes under a safe schedule's headline."""
    errors, bands = errors_in_words(job, budget, fitted), _bands(job)
    where = " on every conductor" if job.network.unbalanced else ""
    every, none = f"Every current and voltage limit holds{where}", f"A search found no limit broken{where}"
    if not errors:
        holds = every if proved or not bands else none
        condition = " and ".join(["if the forecast comes true", *bands])
        allows = "The schedule itself allows" if job.uncertainty.history else "The job allows"
        return f"{holds} {condition}. {allows} for no {'forecast ' if bands else ''}error."
    return f"{every if proved else none} {', and '.join([*errors, *bands])}."


def draws_no_errors(job: Job, fitted: FittedUncertainty | None) -> bool:
    """Whether each random day is the forecast itself. Those days keep to no budget, so any range at all will do."""
    return not (job.uncertainty.history or errors_in_words(job, 1, fitted))


def errors_in_words(job: Job, budget: int | list[int] | str, fitted: FittedUncertainty | None) -> list[str]:
    """Each goes on from "Every limit holds". The budget may be one that is still to be chosen."""
    return [*_own_errors(job, budget, fitted), *_shared_errors(job, fitted)]


def _own_errors(job: Job, budget: int | list[int] | str, fitted: FittedUncertainty | None) -> list[str]:
    budgets, default = np.atleast_1d(1 if budget == "auto" else budget), job.uncertainty.deviation
    if fitted:
        sizes = _sizes(_range(entry) for entry in (*fitted.forecast.loads, *fitted.forecast.generation))
        sizes = sizes and f"{sizes}, fitted from the history"
    elif isinstance(default, str):
        sizes = "fitted from the history"
    else:
        sizes = _sizes(_range(entry, default) for entry in (*job.forecast.loads, *job.forecast.generation))
    if not budgets.any() or not sizes:
        return []
    if budget == "auto":
        buses = "Γ buses"
    elif budgets.min() < budgets.max():
        buses = f"Γ = {budgets.min()} to {budgets.max()} buses, by step,"
    else:
        buses = f"Γ = {count(int(budgets.max()), 'bus', 'buses')}"
    return [f"with up to {buses} at their largest forecast error ({sizes}) at once"]


def _shared_errors(job: Job, fitted: FittedUncertainty | None) -> list[str]:
    shared: Sequence[SharedError | FittedSharedError] = fitted.uncertainty.shared if fitted else job.uncertainty.shared
    named = [f"{shortened(error.id, 30)} ({sizes})" for error in shared if (sizes := _sizes([_range(error)]))]
    return [f"with the shared error{'s' if len(named) > 1 else ''} {first_few(named)}"] if named else []


def _bands(job: Job) -> list[str]:
    network = job.network
    half_widths_pu = {
        "source": [source.v_deviation_pu for source in network.sources],
        "regulated busbar": [
            unit.regulation.deadband_pu for unit in network.transformers if unit.regulation and unit.in_service
        ],
    }
    return [
        f"with each {place}'s voltage anywhere in its band ({'up to ' if min(widths) < max(widths) else ''}"
        f"±{max(widths):g}\xa0pu)"
        for place, widths in half_widths_pu.items()
        if any(widths)
    ]


def _range(error: PowerForecast | SharedError | FittedEntry | FittedSharedError, default: Shares = 0.0) -> ErrorRange:
    if isinstance(error, PowerForecast | SharedError) and error.deviation is not None:
        default = error.deviation
    rise, fall = error.deviation_up, error.deviation_down
    return default if rise is None else rise, default if fall is None else fall


def _sizes(ranges: Iterable[ErrorRange]) -> str:
    """Empty where every error is 0."""
    pairs = {(float(rise), float(fall)) for sides in ranges for rise, fall in np.broadcast(*sides)}
    if not any(map(any, pairs)):
        return ""
    rises, falls = zip(*pairs, strict=True)
    if rises == falls:
        return " to ".join(f"±{_percent(share)}" for share in sorted({min(rises), max(rises)}))
    ends = f"+{_percent(max(rises))} or −{_percent(max(falls))}"
    return ends if len(pairs) == 1 else f"at most {ends}"


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.3g}'):,g}\xa0%"
