"""CSV files and workbooks as rows of cells."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

from solver_core.formats.inputs import InputFile, ReadOptions
from solver_core.formats.refusal import quoted, refusal
from solver_core.schema.errors import InvalidJobError

# A float is a workbook's own number, about whose decimal mark there is no doubt.
Cell = str | float

_SEPARATORS = "\t;,|"
_LONGEST_CELL = 1000
_MOST_SHEET_ROWS = 2**20
# The XML of a real cell is longer than this, so only a sheet that is nearly all gaps reaches the limit.
_BYTES_PER_CELL = 10
_UNCALCULATED_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_INVISIBLE = dict.fromkeys(map(ord, "\x00\u200b\u200e\u200f\ufeff"))


class Row(NamedTuple):
    """A row that is not empty, with its number as an editor shows it."""

    number: int
    cells: list[Cell]

    def at(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """One CSV file, or one sheet of a workbook (then `separator` is None). `title` is the file's or sheet's name."""

    where: str
    title: str
    rows: list[Row]
    separator: str | None


def read_sheets(file: InputFile, options: ReadOptions, notes: list[str]) -> list[Sheet]:
    if file.is_workbook:
        return _read_workbook(file, options.max_unzipped_bytes)
    text = file.text(options)
    notes += text.notes
    return [_read_csv(file.name, text.content)]


def cell_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _clean(text: str) -> str:
    text = text[:_LONGEST_CELL]
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def _trimmed(number: int, cells: list[Cell]) -> Iterator[Row]:
    while cells and cells[-1] == "":
        cells.pop()
    if cells:
        yield Row(number, cells)


def _read_csv(name: str, content: str) -> Sheet:
    declared = re.match(r'"?sep=(.)"?\n', content, re.IGNORECASE)
    separator = declared[1] if declared and declared[1] in _SEPARATORS else _likeliest_separator(content)
    reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            # An unclosed quote would swallow every row after it.
            if reader.line_num > line and any(cell.count(separator) and cell.count("\n") > 1 for cell in cells):
                raise refusal(name, f'row {line} opens a quote (") that runs over the rows below: close it')
            rows += _trimmed(line, [_clean(cell) for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise refusal(name, f'row {line} is not valid CSV ({error}): look for an unclosed quote (")') from None
    return Sheet(name, re.split(r"[/\\]", name)[-1], rows, separator)


def _likeliest_separator(content: str) -> str:
    """The separator that splits the most lines into the same number of cells. Decimal commas lose a tie."""
    lines = [re.sub(r'"[^"]*"', "", line) for line in content[:200_000].split("\n")[:300]]

    def agreement(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return max(counts.values(), default=0)

    return max(_SEPARATORS, key=agreement)


def _read_workbook(file: InputFile, max_unzipped_bytes: int) -> list[Sheet]:
    import openpyxl  # Slow to import, and most files are not workbooks.

    try:
        _check_archive(file, max_unzipped_bytes)
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which hold no data.
            book = openpyxl.load_workbook(io.BytesIO(file.data), read_only=True, data_only=True, keep_links=False)
            return list(_sheets(file.name, book, max_unzipped_bytes // _BYTES_PER_CELL))
    except InvalidJobError:
        raise
    except Exception as error:  # A damaged workbook surfaces as any of a dozen exception types.
        raise refusal(file.name, f"the workbook is damaged ({quoted(error)}): save it again as .xlsx") from None


def _check_archive(file: InputFile, max_unzipped_bytes: int) -> None:
    with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > max_unzipped_bytes:
            message = f"the workbook unzips to {size:,} bytes, above the limit of {max_unzipped_bytes:,}"
            raise refusal(file.name, f"{message} (max_unzipped_bytes)")
        if "xl/workbook.xml" not in archive.namelist():
            raise refusal(file.name, "this zip archive is not an .xlsx workbook: unpack it, or save it as .xlsx or CSV")
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise refusal(file.name, "the workbook uses a compression that Excel does not: save it again")
            with archive.open(member) as stream:
                # A bounded read, so that a member which lies about its size fails its checksum and is never inflated.
                content = stream.read(member.file_size + 1)
            if member.filename.startswith("xl/worksheets/") and (found := _UNCALCULATED_FORMULA.search(content)):
                message = f"the formula in cell {found[1].decode()} has no stored value"
                raise refusal(file.name, f"{message}: open the workbook in a spreadsheet program and save it")


def _sheets(name: str, book: Any, cells_left: int) -> Iterator[Sheet]:
    for sheet in book.worksheets:
        where = f"{name}, sheet {quoted(sheet.title)}"
        sheet.reset_dimensions()  # Some writers declare a wrong size, which would cut the table short.
        rows: list[Row] = []
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            cells_left -= len(values) + 1
            if cells_left < 0 or number > _MOST_SHEET_ROWS:
                raise refusal(where, "the sheet spans more cells than max_unzipped_bytes allows")
            rows += _trimmed(number, [_workbook_cell(value) for value in values])
        if rows:
            yield Sheet(where, sheet.title, rows, None)


def _workbook_cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime):  # Times that were filled down drift by fractions of a second.
        return (value + timedelta(seconds=30)).isoformat(" ", "minutes")
    if isinstance(value, time):
        return f"{datetime.combine(date.min, value) + timedelta(seconds=30):%H:%M}"
    if isinstance(value, timedelta):
        return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return _clean(str(value))
