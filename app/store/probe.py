"""Whether the database would take a job. A full disk, a standby and a locked table may all still answer a read."""

import secrets
import shutil
from pathlib import Path

from sqlalchemy import delete, false, insert

from app.store import StoreUnavailableError
from app.store.database import Store, is_postgres
from app.store.tables import jobs, requests, results, write_probes

_ROOM_BYTES = 1_000_000


def require_writable(store: Store) -> None:
    """Raises StoreUnavailableError. It stores something only while this process's last write has failed."""
    with store.write() as connection:
        for table in (jobs, requests, results):
            connection.execute(delete(table).where(false()))
        directory = None if is_postgres(connection) else Path(str(store.engine.url.database)).parent
    if directory and shutil.disk_usage(directory).free < _ROOM_BYTES:
        raise StoreUnavailableError("the database's disk is full")
    if store.a_write_has_failed:
        # A small row would fit in a page that the file already has.
        with store.write() as connection:
            connection.execute(insert(write_probes).values(padding=secrets.token_hex(_ROOM_BYTES // 2)))
        with store.write() as connection:
            connection.execute(delete(write_probes))
        store.a_write_has_failed = False
