"""Give caps, flexibility, regulated busbars and costs their tables, and fill them from the stored results."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

UUID = sa.String(36).with_variant(sa.Uuid(as_uuid=False), "postgresql")
TIME = sa.DateTime(timezone=True)
BAND = ("lowest_pu", "highest_pu", "tap_ratio", "lowest_tap_ratio", "highest_tap_ratio")
LEVER_COSTS = ("curtailment", "flexibility", "starts", "wear")


def upgrade() -> None:
    caps = step_table(
        "curtailment_schedules",
        "generator_id",
        *required(sa.Text, "bus"),
        sa.Column("cap_kw", sa.Double),
        *required(sa.Double, "curtailed_kw"),
    )
    offers = step_table("flexibility_schedules", "offer_id", *required(sa.Text, "bus"), *required(sa.Double, "kw"))
    bands = step_table("busbar_bands", "bus", *required(sa.Double, *BAND))
    costs = job_table(
        "costs",
        [],
        *required(sa.Text, "currency"),
        *required(sa.Double, "network_losses", "device_losses", "arbitrage", *LEVER_COSTS, "total"),
        *(sa.Column(name, sa.Double) for name in ("without_devices", "saving")),
        *(sa.Column(name, sa.Double) for name in ("curtailed_kwh", "curtailed_without_devices_kwh")),
    )

    connection = op.get_bind()
    for job_id, result in schedules():
        energy = result.get("curtailed_energy") or {}
        row = {"job_id": job_id, "currency": result["currency"], **dict.fromkeys(LEVER_COSTS, 0.0), **result["cost"]}
        row["curtailed_kwh"] = energy.get("with_devices_kwh")
        row["curtailed_without_devices_kwh"] = energy.get("without_devices_kwh")
        connection.execute(costs.insert(), row)
        for table, items, labels, series in (
            (caps, result.get("curtailment", []), {"generator_id": "id", "bus": "bus"}, ("cap_kw", "curtailed_kw")),
            (offers, result.get("flexibility", []), {"offer_id": "id", "bus": "bus"}, ("kw",)),
            (bands, result["headroom"].get("busbars", []), {"bus": "bus"}, BAND),
        ):
            for item in items:
                rows = [
                    {"job_id": job_id, "step": step, "starts_at": datetime.fromisoformat(start)}
                    | {column: item[field] for column, field in labels.items()}
                    | {name: item[name][step] for name in series}
                    for step, start in enumerate(result["timestamps"])
                ]
                connection.execute(table.insert(), rows)


def required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def job_table(name: str, key: list[str], *columns: sa.Column[Any]) -> sa.Table:
    return op.create_table(
        name,
        *required(UUID, "job_id"),
        *columns,
        sa.PrimaryKeyConstraint("job_id", *key, name=f"pk_{name}"),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=f"fk_{name}_job_id", ondelete="CASCADE"),
    )


def step_table(name: str, owner: str, *columns: sa.Column[Any]) -> sa.Table:
    leading = [*required(sa.Text, owner), *required(sa.Integer, "step"), *required(TIME, "starts_at")]
    return job_table(name, [owner, "step"], *leading, *columns)


def schedules() -> Iterator[tuple[str, Any]]:
    """Each result that is not a study's. One at a time, since each may run to megabytes."""
    connection, results = op.get_bind(), sa.table("results", sa.column("job_id", UUID), sa.column("document"))
    for job_id in connection.scalars(sa.select(results.c.job_id)).all():
        document = connection.execute(sa.select(results.c.document).where(results.c.job_id == job_id)).scalar_one()
        if "kind" not in (result := json.loads(document)):
            yield job_id, result
