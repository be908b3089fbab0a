"""The audit trail. An entry is written in the transaction of the change that it records, and outlives the job."""

import getpass
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from typing import Any, Self

from sqlalchemy import Connection, delete, insert, select

from app.store.database import Store, now
from app.store.keys import Caller
from app.store.tables import audit_trail
from essop.states import Action

_BATCH = 5000


@dataclass(frozen=True)
class Actor:
    """A key, which acts through the API, or the account that runs a command."""

    key_id: int | None
    name: str | None
    via: str

    @classmethod
    def of(cls, caller: Caller) -> Self:
        return cls(caller.key_id, caller.name, "api")

    @classmethod
    def running(cls, command: str) -> Self:
        try:
            account = getpass.getuser()
        except (KeyError, OSError):  # A container's user may have no name.
            account = f"uid {os.getuid()}"
        return cls(None, account, command)


@dataclass(frozen=True)
class Entry:
    """Each field is a column of `audit_trail`."""

    at: datetime
    action: Action
    job_id: str
    job_name: str | None
    key_id: int | None
    actor: str | None
    via: str
    detail: dict[str, Any] | None


def record(
    connection: Connection,
    at: datetime,
    by: Actor,
    action: Action,
    ids_and_names: Sequence[tuple[str, str | None]],
    detail: dict[str, Any] | None = None,
) -> None:
    """One entry for each job."""
    shared = {"at": at, "action": action, "key_id": by.key_id, "actor": by.name, "via": by.via, "detail": detail}
    if rows := [{"job_id": job_id, "job_name": name, **shared} for job_id, name in ids_and_names]:
        connection.execute(insert(audit_trail), rows)


def record_setpoints(store: Store, by: Actor, job_id: str, job_name: str | None, answer: dict[str, Any]) -> None:
    with store.write() as connection:
        record(connection, now(connection), by, "setpoints", [(job_id, job_name)], answer)


def entries(
    store: Store,
    limit: int | None = None,
    *,
    job_id: str | None = None,
    job_name: str | None = None,
    key_name: str | None = None,
    action: Action | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
) -> list[Entry]:
    """The newest `limit` that pass every filter, oldest first. `until` is not included."""
    trail = audit_trail.c
    query = select(*trail[tuple(field.name for field in fields(Entry))]).order_by(trail.id.desc()).limit(limit)
    for column, value in {"job_id": job_id, "job_name": job_name, "action": action}.items():
        if value is not None:
            query = query.where(trail[column] == value)
    if key_name is not None:
        query = query.where(trail.actor == key_name, trail.key_id.is_not(None))
    if since is not None:
        query = query.where(trail.at >= since)
    if until is not None:
        query = query.where(trail.at < until)
    with store.read() as connection:
        return [Entry(*row) for row in connection.execute(query)][::-1]


def purge(store: Store, older_than: timedelta) -> int:
    """Delete the entries from longer ago than this, in batches so that no writer waits long."""
    with store.read() as connection:
        old = select(audit_trail.c.id).where(audit_trail.c.at < now(connection) - older_than).limit(_BATCH)
    total = 0
    while True:
        with store.write() as connection:
            deleted = connection.execute(delete(audit_trail).where(audit_trail.c.id.in_(old))).rowcount
        if not deleted:
            return total
        total += deleted
