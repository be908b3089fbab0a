"""A script: prints the sheets of a workbook as JSON.

Calamine lays out every cell of a sheet before its size can be asked, and aborts the process if memory runs out. A
few bytes can describe billions of cells, so it runs here, apart from the service and with a limit on its memory.
"""

import contextlib
import json
import re
import sys
from datetime import date, datetime, time, timedelta

_BASE_BYTES = 200_000_000
_BYTES_PER_CELL = 50


def plain_cell(value: object) -> str | float:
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
    if isinstance(value, str) and (length := re.fullmatch(r"PT(\d\d)H(\d\d)M00S", value)):  # 24:00 in .ods.
        return f"{length[1]}:{length[2]}"
    return str(value)


def _main(path: str, cells_left: int) -> None:
    from python_calamine import CalamineWorkbook

    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system has this limit.
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_BASE_BYTES + _BYTES_PER_CELL * cells_left,) * 2)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    book = CalamineWorkbook.from_path(path)
    sheets = {}
    for title in book.sheet_names:
        sheet = book.get_sheet_by_name(title)
        cells_left -= (sheet.total_height + 1) * (sheet.total_width + 1)
        if cells_left < 0:
            raise MemoryError
        sheets[title] = [[plain_cell(value) for value in row] for row in sheet.to_python(skip_empty_area=False)]
    sys.stdout.write(json.dumps(sheets))


if __name__ == "__main__":
    _main(sys.argv[1], int(sys.argv[2]))
