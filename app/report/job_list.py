"""A stored job as the list and the progress page show it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self
from zoneinfo import ZoneInfo

from app.report.blocks import Tone
from app.report.words import ABSENT, number, percent, shortened
from app.report.zones import abbreviation
from app.store.jobs import JobRecord
from essop.states import UNFINISHED, Kind
from solver_core import Iteration

KIND_NAMES: dict[Kind, str] = {
    "schedule": "Schedule",
    "budget_sweep": "Study: budget sweep",
    "loss_models": "Study: loss models",
    "stochastic": "Study: stochastic",
    "evaluation": "Study: evaluation",
}
_NAME_WIDTH = 48
_MOST_BARS = 30
_LEAST_SPAN = 0.05


@dataclass(frozen=True)
class JobRow:
    id: str
    name: str
    short_name: str
    kind: str
    status: str
    tone: Tone
    sent: str
    run_time: str
    is_unfinished: bool

    @classmethod
    def of(cls, job: JobRecord, zone: ZoneInfo | None) -> Self:
        name, sent = job.name or "Unnamed job", job.created_at.astimezone(zone or UTC)
        run_time = ABSENT
        if job.started_at:
            seconds = ((job.finished_at or datetime.now(UTC)) - job.started_at).total_seconds()
            run_time = f"{number(max(seconds, 0), 1)}\xa0s"
        return cls(
            job.id,
            name,
            shortened(name, _NAME_WIDTH),
            KIND_NAMES[job.kind],
            *_outcome(job),
            f"{sent:%Y-%m-%d %H:%M:%S} {abbreviation(sent)}",
            run_time,
            job.status in UNFINISHED,
        )


def _outcome(job: JobRecord) -> tuple[str, Tone]:
    """Green is kept for a safe schedule. A study succeeds whatever it finds."""
    if job.status != "succeeded":
        return job.status, "bad" if job.status in ("infeasible", "failed") else "neutral"
    if job.kind == "schedule":
        return "succeeded", "good"
    if job.safe is None:
        return "complete", "neutral"
    return ("safe", "good") if job.safe else ("not safe", "bad")


@dataclass(frozen=True)
class BoundsBar:
    """One iteration. Its bar runs from the lower bound to the upper, in per cent of all the bars' span."""

    iteration: int
    lower: str
    upper: str
    gap: str
    start_percent: float
    end_percent: float
    is_open: bool


def bounds_bars(iterations: Sequence[Iteration]) -> list[BoundsBar]:
    """The latest comes first. A bar that lacks a bound runs to the edge."""
    latest = iterations[-_MOST_BARS:][::-1]
    known = [bound for state in latest for bound in (state.lower, state.upper) if bound is not None] or [0.0]
    middle = (min(known) + max(known)) / 2
    # A gap that is as good as closed must not fill the page's width.
    span = max(max(known) - min(known), _LEAST_SPAN * abs(middle))

    def place(bound: float | None, edge: float) -> float:
        return edge if bound is None else round(50 + 90 * (bound - middle) / span, 2) if span else 50

    return [
        BoundsBar(
            state.iteration,
            number(state.lower),
            number(state.upper),
            percent(state.gap, 2),
            place(state.lower, 0),
            place(state.upper, 100),
            is_open=state.lower is None or state.upper is None,
        )
        for state in latest
    ]
