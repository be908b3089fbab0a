"""Finding a file's table of times, and turning it so that each row is one moment."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

from solver_core.formats.inputs import InputFile, Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.conventions import Convention, convention_of, header_for
from solver_core.formats.series.dates import clock_text, is_date, is_written_date, step_number
from solver_core.formats.series.remarks import Remarks
from solver_core.formats.series.time_columns import TIME_NAME, TimeColumns, find_time_columns
from solver_core.formats.tables.numerals import is_blank, is_figure
from solver_core.formats.tables.sheet import Cell, Row, Sheet, cell_text
from solver_core.formats.tables.sources import read_sheets
from solver_core.formats.tables.table import (
    HEADER_SEARCH_ROWS,
    Column,
    Table,
    columns_of,
    find_header,
    is_summary,
    is_units_row,
    key_of,
    one_column_named,
    words_of,
)

# Hours, half hours, quarters and five minutes, on days of 23 to 25 hours.
_STEPS_IN_A_DAY = {*range(23, 26), *range(46, 51), *range(92, 101), *range(276, 301)}
_LONGEST_SHEET_OF_NOTES = 40


@dataclass(frozen=True)
class TimeTable:
    """`chosen` are the columns on which --where has picked rows."""

    table: Table
    times: TimeColumns
    remarks: Remarks
    convention: Convention
    chosen: list[Column]

    @property
    def data_columns(self) -> list[Column]:
        return [column for column in self.table.columns if column not in self.times.every]


def find_time_table(file: InputFile, sheet_words: tuple[str, ...], reading: Reading) -> TimeTable:
    """The file's one table of times. Of several sheets, the one whose name holds one of `sheet_words`."""
    sheets = read_sheets(file, reading.options, reading.notes)
    splits = [(sheet, _header_and_rows(sheet)) for sheet in sheets]
    found = [(sheet, *split) for sheet, split in splits if split]
    if not found:
        raise refusal(file.name, "no table of times was found: it needs a column of times, like 2026-01-31 18:30")
    sheet, header, rows = _choose_sheet(file, found, sheet_words, reading)
    rows = _less_remarks(sheet, header, rows, reading)
    inside = {row.number for row in (header, *rows)}
    outside = [row for row in sheet.rows if row.number not in inside]
    for other, split in splits:
        if not split and other.separator is None and len(other.rows) <= _LONGEST_SHEET_OF_NOTES:
            outside += other.rows
    lines = [*sheet.remarks, *(", ".join(filter(None, map(cell_text, row.cells))) for row in outside)]
    lines += [sheet.title] if sheet.separator is None else []

    table = Table(sheet, header, rows, reading.options, reading.notes)
    if not table.rows:
        raise refusal(table.where, "the table has a header but no rows")
    if turned := _turned(table, reading) or _with_one_date_column(table):
        # The first header cell of a turned table is often its only title.
        lines += [f"{column.title} {column.unit}" for column in table.columns[:1]]
        table = Table(sheet, *turned, reading.options, reading.notes)
    convention = convention_of(table)
    if understood := convention.remarks_on(table):
        reading.note(table.where, f"read in the layout of {convention.source}: {'; '.join(understood)}.")
    chosen = _keep_wanted_rows(table, reading)
    remarks = Remarks([*understood, *lines])
    return TimeTable(table, find_time_columns(table, reading), remarks, convention, chosen)


def _choose_sheet(
    file: InputFile, found: list[tuple[Sheet, Row, list[Row]]], words: tuple[str, ...], reading: Reading
) -> tuple[Sheet, Row, list[Row]]:
    if len(found) == 1:
        return found[0]
    names = [sheet.title if sheet.list_name is None else sheet.list_name for sheet, _, _ in found]
    for flag, wanted in reading.pairs("where"):
        if flag == "sheet" and wanted in names:
            reading.applied.add(("where", flag))
            return found[names.index(wanted)]
    if found[0][0].list_name is not None and len(found[0][2]) > len(found[1][2]):
        others = listing(map(quoted, names[1:]))
        reading.note(file.name, f"the longest list, {quoted(names[0])}, was read, and not {others}.")
        return found[0]
    named = [entry for entry, name in zip(found, names, strict=True) if any(word in key_of(name) for word in words)]
    if len(named) != 1:
        advice = f"choose with --where {quoted('sheet=' + names[0])}"
        raise refusal(file.name, f"the sheets {listing(map(quoted, names))} all hold times: {advice}")
    return named[0]


def _tells_time(cell: Cell) -> bool:
    """Not a serial number, which could as well be a power."""
    return is_written_date(cell) or clock_text(cell) is not None or (len(cell_text(cell)) > 7 and is_date(cell))


def _header_and_rows(sheet: Sheet) -> tuple[Row, list[Row]] | None:
    rows = sheet.rows
    if sheet.list_name is not None:
        timed = any(map(_tells_time, rows[1].cells)) if rows[1:] else False
        return (rows[0], rows[1:]) if timed or _names_a_time(rows[0]) else None
    named = find_header(sheet, _names_a_time)
    first = _first_row_of_data(rows)
    head = rows[: min(HEADER_SEARCH_ROWS, len(rows) - 1) if first is None else first]
    across = next((position for position, row in enumerate(head) if _steps_across(columns_of(row))), None)
    if across is not None:
        return rows[across], rows[across + 1 :]
    if named is not None and (first is None or first <= named + 2 or len(rows[named].cells) >= len(rows[first].cells)):
        return rows[named], rows[named + 1 :]
    if first is None:
        return None
    above = first - (2 if first > 1 and is_units_row(rows[first - 1]) and len(rows[first - 2].cells) > 1 else 1)
    # A title is narrower than the table. A header may lack its first name only.
    if first == 0 or len(rows[above].cells) < len(rows[first].cells) - (len(rows[first].cells) > 2):
        return header_for(max(rows[first : first + 20], key=lambda row: len(row.cells))), rows[first:]
    if rows[above].at(0) == "HDR":
        return header_for(rows[first]), rows[first:]
    return rows[above], rows[above + 1 :]


def _names_a_time(row: Row) -> bool:
    # Details above a table, such as "Date, 12 Jan 2026" and "Time, 09:30", are no header.
    columns = columns_of(row)
    if len(columns) < 2 or not any(
        TIME_NAME.fullmatch(c.key) or c.key in ("settlementperiod", "period") for c in columns
    ):
        return False
    return not any(is_written_date(cell) or re.match(r"\d\d?:\d\d", cell_text(cell)) for cell in row.cells)


def _first_row_of_data(rows: list[Row]) -> int | None:
    """The first row with a time, in the column that has most, unless it is a detail such as "Date, 12 Jan"."""
    head = rows[: 2 * HEADER_SEARCH_ROWS]
    timed = [{index for index, cell in enumerate(row.cells[:40]) if _tells_time(cell)} for row in head]
    for index, _ in Counter(index for indexes in timed for index in sorted(indexes)).most_common(1):
        for position, row in enumerate(head):
            figures = any(is_figure(cell) for other, cell in enumerate(row.cells) if other != index)
            runs_on = all(index in indexes for indexes in timed[position : position + 3]) and head[position + 1 :]
            if index in timed[position] and runs_on and (figures or index == 0):
                return position
    return None


def _less_remarks(sheet: Sheet, header: Row, rows: list[Row], reading: Reading) -> list[Row]:
    """Without comments, and without a legend or footer below the last row that has a time."""
    rows = [row for row in rows if not re.match(r"#(?: |$)", cell_text(row.at(0)))]
    columns = [i for i in range(len(header.cells)) if any(_tells_time(row.at(i)) for row in rows[:3])][:3]
    end = len(rows)
    while columns and end and not any(re.match(r"\d", cell_text(rows[end - 1].at(i))) for i in columns):
        if any(_tells_time(rows[end - 1].at(i)) for i in columns):
            break
        end -= 1
    for row in rows[end:]:
        if any(map(is_figure, row.cells)):
            kind = "is a total" if is_summary(row) else "has no time"
            reading.note(sheet.where, f"row {row.number} {kind}, and was left out.")
    return rows[:end]


def _steps_across(columns: list[Column]) -> list[Column]:
    """The columns that are each one step of a day, or one date."""
    if len(columns) < 4:
        return []
    titled = [column for column in columns if clock_text(column.title) or is_written_date(column.title)]
    if len(titled) >= 4 and 2 * len(titled) > len(columns):
        return titled
    numbered = [(column, number) for column in columns if (number := step_number(column.title))]
    numbers = [number for _, (number, _) in numbered]
    whole_day = len(numbers) in _STEPS_IN_A_DAY and numbers == sorted(numbers) and numbers[0] <= 1
    return [column for column, _ in numbered] if whole_day and numbers[-1] <= len(numbers) + 1 else []


def _turned(table: Table, reading: Reading) -> tuple[Row, list[Row]] | None:
    """A table with its times in the header, as one with a row for each of them."""
    across = _steps_across(table.columns)
    dated = [c for c in table.columns if is_written_date(c.title)] if not across else []
    if not across and dated and clock_text(table.rows[0].at(0)):
        across = dated
    rest = [column for column in table.columns if column not in across]
    if not across:
        return None
    is_date_header = is_written_date(across[0].title)
    # Beside times of day, numbered columns are buses.
    if not is_date_header and any(_varies_by_time_of_day(table, column) for column in rest):
        return None
    name = "date" if is_date_header else "time" if clock_text(across[0].title) else "step"
    before = [column for column in rest if column.index < across[0].index or not table.holds_numbers(column)]
    if unused := [column for column in rest if column not in before and table.has_values(column)]:
        reading.note(table.where, f"these columns were not used: {listing(unused)}.")
    if len(before) == 1 and not before[0].title and not _tells_time(table.rows[0].at(before[0].index)):
        names = [row.at(before[0].index) for row in table.rows]
        steps = [Row(c.index + 1, [c.title, *(row.at(c.index) for row in table.rows)]) for c in across]
        return Row(0, [name, *names]), [row for row in steps if not all(map(is_blank, row.cells[1:]))]
    units = {column.unit for column in across}
    header: list[Cell] = [*(column.title for column in before), name, f"value ({units.pop()})".removesuffix(" ()")]
    rows = [
        Row(row.number, [*(row.at(column.index) for column in before), step.title, row.at(step.index)])
        for row in table.rows
        for step in across
    ]
    return Row(0, header), rows


def _varies_by_time_of_day(table: Table, column: Column) -> bool:
    clocks = {found[0] for cell in table.sample(column) if (found := re.search(r"\d:\d\d", cell_text(cell)))}
    numbers = [cell_text(cell) for cell in table.sample(column) if not is_written_date(cell) and is_date(cell)]
    timed = (
        column.index == 0 and any("." in text or len(text) > 8 for text in numbers) and TIME_NAME.fullmatch(column.key)
    )
    return len(clocks) > 1 or bool(timed) or column.key in ("settlementperiod", "period", "hour")


def _with_one_date_column(table: Table) -> tuple[Row, list[Row]] | None:
    """Year, month and day in a column each, and perhaps hour and minute, as one date."""
    by_key = {column.key: column for column in table.columns}
    if not {"year", "month", "day"} <= by_key.keys() or any(map(is_written_date, table.rows[0].cells)):
        return None
    parts = [by_key[key] for key in ("year", "month", "day")]
    parts += [by_key["hour"], by_key["minute"]] if {"hour", "minute"} <= by_key.keys() else []
    pattern = "{}-{}-{} {}:{:0>2}" if len(parts) == 5 else "{}-{}-{}"
    rest = [column for column in table.columns if column not in parts]
    rows = [
        Row(row.number, [pattern.format(*(table.text(row, c) for c in parts)), *(row.at(c.index) for c in rest)])
        for row in table.rows
    ]
    return Row(0, ["date", *(f"{c.name} ({c.unit})" if c.unit else c.title for c in rest)]), rows


def _keep_wanted_rows(table: Table, reading: Reading) -> list[Column]:
    """Apply --where. Values for one column are alternatives, and each may be a text's last words."""
    wanted: dict[Column, list[str]] = defaultdict(list)
    for name, value in reading.pairs("where"):
        labels = [column for column in table.columns if column.key == key_of(name) or not table.holds_numbers(column)]
        if column := one_column_named(table, labels, name, "--where"):
            reading.applied.add(("where", name))
            wanted[column].append(value)
    for column, values in wanted.items():
        texts = list(dict.fromkeys(table.text(row, column) for row in table.rows))
        kept: set[str] = set()
        for value in values:
            words = words_of(value)
            fits = [text for text in texts if text == value] or [text for text in texts if words_of(text) == words]
            fits = fits or [text for text in texts if words and words_of(text)[-len(words) :] == words]
            if len(fits) != 1:
                held = listing(map(quoted, fits or texts), 10)
                raise refusal(
                    table.where, f"--where: {quoted(value)} is not one value of column {column}: it has {held}"
                )
            kept.update(fits)
        table.rows = [row for row in table.rows if table.text(row, column) in kept]
    return list(wanted)
