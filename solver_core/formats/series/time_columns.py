"""Which of a table's columns tell the time, judged by their contents and then by their names."""

import re
from dataclasses import dataclass, field
from typing import Literal

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import listing, quoted
from solver_core.formats.series.dates import clock_text, is_date, is_written_date, step_number
from solver_core.formats.series.zones import OFFSET_HOURS, zone_named, zones_in
from solver_core.formats.tables.numerals import read_duration
from solver_core.formats.tables.sheet import Cell, cell_text
from solver_core.formats.tables.table import Column, Table, one_column_named

_Content = Literal["stamp", "date", "clock", "count"]

TIME_NAME = re.compile(
    r"(?:utc|local|delivery|settlement|interval|period)?"
    r"(?:datetime|dateandtime|timestamp|date|day|time|hour|start|starttime|startdate|from|mtu|datum|zeit|uhrzeit)"
    r"(?:utc|gmt|cet|local)?"
)
_END_KEY = re.compile(
    r"(?:delivery|interval|period|halfhour|hour|hh|time|timestamp|date|datetime|mtu|valid)?"
    r"(?:end|ending|to|until)(?:time|date|datetime|timestamp)?(?:utc|gmt|cet|local)?"
)
_END_WORDS = {
    "end",
    "ends",
    "ending",
    "ended",
    "until",
    "till",
    "bis",
    "ende",
    "fin",
    "hasta",
    "eind",
    "tot",
    "he",
    "pe",
}
_START_WORDS = {"start", "starts", "starting", "begin", "beginning", "from", "von", "beginn", "début", "desde", "van"}
_TIME_WORDS = {"time", "date", "timestamp", "datetime", "ts", "epoch", "unix", "index"} | _END_WORDS | _START_WORDS
_HOUR_WORDS = {"hour", "hr", "he", "hora", "stunde", "heure", "ora", "uur"}
_COUNT_WORDS = _HOUR_WORDS | {"period", "periodo", "periode", "sp", "hh", "interval", "step", "slot", "quarter"}
OF_THE_RECORD = re.compile(r"insert|creat|updat|issue|publi|modif|lastchange|retriev|download|ingest|^run")
_ZONE_KEY = re.compile(r"timezone|zeitzone|tijdzone|fuseau|^tz|utcoffset")
_REPEAT_FLAG_KEY = re.compile(r"(?:is)?(?:dst|repeatedhour|summertime|daylightsavings?)(?:flag)?")
_MINUTES_KEY = re.compile(r"(?:interval|period|step)?(?:duration|length|resolution|interval)?(?:in)?min(?:ute)?s?")


@dataclass
class TimeColumns:
    """`date` may hold the time of day too, and is None in a typical day. `count` numbers the steps of each day.

    `marks` is what the header says of the times. `twins` hold the same moments, perhaps on another clock.
    `repeat_flag` tells apart the two hours that the clocks show alike.
    """

    date: Column | None = None
    clock: Column | None = None
    count: Column | None = None
    marks: Literal["starts", "ends"] | None = None
    end: Column | None = None
    length: Column | None = None
    zone: Column | None = None
    repeat_flag: Column | None = None
    twins: list[Column] = field(default_factory=list)
    every: list[Column] = field(default_factory=list)

    @property
    def main(self) -> Column:
        column = self.date or self.clock or self.count
        assert column is not None
        return column

    @property
    def by_settlement_period(self) -> bool:
        if self.count is None:
            return False
        of_a_settlement_date = self.date is not None and self.date.key == "settlementdate"
        return self.count.key == "settlementperiod" or (of_a_settlement_date and self.count.key in ("period", "sp"))

    @property
    def counts_hours(self) -> bool:
        return self.count is not None and bool(self.count.words & _HOUR_WORDS) and "half" not in self.count.words


def find_time_columns(table: Table, reading: Reading) -> TimeColumns:
    content = {column: kind for column in table.columns if (kind := _content(table, column))}
    if not {"stamp", "date"} & set(content.values()):  # Then 20260610 or 1781042400 needs no telling name.
        long = [
            c
            for c in table.columns
            if (cells := table.sample(c)) and all(len(cell_text(x)) > 7 and is_date(x) for x in cells)
        ]
        content |= {column: kind for column in long if (kind := _content(table, column, named=True))}
    wanted = reading.options.time_column
    chosen = one_column_named(table, list(content), wanted, "--time-column") if wanted else None
    if wanted and not chosen:  # Named in full, a column of numbers needs no telling name.
        chosen = next((column for column in table.columns if column.title == wanted), None)
        content |= {chosen: _content(table, chosen, named=True) or "stamp"} if chosen else {}
    if wanted and chosen:
        reading.applied.add(("time_column", wanted))
    usable = {c: kind for c, kind in content.items() if c is chosen or not OF_THE_RECORD.search(c.key)} or content
    found = _choose(table, usable, chosen)

    telling = found.clock or found.main
    if not found.count:
        found.marks = "ends" if _names_an_end(telling) else "starts" if telling.words & _START_WORDS else None
    others = [column for column in usable if column not in (found.date, found.clock, found.count)]
    stamps = [column for column in others if usable[column] == "stamp"]
    found.twins = [column for column in stamps if _names_an_end(column) == (found.marks == "ends")]
    if found.marks != "ends" and not found.count:
        ends = [column for column in others if _names_an_end(column) and usable[column] in ("stamp", "clock")]
        # An end on another clock than the start would give a wrong length.
        found.end = next((c for c in ends if zones_in(c.title) in ([], zones_in(telling.title))), None)
        found.end = found.end if not (found.end and "local" in found.end.words - telling.words) else None
    found.length = next((column for column in table.columns if _holds_lengths(table, column)), None)
    zones = [column for column in table.columns if column not in content and _holds_zones(table, column)]
    found.zone = min(zones, key=lambda column: _names_an_end(column) != (found.marks == "ends"), default=None)
    found.repeat_flag = next((column for column in table.columns if _REPEAT_FLAG_KEY.fullmatch(column.key)), None)
    found.every = [*content, *zones, *filter(None, [found.length, found.count, found.repeat_flag])]
    rivals = [c for c in found.twins if not _names_a_clock(c) and not _names_a_clock(found.main)]
    if rivals and not chosen and not found.count:
        advice = "--time-column names another"
        reading.note(table.where, f"the times were taken from column {found.main}, not {listing(rivals)}. {advice}.")
    return found


def _choose(table: Table, content: dict[Column, _Content], chosen: Column | None) -> TimeColumns:
    def holding(kind: _Content) -> list[Column]:
        """The likeliest first: starts before ends, then the usual names in order, then the most varied."""

        def rank(column: Column) -> tuple[object, ...]:
            usual = bool(TIME_NAME.fullmatch(column.key))
            sample = [] if usual else table.sample(column)
            numeric = not all(map(is_written_date, sample))
            constant = len(set(table.sample(column))) == 1 and kind == "stamp"
            return column is not chosen, constant, _names_an_end(column), not usual, numeric, -len(set(sample))

        return sorted((column for column in content if content[column] == kind), key=rank)

    stamp, date, clock, count = (next(iter(holding(kind)), None) for kind in ("stamp", "date", "clock", "count"))
    if stamp and stamp is not chosen and not _names_a_clock(stamp):
        # Beside a stated start, a plain timestamp may well be the end.
        stamp = next((c for c in holding("stamp") if c.words & _START_WORDS and not _names_a_clock(c)), stamp)
    period = next((column for column in table.columns if column.key == "settlementperiod"), None)
    settlement_date = next((c for c in holding("date") if c.key == "settlementdate"), date)
    if stamp and stamp is chosen:
        return TimeColumns(stamp)
    if chosen and content[chosen] in ("clock", "count"):
        return TimeColumns(date, *((chosen, None) if content[chosen] == "clock" else (None, chosen)))
    if period and (settlement_date or not stamp):
        return TimeColumns(chosen or settlement_date, count=period)
    split_start = date and clock and not _names_an_end(clock)
    if stamp and not chosen and (not split_start or TIME_NAME.fullmatch(stamp.key)):
        return TimeColumns(stamp)
    if date or clock or count:
        return TimeColumns(date, clock, None if clock else count)
    column = next((column for column in table.columns if TIME_NAME.fullmatch(column.key)), table.columns[0])
    shown = quoted(table.text(table.rows[0], column))
    advice = "write it like 2026-01-31 18:30, or name the column of times with --time-column"
    raise table.error(table.rows[0], column, f"{shown} is not a date and time: {advice}")


def _content(table: Table, column: Column, named: bool = False) -> _Content | None:
    cells = table.sample(column)

    def mostly(flags: list[bool]) -> bool:
        return 2 * sum(flags) > len(flags)

    if mostly([clock_text(cell) is not None for cell in cells]):
        return "clock"
    # A number is a date only under a name that says so, or where it counts seconds since 1970.
    may_be_number = named or TIME_NAME.fullmatch(column.key) or column.words & _TIME_WORDS or _names_an_end(column)
    dates = [cell for cell in cells if (is_date(cell) if may_be_number else is_written_date(cell))]
    if dates and 2 * len(dates) >= len(cells):
        return "stamp" if any(map(_has_a_time_of_day, dates)) else "date"
    counts = named or column.words & _COUNT_WORDS or column.key in ("time", "settlementperiod", "halfhour")
    numbered = cells and all(step_number(cell) for cell in cells) and not _holds_lengths(table, column)
    return "count" if counts and numbered and not column.words & {"kw", "mw", "kwh", "mwh", "price"} else None


def _has_a_time_of_day(cell: Cell) -> bool:
    text = cell_text(cell)
    if re.fullmatch(r"\d{5}[.,]\d+|\d{10,14}(?:\.\d+)?|\d{8}T\d{4,6}Z?", text):
        return True
    return ":" in text and not re.fullmatch(r"[^:]*[ T]0?0:00(?::00(?:\.0+)?)?Z?", text)


def _names_a_clock(column: Column) -> bool:
    return bool(zones_in(f"{column.name} {column.unit}")) or "local" in column.words


def _names_an_end(column: Column) -> bool:
    if column.words & _START_WORDS:
        return False
    return bool(_END_KEY.fullmatch(column.key) or column.words & _END_WORDS or "to" in column.words - {"utc"})


def _holds_lengths(table: Table, column: Column) -> bool:
    cells = table.sample(column)
    if _MINUTES_KEY.fullmatch(column.key + column.unit.lower()) and not column.key.startswith("min"):
        return bool(cells)
    return bool(cells) and all(isinstance(cell, str) and read_duration(cell) for cell in cells)


def _holds_zones(table: Table, column: Column) -> bool:
    texts = {cell_text(cell) for cell in table.sample(column)}
    if _ZONE_KEY.search(column.key):
        return bool(texts)
    # WEST may be a price zone, and +1 a number.
    plain = (t.lower() in OFFSET_HOURS.keys() - {"z", "west"} or re.match(r"UTC|GMT|\w+/\w", t) for t in texts)
    return bool(texts) and all(plain) and all(map(zone_named, texts))
