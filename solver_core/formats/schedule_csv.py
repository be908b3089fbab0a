"""A schedule as CSV, one row a step: written from a result, and read back for an evaluation."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from solver_core.formats.refusal import quoted, refusal
from solver_core.formats.text import decode
from solver_core.schema.conductors import PHASES
from solver_core.schema.device import Device
from solver_core.schema.frames import schedule_columns
from solver_core.schema.job import Job
from solver_core.schema.result import Result

# A spreadsheet runs a cell that starts with one of these. It may also split cells at a semicolon or a tab.
_FORMULA_START = re.compile(r"(^|[,;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
# The columns that follow from the set-points. An evaluation works them out afresh.
_DERIVED = re.compile(r"timestamp|horizon\.(cost|curtailed)\.\w+|.*\.(busbar\.\w+|\w*loss_kw|curtailed_kw)", re.DOTALL)


def schedule_csv(result: Result) -> bytes:
    """UTF-8. Text beyond ASCII gets a byte-order mark, without which Excel misreads it."""
    columns: list[tuple[str, Sequence[object]]] = [
        ("step", range(len(result.timestamps))),
        ("timestamp", [start.isoformat().replace("+00:00", "Z") for start in result.timestamps]),
    ]
    for owner, name, values in _columns(result):
        prefix = as_text(owner)
        columns.append((f"{prefix}.{name}", [number_text(value) for value in values]))
    headers, cells = zip(*columns, strict=True)
    out = io.StringIO()
    csv.writer(out).writerows([headers, *zip(*cells, strict=True)])
    text = out.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _columns(result: Result) -> Iterator[tuple[str, str, Sequence[float | None]]]:
    yield from schedule_columns(result)
    # In the first row alone, so that a column's sum is still right.
    for name, total in _totals(result):
        yield "horizon", name, [total, *[None] * (len(result.timestamps) - 1)]


def _totals(result: Result) -> Iterator[tuple[str, float | None]]:
    costs = {f"cost.{name}": getattr(result.cost, name) for name in ("curtailment", "flexibility", "starts", "wear")}
    if result.curtailment or result.flexibility or any(costs.values()):
        yield from costs.items()
    if energy := result.curtailed_energy:
        yield "curtailed.with_devices_kwh", energy.with_devices_kwh
        yield "curtailed.without_devices_kwh", energy.without_devices_kwh


def read_schedule_csv(content: bytes, name: str, job: Job) -> dict[str, list[dict[str, Any]]]:
    """An evaluation's `devices`, `curtailment` and `flexibility`, from the file `name`. Raises InvalidJobError."""
    columns = _Columns(content, name)
    capped = [entry.id for entry in job.forecast.generation if entry.id and entry.curtailment]
    given: dict[str, list[dict[str, Any]]] = {
        "devices": [_given_device(columns, device) for device in job.devices],
        "curtailment": [
            {"id": owner, "cap_kw": columns.take(owner, "curtailment.cap_kw", may_be_empty=True)}
            for owner in capped
            if columns.has(owner, "curtailment.cap_kw")
        ],
        "flexibility": [
            {"id": offer.id, "kw": columns.take(offer.id, "flexibility.kw")}
            for offer in job.flexibility
            if columns.has(offer.id, "flexibility.kw")
        ],
    }
    columns.require_all_taken()
    return given


class _Columns:
    """A file's columns. Each is taken once, so that a set-point that the job has no place for is noticed."""

    def __init__(self, content: bytes, name: str) -> None:
        self._name = name
        try:
            headers, *rows = list(filter(any, csv.reader(io.StringIO(decode(content, name).content)))) or [[]]
        except csv.Error as error:
            raise refusal(name, f"is not valid CSV: {error}") from None
        if headers[:1] != ["step"] or not rows:
            raise refusal(name, "holds no schedule: expected the file that --csv writes, whose first column is step")
        if repeated := [header for header, uses in Counter(headers).items() if uses > 1]:
            raise refusal(name, f"has the column {quoted(repeated[0])} twice")
        for step, row in enumerate(rows):
            if row[0] != str(step):
                raise refusal(name, f"has step {quoted(row[0])} where step {step} belongs")
            if len(row) != len(headers):
                raise refusal(name, f"step {step} has {len(row)} cells for {len(headers)} columns")
        self._cells = dict(list(zip(headers, zip(*rows, strict=True), strict=True))[1:])

    def has(self, owner: str, field: str) -> bool:
        return f"{as_text(owner)}.{field}" in self._cells

    def take(self, owner: str, field: str, may_be_empty: bool = False) -> list[float | None]:
        header = f"{as_text(owner)}.{field}"
        if header not in self._cells:
            raise refusal(self._name, f"has no column {header!r}", [owner])
        cells = enumerate(self._cells.pop(header))
        return [None if may_be_empty and not cell else self._number(header, step, cell) for step, cell in cells]

    def require_all_taken(self) -> None:
        if strays := [header for header in self._cells if not _DERIVED.fullmatch(header)]:
            raise refusal(self._name, f"the column {quoted(strays[0])} is no set-point of this job")

    def _number(self, header: str, step: int, cell: str) -> float:
        if header.endswith((".on", ".dcdc_on")):
            if cell in ("0", "1"):
                return cell == "1"
            raise refusal(self._name, f"{header!r} must be 0 or 1 in step {step}, not {quoted(cell)}")
        with suppress(ValueError):
            if math.isfinite(float(cell)):
                return float(cell)
        raise refusal(self._name, f"{header!r} must be a number in step {step}, not {quoted(cell)}")


def _given_device(columns: _Columns, device: Device) -> dict[str, Any]:
    given: dict[str, Any] = {"id": device.id, "terminals": []}
    for index, terminal in enumerate(device.terminals):
        own: dict[str, Any] = {"bus": terminal.bus}
        own |= {field: columns.take(device.id, f"terminal_{index}.{field}") for field in ("on", "p_kw", "q_kvar")}
        phases = [f"terminal_{index}.phase_{phase}" for phase in PHASES]
        if terminal.per_phase and columns.has(device.id, f"{phases[0]}.p_kw"):
            for field in ("p_kw", "q_kvar"):
                own[f"phase_{field}"] = [columns.take(device.id, f"{phase}.{field}") for phase in phases]
        given["terminals"].append(own)
    if device.storage:
        storage = {field: columns.take(device.id, f"storage.{field}") for field in ("dcdc_on", "p_kw")}
        starts_kwh, ends_kwh = (columns.take(device.id, f"storage.soc_{side}_kwh") for side in ("start", "end"))
        given["storage"] = storage | {"soc_kwh": [starts_kwh[0], *ends_kwh]}
    return given


def number_text(value: float | None) -> str:
    """Six decimals at most, and never an exponent, which some control systems cannot read."""
    return "" if value is None else f"{value:z.6f}".rstrip("0").removesuffix(".")


def as_text(name: str) -> str:
    """With an apostrophe wherever a spreadsheet would start a formula."""
    return _FORMULA_START.sub(r"\1'", name)
