"""How long each row of a table lasts, where only the distances between its times can tell."""

from collections import Counter
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, time, timedelta
from itertools import groupby, pairwise
from typing import NamedTuple

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import listing, refusal
from solver_core.formats.series.stamps import DAY
from solver_core.formats.series.time_columns import OF_THE_RECORD
from solver_core.formats.tables.sheet import Row
from solver_core.formats.tables.table import Table

DAY_S = 86_400
_SECOND, _SUNDAY = timedelta(seconds=1), 6
# Fewer equal gaps in a row than this may well be rows that are missing.
_SHORTEST_RUN = 4


class Moment(NamedTuple):
    """A row, when its step starts (in UTC) and, where the file shows it, how long it lasts.

    `span` is that length, or else the table's step at that point. It is 0 for a row that stands alone.
    """

    start: datetime
    offset: timedelta
    length: timedelta | None
    row: Row
    span: timedelta = timedelta(0)


class Spans:
    """`local` shows an instant on the day's clock. `is_held` becomes true of a table that lists only its changes."""

    def __init__(
        self, table: Table, reading: Reading, local: Callable[[datetime, Moment], datetime], zone_assumed: bool
    ) -> None:
        self._table, self._reading, self._local, self._zone_assumed = table, reading, local, zone_assumed
        self.is_held = False

    def of(self, moments: list[Moment], by_end: bool) -> list[Moment]:
        """The rows in order of time, each once and with its span."""
        moments = self._without_repeats(sorted(moments, key=lambda moment: moment.start))
        return _clipped(self._with_spans(moments, by_end)) if moments else []

    def _without_repeats(self, moments: list[Moment]) -> list[Moment]:
        """Exports that overlap repeat their rows. Rows that differ stay, to be refused if their day is wanted."""
        compared = [column.index for column in self._table.columns if not OF_THE_RECORD.search(column.key)]
        kept: list[Moment] = []
        repeats: list[Moment] = []
        for _, group in groupby(moments, key=lambda moment: moment.start):
            first, *others = group
            kept.append(first)
            for other in others:
                (repeats if all(first.row.at(i) == other.row.at(i) for i in compared) else kept).append(other)
        if not repeats:
            return moments
        start = repeats[0].start
        if (
            self._zone_assumed
            and start.weekday() == _SUNDAY
            and start.hour < 4
            and repeats[-1].start - start < timedelta(hours=1)
        ):
            return moments  # Clocks go back at such an hour, and the two may well hold equal values.
        numbers = listing((moment.row.number for moment in repeats), 5)
        self._reading.note(self._table.where, f"these rows repeat earlier ones, and were counted once: {numbers}.")
        return kept

    def _with_spans(self, moments: list[Moment], by_end: bool) -> list[Moment]:
        """Each row with how long it lasts. One that was placed by its end is moved to its start."""
        sign = -1 if by_end else 1
        keys = [sign * round(moment.start.timestamp()) for moment in moments]
        instants_s = sorted(set(keys))
        unstated = not any(moment.length for moment in moments)
        self.is_held = unstated and bool(self._reading.options.changes_only or _is_uneven(instants_s))
        if self.is_held:
            steps_s = self._held_steps(instants_s, moments, by_end)
        else:
            steps_s = _usual_steps(instants_s) if instants_s[1:] else [0]
        step_of = {instant: step * _SECOND for instant, step in zip(instants_s, steps_s, strict=True)}
        spanned = []
        for moment, key in zip(moments, keys, strict=True):
            span = moment.length or step_of[key]
            if by_end and not span and not self.is_held:
                raise refusal(self._table.where, f"row {moment.row.number} stands alone, so its step has no length")
            start = moment.start - span if by_end else moment.start
            # Rows a day or more apart are a gap in the table, not its step.
            span = span if moment.length or span < DAY or self._reading.options.changes_only else timedelta(0)
            spanned.append(Moment(start, moment.offset, span if self.is_held else moment.length, moment.row, span))
        spanned.sort(key=lambda moment: moment.start)
        return self._with_mixed_steps(spanned) if unstated and not self.is_held and len(set(steps_s)) > 1 else spanned

    def _held_steps(self, instants_s: list[int], moments: list[Moment], by_end: bool) -> list[int]:
        """The last row holds until midnight, unless the table has several days and never paused for so long."""
        gaps_s = [later - earlier for earlier, later in pairwise(instants_s)]
        edge = moments[0] if by_end else moments[-1]
        local = self._local(edge.start, edge)
        midnight = datetime.combine(local.date() + (timedelta(0) if by_end else DAY), time(), local.tzinfo)
        rest_s = abs(round((midnight.astimezone(UTC) - edge.start).total_seconds()))
        held_s = [gap for gap in gaps_s if gap < DAY_S or self._reading.options.changes_only]
        longest_h = max(held_s, default=rest_s) / 3600
        how = "since the row before" if by_end else "until the next row"
        cause = "as --changes-only says" if self._reading.options.changes_only else "as the times are uneven"
        self._reading.note(self._table.where, f"each value was held {how}, {cause}: for {longest_h:.3g} hours at most.")
        return [*gaps_s, rest_s if sum(gaps_s) * _SECOND < DAY else min(rest_s, max(gaps_s))]

    def _with_mixed_steps(self, moments: list[Moment]) -> list[Moment]:
        """On a day whose step changes, each row keeps its own."""
        kept: list[Moment] = []
        mixed_days = []
        for day, group in groupby(moments, key=lambda moment: self._local(moment.start, moment).date()):
            own = list(group)
            if len({moment.span for moment in own}) > 1:
                mixed_days.append(day)
                own = [moment._replace(length=moment.span) for moment in own]
            kept += own
        if mixed_days:
            days = listing(mixed_days, 3)
            self._reading.note(self._table.where, f"the step changes during {days}, and each row kept its own.")
        return kept


def _usual_steps(instants_s: Sequence[int]) -> list[int]:
    """For each of two or more rising instants, the step in force: the last that was kept up for a run of rows."""
    gaps = [later - earlier for earlier, later in pairwise(instants_s)]
    runs = [(gap, len(list(rows))) for gap, rows in groupby(gaps)]
    step = next((gap for gap, count in runs if count >= _SHORTEST_RUN), _commonest(gaps))
    steps = []
    for gap, count in runs:
        step = gap if count >= _SHORTEST_RUN else step
        steps += [step] * count
    return [*steps, step]


def _is_uneven(instants_s: Sequence[int]) -> bool:
    """True of a log of changes, and false of even steps with rows missing."""
    gaps = [gap for earlier, later in pairwise(instants_s) if (gap := later - earlier) < DAY_S]
    repeated = sum(count for _, rows in groupby(gaps) if (count := len(list(rows))) > 1)
    if not gaps or 2 * repeated >= len(gaps):
        return False
    commonest = _commonest(gaps)
    if 4 * gaps.count(commonest) < len(gaps) or DAY_S % commonest:
        return True
    # One mistyped time does not make a table uneven.
    in_step = max(Counter(instant % commonest for instant in instants_s).values())
    return 4 * in_step < 3 * len(instants_s)


def _commonest(gaps: list[int]) -> int:
    counts = Counter(gaps)
    return min(counts, key=lambda gap: (-counts[gap], gap))


def _clipped(moments: list[Moment]) -> list[Moment]:
    """No row lasts beyond the start of the next."""
    for index, (moment, following) in enumerate(pairwise(list(moments))):
        if timedelta(0) < (gap := following.start - moment.start) < moment.span:
            moments[index] = moment._replace(length=moment.length and gap, span=gap)
    return moments
