"""The one way into a final state, and the rows that a result becomes."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any, Self

from sqlalchemy import ColumnElement, Connection, Double, Table, insert, select, update

from app.store import tallies
from app.store.database import now
from app.store.tables import (
    busbar_bands,
    costs,
    curtailment_schedules,
    errors,
    flexibility_schedules,
    jobs,
    relaxation_gaps,
    requests,
    results,
    storage_schedules,
    terminal_phase_schedules,
    terminal_schedules,
)
from app.store.verdicts import Verdict, verdict_of
from essop.states import Status
from solver_core.schema.conductors import PHASES
from solver_core.schema.failure import JobError

Row = dict[str, Any]
# So that no statement comes near the database's time-out.
_BATCH = 5000


@dataclass(frozen=True)
class Outcome:
    """A final status, with the JSON of the result if it is `succeeded`, and of the error if not."""

    status: Status
    document: str

    @classmethod
    def without_result(cls, status: Status, code: str, message: str) -> Self:
        return cls(status, JobError(code=code, message=message).model_dump_json())


def conclude(connection: Connection, job_id: str, provided: ColumnElement[bool], outcome: Outcome) -> bool:
    """End the job if the condition still holds. Of all who race to end it, one alone gets True."""
    content = json.loads(outcome.document)
    verdict = _verdict(connection, job_id, content) if outcome.status == "succeeded" else Verdict()
    finished_at = now(connection)
    change = update(jobs).where(jobs.c.id == job_id, provided)
    change = change.values(status=outcome.status, finished_at=finished_at, claim=None, lease_expires_at=None)
    change = change.values(asdict(verdict))
    job = connection.execute(change.returning(jobs.c.lane, jobs.c.created_at, jobs.c.started_at)).first()
    if job is None:
        return False
    for table, rows in _rows(outcome, content).items():
        for start in range(0, len(rows), _BATCH):
            connection.execute(insert(table), [{"job_id": job_id, **row} for row in rows[start : start + _BATCH]])
    tallies.count_job(connection, job.lane, outcome.status, job.created_at, job.started_at, finished_at)
    return True


def _verdict(connection: Connection, job_id: str, result: Row) -> Verdict:
    request = connection.execute(select(requests.c.document).where(requests.c.job_id == job_id)).scalar_one()
    return verdict_of(json.loads(request), result)


def _rows(outcome: Outcome, content: Row) -> dict[Table, list[Row]]:
    if outcome.status != "succeeded":
        return {errors: [{"code": content["code"], "document": outcome.document}]}
    rows: dict[Table, list[Row]] = {results: [{"document": outcome.document}]}
    # A study's schedules are not for dispatch, so they never reach the tables that a control system reads.
    if is_schedule(content):
        starts = [datetime.fromisoformat(timestamp) for timestamp in content["timestamps"]]
        for table, rows_of in (
            (terminal_schedules, _terminal_rows),
            (terminal_phase_schedules, _phase_rows),
            (storage_schedules, _storage_rows),
        ):
            rows[table] = [row for device in content["devices"] for row in rows_of(device, starts)]
        for table, items, labels in (
            (curtailment_schedules, content["curtailment"], {"generator_id": "id", "bus": "bus"}),
            (flexibility_schedules, content["flexibility"], {"offer_id": "id", "bus": "bus"}),
            (busbar_bands, content["headroom"]["busbars"], {"bus": "bus"}),
        ):
            rows[table] = [row for item in items for row in _step_rows(table, item, labels, starts)]
        rows[costs] = [_cost_row(content)]
        rows[relaxation_gaps] = content["relaxation_gaps"]
    return rows


def is_schedule(result: Row) -> bool:
    """Only a study's result has a kind."""
    return "kind" not in result


def _terminal_rows(device: Row, starts: list[datetime]) -> Iterator[Row]:
    for terminal, step, row in _terminal_steps(device, starts):
        yield row | {name: terminal[name][step] for name in ("p_kw", "q_kvar", "loss_kw")}


def _phase_rows(device: Row, starts: list[datetime]) -> Iterator[Row]:
    for terminal, step, row in _terminal_steps(device, starts):
        if terminal["phase_p_kw"]:
            for phase, p_kw, q_kvar in zip(PHASES, terminal["phase_p_kw"], terminal["phase_q_kvar"], strict=True):
                yield row | {"phase": phase, "p_kw": p_kw[step], "q_kvar": q_kvar[step]}


def _terminal_steps(device: Row, starts: list[datetime]) -> Iterator[tuple[Row, int, Row]]:
    """Each terminal and step, with the columns that both of the terminals' tables have."""
    for index, terminal in enumerate(device["terminals"]):
        labels = {"device_id": device["id"], "terminal": index, "bus": terminal["bus"]}
        for step, starts_at in enumerate(starts):
            yield terminal, step, labels | {"step": step, "starts_at": starts_at, "is_on": terminal["on"][step]}


def _storage_rows(device: Row, starts: list[datetime]) -> Iterator[Row]:
    if storage := device["storage"]:
        for step, starts_at in enumerate(starts):
            yield {
                "device_id": device["id"],
                "step": step,
                "starts_at": starts_at,
                "soc_start_kwh": storage["soc_kwh"][step],
                "soc_end_kwh": storage["soc_kwh"][step + 1],
                **{name: storage[name][step] for name in ("dcdc_on", "p_kw", "dcdc_loss_kw", "battery_loss_kw")},
            }


def _step_rows(table: Table, item: Row, labels: dict[str, str], starts: list[datetime]) -> Iterator[Row]:
    """`labels` gives the item's field for each column of text. Each column of numbers has its series' name."""
    fixed = {column: item[field] for column, field in labels.items()}
    series = [column.name for column in table.columns if isinstance(column.type, Double)]
    for step, starts_at in enumerate(starts):
        yield {**fixed, "step": step, "starts_at": starts_at, **{name: item[name][step] for name in series}}


def _cost_row(result: Row) -> Row:
    energy = result["curtailed_energy"] or {}
    return {
        "currency": result["currency"],
        **result["cost"],
        "curtailed_kwh": energy.get("with_devices_kwh"),
        "curtailed_without_devices_kwh": energy.get("without_devices_kwh"),
    }
