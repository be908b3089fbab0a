"""The figures behind the metrics. They live in the database, since the API cannot see into the workers."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, func, select

from app.store.database import Store, now, upsert
from app.store.tables import jobs, tallies
from essop.states import UNFINISHED

# Upper edges in seconds, written as Prometheus labels them.
BUCKETS = ("0.1", "0.25", "0.5", "1.0", "2.5", "5.0", "10.0", "30.0", "60.0", "300.0", "900.0", "3600.0", "+Inf")


@dataclass(frozen=True)
class Tally:
    jobs: int = 0
    seconds: float = 0.0


def count_job(
    connection: Connection, lane: str, status: str, created: datetime, started: datetime | None, finished: datetime
) -> None:
    # Always in this order, so that two transactions cannot deadlock on the rows.
    entries = [("outcome", status, 0.0)]
    if started:
        for measure, span in (("waiting", started - created), ("solving", finished - started)):
            seconds = max(span.total_seconds(), 0.0)
            entries.append((measure, next(edge for edge in BUCKETS if seconds <= float(edge)), seconds))
    add = upsert(connection, tallies)
    totals = {name: tallies.c[name] + add.excluded[name] for name in ("jobs", "seconds")}
    connection.execute(
        add.on_conflict_do_update(index_elements=list(tallies.primary_key), set_=totals),
        [
            {"measure": measure, "lane": lane, "bucket": bucket, "jobs": 1, "seconds": seconds}
            for measure, bucket, seconds in entries
        ],
    )


def finished(store: Store) -> dict[tuple[str, str, str], Tally]:
    """Totals by measure (`outcome`, `waiting`, `solving`), lane and bucket. An outcome's bucket is the status."""
    with store.read() as connection:
        rows = connection.execute(select(tallies)).all()
    return defaultdict(Tally, {(row.measure, row.lane, row.bucket): Tally(row.jobs, row.seconds) for row in rows})


def unfinished(store: Store) -> dict[tuple[str, str], Tally]:
    """By status and lane: the number of jobs, and the age of the oldest."""
    query = select(jobs.c.status, jobs.c.lane, func.count(), func.min(jobs.c.created_at))
    with store.read() as connection:
        rows = connection.execute(query.where(jobs.c.status.in_(UNFINISHED)).group_by("status", "lane")).all()
        time = now(connection)
    found = {(status, lane): Tally(count, (time - oldest).total_seconds()) for status, lane, count, oldest in rows}
    return defaultdict(Tally, found)
