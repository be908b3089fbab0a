"""Alembic's entry point: on the connection that `essop migrate` passes, or else on the one that the settings name."""

from alembic import context
from sqlalchemy import Connection

from app.settings import load_settings
from app.store.database import Store
from app.store.tables import metadata


def run_migrations(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=metadata, render_as_batch=True)
    context.run_migrations()


if given := context.config.attributes.get("connection"):
    run_migrations(given)
else:
    with Store(load_settings()).write() as own:
        run_migrations(own)
