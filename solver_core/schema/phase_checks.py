"""The checks on what is given conductor by conductor. As in `consistency`, any value may be None."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from solver_core.schema.conductors import NEUTRAL
from solver_core.schema.failure import Fault
from solver_core.schema.forecast import ENTRY_KINDS, PowerForecast
from solver_core.schema.job import Job
from solver_core.schema.network import VECTOR_GROUP, Network, Transformer
from solver_core.schema.wiring import Wiring

# By list: the field that holds an element's matrices, the fields that it replaces, and how many of them are required.
_MODELS = {
    "branches": ("wires", ("r_ohm", "x_ohm", "b_us", "g_us"), 2),
    "transformers": (
        "admittance",
        (
            "vk_percent",
            "vkr_percent",
            "no_load_loss_kw",
            "no_load_current_percent",
            "vector_group",
            "zero_sequence_ratio",
        ),
        2,
    ),
    "shunts": ("admittance", ("q_kvar", "p_kw"), 1),
}
_UNBALANCED_ONLY = {
    "buses": ("earth_ohm",),
    "sources": ("phases", "impedance"),
    "branches": ("wires",),
    "transformers": ("vector_group", "zero_sequence_ratio", "admittance"),
    "shunts": ("admittance",),
}
_NEEDS_UNBALANCED = "is for an unbalanced network, and network.unbalanced is not true"
# Each doubles the ways in which a device can run, and the solve tries them all.
_MOST_PER_PHASE_TERMINALS = 4
# As a share of a matrix's largest entry.
_ASYMMETRY = 1e-6


def model_faults(network: Network, incomplete: Sequence[str]) -> Iterator[Fault]:
    """Each element has one model, which suits its network."""
    for kind in _UNBALANCED_ONLY:
        for index, part in enumerate(getattr(network, kind) or []):
            path, ids = f"network.{kind}[{index}]", [name for name in [getattr(part, "id", None)] if name]
            failed = {
                field.removeprefix(f"{path}.").partition(".")[0] for field in incomplete if field.startswith(path)
            }
            for name, message in () if path in failed else _element_faults(network, kind, part, failed):
                yield Fault(field=f"{path}.{name}", message=message, ids=ids)


def _element_faults(network: Network, kind: str, part: Any, failed: set[str]) -> Iterator[tuple[str, str]]:
    if network.unbalanced is False:
        yield from ((name, _NEEDS_UNBALANCED) for name in _UNBALANCED_ONLY[kind] if getattr(part, name) is not None)
    if kind in _MODELS:
        matrices, replaced, required = _MODELS[kind]
        if getattr(part, matrices) is None and matrices not in failed:
            missing = [name for name in replaced[:required] if getattr(part, name) is None and name not in failed]
            yield from ((name, "is required") for name in missing)
        else:
            yield from (
                (name, f"cannot go with {matrices}, which replaces it") for name in replaced if getattr(part, name)
            )
    if network.unbalanced and not failed:
        yield from _matrix_faults(kind, part)
        yield from _winding_faults(part) if kind == "transformers" else ()
    if kind == "transformers" and part.single_phase and part.admittance is None and "admittance" not in failed:
        yield "single_phase", "needs an admittance, which says how the unit is wired"


def _matrix_faults(kind: str, part: Any) -> Iterator[tuple[str, str]]:
    field = "impedance" if kind == "sources" else _MODELS[kind][0] if kind in _MODELS else ""
    if kind == "sources" and len(set(part.phases or [])) < len(part.phases or []):
        yield "phases", "lists a phase twice"
    if (model := getattr(part, field, None)) is None:
        return
    size = (
        len(part.phases or "123") if kind == "sources" else len(model.conductors + getattr(model, "lv_conductors", []))
    )
    if len(getattr(model, "to_conductors", None) or "") not in (0, size):
        yield f"{field}.to_conductors", f"must list {size} conductors, as `conductors` does"
    for name in ("r_ohm", "x_ohm", "b_us", "g_us", "g_s", "b_s"):
        if (rows := getattr(model, name, None)) is None:
            continue
        if len(rows) != size or any(len(row) != size for row in rows):
            yield f"{field}.{name}", f"must have {size} rows of {size} numbers, one for each conductor"
        elif kind == "branches" and not _is_symmetric(rows):
            yield f"{field}.{name}", "must be symmetric: give the whole matrix, and not one triangle of it"
        elif name == "r_ohm" and min(rows[at][at] for at in range(size)) < 0:
            yield f"{field}.{name}", "has a negative resistance on its diagonal"


def _is_symmetric(rows: list[list[float]]) -> bool:
    allowed = _ASYMMETRY * max(abs(value) for row in rows for value in row)
    return all(abs(value - rows[j][i]) <= allowed for i, row in enumerate(rows) for j, value in enumerate(row))


def _winding_faults(unit: Transformer) -> Iterator[tuple[str, str]]:
    if unit.shift_deg:
        yield "shift_deg", "is for a balanced network; here the vector group or the admittance gives the shift"
    if unit.admittance:
        return
    if (found := re.match(VECTOR_GROUP, unit.vector_group or "")) is None:
        yield "vector_group", "is required on an unbalanced network, such as Dyn11"
        return
    high, low, clock = found.groups()
    if int(clock) % 2 != ((high == "D") != (low in ("d", "zn"))):
        yield "vector_group", f"{high}{low} windings need an {'even' if int(clock) % 2 else 'odd'} clock number"
    if unit.zero_sequence_ratio is None and (low == "zn" or high + low in ("Yyn", "YNy")):
        yield "zero_sequence_ratio", f"is required for {high}{low}, where it is far from 1; see the test certificate"


def connection_faults(job: Job) -> Iterator[Fault]:
    """Of a job whose network is sound: every entry and terminal has the conductors that it needs."""
    wiring = Wiring(job.network) if job.network.unbalanced else None
    for kind in ENTRY_KINDS:
        for index, entry in enumerate(getattr(job.forecast, kind, None) or []):
            for name, message in _entry_faults(entry, wiring):
                ids = [each for each in (entry.id, entry.bus) if each]
                yield Fault(field=f"forecast.{kind}[{index}].{name}", message=message, ids=ids)
    for index, device in enumerate(job.devices):
        for place, terminal in enumerate(device.terminals or []):
            field, phases = f"devices[{index}].terminals[{place}]", wiring.phases(terminal.bus) if wiring else []
            if terminal.per_phase and wiring is None:
                yield Fault(field=f"{field}.per_phase", message=_NEEDS_UNBALANCED, ids=[device.id])
            elif terminal.per_phase and 0 < len(phases) < 3:
                message = f"needs three phases, and bus {terminal.bus!r} has {_listed(phases)}"
                yield Fault(field=f"{field}.per_phase", message=message, ids=[device.id, terminal.bus])
            elif wiring and (lack := _return_fault(terminal.bus, wiring)):
                yield Fault(field=f"{field}.bus", message=lack, ids=[device.id, terminal.bus])
        if sum(bool(terminal.per_phase) for terminal in device.terminals or []) > _MOST_PER_PHASE_TERMINALS:
            message = f"at most {_MOST_PER_PHASE_TERMINALS} of a device's terminals may have per_phase"
            yield Fault(field=f"devices[{index}].terminals", message=message, ids=[device.id])
    for index, offer in enumerate(job.flexibility):
        if wiring and (lack := _return_fault(offer.bus, wiring)):
            yield Fault(field=f"flexibility[{index}].bus", message=lack, ids=[offer.bus])


def _entry_faults(entry: PowerForecast, wiring: Wiring | None) -> Iterator[tuple[str, str]]:
    if wiring is None:
        yield from ((name, _NEEDS_UNBALANCED) for name in ("phases", "connection") if getattr(entry, name))
        return
    live = wiring.phases(entry.bus)
    phases = entry.phases or live
    if not live or None in phases:
        return
    if len(set(phases)) < len(phases):
        yield "phases", "lists a phase twice"
    elif dead := [phase for phase in phases if phase not in live]:
        yield "phases", f"bus {entry.bus!r} has {_listed(live)}, and no supply on {_listed(dead)}"
    elif entry.connection == "delta" and len(phases) < 2:
        yield "connection", f"delta needs two or three phases, and it has {_listed(phases)}"
    elif entry.connection in (None, "wye") and (lack := _return_fault(entry.bus, wiring)):
        yield "bus", lack


def _return_fault(bus: str, wiring: Wiring) -> str | None:
    if bus in wiring.neutrals and wiring.phases(bus) and not wiring.is_live(bus, NEUTRAL):
        return f"the neutral of bus {bus!r} reaches no transformer and no earth; give a bus on it an earth_ohm"
    return None


def broken_conductors(before: Network, after: Network) -> Iterator[str]:
    """The buses that some switching leaves with a part of their supply."""
    if not before.unbalanced:
        return
    old, new = Wiring(before), Wiring(after)
    for bus in before.buses:
        lost = [
            each for each in (*old.phases(bus.id), NEUTRAL) if old.is_live(bus.id, each) > new.is_live(bus.id, each)
        ]
        if lost and new.phases(bus.id):
            yield f"bus {bus.id!r} is still fed, but has lost {_listed(lost)}"


def _listed(conductors: list[int]) -> str:
    return " and ".join("its neutral" if each == NEUTRAL else f"phase {each}" for each in conductors)
