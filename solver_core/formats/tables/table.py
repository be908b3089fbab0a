"""The table inside a sheet: its header, its columns and its values."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from solver_core.formats.inputs import DecimalMark, ReadOptions
from solver_core.formats.refusal import quoted, refusal
from solver_core.formats.tables.numerals import evident_decimal_mark, in_doubt, is_blank, readings
from solver_core.formats.tables.sheet import Row, Sheet, cell_text
from solver_core.schema.errors import InvalidJobError

HEADER_SEARCH_ROWS = 60
_BRACKETED_UNIT = re.compile(r"(.+?)[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[km]?(?:wh?|var|va|v)|ohms?|ω|p\.?u\.?|[-–%£€$]|gbp|eur|utc|.*(?:/|per )(?:[km]wh|km)", re.IGNORECASE
)
_SUMMARIES = frozenset(("total", "totals", "grandtotal", "sum", "summe", "gesamt", "average", "mean"))
_SPELLED_OUT = str.maketrans({"ω": "ohm", "μ": "u", "%": "percent"})


def key_of(text: str) -> str:
    """A name without what people vary: letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold().translate(_SPELLED_OUT))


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
        while self.rows and _is_summary(self.rows[-1]):
            notes.append(f"{self.where}: row {self.rows.pop().number} is a total, and was left out.")
        # In a workbook, what stands beside a table is a remark. In CSV it means that the cells have slipped.
        if sheet.separator and (long := next((row for row in self.rows if len(row.cells) > len(header.cells)), None)):
            raise refusal(
                self.where,
                f"row {long.number} has {len(long.cells)} cells, but the header has {len(header.cells)}: name every "
                f"column, and put quotes around a value that holds {sheet.separator!r}, such as a decimal comma",
            )

    def error(self, row: Row, column: Column, problem: str) -> InvalidJobError:
        return refusal(self.where, f"row {row.number}, column {column}: {problem}")

    def text(self, row: Row, column: Column) -> str:
        return cell_text(row.at(column.index))

    def has_values(self, column: Column) -> bool:
        return column.index in self._filled_columns

    @cached_property
    def _filled_columns(self) -> set[int]:
        return {index for row in self.rows for index, cell in enumerate(row.cells) if not is_blank(cell)}

    def number(self, row: Row, column: Column) -> float | None:
        """The number in a cell, or None if it is blank."""
        cell = row.at(column.index)
        if is_blank(cell):
            return None
        value = cell if isinstance(cell, float) else self._read(row, column, cell)
        if not math.isfinite(value):
            raise self.error(row, column, f"{quoted(cell)} is not a finite number")
        return value

    def _read(self, row: Row, column: Column, text: str) -> float:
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
        mark = "point" if self._separator == "," and "." in text else self._evident_mark
        if mark is None:
            low, high = sorted(values.values(), key=abs)
            advice = "say which with --decimal point or --decimal comma"
            raise self.error(row, column, f"{quoted(text)} is ambiguous, as it may be {low:g} or {high:g}: {advice}")
        return values[mark]

    @cached_property
    def _evident_mark(self) -> DecimalMark | None:
        return evident_decimal_mark(cell for row in self.rows for cell in row.cells)


def is_units_row(row: Row) -> bool:
    texts = [cell_text(cell) for cell in row.cells]
    return not any(re.search(r"\d", text) for text in texts) and any(_UNIT.fullmatch(text) for text in texts)


def _is_summary(row: Row) -> bool:
    """A word such as Total, with nothing but numbers beside it."""
    words = [cell for cell in row.cells if isinstance(cell, str) and not is_blank(cell) and not readings(cell)]
    return len(words) == 1 and key_of(words[0]) in _SUMMARIES
