"""Give jobs their horizon, sender's name and verdict, start the audit trail, and shut older releases out.

It adds a table for terminals that set each phase. It also repairs what the first release stored if it went on
running after an earlier migration.
"""

import json
from datetime import UTC, datetime, timedelta
from typing import Any

import sqlalchemy as sa
from alembic import op

from app.store.verdicts import verdict_of

revision = "0004"
down_revision = "0003"

UUID = sa.String(36).with_variant(sa.Uuid(as_uuid=False), "postgresql")
TIME = sa.DateTime(timezone=True)
NEW_COLUMNS: dict[str, Any] = {
    "submitted_by": sa.Text,
    "folded_name": sa.Text,
    "horizon_start": TIME,
    "horizon_end": TIME,
    "proved": sa.Boolean,
    "covers_errors": sa.Boolean,
    "target_met": sa.Boolean,
    "writes": sa.Integer,
}
FLAGS = ("safe", "proved", "covers_errors", "target_met")
# The first release had no lever, and its results lack those costs.
LEVER_COSTS = ("curtailment", "flexibility", "starts", "wear")
COSTS = ("network_losses", "device_losses", "arbitrage", *LEVER_COSTS, "total", "without_devices", "saving")
REFUSAL = "this release of essop is older than the database: stop it, and start the new one"

jobs = sa.table(
    "jobs",
    sa.column("id", UUID),
    sa.column("safe", sa.Boolean),
    *map(sa.column, ("name", "kind", "key_id", "sender_id", "idempotency_key", "created_at")),
    *(sa.column(name, kind) for name, kind in NEW_COLUMNS.items()),
)
keys = sa.table("api_keys", *map(sa.column, ("id", "name", "shares_with")))
costs = sa.table("costs", sa.column("job_id", UUID), *map(sa.column, ("currency", *COSTS)))


def upgrade() -> None:
    for name, kind in NEW_COLUMNS.items():
        op.add_column("jobs", sa.Column(name, kind))
    op.add_column("costs", sa.Column("device_value", sa.Double))
    op.add_column("costs", sa.Column("device_value_tolerance", sa.Double))
    op.add_column("costs", sa.Column("device_value_reason", sa.Text))
    op.add_column("costs", sa.Column("security", sa.Double))
    add_phase_schedules()
    repair_senders()
    describe_jobs()
    start_audit_trail()
    refuse_older_releases()


def add_phase_schedules() -> None:
    name = "terminal_phase_schedules"
    op.create_table(
        name,
        sa.Column("job_id", UUID, sa.ForeignKey("jobs.id", name=f"fk_{name}_job_id", ondelete="CASCADE")),
        sa.Column("device_id", sa.Text),
        *(sa.Column(column, sa.Integer) for column in ("terminal", "phase", "step")),
        sa.Column("starts_at", TIME, nullable=False),
        sa.Column("bus", sa.Text, nullable=False),
        sa.Column("is_on", sa.Boolean, nullable=False),
        *(sa.Column(column, sa.Double, nullable=False) for column in ("p_kw", "q_kvar")),
        sa.PrimaryKeyConstraint("job_id", "device_id", "terminal", "phase", "step", name=f"pk_{name}"),
    )


def repair_senders() -> None:
    """The first release left `sender_id` at 0, and gave a job to its sender even where that key shares another's."""
    op.execute(jobs.update().where(jobs.c.sender_id == 0).values(sender_id=jobs.c.key_id))
    connection, other = op.get_bind(), jobs.alias("other")
    for key_id, owner_id in connection.execute(sa.select(keys.c.id, keys.c.shares_with)).all():
        if owner_id is not None:
            taken = sa.exists().where(other.c.key_id == owner_id, other.c.idempotency_key == jobs.c.idempotency_key)
            op.execute(jobs.update().where(jobs.c.key_id == key_id, ~taken).values(key_id=owner_id))
    sender = sa.select(keys.c.name).where(keys.c.id == jobs.c.sender_id).scalar_subquery()
    op.execute(jobs.update().values(submitted_by=sender, writes=1))


def describe_jobs() -> None:
    """From the documents, which were always right. One job at a time, since each may run to megabytes."""
    connection = op.get_bind()
    with_costs = set(connection.scalars(sa.select(costs.c.job_id)))
    for job_id, name in connection.execute(sa.select(jobs.c.id, jobs.c.name)).all():
        if (request := document("requests", job_id)) is None:
            continue
        start = datetime.fromisoformat(request["horizon"]["start"]).astimezone(UTC)
        minutes = request["horizon"]["step_minutes"] * len(request["prices"]["per_mwh"])
        values = {
            "kind": (request.get("study") or {}).get("kind", "schedule"),
            "folded_name": name and name.casefold(),
            "horizon_start": start,
            "horizon_end": start + timedelta(minutes=minutes),
        }
        if result := document("results", job_id):
            verdict = verdict_of(request, result)
            values |= {flag: getattr(verdict, flag) for flag in FLAGS}
            if "kind" not in result and job_id not in with_costs:
                cost = dict.fromkeys(LEVER_COSTS, 0.0) | result["cost"]
                row = {"job_id": job_id, "currency": result["currency"]} | {name: cost[name] for name in COSTS}
                connection.execute(costs.insert(), row)
        connection.execute(jobs.update().where(jobs.c.id == job_id).values(values))


def document(table_name: str, job_id: str) -> Any:
    table = sa.table(table_name, sa.column("job_id", UUID), sa.column("document"))
    text = op.get_bind().scalar(sa.select(table.c.document).where(table.c.job_id == job_id))
    return text and json.loads(text)


def start_audit_trail() -> None:
    """Who submitted each stored job is known. Who cancelled one is not."""
    trail = op.create_table(
        "audit_trail",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), nullable=False),
        sa.Column("at", TIME, nullable=False),
        sa.Column("action", sa.Text, nullable=False),
        sa.Column("job_id", UUID, nullable=False),
        sa.Column("job_name", sa.Text),
        sa.Column("key_id", sa.Integer),
        sa.Column("actor", sa.Text),
        sa.Column("via", sa.Text, nullable=False),
        sa.Column("detail", sa.JSON),
        sa.PrimaryKeyConstraint("id", name="pk_audit_trail"),
    )
    op.create_index("ix_audit_trail_at", "audit_trail", ["at"])
    op.create_index("ix_audit_trail_job", "audit_trail", ["job_id", "id"])
    known = jobs.c["created_at", "id", "name", "sender_id", "submitted_by"]
    submissions = sa.select(*known, sa.literal("submitted"), sa.literal("api")).order_by(jobs.c.id)
    op.execute(
        trail.insert().from_select(["at", "job_id", "job_name", "key_id", "actor", "action", "via"], submissions)
    )


def refuse_older_releases() -> None:
    """They check the schema only as they start. Whenever they take, end or requeue a job, they set its `claim`."""
    triggers = {
        "older_release_inserts": ("INSERT", "NEW.writes IS NULL"),
        "older_release_updates": ("UPDATE OF claim", "coalesce(NEW.writes, 0) = coalesce(OLD.writes, 0)"),
    }
    if op.get_bind().dialect.name == "postgresql":
        # They take this class of error for an outage, and answer 503.
        op.execute(
            "CREATE FUNCTION refuse_older_essop() RETURNS trigger LANGUAGE plpgsql AS "
            f"$$ BEGIN RAISE object_not_in_prerequisite_state USING MESSAGE = '{REFUSAL}'; END $$"
        )
        action = "EXECUTE FUNCTION refuse_older_essop()"
    else:
        action = f"BEGIN SELECT RAISE(ABORT, '{REFUSAL}'); END"
    for name, (event, condition) in triggers.items():
        op.execute(f"CREATE TRIGGER {name} BEFORE {event} ON jobs FOR EACH ROW WHEN ({condition}) {action}")
