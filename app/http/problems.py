"""HTTP errors, as RFC 9457 problems, or as a page for a person who asked for one."""

import logging
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from starlette.exceptions import HTTPException

from app.http.browser import PAGE_HEADERS, wants_a_page
from app.report.templating import render
from app.settings import name_settings
from app.store import StoreUnavailableError
from app.store.jobs import JobGoneError
from essop.replies import HttpProblem
from solver_core import InvalidJobError
from solver_core.schema.failure import Fault

log = logging.getLogger("essop.api")

MEDIA_TYPE = "application/problem+json"
RETRY_LATER = {"Retry-After": "5"}
_MEANINGS = {
    400: "The body cannot be read.",
    401: "A key is needed, and none that is live was sent.",
    403: "The key is read-only, another site's page sent this, or it names a foreign host while no key exists.",
    404: "There is no such job, or it is another key's.",
    409: "The request conflicts with the job's state.",
    413: "The body is over a limit.",
    415: "The body has a `Content-Encoding` that this route does not take. `POST /jobs` takes gzip.",
    422: "The input is wrong or over a limit. `faults` says where.",
    429: "This key has too many queued jobs. Try again after `Retry-After` seconds.",
    503: "The service cannot answer just now. Try again after `Retry-After` seconds.",
}
# Python renamed these two in 3.13.
_TITLES = {413: "Content Too Large", 422: "Unprocessable Content"}


class ProblemError(HTTPException):
    """Raise this to answer with a problem."""

    def __init__(
        self, status: int, detail: str, headers: Mapping[str, str] | None = None, faults: Sequence[Fault] = ()
    ) -> None:
        super().__init__(status, detail, headers)
        self.faults = list(faults)


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """The OpenAPI `responses` for these problems."""
    return {status: {"model": HttpProblem, "description": _MEANINGS[status]} for status in statuses}


def title(status: int) -> str:
    return _TITLES.get(status) or HTTPStatus(status).phrase


def reply_for(request: Request, error: Exception) -> Response:
    """The problem that answers any exception. An unforeseen one is logged, and the client learns nothing of it."""
    known = _as_http_error(error)
    if wants_a_page(request):
        # Relative, as every page's links are, so that it holds behind a proxy's prefix.
        home = "../" * (request.scope["path"].count("/") - 1) or "./"
        html = render("refusal.html", title=title(known.status_code), detail=known.detail, home=home)
        return HTMLResponse(html, known.status_code, {**PAGE_HEADERS, **(known.headers or {})})
    faults = known.faults if isinstance(known, ProblemError) else []
    problem = HttpProblem(title=title(known.status_code), status=known.status_code, detail=known.detail, faults=faults)
    return Response(problem.model_dump_json(), known.status_code, known.headers, MEDIA_TYPE)


async def handle(request: Request, error: Exception) -> Response:
    return reply_for(request, error)


def _as_http_error(error: Exception) -> HTTPException:
    if isinstance(error, HTTPException):
        return error
    if isinstance(error, InvalidJobError):
        return _bad_input(
            [fault.model_copy(update={"message": name_settings(fault.message)}) for fault in error.faults]
        )
    if isinstance(error, RequestValidationError):
        return _bad_input([_parameter_fault(detail) for detail in error.errors()])
    if isinstance(error, JobGoneError):
        return ProblemError(404, "There is no such job.")
    if isinstance(error, StoreUnavailableError):
        log.warning(error.explanation)
        return ProblemError(503, f"Try again shortly, since {error}.", RETRY_LATER)
    log.error("a request failed", exc_info=error)
    return ProblemError(500, "The service failed on this request. Its log has the cause.")


def _bad_input(faults: Sequence[Fault]) -> ProblemError:
    detail = str(faults[0]) if len(faults) == 1 else f"{faults[0]} (`faults` lists the others)"
    return ProblemError(422, detail, faults=faults)


def _parameter_fault(detail: Mapping[str, Any]) -> Fault:
    field = ".".join(map(str, detail["loc"][1:] or detail["loc"]))
    return Fault(field=field, message=detail["msg"].removeprefix("Value error, ").replace("Input should", "must"))
