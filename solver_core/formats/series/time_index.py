"""Placing each row of a table on the UTC time line."""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.dates import Stamp, step_number
from solver_core.formats.series.layouts import TimeTable
from solver_core.formats.series.spans import Moment, Spans
from solver_core.formats.series.stamps import DAY, StampedRow, StampReader
from solver_core.formats.series.zones import time_zone
from solver_core.formats.tables.numerals import is_figure
from solver_core.formats.tables.sheet import Row
from solver_core.formats.tables.table import Column, spaced
from solver_core.schema.errors import InvalidJobError

SECOND, MINUTE, HOUR = timedelta(seconds=1), timedelta(minutes=1), timedelta(hours=1)
_PERIOD = r"(?:period|interval|half.?hour|hour|hh|step|time ?stamp|time)s?"
# Not "period ending 30 June", which dates a report.
_SAYS_ENDING = re.compile(
    rf"\b{_PERIOD}[ -]end(?:ing|ed)?\b(?!\W*\d)|\bend of (?:the |each |its "
    rf"|their )?(?:[\w-]+ ){{0,2}}{_PERIOD}\b(?!\W*\d)"
    r"|\b(?:preceding|previous) (?:half.?)?hour|intervallende"
)


class TimeIndex:
    """A table's rows, or those of them in `rows`, in order of time.

    `zone` is that of the file's clock: None where each row has its own offset. `zone_assumed` is true where nothing
    says which clock the times are on, so that UTC was taken. With `typical_zone`, a table with no dates is a typical
    day on that clock. `marks` is what the file or the user says that the times mark. `is_held` is true of a
    table that lists only its changes.
    """

    def __init__(
        self,
        source: TimeTable,
        reading: Reading,
        day: date | None,
        rows: list[Row] | None = None,
        typical_zone: tzinfo | None = None,
    ) -> None:
        self.source, self.columns, self._reading = source, source.times, reading
        self.table = table = source.table if rows is None else source.table.only(rows)
        self._data_columns = source.data_columns
        chosen = time_zone(reading.options.timezone) if reading.options.timezone else None
        reader = StampReader(source, table, reading, day)
        stamped, stated = reader.on_their_clock(reader.read(), chosen)
        self.is_typical = typical_zone is not None and self.columns.date is None
        known = stated or chosen or (typical_zone if self.is_typical else None)
        naive = any(row.stamp.offset is None for row in stamped)
        if naive and not known and any(row.stamp.offset is not None for row in stamped):
            raise refusal(table.where, "only some of the times have a UTC offset: name their zone with --timezone")
        self.zone_assumed = naive and not known
        self.zone: tzinfo | None = stated or ((known or UTC) if naive else None)
        self._day_zone = chosen or self.zone
        # A day that cannot be placed blocks only itself.
        self._faults: dict[date, InvalidJobError] = {}

        self.marks: Literal["starts", "ends"] | None = "starts"
        if self.columns.count:
            moments = self._counted(stamped, self.columns.count)
        else:
            self.marks = self._marks(stamped)
            moments = self._on_the_days_around(stamped) if self.is_typical else self._placed(stamped)
        spans = Spans(table, reading, self.local, self.zone_assumed)
        self.moments = spans.of(moments, by_end=self.marks == "ends" and not self.is_typical)
        self.is_held = spans.is_held
        if not self.moments:
            raise next(iter(self._faults.values()), refusal(table.where, "the table has no rows with a value"))
        self._by_day: dict[date, list[Moment]] = defaultdict(list)
        for moment in self.moments:
            self._by_day[self.local(moment.start, moment).date()].append(moment)
        if self.marks is None and self.fills_whole_days_as == "ends":
            problem = "the times were read as starts, though they run to midnight as ends would"
            reading.note(table.where, f"{problem}. If each ends its step, give --period-ending.")

    def local(self, instant: datetime, near: Moment) -> datetime:
        return instant.astimezone(self._day_zone or timezone(near.offset))

    def on(self, day: date) -> list[Moment]:
        return self._by_day.get(day, [])

    def check_days(self, days: Iterable[date]) -> None:
        """Refuse if one of these days cannot be placed, and note any other."""
        for day in days:
            if day in self._faults:
                raise self._faults[day]
        for error in list(self._faults.values())[:1]:
            self._reading.note(self.table.where, f"on another day than the one wanted, {error.faults[0].message}")

    def extent(self) -> str:
        first, last = self.moments[0], self.moments[-1]
        return " to ".join(self.local(moment.start, moment).isoformat(" ", "minutes") for moment in (first, last))

    def bounds_of(self, day: date) -> tuple[datetime, datetime]:
        """The day's two midnights, in UTC."""
        first, last = self.on(day)[0], self.on(day)[-1]
        start = datetime.combine(day, time(), self._day_zone or timezone(first.offset))
        end = datetime.combine(day + DAY, time(), self._day_zone or timezone(last.offset))
        return start.astimezone(UTC), end.astimezone(UTC)

    @cached_property
    def fills_whole_days_as(self) -> Literal["starts", "ends", "another zone's"] | None:
        """Starts run from midnight to one step before it, and ends from one step after it to midnight."""
        first, last = self.moments[0], self.moments[-1]
        step = last.length or _usual(b.start - a.start for a, b in pairwise(self.moments) if b.start > a.start)
        if step is None:
            return None
        for name, shift in (("starts", timedelta(0)), ("ends", step)):
            edges = (first.start - shift, first), (last.start + step - shift, last)
            for local in (self.local, lambda instant, near: instant + near.offset):
                if all(local(*edge).time() == time() for edge in edges):
                    return "starts" if name == "starts" else "ends"
        return (
            "another zone's"
            if (last.start + step - first.start + HOUR) % DAY in (timedelta(0), HOUR, 2 * HOUR)
            else None
        )

    def between(self, start: datetime, end: datetime) -> list[Moment]:
        low, high = (bisect_left(self.moments, at, key=lambda moment: moment.start) for at in (start, end))
        return self.moments[low:high]

    @cached_property
    def spans_s(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """When each row begins and ends, in seconds since 1970."""
        begins = np.array([moment.start.timestamp() for moment in self.moments])
        ends = begins + [moment.span.total_seconds() for moment in self.moments]
        return begins, np.minimum(ends, np.append(begins[1:], np.inf))

    @cached_property
    def _clashes(self) -> list[tuple[Moment, Moment]]:
        return [(earlier, later) for earlier, later in pairwise(self.moments) if earlier.start == later.start]

    def check_rows(self, start: datetime, end: datetime) -> None:
        """Refuse if two rows share a time in this period."""
        for earlier, later in self._clashes:
            if earlier.start < end and (earlier.start >= start or later.start + later.span > start):
                raise self._two_rows_for_one_time(earlier, later)

    def step_of(self, moments: list[Moment]) -> timedelta:
        """The usual distance between these rows, none of which may share a time."""
        self.check_rows(moments[0].start, moments[-1].start + SECOND)
        step = _usual(moment.length for moment in moments if moment.length)
        step = step or _usual(later.start - earlier.start for earlier, later in pairwise(moments))
        if step is None:
            raise refusal(self.table.where, f"row {moments[0].row.number} stands alone, so its step has no length")
        return step

    def _two_rows_for_one_time(self, one: Moment, other: Moment) -> InvalidJobError:
        table, when = self.table, self.local(other.start, other).isoformat(" ", "minutes")
        problem = f"rows {one.row.number} and {other.row.number} are both for {when}"
        differing = [column for column in table.columns if one.row.at(column.index) != other.row.at(column.index)]
        repeats = len(self.moments) - len({moment.start for moment in self.moments})
        labels = [c for c in differing if not table.holds_numbers(c) and c not in self.columns.every]
        labels = labels or [column for column in differing if 2 * len(table.distinct(column)) <= repeats]
        if labels:
            column = min(labels, key=lambda column: len(table.distinct(column)))
            values = table.distinct(column)
            advice = f"choose with --where {quoted(f'{column.title}={values[0]}')}"
            return refusal(
                table.where, f"{problem}, as column {column} has {listing(map(quoted, values), 8)}: {advice}"
            )
        if times := [column for column in differing if column in self.columns.every]:
            return refusal(table.where, f"{problem}: if column {times[0]} holds the times, name it with --time-column")
        advice = ", or name the zone with --timezone if the clocks went back" if self.zone_assumed else ""
        return refusal(table.where, f"{problem}, and no column tells them apart: keep one{advice}")

    def _marks(self, rows: list[StampedRow]) -> Literal["starts", "ends"] | None:
        flagged, where = self._reading.options.period_ending, self.table.where
        column = self.columns.clock or self.columns.main
        is_its_own_end = all(row.end and row.end.clock == row.stamp.clock for row in rows)
        if self.columns.marks == "starts" or (any(row.end for row in rows) and not is_its_own_end):
            if flagged:
                raise refusal(where, f"column {column} holds the start of each step, so --period-ending cannot apply")
            return "starts"
        closing = next((row for row in rows if row.stamp.closes_day), None)
        remarks = self.source.remarks
        said = any(_SAYS_ENDING.search(spaced(c)) for c in remarks.about(column) + remarks.general(self.table.columns))
        if not (flagged or self.columns.marks or said or is_its_own_end):
            if closing is None:
                return None
            if any(row.stamp.clock.time() == time() and not row.stamp.closes_day for row in rows):
                problem = "has the hour 24, as if times marked the end of each step, but another row has 00:00"
                advice = "give --period-ending if they do, or else remove this row"
                raise self.table.error(closing.row, column, f"this row {problem}: {advice}")
        self._reading.note(where, f"each time in column {column} was read as the end of its step.")
        return "ends"

    def _placed(self, rows: list[StampedRow]) -> list[Moment]:
        if rows[0].stamp.clock > rows[-1].stamp.clock:
            rows = rows[::-1]  # Newest first. The hour that occurs twice is told apart by its order.
        moments = []
        for row, fold in zip(rows, self._folds(rows), strict=True):
            clock = row.stamp.clock
            local = clock.replace(tzinfo=self._zone_of(row.stamp), fold=fold or 0)
            if fold is not None and self.marks == "ends" and not _occurs_twice(local):
                # "Hour ending 02:00", twice: each end is written on the clock of its own step.
                local = local.replace(tzinfo=timezone((local - SECOND).replace(fold=fold).utcoffset() or timedelta(0)))
            # The last step before the clocks go forward ends at a time that they never show.
            if _exists(local) or (self.marks == "ends" and _exists(local - MINUTE)):
                length = row.length or self._length(row, local)
                moments.append(Moment(local.astimezone(UTC), local.utcoffset() or timedelta(0), length, row.row))
            elif self._has_figures(row.row):
                problem = f"{clock:%Y-%m-%d %H:%M} does not exist in {local.tzinfo}, where the clocks went forward"
                advice = "is the time zone right? If the times are UTC, name the column time (UTC)."
                error = self.table.error(row.row, self.columns.main, f"{problem}: {advice}")
                self._faults.setdefault(clock.date(), error)
        return moments

    def _folds(self, rows: list[StampedRow]) -> list[int | None]:
        """For a time that several rows show, 0 before the clocks go back and 1 after. None for any other."""
        counts = Counter(row.stamp.clock for row in rows)
        flag, flag_before = self.columns.repeat_flag, None
        seen: Counter[datetime] = Counter()
        folds: list[int | None] = []
        for row in rows:
            clock, text = row.stamp.clock, flag and self.table.text(row.row, flag)
            if counts[clock] == 1:
                flag_before = text
                folds.append(None)
            else:
                # Some flag the repeated hour, and some summer time. Either way the flag changes with the clocks.
                folds.append(seen[clock] % 2 if flag_before is None else int(text != flag_before))
                seen[clock] += 1
        return folds

    def _zone_of(self, stamp: Stamp) -> tzinfo:
        return (self.zone or UTC) if stamp.offset is None else timezone(stamp.offset)

    def _has_figures(self, row: Row) -> bool:
        return any(is_figure(row.at(column.index)) for column in self._data_columns)

    def _length(self, row: StampedRow, start: datetime) -> timedelta | None:
        """Across a clock change an end has several readings, of which the shortest is the step."""
        if row.end is None or self.marks == "ends":
            return None
        zone = start.tzinfo if row.end.offset is None else timezone(row.end.offset)
        lengths = [row.end.clock.replace(tzinfo=zone, fold=fold) - start.astimezone(UTC) for fold in (0, 1)]
        lengths += [row.end.clock - row.stamp.clock] if row.end.offset is None else []
        length = min((length for length in lengths if length > timedelta(0)), default=None)
        # 00:00 to 00:59 is an hour.
        return length + -length % (5 * MINUTE) if length and length % (5 * MINUTE) >= 4 * MINUTE else length

    def _on_the_days_around(self, rows: list[StampedRow]) -> list[Moment]:
        """A typical day follows the wall clock, so an hour that is skipped or repeated is so in the table too."""
        clocks = sorted({row.stamp.clock for row in rows})
        if len(clocks) < len(rows):
            return self._placed(rows)
        step = _usual(later - earlier for earlier, later in pairwise(clocks)) or DAY
        moments = []
        for row in rows:
            length = row.length or self._length(row, row.stamp.clock.replace(tzinfo=UTC))
            start = row.stamp.clock - ((length or step) if self.marks == "ends" else timedelta(0))
            for shift in (-DAY, timedelta(0), DAY):
                local = (start + shift).replace(tzinfo=self._zone_of(row.stamp))
                for offset in {
                    local.replace(fold=fold).utcoffset() or timedelta(0) for fold in (0, 1) if _exists(local)
                }:
                    moments.append(Moment((start + shift - offset).replace(tzinfo=UTC), offset, length, row.row))
        return moments

    def _counted(self, rows: list[StampedRow], column: Column) -> list[Moment]:
        """Numbered steps, which run from midnight."""
        numbers = [step_number(row.row.at(column.index)) for row in rows]
        if bad := next((row for row, number in zip(rows, numbers, strict=True) if number is None), None):
            raise self.table.error(
                bad.row, column, f"{quoted(self.table.text(bad.row, column))} is not a step's number"
            )
        numbered = [(row, number) for row, number in zip(rows, numbers, strict=True) if number]
        if flag := self.columns.repeat_flag:
            numbered = _lettered(numbered, [self.table.text(row.row, flag) for row, _ in numbered])
        settlement = self.columns.by_settlement_period
        first = 1 if settlement else min(1, *(number for _, (number, _) in numbered))
        step = 30 * MINUTE if settlement else self._counted_step(max(n for _, (n, _) in numbered) + 1 - first, column)
        if not settlement:
            how = f"steps of {step / MINUTE:g} minutes, with {first} as the one that starts at midnight"
            self._reading.note(self.table.where, f"column {column} was read as {how}.")
        if first == 0 and self._reading.options.period_ending:
            raise refusal(self.table.where, f"column {column} counts from 0, so --period-ending cannot apply")
        by_day = defaultdict(list)
        for row, number in numbered:
            if settlement or self._has_figures(row.row):
                by_day[row.stamp.clock.date()].append((row, number))
        if self.is_typical and all(
            {n for _, (n, _) in own} == set(range(first, first + DAY // step)) for own in by_day.values()
        ):
            return self._on_the_days_around(
                [
                    StampedRow(row.row, Stamp(row.stamp.clock + (number - first) * step, None), None, step)
                    for own in by_day.values()
                    for row, (number, _) in own
                ]
            )
        return [moment for day, own in by_day.items() for moment in self._counted_day(day, own, first, step, column)]

    def _counted_step(self, count: int, column: Column) -> timedelta:
        for minutes in (60, 30, 15, 5):
            if 23 * 60 <= count * minutes <= 25 * 60 or (self.columns.counts_hours and count < 23):
                return minutes * MINUTE
        problem = f"counts {count} steps, which make no day of hours, half hours or quarters"
        raise refusal(self.table.where, f"column {column} {problem}: give each row's time, like 18:30")

    def _counted_day(
        self, day: date, rows: list[tuple[StampedRow, tuple[int, str]]], first: int, step: timedelta, column: Column
    ) -> list[Moment]:
        zone = self._zone_of(rows[0][0].stamp)
        start, end = (datetime.combine(each, time(), zone).astimezone(UTC) for each in (day, day + DAY))
        count, labels = (end - start) // step, sorted({number for _, number in rows})
        position = {label: label[0] - first for label in labels}
        if self.columns.by_settlement_period:
            for row, number in rows:
                if not 0 <= position[number] < count:
                    problem = f"is not one of the {count} settlement periods of {day}"
                    raise self.table.error(row.row, column, f"{quoted(self.table.text(row.row, column))} {problem}")
        elif len(labels) == count and end - start != DAY:
            # When the clocks change, some count on and others skip or repeat a number. The order serves for both.
            position = {label: index for index, label in enumerate(labels)}
        elif end - start != DAY or len(set(position.values())) < len(labels) or max(position.values()) >= count:
            problem = f"{day} has {len(labels)} numbered steps up to {labels[-1][0]}, but lasts {count} in {zone}"
            self._faults[day] = refusal(self.table.where, f"{problem}: name the file's zone with --timezone.")
            return []
        starts = ((row, start + position[number] * step) for row, number in rows)
        return [Moment(at, at.astimezone(zone).utcoffset() or timedelta(0), step, row.row) for row, at in starts]


def _lettered(
    numbered: list[tuple[StampedRow, tuple[int, str]]], flags: list[str]
) -> list[tuple[StampedRow, tuple[int, str]]]:
    """Of two steps of a day with one number, that whose flag differs from the day's first becomes 2b."""
    keys = [(row.stamp.clock.date(), number) for row, number in numbered]
    counts = Counter(keys)
    first_flag = {day: flag for (day, _), flag in sorted(zip(keys, flags, strict=True), reverse=True)}
    return [
        (row, (number[0], "b") if counts[key] > 1 and flag != first_flag[key[0]] else number)
        for (row, number), key, flag in zip(numbered, keys, flags, strict=True)
    ]


def _usual(lengths: Iterable[timedelta]) -> timedelta | None:
    counts = Counter(lengths)
    return min(counts, key=lambda length: (-counts[length], length), default=None)


def _occurs_twice(local: datetime) -> bool:
    return local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()


def _exists(local: datetime) -> bool:
    return local.astimezone(UTC).astimezone(local.tzinfo).replace(tzinfo=None) == local.replace(tzinfo=None)
