"""Connections to PostgreSQL on which no call waits for ever."""

import time
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen
from sqlalchemy import URL, Connection, Engine, create_engine, event
from sqlalchemy.engine import ExceptionContext

T = TypeVar("T")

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
        connect_args={**timeouts, "prepare_threshold": None},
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
        # Without statistics, the planner would fetch and sort all the jobs of one status to list the newest few.
        connection.execute(f"SET enable_bitmapscan = off; SET {_lock_timeout(patience_s)}".encode())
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


def begin(connection: Connection, patience_s: float) -> None:
    """The limits belong to the transaction, so that they hold through a pooler too."""
    driver = connection.connection.driver_connection
    assert isinstance(driver, _BoundedConnection)
    driver.patience_s = patience_s
    connection.exec_driver_sql(
        f"BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL {_lock_timeout(patience_s)}; "
        # A frozen process must not keep a job's row locked from the sweeper.
        f"SET LOCAL idle_in_transaction_session_timeout = {round(1000 * max(patience_s, 30))}"
    )


def _lock_timeout(patience_s: float) -> str:
    return f"lock_timeout = {round(1000 * patience_s)}"
