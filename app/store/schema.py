"""The version of the database's schema, and its upgrade."""

from typing import TYPE_CHECKING

from sqlalchemy import Connection, inspect

from app.settings import Settings
from app.store.database import STORED_VERSION, Store, WrongSchemaError
from app.store.tables import SCHEMA_VERSION

if TYPE_CHECKING:
    from alembic.config import Config


def version(store: Store) -> str | None:
    with store.read() as connection:
        return stored_version(connection)


def stored_version(connection: Connection) -> str | None:
    if not inspect(connection).has_table("alembic_version"):
        return None
    return connection.scalar(STORED_VERSION)


def require_current(store: Store) -> None:
    if (found := version(store)) != SCHEMA_VERSION:
        raise WrongSchemaError(found)


def migrate(store: Store, force: bool = False) -> None:
    """Bring the schema up to date, in one transaction. Several processes may try at once.

    Raises UpgradeError while an older release is running on the database, unless `force` is given.
    """
    found = version(store)
    if found == SCHEMA_VERSION:
        return
    if found and found > SCHEMA_VERSION:
        raise WrongSchemaError(found)
    from alembic import command

    command.upgrade(alembic_config(store, force), "head")


def alembic_config(store: Store, force: bool = False) -> "Config":
    from alembic.config import Config

    config = Config(attributes={"store": store, "force": force})
    config.set_main_option("script_location", "migrations:.")
    return config


def open_current(settings: Settings) -> Store:
    """The store, for a command. With no broker an empty database is set up, as `essop serve` would."""
    store = Store(settings)
    if not settings.broker_url and version(store) is None:
        migrate(store)
    require_current(store)
    return store
