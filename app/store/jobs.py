"""What callers do with jobs: submit, read, cancel and delete them."""

import secrets
import uuid
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, Select, bindparam, delete, func, insert, literal_column, select

from app.store import Lane, audit, tables
from app.store.audit import Actor
from app.store.database import Store, advisory_lock, now
from app.store.keys import Caller
from app.store.outcomes import Outcome, conclude
from app.store.tables import INDEXED_NAME, INDEXED_NAME_LENGTH, errors, jobs, requests, results
from essop.states import DEFAULT_PRIORITY, UNFINISHED, Kind, Status
from solver_core import Iteration


@dataclass(frozen=True)
class JobRecord:
    """Where a job stands. Each field is a column of `jobs`."""

    id: str
    name: str | None
    status: Status
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    attempts: int
    progress: Iteration | None
    kind: Kind
    safe: bool | None
    priority: int
    expires_at: datetime | None
    sender_id: int
    submitted_by: str | None
    horizon_start: datetime | None
    horizon_end: datetime | None
    proved: bool | None
    covers_errors: bool | None
    target_met: bool | None


@dataclass(frozen=True)
class RecordPage:
    """Jobs, newest first, and the `before` of the next page."""

    items: list[JobRecord]
    next: str | None


_SUMMARY_FIELDS = tuple(field.name for field in fields(JobRecord))
_SUMMARIES = select(*jobs.c[_SUMMARY_FIELDS])
# Built once, since building a query costs more than running it, and every poll needs these.
_OWN_SUMMARY = _SUMMARIES.where(jobs.c.id == bindparam("job_id"), jobs.c.key_id == bindparam("key_id"))
_OWN_STATE = _OWN_SUMMARY.add_columns(results.c.document, errors.c.document).select_from(
    jobs.outerjoin(results).outerjoin(errors)
)
_STATUSES = select(jobs.c.id, jobs.c.status).where(jobs.c.id.in_(bindparam("ids")))
_SAFE = jobs.c.safe.is_(True) | ((jobs.c.kind == "schedule") & (jobs.c.status == "succeeded"))
_NOT_SAFE = jobs.c.safe.is_(False) | (jobs.c.status == "infeasible")
_BATCH = 500
_MOST_NEWER_JOBS = 100
# A job may have a million rows.
_DELETE_PATIENCE_S = 120


@dataclass(frozen=True)
class Submission:
    """A valid job, with what the queue needs to know of it."""

    document: str
    sha256: str
    name: str | None
    lane: Lane
    time_limit_s: float
    kind: Kind
    horizon_start: datetime
    horizon_end: datetime
    priority: int = DEFAULT_PRIORITY
    expires_at: datetime | None = None


@dataclass(frozen=True)
class Documents:
    """A job's JSON."""

    request: str
    result: str | None
    error: str | None


@dataclass(frozen=True)
class State:
    """A job and the JSON of its outcome, read at one instant."""

    summary: JobRecord
    result: str | None = None
    error: str | None = None


@dataclass(frozen=True)
class Plans:
    """The newest job that gave a schedule, and those after it that have none, newest first."""

    schedule: JobRecord | None
    newer_without_schedule: list[JobRecord]


class JobGoneError(Exception):
    """No such job, or another key's."""


class QueueFullError(Exception):
    """The key has as many queued jobs in this lane as it may."""


class IdempotencyConflictError(Exception):
    """The idempotency key belongs to a job whose document differs."""

    def __init__(self, job_id: str) -> None:
        super().__init__(job_id)
        self.job_id = job_id


def submit(
    store: Store, caller: Caller, submission: Submission, idempotency_key: str | None, max_queued: int
) -> tuple[State, bool]:
    """Queue a job, or find the one with this idempotency key. The flag is true for a new job."""
    key_id = caller.owner_id
    with store.write() as connection:
        advisory_lock(connection, key_id)
        if idempotency_key is not None:
            same_key = (jobs.c.key_id == key_id) & (jobs.c.idempotency_key == idempotency_key)
            earlier = select(jobs.c.id, jobs.c.request_sha256).where(same_key).with_for_update(read=True)
            if found := connection.execute(earlier).first():
                if found.request_sha256 != submission.sha256:
                    raise IdempotencyConflictError(found.id)
                repeated = _state(connection, key_id, found.id)
                assert repeated is not None
                return repeated, False
        queued = (jobs.c.sender_id == caller.key_id) & (jobs.c.status == "queued") & (jobs.c.lane == submission.lane)
        if connection.execute(select(func.count()).where(queued)).scalar_one() >= max_queued:
            raise QueueFullError
        created_at = now(connection)
        new = insert(jobs).values(
            id=new_id(created_at),
            key_id=key_id,
            sender_id=caller.key_id,
            kind=submission.kind,
            priority=submission.priority,
            expires_at=submission.expires_at,
            submitted_by=caller.name,
            name=submission.name,
            folded_name=submission.name and submission.name.casefold(),
            horizon_start=submission.horizon_start,
            horizon_end=submission.horizon_end,
            lane=submission.lane,
            status="queued",
            time_limit_s=submission.time_limit_s,
            idempotency_key=idempotency_key,
            request_sha256=submission.sha256,
            created_at=created_at,
            announced_at=created_at,
            attempts=0,
        )
        summary = _summary(connection.execute(new.returning(*_SUMMARIES.selected_columns)).one())
        connection.execute(insert(requests).values(job_id=summary.id, document=submission.document))
        audit.record(connection, created_at, Actor.of(caller), "submitted", [(summary.id, summary.name)])
        return State(summary), True


def new_id(created_at: datetime) -> str:
    """A version 7 UUID (RFC 9562) that sorts by the microsecond."""
    milliseconds, microseconds = divmod(round(created_at.timestamp() * 1e6), 1000)
    fraction = microseconds * 4096 // 1000
    return str(uuid.UUID(int=milliseconds << 80 | 7 << 76 | fraction << 64 | 2 << 62 | secrets.randbits(62)))


def summary(store: Store, key_id: int, job_id: str) -> JobRecord | None:
    with store.read() as connection:
        row = connection.execute(_OWN_SUMMARY, {"key_id": key_id, "job_id": job_id}).first()
    return _summary(row) if row else None


def state(store: Store, key_id: int, job_id: str) -> State | None:
    with store.read() as connection:
        return _state(connection, key_id, job_id)


def page(
    store: Store,
    key_id: int | None,
    status: Status | None = None,
    before: str | None = None,
    limit: int = 50,
    *,
    name: str | None = None,
    kind: Kind | None = None,
    safe: bool | None = None,
    search: str | None = None,
) -> RecordPage:
    """`search` is any part of a name, in any case. `safe` parts schedules and safe evaluations from infeasible jobs
    and unsafe evaluations. The other filters are exact.

    None admits all: a `key_id` of None lists every key's jobs.
    """
    query = _newest_first(name, key_id=key_id, status=status, kind=kind).limit(limit + 1)
    if safe is not None:
        query = query.where(_SAFE if safe else _NOT_SAFE)
    if search and search.strip():
        query = query.where(jobs.c.folded_name.contains(search.strip().casefold(), autoescape=True))
    if before:
        query = query.where(jobs.c.id < before)
    with store.read() as connection:
        items = [_summary(row) for row in connection.execute(query)]
    return RecordPage(items=items[:limit], next=items[limit - 1].id if len(items) > limit else None)


def plans(store: Store, key_id: int, name: str, at: datetime | None) -> Plans:
    """Of the jobs whose horizon holds the time `at`, or with None, of all. Studies do not count."""
    query = _newest_first(name, key_id=key_id, kind="schedule")
    if at is not None:
        query = query.where(jobs.c.horizon_start <= at, jobs.c.horizon_end > at)
    with store.read() as connection:
        # One statement gives both, so that a job which succeeds just now is in one or the other.
        newest = [_summary(row) for row in connection.execute(query.limit(_MOST_NEWER_JOBS))]
        for position, job in enumerate(newest):
            if job.status == "succeeded":
                return Plans(job, newest[:position])
        if len(newest) < _MOST_NEWER_JOBS:
            return Plans(None, newest)
        older = connection.execute(
            query.where(jobs.c.status == "succeeded", jobs.c.id < newest[-1].id).limit(1)
        ).first()
    return Plans(_summary(older) if older else None, newest)


def _newest_first(name: str | None, **exact: object) -> Select[*tuple[Any, ...]]:
    query = _SUMMARIES.order_by(jobs.c.id.desc())
    for column, value in exact.items():
        if value is not None:
            query = query.where(jobs.c[column] == value)
    if name is not None:
        query = query.where(literal_column(INDEXED_NAME) == name[:INDEXED_NAME_LENGTH])
        if len(name) >= INDEXED_NAME_LENGTH:
            # Given the bare column, SQLite would put its value in the expression above, and miss the index.
            query = query.where(jobs.c.name.concat("") == name)
    return query


def documents(store: Store, job_id: str) -> Documents:
    """Raises JobGoneError if the job was deleted since it was looked up."""
    query = select(requests.c.document, results.c.document, errors.c.document).where(jobs.c.id == job_id)
    with store.read() as connection:
        row = connection.execute(query.select_from(jobs.join(requests).outerjoin(results).outerjoin(errors))).first()
    if row is None:
        raise JobGoneError
    return Documents(*row)


def result(store: Store, job_id: str) -> str:
    """A succeeded job's JSON, without its request, which may be far larger. Raises JobGoneError."""
    with store.read() as connection:
        document = connection.scalar(select(results.c.document).where(results.c.job_id == job_id))
    if document is None:
        raise JobGoneError
    return document


def iterations(store: Store, job_id: str) -> list[Iteration]:
    log = tables.iterations
    query = select(*(log.c[name] for name in Iteration.model_fields)).where(log.c.job_id == job_id)
    with store.read() as connection:
        return [Iteration(**row._mapping) for row in connection.execute(query.order_by(log.c.position))]


def unfinished(store: Store, job_ids: Collection[str]) -> set[str]:
    """Those of the jobs that are still queued or running."""
    ids, found = list(job_ids), set[str]()
    with store.read() as connection:
        for start in range(0, len(ids), _BATCH):
            statuses = connection.execute(_STATUSES, {"ids": ids[start : start + _BATCH]})
            found.update(job_id for job_id, status in statuses if status in UNFINISHED)
    return found


def unfinished_sent_by(store: Store, key_id: int) -> list[str]:
    """The queued ones come first, so that cancelling them in this order starts no other."""
    query = select(jobs.c.id).where(jobs.c.status.in_(UNFINISHED), jobs.c.sender_id == key_id)
    with store.read() as connection:
        return list(connection.scalars(query.order_by(jobs.c.status)))


def status_of(store: Store, job_id: str) -> Status | None:
    """Whoever's job it is."""
    with store.read() as connection:
        return connection.scalar(select(jobs.c.status).where(jobs.c.id == job_id))


def is_expired(time: datetime) -> ColumnElement[bool]:
    """A job that was begun in time keeps its further attempts."""
    return (jobs.c.status == "queued") & (jobs.c.expires_at <= time) & (jobs.c.attempts == 0)


def expire(store: Store) -> list[str]:
    """Fail the jobs that were not started by their `expires_at`."""
    with store.read() as connection:
        late = is_expired(now(connection))
        found = connection.execute(select(jobs.c.id, jobs.c.expires_at).where(late).limit(_BATCH)).all()
    expired = []
    for job_id, expires_at in found:
        message = f"No worker had started the job by its expires_at, {expires_at:%F %T} UTC."
        with store.write() as connection:
            if conclude(connection, job_id, late, Outcome.without_result("failed", "expired", message)):
                expired.append(job_id)
    return expired


def cancel(store: Store, job_id: str, by: Actor) -> bool:
    """End an unfinished job. Its worker finds the claim gone at the next heartbeat, and kills the solver."""
    outcome = Outcome.without_result("cancelled", "cancelled", "The job was cancelled.")
    with store.write() as connection:
        if not conclude(connection, job_id, jobs.c.status.in_(UNFINISHED), outcome):
            return False
        job = connection.execute(select(jobs.c.name, jobs.c.finished_at).where(jobs.c.id == job_id)).one()
        audit.record(connection, job.finished_at, by, "cancelled", [(job_id, job.name)])
        return True


def remove(store: Store, job_id: str, by: Actor) -> None:
    """Delete a finished job, with all that belongs to it."""
    _delete(store, [job_id], by)


def purge(store: Store, older_than: timedelta, by: Actor) -> int:
    """Delete the jobs that finished longer ago than this, in batches so that no writer waits long."""
    with store.read() as connection:
        old = select(jobs.c.id).where(jobs.c.finished_at < now(connection) - older_than).limit(_BATCH // 5)
    total = 0
    while True:
        with store.read() as connection:
            batch = connection.scalars(old).all()
        if not batch:
            return total
        total += _delete(store, batch, by)


def _delete(store: Store, job_ids: Sequence[str], by: Actor) -> int:
    finished = delete(jobs).where(jobs.c.id.in_(job_ids), jobs.c.finished_at.is_not(None))
    with store.write(_DELETE_PATIENCE_S) as connection:
        deleted = [(row.id, row.name) for row in connection.execute(finished.returning(jobs.c.id, jobs.c.name))]
        audit.record(connection, now(connection), by, "deleted", deleted)
    return len(deleted)


def _summary(row: Row) -> JobRecord:
    values = dict(zip(_SUMMARY_FIELDS, row, strict=False))
    values["progress"] = values["progress"] and Iteration(**values["progress"])
    return JobRecord(**values)


def _state(connection: Connection, key_id: int, job_id: str) -> State | None:
    row = connection.execute(_OWN_STATE, {"key_id": key_id, "job_id": job_id}).first()
    return State(_summary(row), *row[-2:]) if row else None
