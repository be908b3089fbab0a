"""Connections and transactions, alike on PostgreSQL and SQLite."""

import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import UTC, datetime

from sqlalchemy import URL, Connection, Table, exc, func, make_url, select, text
from sqlalchemy.dialects import postgresql as postgresql_dialect
from sqlalchemy.dialects import sqlite as sqlite_dialect

from app.redaction import redact
from app.settings import Settings
from app.store import StoreUnavailableError, sqlite
from app.store.tables import SCHEMA_VERSION

STORED_VERSION = text("SELECT version_num FROM alembic_version")
_LOCK_NAMESPACE = 0x6573736F  # "esso", to keep clear of other programs' advisory locks
_SCHEMA_LOCK = -1  # a subject for an advisory lock that is no key's id
# A read-only standby after a failover, a table that a restore has yet to make, and a missing grant.
_UNUSABLE = ("25006", "42P01", "42501")
_REASONS = {
    **dict.fromkeys(("53100", "SQLITE_FULL"), "the database's disk is full"),
    **dict.fromkeys(("25006", "SQLITE_READONLY"), "the database is read-only"),
    **dict.fromkeys(("55P03", "SQLITE_BUSY"), "the database is locked"),
}


class WrongSchemaError(StoreUnavailableError):
    def __init__(self, found: str | None) -> None:
        advice = "upgrade essop" if found and found > SCHEMA_VERSION else "run `essop migrate`"
        super().__init__(f"the database's schema is {found or 'empty'}, and {SCHEMA_VERSION} is needed: {advice}")


class Store:
    """One process's access to the database. It connects on first use, and again after an outage."""

    def __init__(self, settings: Settings) -> None:
        if settings.database_url:
            url = make_url(settings.database_url.get_secret_value())
        else:
            data_dir = settings.data_dir.expanduser()
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            url = URL.create("sqlite", database=str(data_dir / "essop.sqlite3"))
        self._patience_s = settings.database_timeout_s
        if url.get_backend_name() == "sqlite":
            self.engine = sqlite.sqlite_engine(url, self._patience_s)
        else:
            # Only here, so that no process on SQLite spends its start on PostgreSQL's driver.
            from app.store import postgres

            self.engine = postgres.postgres_engine(url, self._patience_s)
        self.a_write_has_failed = False

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """Each statement stands alone, and sees all that was committed before it."""
        with _outages_named(), self.engine.begin() as connection:
            if is_postgres(connection):
                from app.store import postgres

                postgres.begin_reading(connection, self._patience_s)
            yield connection

    @contextmanager
    def write(self, patience_s: float = 0) -> Iterator[Connection]:
        """One transaction, committed on leaving. `patience_s` gives a long statement more time than the setting.

        Raises WrongSchemaError once another release has migrated the database: this one's rows would be wrong there.
        """
        with self._transaction(patience_s, migrating=False) as connection:
            if (found := connection.scalar(STORED_VERSION)) != SCHEMA_VERSION:
                raise WrongSchemaError(found)
            yield connection

    def migration(self, patience_s: float) -> AbstractContextManager[Connection]:
        """One transaction on any schema. It waits for every write to end, and none begins until it has."""
        return self._transaction(patience_s, migrating=True)

    @contextmanager
    def _transaction(self, patience_s: float, migrating: bool) -> Iterator[Connection]:
        try:
            with _outages_named(), self.engine.begin() as connection:
                if is_postgres(connection):
                    from app.store import postgres

                    lock = "pg_advisory_xact_lock" if migrating else "pg_advisory_xact_lock_shared"
                    first = f"SELECT {lock}({_LOCK_NAMESPACE}, {_SCHEMA_LOCK})"
                    postgres.begin(connection, max(patience_s, self._patience_s), first)
                else:
                    # SQLite alters a table by copying and dropping it, and a drop would cascade to other tables.
                    sqlite.begin(connection, foreign_keys=not migrating)
                yield connection
        except StoreUnavailableError:
            self.a_write_has_failed = True
            raise

    def close(self) -> None:
        self.engine.dispose()


def now(connection: Connection) -> datetime:
    """The database's clock, so that leases hold between hosts whose own clocks differ."""
    if is_postgres(connection):
        return connection.execute(select(func.clock_timestamp())).scalar_one().astimezone(UTC)
    return datetime.now(UTC)


def advisory_lock(connection: Connection, subject: int) -> None:
    """Wait for every other transaction on this subject to end. SQLite's writers take turns anyway."""
    if is_postgres(connection):
        connection.execute(select(func.pg_advisory_xact_lock(_LOCK_NAMESPACE, subject)))


def upsert(connection: Connection, table: Table) -> postgresql_dialect.Insert | sqlite_dialect.Insert:
    """An INSERT that has `on_conflict_do_update`."""
    return (postgresql_dialect if is_postgres(connection) else sqlite_dialect).insert(table)


def is_postgres(connection: Connection) -> bool:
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
            code = getattr(error.orig, "sqlstate", None) or getattr(error.orig, "sqlite_errorname", "")
            raise StoreUnavailableError(_REASONS.get(code, "the database is unavailable"), cause) from error
        raise
