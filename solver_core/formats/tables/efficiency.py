"""The points of an efficiency curve, from a table."""

from solver_core.formats.inputs import InputFile, Reading
from solver_core.formats.refusal import listing, refusal
from solver_core.formats.tables.numerals import is_figure
from solver_core.formats.tables.sheet import Row, cell_text
from solver_core.formats.tables.sources import read_sheets
from solver_core.formats.tables.table import Column, Table, is_units_row, one_column_named

_LOAD_WORDS = {"load", "loading", "power", "output", "p", "pout", "last", "leistung", "kw", "mw", "w", "kva"}
_EFFICIENCY_WORDS = {"efficiency", "eff", "eta", "η", "wirkungsgrad", "rendement", "charging", "discharging"}
_KW_PER_UNIT = {"kw": 1, "kva": 1, "mw": 1e3, "mva": 1e3, "w": 1e-3}


def read_efficiency_points(
    file: InputFile,
    reading: Reading,
    efficiency_column: str | None = None,
    load_column: str | None = None,
    rating_kw: float | None = None,
    evenly_spaced: bool = False,
) -> list[tuple[float, float]]:
    """Each point's output in per cent of the rating, and its efficiency in per cent."""
    table = _table(file, reading)
    numeric = [column for column in table.columns if table.holds_numbers(column)]
    load = None if evenly_spaced else _load_column(table, numeric, load_column)
    curves = [column for column in numeric if column is not load]
    if efficiency_column:
        curves = [_named(table, curves, efficiency_column, "--efficiency-column")]
    else:
        curves = [column for column in curves if column.words & _EFFICIENCY_WORDS] or curves
        if len(curves) != 1 and not (curves and all(column.words & _EFFICIENCY_WORDS for column in curves)):
            raise refusal(table.where, f"say which of {listing(numeric)} is the efficiency with --efficiency-column")
    if len(curves) > 1:
        reading.note(table.where, f"one curve was fitted to {listing(curves)}. --efficiency-column picks one.")

    if load is None:
        loads: list[float | None] = [100 * n / max(len(table.rows) - 1, 1) for n in range(len(table.rows))]
    else:
        loads = _loads_percent(table, load, rating_kw, reading)
    points = []
    for column in curves:
        pairs = zip(loads, _percent(table, column, 1, reading), strict=True)
        points += [(share, efficiency) for share, efficiency in pairs if share is not None and efficiency is not None]
    return points


def _table(file: InputFile, reading: Reading) -> Table:
    for sheet in read_sheets(file, reading.options, reading.notes):
        rows = [
            Row(
                row.number,
                [c.removesuffix("%").strip() if isinstance(c, str) and c[:1].isdigit() else c for c in row.cells],
            )
            for row in sheet.rows
        ]
        width = max(sum(map(is_figure, row.cells)) for row in rows)
        first = next(index for index, row in enumerate(rows) if sum(map(is_figure, row.cells)) >= min(width, 2))
        if width == 0:
            continue
        above = first - (
            2
            if first > 1 and is_units_row(rows[first - 1]) and all(len(cell_text(c)) < 6 for c in rows[first - 1].cells)
            else 1
        )
        if above >= 0 and len(rows[above].cells) >= width:
            return Table(sheet, rows[above], rows[above + 1 :], reading.options, reading.notes)
        names = ["load", "efficiency"] if width == 2 else [f"column {number + 1}" for number in range(width)]
        reading.note(sheet.where, f"it has no header, so its columns were taken as {listing(names)}.")
        return Table(sheet, Row(0, list(names)), rows[first:], reading.options, reading.notes)
    raise refusal(file.name, "no table of numbers was found: it needs a column of loads and one of efficiencies")


def _named(table: Table, columns: list[Column], name: str, flag: str) -> Column:
    if (column := one_column_named(table, columns, name, flag)) is None:
        raise refusal(table.where, f"{flag} names none of the columns {listing(columns)}")
    return column


def _load_column(table: Table, numeric: list[Column], wanted: str | None) -> Column:
    if wanted:
        return _named(table, numeric, wanted, "--load-column")
    others = [column for column in numeric if not column.words & _EFFICIENCY_WORDS]
    found = [column for column in others if column.words & _LOAD_WORDS] or (
        others if len(others) < len(numeric) else []
    )
    if len(found) != 1:
        advice = "name it with --load-column, or give --evenly-spaced if the rows run evenly from no load to full load"
        raise refusal(table.where, f"no one column of {listing(numeric)} is clearly the load: {advice}")
    return found[0]


def _loads_percent(table: Table, column: Column, rating_kw: float | None, reading: Reading) -> list[float | None]:
    unit = next((word for word in column.words if word in _KW_PER_UNIT), None)
    if rating_kw is None:
        if unit:
            raise refusal(table.where, f"column {column} is a power, not a share of the rating: give --rating-kw")
        return _percent(table, column, 2, reading)
    if column.words & {"%", "pu"} or not rating_kw > 0:
        raise refusal(table.where, f"--rating-kw must be positive, and column {column} a power, not a share")
    factor = 100 * _KW_PER_UNIT[unit or "kw"] / rating_kw
    return [None if (value := table.number(row, column)) is None else factor * value for row in table.rows]


def _percent(table: Table, column: Column, largest_share: float, reading: Reading) -> list[float | None]:
    """No curve in per cent stays below `largest_share`, so one that does is in shares of 1."""
    values = [table.number(row, column) for row in table.rows]
    if max(value or 0 for value in values) > largest_share:
        return values
    reading.note(table.where, f"column {column} was read as shares of 1.")
    return [None if value is None else 100 * value for value in values]
