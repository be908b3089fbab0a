"""The version of the database's schema, and its upgrade."""

from typing import TYPE_CHECKING

from sqlalchemy import Connection, inspect, text

from app.settings import Settings
from app.store import StoreUnavailableError
from app.store.database import Store
from app.store.tables import SCHEMA_VERSION

if TYPE_CHECKING:
    from alembic.config import Config


class WrongSchemaError(StoreUnavailableError):
    def __init__(self, found: str | None) -> None:
        advice = "upgrade essop" if found and found > SCHEMA_VERSION else "run `essop migrate`"
        super().__init__(f"the database's schema is {found or 'empty'}, and {SCHEMA_VERSION} is needed: {advice}")


def version(store: Store) -> str | None:
    with store.read() as connection:
        return stored_version(connection)


def stored_version(connection: Connection) -> str | None:
    if not inspect(connection).has_table("alembic_version"):
        return None
    return connection.scalar(text("SELECT version_num FROM alembic_version"))


def require_current(store: Store) -> None:
    if (found := version(store)) != SCHEMA_VERSION:
        raise WrongSchemaError(found)


def migrate(store: Store) -> None:
    """Bring the schema up to date, in one transaction. Several processes may try at once."""
    found = version(store)
    if found == SCHEMA_VERSION:
        return
    if found and found > SCHEMA_VERSION:
        raise WrongSchemaError(found)
    from alembic import command

    command.upgrade(alembic_config(store), "head")


def alembic_config(store: Store) -> "Config":
    from alembic.config import Config

    config = Config(attributes={"store": store})
    config.set_main_option("script_location", "migrations:.")
    return config


def open_current(settings: Settings) -> Store:
    """The store, for a command. With no broker an empty database is set up, as `essop serve` would."""
    store = Store(settings)
    if not settings.broker_url and version(store) is None:
        migrate(store)
    require_current(store)
    return store
