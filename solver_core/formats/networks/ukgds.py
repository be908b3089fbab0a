"""A workbook in the layout of the UK Generic Distribution System, as a MATPOWER case, whose model it shares.

Each sheet has a row of names marked Parameter, and its data from the row marked Values. Powers are in MW and Mvar,
and impedances per unit on the system's base.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from solver_core.formats.inputs import ReadOptions
from solver_core.formats.networks.draft import Draft
from solver_core.formats.networks.matlab import Case
from solver_core.formats.networks.matpower import read_case
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.tables.numerals import readings, tidy
from solver_core.formats.tables.sheet import Row, Sheet, cell_text
from solver_core.formats.tables.table import Table, key_of

_Record = dict[str, float]

_SEQUENCE = "(?:positive(?:andnegative)?sequence)?"
_STATUS = {"status": r"(?:\w+)?status"}
_POWER = {
    "bus": r"\w*bus(?:number)?",
    "p": "realpower(?:output)?",
    "q": "reactivepower(?:output)?",
    "profile": "profiletype",
    **_STATUS,
}
_ELEMENT = {
    "from": "frombus(?:number)?",
    "to": "tobus(?:number)?",
    "r": f"{_SEQUENCE}resistance",
    "x": f"{_SEQUENCE}reactance",
    "b": f"{_SEQUENCE}(?:shunt|charging)?susceptance",
    "rating": "rating(?:one|1)?",
    **_STATUS,
}
_TAP = {
    "tap": "(?:actual|current|starting)?tapratio",
    "shift": "phaseshiftangle",
    "tap_max": "maximumtapposition",
    "tap_min": "minimumtapposition",
    "positions": "tappositions",
    "controlled": "controlledbus",
}
# By sheet: the pattern of each quantity's name, and those that are required.
_SHEETS = {
    "buses": (
        {
            "bus": "(?:bus)?number",
            "kv": "basevoltage",
            "type": "bustype",
            "v": "targetvoltage(?:magnitude)?",
            "angle": "voltageangle",
            "v_min": "minimumvoltage(?:magnitude)?",
            "v_max": "maximumvoltage(?:magnitude)?",
            **_STATUS,
        },
        "bus kv type",
    ),
    "loads": (_POWER, "bus p q"),
    "generators": (_POWER, "bus p q"),
    "branches": (_ELEMENT, "from to r x"),
    "transformers": (_ELEMENT | _TAP, "from to r x tap"),
    "shunts": ({"bus": "bus(?:number)?", "r": "shuntresistance", "x": "shuntreactance", **_STATUS}, "bus r x"),
}
_BUS_TYPES = {"pq": 1, "pv": 2, "slack": 3, "swing": 3}
_UNITS = ("", "pu", "kv", "mw", "mvar", "mva", "deg", "degrees")
_ISOLATED = 4


def is_ukgds(sheets: list[Sheet]) -> bool:
    return any(
        key_of(sheet.title) == "buses" and _marked(sheet, "parameter") and _marked(sheet, "symbol") for sheet in sheets
    )


def _marked(sheet: Sheet, mark: str) -> Row | None:
    """The last such row, as a sheet may open with a legend that has the same marks."""
    return next((row for row in sheet.rows[::-1] if key_of(cell_text(row.at(0))) == mark), None)


def read_ukgds(sheets: list[Sheet], draft: Draft, options: ReadOptions) -> None:
    records: dict[str, list[_Record]] = {name: [] for name in _SHEETS}
    for sheet in sheets:
        header, first = _marked(sheet, "parameter"), _marked(sheet, "values")
        rows = [row for row in sheet.rows if first and row.number >= first.number and row.cells[1:]]
        if header and (name := key_of(sheet.title)) in records:
            records[name] += _records(Table(sheet, header, rows, options, draft.notes), name, draft)
        elif rows:
            draft.unsupported(f"sheet {quoted(sheet.title)}", "no such table is read")
    bases = (
        row for sheet in sheets for row in sheet.rows if "mvabase" in key_of(cell_text(row.at(0))) or "SMB" in row.cells
    )
    base_mva = next(
        (number for row in bases for cell in row.cells for number in readings(cell_text(cell)).values()), None
    )
    if base_mva is None:
        raise refusal(draft.where, "impedances per unit need a base: add a row with System MVA Base and its value")
    draft.note(f"read as UKGDS: powers in MW and Mvar, and impedances per unit on {base_mva:g} MVA.")
    read_case(_as_case(records, base_mva, draft.where), draft)
    _name_the_profiles(records, draft)
    _read_tap_control(records, draft, options.regulate_taps)


def _name_the_profiles(records: dict[str, list[_Record]], draft: Draft) -> None:
    """The workbook holds only each profile's number. A column of a forecast can give its values."""
    for sheet, part, noun in (("loads", "loads", "load"), ("generators", "generation", "generation")):
        types = defaultdict(set)
        for power in (power for power in records[sheet] if power.get("status", 1)):
            types[f"{power['bus']:.15g}"].add(power.get("profile"))
        for entry in draft.parts[part]:
            if len(own := types[entry["bus"]]) > 1:
                draft.note(f"bus {entry['bus']} has {sheet} of several profile types, which all follow {noun!r}.")
            elif number := next(iter(own), None):
                entry["profile"] = f"{noun} type {number:g}"
    if names := dict.fromkeys(
        e["profile"] for part in ("loads", "generation") for e in draft.parts[part] if "profile" in e
    ):
        draft.note(f"the workbook has no values for its profiles. A forecast's columns give them: {listing(names)}.")


def _read_tap_control(records: dict[str, list[_Record]], draft: Draft, wanted: bool) -> None:
    """A controlled bus of 0 is the transformer's second, and a negative one is none. The tap is at its first."""
    targets = {bus["bus"]: bus.get("v") for bus in records["buses"]}
    controlled = {
        (f"{unit['from']:.15g}", f"{unit['to']:.15g}"): unit
        for unit in records["transformers"]
        if unit.get("controlled", -1) >= 0 and unit.get("positions", 0) > 1 and {"tap_min", "tap_max"} <= unit.keys()
    }
    held = []
    for entry in (entry for entry in draft.parts["transformers"] if entry.get("in_service", True)):
        ends = entry["hv_bus"], entry["lv_bus"]
        if not (unit := controlled.get(ends if entry["tap_side"] == "hv" else ends[::-1])):
            continue
        bus = unit["controlled"] or unit["to"]
        if not wanted:
            held.append(entry["id"])
        elif f"{bus:.15g}" != entry["lv_bus"] or not targets.get(bus):
            draft.unsupported(
                entry["id"], "tap controller that holds no target at its own low side", "its tap is fixed"
            )
        else:
            half_step = (unit["tap_max"] - unit["tap_min"]) / (unit["positions"] - 1) / 2
            limits = {"tap_ratio_min": unit["tap_min"], "tap_ratio_max": unit["tap_max"]}
            entry["regulation"] = {"target_pu": targets[bus], "deadband_pu": tidy(half_step), **limits}
            draft.tap_controllers.add(entry["id"])
    if held:
        draft.note(f"{listing(held)}: the file has tap control, but the taps stay as saved. --regulate-taps reads it.")


def _records(table: Table, name: str, draft: Draft) -> Iterator[_Record]:
    patterns, required = _SHEETS[name]
    columns = {
        q: column
        for q, pattern in patterns.items()
        for column in table.columns[::-1]
        if re.fullmatch(pattern, column.key)
    }
    if missing := [quantity for quantity in required.split() if quantity not in columns]:
        raise refusal(table.where, f"no column was recognised for {listing(missing)}: give the network as plain tables")
    if stated := [column for column in columns.values() if key_of(column.unit) not in _UNITS]:
        raise refusal(table.where, f"column {stated[0]} is not in this layout's unit: give the network as plain tables")
    if unused := [
        column for column in table.columns[1:] if column not in columns.values() and table.has_values(column)
    ]:
        draft.notes.append(f"{table.where}: these columns were not used: {listing(unused)}.")
    for row in table.rows:
        record = {}
        for quantity, column in columns.items():
            value = _BUS_TYPES.get(key_of(table.text(row, column))) if quantity == "type" else None
            if (number := value or table.number(row, column)) is not None:
                record[quantity] = number
            elif quantity in required.split():
                raise table.error(row, column, "the value is missing")
        yield record


def _as_case(records: dict[str, list[_Record]], base_mva: float, where: str) -> Case:
    buses, generators = {}, []
    for bus in records["buses"]:
        limits = [bus["v_max"], bus["v_min"]] if bus.keys() >= {"v_min", "v_max"} else [1, 1]
        kind = bus["type"] if bus.get("status", 1) else _ISOLATED
        if bus["bus"] in buses:
            raise refusal(where, f"bus {bus['bus']:g} is listed twice")
        buses[bus["bus"]] = [bus["bus"], kind, 0, 0, 0, 0, 1, 1, bus.get("angle", 0), bus["kv"], 1, *limits]
        if kind == _BUS_TYPES["slack"]:
            generators.append([bus["bus"], 0, 0, 0, 0, bus.get("v", 1), base_mva, 1])
    for power in records["loads"] + records["generators"] + records["shunts"]:
        if power["bus"] not in buses:
            raise refusal(
                where, f"a load, generator or shunt is at bus {power['bus']:g}, which is not in the sheet of buses"
            )
    for load in (load for load in records["loads"] if load.get("status", 1)):
        buses[load["bus"]][2] += load["p"]
        buses[load["bus"]][3] += load["q"]
    for shunt in (shunt for shunt in records["shunts"] if shunt.get("status", 1)):
        # The two are in parallel, and a positive reactance is a capacitor's. Zero stands for none.
        buses[shunt["bus"]][4] += base_mva / shunt["r"] if shunt["r"] else 0
        buses[shunt["bus"]][5] += base_mva / shunt["x"] if shunt["x"] else 0
    for unit in (unit for unit in records["generators"] if buses[unit["bus"]][1] != _BUS_TYPES["slack"]):
        generators.append([unit["bus"], unit["p"], unit["q"], 0, 0, 1, base_mva, unit.get("status", 1)])
    branches = [
        [
            e["from"],
            e["to"],
            e["r"],
            e["x"],
            e.get("b", 0),
            e.get("rating", 0),
            0,
            0,
            e.get("tap", 0),
            e.get("shift", 0),
            e.get("status", 1),
        ]
        for e in records["branches"] + records["transformers"]
    ]
    matrices = {"baseMVA": [[base_mva]], "bus": list(buses.values()), "gen": generators, "branch": branches}
    return Case({name: np.array(rows, dtype=float) for name, rows in matrices.items()})
