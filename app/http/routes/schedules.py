"""A finished job's schedule, in the forms that a control system takes."""

from collections.abc import Callable
from datetime import UTC, tzinfo
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Query, Response
from starlette.concurrency import run_in_threadpool

from app.http.dependencies import OffloadDep, OwnJob, StoreDep
from app.http.offload import SMALL_BYTES, Offload
from app.http.problems import ProblemError, documented
from app.http.setpoints_csv import setpoints_csv
from app.report.zones import zone_named
from app.store import jobs
from app.store.database import Store
from solver_core import InvalidJobError, Result
from solver_core.formats.schedule_csv import schedule_csv
from solver_core.schema.failure import Fault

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
    """All that must be dispatched: a row for each terminal, battery, cap and offer, in each step."""
    table = await _from_schedule(store, job, offload, setpoints_csv, job.horizon_end, job.target_met, _zone(timezone))
    return _download(f"setpoints-{job.id}.csv", table)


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
