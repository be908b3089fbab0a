"""Connections to PostgreSQL on which no call waits for ever."""

import time
from typing import Any, Literal, TypeVar

import psycopg
from psycopg.abc import PQGen
from sqlalchemy import URL, Connection, Engine, create_engine, event
from sqlalchemy.engine import ExceptionContext

from app.store.tables import SCHEMA_VERSION

T = TypeVar("T")

# By this a migration tells which release holds a connection.
APPLICATION_NAME = f"essop schema {SCHEMA_VERSION}"
_READ_ONLY = "25006"
# The server's own time-out comes first, since it names the cause and keeps the connection.
_MARGIN_S = 1
_NETWORK_TIMEOUTS = {
    "connect_timeout": 3,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 10_000,
}


class _BoundedConnection(psycopg.Connection[Any]):
    """A frozen server's kernel still answers keep-alives, and its time-outs cannot fire. Only the client can tell."""

    patience_s: float
    is_direct: bool

    def wait(self, gen: PQGen[T], *arguments: Any, **options: Any) -> T:
        return super().wait(self._until_silent(gen), *arguments, **options)

    def _until_silent(self, exchange: PQGen[T]) -> PQGen[T]:
        """It limits silence, not the whole call, so that a large document may cross a slow link."""
        try:
            awaited, last_heard = next(exchange), time.monotonic()
            while True:
                if ready := (yield awaited):
                    last_heard = time.monotonic()
                elif time.monotonic() - last_heard > self.patience_s + _MARGIN_S:
                    self.pgconn.finish()
                    raise psycopg.OperationalError(f"no answer for {self.patience_s:g} s")
                awaited = exchange.send(ready)
        except StopIteration as end:
            return end.value


def postgres_engine(url: URL, patience_s: float) -> Engine:
    timeouts = {name: value for name, value in _NETWORK_TIMEOUTS.items() if name not in url.query}
    engine = create_engine(
        url,
        # A prepared statement can keep a plan that suited the table while it was small.
        connect_args={**timeouts, "prepare_threshold": None, "fallback_application_name": APPLICATION_NAME},
        isolation_level="AUTOCOMMIT",
        pool_pre_ping=True,
        pool_size=10,
        max_overflow=0,
        pool_timeout=patience_s,
        hide_parameters=True,
    )

    @event.listens_for(engine, "do_connect")
    def connect(_dialect: object, _record: object, arguments: Any, options: Any) -> _BoundedConnection:
        connection = _BoundedConnection.connect(*arguments, **options)
        connection.patience_s, connection.autocommit = patience_s, True
        # A pooler greets its clients with a process id of its own making. It lends the session to other programs
        # too, so nothing may be set there for longer than a transaction.
        server_pid = connection.execute("SELECT pg_backend_pid()").fetchone()
        connection.is_direct = server_pid == (connection.info.backend_pid,)
        if connection.is_direct:
            connection.execute(_settings("SESSION", patience_s).encode())
        return connection

    @event.listens_for(engine, "reset")
    def restore_patience(connection: Any, _record: object, _state: object) -> None:
        connection.patience_s = patience_s

    @event.listens_for(engine, "handle_error")
    def leave_a_standby(context: ExceptionContext) -> None:
        """After a failover, only a new connection can find the new primary. This drops the whole pool."""
        if getattr(context.original_exception, "sqlstate", None) == _READ_ONLY:
            context.is_disconnect = True

    return engine


def begin(connection: Connection, patience_s: float, first_statement: str) -> None:
    """The limits belong to the transaction, so that they hold through a pooler too."""
    _driver(connection).patience_s = patience_s
    connection.exec_driver_sql(f"{_begin(patience_s)}; {first_statement}")


def begin_reading(connection: Connection, patience_s: float) -> None:
    """A direct connection has its settings already, and no transaction saves it two round trips."""
    if not is_direct(connection):
        connection.exec_driver_sql(_begin(patience_s))


def is_direct(connection: Connection) -> bool:
    """Whether the session is this connection's alone, with no pooler between."""
    return _driver(connection).is_direct


def _driver(connection: Connection) -> _BoundedConnection:
    driver = connection.connection.driver_connection
    assert isinstance(driver, _BoundedConnection)
    return driver


def _begin(patience_s: float) -> str:
    return (
        f"BEGIN ISOLATION LEVEL READ COMMITTED; {_settings('LOCAL', patience_s)}; "
        # A frozen process must not keep a job's row locked from the sweeper.
        f"SET LOCAL idle_in_transaction_session_timeout = {round(1000 * max(patience_s, 30))}"
    )


def _settings(scope: Literal["SESSION", "LOCAL"], patience_s: float) -> str:
    # Without statistics, the planner would fetch and sort all the jobs of one status to list the newest few.
    return f"SET {scope} enable_bitmapscan = off; SET {scope} lock_timeout = {round(1000 * patience_s)}"
