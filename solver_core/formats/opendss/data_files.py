"""The checks on a text file of numbers. OpenDSS reads what it does not understand there as zero, and says nothing."""

import re
from itertools import pairwise

from solver_core.formats.opendss.folder import ScriptError
from solver_core.formats.refusal import quoted

_SEPARATOR = re.compile(r"\s*,\s*|\s+")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?")


def count_rows(text: str, name: str, column: int | None, has_header: bool) -> int:
    """`column` counts from 1. With none, the first is read, and perhaps a second."""
    rows = [row.strip() for row in text.rstrip().split("\n")][has_header:]
    for number, row in enumerate(rows, start=1 + has_header):
        cells = _SEPARATOR.split(row, maxsplit=column or 1)
        if ";" in row:
            raise ScriptError(f"{quoted(name)}, row {number}, has a semicolon: OpenDSS needs commas and decimal points")
        if len(cells) < (column or 1) or not cells[(column or 1) - 1]:
            raise ScriptError(f"{quoted(name)}, row {number}, has no value in column {column or 1}")
    if column is None and "," in text and all(map(_DECIMAL_COMMA.fullmatch, rows)):
        # A first column of hours would rise.
        firsts = [int(row.partition(",")[0]) for row in rows]
        if any(later <= earlier for earlier, later in pairwise(firsts)):
            advice = "save it with decimal points, or name its column as in (file=load.csv, column=1)"
            raise ScriptError(f"{quoted(name)} seems to have decimal commas: {advice}")
    return len(rows)
