"""Connections to a SQLite file."""

import sqlite3
import time
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event

from app.exits import CommandError

# The first with RETURNING, which every change of a job uses.
_OLDEST_VERSION = (3, 35)


def sqlite_engine(url: URL, patience_s: float) -> Engine:
    if sqlite3.sqlite_version_info < _OLDEST_VERSION:
        found, needed = (".".join(map(str, version)) for version in (sqlite3.sqlite_version_info, _OLDEST_VERSION))
        raise CommandError(
            f"this Python has SQLite {found}, and essop needs {needed} or later. Use a Python with a newer SQLite, or "
            "name a PostgreSQL database in ESSOP_DATABASE_URL."
        )
    # Each writer here waits for the whole of every other's transaction, where PostgreSQL's wait only for a row.
    busy_s = 2 * patience_s
    engine = create_engine(
        url,
        connect_args={"timeout": busy_s, "isolation_level": None},
        pool_size=10,
        max_overflow=30,
        pool_timeout=busy_s,
        hide_parameters=True,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: object) -> None:
        _use_write_ahead_log(connection, busy_s)
        for pragma in ("synchronous = FULL", "foreign_keys = ON"):
            connection.execute(f"PRAGMA {pragma}")

    return engine


def begin(connection: Connection, foreign_keys: bool) -> None:
    if not foreign_keys:
        # The pragma does nothing inside a transaction. Detached, the connection is never used again.
        connection.detach()
        connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
    # Taking the write lock first makes writers wait their turn; taking it later can fail at once.
    connection.exec_driver_sql("BEGIN IMMEDIATE")


def _use_write_ahead_log(connection: sqlite3.Connection, busy_s: float) -> None:
    """Readers then never wait for the writer. Processes that switch a new file together are refused, not queued."""
    deadline = time.monotonic() + busy_s
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
