"""Finding a file's table of times, and turning it so that each row is one moment."""

import re
from collections import defaultdict
from dataclasses import dataclass

from solver_core.formats.inputs import InputFile, Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.conventions import Convention, convention_of
from solver_core.formats.series.dates import clock_text, is_written_date
from solver_core.formats.series.headers import (
    header_and_rows,
    less_remarks,
    steps_across,
    tells_time,
    with_both_header_rows,
)
from solver_core.formats.series.remarks import Remarks
from solver_core.formats.series.time_columns import TimeColumns, find_time_columns
from solver_core.formats.tables.numerals import is_blank, is_figure
from solver_core.formats.tables.sheet import BYTES_PER_LAID_OUT_CELL, Cell, Row, Sheet, cell_text
from solver_core.formats.tables.sources import read_sheets
from solver_core.formats.tables.table import (
    Column,
    Table,
    key_of,
    one_column_named,
    words_of,
)

_LONGEST_SHEET_OF_NOTES = 40
_SUMMARY_WORDS = {"min", "minimum", "max", "maximum", "mean", "average", "total", "sum"}


@dataclass(frozen=True)
class TimeTable:
    """`chosen` are the columns on which --where has picked rows."""

    table: Table
    times: TimeColumns
    remarks: Remarks
    convention: Convention
    chosen: list[Column]
    file_name: str

    @property
    def data_columns(self) -> list[Column]:
        return [column for column in self.table.columns if column not in self.times.every]


def find_time_table(file: InputFile, sheet_words: tuple[str, ...], reading: Reading) -> TimeTable:
    """The file's one table of times. Of several sheets, the one whose name holds one of `sheet_words`."""
    return time_table_among(file.name, read_sheets(file, reading.options, reading.notes), sheet_words, reading)


def time_table_among(name: str, sheets: list[Sheet], sheet_words: tuple[str, ...], reading: Reading) -> TimeTable:
    splits = [(sheet, header_and_rows(sheet)) for sheet in sheets]
    found = [(sheet, *split) for sheet, split in splits if split]
    if not found:
        raise refusal(name, "no table of times was found: it needs a column of times, like 2026-01-31 18:30")
    sheet, header, rows = _choose_sheet(name, found, sheet_words, reading)
    rows = less_remarks(sheet, header, rows, reading)
    inside = {row.number for row in (header, *rows)}
    header, rows = with_both_header_rows(sheet, header, rows)
    inside.add(header.number)
    outside = [row for row in sheet.rows if row.number not in inside]
    for other, split in splits:
        if not split and _is_a_sheet_of_notes(other):
            outside += other.rows
    lines = [*sheet.remarks, *(", ".join(filter(None, map(cell_text, row.cells))) for row in outside)]
    lines += [sheet.title] if sheet.separator is None else []

    table = Table(sheet, header, rows, reading.options, reading.notes)
    if not table.rows:
        raise refusal(table.where, "the table has a header but no rows")
    if turned := _turned(table, reading) or _with_one_date_column(table):
        # Its first header cell, or that of its totals, may be all that names the unit.
        lines += [c.title for c in table.columns if "total" in c.words] + [f"in {table.columns[0].unit}"]
        table = Table(sheet, *turned, reading.options, reading.notes)
    convention = convention_of(table, lines)
    if understood := convention.remarks_on(table):
        reading.note(table.where, f"read in the layout of {convention.source}: {'; '.join(understood)}.")
    chosen = _keep_wanted_rows(table, reading)
    times = find_time_columns(table, reading)
    lines += [f"in {times.main.unit}"] if re.search("[kKMG][wW]", times.main.unit) else []
    return TimeTable(table, times, Remarks([*understood, *lines]), convention, chosen, name)


def _is_a_sheet_of_notes(sheet: Sheet) -> bool:
    """Not a table of something else, such as the network's loads, whose units are its own."""
    if sheet.separator or len(sheet.rows) > _LONGEST_SHEET_OF_NOTES:
        return False
    prose = all(len(row.cells) <= 2 and not any(map(is_figure, row.cells)) for row in sheet.rows)
    return prose or bool(re.search("info|about|readme|note|meta|cover|legend", key_of(sheet.title)))


def _choose_sheet(
    file_name: str, found: list[tuple[Sheet, Row, list[Row]]], words: tuple[str, ...], reading: Reading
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
        reading.note(file_name, f"the longest list, {quoted(names[0])}, was read, and not {others}.")
        return found[0]
    named = [entry for entry, name in zip(found, names, strict=True) if any(word in key_of(name) for word in words)]
    if len(named) != 1:
        advice = f"choose with --where {quoted('sheet=' + names[0])}"
        raise refusal(file_name, f"the sheets {listing(map(quoted, names))} all hold times: {advice}")
    return named[0]


def _turned(table: Table, reading: Reading) -> tuple[Row, list[Row]] | None:
    """A table with its times in the header, as one with a row for each of them."""
    across = steps_across(table.columns)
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
    before = [column for column in before if not column.words & _SUMMARY_WORDS or not table.holds_numbers(column)]
    if unused := [column for column in rest if column not in before and table.has_values(column)]:
        reading.note(table.where, f"these columns were not used: {listing(unused)}.")
    if len(table.rows) * len(across) * (len(before) + 1) * BYTES_PER_LAID_OUT_CELL > reading.options.max_unzipped_bytes:
        raise refusal(table.where, "with a row for each time, it spans more cells than max_unzipped_bytes allows")
    if len(before) == 1 and not before[0].title and not tells_time(table.rows[0].at(before[0].index)):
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
    timed = column.words & {"time", "timestamp", "datetime", "ts"} and not all(
        map(is_written_date, table.sample(column))
    )
    return len(clocks) > 1 or bool(timed) or column.key in ("settlementperiod", "period", "hour", "step", "interval")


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
