"""Alembic migrations. `essop migrate` runs them."""
