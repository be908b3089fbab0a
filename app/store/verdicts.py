"""How far a result can be trusted, in flags that a list of jobs can show without opening it.

A migration also calls this, on the JSON that any release stored.
"""

from dataclasses import dataclass
from typing import Any

Json = dict[str, Any]


@dataclass(frozen=True)
class Verdict:
    """Each field is a column of `jobs`, and None where the result does not speak of it."""

    safe: bool | None = None
    proved: bool | None = None
    covers_errors: bool | None = None
    target_met: bool | None = None


def verdict_of(job: Json, result: Json) -> Verdict:
    target_met = (result.get("budget_choice") or {}).get("target_met")
    if any(not fault["secure"] or fault["lost_kw"] > 0 for fault in result.get("contingencies", ())):
        target_met = False
    if "kind" not in result:
        return Verdict(None, result["bounds"]["proved"], _covers_errors(job, result), target_met)
    if result["kind"] == "evaluation":
        return Verdict(result["safe"], result["proved"], _covers_errors(job, result), target_met)
    return Verdict()


def _covers_errors(job: Json, result: Json) -> bool:
    """Whether the set holds more than the forecast. A fit and a chosen budget take the place of the job's own."""
    source = result.get("fitted_uncertainty") or job
    uncertainty, forecast = source.get("uncertainty", {}), source["forecast"]
    if any(_has_range(error, 0) for error in uncertainty.get("shared", ())):
        return True
    budget = (result.get("budget_choice") or job.get("uncertainty", {})).get("budget", 0)
    entries = [*forecast.get("loads", ()), *forecast.get("generation", ())]
    return _is_ever_positive(budget) and any(_has_range(entry, uncertainty.get("deviation", 0)) for entry in entries)


def _has_range(error: Json, default: object) -> bool:
    both_ways = default if error.get("deviation") is None else error["deviation"]
    sides = (error.get(side) for side in ("deviation_up", "deviation_down"))
    return any(_is_ever_positive(both_ways if side is None else side) for side in sides)


def _is_ever_positive(series: object) -> bool:
    return any(series) if isinstance(series, list) else bool(series)
