"""The transaction that every migration runs in. It commits only if no row and no reference was lost."""

import logging
import os
import sqlite3
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlalchemy import Connection, func, inspect, select, table

from app.store import StoreUnavailableError
from app.store.database import Store, is_postgres
from app.store.older_processes import older_processes
from app.store.schema import stored_version, version
from app.store.tables import SCHEMA_VERSION, metadata

log = logging.getLogger("essop.store")

_PATIENCE_S = 3600


class UpgradeError(StoreUnavailableError):
    def __init__(self, cause: str) -> None:
        super().__init__("the database was not upgraded, and is unchanged", cause)


@contextmanager
def guarded_upgrade(store: Store, force: bool) -> Iterator[Connection]:
    if not force:
        _refuse_under_an_older_release(store)
    with store.migration(_PATIENCE_S) as connection:
        if not is_postgres(connection) and (found := stored_version(connection)) not in (None, SCHEMA_VERSION):
            _keep_copy(Path(str(store.engine.url.database)), str(found))
        rows, references, orphans = _row_counts(connection), _references(connection), _orphans(connection)
        yield connection
        losses = [f"{count} rows of {name}" for name, count in (rows - _row_counts(connection)).items()]
        losses += [f"the foreign key from {link}" for link in references - _references(connection)]
        losses += [f"what {count} rows of {name} refer to" for name, count in (_orphans(connection) - orphans).items()]
        if losses:
            raise UpgradeError(f"the migration would lose {', and '.join(losses)}")


def _refuse_under_an_older_release(store: Store) -> None:
    if version(store) in (None, SCHEMA_VERSION):
        return
    running = older_processes(store)
    # Another process may have migrated meanwhile, and then the workers that were seen are this release's.
    if running and version(store) != SCHEMA_VERSION:
        raise UpgradeError(
            f"an older release of essop is still running on it ({'; '.join(running)}). Stop every `essop serve` and "
            "`essop worker`, and try again. `essop migrate --force` goes ahead, and they can then store no job"
        )


def _keep_copy(original: Path, version: str) -> None:
    """The caller holds the write lock, so the copy is exactly what the migration starts from."""
    copy = original.with_name(f"{original.name}.schema-{version}.bak")
    partial = copy.with_suffix(".partial")
    try:
        partial.unlink(missing_ok=True)
        partial.touch(mode=0o600)
        with closing(sqlite3.connect(original)) as source, closing(sqlite3.connect(partial)) as target:
            source.backup(target)
        os.replace(partial, copy)
    except (OSError, sqlite3.Error) as error:
        partial.unlink(missing_ok=True)
        raise UpgradeError(f"its copy {copy} could not be written: {error}") from error
    log.info(f"kept a copy of the database as {copy}")


def _row_counts(connection: Connection) -> Counter[str]:
    # Another program's tables may share the database.
    names = set(inspect(connection).get_table_names()) & set(metadata.tables)
    return Counter({name: connection.scalar(select(func.count()).select_from(table(name))) or 0 for name in names})


def _references(connection: Connection) -> set[str]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*expression-based index")
        foreign_keys = inspect(connection).get_multi_foreign_keys()
    return {
        f"{name} to {key['referred_table']} (on delete {key.get('options', {}).get('ondelete')})"
        for (_, name), keys in foreign_keys.items()
        for key in keys
    }


def _orphans(connection: Connection) -> Counter[str]:
    """Rows that refer to nothing. The sqlite3 shell can leave some, and those must not bar an upgrade."""
    if is_postgres(connection):
        return Counter()
    return Counter(row[0] for row in connection.exec_driver_sql("PRAGMA foreign_key_check"))
