"""The columns that tables of buses, branches, transformers and loads may have, and how a header is matched to them."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.tables.sheet import Row
from solver_core.formats.tables.table import Column, Table, columns_of, key_of

Kind = Literal["buses", "branches", "transformers", "powers"]


@dataclass(frozen=True)
class Quantity:
    """`names` are the headers that mean it. `units` are those it may be given in, with the factor to its own."""

    names: str
    units: Mapping[str, float] = field(default_factory=lambda: {"": 1})


_KW, _KVAR = {"kw": 1, "mw": 1e3}, {"kvar": 1, "mvar": 1e3}
_KV, _PU, _PERCENT = {"kv": 1, "v": 1e-3}, {"pu": 1, "": 1}, {"percent": 1}
_OHM, _OHM_PER_KM = {"ohm": 1, "ohms": 1}, {"ohmperkm": 1, "ohmkm": 1, "ohmskm": 1}
_DEGREES = {"deg": 1, "degree": 1, "degrees": 1}
_SHARE = {"": 1, "pu": 1, "percent": 0.01}
_IN_SERVICE = Quantity("inservice status closed state")
_POWERS = {
    "p_kw": Quantity("p pd pl load loadp pload demand activepower", _KW),
    "q_kvar": Quantity("q qd ql load loadq qload demand reactivepower", _KVAR),
    "profile": Quantity("profile loadprofile"),
    "generation_kw": Quantity("generation gen pg pgen generationp", _KW),
    "generation_kvar": Quantity("generation gen qg qgen generationq", _KVAR),
    "generation_profile": Quantity("generationprofile genprofile"),
    "shunt_kvar": Quantity("shunt capacitor", _KVAR),
    "rated_kw": Quantity("rated ratedpower loadrated", _KW),
    "generation_rated_kw": Quantity("generationrated genrated", _KW),
    "deviation": Quantity("deviation", _SHARE),
    "deviation_up": Quantity("deviationup", _SHARE),
    "deviation_down": Quantity("deviationdown", _SHARE),
    "generation_deviation": Quantity("generationdeviation", _SHARE),
    "generation_deviation_up": Quantity("generationdeviationup", _SHARE),
    "generation_deviation_down": Quantity("generationdeviationdown", _SHARE),
    "group": Quantity("errorgroup"),
    "generation_group": Quantity("generationerrorgroup"),
    "generation_id": Quantity("generationid generatorid"),
    "curtailment_price_per_mwh": Quantity("curtailmentprice", {"permwh": 1}),
    "power_factor": Quantity("powerfactor pf cosphi"),
    "in_service": Quantity("inservice status"),
}
# Where several columns could be an id, the earliest name wins.
QUANTITIES: dict[Kind, dict[str, Quantity]] = {
    "transformers": {
        "id": Quantity("id transformer transformerid name"),
        "hv_bus": Quantity("hvbus"),
        "lv_bus": Quantity("lvbus"),
        "rating_kva": Quantity("rating sn s", {"kva": 1, "mva": 1e3}),
        "vn_hv_kv": Quantity("vnhv", _KV),
        "vn_lv_kv": Quantity("vnlv", _KV),
        "vk_percent": Quantity("vk uk", _PERCENT),
        "vkr_percent": Quantity("vkr ukr", _PERCENT),
        "no_load_loss_kw": Quantity("noloadloss pfe", _KW),
        "no_load_current_percent": Quantity("noloadcurrent i0", _PERCENT),
        "tap_ratio": Quantity("tapratio", _PU),
        "shift_deg": Quantity("shift phaseshift", _DEGREES),
        "tap_side": Quantity("tapside"),
        "target_pu": Quantity("target regulationtarget targetvoltage vtarget", {"pu": 1}),
        "deadband_pu": Quantity("deadband regulationdeadband", {"pu": 1, "percent": 0.01}),
        "tap_ratio_min": Quantity("tapratiomin mintapratio", _PU),
        "tap_ratio_max": Quantity("tapratiomax maxtapratio", _PU),
        "max_loading_percent": Quantity("maxloading", _PERCENT),
        "in_service": _IN_SERVICE,
    },
    "branches": {
        "id": Quantity("id branch branchid line lineid name"),
        "from_bus": Quantity("frombus from fbus fromnode bus1 sendingbus"),
        "to_bus": Quantity("tobus to tbus tonode bus2 receivingbus"),
        "r_ohm": Quantity("r resistance", _OHM),
        "x_ohm": Quantity("x reactance", _OHM),
        "b_us": Quantity("b susceptance", {"us": 1}),
        "g_us": Quantity("g conductance", {"us": 1}),
        "r_ohm_per_km": Quantity("r resistance", _OHM_PER_KM),
        "x_ohm_per_km": Quantity("x reactance", _OHM_PER_KM),
        "b_us_per_km": Quantity("b susceptance", {"usperkm": 1, "uskm": 1}),
        "length_km": Quantity("length", {"km": 1, "m": 1e-3}),
        "max_current_a": Quantity("maxcurrent maxi imax rating ampacity ratedcurrent limit", {"a": 1, "ka": 1e3}),
        "rating_kva": Quantity("rating limit smax", {"kva": 1, "mva": 1e3}),
        "in_service": _IN_SERVICE,
    },
    "buses": {
        "id": Quantity("id bus busid node nodeid busno busnumber name busname"),
        "vn_kv": Quantity("vn un base voltage nominalvoltage vnom ", _KV),
        "v_min_pu": Quantity("vmin minvm minvoltage", _PU),
        "v_max_pu": Quantity("vmax maxvm maxvoltage", _PU),
        "source": Quantity("source slack issource isslack"),
        "type": Quantity("type bustype"),
        "source_v_pu": Quantity("sourcev v vset", {"pu": 1}),
        "source_angle_deg": Quantity("sourceangle", _DEGREES),
        "source_v_deviation_pu": Quantity("sourcevdeviation vdeviation", {"pu": 1, "percent": 0.01}),
        **_POWERS,
    },
    "powers": {"id": Quantity("bus busid node nodeid"), **_POWERS},
}
_MARKS: dict[Kind, set[str]] = {
    "transformers": {"hv_bus", "lv_bus"},
    "branches": {"from_bus", "to_bus"},
    "buses": {"vn_kv", "v_min_pu", "source"},
    "powers": {"p_kw", "q_kvar", "generation_kw", "shunt_kvar"},
}
# Columns that change the electrical values, in ways that are not read.
_NOT_READ = ("parallel", "df", "scaling", "tappos", "tap", "cnfperkm", "cnfkm", "cnf", "maxloadingpercent")
_NEAR_MISS = 0.85


@cache
def _spellings(kind: Kind) -> dict[str, tuple[str, float]]:
    return {
        name + unit: (target, factor)
        for target, quantity in QUANTITIES[kind].items()
        for name in quantity.names.split(" ")
        for unit, factor in quantity.units.items()
    }


def _meaning(column: Column, kind: Kind) -> tuple[str, float] | None:
    unit = key_of(column.unit)
    if column.key.endswith(unit) and column.key in _spellings(kind):
        return _spellings(kind)[column.key]
    found = _spellings(kind).get(column.key + unit)
    if not found and (plain := _spellings(kind).get(column.key)) and list(QUANTITIES[kind][plain[0]].units) == [""]:
        return plain  # The brackets hold a remark, as in "Status (1 = closed)".
    return found


def kind_of(row: Row) -> Kind | None:
    """The kind of table that this row is the header of."""
    columns = columns_of(row)
    for kind, marks in _MARKS.items():
        found = {meaning[0] for column in columns if (meaning := _meaning(column, kind))}
        if found & marks and len(found) > 1:
            return kind
    # The units may be in the row below.
    keys = {column.key for column in columns}
    if keys & set(QUANTITIES["buses"]["id"].names.split()) and keys & set(QUANTITIES["buses"]["vn_kv"].names.split()):
        return "buses"
    return None


def match_columns(table: Table, kind: Kind, notes: list[str]) -> dict[str, tuple[Column, float]]:
    """Each quantity's column and factor. A column that looks like a quantity, but is not one, is refused."""
    matched: dict[str, tuple[Column, float]] = {}
    unused = []
    preference = {name: rank for rank, name in enumerate(QUANTITIES[kind]["id"].names.split())}
    for column in sorted(table.columns, key=lambda column: preference.get(column.key, 0)):
        meaning = _meaning(column, kind)
        if meaning is None or (meaning[0] == "id" and "id" in matched):
            unused += [column] if table.has_values(column) else []
        elif meaning[0] in matched:
            raise refusal(table.where, f"the columns {matched[meaning[0]][0]} and {column} both give {meaning[0]}")
        else:
            matched[meaning[0]] = column, meaning[1]
    for column in unused:
        _refuse_a_near_miss(table, column, kind, set(matched))
    if unused:
        notes.append(f"{table.where}: these columns were not used: {listing(unused)}.")
    return matched


def _refuse_a_near_miss(table: Table, column: Column, kind: Kind, matched: set[str]) -> None:
    key = column.key + key_of(column.unit)
    if key in _NOT_READ:
        raise refusal(table.where, f"column {column} is not read: work it into the other columns, then remove it")
    open_quantities = {target: quantity for target, quantity in QUANTITIES[kind].items() if target not in matched}
    for target, quantity in open_quantities.items():
        if f"{target}_per_km" in matched or column.key in ("rated", "target"):  # Alone, these could mean anything.
            continue
        if "" not in quantity.units and {column.key, key.removesuffix("pu")} & set(quantity.names.split()):
            problem = "is in a unit that is not read" if column.unit or key.endswith("pu") else "has no unit"
            advice = f"put its own unit in its header, or convert its values and name it {quoted(target)}"
            raise refusal(table.where, f"column {column} {problem}: {advice}")
    spellings = {name: target for name, (target, _) in _spellings(kind).items() if target in open_quantities}
    if nearest := difflib.get_close_matches(key, [name for name in spellings if len(name) > 4], 1, _NEAR_MISS):
        advice = f"name it {quoted(spellings[nearest[0]])} if it is that, or else remove it"
        raise refusal(table.where, f"column {column} is not known: {advice}")
