"""What a file says outside its table: titles, comments, a preamble, a legend, or the fields around its records."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, timedelta
from itertools import islice

from solver_core.formats.series.dates import read_stamp
from solver_core.formats.tables.table import Column

_MOST_LINES, _MOST_CLAUSES = 300, 1000
_OF_THE_EXPORT = re.compile(
    r"creat|generated|updat|issue|publish|modif|retriev|(?:export|download|print)(?:ed|.?date|.?time)|erstellt|stand\b",
    re.IGNORECASE,
)
_TIME_AND_ZONE = re.compile(r"\d:\d\d(?::\d\d)?(?:\.\d+)? ?(?:[ap]m)?[ ,]*\(?[A-Za-z][\w/+:-]*\)?", re.IGNORECASE)
_DATE = re.compile(
    r"(?<![\d.])(?:\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}"
    r"|\d\d?[ -][A-Za-z]{3,9}[ -]\d{4})(?!\d)(?![T ,-]{1,3}\d\d?:\d)"
)
_BARE_OFFSET = re.compile(r"(?:(?:utc|gmt).?offset|time.?zone)[ :=,]+([+-]?)(\d\d?(?::\d\d)?)(?![\d.])", re.IGNORECASE)
# "Capacity (kW): 500" and "a 5 MW farm" give one figure's unit, not the table's.
_ONE_FIGURE = re.compile(
    r"^[^,:;=]*[^\d,:;=][:=,][ ,]*-?(?!(?:19|20)\d\d$)\d+(?:[.,]\d+)?$"
    r"|^[^,]*(?:capacity|peak|rated|rating|installed|max|total|base|limit|size)[^,]*, \d+(?:[.,]\d+)?(?:,? \S+)?$"
    r"|(?<![\w./:-])(?!(?:19|20)\d\d\b)\d+(?:[.,]\d+)? ?(?:[kmg](?:wh?|va|var)\b|[a-z£€$]{1,4}/[km]wh\b)",
    re.IGNORECASE,
)


class Remarks:
    def __init__(self, lines: Iterable[str]) -> None:
        self.lines = list(dict.fromkeys(line[:2000] for line in lines))[:_MOST_LINES]
        clauses = ((line, clause) for line in self.lines for clause in re.split(r"[,;|]", _of_the_table(line)))
        self._clauses = list(islice(((line, clause) for line, clause in clauses if clause.strip()), _MOST_CLAUSES))
        self._about: dict[Column, list[str]] = {}

    def about(self, column: Column) -> list[str]:
        """The clauses that have this column as their subject, as in "time in UTC" and "P: power (W)"."""
        if column not in self._about:
            names = "|".join(re.escape(name) for name in {column.title, column.name})
            subject = re.compile(rf'(?:^|[:{{#"])\s*(?:{names})(?:"?\s*[:=]|\s+(?:in|is)\b|\s*[(\[])', re.IGNORECASE)
            found = (subject.search(clause) for _, clause in self._clauses if column.title)
            self._about[column] = [match.string for match in found if match]
        return self._about[column]

    def general(self, columns: Sequence[Column], itemised: bool = True) -> list[str]:
        """The clauses about no column. With `itemised` false, less those in a line that goes column by column."""
        taken = {clause for column in columns for clause in self.about(column)}
        lists = set() if itemised else {line for line, clause in self._clauses if clause in taken}
        return [clause for line, clause in self._clauses if clause not in taken and line not in lists]

    def fixed_offsets(self) -> set[timedelta]:
        """Open-Meteo names a zone, but keeps one offset through a clock change. In CSV it stands below its name."""
        texts = [line.removeprefix("utc_offset_seconds: ") for line in self.lines if "utc_offset_seconds: " in line]
        cells = [line.split(", ") for line in self.lines]
        for names in (row for row in cells if "utc_offset_seconds" in row):
            texts += [row[names.index("utc_offset_seconds")] for row in cells if len(row) == len(names)]
        seconds = {int(text) for text in texts if re.fullmatch(r"-?[0-9]{1,5}", text)}
        return {timedelta(seconds=offset) for offset in seconds if abs(offset) <= 14 * 3600}

    def dates(self) -> set[date]:
        """Each reading of each date that may be that of the data."""
        days = set()
        for text in (text for line in self.lines if not _OF_THE_EXPORT.search(line) for text in _DATE.findall(line)):
            for order in ("day-first", "month-first"):
                with suppress(ValueError):
                    days.add(read_stamp(text, order).clock.date())
        if not days:  # The line about the export may hold both: "Issued 09/06/2026 13:00; 10/06/2026".
            cells = (cell.strip() for line in self.lines if re.search(r"\d:\d\d", line) for cell in line.split(","))
            for text in filter(_DATE.fullmatch, cells):
                with suppress(ValueError):
                    days.add(read_stamp(text, "day-first").clock.date())
        return days


def _of_the_table(line: str) -> str:
    """The line less what is not about the table, such as the zone of the time at which it was exported."""
    line = _BARE_OFFSET.sub(lambda found: f"UTC{found[1] or '+'}{found[2]}", line)
    return _ONE_FIGURE.sub(" ", _TIME_AND_ZONE.sub(" ", line) if _OF_THE_EXPORT.search(line) else line)
