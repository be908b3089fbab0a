"""The page that builds a job from files."""

import hashlib
import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.concurrency import run_in_threadpool

from app.http.browser import Viewer, ViewerDep
from app.http.dependencies import CallerDep, Services, ServicesDep, SettingsDep
from app.http.intake import read_submission
from app.http.problems import ProblemError
from app.http.routes.imports import Imported, read_job
from app.http.routes.new_job.design import designed
from app.http.routes.new_job.entries import Entries
from app.http.routes.new_job.page import form_page
from app.http.routes.new_job.preview import fingerprint, preview_of
from app.report.zones import zone_named
from app.settings import Settings, variable
from app.store import StoreUnavailableError, jobs
from app.store.jobs import Submission
from app.store.keys import Caller
from solver_core import InvalidJobError, parse_job
from solver_core.formats.refusal import fault, refusal
from solver_core.schema.failure import Fault

log = logging.getLogger("essop.api")
router = APIRouter(tags=["pages"], default_response_class=HTMLResponse)

_UNSEEN = "The files or their notes have changed. Check what was read and the values below it, and press again."


@router.get("/new")
def get_job_form(settings: SettingsDep, caller: CallerDep, viewer: ViewerDep) -> HTMLResponse:
    """A form that builds a job from network, price and forecast files, and sends it."""
    tomorrow = datetime.now(viewer.zone or UTC).date() + timedelta(days=1)
    entries = Entries({"day": tomorrow.isoformat()})
    return viewer.page(form_page(entries, settings.max_body_bytes, read_only=caller.read_only))


# Its fields serve the page alone. Programs have POST /imports/job and POST /jobs.
@router.post("/new", include_in_schema=False)
async def post_job_form(request: Request, services: ServicesDep, caller: CallerDep, viewer: ViewerDep) -> Response:
    """Every button reads the files afresh. Whatever goes wrong, the form comes back with all that it held."""
    settings = services.settings
    async with request.form(max_part_size=settings.max_body_bytes) as form:
        action, seen, token = (str(form.get(name, "")) for name in ("action", "seen", "token"))
        if action == "samples":
            entries = Entries.of_samples()
        else:
            entries = await run_in_threadpool(Entries.read, form, settings.max_body_bytes)
    imported, preview, status = None, None, 200
    faults: list[Fault] = []
    try:
        if entries.faults:
            raise InvalidJobError([])
        imported = await read_job(entries.upload(), settings, services.offload)
        if action in ("download", "schedule") and (entries.needs_review or seen != fingerprint(imported)):
            raise refusal("", _UNSEEN)
        if action == "download":
            document = await services.offload(_document, imported, entries.values)
            attachment = {"Content-Disposition": 'attachment; filename="job.json"'}
            return Response(document, media_type="application/json", headers=attachment)
        if action == "schedule":
            submission = await services.job_parser(_submission, imported, entries.values, settings)
            job_id = await run_in_threadpool(_queue, services, caller, submission, token)
            return RedirectResponse(f"jobs/{job_id}/report{_zone_query(entries, viewer)}", 303)
    except (InvalidJobError, ProblemError, StoreUnavailableError) as error:
        status, faults = _as_faults(error)
    try:
        preview = await services.offload(preview_of, imported) if imported else None
    except ProblemError as error:
        status, faults = _as_faults(error)
    shown = fingerprint(imported) if imported and preview else ""
    return viewer.page(
        await run_in_threadpool(form_page, entries, settings.max_body_bytes, preview, shown, faults), status
    )


def _document(imported: Imported, values: Mapping[str, str]) -> str:
    job = designed(imported.job, imported.candidate_sites, values)
    parse_job(job)
    return json.dumps(job, indent=1)


def _submission(imported: Imported, values: Mapping[str, str], settings: Settings) -> Submission:
    return read_submission(json.dumps(designed(imported.job, imported.candidate_sites, values)).encode(), settings)


def _queue(services: Services, caller: Caller, submission: Submission, page_token: str) -> str:
    # A double click sends one job, and going back to change a value sends another.
    once = hashlib.sha256(ascii((page_token, submission.sha256)).encode()).hexdigest()
    most = services.settings.max_queued_jobs
    try:
        state, is_new = jobs.submit(services.store, caller, submission, once, most)
    except jobs.QueueFullError:
        limit = f"{most} queued jobs ({variable('max_queued_jobs')})"
        raise ProblemError(429, f"This key is at its limit of {limit}. Press again once one has started.") from None
    if is_new:
        log.info("job accepted", extra={"job_id": state.summary.id, "lane": submission.lane, "key_id": caller.key_id})
        services.dispatcher.announce(state.summary.id, submission.lane)
    return state.summary.id


def _zone_query(entries: Entries, viewer: Viewer) -> str:
    """The zone of the files suits the report too, unless the reader has chosen one."""
    with suppress(ValueError):
        if viewer.zone is None:
            return "?" + urlencode({"timezone": zone_named(entries.values.get("timezone", "")).key})
    return ""


def _as_faults(error: InvalidJobError | ProblemError | StoreUnavailableError) -> tuple[int, list[Fault]]:
    if isinstance(error, InvalidJobError):
        return 422, error.faults
    if isinstance(error, ProblemError):
        return error.status_code, error.faults or [fault("", error.detail)]
    return 503, [fault("", f"Try again shortly, since {error}.")]
