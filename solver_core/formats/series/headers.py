"""Where a table of times starts and ends among a sheet's titles, comments and legends."""

import re
from collections import Counter

from solver_core.formats.inputs import Reading
from solver_core.formats.series.conventions import header_for
from solver_core.formats.series.dates import clock_text, is_date, is_written_date, step_number
from solver_core.formats.series.time_columns import TIME_NAME
from solver_core.formats.tables.numerals import is_figure
from solver_core.formats.tables.sheet import Cell, Row, Sheet, cell_text
from solver_core.formats.tables.table import (
    HEADER_SEARCH_ROWS,
    Column,
    columns_of,
    find_header,
    is_summary,
    is_units_row,
)

# Hours, half hours, quarters and five minutes, on days of 23 to 25 hours.
_STEPS_IN_A_DAY = {*range(23, 26), *range(46, 51), *range(92, 101), *range(276, 301)}
_SPLIT_DATE = re.compile(r"20\d\d [01]?\d [0-3]?\d \d{1,3} ")


def tells_time(cell: Cell) -> bool:
    """Not a serial number, which could as well be a power."""
    return is_written_date(cell) or clock_text(cell) is not None or (len(cell_text(cell)) > 7 and is_date(cell))


def header_and_rows(sheet: Sheet) -> tuple[Row, list[Row]] | None:
    rows = sheet.rows
    if sheet.list_name is not None:
        timed = any(map(tells_time, rows[1].cells)) if rows[1:] else False
        return (rows[0], rows[1:]) if timed or _names_a_time(rows[0]) else None
    named = find_header(sheet, _names_a_time)
    first = _first_row_of_data(rows)
    head = rows[: min(HEADER_SEARCH_ROWS, len(rows) - 1) if first is None else first]
    across = next((position for position, row in enumerate(head) if steps_across(columns_of(row))), None)
    if across is not None:
        return rows[across], rows[across + 1 :]
    if named is not None and (first is None or first <= named + 2 or len(rows[named].cells) >= len(rows[first].cells)):
        return rows[named], rows[named + 1 :]
    if first is None:
        split = [row for row in rows if _SPLIT_DATE.match(" ".join(map(cell_text, row.cells[:5])))]
        if not split:
            return None
        return Row(0, ["year", "month", "day", "period", *header_for(split[0]).cells[4:]]), split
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
    timed = [{index for index, cell in enumerate(row.cells[:40]) if tells_time(cell)} for row in head]
    for index, _ in Counter(index for indexes in timed for index in sorted(indexes)).most_common(1):
        for position, row in enumerate(head):
            figures = any(is_figure(cell) for other, cell in enumerate(row.cells) if other != index)
            runs_on = all(index in indexes for indexes in timed[position : position + 3]) and head[position + 1 :]
            if index in timed[position] and runs_on and (figures or index == 0):
                return position
    return None


def less_remarks(sheet: Sheet, header: Row, rows: list[Row], reading: Reading) -> list[Row]:
    """Without comments, and without a legend or footer below the last row that has a time."""
    rows = [row for row in rows if not re.match(r"#(?: |$)", cell_text(row.at(0)))]
    columns = [i for i in range(len(header.cells)) if any(tells_time(row.at(i)) for row in rows[:3])][:3]
    end = len(rows)
    while columns and end and not any(re.match(r"\d", cell_text(rows[end - 1].at(i))) for i in columns):
        if any(tells_time(rows[end - 1].at(i)) for i in columns):
            break
        end -= 1
    for row in rows[end:]:
        if any(map(is_figure, row.cells)):
            kind = "is a total" if is_summary(row) else "has no time"
            reading.note(sheet.where, f"row {row.number} {kind}, and was left out.")
    return rows[:end]


def steps_across(columns: list[Column]) -> list[Column]:
    """The columns that are each one step of a day, or one date."""
    if len(columns) < 4:
        return []
    titled = [column for column in columns if clock_text(column.title) or is_written_date(column.title)]
    if len(titled) >= 4 and 2 * len(titled) > len(columns):
        return titled
    numbered = [(column, number) for column in columns if (number := step_number(column.title))]
    numbers = [number for _, (number, _) in numbered]
    whole_day = len(numbers) in _STEPS_IN_A_DAY and min(numbers) <= 1
    return [column for column, _ in numbered] if whole_day and max(numbers) <= len(numbers) + 1 else []


def with_both_header_rows(sheet: Sheet, header: Row, rows: list[Row]) -> tuple[Row, list[Row]]:
    """Names above and what they hold below, whichever of the two rows names the time."""
    position = next((index for index, row in enumerate(sheet.rows) if row is header), 0)
    above = sheet.rows[position - 1] if position else None
    if above and len(above.cells) == len(header.cells) and above.at(0) == "" and is_units_row(header):
        upper, lower = above, header
    elif rows[1:] and not is_units_row(rows[0]) and not any(is_figure(c) or tells_time(c) for c in rows[0].cells):
        if rows[0].cells == header.cells or rows[0].at(0) != "":
            return header, rows
        upper, lower, rows = header, rows[0], rows[1:]
    else:
        return header, rows
    pairs = [
        (cell_text(upper.at(i)), re.sub(r"[()\[\]]", "", cell_text(lower.at(i)))) for i in range(len(header.cells))
    ]
    return Row(upper.number, [f"{name} ({kind})" if name and kind else name or kind for name, kind in pairs]), rows
