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
    for owner, name, values in _columns(result):
        prefix = as_text(owner)
        columns.append((f"{prefix}.{name}", [number_text(value) for value in values]))
    headers, cells = zip(*columns, strict=True)
    out = io.StringIO()
    csv.writer(out).writerows([headers, *zip(*cells, strict=True)])
    text = out.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _columns(result: Result) -> Iterator[tuple[str, str, Sequence[float | None]]]:
    """Whose each column is, its name and its values. The devices come first, so that their columns never move."""
    for device in result.devices:
        for name, values in _series(device):
            yield device.id, name, values
    for caps in result.curtailment:
        yield caps.id, "curtailment.cap_kw", caps.cap_kw
        yield caps.id, "curtailment.curtailed_kw", caps.curtailed_kw
    for offer in result.flexibility:
        yield offer.id, "flexibility.kw", offer.kw
    for busbar in result.headroom.busbars:
        for name in ("lowest_pu", "highest_pu", "tap_ratio", "lowest_tap_ratio", "highest_tap_ratio"):
            yield busbar.bus, f"busbar.{name}", getattr(busbar, name)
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


def _series(device: DeviceSchedule) -> Iterator[tuple[str, Sequence[float]]]:
    for index, terminal in enumerate(device.terminals):
        for name in ("on", "p_kw", "q_kvar", "loss_kw"):
            yield f"terminal_{index}.{name}", getattr(terminal, name)
    if storage := device.storage:
        for name in ("dcdc_on", "p_kw", "dcdc_loss_kw", "battery_loss_kw"):
            yield f"storage.{name}", getattr(storage, name)
        yield "storage.soc_start_kwh", storage.soc_kwh[:-1]
        yield "storage.soc_end_kwh", storage.soc_kwh[1:]


def number_text(value: float | None) -> str:
    """Six decimals at most, and never an exponent, which some control systems cannot read."""
    return "" if value is None else f"{value:z.6f}".rstrip("0").removesuffix(".")


def as_text(name: str) -> str:
    """With an apostrophe wherever a spreadsheet would start a formula."""
    return _FORMULA_START.sub(r"\1'", name)
