"""Alembic's entry point: on the store that `essop migrate` passes, or else on the one that the settings name."""

from alembic import context

from app.settings import load_settings
from app.store.database import Store
from app.store.tables import metadata
from app.store.upgrade import guarded_upgrade

given = context.config.attributes
with guarded_upgrade(given.get("store") or Store(load_settings()), given.get("force", False)) as connection:
    context.configure(connection=connection, target_metadata=metadata, render_as_batch=True)
    context.run_migrations()
