"""NEM12, the interval meter file of Australia's market, as a long table. Its days are those of UTC+10:00."""

import re
from dataclasses import replace
from datetime import datetime, timedelta

from solver_core.formats.refusal import quoted, refusal
from solver_core.formats.tables.numerals import readings, tidy
from solver_core.formats.tables.sheet import Cell, Row, Sheet, cell_text

# By the first letter of a channel's suffix. The others are reactive power, voltage and the like.
_DIRECTIONS = {"E": "import", "B": "export"}
_TO_KWH = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
_NULL_QUALITY = "N"

# A row's number and its energies in kWh, by meter, channel and day.
_Days = dict[tuple[str, str, datetime], tuple[int, list[float | None]]]


def is_nem12(sheet: Sheet) -> bool:
    return any(_texts(row)[0] == "100" and _texts(row)[1].upper() == "NEM12" for row in sheet.rows[:3])


def _texts(row: Row) -> list[str]:
    """A spreadsheet may have written a record's number, or a date, as 300.0."""
    texts = (cell_text(row.at(index)) for index in range(max(len(row.cells), 9)))
    return [cell_text(readings(text).get("point", text)) if re.search("[.+]", text) else text for text in texts]


def read_nem12(sheet: Sheet, notes: list[str]) -> Sheet:
    """A meter's registers of one direction, such as E1 and E2, are added up."""
    totals: _Days = {}
    for (meter, suffix, day), (number, values) in _days(sheet).items():
        key = meter, _DIRECTIONS[suffix[0]], day
        _, before = totals.get(key, (number, [0.0] * len(values)))
        if len(before) != len(values):
            raise refusal(sheet.where, f"row {number}: the channels of {quoted(meter)} differ in their interval")
        pairs = zip(before, values, strict=True)
        totals[key] = number, [None if one is None or other is None else tidy(one + other) for one, other in pairs]
    rows = [Row(0, ["start", "interval minutes", "meter", "direction", "value (kWh)"])]
    for (meter, direction, day), (number, values) in totals.items():
        minutes = 1440 / len(values)
        for index, value in enumerate(values):
            start = f"{day + timedelta(minutes=minutes * index):%Y-%m-%dT%H:%M}+10:00"
            cells: list[Cell] = [start, minutes, meter, direction, "" if value is None else value]
            rows.append(Row(number, cells))
    notes.append(f"{sheet.where}: read as NEM12: each meter's import and export of active energy, in UTC+10:00.")
    return replace(sheet, rows=rows)


def _days(sheet: Sheet) -> _Days:
    """A day that is sent again replaces the earlier one."""
    days: _Days = {}
    channel: list[str] = []
    values: list[float | None] = []
    for row in sheet.rows:
        cells = _texts(row)
        try:
            if cells[0] == "200":
                channel = cells
            elif cells[0] == "300" and channel[4][0] in _DIRECTIONS:
                count, factor = 1440 // int(channel[8]), _TO_KWH[channel[7].lower()]
                if count < 1 or not cells[2 + count][0].isalpha():
                    raise ValueError
                is_null = cells[2 + count].startswith(_NULL_QUALITY)
                values = [None if is_null else factor * readings(text)["point"] for text in cells[2 : 2 + count]]
                days[channel[1], channel[4], datetime.strptime(cells[1], "%Y%m%d")] = row.number, values
            elif cells[0] == "400" and channel[4][0] in _DIRECTIONS and cells[3].startswith(_NULL_QUALITY):
                for index in range(int(cells[1]) - 1, int(cells[2])):
                    values[index] = None
        except (ValueError, LookupError, ZeroDivisionError):
            problem = f"row {row.number} is not a {cells[0]} record of NEM12 that fits the 200 record above it"
            raise refusal(sheet.where, problem) from None
    return days
