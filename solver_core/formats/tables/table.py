"""The table inside a sheet: its header, its columns and its values."""

import copy
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

from solver_core.formats.inputs import ReadOptions
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.tables.numerals import evident_decimal_mark, in_doubt, is_blank, is_figure, readings
from solver_core.formats.tables.sheet import Cell, Row, Sheet, cell_text
from solver_core.schema.errors import InvalidJobError

HEADER_SEARCH_ROWS = 60
_BRACKETED_UNIT = re.compile(r"(.+?)[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[km]?(?:wh?|var|va|v)|ohms?|ω|p\.?u\.?|[-–%£€$]|gbp|eur|utc|.*(?:/|per )(?:[km]wh|km)", re.IGNORECASE
)
_SUMMARIES = frozenset(("total", "totals", "grandtotal", "sum", "summe", "gesamt", "average", "mean"))
_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?", re.ASCII)
# Not 1.234, whose point may separate thousands.
_CLEAR_NUMBER = re.compile(r"-?(?:0\.\d+|\d+(?:\.(?:\d\d?|\d{4,}))?)", re.ASCII)
_UNIT_IN_A_NAME = re.compile(r"(?:(?<![A-Za-z])[kKmMgG]|[kMG])(?:[wW][hH]?|[vV][aA][rR]?[hH]?)(?![a-z])|VAr[hH]?|GBp")
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")
_SAMPLED_ROWS = 60
_SPELLED_OUT = str.maketrans({"ω": "ohm", "μ": "u", "%": "percent"})


def key_of(text: str) -> str:
    """A name without what people vary: letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold().translate(_SPELLED_OUT))


def spaced(text: str) -> str:
    """In lower case, with SpotPriceDKK and load_kW as separate words. GBp, which is not GBP, becomes pence."""
    text = unicodedata.normalize("NFKC", text)
    text = _UNIT_IN_A_NAME.sub(lambda unit: " pence " if unit[0] == "GBp" else f" {unit[0].lower()} ", text)
    return re.sub(r"\b([km]) wh\b", r"\1wh", " ".join(_CAMEL_HUMP.sub(" ", text).replace("_", " ").lower().split()))


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W\d]+|\d+|%", spaced(text))


@dataclass(frozen=True)
class Column:
    """`title` is the header's cell. `name` is that without its unit, which may also come from a row of units."""

    index: int
    title: str
    name: str
    unit: str

    @cached_property
    def key(self) -> str:
        return key_of(self.name)

    @cached_property
    def words(self) -> frozenset[str]:
        return frozenset(words_of(f"{self.name} {self.unit}"))

    def __str__(self) -> str:
        return quoted(self.title) if self.title else str(self.index + 1)


def columns_of(header: Row, units: Row | None = None) -> list[Column]:
    columns = []
    for index, cell in enumerate(header.cells):
        title = cell_text(cell)
        split = _BRACKETED_UNIT.fullmatch(unicodedata.normalize("NFKC", title))
        name, unit = (split[1].strip(), split[2].strip()) if split else (title, "")
        below = cell_text(units.at(index)).strip("()[] -–") if units else ""
        columns.append(Column(index, title, name, unit if below.lower() in unit.lower() else f"{unit} {below}".strip()))
    return columns


def columns_named(columns: Sequence[Column], wanted: str) -> list[Column]:
    """By their whole header, else by the header less its unit, else by any part of it, else by position from 1."""
    key = key_of(wanted)
    return (
        [column for column in columns if column.title == wanted]
        or [column for column in columns if key_of(column.title) == key]
        or [column for column in columns if column.key == key]
        or [column for column in columns if key and key in key_of(column.title + column.unit)]
        or [column for column in columns if key == str(column.index + 1)]
    )


def one_column_named(table: "Table", columns: Sequence[Column], wanted: str, flag: str) -> Column | None:
    found = columns_named(columns, wanted)
    if len(found) > 1:
        raise refusal(table.where, f"{flag} {quoted(wanted)} fits the columns {listing(found)}: give more of the name")
    return found[0] if found else None


def find_header(sheet: Sheet, is_header: Callable[[Row], bool]) -> int | None:
    """The position of the fullest row near the top that `is_header` accepts. Titles above it are narrower."""
    candidates = [position for position, row in enumerate(sheet.rows[:HEADER_SEARCH_ROWS]) if is_header(row)]
    return max(candidates, key=lambda position: sum(cell != "" for cell in sheet.rows[position].cells), default=None)


class Table:
    """The rows below a header, less a row of units, repeats of the header and totals at the foot."""

    def __init__(self, sheet: Sheet, header: Row, rows: list[Row], options: ReadOptions, notes: list[str]) -> None:
        self.where, self.title = sheet.where, sheet.title
        self._separator, self._decimal = sheet.separator, options.decimal
        units = rows[0] if rows and is_units_row(rows[0]) else None
        self.columns = columns_of(header, units)
        self.rows = [row for row in rows if row is not units and row.cells != header.cells]
        self._filled: tuple[list[Row], set[int]] = [], set()
        # Shared with the parts that `only` makes, and found only if a number is in doubt.
        self._evident_mark = cache(lambda: evident_decimal_mark(cell for row in rows for cell in row.cells))
        while self.rows and is_summary(self.rows[-1]):
            notes.append(f"{self.where}: row {self.rows.pop().number} is a total, and was left out.")
        # In a workbook, what stands beside a table is a remark. In CSV it means that the cells have slipped.
        if sheet.separator and (long := next((row for row in self.rows if len(row.cells) > len(header.cells)), None)):
            raise refusal(
                self.where,
                f"row {long.number} has {len(long.cells)} cells, but the header has {len(header.cells)}: name every "
                f"column, and put quotes around a value that holds {sheet.separator!r}, such as a decimal comma",
            )

    def only(self, rows: list[Row]) -> "Table":
        """Some of the rows. The decimal mark is still that of the whole table."""
        part = copy.copy(self)
        part.rows = rows
        return part

    def sample(self, column: Column) -> list[Cell]:
        """Cells that are not blank, from the head of the column and from all along it."""
        rows = self.rows[:5] + self.rows[5 :: len(self.rows) // _SAMPLED_ROWS + 1]
        cells = [cell for row in rows if not is_blank(cell := row.at(column.index))]
        if not cells and self.has_values(column):
            return [cell for row in self.rows if not is_blank(cell := row.at(column.index))][:_SAMPLED_ROWS]
        return cells

    def holds_numbers(self, column: Column) -> bool:
        cells = self.sample(column)
        return 2 * sum(map(is_figure, cells)) > len(cells)

    def distinct(self, column: Column) -> list[str]:
        """The column's different texts, in order, less any blank."""
        return [text for text in dict.fromkeys(self.text(row, column) for row in self.rows) if not is_blank(text)]

    def error(self, row: Row, column: Column, problem: str) -> InvalidJobError:
        return refusal(self.where, f"row {row.number}, column {column}: {problem}")

    def text(self, row: Row, column: Column) -> str:
        return cell_text(row.at(column.index))

    def has_values(self, column: Column) -> bool:
        if not all(is_blank(row.at(column.index)) for row in self.rows[:5]):
            return True
        if self._filled[0] is not self.rows:
            self._filled = self.rows, {i for row in self.rows for i, cell in enumerate(row.cells) if not is_blank(cell)}
        return column.index in self._filled[1]

    def number(self, row: Row, column: Column) -> float | None:
        """The number in a cell, or None if it is blank."""
        cell = row.at(column.index)
        if is_blank(cell):
            return None
        value = cell if isinstance(cell, float) else self._read(row, column, cell)
        if not math.isfinite(value):
            raise self.error(row, column, f"{quoted(cell)} is not a finite number")
        return value

    def numbers(self, rows: Sequence[Row], column: Column) -> tuple[list[float], list[int]]:
        """The column in these rows, with NaN where there is no number; and the positions that `number` refuses."""
        is_plain = (_PLAIN_NUMBER if self._separator == "," else _CLEAR_NUMBER).fullmatch
        values, refused, index, has_points = [], [], column.index, self._decimal != "comma"
        for position, row in enumerate(rows):
            cell = row.at(index)
            value = cell if isinstance(cell, float) else float(cell) if has_points and is_plain(cell) else math.nan
            if not math.isfinite(value):
                try:
                    value = math.nan if (found := self.number(row, column)) is None else found
                except InvalidJobError:
                    value = math.nan
                    refused.append(position)
            values.append(value)
        return values, refused

    def _read(self, row: Row, column: Column, text: str) -> float:
        if self._separator == "," and self._decimal != "comma" and _PLAIN_NUMBER.fullmatch(text):
            return float(text)
        values = readings(text)
        if not values:
            advice = ": a unit belongs in the header" if re.fullmatch(r"[-+]?[\d.,]+ ?[^\d.,]+", text) else ""
            raise self.error(row, column, f"{quoted(text)} is not a number{advice}")
        if self._decimal:
            if self._decimal not in values:
                raise self.error(row, column, f"{quoted(text)} is not a number with a decimal {self._decimal}")
            return values[self._decimal]
        if not in_doubt(values):
            return next(iter(values.values()))
        # Where commas separate the cells, a point is a decimal point, whatever a stray cell suggests.
        mark = "point" if self._separator == "," and "." in text else self._evident_mark()
        if mark is None:
            low, high = sorted(values.values(), key=abs)
            advice = "say which with --decimal point or --decimal comma"
            raise self.error(row, column, f"{quoted(text)} is ambiguous, as it may be {low:g} or {high:g}: {advice}")
        return values[mark]


def is_units_row(row: Row) -> bool:
    texts = [cell_text(cell) for cell in row.cells]
    return not any(re.search(r"\d", text) for text in texts) and any(_UNIT.fullmatch(text) for text in texts)


def is_summary(row: Row) -> bool:
    """A word such as Total, with nothing but numbers beside it."""
    words = [cell for cell in row.cells if isinstance(cell, str) and not is_blank(cell) and not readings(cell)]
    return len(words) == 1 and key_of(words[0]) in _SUMMARIES
