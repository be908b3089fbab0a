"""Finds the processes that are running on a database whose schema is older than this release's."""

import socket
import time

import psutil
from sqlalchemy import Row, select, text

from app.store.database import Store, is_postgres, now
from app.store.tables import workers

# A worker checks in four times a lease, so this is enough for a lease of two minutes.
_LONGEST_WATCH_S = 32
_PAUSE_S = 0.2
# A server notices that a client has left a moment after it has.
_CLOSING_S = 1.0
# Releases before schema 0004 do not name their connections, while psql, pg_dump and most SQL tools do.
_OLDER_CONNECTIONS = text("""
    SELECT coalesce(host(client_addr), 'the local socket'), count(*) FROM pg_stat_activity
    WHERE datname = current_database() AND backend_type = 'client backend' AND pid != pg_backend_pid()
      AND application_name != :own_name
      AND (application_name LIKE 'essop schema %' OR (application_name = '' AND usename = current_user))
    GROUP BY 1 ORDER BY 1
""")


def older_processes(store: Store) -> list[str]:
    """What was found, in words. With a broker, an API has no worker, and only its connections show it."""
    return _live_workers(store) or _connections(store)


def _live_workers(store: Store) -> list[str]:
    """A worker that was killed leaves its row for one lease. A live one renews it."""
    first_expiry = {worker.id: worker.expires_at for worker in _checked_in(store)}
    deadline = time.monotonic() + _LONGEST_WATCH_S
    while (listed := _checked_in(store)) and time.monotonic() < deadline:
        here = socket.gethostname()
        live = [
            worker
            for worker in listed
            if worker.expires_at != first_expiry.get(worker.id) or (worker.host == here and _is_worker(worker.pid))
        ]
        if live or all(worker.host == here for worker in listed):
            return [f"a {worker.lane} worker on {worker.host}, process {worker.pid}" for worker in live]
        time.sleep(_PAUSE_S)
    return []


def _checked_in(store: Store) -> list[Row]:
    query = select(*workers.c["id", "lane", "host", "pid", "expires_at"]).order_by(workers.c.host, workers.c.pid)
    with store.read() as connection:
        return list(connection.execute(query.where(workers.c.expires_at >= now(connection))))


def _is_worker(pid: int) -> bool:
    """The id of a process that has ended may be another's by now."""
    try:
        return "worker" in psutil.Process(pid).cmdline()
    except psutil.AccessDenied:
        return True
    except psutil.NoSuchProcess:
        return False


def _connections(store: Store) -> list[str]:
    deadline = time.monotonic() + _CLOSING_S
    while True:
        with store.read() as connection:
            if not is_postgres(connection):
                return []
            from app.store import postgres

            # A pooler keeps its connections open long after their clients have gone.
            if not postgres.is_direct(connection):
                return []
            found = connection.execute(_OLDER_CONNECTIONS, {"own_name": postgres.APPLICATION_NAME}).all()
        if not found or time.monotonic() > deadline:
            return [f"{count} connection{'s' * (count > 1)} from {address}" for address, count in found]
        time.sleep(_PAUSE_S)
