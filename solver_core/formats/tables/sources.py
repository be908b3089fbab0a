"""The one way from any file of tables to its sheets."""

import re

from solver_core.formats.inputs import InputFile, ReadOptions
from solver_core.formats.tables.csv_text import read_csv
from solver_core.formats.tables.json_records import read_json_records
from solver_core.formats.tables.market_xml import read_market_xml
from solver_core.formats.tables.nem12 import is_nem12, read_nem12
from solver_core.formats.tables.sheet import Sheet
from solver_core.formats.tables.workbook import read_workbook

_JSON = re.compile(r'\s*+(?://.*+\s*+)*+(?:\{\s*+["}]|\[\s*+[\[{\]])')
_XML = re.compile(r"\s*+<(?:[?!]|[A-Za-z][^<>]*+>\s*+<)")


def read_sheets(file: InputFile, options: ReadOptions, notes: list[str]) -> list[Sheet]:
    """The content decides between a workbook, JSON, XML and CSV."""
    if file.is_workbook:
        return read_workbook(file, options.max_unzipped_bytes, notes)
    text = file.text(options)
    notes += text.notes
    if _JSON.match(text.content):
        return read_json_records(file.name, text.content, options.max_unzipped_bytes)
    if _XML.match(text.content):
        return [read_market_xml(file.name, text.content, options.max_unzipped_bytes)]
    sheet = read_csv(file.name, text.content)
    return [read_nem12(sheet, notes) if is_nem12(sheet) else sheet]
