"""Submit jobs, follow them, and find them again."""

import logging
import re
from dataclasses import replace
from datetime import UTC, datetime
from typing import Annotated
from uuid import UUID

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.openapi.models import Example
from pydantic import AfterValidator, AwareDatetime, BeforeValidator, Field, WithJsonSchema
from starlette.concurrency import run_in_threadpool

from app.http.dependencies import CallerDep, JobId, KeyId, OwnJob, Services, ServicesDep, StoreDep
from app.http.encoding import UnpackingError, gunzip, is_gzip
from app.http.intake import is_same_job, read_submission
from app.http.offload import SMALL_BYTES
from app.http.problems import MEDIA_TYPE, RETRY_LATER, ProblemError, documented, title
from app.settings import variable
from app.store import jobs
from app.store.audit import Actor
from app.store.database import Store
from essop.replies import IterationLog, JobPage, JobState, JobSummary, LatestSchedule, NoSchedule
from essop.states import DEFAULT_PRIORITY, HIGHEST_PRIORITY, UNFINISHED, Kind, Status
from solver_core import Job, example_job

log = logging.getLogger("essop.api")
router = APIRouter(prefix="/jobs", tags=["jobs"])


def _restore_plus(text: object) -> object:
    """A query string turns the + of an offset into a space."""
    return re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text) if isinstance(text, str) else text


def _plausible(time: datetime) -> datetime:
    """A bare 60, meant as seconds from now, would be read as a time in 1970."""
    if not 2000 <= time.year < 3000:
        raise ValueError("must be a time in the years 2000 to 2999, such as 2026-01-15T12:00:00Z")
    return time


def _now_or_time(text: object) -> object:
    if text == "now":
        return datetime.now(UTC)
    # Pydantic would take a step's number, or 20260115, for seconds since 1970.
    if not re.match(r"\d{4}-\d\d-\d\d", str(text)):
        raise ValueError("must be now, or a time with its offset, such as 2026-01-15T12:00:00Z")
    return _restore_plus(text)


def _within_any_horizon(time: datetime) -> datetime:
    if not 1900 <= time.year < 3000:
        raise ValueError("must be a time in the years 1900 to 2999")
    return time


IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        pattern=r"^[ -~]{1,200}$",
        description="Any text that is unique to this submission. Sending it again with the same job is harmless.",
    ),
]
Wait = Annotated[
    float, Query(ge=0, le=300, description="Hold the reply until the job ends, for at most this many seconds.")
]
Priority = Annotated[
    int, Query(ge=0, le=HIGHEST_PRIORITY, description="Keys take turns. Within a key, the highest goes first.")
]
ExpiresAt = Annotated[
    Annotated[AwareDatetime, BeforeValidator(_restore_plus), AfterValidator(_plausible)] | None,
    Query(description="If it has not started by then, the job fails as `expired`. Such as 2026-01-15T12:00:00Z."),
]
InForceAt = Annotated[
    Annotated[AwareDatetime, BeforeValidator(_now_or_time), AfterValidator(_within_any_horizon)] | None,
    WithJsonSchema({"type": "string"}),
    Query(description="`now`, or a time with its offset, such as 2026-01-15T12:00:00Z."),
]
JobName = Annotated[str, Field(max_length=1000, pattern=r"^[^\x00]*$")]
_LISTED_CONTINGENCIES = re.compile(rb'"contingencies"\s*:\s*\[\s*\{')
_EXAMPLE_NAME = {"small": Example(summary="The example of POST /jobs", value=example_job("small")["name"])}


@router.post("", status_code=202, response_model=JobState, responses=documented(409, 429))
async def submit_job(
    request: Request,
    services: ServicesDep,
    caller: CallerDep,
    idempotency_key: IdempotencyKey = None,
    priority: Priority = DEFAULT_PRIORITY,
    expires_at: ExpiresAt = None,
) -> Response:
    """Queue a job. Once this answers 202, the job will reach a final state whatever fails.

    The body may be sent with `Content-Encoding: gzip`.
    """
    settings, body = services.settings, await _unpacked_body(request, services)
    run = run_in_threadpool if _is_quick_to_check(body) else services.job_parser
    submission = replace(await run(read_submission, body, settings), priority=priority, expires_at=expires_at)
    try:
        state, is_new = await run_in_threadpool(
            jobs.submit, services.store, caller, submission, idempotency_key, settings.max_queued_jobs
        )
    except jobs.IdempotencyConflictError as conflict:
        earlier = (await run_in_threadpool(jobs.documents, services.store, conflict.job_id)).request
        compare = run if _is_quick_to_check(earlier.encode()) else services.job_parser
        if not await compare(is_same_job, earlier, submission.document):
            raise ProblemError(409, "This Idempotency-Key was already used for a different job.") from None
        state, is_new = await run_in_threadpool(_state, services.store, caller.owner_id, conflict.job_id), False
    except jobs.QueueFullError:
        limit = f"{settings.max_queued_jobs} queued {submission.lane} jobs ({variable('max_queued_jobs')})"
        raise ProblemError(429, f"This key is at its limit of {limit}.", RETRY_LATER) from None
    job_id = state.summary.id
    if is_new:
        log.info("job accepted", extra={"job_id": job_id, "lane": submission.lane, "key_id": caller.key_id})
        services.dispatcher.announce(job_id, submission.lane)
    return _reply(state, 202, {"Location": f"/jobs/{job_id}"})


@router.get("")
def list_jobs(
    store: StoreDep,
    key_id: KeyId,
    status: Annotated[Status | None, Query(description="Only jobs with this status.")] = None,
    before: Annotated[UUID | None, Query(description="The `next` of the previous page.")] = None,
    limit: Annotated[int, Query(ge=1, le=500, description="Most jobs on a page.")] = 50,
    name: Annotated[JobName | None, Query(description="Only jobs with exactly this name.")] = None,
    kind: Annotated[Kind | None, Query(description="Only schedules, or only studies of this kind.")] = None,
    search: Annotated[JobName | None, Query(description="Only jobs whose name holds this text, in any case.")] = None,
    safe: Annotated[
        bool | None,
        Query(description="True: schedules and safe evaluations. False: infeasible jobs and unsafe evaluations."),
    ] = None,
) -> JobPage:
    """This key's jobs, newest first."""
    before_id = str(before) if before else None
    listing = jobs.page(store, key_id, status, before_id, limit, name=name, kind=kind, safe=safe, search=search)
    return JobPage.model_validate(listing, from_attributes=True)


@router.get(
    "/latest",
    response_model=LatestSchedule,
    responses={404: {"model": NoSchedule, "description": "No job of this name has a schedule for that time."}},
)
def get_latest_schedule(
    store: StoreDep,
    key_id: KeyId,
    name: Annotated[JobName, Query(description="The job's exact name.", openapi_examples=_EXAMPLE_NAME)],
    at: InForceAt = None,
) -> Response:
    """The plan in force: the newest schedule of this name whose horizon holds the time `at`, with its result.

    Without `at` it is the newest for any time, which is tomorrow's as soon as that is solved.
    """
    plans = jobs.plans(store, key_id, name, at)
    newer = [JobSummary.model_validate(job, from_attributes=True) for job in plans.newer_without_schedule]
    if plans.schedule is None:
        detail = "No job of this name has a schedule"
        detail += f" for {at.isoformat()}." if at else "."
        if at and newer:
            detail += f" The newest for that time, {newer[0].id}, has the status {newer[0].status}."
        problem = NoSchedule(title=title(404), status=404, detail=detail, newer_without_schedule=newer)
        return Response(problem.model_dump_json(), 404, media_type=MEDIA_TYPE)
    listed = ",".join(job.model_dump_json() for job in newer)
    return _reply(_state(store, key_id, plans.schedule.id), more=f',"newer_without_schedule":[{listed}]')


@router.get("/{id}", response_model=JobState, responses=documented(404))
async def get_job(services: ServicesDep, key_id: KeyId, job_id: JobId, wait: Wait = 0) -> Response:
    """The job's state, with its result or error once it has ended."""
    state = await run_in_threadpool(_state, services.store, key_id, job_id)
    if wait and state.summary.status in UNFINISHED:
        await services.watcher.until_finished(job_id, wait)
        state = await run_in_threadpool(_state, services.store, key_id, job_id)
    return _reply(state)


@router.get("/{id}/iterations", responses=documented(404))
def get_iterations(store: StoreDep, job: OwnJob) -> IterationLog:
    """The bounds at each iteration. They appear while the job runs."""
    return IterationLog(items=jobs.iterations(store, job.id))


@router.get("/{id}/request", response_model=Job, responses=documented(404))
def get_request(store: StoreDep, job: OwnJob) -> Response:
    """The job as it was accepted, with its defaults filled in. It can be sent again as it is."""
    return Response(jobs.documents(store, job.id).request, media_type="application/json")


@router.post("/{id}/cancel", response_model=JobState, responses=documented(404, 409))
def cancel_job(store: StoreDep, caller: CallerDep, job: OwnJob) -> Response:
    """Stop a queued or running job. Cancelling twice is harmless."""
    if jobs.cancel(store, job.id, Actor.of(caller)):
        log.info("job cancelled", extra={"job_id": job.id, "key_id": caller.key_id})
    state = _state(store, caller.owner_id, job.id)
    if state.summary.status != "cancelled":
        raise ProblemError(409, f"The job has already ended: its status is {state.summary.status}.")
    return _reply(state)


@router.delete("/{id}", status_code=204, responses=documented(404, 409))
def delete_job(store: StoreDep, caller: CallerDep, job: OwnJob) -> None:
    """Remove a finished job, with its request, result, schedule and iterations."""
    if job.status in UNFINISHED:
        raise ProblemError(409, f"The job is {job.status}: cancel it first.")
    jobs.remove(store, job.id, Actor.of(caller))
    log.info("job deleted", extra={"job_id": job.id, "key_id": caller.key_id})


def _is_quick_to_check(job: bytes) -> bool:
    """The whole network is traced again for each listed contingency, so a small job with many can take seconds."""
    return len(job) <= SMALL_BYTES and not _LISTED_CONTINGENCIES.search(job)


async def _unpacked_body(request: Request, services: Services) -> bytes:
    body = await request.body()
    if not is_gzip(request.headers):
        return body
    run = run_in_threadpool if len(body) <= SMALL_BYTES else services.job_parser
    try:
        return await run(gunzip, body, services.settings.max_body_bytes)
    except UnpackingError as error:
        raise ProblemError(*error.args) from None


def _state(store: Store, key_id: int, job_id: str) -> jobs.State:
    if state := jobs.state(store, key_id, job_id):
        return state
    raise jobs.JobGoneError


def _reply(state: jobs.State, status: int = 200, headers: dict[str, str] | None = None, more: str = "") -> Response:
    """The stored JSON is spliced in unparsed, since a result may run to megabytes. `more` is further members."""
    summary = JobSummary.model_validate(state.summary, from_attributes=True).model_dump_json().removesuffix("}")
    body = f'{summary}{more},"result":{state.result or "null"},"error":{state.error or "null"}}}'
    return Response(body, status, headers, "application/json")
