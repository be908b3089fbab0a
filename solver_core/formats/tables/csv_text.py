"""Text with commas, semicolons, tabs or bars between its cells."""

import csv
import io
import re
from collections import Counter

from solver_core.formats.refusal import refusal
from solver_core.formats.tables.sheet import Row, Sheet, clean, file_title, trimmed

_SEPARATORS = "\t;,|"


def read_csv(name: str, content: str) -> Sheet:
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
            rows += trimmed(line, [clean(cell) for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise refusal(name, f'row {line} is not valid CSV ({error}): look for an unclosed quote (")') from None
    return Sheet(name, file_title(name), rows, separator)


def _likeliest_separator(content: str) -> str:
    """The separator that splits the most lines into the same number of cells. Decimal commas lose a tie."""
    lines = [re.sub(r'"[^"]*"', "", line) for line in content[:200_000].split("\n")[:300]]

    def agreement(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return max(counts.values(), default=0)

    return max(_SEPARATORS, key=agreement)
