"""Workbooks as sheets. openpyxl streams .xlsx row by row; calamine reads .xls, .xlsb and .ods."""

import io
import json
import re
import subprocess
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from solver_core.formats.inputs import InputFile
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.tables import calamine_child
from solver_core.formats.tables.sheet import BYTES_PER_CELL, BYTES_PER_LAID_OUT_CELL, Cell, Row, Sheet, clean, trimmed
from solver_core.schema.errors import InvalidJobError

_RawSheets = Iterable[tuple[str, Iterable[Sequence[object]]]]

_MOST_SHEET_ROWS = 2**20
_LONGEST_READ_S = 60
# Excel's own limit. pandapower keeps a whole controller in one cell, as JSON.
_LONGEST_OBJECT = 32_767
_TOO_MANY_CELLS = "spans more cells than max_unzipped_bytes allows"
_CELL_TAG = re.compile(rb"<(?:\w{1,20}:)?c[\s/>]")
_UNCALCULATED_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(file: InputFile, max_unzipped_bytes: int, notes: list[str]) -> list[Sheet]:
    most_cells = max_unzipped_bytes // BYTES_PER_CELL
    try:
        members = _check_archive(file, max_unzipped_bytes) if file.data.startswith(b"PK") else []
        if "xl/workbook.xml" in members:
            with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which hold no data.
                return list(_sheets(file.name, _with_openpyxl(file), most_cells))
        kind = "ods" if "content.xml" in members else "xlsb" if members else "xls"
        notes.append(f"{file.name}: in .{kind}, a cell with an error such as #N/A may be read as empty.")
        return list(_sheets(file.name, _with_calamine(file, kind, most_cells), most_cells))
    except InvalidJobError:
        raise
    except Exception as error:  # A damaged workbook surfaces as any of a dozen exception types.
        problem = f"the workbook is damaged or has a password ({quoted(error)})"
        raise refusal(file.name, f"{problem}: open it and save it as .xlsx") from None


def _check_archive(file: InputFile, max_unzipped_bytes: int) -> list[str]:
    """The names of its members."""
    with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > max_unzipped_bytes:
            message = f"the workbook unzips to {size:,} bytes, above the limit of {max_unzipped_bytes:,}"
            raise refusal(file.name, f"{message} (max_unzipped_bytes)")
        if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}.isdisjoint(archive.namelist()):
            held = listing(map(quoted, archive.namelist()), 3)
            raise refusal(file.name, f"this zip archive is not a workbook: unpack it. It holds {held}")
        cells, most_cells = 0, max_unzipped_bytes // BYTES_PER_LAID_OUT_CELL
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise refusal(file.name, "the workbook uses a compression that Excel does not: save it again")
            with archive.open(member) as stream:
                # A bounded read, so that a member which lies about its size fails its checksum and is never inflated.
                content = stream.read(member.file_size + 1)
            if not member.filename.startswith("xl/worksheets/"):
                continue
            # Counted here, as openpyxl would take minutes to find out.
            cells += sum(1 for _ in islice(_CELL_TAG.finditer(content), most_cells + 1))
            if cells > most_cells:
                problem = f"the workbook has over {most_cells:,} cells, the most that max_unzipped_bytes allows"
                raise refusal(file.name, f"{problem}: save the table as CSV")
            if found := _UNCALCULATED_FORMULA.search(content):
                message = f"the formula in cell {found[1].decode()} has no stored value"
                raise refusal(file.name, f"{message}: open the workbook in a spreadsheet program and save it")
        return archive.namelist()


def _with_openpyxl(file: InputFile) -> _RawSheets:
    import openpyxl  # Slow to import, and most files are not workbooks.

    book = openpyxl.load_workbook(io.BytesIO(file.data), read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some writers declare a wrong size, which would cut the table short.
        yield sheet.title, sheet.iter_rows(values_only=True)


def _with_calamine(file: InputFile, kind: str, most_cells: int) -> _RawSheets:
    with tempfile.TemporaryDirectory() as folder:
        # Only for a file with its ending does calamine say what is wrong with it.
        path = Path(folder, f"book.{kind}")
        path.write_bytes(file.data)
        command = [sys.executable, "-P", calamine_child.__file__, str(path), str(most_cells)]
        done = subprocess.run(command, capture_output=True, timeout=_LONGEST_READ_S, check=False)
    complaint = done.stderr.decode(errors="replace").strip()
    if re.search(r"MemoryError|memory allocation|Cell limit", complaint):
        raise refusal(file.name, f"the workbook {_TOO_MANY_CELLS}")
    if done.returncode:
        raise ValueError(complaint.rpartition("Error: ")[2])
    return json.loads(done.stdout).items()


def _sheets(name: str, raw: _RawSheets, cells_left: int) -> Iterator[Sheet]:
    for title, raw_rows in raw:
        where = f"{name}, sheet {quoted(title)}"
        rows: list[Row] = []
        for number, values in enumerate(raw_rows, start=1):
            cells_left -= len(values) + 1
            if cells_left < 0 or number > _MOST_SHEET_ROWS:
                raise refusal(where, f"the sheet {_TOO_MANY_CELLS}")
            rows += trimmed(number, [_cell(value) for value in values])
        if rows:
            yield Sheet(where, title, rows, None)


def _cell(value: object) -> Cell:
    cell = calamine_child.plain_cell(value)
    if isinstance(cell, float):
        return cell
    return cell[:_LONGEST_OBJECT] if cell.startswith("{") else clean(cell)
