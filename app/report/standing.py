"""How a job stands, in words and a colour. The list, the report and the terminal all take it from `standing`."""

from dataclasses import dataclass, replace

from app.report.blocks import Tone
from app.store.verdicts import Verdict, verdict_of
from essop.replies import AnyResult
from essop.states import Kind, Status
from solver_core import Job, Result
from solver_core.schema.failure import JobError
from solver_core.schema.study_result import EvaluationResult

_TARGET_MISSED = "the risk target cannot be met"
_NO_FLAGS = Verdict()


@dataclass(frozen=True)
class Standing:
    """`label` is the headline cut down to fit a list."""

    tone: Tone
    label: str
    headline: str


def standing(
    status: Status,
    kind: Kind = "schedule",
    flags: Verdict = _NO_FLAGS,
    *,
    subject: str = "Safe schedule",
    cause: str = "there is no schedule",
    miss: str = "This schedule misses a target",
) -> Standing:
    """The flags are a stored job's. The words after them only sharpen the headline, for those who have its outcome.

    Green is kept for a schedule that is proved safe against some forecast error, meets any target for its risk, and
    is secure against each of the job's faults with nobody off supply.
    """
    if status in ("queued", "running"):
        return Standing("neutral", status, status.capitalize())
    if status != "succeeded":
        return Standing("neutral" if status == "cancelled" else "bad", status, f"{status.capitalize()}: {cause}")
    if kind == "evaluation":
        if not flags.safe:
            return Standing("bad", "not safe", "The given schedule is not safe: do not dispatch it")
        subject = "The given schedule is safe"
    elif kind != "schedule":
        return Standing("neutral", "study ended", "Study ended")
    if flags.target_met is False:
        return Standing("caution", "misses a target", miss)
    if flags.covers_errors is False:
        return Standing("caution", "safe for the forecast only", f"{subject}, for the forecast only")
    if not flags.proved:
        return Standing("caution", "safe, not proved", f"{subject} by search, but not proved")
    return Standing("good", "safe, proved", f"{subject}, proved")


def result_standing(job: Job | None, result: AnyResult) -> Standing:
    """Without the job, it cannot tell that a schedule is safe for the forecast only."""
    if not isinstance(result, Result | EvaluationResult):
        headline = "Study complete" if result.termination == "complete" else "Study cut short by its time limit"
        return replace(standing("succeeded", result.kind), headline=headline)
    errors = job.model_dump(include={"forecast", "uncertainty"}, exclude={"uncertainty": {"history"}}) if job else None
    flags = verdict_of(errors or {"forecast": {}}, result.model_dump())
    flags = flags if job else replace(flags, covers_errors=None)
    if isinstance(result, EvaluationResult):
        return standing("succeeded", result.kind, flags, miss=_miss("The given schedule", result))
    is_capped = any(level is not None for caps in result.curtailment for level in caps.cap_kw)
    acts = result.devices or is_capped or any(any(bought.kw) for bought in result.flexibility)
    subject = "Safe schedule" if acts else "The network keeps its limits"
    stands = standing("succeeded", "schedule", flags, subject=subject, miss=_miss("This schedule", result))
    if result.correction and flags.target_met is not False:
        return replace(stands, headline=f"{stands.headline}; larger errors rest on the meters")
    return stands


def _miss(subject: str, result: Result | EvaluationResult) -> str:
    choice = result.budget_choice if isinstance(result, Result) else None
    misses = {
        "misses its risk target": choice and not choice.target_met,
        "is not secure against every fault": any(not fault.secure for fault in result.contingencies),
        "leaves customers off supply after a fault": any(fault.lost_kw > 0 for fault in result.contingencies),
    }
    return f"{subject} {', and '.join(words for words, applies in misses.items() if applies)}"


def error_standing(job: Job | None, error: JobError) -> Standing:
    if error.code == "target_out_of_reach":
        return standing("failed", cause=_TARGET_MISSED)
    if error.code == "history_unusable":
        return standing("failed", cause="the history has too few usable readings")
    if error.contingencies:
        return standing("infeasible", cause="a fault that the job requires cannot be secured")
    if error.code != "infeasible":
        return standing("cancelled" if error.code == "cancelled" else "failed")
    cause = "no safe schedule exists" if error.proved else "no safe schedule was found"
    if error.forecast_feasible or error.largest_feasible_budget is not None:
        cause = _TARGET_MISSED if job and job.uncertainty.budget == "auto" else f"{cause} for all the job's errors"
    return standing("infeasible", cause=cause)
