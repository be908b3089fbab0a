"""A stored job as the list and the progress page show it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self
from zoneinfo import ZoneInfo

from app.report.blocks import Tone
from app.report.standing import standing
from app.report.words import ABSENT, count, number, percent, shortened
from app.report.zones import abbreviation
from app.store.jobs import JobRecord
from app.store.verdicts import Verdict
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
        stands = standing(job.status, job.kind, Verdict(job.safe, job.proved, job.covers_errors, job.target_met))
        return cls(
            job.id,
            name,
            shortened(name, _NAME_WIDTH),
            KIND_NAMES[job.kind],
            stands.label,
            stands.tone,
            f"{sent:%Y-%m-%d %H:%M:%S} {abbreviation(sent)}",
            run_time,
            job.status in UNFINISHED,
        )


def stage(iterations: Sequence[Iteration]) -> str:
    """What a running job is doing, as far as its iterations tell."""
    if not iterations:
        return "It is setting up the network and the errors, and solving a first model."
    latest = iterations[-1]
    guarded = f"Iteration {latest.iteration} guards against {count(latest.scenarios, 'worst case')}."
    if latest.upper is None:
        return f"It is looking for a first safe schedule, by adding the worst cases that break a limit. {guarded}"
    gap = "" if latest.gap is None else f" The gap between the bounds on its cost is {percent(latest.gap, 2)}."
    return f"It has a safe schedule, and is lowering its cost, or proving it and measuring its risk.{gap}"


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
    """The latest comes first. A bar that lacks a bound runs to the edge, and one that lacks both is left out."""
    latest = [state for state in iterations if state.lower is not None or state.upper is not None][-_MOST_BARS:][::-1]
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
