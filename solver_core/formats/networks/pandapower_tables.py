"""A pandapower network's tables, from its JSON or its workbook, as plain data. No class that it names is built."""

import math
from dataclasses import dataclass
from typing import Any

from solver_core.formats.job_json import parse_json
from solver_core.formats.refusal import quoted, refusal
from solver_core.formats.tables.sheet import Cell, Row, Sheet, cell_text

_VERSION_1 = (
    "this network is from pandapower 1.x, whose powers are in kW and of another sign: "
    "load it with pandapower.from_json, which converts it, and save it again with pandapower.to_json"
)
_WORKBOOK_WORDS = {"": None, "True": True, "False": False, "inf": math.inf, "-inf": -math.inf}


@dataclass(frozen=True)
class PandapowerRow:
    """One row of one table, whose values are checked as they are taken."""

    where: str
    table: str
    index: str
    values: dict[str, Any]

    @property
    def id(self) -> str:
        return f"{self.table} {self.index}"

    def optional(self, column: str) -> float | None:
        value = self.values.get(column)
        if value is None or value != value:
            return None
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e30:
            raise refusal(self.where, f"{self.id}, {column}: {quoted(value)} is not a finite number", [self.id])
        return float(value)

    def number(self, column: str, default: float | None = None) -> float:
        """`default` is for a column that the table lacks, as those of older versions do."""
        value = self.optional(column) if column in self.values else default
        if value is None:
            raise refusal(self.where, f"{self.id} has no value for {column}", [self.id])
        return value

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-30:
            raise refusal(self.where, f"{self.id}, {column}: {value:g} is not positive", [self.id])
        return value

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.values.get(column)
        if value is None or value != value:
            return default
        if value not in (True, False):
            raise refusal(self.where, f"{self.id}, {column}: {quoted(value)} is not true or false", [self.id])
        return bool(value)

    def optional_flag(self, column: str) -> bool:
        """For a column of another program's, where anything but true or 1 is no."""
        return self.values.get(column) in (True, "1")

    def reference(self, column: str) -> str:
        return f"{self.number(column):.17g}"

    def text(self, column: str) -> str | None:
        value = self.values.get(column)
        return value if isinstance(value, str) else None

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)


def is_frame(value: object) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


def net_from_json(data: Any, where: str) -> dict[str, Any]:
    if not (data.get("_class") == "pandapowerNet" or is_frame(data.get("bus"))):
        if {"bus", "line", "ext_grid"} <= data.keys():
            raise refusal(where, _VERSION_1)
        raise refusal(where, "this JSON is not a pandapower network, as pandapower.to_json writes one")
    net = data.get("_object", data)
    if isinstance(net, str):
        net = parse_json(net, where)
    if not isinstance(net, dict) or not is_frame(net.get("bus")):
        raise refusal(where, "the pandapower network has no bus table: save it again with pandapower.to_json")
    return net


def net_from_workbook(sheets: list[Sheet]) -> dict[str, Any] | None:
    """What pandapower.to_excel wrote, laid out as in its JSON. None for any other sheets."""
    titles = {sheet.title for sheet in sheets if sheet.separator is None}
    if "bus" not in titles or titles.isdisjoint(("dtypes", "parameters")) or titles.isdisjoint(("ext_grid", "gen")):
        return None
    net: dict[str, Any] = {}
    for sheet in (sheet for sheet in sheets if sheet.title != "dtypes" and not sheet.title.endswith("std_types")):
        header, *rows = sheet.rows
        names = [cell_text(cell) for cell in header.cells[1:]]
        data = [[_workbook_value(row.at(index + 1)) for index in range(len(names))] for row in rows]
        index = [cell_text(row.at(0)) for row in rows]
        if sheet.title in ("parameters", "user_pf_options"):
            # Older versions write a row for each parameter, and newer ones a column.
            pairs = (
                zip(index, (row[0] for row in data), strict=True)
                if names == ["parameter"]
                else zip(names, *data[:1], strict=False)
            )
            net |= dict(pairs) if sheet.title == "parameters" else {sheet.title: dict(pairs)}
        else:
            net[sheet.title] = {"_class": "DataFrame", "_object": {"columns": names, "index": index, "data": data}}
    return net


def _workbook_value(cell: Cell) -> object:
    return _WORKBOOK_WORDS.get(cell, cell) if isinstance(cell, str) else cell


def profile_sheets(profiles: dict[str, Any], where: str) -> list[Sheet]:
    """SimBench's tables of multipliers, each under its own name: load, renewables, powerplants and storage."""
    sheets = []
    for name in filter(lambda name: is_frame(profiles[name]), profiles):
        records = rows_of(profiles, name, where)
        if records and len(records[0].values) > 1:
            rows = [Row(0, [str(column) for column in records[0].values])]
            rows += [Row(n, list(map(_profile_cell, record.values.values()))) for n, record in enumerate(records, 1)]
            sheets.append(Sheet(f"{where}, profiles {quoted(name)}", name, rows, ",", name))
    return sheets


def _profile_cell(value: object) -> Cell:
    return value if isinstance(value, float) else "" if value is None else str(value)


def rows_of(net: dict[str, Any], table: str, where: str) -> list[PandapowerRow]:
    if table not in net:
        return []
    frame = net[table].get("_object") if is_frame(net[table]) else None
    if isinstance(frame, str):
        frame = parse_json(frame, f"{where}, table {table}")
    try:
        if not isinstance(frame, dict):
            raise TypeError
        rows = [
            PandapowerRow(where, table, str(index), dict(zip(frame["columns"], row, strict=True)))
            for index, row in zip(frame["index"], frame["data"], strict=True)
        ]
    except (KeyError, TypeError, ValueError):
        raise refusal(where, f"the table {quoted(table)} is not laid out as pandapower.to_json writes it") from None
    if any(
        {"p_kw", "sn_kva"} & row.values.keys() and not {"p_mw", "sn_mva"} & row.values.keys() for row in rows[:1]
    ) and table in ("load", "sgen", "gen", "trafo", "shunt"):
        raise refusal(where, _VERSION_1)
    return rows
