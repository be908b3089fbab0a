"""A table whose rows are moments in time: finding it, and placing each row on the UTC time line."""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from solver_core.formats.inputs import DateOrder, InputFile, ReadOptions
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.dates import OrderNeededError, Stamp, is_date, read_stamp, split_interval
from solver_core.formats.tables.numerals import is_blank
from solver_core.formats.tables.sheet import Cell, Row, Sheet, cell_text, read_sheets
from solver_core.formats.tables.table import (
    HEADER_SEARCH_ROWS,
    Column,
    Table,
    columns_of,
    find_header,
    is_units_row,
    key_of,
)
from solver_core.schema.errors import InvalidJobError

SETTLEMENT_PERIOD = timedelta(minutes=30)
_TIME_NAME = re.compile(
    r"(?:utc|local|delivery|settlement|interval|period)?"
    r"(?:datetime|dateandtime|timestamp|date|day|time|hour|start|starttime|startdate|from|mtu|datum|zeit|uhrzeit)"
    r"(?:utc|gmt|cet|local)?"
)
_END_NAME = re.compile(r"(?:delivery|interval|period|hour|time|mtu)?(?:end|ending|to|until)(?:time|date)?(?:utc)?")
_ZONE_LABELS = {
    "utc": "UTC",
    "gmt": "UTC",
    "gmtbst": "Europe/London",
    "cet": "Europe/Brussels",
    "cetcest": "Europe/Brussels",
    "eet": "Europe/Athens",
    "eeteest": "Europe/Athens",
    "wet": "Europe/Lisbon",
    "wetwest": "Europe/Lisbon",
}


@dataclass(frozen=True)
class Moment:
    """A row, when its step starts (in UTC) and, where the file says so, how long it lasts."""

    start: datetime
    offset: timedelta
    length: timedelta | None
    row: Row


def time_zone(name: str) -> tzinfo:
    if fixed := re.fullmatch(r"(?:UTC)?([+-])([01]\d):([0-5]\d)", name):
        return timezone(int(fixed[1] + "1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3])))
    try:
        return ZoneInfo(_ZONE_LABELS.get(key_of(name), name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        message = (
            f"{quoted(name)} is not a time zone: use a name such as Europe/London or UTC, or an offset like +01:00"
        )
        raise refusal("timezone", message) from None


def find_time_table(file: InputFile, sheet_words: tuple[str, ...], options: ReadOptions, notes: list[str]) -> Table:
    """The file's one table of times. Of several sheets, the one whose name holds one of `sheet_words`."""
    found = [(sheet, *split) for sheet in read_sheets(file, options, notes) if (split := _header_and_rows(sheet))]
    if not found:
        raise refusal(file.name, "no table of times was found: it needs a column named time, like 2026-01-31 18:30")
    named = [entry for entry in found if any(word in key_of(entry[0].title) for word in sheet_words)]
    if len(found) > 1 and len(named) != 1:
        sheets = listing(quoted(sheet.title) for sheet, _, _ in found)
        raise refusal(file.name, f"the sheets {sheets} all hold times: have {sheet_words[0]!r} in the name of just one")
    table = Table(*(found[0] if len(found) == 1 else named[0]), options, notes)
    if not table.rows:
        raise refusal(table.where, "the table has a header but no rows")
    return table


def _header_and_rows(sheet: Sheet) -> tuple[Row, list[Row]] | None:
    def names_a_time(row: Row) -> bool:
        # Details above a table, such as "Date, 12 Jan 2026" and "Time, 09:30", are no header.
        dated = any(_is_written_date(cell) or re.match(r"\d\d?:\d\d", cell_text(cell)) for cell in row.cells)
        return len(row.cells) > 1 and not dated and any(_TIME_NAME.fullmatch(c.key) for c in columns_of(row))

    position = find_header(sheet, names_a_time)
    if position is not None:
        return sheet.rows[position], sheet.rows[position + 1 :]
    # A header in another language, or none: the table starts where the first column turns to dates.
    for position, row in enumerate(sheet.rows[:HEADER_SEARCH_ROWS]):
        if len(row.cells) > 1 and _is_written_date(row.cells[0]):
            if position == 0:
                return (Row(0, ["time", "value"]), sheet.rows) if len(row.cells) == 2 else None
            position -= 2 if position > 1 and is_units_row(sheet.rows[position - 1]) else 1
            return sheet.rows[position], sheet.rows[position + 1 :]
    return None


def _is_written_date(cell: Cell) -> bool:
    """Not a serial number, which could as well be a bus's id."""
    return isinstance(cell, str) and not cell.isdigit() and is_date(cell)


class TimeIndex:
    """A table's rows in order of time.

    `columns` are those that tell the time. `zone` is that of the file's clock: None where each row has its own offset.
    `zone_assumed` is true where nothing says which clock the times are on, so that `fallback_zone` was taken.
    """

    def __init__(
        self,
        table: Table,
        options: ReadOptions,
        notes: list[str],
        wanted_day: date | None = None,
        fallback_zone: tzinfo = UTC,
    ) -> None:
        self.table = table
        self._period = next((column for column in table.columns if column.key == "settlementperiod"), None)
        self._date, self._clock = self._time_columns()
        ends = [column for column in table.columns if _END_NAME.fullmatch(column.key) and column is not self._date]
        self.columns = [column for column in (self._date, self._clock, self._period, *ends) if column]
        self.by_settlement_period = self._period is not None

        # ENTSO-E writes the day first, whatever the separator.
        order = options.date_order or ("day-first" if self._date.key == "mtu" else None)
        stamps = self._stamps(order) if order else self._stamps_in_either_order(wanted_day, notes)
        chosen = time_zone(options.timezone) if options.timezone else None
        stated = self._stated_zone()
        naive = any(stamp.offset is None for stamp, _ in stamps)
        if naive and not (stated or chosen) and any(stamp.offset is not None for stamp, _ in stamps):
            raise refusal(table.where, "only some of the times have a UTC offset: name their zone with --timezone")
        self.zone_assumed = naive and not (stated or chosen)
        self.zone: tzinfo | None = stated or ((chosen or fallback_zone) if naive else None)
        self._day_zone = chosen or self.zone
        self.moments = sorted(self._place(stamps), key=lambda moment: moment.start)
        if not self.moments:
            raise refusal(table.where, "the table has no rows with a value")
        self._by_day: dict[date, list[Moment]] = defaultdict(list)
        for moment in self.moments:
            self._by_day[self.local(moment.start, moment).date()].append(moment)

    def local(self, instant: datetime, near: Moment) -> datetime:
        return instant.astimezone(self._day_zone or timezone(near.offset))

    def on(self, day: date) -> list[Moment]:
        return self._by_day.get(day, [])

    def extent(self) -> str:
        first, last = self.moments[0], self.moments[-1]
        return " to ".join(self.local(moment.start, moment).isoformat(" ", "minutes") for moment in (first, last))

    def bounds_of(self, day: date) -> tuple[datetime, datetime]:
        """The day's two midnights, in UTC."""
        first, last = self.on(day)[0], self.on(day)[-1]
        start = datetime.combine(day, time(), self._day_zone or timezone(first.offset))
        end = datetime.combine(day + timedelta(days=1), time(), self._day_zone or timezone(last.offset))
        return start.astimezone(UTC), end.astimezone(UTC)

    def step_of(self, moments: list[Moment]) -> timedelta:
        """The usual distance between these rows, none of which may share a time."""
        for earlier, later in pairwise(moments):
            if earlier.start == later.start:
                when = self.local(later.start, later).isoformat(" ", "minutes")
                advice = ", or name the zone with --timezone if the clocks went back" if self.zone_assumed else ""
                rows = f"rows {earlier.row.number} and {later.row.number}"
                raise refusal(self.table.where, f"{rows} are both for {when}: keep one{advice}")
        lengths = Counter(moment.length for moment in moments if moment.length)
        lengths = lengths or Counter(later.start - earlier.start for earlier, later in pairwise(moments))
        if not lengths:
            raise refusal(self.table.where, f"row {moments[0].row.number} stands alone, so its step has no length")
        return min(lengths, key=lambda length: (-lengths[length], length))

    def _time_columns(self) -> tuple[Column, Column | None]:
        """The column of dates, and the column of clock times if that is another."""
        table, sample = self.table, self.table.rows[:5]
        named = [column for column in table.columns if _TIME_NAME.fullmatch(column.key)]
        if self._period:
            named.sort(key=lambda column: column.key != "settlementdate")
        dated = [column for column in named or table.columns[:1] if any(is_date(r.at(column.index)) for r in sample)]
        if not dated:
            column = (named or table.columns)[0]
            shown = quoted(table.text(sample[0], column))
            raise table.error(sample[0], column, f"{shown} is not a date and time: write it like 2026-01-31 18:30")
        if _END_NAME.fullmatch(dated[0].key):
            raise refusal(table.where, f"column {dated[0]} marks the end of each step: give each step's start")
        if self._period:
            return dated[0], None
        for column in dated:
            texts = [table.text(row, column) for row in sample]
            if any(":" in text and not text.endswith(" 00:00") for text in texts):
                return column, None
        clocks = [column for column in named if column not in dated]
        return dated[0], max(clocks, key=lambda column: ":" in table.text(sample[0], column), default=None)

    def _stated_zone(self) -> tzinfo | None:
        if self._period:
            return ZoneInfo("Europe/London")
        for column in filter(None, (self._clock, self._date)):
            suffix = re.search(r"^utc|(?:utc|gmt|cet)$", column.key)
            if label := column.unit or (suffix and suffix[0]):
                with suppress(InvalidJobError):  # The brackets may as well hold a format, such as (hh:mm).
                    return time_zone(label)
        return None

    def _stamps_in_either_order(self, wanted_day: date | None, notes: list[str]) -> list[tuple[Stamp, Stamp | None]]:
        try:
            return self._stamps(None)
        except OrderNeededError as error:
            row, cell = error.args
        valid: dict[DateOrder, list[tuple[Stamp, Stamp | None]]] = {}
        errors = []
        for order in ("day-first", "month-first"):
            try:
                valid[order] = self._stamps(order)
            except InvalidJobError as error:
                errors.append(error)
        if not valid:
            raise InvalidJobError(list({str(fault): fault for error in errors for fault in error.faults}.values()))
        if len(valid) == 1:
            return next(iter(valid.values()))
        fitting = [order for order, stamps in valid.items() if any(s.clock.date() == wanted_day for s, _ in stamps)]
        if len(fitting) == 1:
            notes.append(f"{self.table.where}: dates were read {fitting[0]}, as only then does it hold {wanted_day}.")
            return valid[fitting[0]]
        advice = "say which with --date-order day-first or --date-order month-first"
        raise self.table.error(row, self._date, f"{quoted(cell)} is ambiguous, as day or month may be first: {advice}")

    def _stamps(self, order: DateOrder | None) -> list[tuple[Stamp, Stamp | None]]:
        """Each row's start and, if it has one, its end."""
        stamps = []
        for row in self.table.rows:
            cell = row.at(self._date.index)
            if self._clock:
                cell = f"{cell_text(cell).removesuffix(' 00:00')} {self._clock_text(row, self._clock)}"
            start, end = split_interval(cell)
            try:
                stamp = read_stamp(start, order)
            except OrderNeededError:
                raise OrderNeededError(row, cell) from None
            except ValueError as error:
                raise self.table.error(row, self._date, f"{quoted(cell_text(cell))} {error}") from None
            stamps.append((stamp, _read_end(end, order)))
        return stamps

    def _clock_text(self, row: Row, column: Column) -> str:
        text = self.table.text(row, column)
        if ":" not in text:
            problem = "is not a time of day: write it like 18:30, as counted hours may start from 0 or from 1"
            raise self.table.error(row, column, f"{quoted(text)} {problem}")
        return re.sub(r"^(\d\d:\d\d)-(?=\d\d:\d\d$)", r"\1 - ", text)

    def _place(self, stamps: list[tuple[Stamp, Stamp | None]]) -> list[Moment]:
        pairs = list(zip(self.table.rows, stamps, strict=True))
        if stamps[0][0].clock > stamps[-1][0].clock:
            pairs.reverse()  # Newest first. The hour that occurs twice is told apart by its order.
        seen: set[datetime] = set()
        moments = []
        for row, (stamp, end) in pairs:
            if self._period:
                moments.append(self._settlement_moment(row, stamp, self._period))
                continue
            zone = self.zone if stamp.offset is None else timezone(stamp.offset)
            local = stamp.clock.replace(tzinfo=zone, fold=stamp.clock in seen)
            seen.add(stamp.clock)
            start = local.astimezone(UTC)
            if start.astimezone(zone).replace(tzinfo=None) == stamp.clock:
                moments.append(Moment(start, local.utcoffset() or timedelta(0), _length(stamp, end), row))
            elif any(_is_figure(cell) for index, cell in enumerate(row.cells) if self._holds_data(index)):
                problem = f"{stamp.clock:%Y-%m-%d %H:%M} does not exist in {zone}, where the clocks went forward"
                raise self.table.error(row, self._date, f"{problem}: is the time zone right?")
        return moments

    def _holds_data(self, index: int) -> bool:
        return all(column.index != index for column in self.columns)

    def _settlement_moment(self, row: Row, stamp: Stamp, column: Column) -> Moment:
        midnight = datetime.combine(stamp.clock.date(), time(), self.zone)
        first, last = midnight.astimezone(UTC), (midnight + timedelta(days=1)).astimezone(UTC)
        periods = (last - first) // SETTLEMENT_PERIOD
        number = self.table.number(row, column)
        if number is None or not number.is_integer() or not 1 <= number <= periods:
            problem = f"is not one of the {periods} settlement periods of {midnight:%Y-%m-%d}"
            raise self.table.error(row, column, f"{quoted(self.table.text(row, column))} {problem}")
        start = first + (number - 1) * SETTLEMENT_PERIOD
        return Moment(start, start.astimezone(self.zone).utcoffset() or timedelta(0), SETTLEMENT_PERIOD, row)


def _is_figure(cell: Cell) -> bool:
    return not is_blank(cell) and bool(re.match(r"\W?\d", cell_text(cell)))


def _read_end(text: str, order: DateOrder | None) -> Stamp | None:
    """An end only helps to find the step, so one that is a bare time or 24:00 is simply not used."""
    with suppress(ValueError):
        return read_stamp(text, order) if text else None
    return None


def _length(start: Stamp, end: Stamp | None) -> timedelta | None:
    if end is None:
        return None
    length = end.clock - start.clock
    if start.offset is not None and end.offset is not None:
        length -= end.offset - start.offset
    return length if length > timedelta(0) else None
