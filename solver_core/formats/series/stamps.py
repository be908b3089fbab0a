"""Each row's time as the file writes it, and what the file says of its clock."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from solver_core.formats.inputs import DateOrder, Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.dates import OrderNeededError, Stamp, clock_text, read_stamp, split_interval
from solver_core.formats.series.layouts import TimeTable
from solver_core.formats.series.zones import OFFSET_HOURS, same_clock, without_aliases, zone_named, zones_in
from solver_core.formats.tables.numerals import read_duration
from solver_core.formats.tables.sheet import Cell, Row, cell_text
from solver_core.formats.tables.table import Column, Table
from solver_core.schema.errors import InvalidJobError

DAY = timedelta(days=1)
_LATEST_STAMP_S = 30


class StampedRow(NamedTuple):
    """`end` and `length` are there only if the row states them."""

    row: Row
    stamp: Stamp
    end: Stamp | None
    length: timedelta | None


class StampReader:
    """`table` is all or some of the source's rows. `day` dates a table that has no dates, and may settle 01/02."""

    def __init__(self, source: TimeTable, table: Table, reading: Reading, day: date | None) -> None:
        self.source, self.table, self.reading, self.day = source, table, reading, day
        self.columns = source.times
        # ENTSO-E writes the day first, whatever the separator.
        self.order = reading.options.date_order or ("day-first" if self.columns.main.key == "mtu" else None)

    def read(self) -> list[StampedRow]:
        if self.columns.date is None and self.day is None:
            raise refusal(self.table.where, f"column {self.columns.main} has no dates, which this table needs")
        return _with_closing_midnights(self._rounded(self._rows(self.order) if self.order else self._in_either_order()))

    def _rounded(self, rows: list[StampedRow]) -> list[StampedRow]:
        """Loggers stamp a moment early or late. Where nearly all times are that close to a round one, they take it."""
        clocks = sorted({row.stamp.clock for row in rows})
        if len(clocks) < 2 or not any(stamp and stamp.clock.second for row in rows for stamp in (row.stamp, row.end)):
            return rows
        step = median((later - earlier).total_seconds() for earlier, later in pairwise(clocks))
        grid_s, slack_s = 300 if step > 270 else 60, min(_LATEST_STAMP_S, step / 20)

        def rounded(stamp: Stamp) -> Stamp:
            off_s = (60 * stamp.clock.minute + stamp.clock.second + grid_s // 2) % grid_s - grid_s // 2
            return stamp._replace(clock=stamp.clock - timedelta(seconds=off_s)) if abs(off_s) <= slack_s else stamp

        moved = [row._replace(stamp=rounded(row.stamp), end=row.end and rounded(row.end)) for row in rows]
        if 10 * sum(bool(row.stamp.clock.second) for row in moved) > len(rows):
            return rows
        if any(row.stamp != other.stamp for row, other in zip(rows, moved, strict=True)):
            self.reading.note(self.table.where, "times that are some seconds off were rounded to the minute.")
        return moved

    def _in_either_order(self) -> list[StampedRow]:
        try:
            return self._rows(None)
        except OrderNeededError as error:
            row, cell = error.args
        valid: dict[DateOrder, list[StampedRow]] = {}
        errors = []
        for order in ("day-first", "month-first"):
            try:
                valid[order] = self._rows(order)
            except InvalidJobError as error:
                errors.append(error)
        if not valid:
            raise InvalidJobError(list({str(fault): fault for error in errors for fault in error.faults}.values()))
        fitting = [order for order, rows in valid.items() if any(r.stamp.clock.date() == self.day for r in rows)]
        if len(valid) > 1 and len(fitting) != 1:
            advice = "say which with --date-order day-first or --date-order month-first"
            problem = f"{quoted(cell)} is ambiguous, as day or month may be first"
            raise self.table.error(row, self.columns.main, f"{problem}: {advice}")
        self.order = fitting[0] if len(valid) > 1 else next(iter(valid))
        if len(valid) > 1:
            self.reading.note(self.table.where, f"dates were read {self.order}, as only then does it hold {self.day}.")
        return valid[self.order]

    def _rows(self, order: DateOrder | None) -> list[StampedRow]:
        columns, rows = self.columns, []
        for row in self.table.rows:
            cell: Cell = row.at(columns.date.index) if columns.date else str(self.day)
            if columns.clock:
                if (clock := clock_text(row.at(columns.clock.index))) is None:
                    shown = quoted(self.table.text(row, columns.clock))
                    raise self.table.error(row, columns.clock, f"{shown} is not a time of day: write it like 18:30")
                cell = f"{_date_alone(cell)} {clock}"
            start, end = split_interval(cell)
            try:
                stamp = read_stamp(start, order)
            except OrderNeededError:
                raise OrderNeededError(row, cell) from None
            except ValueError as error:
                raise self.table.error(row, columns.main, f"{quoted(cell_text(cell))} {error}") from None
            if self.source.convention.whole_hours:
                stamp = stamp._replace(clock=stamp.clock.replace(minute=0))
            closing = _read_end(end or (row.at(columns.end.index) if columns.end else ""), stamp, order)
            rows.append(StampedRow(row, stamp, closing, self._stated_length(row)))
        return rows

    def _stated_length(self, row: Row) -> timedelta | None:
        if self.columns.length is None:
            return None
        if length := read_duration(self.table.text(row, self.columns.length)):
            return length
        minutes = self.table.number(row, self.columns.length)
        if minutes is not None and not 0 < minutes <= 1440:
            raise self.table.error(row, self.columns.length, f"a step cannot last {minutes:g} minutes")
        return None if minutes is None else timedelta(minutes=minutes)

    def on_their_clock(self, rows: list[StampedRow], chosen: tzinfo | None) -> tuple[list[StampedRow], tzinfo | None]:
        """The zone that the file states for these times, or else the rows with the offsets that it states."""
        columns, remarks = self.columns, self.source.remarks
        own = [column for column in (columns.clock, columns.count, columns.date) if column]
        if zone := next(filter(None, map(_zone_in_header, own)), None):
            return rows, zone
        if columns.by_settlement_period:
            return rows, zone_named("Europe/London")
        if all(row.stamp.offset is not None for row in rows):
            return rows, None
        if offsets := remarks.fixed_offsets():
            if len(offsets) > 1:
                raise refusal(self.table.where, "its places differ in utc_offset_seconds: give a file for each")
            zone = timezone(offsets.pop())
            self.reading.note(self.table.where, f"all the times were read in {zone}, as utc_offset_seconds says.")
            return rows, zone
        if not chosen and (odd := [c for c in own if re.fullmatch(r"[A-Z]{2,3}T", c.unit)]):
            raise refusal(self.table.where, f"the zone in column {odd[0]} is not known: name it with --timezone")
        if columns.zone and (found := self._by_zone_column(rows, columns.zone, chosen)):
            return found
        if zone := self._zone_in([clause for column in own for clause in remarks.about(column)], chosen):
            return rows, zone
        if columns.date and not columns.count and (found := self._by_a_twin(rows)):
            return found
        general = remarks.general(self.table.columns)
        if any("local" in column.words for column in own):  # Then UTC is said of another column.
            general = [clause for clause in general if zones_in(clause) != [zone_named("UTC")]]
        return rows, self._zone_in(general, chosen)

    def _zone_in(self, clauses: list[str], chosen: tzinfo | None) -> tzinfo | None:
        zones = without_aliases([zone for clause in clauses for zone in zones_in(clause)])
        if len(zones) > 1:
            if chosen is None or not any(same_clock(zone, chosen) for zone in zones):
                advice = f"name that of column {self.columns.main} with --timezone, or in its header as time (UTC)"
                raise refusal(self.table.where, f"the file names the zones {listing(zones)}: {advice}")
            # "Times in UTC" is said of the times, where a place's zone may only say where the site is.
            timed = [
                zone for clause in clauses if "time" in clause.lower().replace("zone", "") for zone in zones_in(clause)
            ]
            zones = [zone for zone in timed if same_clock(zone, zone_named("UTC") or zone)][:1] or [chosen]
        for zone in zones:
            self.reading.note(self.table.where, f"the times were read in {zone}, as the file says.")
        return next(iter(zones), None)

    def _by_zone_column(
        self, rows: list[StampedRow], column: Column, chosen: tzinfo | None
    ) -> tuple[list[StampedRow], tzinfo | None] | None:
        texts = self.table.distinct(column)
        if chosen and [text.lower() for text in texts] in (["local"], ["local time"]):
            return None
        zones = {text: zone_named(f"+{text}" if text.isdigit() else text) for text in texts}
        if len(zones) == 1 and (zone := zones[texts[0]]):
            return rows, zone
        placed = []
        for row in rows:
            text = self.table.text(row.row, column)
            if (zone := zones.get(text)) is None:
                advice = "write one such as UTC, +01:00 or Europe/London"
                raise self.table.error(row.row, column, f"{quoted(text)} is not a time zone: {advice}")
            hours = OFFSET_HOURS.get(text.lower())
            offset = zone.utcoffset(row.stamp.clock) if hours is None else timedelta(hours=hours)
            placed.append(row._replace(stamp=row.stamp._replace(offset=offset)))
        return placed, None

    def _by_a_twin(self, rows: list[StampedRow]) -> tuple[list[StampedRow], tzinfo | None] | None:
        """A second column of the same moments shows the clock: one in UTC, or one in local time that differs."""
        utc = zone_named("UTC")
        for twin in self.columns.twins:
            try:
                others = [read_stamp(split_interval(row.row.at(twin.index))[0], self.order) for row in rows]
            except ValueError:
                continue
            gaps = [row.stamp.clock - other.clock for row, other in zip(rows, others, strict=True)]
            if max(gaps) - min(gaps) > timedelta(hours=1) or abs(gaps[0]) > timedelta(hours=14):
                continue
            if "local" in twin.words - self.columns.main.words and any(gaps):
                self.reading.note(self.table.where, f"column {self.columns.main} differs from {twin}, so it is UTC.")
                return rows, utc
            in_utc = _zone_in_header(twin) == utc
            if in_utc or all(other.offset is not None for other in others):
                offsets = (gap + (other.offset or timedelta(0)) for gap, other in zip(gaps, others, strict=True))
                pairs = zip(rows, offsets, strict=True)
                return [row._replace(stamp=row.stamp._replace(offset=offset)) for row, offset in pairs], None
        return None


def _zone_in_header(column: Column) -> tzinfo | None:
    zones = without_aliases(zones_in(f"{column.name} {column.unit}"))
    if len(zones) == 1:
        return zones[0]
    run_together = next((label for label in ("utc", "gmt", "cet") if column.key.endswith(label)), "")
    # The brackets may as well hold a format, such as (hh:mm).
    return zone_named(column.unit) or zone_named("utc" if column.key.startswith("utc") else run_together)


def _date_alone(cell: Cell) -> str:
    text = cell_text(cell)
    return text[: text.index(":") - 2].rstrip(" T") if ":" in text else text


def _read_end(cell: Cell, start: Stamp, order: DateOrder | None) -> Stamp | None:
    """An end that cannot be read is not used, and the step is then found from the rows' distances."""
    with suppress(ValueError):
        if clock := clock_text(cell):
            end = read_stamp(f"{start.clock.date()} {clock}", order)
            # Less than an hour back is the repeated hour, not the next day.
            return end._replace(clock=end.clock + DAY) if start.clock - end.clock >= timedelta(hours=1) else end
        return read_stamp(cell, order) if cell else None
    return None


def _with_closing_midnights(rows: list[StampedRow]) -> list[StampedRow]:
    """In 00:30 … 23:30, 00:00 under one date, the last is 24:00."""
    midnights = [index for index, row in enumerate(rows) if row.stamp.clock.time() == datetime.min.time()]
    midnights = [index for index in midnights if not rows[index].stamp.closes_day]

    def closes(index: int) -> bool:
        clocks = [row.stamp.clock for row in rows[max(index - 3, 0) : index + 1]]
        rising = len(clocks) == 4 and all(earlier <= later for earlier, later in pairwise(clocks[:3]))
        return rising and timedelta(hours=20) <= clocks[2] - clocks[3] < DAY

    if not midnights or not all(map(closes, midnights)) or rows[0].end:
        return rows
    for index in midnights:
        stamp = rows[index].stamp
        rows[index] = rows[index]._replace(stamp=Stamp(stamp.clock + DAY, stamp.offset, closes_day=True))
    return rows
