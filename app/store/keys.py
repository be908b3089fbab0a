"""API keys. A key is 256 random bits, so a plain SHA-256 protects it as well as a slow hash would."""

import hashlib
import secrets
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import bindparam, exc, insert, select, update

from app.store.database import Store, now
from app.store.tables import api_keys

_LIVE = api_keys.c.revoked_at.is_(None)
_ANY_KEY = select(api_keys.c.id).limit(1)
_KEY_BY_DIGEST = select(api_keys.c.id).where(api_keys.c.sha256 == bindparam("sha256"), _LIVE)


@dataclass(frozen=True)
class KeyRecord:
    id: int
    name: str
    created_at: datetime
    revoked_at: datetime | None


def create(store: Store, name: str) -> str | None:
    """A new key, which is never shown again; None if a live key has the name."""
    key = f"essop_{secrets.token_urlsafe(32)}"
    try:
        with store.write() as connection:
            connection.execute(insert(api_keys).values(name=name, sha256=_digest(key), created_at=now(connection)))
    except exc.IntegrityError:
        return None
    return key


def revoke(store: Store, name: str) -> bool:
    """The row stays, so that revoking the last key locks the service instead of opening it."""
    with store.write() as connection:
        change = update(api_keys).where(api_keys.c.name == name, _LIVE).values(revoked_at=now(connection))
        return connection.execute(change).rowcount > 0


def every(store: Store) -> list[KeyRecord]:
    query = select(*api_keys.c["id", "name", "created_at", "revoked_at"]).order_by(api_keys.c.id)
    with store.read() as connection:
        return [KeyRecord(*row) for row in connection.execute(query)]


def any_exist(store: Store) -> bool:
    with store.read() as connection:
        return connection.scalar(_ANY_KEY) is not None


def identify(store: Store, key: str) -> int | None:
    """The id of this key, if it is live."""
    with store.read() as connection:
        return connection.scalar(_KEY_BY_DIGEST, {"sha256": _digest(key)})


def _digest(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()
