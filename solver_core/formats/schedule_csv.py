"""A schedule as CSV, one row a step."""

import csv
import io
import re
from collections.abc import Iterator, Sequence

from solver_core.schema.result import DeviceSchedule, Result

# A spreadsheet runs a cell that starts with one of these. It may also split cells at a semicolon or a tab.
_FORMULA_START = re.compile(r"(^|[,;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def schedule_csv(result: Result) -> bytes:
    """UTF-8. Text beyond ASCII gets a byte-order mark, without which Excel misreads it."""
    columns: list[tuple[str, Sequence[object]]] = [
        ("step", range(len(result.timestamps))),
        ("timestamp", [start.isoformat().replace("+00:00", "Z") for start in result.timestamps]),
    ]
    for device in result.devices:
        prefix = _FORMULA_START.sub(r"\1'", device.id)
        columns += [(f"{prefix}.{name}", [_number(value) for value in values]) for name, values in _series(device)]
    headers, cells = zip(*columns, strict=True)
    out = io.StringIO()
    csv.writer(out).writerows([headers, *zip(*cells, strict=True)])
    text = out.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _series(device: DeviceSchedule) -> Iterator[tuple[str, Sequence[float]]]:
    for index, terminal in enumerate(device.terminals):
        for name in ("on", "p_kw", "q_kvar", "loss_kw"):
            yield f"terminal_{index}.{name}", getattr(terminal, name)
    if storage := device.storage:
        for name in ("dcdc_on", "p_kw", "dcdc_loss_kw", "battery_loss_kw"):
            yield f"storage.{name}", getattr(storage, name)
        yield "storage.soc_start_kwh", storage.soc_kwh[:-1]
        yield "storage.soc_end_kwh", storage.soc_kwh[1:]


def _number(value: float) -> str:
    """Six decimals at most, and never an exponent, which some control systems cannot read."""
    return f"{value:z.6f}".rstrip("0").removesuffix(".")
