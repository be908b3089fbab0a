"""Connections and transactions, alike on PostgreSQL and SQLite."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import URL, Connection, Engine, Table, create_engine, event, exc, func, make_url, select
from sqlalchemy.dialects import postgresql, sqlite

from app.redaction import redact
from app.settings import Settings
from app.store import StoreUnavailableError

_LOCK_NAMESPACE = 0x6573736F  # "esso", to keep clear of other programs' advisory locks
# A read-only standby after a failover, a table that a restore has yet to make, and a missing grant.
_UNUSABLE = ("25006", "42P01", "42501")
_SQLITE_PATIENCE_S = 10
# A server that has vanished must raise an error within seconds, not hang its clients.
_POSTGRES_TIMEOUTS = {
    "connect_timeout": 3,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 10_000,
}


class Store:
    """One process's access to the database. It connects on first use, and again after an outage."""

    def __init__(self, settings: Settings) -> None:
        if settings.database_url:
            url = make_url(settings.database_url.get_secret_value())
        else:
            data_dir = settings.data_dir.expanduser()
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            url = URL.create("sqlite", database=str(data_dir / "essop.sqlite3"))
        self.engine = _sqlite_engine(url) if url.get_backend_name() == "sqlite" else _postgres_engine(url)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """No transaction, which saves two round trips: each statement stands alone."""
        with _outages_named(), self.engine.connect() as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """One transaction, committed on leaving."""
        with _outages_named(), self.engine.begin() as connection:
            # On SQLite, taking the write lock first makes writers wait their turn; taking it later can fail at once.
            begin = "BEGIN ISOLATION LEVEL READ COMMITTED" if _is_postgres(connection) else "BEGIN IMMEDIATE"
            connection.exec_driver_sql(begin)
            yield connection

    def close(self) -> None:
        self.engine.dispose()


def now(connection: Connection) -> datetime:
    """The database's clock, so that leases hold between hosts whose own clocks differ."""
    if _is_postgres(connection):
        return connection.execute(select(func.clock_timestamp())).scalar_one().astimezone(UTC)
    return datetime.now(UTC)


def advisory_lock(connection: Connection, subject: int) -> None:
    """Wait for every other transaction on this subject to end. SQLite's writers take turns anyway."""
    if _is_postgres(connection):
        connection.execute(select(func.pg_advisory_xact_lock(_LOCK_NAMESPACE, subject)))


def upsert(connection: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT that has `on_conflict_do_update`."""
    return postgresql.insert(table) if _is_postgres(connection) else sqlite.insert(table)


def _is_postgres(connection: Connection) -> bool:
    return connection.dialect.name == "postgresql"


@contextmanager
def _outages_named() -> Iterator[None]:
    try:
        yield
    except exc.TimeoutError as error:
        raise StoreUnavailableError("the database is busy") from error
    except exc.DBAPIError as error:
        unusable = getattr(error.orig, "sqlstate", None) in _UNUSABLE or type(error.orig) is sqlite3.DatabaseError
        if unusable or error.connection_invalidated or isinstance(error, exc.OperationalError | exc.InterfaceError):
            cause = redact(str(error.orig).partition("\n")[0])
            raise StoreUnavailableError("the database is unavailable", cause) from error
        raise


def _postgres_engine(url: URL) -> Engine:
    timeouts = {name: value for name, value in _POSTGRES_TIMEOUTS.items() if name not in url.query}
    engine = create_engine(
        url,
        # A prepared statement can keep a plan that suited the table while it was small.
        connect_args={**timeouts, "prepare_threshold": None},
        isolation_level="AUTOCOMMIT",
        pool_pre_ping=True,
        pool_size=10,
        max_overflow=0,
        pool_timeout=5,
        hide_parameters=True,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: object) -> None:
        # A frozen process must not keep a job's row locked from the sweeper.
        connection.execute("SET idle_in_transaction_session_timeout = '30s'")
        # Without statistics, the planner would fetch and sort all the jobs of one status to list the newest few.
        connection.execute("SET enable_bitmapscan = off")

    return engine


def _sqlite_engine(url: URL) -> Engine:
    engine = create_engine(
        url,
        connect_args={"timeout": _SQLITE_PATIENCE_S, "isolation_level": None},
        pool_size=10,
        max_overflow=30,
        hide_parameters=True,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: object) -> None:
        _use_write_ahead_log(connection)
        for pragma in ("synchronous = FULL", "foreign_keys = ON"):
            connection.execute(f"PRAGMA {pragma}")

    return engine


def _use_write_ahead_log(connection: sqlite3.Connection) -> None:
    """Readers then never wait for the writer. Processes that switch a new file together are refused, not queued."""
    deadline = time.monotonic() + _SQLITE_PATIENCE_S
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
