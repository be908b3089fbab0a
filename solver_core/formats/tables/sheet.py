"""Rows of cells: what every kind of file is first turned into."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

# A float is a number by the file's own types, about whose decimal mark there is no doubt.
Cell = str | float

# The XML of a real cell is longer than this, so only a sheet that is nearly all gaps reaches the limit on size.
BYTES_PER_CELL = 10
# Where a few bytes can be laid out as many cells, each counts as the memory that it takes.
BYTES_PER_LAID_OUT_CELL = 40
_LONGEST_CELL = 1000
_INVISIBLE = dict.fromkeys(map(ord, "\x00\u200b\u200e\u200f\ufeff"))


class Row(NamedTuple):
    """A row that is not empty, with its number as an editor shows it."""

    number: int
    cells: list[Cell]

    def at(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """One CSV file, one list of records, or one sheet of a workbook (then `separator` is None).

    `title` is the file's or sheet's name. For records, `list_name` is their place in the document, the first row is
    the header, and `remarks` are what the document says outside them.
    """

    where: str
    title: str
    rows: list[Row]
    separator: str | None
    list_name: str | None = None
    remarks: tuple[str, ...] = ()


def sheet_of_records(name: str, list_name: str, records: list[dict[str, Cell]], remarks: tuple[str, ...]) -> Sheet:
    fields = list(dict.fromkeys(key for record in records for key in record))
    rows = [Row(0, [clean(field) for field in fields])]
    for number, record in enumerate(records, start=1):
        rows += trimmed(number, [record.get(field, "") for field in fields])
    return Sheet(name, file_title(name), rows, ",", list_name, remarks)


def file_title(name: str) -> str:
    return re.split(r"[/\\]", name)[-1]


def cell_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def clean(text: str) -> str:
    text = text[:_LONGEST_CELL]
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def trimmed(number: int, cells: list[Cell]) -> Iterator[Row]:
    while cells and cells[-1] == "":
        cells.pop()
    if cells:
        yield Row(number, cells)
