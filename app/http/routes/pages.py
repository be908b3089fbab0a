"""Pages for people: the list of jobs, and each job's progress and report."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any, Literal, get_args
from urllib.parse import urlencode
from uuid import UUID

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from pydantic import BaseModel, ConfigDict, model_validator
from starlette.concurrency import run_in_threadpool

from app.http.browser import PAGE_HEADERS, ViewerDep
from app.http.dependencies import CallerDep, OffloadDep, OwnJob, StoreDep
from app.http.problems import ProblemError, documented
from app.http.routes.jobs import JobName, cancel_job
from app.report import render_report
from app.report.job_list import KIND_NAMES, JobRow, bounds_bars, stage
from app.report.templating import FOLLOWING_POLICY, render
from app.store import jobs
from app.store.keys import Caller
from essop.replies import parse_result
from essop.states import UNFINISHED, Kind, Status
from solver_core import Iteration, Job
from solver_core.schema.failure import JobError

router = APIRouter(tags=["pages"], default_response_class=HTMLResponse)


class ListFilter(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    name: JobName | None = None
    """Only jobs with exactly this name."""
    search: JobName | None = None
    """Only jobs whose name holds this text, in any case."""
    kind: Kind | None = None
    """Only schedules, or only studies of this kind."""
    status: Status | Literal["safe", "not safe"] | None = None
    """Only jobs with this status. `safe` is schedules and safe evaluations; `not safe`, infeasible jobs and unsafe
    evaluations."""
    before: UUID | None = None
    """Only jobs older than this one."""

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, values: dict[str, Any]) -> dict[str, Any]:
        """A form sends its empty fields too."""
        return {name: value for name, value in values.items() if value != ""}

    def query(self, **changes: object) -> str:
        return urlencode({name: value for name, value in (dict(self) | changes).items() if value is not None})


@router.get("/")
def get_job_list(
    store: StoreDep, caller: CallerDep, viewer: ViewerDep, chosen: Annotated[ListFilter, Query()]
) -> Response:
    """This key's recent jobs, with links to their reports."""
    if viewer.clean_address:
        return viewer.redirect(viewer.clean_address)
    status = None if chosen.status == "safe" or chosen.status == "not safe" else chosen.status
    listing = jobs.page(
        store,
        caller.owner_id,
        status,
        str(chosen.before) if chosen.before else None,
        name=chosen.name,
        kind=chosen.kind,
        safe=chosen.status == "safe" if chosen.status and not status else None,
        search=chosen.search,
    )
    html = render(
        "jobs.html",
        rows=[JobRow.of(job, viewer.zone) for job in listing.items],
        names=sorted({job.name for job in listing.items if job.name}),
        next=listing.next,
        chosen=chosen,
        kinds=KIND_NAMES,
        statuses=("safe", "not safe", *get_args(Status)),
        zone=viewer.zone,
        caller=caller,
    )
    return viewer.page(html)


@router.get("/jobs/{id}/report", responses=documented(404, 409))
async def get_report(
    store: StoreDep,
    caller: CallerDep,
    job: OwnJob,
    offload: OffloadDep,
    viewer: ViewerDep,
    refresh: Annotated[bool, Query(description="Whether the page of an unfinished job reloads itself.")] = True,
) -> Response:
    """The outcome of a finished job, as one page of plots that works offline.

    Until the job ends the status is 409, and for a browser the body is a page that shows the progress.
    """
    if viewer.clean_address:
        return viewer.redirect(viewer.clean_address)
    if job.status in UNFINISHED and not viewer.is_browser:
        raise ProblemError(409, f"The job has no report until it ends: its status is {job.status}.")
    iterations = await run_in_threadpool(jobs.iterations, store, job.id)
    if job.status in UNFINISHED:
        values = {"job": job, "row": JobRow.of(job, viewer.zone), "bars": bounds_bars(iterations)}
        html = render(
            "progress.html", FOLLOWING_POLICY, **values, stage=stage(iterations), refresh=refresh, caller=caller
        )
        # Still 409, so that no script saves this page as the report.
        return viewer.page(html, 409, PAGE_HEADERS | {"Content-Security-Policy": FOLLOWING_POLICY})
    documents = await run_in_threadpool(jobs.documents, store, job.id)
    timezone = viewer.zone.key if viewer.zone else None
    return viewer.page(await offload(_report, job.id, documents, iterations, timezone, caller))


class _CancelOrigin(ListFilter):
    back: Literal["list", "report"] = "report"


@router.post("/jobs/{id}/report/cancel", include_in_schema=False)
def cancel_from_page(
    store: StoreDep, caller: CallerDep, job: OwnJob, origin: Annotated[_CancelOrigin, Query()]
) -> RedirectResponse:
    """The Cancel button. If the job ended first, the page that follows shows how."""
    with suppress(ProblemError):
        cancel_job(store, caller, job)
    return RedirectResponse(f"../../../?{origin.query(back=None)}" if origin.back == "list" else "../report", 303)


def _report(
    job_id: str, documents: jobs.Documents, iterations: Sequence[Iteration], timezone: str | None, caller: Caller
) -> str:
    result = parse_result(documents.result) if documents.result else None
    error = JobError.model_validate_json(documents.error) if documents.error else None
    job = Job.model_validate_json(documents.request)
    return render_report(job, result, error, iterations, job_id=job_id, timezone=timezone, caller=caller)
