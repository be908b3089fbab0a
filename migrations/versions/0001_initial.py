"""Create the tables."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

UUID = sa.String(36).with_variant(sa.Uuid(as_uuid=False), "postgresql")
TIME = sa.DateTime(timezone=True)


def required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def optional(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names]


def create(table: str, key: list[str], *columns: Any) -> None:
    op.create_table(table, *columns, sa.PrimaryKeyConstraint(*key, name=f"pk_{table}"))


def create_for_job(table: str, key: list[str], *columns: Any) -> None:
    owner = sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=f"fk_{table}_job_id", ondelete="CASCADE")
    create(table, ["job_id", *key], *required(UUID, "job_id"), *columns, owner)


def upgrade() -> None:
    create(
        "api_keys",
        ["id"],
        *required(sa.Integer, "id"),
        *required(sa.Text, "name", "sha256"),
        *required(TIME, "created_at"),
        *optional(TIME, "revoked_at"),
    )
    live = sa.text("revoked_at IS NULL")
    op.create_index("ix_api_keys_sha256", "api_keys", ["sha256"], unique=True)
    op.create_index(
        "ix_api_keys_live_name", "api_keys", ["name"], unique=True, postgresql_where=live, sqlite_where=live
    )

    create(
        "jobs",
        ["id"],
        *required(UUID, "id"),
        *required(sa.Integer, "key_id", "attempts"),
        *required(sa.Text, "lane", "status", "request_sha256"),
        *optional(sa.Text, "name", "idempotency_key"),
        *required(sa.Double, "time_limit_s"),
        *required(TIME, "created_at"),
        *optional(TIME, "announced_at", "started_at", "finished_at", "lease_expires_at"),
        *optional(UUID, "claim"),
        *optional(sa.JSON, "progress"),
    )
    op.create_index("ix_jobs_key", "jobs", ["key_id", "id"])
    op.create_index("ix_jobs_key_status", "jobs", ["key_id", "status", "id"])
    op.create_index("ix_jobs_queue", "jobs", ["status", "lane", "id"])
    op.create_index("ix_jobs_idempotency", "jobs", ["key_id", "idempotency_key"], unique=True)
    op.create_index("ix_jobs_finished_at", "jobs", ["finished_at"])

    create_for_job("requests", [], *required(sa.Text, "document"))
    create_for_job("results", [], *required(sa.Text, "document"))
    create_for_job("errors", [], *required(sa.Text, "code", "document"))
    create_for_job(
        "iterations",
        ["position"],
        *required(sa.Integer, "position", "iteration", "scenarios"),
        *optional(sa.Double, "lower", "upper", "gap"),
        *required(sa.Double, "seconds"),
    )
    create_for_job(
        "terminal_schedules",
        ["device_id", "terminal", "step"],
        *required(sa.Text, "device_id", "bus"),
        *required(sa.Integer, "terminal", "step"),
        *required(TIME, "starts_at"),
        *required(sa.Boolean, "is_on"),
        *required(sa.Double, "p_kw", "q_kvar", "loss_kw"),
    )
    create_for_job(
        "storage_schedules",
        ["device_id", "step"],
        *required(sa.Text, "device_id"),
        *required(sa.Integer, "step"),
        *required(TIME, "starts_at"),
        *required(sa.Boolean, "dcdc_on"),
        *required(sa.Double, "p_kw", "dcdc_loss_kw", "battery_loss_kw", "soc_start_kwh", "soc_end_kwh"),
    )
    create_for_job(
        "relaxation_gaps",
        ["number"],
        *required(sa.Integer, "number"),
        *required(sa.Text, "name", "unit"),
        *required(sa.Double, "mean", "max"),
    )

    create(
        "workers",
        ["id"],
        *required(UUID, "id"),
        *required(sa.Text, "lane", "host"),
        *required(sa.Integer, "pid"),
        *required(TIME, "expires_at"),
    )
    create(
        "tallies",
        ["measure", "lane", "bucket"],
        *required(sa.Text, "measure", "lane", "bucket"),
        *required(sa.BigInteger, "jobs"),
        *required(sa.Double, "seconds"),
    )
