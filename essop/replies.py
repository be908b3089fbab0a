"""The service's replies, which the client reads too."""

from datetime import datetime
from functools import cache
from typing import Literal

from pydantic import TypeAdapter

from essop.states import DEFAULT_PRIORITY, Kind, Status
from solver_core.schema.failure import Fault, JobError
from solver_core.schema.result import Iteration, Result
from solver_core.schema.study_result import StudyResult
from solver_core.schema.types import Output

AnyResult = Result | StudyResult


class JobSummary(Output):
    """Where a job stands."""

    id: str
    """The job's id, a UUID."""
    name: str | None
    """The job's name; null if it has none."""
    status: Status
    """`queued` and `running` are passing states; the others are final."""
    created_at: datetime
    """When it was accepted, in UTC."""
    started_at: datetime | None
    """When its latest attempt began, in UTC; null while it is queued."""
    finished_at: datetime | None
    """When it reached its final state, in UTC; null until then."""
    attempts: int
    """Number of times that a worker has begun it. Above 1, a worker or its solver died."""
    progress: Iteration | None
    """Its latest iteration; null before the first."""
    kind: Kind = "schedule"
    """`schedule`, or the kind of its study."""
    safe: bool | None = None
    """For an evaluation that has succeeded: whether the schedule is safe. Otherwise null."""
    priority: int = DEFAULT_PRIORITY
    """From 0 to 9. Of one key's jobs, the highest goes first."""
    expires_at: datetime | None = None
    """When it fails as `expired` if it has not started, in UTC; null for never."""
    submitted_by: str | None = None
    """The name of the key that sent it; null if no key existed."""
    horizon_start: datetime | None = None
    """The start of its first step, in UTC."""
    horizon_end: datetime | None = None
    """The end of its last step, in UTC."""
    proved: bool | None = None
    """For a schedule or an evaluation that has succeeded: whether every limit holds by proof. Otherwise null."""
    covers_errors: bool | None = None
    """For the same: false if it was checked against the forecast alone."""
    target_met: bool | None = None
    """For a schedule whose budget was `auto`: whether its risk meets `target_pocv`. Null if its result does not say.
    False too, for a schedule or an evaluation, if a contingency is not secure or leaves demand off supply."""


class JobState(JobSummary):
    """Where a job stands, and its outcome."""

    result: AnyResult | None
    """The schedule, or the study's findings; null unless the job has succeeded."""
    error: JobError | None
    """Why there is no result; null unless the job is infeasible, failed or cancelled."""


class LatestSchedule(JobState):
    """The job whose schedule is in force."""

    newer_without_schedule: list[JobSummary] = []
    """Later jobs of this name, for that time, that gave no schedule or have not ended: the newest 100, newest first."""


class JobPage(Output):
    """Jobs, newest first."""

    items: list[JobSummary]
    """The jobs on this page."""
    next: str | None
    """Pass this as `before` for the next page; null on the last."""


class IterationLog(Output):
    """How the bounds have closed."""

    items: list[Iteration]
    """The iterations of the job's latest attempt, oldest first."""


class HttpProblem(Output):
    """An HTTP error, as RFC 9457 defines it."""

    type: str = "about:blank"
    """Always `about:blank`: the status code says what kind of problem it is."""
    title: str
    """The status code's name."""
    status: int
    """The HTTP status code."""
    detail: str
    """What went wrong, and what to do."""
    faults: list[Fault] = []
    """For a 422: what is wrong with the input."""


class NoSchedule(HttpProblem):
    """No job of this name has a schedule for that time."""

    newer_without_schedule: list[JobSummary] = []
    """The jobs of this name, for that time, that gave no schedule or have not ended: the newest 100, newest first."""


class Liveness(Output):
    """The API process is answering."""

    status: Literal["ok"] = "ok"
    """Always `ok`."""


class Readiness(Output):
    """Whether a job sent now would run."""

    ready: bool
    """True where the database and the broker answer, the schema is current and a day-ahead worker is alive."""
    database: Literal["ok", "unreachable"]
    """`unreachable` also where it answers but would not store a job. `detail` then says why."""
    schema_version: str | None
    """The database's latest migration; null if it has none or does not answer."""
    expected_schema_version: str
    """The migration that this version of essop needs."""
    broker: Literal["ok", "unreachable", "not_used"]
    """Whether Redis answers."""
    workers: int
    """Number of live workers that take day-ahead jobs."""
    study_workers: int
    """Number of live workers that take studies."""


class NotReady(Readiness, HttpProblem):
    """A problem that carries the state of each part."""


@cache
def _result_adapter() -> TypeAdapter[AnyResult]:
    return TypeAdapter(AnyResult)


def parse_result(document: str | bytes) -> AnyResult:
    """A stored result, from its JSON."""
    return _result_adapter().validate_json(document)
