"""What workers do with jobs. Each write names its claim, so a worker that has lost the job changes nothing."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

from sqlalchemy import ColumnElement, Connection, Select, delete, func, insert, or_, select, update

from app.store import Lane
from app.store.database import Store, now, upsert
from app.store.jobs import is_expired
from app.store.outcomes import Outcome, conclude
from app.store.tables import iterations, jobs, requests, turns
from solver_core import Iteration

# In one sweep, so that the sweeper soon gets back to its leases.
_MOST_REPEATS = 200


@dataclass(frozen=True)
class Claim:
    """One attempt's hold on a job."""

    job_id: str
    token: str
    attempt: int

    @property
    def held(self) -> ColumnElement[bool]:
        return (jobs.c.id == self.job_id) & (jobs.c.claim == self.token)


@dataclass(frozen=True)
class Assignment:
    claim: Claim
    request: str
    time_limit_s: float


def claim_next(store: Store, lane: Lane, lease_s: float) -> Assignment | None:
    """Take a job of the key whose last turn is longest ago: its highest priority, and of those its oldest."""
    with store.read() as connection:
        senders = connection.scalars(_senders_in_turn(lane)).all()
    for sender_id in senders:
        with store.write() as connection:
            if assignment := _claim(connection, lane, sender_id, lease_s):
                return assignment
    return None


def _senders_in_turn(lane: Lane) -> Select[int]:
    waiting = select(jobs.c.sender_id).where(_queued(lane)).distinct().subquery()
    its_turn = (turns.c.lane == lane) & (turns.c.sender_id == waiting.c.sender_id)
    in_turn = turns.c.taken_at.nulls_first(), waiting.c.sender_id
    return select(waiting.c.sender_id).outerjoin(turns, its_turn).order_by(*in_turn)


def _claim(connection: Connection, lane: Lane, sender_id: int, lease_s: float) -> Assignment | None:
    token, time = str(uuid.uuid4()), now(connection)
    first = select(jobs.c.id).where(_queued(lane), jobs.c.sender_id == sender_id, is_expired(time).is_not(True))
    first = first.order_by(jobs.c.priority.desc(), jobs.c.id).limit(1)
    # The row stays locked until the commit, and a rival takes the next.
    job_id = connection.scalar(first.with_for_update(skip_locked=True))
    if job_id is None:
        return None
    take = update(jobs).where(jobs.c.id == job_id)
    take = take.values(
        status="running",
        claim=token,
        attempts=jobs.c.attempts + 1,
        started_at=time,
        lease_expires_at=time + timedelta(seconds=lease_s),
    )
    job = connection.execute(take.returning(jobs.c.attempts, jobs.c.time_limit_s)).one()
    request = connection.execute(select(requests.c.document).where(requests.c.job_id == job_id)).scalar_one()
    turn = upsert(connection, turns).values(lane=lane, sender_id=sender_id, taken_at=time)
    connection.execute(turn.on_conflict_do_update(index_elements=list(turns.primary_key), set_={"taken_at": time}))
    return Assignment(Claim(job_id, token, job.attempts), request, job.time_limit_s)


def heartbeat(store: Store, claim: Claim, lease_s: float, log: Sequence[Iteration]) -> bool:
    """Renew the lease, and store what is new in the iteration log. False if the claim is lost."""
    with store.write() as connection:
        return _renew(connection, claim, lease_s, log)


def finish(store: Store, claim: Claim, outcome: Outcome, log: Sequence[Iteration]) -> bool:
    """Store the outcome, in one transaction. False, with nothing stored, if the claim is lost."""
    with store.write() as connection:
        return _renew(connection, claim, 0, log) and conclude(connection, claim.job_id, claim.held, outcome)


def hand_back(store: Store, claim: Claim) -> bool:
    """Queue the job again, without counting this attempt."""
    with store.write() as connection:
        return _requeue(connection, claim, claim.attempt - 1)


def abandon(store: Store, claim: Claim, max_attempts: int, cause: str) -> bool:
    """After the solver's death: queue the job again, or fail it if that was its last attempt."""
    with store.write() as connection:
        return _abandon(connection, claim, max_attempts, "solver_died", cause)


def expire_leases(store: Store, max_attempts: int) -> list[Claim]:
    """Abandon each attempt whose worker has fallen silent."""
    expired: list[Claim] = []
    while True:
        with store.write() as connection:
            lapsed = (jobs.c.status == "running") & (jobs.c.lease_expires_at < now(connection))
            query = select(jobs.c.id, jobs.c.claim, jobs.c.attempts).where(lapsed).limit(1)
            row = connection.execute(query.with_for_update(skip_locked=True)).first()
            if row is None:
                return expired
            expired.append(Claim(*row))
            _abandon(connection, expired[-1], max_attempts, "worker_lost", "its worker stopped answering")


def overdue(store: Store, lane: Lane, messages: int, after_s: float) -> list[str]:
    """Queued jobs whose message may have been lost. They count as announced from now.

    No more than the broker lacks, so that repeats cannot pile up behind a long solve.
    """
    with store.read() as connection:
        lacking = connection.execute(select(func.count()).where(_queued(lane))).scalar_one() - messages
    if lacking <= 0:
        return []
    with store.write() as connection:
        time = now(connection)
        stale = or_(jobs.c.announced_at.is_(None), jobs.c.announced_at < time - timedelta(seconds=after_s))
        oldest = select(jobs.c.id).where(_queued(lane), stale).order_by(jobs.c.id).limit(min(lacking, _MOST_REPEATS))
        free = connection.scalars(oldest.with_for_update(skip_locked=True)).all()
        mark = update(jobs).where(jobs.c.id.in_(free)).values(announced_at=time)
        return sorted(connection.scalars(mark.returning(jobs.c.id)))


def _queued(lane: Lane) -> ColumnElement[bool]:
    return (jobs.c.status == "queued") & (jobs.c.lane == lane)


def _renew(connection: Connection, claim: Claim, lease_s: float, log: Sequence[Iteration]) -> bool:
    renew = update(jobs).where(claim.held)
    renew = renew.values(
        lease_expires_at=now(connection) + timedelta(seconds=lease_s),
        progress=log[-1].model_dump() if log else None,
    )
    if not connection.execute(renew).rowcount:
        return False
    # The table says how far it got: a commit may have landed although its reply was lost.
    last = select(iterations.c.position).where(iterations.c.job_id == claim.job_id)
    stored = connection.scalar(last.order_by(iterations.c.position.desc()).limit(1)) or 0
    rows = [
        {"job_id": claim.job_id, "position": position, **iteration.model_dump()}
        for position, iteration in enumerate(log[stored:], start=stored + 1)
    ]
    if rows:
        connection.execute(insert(iterations), rows)
    return True


def _abandon(connection: Connection, claim: Claim, max_attempts: int, code: str, cause: str) -> bool:
    if claim.attempt < max_attempts:
        return _requeue(connection, claim, claim.attempt)
    message = f"Gave up at attempt {claim.attempt} (ESSOP_MAX_ATTEMPTS is {max_attempts}), when {cause}."
    return conclude(connection, claim.job_id, claim.held, Outcome.without_result("failed", code, message))


def _requeue(connection: Connection, claim: Claim, attempts: int) -> bool:
    cleared = dict.fromkeys(("claim", "lease_expires_at", "started_at", "announced_at", "progress"))
    requeue = update(jobs).where(claim.held).values(status="queued", attempts=attempts, **cleared)
    if not connection.execute(requeue).rowcount:
        return False
    connection.execute(delete(iterations).where(iterations.c.job_id == claim.job_id))
    return True
