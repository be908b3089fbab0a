"""A schedule as CSV, one row a step."""

import csv
import io
import re
from collections.abc import Iterator, Sequence

from solver_core.schema.frames import schedule_columns
from solver_core.schema.result import Result

# A spreadsheet runs a cell that starts with one of these. It may also split cells at a semicolon or a tab.
_FORMULA_START = re.compile(r"(^|[,;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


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


def number_text(value: float | None) -> str:
    """Six decimals at most, and never an exponent, which some control systems cannot read."""
    return "" if value is None else f"{value:z.6f}".rstrip("0").removesuffix(".")


def as_text(name: str) -> str:
    """With an apostrophe wherever a spreadsheet would start a formula."""
    return _FORMULA_START.sub(r"\1'", name)
