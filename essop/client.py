"""A client for the service. Every call is safe to repeat, so it repeats them through an outage."""

import gzip
import itertools
import logging
import math
import os
import random
import time
import uuid
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from json import dumps
from typing import Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel, ValidationError
from pydantic_core import to_jsonable_python

from essop.replies import HttpProblem, IterationLog, JobPage, JobState, LatestSchedule
from essop.states import FINISHED, Kind, Status
from solver_core import InvalidJobError, Iteration, Job
from solver_core.schema.correction import Measurements, SetpointAnswer
from solver_core.schema.types import json_form

__all__ = ["Client", "ServiceError", "UnreachableError"]

log = logging.getLogger("essop.client")
Reply = TypeVar("Reply", bound=BaseModel)

DEFAULT_URL = "http://127.0.0.1:8000"
_PASSING_STATUSES = (408, 429, 502, 503, 504)
_PASSING_ERRORS = (httpx.TimeoutException, httpx.NetworkError, httpx.RemoteProtocolError, httpx.ProxyError)
_FIRST_PAUSE_S, _LONGEST_PAUSE_S, _CONNECT_TIMEOUT_S = 0.25, 8.0, 10.0
# Below the idle limit of common proxies.
_LONG_POLL_S, _PROGRESS_POLL_S = 25.0, 1.0
# A smaller job crosses any link in about the time that it would take to pack.
_PACK_ABOVE_BYTES = 64_000
_GZIP_LEVEL = 4


class ServiceError(Exception):
    """The request was refused or not answered. `status` is the HTTP status, if there was a reply."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class UnreachableError(ServiceError):
    """The retries ran out. A job that was being submitted may have arrived: repeat it with `idempotency_key`."""

    idempotency_key: str | None = None


class Client:
    """`url` and `api_key` default to ESSOP_URL and ESSOP_API_KEY.

    A request may take `timeout_s` to be answered, and is repeated for `retry_for_s` after its first failure.
    """

    def __init__(
        self, url: str | None = None, api_key: str | None = None, *, timeout_s: float = 60, retry_for_s: float = 30
    ) -> None:
        address = _address(url or os.environ.get("ESSOP_URL") or DEFAULT_URL)
        key = (os.environ.get("ESSOP_API_KEY", "") if api_key is None else api_key).strip()
        if not (key.isascii() and key.isprintable()):
            raise ValueError("the API key holds a character that no key has")
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")
        self._timeout_s, self._retry_for_s = timeout_s, retry_for_s
        self._http = httpx.Client(base_url=address, headers={"Authorization": f"Bearer {key}"} if key else {})
        self._service_takes_gzip = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def submit(
        self,
        job: Job | Mapping[str, Any],
        *,
        idempotency_key: str | None = None,
        priority: int | None = None,
        expires_at: datetime | None = None,
    ) -> JobState:
        """Queue a job, once however often the request is repeated. Raises InvalidJobError with every fault."""
        query = _given(priority=priority, expires_at=expires_at and expires_at.isoformat())
        key = str(uuid.uuid4()) if idempotency_key is None else idempotency_key
        if not (0 < len(key) <= 200 and key.isascii() and key.isprintable() and key == key.strip()):
            raise ValueError("the idempotency key must be 1 to 200 ASCII characters, with no space at either end")
        body = job.model_dump_json(exclude_none=True) if isinstance(job, Job) else dumps(dict(job), default=json_form)
        headers = {"Idempotency-Key": key, "Content-Type": "application/json"}
        try:
            return self._read(JobState, self._post_job(body.encode(), headers, query))
        except UnreachableError as error:
            error.idempotency_key = key
            raise

    def get(self, job_id: str) -> JobState:
        """The job as it stands."""
        return self._read(JobState, self._request("GET", _path(job_id)))

    def latest(self, name: str, at: datetime | str | None = None) -> LatestSchedule:
        """The newest job of this name that gave a schedule. With `at`, a time or "now", the plan in force then.

        Raises ServiceError, with status 404, if there is none.
        """
        query = _given(name=name, at=at.isoformat() if isinstance(at, datetime) else at)
        reply = self._request("GET", "jobs/latest", params=query)
        latest = self._read(LatestSchedule, reply)
        # An older service ignores `at`, and would pass tomorrow's plan off as today's.
        if at is not None and "newer_without_schedule" not in latest.model_fields_set:
            raise ServiceError(f"{self.url} is too old to find the plan for a given time", reply.status_code)
        return latest

    def jobs(
        self,
        *,
        name: str | None = None,
        kind: Kind | None = None,
        status: Status | None = None,
        before: str | None = None,
        limit: int = 50,
        search: str | None = None,
        safe: bool | None = None,
    ) -> JobPage:
        """A page of jobs, newest first and without their results. Its `next` is the next page's `before`."""
        query = _given(name=name, kind=kind, status=status, before=before, limit=limit, search=search, safe=safe)
        return self._read(JobPage, self._request("GET", "jobs", params=query))

    def wait(
        self, job_id: str, timeout_s: float | None = None, on_progress: Callable[[Iteration], None] | None = None
    ) -> JobState:
        """The job once it has ended, however it ended. Raises TimeoutError after `timeout_s`; the job goes on."""
        deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        shown = None
        while True:
            asked_at = time.monotonic()
            hold_s = round(max(min(_PROGRESS_POLL_S if on_progress else _LONG_POLL_S, deadline - asked_at), 0), 3)
            reply = self._request("GET", _path(job_id), hold_s, deadline, params={"wait": hold_s})
            state = self._read(JobState, reply)
            if on_progress and state.progress and state.progress != shown:
                on_progress(shown := state.progress)
            if state.status in FINISHED:
                return state
            if time.monotonic() >= deadline:
                raise TimeoutError(f"the job {job_id} is still {state.status} after {timeout_s:g} s")
            # A service that is shutting down answers at once, and must not be asked in a tight loop.
            time.sleep(max(asked_at + min(hold_s, _PROGRESS_POLL_S) - time.monotonic(), 0))

    def cancel(self, job_id: str) -> JobState:
        """Stop a queued or running job. Raises ServiceError, with status 409, if it has ended otherwise."""
        return self._read(JobState, self._request("POST", f"{_path(job_id)}/cancel"))

    def iterations(self, job_id: str) -> list[Iteration]:
        """The bounds at each iteration so far."""
        return self._read(IterationLog, self._request("GET", f"{_path(job_id)}/iterations")).items

    def schedule_csv(self, job_id: str) -> bytes:
        """A succeeded job's schedule, one row a step."""
        return self._request("GET", f"{_path(job_id)}/schedule.csv").content

    def setpoints_csv(self, job_id: str, timezone: str | None = None) -> bytes:
        """All that a succeeded job asks to be dispatched, a row for each thing and step, in UTC by default."""
        return self._request("GET", f"{_path(job_id)}/setpoints.csv", params=_given(timezone=timezone)).content

    def setpoints(self, job_id: str, measurements: Measurements | Mapping[str, Any]) -> SetpointAnswer:
        """The job's schedule for this moment, corrected from the meters. Raises InvalidJobError for a malformed call.

        Its readings grow old while it is repeated, so a control loop should give the client a short `retry_for_s`.
        """
        body = dumps(measurements, default=to_jsonable_python)
        headers = {"Content-Type": "application/json"}
        return self._read(
            SetpointAnswer, self._request("POST", f"{_path(job_id)}/setpoints", content=body, headers=headers)
        )

    def report(self, job_id: str) -> str:
        """A finished job's report, as HTML."""
        return self._request("GET", f"{_path(job_id)}/report").text

    def _post_job(self, body: bytes, headers: dict[str, str], query: dict[str, object]) -> httpx.Response:
        """A large job goes packed, until the service or a proxy has refused that."""
        if len(body) > _PACK_ABOVE_BYTES and self._service_takes_gzip:
            packed, packed_headers = gzip.compress(body, _GZIP_LEVEL), headers | {"Content-Encoding": "gzip"}
            try:
                return self._request("POST", "jobs", content=packed, headers=packed_headers, params=query)
            except ServiceError as refusal:
                if refusal.status != 415:
                    raise
            self._service_takes_gzip = False
        return self._request("POST", "jobs", content=body, headers=headers, params=query)

    def _request(
        self, method: str, path: str, hold_s: float = 0, deadline: float = math.inf, **options: Any
    ) -> httpx.Response:
        """`hold_s` is how long the service was asked to hold its reply. No retry starts after `deadline`."""
        # A silent service must not keep a caller far beyond the deadline.
        patience_s = min(self._timeout_s, max(deadline - time.monotonic(), _CONNECT_TIMEOUT_S))
        timeout = httpx.Timeout(patience_s + hold_s, connect=min(patience_s, _CONNECT_TIMEOUT_S))
        for attempt in itertools.count():
            try:
                reply = self._http.request(method, path, timeout=timeout, **options)
            except httpx.RequestError as error:
                failure = UnreachableError(f"{self.url} does not answer: {str(error) or type(error).__name__}")
                if not _may_pass(error):
                    raise failure from error
                least_pause_s = 0.0
            else:
                if reply.status_code not in _PASSING_STATUSES:
                    break
                failure = UnreachableError(self._describe(reply), reply.status_code)
                least_pause_s = _retry_after_s(reply)
            now = time.monotonic()
            deadline = min(deadline, now + self._retry_for_s)
            if now + least_pause_s >= deadline:
                raise failure
            # Random, so that clients that failed together do not return together.
            backoff_s = min(_FIRST_PAUSE_S * 2 ** min(attempt, 10), _LONGEST_PAUSE_S) * random.uniform(0.5, 1)
            pause_s = min(least_pause_s + backoff_s, deadline - now)
            log.warning("%s; trying again in %.1f s", str(failure).rstrip("."), pause_s)
            time.sleep(pause_s)
        if reply.is_success:
            return reply
        if reply.status_code == 422 and (problem := _problem(reply)) and problem.faults:
            raise InvalidJobError(problem.faults)
        raise ServiceError(self._describe(reply), reply.status_code)

    def _read(self, model: type[Reply], reply: httpx.Response) -> Reply:
        try:
            return model.model_validate_json(reply.content)
        except ValidationError as error:
            raise ServiceError(f"{self.url} gave a reply that is not essop's", reply.status_code) from error

    def _describe(self, reply: httpx.Response) -> str:
        answer = f"{self.url} answered {reply.status_code}"
        if problem := _problem(reply):
            return f"{answer}: {problem.detail}"
        # A redirect is not followed: it could turn a POST into a GET, or take the job to another host.
        return f"{answer}: it has moved to {reply.headers['location']}" if reply.has_redirect_location else answer


def _given(**parameters: object) -> dict[str, object]:
    return {name: value for name, value in parameters.items() if value is not None}


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url.strip())
    except httpx.InvalidURL as error:
        raise ValueError(f"the service's URL is not valid: {error}") from None
    if address.scheme not in ("http", "https") or not address.host or address.query or address.fragment:
        raise ValueError(
            f"the service's URL must start with http:// or https:// and hold no ? or #, as in {DEFAULT_URL}"
        )
    if (address.port or 0) > 65535:
        raise ValueError("the service's URL is not valid: its port is above 65535")
    return address


def _may_pass(error: httpx.RequestError) -> bool:
    """A refused certificate stays refused, but a handshake that was cut off is an outage like any other."""
    return isinstance(error, _PASSING_ERRORS) and ("[SSL" not in str(error) or "EOF" in str(error))


def _path(job_id: str) -> str:
    if not job_id.strip("."):
        raise ValueError(f"{job_id!r} is not a job's id")
    return f"jobs/{quote(job_id, safe='')}"


def _problem(reply: httpx.Response) -> HttpProblem | None:
    try:
        return HttpProblem.model_validate_json(reply.content)
    except ValidationError:
        return None


def _retry_after_s(reply: httpx.Response) -> float:
    """The header holds seconds or a date."""
    value = reply.headers.get("retry-after", "").strip()
    try:
        seconds = (
            float(value) if value.isdigit() else (parsedate_to_datetime(value) - datetime.now(UTC)).total_seconds()
        )
    except (TypeError, ValueError):
        return 0.0
    return max(seconds, 0.0)
