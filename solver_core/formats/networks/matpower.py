"""A MATPOWER case, from per unit to the job's units."""

import math

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.networks.draft import Draft
from solver_core.formats.networks.matlab import INDEXES, Case, parse_case
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.shapes import Curve, Shape

Record = dict[str, float]
Floats = NDArray[np.float64]

_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_COLUMNS_USED = {
    "bus": ("idx_bus", "BUS_I BUS_TYPE PD QD GS BS VM VA BASE_KV VMAX VMIN"),
    "gen": ("idx_gen", "GEN_BUS PG QG VG GEN_STATUS"),
    "branch": ("idx_brch", "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS"),
}
_FIELDS_READ = ("version", "baseMVA", "bus", "gen", "branch", "dcline")
_DEMANDS = ("demandP", "demandQ")
_STEPS_OF_A_DAY = (24, 48, 96, 144, 288, 1440)
# A transformer's limit is required, so one with no rating gets a limit that no current reaches.
_UNLIMITED_PERCENT = 1e6
_SQRT3 = math.sqrt(3)


def read_matpower(text: str, draft: Draft) -> None:
    read_case(parse_case(text, draft.where), draft)


def read_case(case: Case, draft: Draft) -> None:
    if (version := case.others.get("version", "2")) != "2":
        raise refusal(draft.where, f"mpc.version is {quoted(version)}, and only version 2 is read")
    base = case.matrices.get("baseMVA")
    if base is None or base.size != 1 or not 1e-9 < base.item() < 1e9:
        raise refusal(draft.where, "mpc.baseMVA must be given, as one positive number")
    buses, generators, branches = (_records(case, name, draft.where) for name in _COLUMNS_USED)
    if unknown := [_name(bus["BUS_I"]) for bus in buses if not bus["BASE_KV"] > 1e-9]:
        raise refusal(
            draft.where, f"ohms and amperes need BASE_KV, which these buses lack: {listing(unknown)}", unknown
        )

    per_phase = bool(buses) and all(_is_phase_voltage(bus["BASE_KV"]) for bus in buses)
    if per_phase:
        draft.note("BASE_KV is a line voltage over √3, so the case is per phase: its powers were multiplied by 3.")
    kw_per_mw = 3e3 if per_phase else 1e3
    kv = {_name(bus["BUS_I"]): bus["BASE_KV"] * (_SQRT3 if per_phase else 1) for bus in buses}
    kv = {name: round(value, 3) for name, value in kv.items()} if per_phase else kv
    isolated = {_name(bus["BUS_I"]) for bus in buses if bus["BUS_TYPE"] == _ISOLATED}

    demands = _demands(case, len(buses))
    _add_buses(draft, buses, kv, kw_per_mw, demands)
    _add_generators(draft, generators, buses, kw_per_mw)
    _add_branches(draft, branches, kv, isolated, base.item() * kw_per_mw, kw_per_mw)
    for number, line in enumerate(case.matrices.get("dcline", []), start=1):
        if len(line) < 3 or line[2]:
            draft.unsupported(f"dcline {number}", "DC line; an SOP belongs in the job's devices")
    if unused := [name for name in (*case.matrices, *case.others) if name not in (*_FIELDS_READ, *demands)]:
        draft.note(f"these fields were not used: {listing(unused)}.")


def _records(case: Case, name: str, where: str) -> list[Record]:
    if name not in case.matrices:
        raise refusal(where, f"the case has no matrix mpc.{name}")
    matrix, (function, names) = case.matrices[name], _COLUMNS_USED[name]
    columns = {column: INDEXES[function][column] for column in names.split()}
    if matrix.size and matrix.shape[1] < max(columns.values()):
        raise refusal(where, f"mpc.{name} has {matrix.shape[1]} columns, but needs {max(columns.values())}")
    records = [{column: row[index - 1] for column, index in columns.items()} for row in matrix.tolist()]
    for number, record in enumerate(records, start=1):
        if record.get("RATE_A") == math.inf:
            record["RATE_A"] = 0
        for column, value in record.items():
            if not abs(value) < 1e15:
                raise refusal(where, f"mpc.{name}, row {number}: {column} is {value:g}, which is not a usable number")
    return records


def _name(number: float) -> str:
    return f"{number:.15g}"


def _is_phase_voltage(kv: float) -> bool:
    """True for the likes of 12/√3: not a whole number of volts, until it is multiplied by √3."""

    def whole(volts: float) -> bool:
        return math.isclose(volts, round(volts), rel_tol=2e-8)

    return whole(1e3 * kv * _SQRT3) and not whole(1e3 * kv)


def _demands(case: Case, buses: int) -> dict[str, Floats]:
    """ATTEST's cases hold a day's MW and Mvar, with a row for each bus and a column for each step."""
    found = {name: case.matrices[name] for name in _DEMANDS if name in case.matrices}
    steps = found["demandP"].shape[1] if "demandP" in found else 0
    fit = all(rows.shape == (buses, steps) and (np.abs(rows) < 1e15).all() for rows in found.values())
    return found if fit and steps in _STEPS_OF_A_DAY else {}


def _add_demand(draft: Draft, bus: Record, day: list[Floats], kw_per_mw: float) -> None:
    """PD and QD stay its powers, so the day's are multipliers of them. One that is zero becomes the day's peak."""
    name, powers, curves = _name(bus["BUS_I"]), [bus["PD"], bus["QD"]], []
    for at, values in enumerate(day):
        powers[at] = powers[at] or float(values[np.abs(values).argmax()])
        curves.append(Curve.of_means(values / (powers[at] or 1), 24 / len(values)))
    if not any(powers):
        return
    profile, sign = f"demand {name}" if curves else None, -1 if powers[0] < 0 else 1
    p_kw, q_kvar = (sign * kw_per_mw * power for power in powers)
    draft.add_power("loads" if sign > 0 else "generation", name, p_kw, q_kvar, profile)
    if profile:
        draft.shapes[profile] = Shape(*curves)


def _add_buses(
    draft: Draft, buses: list[Record], kv: dict[str, float], kw_per_mw: float, demands: dict[str, Floats]
) -> None:
    if demands:
        draft.note(
            f"{' and '.join(demands)} were read as one day from midnight, in {len(demands['demandP'][0])} steps."
        )
    for row, bus in enumerate(buses):
        name = _name(bus["BUS_I"])
        if bus["BUS_TYPE"] not in (1, _PV, _REFERENCE, _ISOLATED):
            raise refusal(draft.where, f"bus {name} has type {bus['BUS_TYPE']:g}, which is not 1, 2, 3 or 4", [name])
        # Equal limits pin a reference bus. On any other bus they are a placeholder, which no power flow could meet.
        limits = {} if bus["VMIN"] == bus["VMAX"] else {"v_min_pu": bus["VMIN"], "v_max_pu": bus["VMAX"]}
        draft.add("buses", id=name, vn_kv=kv[name], **limits)
        _add_demand(draft, bus, [rows[row] for rows in demands.values()], kw_per_mw)
        draft.source_angle_degrees[name] = bus["VA"]
        if bus["GS"] or bus["BS"]:
            draft.add("shunts", id=f"shunt {name}", bus=name, q_kvar=kw_per_mw * bus["BS"], p_kw=kw_per_mw * bus["GS"])


def _add_generators(draft: Draft, generators: list[Record], buses: list[Record], kw_per_mw: float) -> None:
    types = {_name(bus["BUS_I"]): bus["BUS_TYPE"] for bus in buses}
    held_pu: dict[str, float | None] = {bus: None for bus, kind in types.items() if kind == _REFERENCE}
    idle = []
    for number, generator in enumerate(generators, start=1):
        bus = _name(generator["GEN_BUS"])
        if generator["GEN_STATUS"] <= 0:
            idle.append(f"gen {number}")
        elif bus in held_pu:
            held_pu[bus] = generator["VG"]
        else:
            if types.get(bus) == _PV:
                draft.unsupported(f"gen {number} at bus {bus}", "voltage-controlled generator", "fixed at PG and QG")
            draft.add_power("generation", bus, kw_per_mw * generator["PG"], kw_per_mw * generator["QG"])
    for bus, v_pu in held_pu.items():
        if v_pu is None:
            draft.note(f"reference bus {bus} has no generator in service, so it is no source.")
        else:
            draft.add("sources", bus=bus, v_pu=v_pu)
    if not draft.parts["sources"]:
        problem = f"reference bus {listing(held_pu)} has no generator in service" if held_pu else "no bus is of type 3"
        raise refusal(draft.where, f"the network has no source, as {problem}", held_pu)
    if idle:
        draft.note(f"left out, being out of service: {listing(idle, len(idle))}.")


def _add_branches(
    draft: Draft, branches: list[Record], kv: dict[str, float], isolated: set[str], base_kva: float, kw_per_mw: float
) -> None:
    counts: dict[str, int] = {}
    unrated = []
    for branch in branches:
        ends = _name(branch["F_BUS"]), _name(branch["T_BUS"])
        name = "-".join(ends)
        counts[name] = counts.get(name, 0) + 1
        name += f" #{counts[name]}" if counts[name] > 1 else ""
        if missing := [bus for bus in ends if bus not in kv]:
            raise refusal(draft.where, f"branch {name} ends at bus {missing[0]}, which is not in mpc.bus", [name])
        in_service = bool(branch["BR_STATUS"]) and isolated.isdisjoint(ends)
        limit_kva = kw_per_mw * branch["RATE_A"]
        draft.phase_shift_degrees[name] = branch["SHIFT"]
        if kv[ends[0]] != kv[ends[1]] or branch["TAP"] not in (0, 1) or branch["SHIFT"]:
            _add_transformer(draft, name, branch, kv, in_service, base_kva, limit_kva)
            unrated += [] if limit_kva else [name]
            continue
        base_ohm = 1e3 * kv[ends[0]] ** 2 / base_kva
        draft.add(
            "branches",
            id=name,
            from_bus=ends[0],
            to_bus=ends[1],
            r_ohm=branch["BR_R"] * base_ohm,
            x_ohm=branch["BR_X"] * base_ohm,
            b_us=1e6 * branch["BR_B"] / base_ohm or None,
            max_current_a=limit_kva / (_SQRT3 * kv[ends[0]]) or None,
            in_service=None if in_service else False,
        )
    if unrated:
        draft.note(f"these transformers have no rating, so their current is not limited: {listing(unrated)}.")


def _add_transformer(
    draft: Draft, name: str, branch: Record, kv: dict[str, float], in_service: bool, base_kva: float, limit_kva: float
) -> None:
    tapped, other = _name(branch["F_BUS"]), _name(branch["T_BUS"])
    high, low = (tapped, other) if kv[tapped] >= kv[other] else (other, tapped)
    ratio, impedance_pu = branch["TAP"] or 1.0, math.hypot(branch["BR_R"], branch["BR_X"])
    if branch["BR_X"] < 0 or impedance_pu < 1e-12 or ratio < 1e-12:
        draft.unsupported(f"branch {name}", "transformer with no impedance, or a negative reactance or ratio")
        return
    # A rating such as 9900 stands for "plenty", and on it the short-circuit voltage would pass 100 %.
    rating_kva = min(limit_kva or base_kva, 0.5 * base_kva / impedance_pu)
    draft.phase_shift_degrees[name] *= 1 if high == tapped else -1
    draft.add(
        "transformers",
        id=name,
        hv_bus=high,
        lv_bus=low,
        rating_kva=rating_kva,
        vn_hv_kv=kv[high],
        vn_lv_kv=kv[low],
        vk_percent=100 * impedance_pu * rating_kva / base_kva,
        vkr_percent=100 * branch["BR_R"] * rating_kva / base_kva,
        tap_ratio=ratio,
        tap_side="hv" if high == tapped else "lv",
        max_loading_percent=100 * limit_kva / rating_kva if limit_kva else _UNLIMITED_PERCENT,
        in_service=None if in_service else False,
    )
    if branch["BR_B"] and in_service:
        for bus, share in ((tapped, 0.5 / ratio**2), (other, 0.5)):
            draft.add("shunts", id=f"{name} at bus {bus}", bus=bus, q_kvar=share * branch["BR_B"] * base_kva)
