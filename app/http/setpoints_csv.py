"""All that a schedule asks to be dispatched, as CSV: a row for each thing and step."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo

from solver_core import Result
from solver_core.formats.schedule_csv import as_text, number_text
from solver_core.schema.frames import phase_powers

COLUMNS = ("start", "end", "kind", "id", "bus", "on", "p_kw", "q_kvar", "proved", "target_met")


@dataclass(frozen=True)
class _Thing:
    """A terminal or one of its phases, a battery, a cap or an offer, step by step."""

    kind: str
    id: str
    bus: str
    on: Sequence[bool]
    p_kw: Sequence[float | None]
    q_kvar: Sequence[float] | None = None
    phase: int | None = None


def setpoints_csv(result: Result, end: datetime, target_met: bool | None, zone: tzinfo) -> bytes:
    """`end` is that of the last step. UTF-8, with a byte-order mark only for text beyond ASCII, as Excel needs."""
    # The job's flag speaks of its contingencies too, but this column of the risk target alone.
    target_met = result.budget_choice.target_met if result.budget_choice and target_met is not None else None
    times = [time.astimezone(zone).isoformat() for time in (*result.timestamps, end)]
    things = [(thing, as_text(thing.id), as_text(thing.bus)) for thing in _things(result)]
    has_phases = any(thing.phase for thing, _, _ in things)
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow((*COLUMNS, "phase") if has_phases else COLUMNS)
    for step in range(len(result.timestamps)):
        for thing, name, bus in things:
            q_kvar = thing.q_kvar[step] if thing.q_kvar else None
            numbers = [thing.on[step], thing.p_kw[step], q_kvar, result.bounds.proved, target_met]
            numbers += [thing.phase] if has_phases else []
            writer.writerow([times[step], times[step + 1], thing.kind, name, bus, *map(number_text, numbers)])
    text = out.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _things(result: Result) -> Iterator[_Thing]:
    for device in result.devices:
        for terminal in device.terminals:
            whole = _Thing("terminal", device.id, terminal.bus, terminal.on, terminal.p_kw, terminal.q_kvar)
            phases = [replace(whole, phase=phase, p_kw=p, q_kvar=q) for phase, p, q in phase_powers(terminal)]
            # In place of the total, so that a sum over the rows counts each kW once.
            yield from phases or [whole]
        if storage := device.storage:
            yield _Thing("storage", device.id, "", storage.dcdc_on, storage.p_kw)
    for caps in result.curtailment:
        yield _Thing("cap", caps.id, caps.bus, [cap is not None for cap in caps.cap_kw], caps.cap_kw)
    for offer in result.flexibility:
        yield _Thing("flexibility", offer.id, offer.bus, [kw > 0 for kw in offer.kw], offer.kw)
