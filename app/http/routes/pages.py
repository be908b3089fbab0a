"""Pages for people: the list of jobs, and each job's report."""

from collections.abc import Sequence
from typing import Annotated
from uuid import UUID

from fastapi import APIRouter, Query
from fastapi.responses import HTMLResponse
from starlette.concurrency import run_in_threadpool

from app.http.dependencies import KeyId, OffloadDep, OwnJob, StoreDep
from app.http.problems import ProblemError, documented
from app.report import render_report
from app.report.templating import CONTENT_SECURITY_POLICY, render
from app.store import jobs
from essop.replies import parse_result
from essop.states import UNFINISHED
from solver_core import Iteration, Job
from solver_core.schema.failure import JobError

router = APIRouter(tags=["pages"], default_response_class=HTMLResponse)

_HEADERS = {"Content-Security-Policy": CONTENT_SECURITY_POLICY, "Cache-Control": "private, no-cache"}


@router.get("/")
def get_job_list(
    store: StoreDep,
    key_id: KeyId,
    before: Annotated[UUID | None, Query(description="Only jobs older than this one.")] = None,
) -> HTMLResponse:
    """This key's recent jobs, with links to their reports."""
    page = jobs.page(store, key_id, before=str(before) if before else None)
    return HTMLResponse(render("jobs.html", jobs=page, older=before is not None), headers=_HEADERS)


@router.get("/jobs/{id}/report", responses=documented(404, 409))
async def get_report(store: StoreDep, job: OwnJob, offload: OffloadDep) -> HTMLResponse:
    """The outcome of a finished job, as one page of plots that works offline."""
    if job.status in UNFINISHED:
        raise ProblemError(409, f"The job has no report until it ends: its status is {job.status}.")
    documents = await run_in_threadpool(jobs.documents, store, job.id)
    iterations = await run_in_threadpool(jobs.iterations, store, job.id)
    return HTMLResponse(await offload(_report, job.id, documents, iterations), headers=_HEADERS)


def _report(job_id: str, documents: jobs.Documents, iterations: Sequence[Iteration]) -> str:
    result = parse_result(documents.result) if documents.result else None
    error = JobError.model_validate_json(documents.error) if documents.error else None
    return render_report(Job.model_validate_json(documents.request), result, error, iterations, job_id=job_id)
