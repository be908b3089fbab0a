"""The page that builds a job from files."""

import hashlib
import logging
from contextlib import suppress
from dataclasses import replace
from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.concurrency import run_in_threadpool

from app.http.browser import Viewer, ViewerDep
from app.http.dependencies import CallerDep, Services, ServicesDep, SettingsDep
from app.http.problems import ProblemError
from app.http.routes.new_job.draft import Draft
from app.http.routes.new_job.page import form_page
from app.http.routes.new_job.posted import read_posted
from app.http.routes.new_job.preview import preview_of
from app.http.routes.new_job.review import Review, review_of
from app.report.zones import zone_named
from app.settings import variable
from app.store import StoreUnavailableError, jobs
from app.store.jobs import Submission
from app.store.keys import Caller
from solver_core.formats.refusal import fault

log = logging.getLogger("essop.api")
router = APIRouter(tags=["pages"], default_response_class=HTMLResponse)

_ATTACHMENT = {"Content-Disposition": 'attachment; filename="job.json"'}


@router.get("/new")
def get_job_form(settings: SettingsDep, caller: CallerDep, viewer: ViewerDep) -> Response:
    """A form that builds a job from network, price and forecast files, and sends it."""
    return viewer.page(form_page(Review(Draft({"day": viewer.tomorrow()})), caller, settings.max_body_bytes))


# Its fields serve the page alone. Programs have POST /imports/job and POST /jobs.
@router.post("/new", include_in_schema=False)
async def post_job_form(request: Request, services: ServicesDep, caller: CallerDep, viewer: ViewerDep) -> Response:
    """Every button makes the job afresh from the draft. Whatever goes wrong, the form comes back with all it held."""
    limit = services.settings.max_body_bytes
    posted = await read_posted(request, limit)
    action = posted.text("action")
    draft = Draft.of_samples() if action == "samples" else await run_in_threadpool(Draft.read, posted, limit)
    review, preview, status, wants_the_job = Review(draft), None, 200, action in ("download", "schedule")
    try:
        review = await services.offload(review_of, draft, services.settings)
        if wants_the_job and review.plan and review.plan.fingerprint == posted.text("seen"):
            if action == "download":
                return Response(review.plan.document, media_type="application/json", headers=_ATTACHMENT)
            job_id = await run_in_threadpool(_queue, services, caller, review.plan.submission, posted.text("token"))
            return RedirectResponse(f"jobs/{job_id}/report{_zone_query(draft, viewer)}", 303)
        status = 422 if review.faults else 200
    except (ProblemError, StoreUnavailableError) as error:
        status, review = _hindered(review, error)
    try:
        preview = await services.offload(preview_of, review.imported) if review.imported else None
    except ProblemError as error:
        status, review = _hindered(review, error)
    # New files bring new notes and pictures, which stand above the summary.
    focus = "preview" if posted.files or action in ("read", "samples") else "summary"
    seen_rows = posted.text("seen_rows").split()
    html = await run_in_threadpool(form_page, review, caller, limit, preview, seen_rows, wants_the_job, focus)
    return viewer.page(html, status)


def _queue(services: Services, caller: Caller, submission: Submission, page_token: str) -> str:
    """A double click sends one job. If that one was cancelled or has failed, the same page sends another."""
    most, once = services.settings.max_queued_jobs, page_token + submission.sha256
    while True:
        once = hashlib.sha256(once.encode()).hexdigest()
        try:
            state, is_new = jobs.submit(services.store, caller, submission, once, most)
        except jobs.QueueFullError:
            limit = f"{most} queued jobs ({variable('max_queued_jobs')})"
            raise ProblemError(429, f"This key is at its limit of {limit}. Press again once one has started.") from None
        job_id = state.summary.id
        if is_new:
            log.info("job accepted", extra={"job_id": job_id, "lane": submission.lane, "key_id": caller.key_id})
            services.dispatcher.announce(job_id, submission.lane)
        if is_new or state.summary.status not in ("cancelled", "failed"):
            return job_id


def _zone_query(draft: Draft, viewer: Viewer) -> str:
    """The zone of the files suits the report too, unless the reader has chosen one."""
    with suppress(ValueError):
        if viewer.zone is None:
            return "?" + urlencode({"timezone": zone_named(draft.values.get("timezone", "")).key})
    return ""


def _hindered(review: Review, error: ProblemError | StoreUnavailableError) -> tuple[int, Review]:
    """The status and the form for a fault of the service's, not of the draft's."""
    if isinstance(error, ProblemError):
        status, message = error.status_code, error.detail
    else:
        status, message = 503, f"Try again shortly, since {error}."
    return status, replace(review, faults=[*review.faults, fault("", message)])
