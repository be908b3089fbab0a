"""API keys. A key is 256 random bits, so a plain SHA-256 protects it as well as a slow hash would."""

import hashlib
import secrets
from dataclasses import dataclass, fields
from datetime import datetime, timedelta

from sqlalchemy import bindparam, exc, func, insert, select, update

from app.store import ANONYMOUS
from app.store.database import Store, now
from app.store.tables import api_keys

_LIVE = api_keys.c.revoked_at.is_(None)
_OWNER_ID = func.coalesce(api_keys.c.shares_with, api_keys.c.id)
_ANY_KEY = select(api_keys.c.id).limit(1)
_KEY_BY_DIGEST = select(api_keys.c.id, _OWNER_ID, *api_keys.c["read_only", "name", "sha256", "previous_until"]).where(
    (api_keys.c.sha256 == bindparam("digest")) | (api_keys.c.previous_sha256 == bindparam("digest")), _LIVE
)


@dataclass(frozen=True)
class Caller:
    """Who sent a request. `owner_id` is the `key_id` of the jobs that it sees: its own, or the key's that it shares."""

    key_id: int
    owner_id: int
    read_only: bool = False
    name: str | None = None


NOBODY = Caller(ANONYMOUS, ANONYMOUS)


@dataclass(frozen=True)
class KeyRecord:
    id: int
    name: str
    created_at: datetime
    revoked_at: datetime | None
    shares_with: int | None
    read_only: bool

    @property
    def caller(self) -> Caller:
        return Caller(self.id, self.shares_with or self.id, self.read_only, self.name)


_RECORDS = select(*api_keys.c[tuple(field.name for field in fields(KeyRecord))])


def create(store: Store, name: str, same_jobs_as: KeyRecord | None = None, read_only: bool = False) -> str | None:
    """A new key, which is never shown again; None if a live key has the name."""
    key, shares_with = _new_secret(), same_jobs_as.caller.owner_id if same_jobs_as else None
    new = insert(api_keys).values(name=name, sha256=_digest(key), shares_with=shares_with, read_only=read_only)
    try:
        with store.write() as connection:
            connection.execute(new.values(created_at=now(connection)))
    except exc.IntegrityError:
        return None
    return key


def rotate(store: Store, name: str, grace: timedelta) -> str | None:
    """A new secret for a live key. The one before it lasts for `grace`, and any older one stops now."""
    key = _new_secret()
    with store.write() as connection:
        change = update(api_keys).where(api_keys.c.name == name, _LIVE)
        change = change.values(
            sha256=_digest(key),
            previous_sha256=api_keys.c.sha256 if grace else None,
            previous_until=now(connection) + grace,
        )
        return key if connection.execute(change).rowcount else None


def revoke(store: Store, name: str) -> bool:
    """The row stays, so that revoking the last key locks the service instead of opening it."""
    with store.write() as connection:
        change = update(api_keys).where(api_keys.c.name == name, _LIVE).values(revoked_at=now(connection))
        return connection.execute(change).rowcount > 0


def every(store: Store) -> list[KeyRecord]:
    with store.read() as connection:
        return [KeyRecord(*row) for row in connection.execute(_RECORDS.order_by(api_keys.c.id))]


def named(store: Store, name: str) -> KeyRecord | None:
    """The latest key of this name, which is the live one if any is."""
    with store.read() as connection:
        row = connection.execute(_RECORDS.where(api_keys.c.name == name).order_by(api_keys.c.id.desc())).first()
    return KeyRecord(*row) if row else None


def any_exist(store: Store) -> bool:
    with store.read() as connection:
        return connection.scalar(_ANY_KEY) is not None


def identify(store: Store, key: str) -> Caller | None:
    """The holder of this secret, if it is live."""
    digest = _digest(key)
    with store.read() as connection:
        row = connection.execute(_KEY_BY_DIGEST, {"digest": digest}).first()
        if row is None or (row.sha256 != digest and row.previous_until <= now(connection)):
            return None
    return Caller(*row[:4])


def _new_secret() -> str:
    return f"essop_{secrets.token_urlsafe(32)}"


def _digest(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()
