"""A finished job's schedule, in the forms that a control system takes."""

import logging
from collections.abc import Callable
from datetime import UTC, tzinfo
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from app.http.dependencies import CallerDep, OffloadDep, OwnJob, ServicesDep, StoreDep
from app.http.intake import read_measurements
from app.http.offload import SMALL_BYTES, Offload
from app.http.problems import ProblemError, documented
from app.http.setpoints_csv import setpoints_csv
from app.report.zones import zone_named
from app.store import StoreUnavailableError, audit, jobs
from app.store.database import Store
from app.store.keys import Caller
from solver_core import InvalidJobError, Result, correct
from solver_core.formats.schedule_csv import schedule_csv
from solver_core.schema.correction import SetpointAnswer
from solver_core.schema.failure import Fault

log = logging.getLogger("essop.api")
router = APIRouter(prefix="/jobs", tags=["jobs"])

T = TypeVar("T")
Zone = Annotated[str | None, Query(description="The zone of the times, such as Europe/London. UTC if absent.")]


class CsvResponse(Response):
    media_type = "text/csv"


@router.get("/{id}/schedule.csv", response_class=CsvResponse, responses=documented(404, 409))
async def get_schedule_csv(store: StoreDep, job: OwnJob, offload: OffloadDep) -> Response:
    """The schedule, one row a step."""
    return _download(f"schedule-{job.id}.csv", await _from_schedule(store, job, offload, schedule_csv))


@router.get("/{id}/setpoints.csv", response_class=CsvResponse, responses=documented(404, 409))
async def get_setpoints_csv(store: StoreDep, job: OwnJob, offload: OffloadDep, timezone: Zone = None) -> Response:
    """All that must be dispatched: a row for each terminal, battery, cap and offer, in each step.

    A terminal with `per_phase` has a row for each phase instead, and the file then has a last column, `phase`.
    """
    table = await _from_schedule(store, job, offload, setpoints_csv, job.horizon_end, job.target_met, _zone(timezone))
    return _download(f"setpoints-{job.id}.csv", table)


@router.post("/{id}/setpoints", responses=documented(404, 409))
async def correct_setpoints(request: Request, services: ServicesDep, caller: CallerDep, job: OwnJob) -> SetpointAnswer:
    """The set-points for this moment: the schedule of a job that has `correction`, corrected from the meters.

    It holds no state, so it is safe to repeat. An answer other than `scheduled` goes into the audit trail.
    The example suits the example “A schedule to be corrected from meters” of `POST /jobs`.
    """
    body, helpers = await request.body(), services.corrections
    run = run_in_threadpool if len(body) <= SMALL_BYTES else helpers
    measurements = await run(read_measurements, body, services.settings)
    answer = await _from_schedule(services.store, job, helpers, correct, measurements)
    if answer.state != "scheduled":
        await run_in_threadpool(_record, services.store, caller, job, answer)
    return answer


def _record(store: Store, caller: Caller, job: jobs.JobRecord, answer: SetpointAnswer) -> None:
    """The answer may be what keeps a cable within its rating, so a failure to record it does not withhold it."""
    try:
        audit.record_setpoints(store, audit.Actor.of(caller), job.id, job.name, answer.model_dump(mode="json"))
    except StoreUnavailableError as error:
        message = f"set-points were given but are not in the audit trail, since {error.explanation}"
        log.error(f"{message}: {answer.model_dump_json()}", extra={"job_id": job.id, "key_id": caller.key_id})


async def _from_schedule(
    store: Store, job: jobs.JobRecord, offload: Offload, function: Callable[..., T], *arguments: Any
) -> T:
    """`function(result, *arguments)`, in a helper process if the result is large."""
    if job.status != "succeeded":
        raise ProblemError(409, f"The job has no schedule: its status is {job.status}.")
    if job.kind != "schedule":
        raise ProblemError(409, "The job has no schedule: it is a study.")
    document = await run_in_threadpool(jobs.result, store, job.id)
    run = run_in_threadpool if len(document) <= SMALL_BYTES else offload
    return await run(_on_result, function, document, *arguments)


def _on_result(function: Callable[..., T], document: str, *arguments: Any) -> T:
    return function(Result.model_validate_json(document), *arguments)


def _zone(name: str | None) -> tzinfo:
    try:
        return zone_named(name) if name else UTC
    except ValueError as error:
        raise InvalidJobError([Fault(field="timezone", message=str(error))]) from None


def _download(filename: str, table: bytes) -> Response:
    return CsvResponse(table, headers={"Content-Disposition": f'attachment; filename="{filename}"'})
