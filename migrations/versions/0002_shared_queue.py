"""Let keys take turns, rotate and share jobs, and let lists filter by name and kind."""

import json
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

UUID = sa.String(36).with_variant(sa.Uuid(as_uuid=False), "postgresql")
TIME = sa.DateTime(timezone=True)
NAME = sa.text("substr(name, 1, 200)")

jobs = sa.table("jobs", sa.column("id", UUID), *map(sa.column, ("lane", "kind", "key_id", "sender_id", "safe")))


def upgrade() -> None:
    op.add_column("api_keys", sa.Column("shares_with", sa.Integer))
    op.add_column("api_keys", sa.Column("read_only", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("api_keys", sa.Column("previous_sha256", sa.Text))
    op.add_column("api_keys", sa.Column("previous_until", TIME))
    op.create_index("ix_api_keys_previous_sha256", "api_keys", ["previous_sha256"])

    op.add_column("jobs", sa.Column("sender_id", sa.Integer, nullable=False, server_default="0"))
    op.add_column("jobs", sa.Column("kind", sa.Text, nullable=False, server_default="schedule"))
    op.add_column("jobs", sa.Column("safe", sa.Boolean))
    op.add_column("jobs", sa.Column("priority", sa.Integer, nullable=False, server_default="5"))
    op.add_column("jobs", sa.Column("expires_at", TIME))
    op.execute(jobs.update().values(sender_id=jobs.c.key_id))
    for job_id, request in documents("requests", jobs.c.lane == "study"):
        op.execute(jobs.update().where(jobs.c.id == job_id).values(kind=request["study"]["kind"]))
    for job_id, result in documents("results", jobs.c.kind == "evaluation"):
        op.execute(jobs.update().where(jobs.c.id == job_id).values(safe=result["safe"]))

    op.create_index("ix_jobs_turn", "jobs", ["status", "lane", "sender_id", sa.text("priority DESC"), "id"])
    op.create_index("ix_jobs_expiry", "jobs", ["status", "expires_at"])
    for filters in ("name", "kind", "name_kind", "name_status", "kind_status", "name_kind_status"):
        columns = [NAME if column == "name" else sa.text(column) for column in filters.split("_")]
        op.create_index(f"ix_jobs_key_{filters}", "jobs", ["key_id", *columns, "id"])

    op.create_table(
        "turns",
        sa.Column("lane", sa.Text, nullable=False),
        sa.Column("sender_id", sa.Integer, nullable=False),
        sa.Column("taken_at", TIME, nullable=False),
        sa.PrimaryKeyConstraint("lane", "sender_id", name="pk_turns"),
    )
    op.create_table("write_probes", sa.Column("padding", sa.Text, nullable=False))


def documents(table_name: str, of_jobs: sa.ColumnElement[bool]) -> Iterator[tuple[str, Any]]:
    """One at a time, since each may run to megabytes."""
    connection, table = op.get_bind(), sa.table(table_name, sa.column("job_id", UUID), sa.column("document"))
    for job_id in connection.scalars(sa.select(jobs.c.id).where(of_jobs)).all():
        if document := connection.scalar(sa.select(table.c.document).where(table.c.job_id == job_id)):
            yield job_id, json.loads(document)
