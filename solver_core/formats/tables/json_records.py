"""The tables inside a JSON document, however they are wrapped."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from solver_core.formats.job_json import parse_json
from solver_core.formats.refusal import refusal
from solver_core.formats.tables.sheet import BYTES_PER_LAID_OUT_CELL, Cell, Sheet, cell_text, clean, sheet_of_records

KeyPath = tuple[str, ...]
Record = dict[str, Cell]

_TIME_KEY = re.compile(r"\d{4}-\d\d-\d\d.*|\d{10}|\d{13}")
# In {"P": {"units": "W"}}, the remark is about P.
_ATTRIBUTES = ("unit", "units", "description")


def read_json_records(name: str, text: str, max_unzipped_bytes: int) -> list[Sheet]:
    """Lists of records, parallel lists and objects keyed by time, longest first. Other values become remarks.

    Lists with the same fields, such as today's and tomorrow's, are one table, in which the column `list` names each.
    """
    finder = _RecordFinder(name, max_unzipped_bytes // BYTES_PER_LAID_OUT_CELL)
    lines = text.strip().split("\n")
    if len(lines) > 1 and all(line.startswith("{") and line.endswith("}") for line in lines):  # A record on each line.
        text = "[" + ",\n".join(lines) + "]"
    finder.visit(parse_json(text, name), (), {})
    alike: dict[frozenset[str], list[KeyPath]] = defaultdict(list)
    for path, records in finder.found.items():
        alike[frozenset(key for record in records for key in record)].append(path)
    sheets = []
    for fields, paths in alike.items():
        labels = _distinctive(paths)
        records = [
            record | {"list": labels[path]} if len(paths) > 1 else record
            for path in paths
            for record in finder.found[path]
        ]
        finder.spend(len(records) * len(fields) - sum(map(len, records)))
        sheets.append(sheet_of_records(name, ".".join(paths[0]), records, tuple(finder.remarks)))
    return sorted(sheets, key=lambda sheet: -len(sheet.rows))


def _distinctive(paths: list[KeyPath]) -> dict[KeyPath, str]:
    shared = set(paths[0]).intersection(*paths)
    return {path: ".".join(key for key in path if key not in shared) for path in paths}


class _RecordFinder:
    def __init__(self, name: str, most_cells: int) -> None:
        self.name, self.cells_left = name, most_cells
        self.found: dict[KeyPath, list[Record]] = defaultdict(list)
        self.remarks: list[str] = []

    def spend(self, cells: int) -> None:
        self.cells_left -= cells
        if self.cells_left < 0:
            raise refusal(self.name, "the records span more cells than max_unzipped_bytes allows")

    def add(self, path: KeyPath, record: Record) -> None:
        self.spend(len(record) + 1)
        self.found[path].append(record)

    def visit(self, value: Any, path: KeyPath, outer: Record) -> None:
        """`outer` holds the fields of the records that enclose this value, such as a site's name."""
        if isinstance(value, list):
            for item in value:
                self.visit_item(item, path, outer)
        elif _is_keyed_by_time(value):
            for time, item in value.items():
                fields = dict(_scalars(item)) if isinstance(item, dict) else {"value": _cell(item)}
                self.add(path, outer | {"time": time} | fields)
        elif isinstance(value, dict):
            self.visit_object(value, path, outer)
        elif value is not None and path:
            subject = path[-2] if path[-1].lower() in _ATTRIBUTES and len(path) > 1 else path[-1]
            self.remarks.append(f"{clean(subject)}: {cell_text(_cell(value))}")

    def visit_item(self, item: Any, path: KeyPath, outer: Record) -> None:
        if isinstance(item, list):
            self.add(path, outer | {f"column {number}": _cell(cell) for number, cell in enumerate(item, 1)})
        elif isinstance(item, dict) and _holds_a_table(item):
            inner = {key: value for key, value in item.items() if _holds_a_table(value)}
            self.visit_object(inner, path, outer | dict(_scalars({k: v for k, v in item.items() if k not in inner})))
        elif isinstance(item, dict):
            self.add(path, outer | dict(_scalars(item)))

    def visit_object(self, members: dict[str, Any], path: KeyPath, outer: Record) -> None:
        names, rows = members.get("columns"), members.get("data")
        if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
            index = members["index"] if isinstance(members.get("index"), list) else []
            for position, row in enumerate(rows):
                label = {"index": _cell(index[position])} if position < len(index) else {}
                self.add(path, outer | label | {str(k): _cell(v) for k, v in zip(names, row, strict=False)})
            return
        by_length: dict[int, list[str]] = defaultdict(list)
        by_time: dict[str, Record] = defaultdict(dict)
        for key, value in members.items():
            if _is_plain_list(value):
                by_length[len(value)].append(key)
            elif _is_keyed_by_time(value) and _is_plain_list(list(value.values())):
                for time, cell in value.items():
                    by_time[time][key] = _cell(cell)
            else:
                self.visit(value, (*path, key), outer)
        for time, record in by_time.items():
            self.add(path, outer | {"time": time} | record)
        for keys in (keys for keys in by_length.values() if len(keys) > 1):
            for row in zip(*(members[key] for key in keys), strict=True):
                self.add((*path, keys[0]), outer | dict(zip(keys, map(_cell, row), strict=True)))


def _is_keyed_by_time(value: Any) -> bool:
    return isinstance(value, dict) and len(value) > 1 and all(_TIME_KEY.fullmatch(key) for key in value)


def _is_plain_list(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(item, dict | list) for item in value)


def _holds_a_table(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_keyed_by_time(value) or any(map(_holds_a_table, value.values()))
    return isinstance(value, list) and (len(value) > 3 or not _is_plain_list(value))


def _scalars(members: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Cell]]:
    for key, value in members.items():
        if isinstance(value, dict):
            yield from _scalars(value, clean(f"{prefix}{key}."))
        elif not isinstance(value, list):
            yield prefix + key, _cell(value)


def _cell(value: Any) -> Cell:
    if value is None or value != value or isinstance(value, dict | list):
        return ""
    if isinstance(value, float) or (type(value) is int and abs(value) < 10**15):
        return float(value)
    return clean(str(value))
