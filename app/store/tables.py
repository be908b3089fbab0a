"""The tables. A change here needs a migration, and a new SCHEMA_VERSION."""

from datetime import UTC, datetime
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    DateTime,
    Dialect,
    Double,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    String,
    Table,
    Text,
    TypeDecorator,
    Uuid,
    false,
    text,
)

SCHEMA_VERSION = "0004"
# PostgreSQL cannot index the whole of a long name.
INDEXED_NAME_LENGTH = 200
INDEXED_NAME = f"substr(name, 1, {INDEXED_NAME_LENGTH})"


class UtcTime(TypeDecorator[datetime]):
    """SQLite keeps no offset, and PostgreSQL answers in the session's zone."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


# With its hyphens on SQLite too, so that an id from the API can be pasted into a query.
_UUID = String(36).with_variant(Uuid(as_uuid=False), "postgresql")

metadata = MetaData(naming_convention={"pk": "pk_%(table_name)s", "fk": "fk_%(table_name)s_%(column_0_name)s"})


def _job_id() -> Column[str]:
    return Column("job_id", _UUID, ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True)


def _required(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


def _list_index(filters: str) -> Index:
    """Each combination of a list's filters has its index, so that no page reads rows that it does not show."""
    columns: list[Any] = [text(INDEXED_NAME) if column == "name" else column for column in filters.split("_")]
    return Index(f"ix_jobs_key_{filters}", "key_id", *columns, "id")


api_keys = Table(
    "api_keys",
    metadata,
    Column("id", Integer, primary_key=True),
    *_required(Text, "name", "sha256"),
    Column("created_at", UtcTime, nullable=False),
    Column("revoked_at", UtcTime),
    # The key whose jobs it shares.
    Column("shares_with", Integer),
    Column("read_only", Boolean, nullable=False, server_default=false()),
    # The secret from before a rotation.
    Column("previous_sha256", Text),
    Column("previous_until", UtcTime),
    Index("ix_api_keys_previous_sha256", "previous_sha256"),
    Index("ix_api_keys_sha256", "sha256", unique=True),
    Index(
        "ix_api_keys_live_name",
        "name",
        unique=True,
        postgresql_where=text("revoked_at IS NULL"),
        sqlite_where=text("revoked_at IS NULL"),
    ),
)

# Only small values, since every heartbeat rewrites the row and every poll reads it. Ids sort by age.
jobs = Table(
    "jobs",
    metadata,
    Column("id", _UUID, primary_key=True),
    # Whose job it is, and which of the keys that share those jobs sent it.
    Column("key_id", Integer, nullable=False),
    Column("sender_id", Integer, nullable=False, server_default="0"),
    Column("kind", Text, nullable=False, server_default="schedule"),
    Column("safe", Boolean),
    Column("priority", Integer, nullable=False, server_default="5"),
    Column("expires_at", UtcTime),
    Column("name", Text),
    *_required(Text, "lane", "status"),
    Column("time_limit_s", Double, nullable=False),
    Column("idempotency_key", Text),
    Column("request_sha256", Text, nullable=False),
    Column("created_at", UtcTime, nullable=False),
    Column("announced_at", UtcTime),
    Column("started_at", UtcTime),
    Column("finished_at", UtcTime),
    Column("attempts", Integer, nullable=False),
    Column("claim", _UUID),
    Column("lease_expires_at", UtcTime),
    Column("progress", JSON(none_as_null=True)),
    Column("submitted_by", Text),
    # The name in one case, for searching. Neither database can be relied on to fold more than ASCII.
    Column("folded_name", Text),
    Column("horizon_start", UtcTime),
    Column("horizon_end", UtcTime),
    Column("proved", Boolean),
    Column("covers_errors", Boolean),
    Column("target_met", Boolean),
    # How often the row was written. Releases before schema 0004 do not count, and triggers refuse their writes by that.
    Column("writes", Integer, default=1, onupdate=text("coalesce(writes, 0) + 1")),
    Index("ix_jobs_key", "key_id", "id"),
    *map(_list_index, ("name", "kind", "status", "name_kind", "name_status", "kind_status", "name_kind_status")),
    Index("ix_jobs_expiry", "status", "expires_at"),
    Index("ix_jobs_queue", "status", "lane", "id"),
    Index("ix_jobs_idempotency", "key_id", "idempotency_key", unique=True),
    Index("ix_jobs_finished_at", "finished_at"),
)
Index("ix_jobs_turn", jobs.c.status, jobs.c.lane, jobs.c.sender_id, jobs.c.priority.desc(), jobs.c.id)

# JSON as text, so that the API can send it on without parsing it.
requests = Table("requests", metadata, _job_id(), Column("document", Text, nullable=False))
results = Table("results", metadata, _job_id(), Column("document", Text, nullable=False))
errors = Table("errors", metadata, _job_id(), *_required(Text, "code", "document"))

iterations = Table(
    "iterations",
    metadata,
    _job_id(),
    # A study runs many solves, and each may count its iterations from 1.
    Column("position", Integer, primary_key=True),
    *_required(Integer, "iteration", "scenarios"),
    Column("lower", Double),
    Column("upper", Double),
    Column("gap", Double),
    Column("seconds", Double, nullable=False),
)

terminal_schedules = Table(
    "terminal_schedules",
    metadata,
    _job_id(),
    Column("device_id", Text, primary_key=True),
    Column("terminal", Integer, primary_key=True),
    Column("step", Integer, primary_key=True),
    Column("starts_at", UtcTime, nullable=False),
    Column("bus", Text, nullable=False),
    Column("is_on", Boolean, nullable=False),
    *_required(Double, "p_kw", "q_kvar", "loss_kw"),
)

# Only for a terminal with `per_phase`. A table of its own, so that no sum over the one above counts a kW twice.
terminal_phase_schedules = Table(
    "terminal_phase_schedules",
    metadata,
    _job_id(),
    Column("device_id", Text, primary_key=True),
    Column("terminal", Integer, primary_key=True),
    Column("phase", Integer, primary_key=True),
    Column("step", Integer, primary_key=True),
    Column("starts_at", UtcTime, nullable=False),
    Column("bus", Text, nullable=False),
    Column("is_on", Boolean, nullable=False),
    *_required(Double, "p_kw", "q_kvar"),
)

storage_schedules = Table(
    "storage_schedules",
    metadata,
    _job_id(),
    Column("device_id", Text, primary_key=True),
    Column("step", Integer, primary_key=True),
    Column("starts_at", UtcTime, nullable=False),
    Column("dcdc_on", Boolean, nullable=False),
    *_required(Double, "p_kw", "dcdc_loss_kw", "battery_loss_kw", "soc_start_kwh", "soc_end_kwh"),
)

curtailment_schedules = Table(
    "curtailment_schedules",
    metadata,
    _job_id(),
    Column("generator_id", Text, primary_key=True),
    Column("step", Integer, primary_key=True),
    Column("starts_at", UtcTime, nullable=False),
    Column("bus", Text, nullable=False),
    Column("cap_kw", Double),
    Column("curtailed_kw", Double, nullable=False),
)

flexibility_schedules = Table(
    "flexibility_schedules",
    metadata,
    _job_id(),
    Column("offer_id", Text, primary_key=True),
    Column("step", Integer, primary_key=True),
    Column("starts_at", UtcTime, nullable=False),
    Column("bus", Text, nullable=False),
    Column("kw", Double, nullable=False),
)

busbar_bands = Table(
    "busbar_bands",
    metadata,
    _job_id(),
    Column("bus", Text, primary_key=True),
    Column("step", Integer, primary_key=True),
    Column("starts_at", UtcTime, nullable=False),
    *_required(Double, "lowest_pu", "highest_pu", "tap_ratio", "lowest_tap_ratio", "highest_tap_ratio"),
)

costs = Table(
    "costs",
    metadata,
    _job_id(),
    Column("currency", Text, nullable=False),
    *_required(Double, "network_losses", "device_losses", "arbitrage"),
    *_required(Double, "curtailment", "flexibility", "starts", "wear", "total"),
    Column("without_devices", Double),
    Column("saving", Double),
    Column("curtailed_kwh", Double),
    Column("curtailed_without_devices_kwh", Double),
    Column("device_value", Double),
    Column("device_value_tolerance", Double),
    Column("device_value_reason", Text),
    Column("security", Double),
)

relaxation_gaps = Table(
    "relaxation_gaps",
    metadata,
    _job_id(),
    Column("number", Integer, primary_key=True),
    *_required(Text, "name", "unit"),
    *_required(Double, "mean", "max"),
)

# No foreign key, since an entry outlives its job.
audit_trail = Table(
    "audit_trail",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("at", UtcTime, nullable=False),
    Column("action", Text, nullable=False),
    Column("job_id", _UUID, nullable=False),
    Column("job_name", Text),
    # The key and its name, or no key and the account that ran a command. `via` is `api`, or that command.
    Column("key_id", Integer),
    Column("actor", Text),
    Column("via", Text, nullable=False),
    Column("detail", JSON(none_as_null=True)),
    Index("ix_audit_trail_at", "at"),
    Index("ix_audit_trail_job", "job_id", "id"),
)

workers = Table(
    "workers",
    metadata,
    Column("id", _UUID, primary_key=True),
    *_required(Text, "lane", "host"),
    Column("pid", Integer, nullable=False),
    Column("expires_at", UtcTime, nullable=False),
)

# When each key last had a job started.
turns = Table(
    "turns",
    metadata,
    Column("lane", Text, primary_key=True),
    Column("sender_id", Integer, primary_key=True),
    Column("taken_at", UtcTime, nullable=False),
)

# Empty, but for the moment in which readiness is checked after a failed write.
write_probes = Table("write_probes", metadata, Column("padding", Text, nullable=False))

# Running totals for the metrics. They outlive a purge, and reading them does not slow as the jobs pile up.
tallies = Table(
    "tallies",
    metadata,
    Column("measure", Text, primary_key=True),
    Column("lane", Text, primary_key=True),
    Column("bucket", Text, primary_key=True),
    Column("jobs", BigInteger, nullable=False),
    Column("seconds", Double, nullable=False),
)
