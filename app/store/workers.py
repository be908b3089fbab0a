"""Which workers are alive."""

import os
import socket
from collections import Counter
from datetime import timedelta

from sqlalchemy import delete, select

from app.store import Lane
from app.store.database import Store, now, upsert
from app.store.tables import workers


def check_in(store: Store, worker_id: str, lane: Lane, lease_s: float) -> None:
    """Count this process as alive for one more lease, and forget those that have missed theirs."""
    with store.write() as connection:
        time = now(connection)
        expiry = {"expires_at": time + timedelta(seconds=lease_s)}
        add = upsert(connection, workers).values(
            id=worker_id, lane=lane, host=socket.gethostname(), pid=os.getpid(), **expiry
        )
        connection.execute(add.on_conflict_do_update(index_elements=["id"], set_=expiry))
        lapsed = select(workers.c.id).where(workers.c.expires_at < time).with_for_update(skip_locked=True)
        connection.execute(delete(workers).where(workers.c.id.in_(lapsed)))


def check_out(store: Store, worker_id: str) -> None:
    with store.write() as connection:
        connection.execute(delete(workers).where(workers.c.id == worker_id))


def alive(store: Store, host: str | None = None) -> Counter[str]:
    """The number of live workers in each lane, on one host or on all."""
    query = select(workers.c.lane).where(workers.c.host == host) if host else select(workers.c.lane)
    with store.read() as connection:
        return Counter(connection.scalars(query.where(workers.c.expires_at >= now(connection))))
