"""One series on the time line, its mean over any step, and how several that are for one place combine."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import quoted, refusal
from solver_core.formats.series.channel import Channel
from solver_core.formats.tables.sheet import Row

Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Signal:
    """Spans in order that do not overlap, in seconds since 1970, each with a power, a multiplier or NaN.

    A span is the row `positions` of the channel `owners`. `unreadable` marks a cell that is a fault, not a gap.
    """

    channels: tuple[Channel, ...]
    begins: Floats
    ends: Floats
    values: Floats
    owners: Indexes
    positions: Indexes
    unreadable: NDArray[np.bool_]

    @property
    def channel(self) -> Channel:
        return self.channels[0]

    @cached_property
    def known(self) -> "Signal":
        return self.only(~np.isnan(self.values) & (self.ends > self.begins))

    @cached_property
    def seconds(self) -> float:
        return float(np.sum(self.ends - self.begins))

    def only(self, kept: NDArray[np.bool_] | Indexes) -> "Signal":
        return Signal(self.channels, *(array[kept] for array in self._arrays))

    @property
    def _arrays(self) -> tuple[NDArray, ...]:
        return self.begins, self.ends, self.values, self.owners, self.positions, self.unreadable

    def within(self, start_s: float, end_s: float) -> slice:
        return slice(np.searchsorted(self.ends, start_s, "right"), np.searchsorted(self.begins, end_s))

    def origin(self, span: int) -> tuple[Channel, Row]:
        channel = self.channels[self.owners[span]]
        return channel, channel.times.moments[self.positions[span]].row

    def check(self, start_s: float, end_s: float) -> None:
        """Refuse if the rows of this period cannot be read. Those of other days may be as they like."""
        for channel in self.channels:
            channel.times.check_rows(datetime.fromtimestamp(start_s, UTC), datetime.fromtimestamp(end_s, UTC))
        window = self.within(start_s, end_s)
        for span in window.start + np.flatnonzero(self.unreadable[window])[:1]:
            channel, row = self.origin(span)
            channel.times.table.number(row, channel.column)

    def means(self, starts_s: Floats, ends_s: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Each step's mean, NaN unless values cover all of it; and whether rows do, with a value or without."""
        low, high = np.searchsorted(self.ends, starts_s, "right"), np.searchsorted(self.begins, ends_s)
        counts = np.maximum(high - low, 0)
        steps = np.repeat(np.arange(len(starts_s)), counts)
        spans = np.arange(len(steps)) + np.repeat(low - np.cumsum(counts) + counts, counts)
        overlap_s = np.minimum(self.ends[spans], ends_s[steps]) - np.maximum(self.begins[spans], starts_s[steps])
        shares = overlap_s / (ends_s - starts_s)[steps]
        covered = np.bincount(steps, shares, len(starts_s)) > 1 - 1e-9
        totals = np.bincount(steps, np.where(shares > 0, shares * self.values[spans], 0), len(starts_s))
        return np.where(covered, totals, np.nan), covered

    def touches(self, other: "Signal") -> NDArray[np.bool_]:
        """For each span, whether one of the other's overlaps it."""
        return np.searchsorted(other.ends, self.begins, "right") < np.searchsorted(other.begins, self.ends)

    def filled_from(self, other: "Signal") -> "Signal":
        channels = (*self.channels, *other.channels)
        other = replace(other, owners=other.owners + len(self.channels))
        whole = self.known
        for more in (other.known, self, other):
            pairs = zip(whole._arrays, more.only(~more.touches(whole) & (more.ends > more.begins))._arrays, strict=True)
            whole = Signal(channels, *(np.concatenate(pair) for pair in pairs))
            whole = whole.only(np.argsort(whole.begins))
        return whole


def parts_of_a_total(signals: list[Signal], reading: Reading, is_history: bool) -> list[Signal]:
    """Of the signals for one place, those that are to be added up, after the pieces of each have been joined.

    Pieces are what never overlaps, as day and night registers, and exports that agree where they overlap.
    """
    parts: list[Signal] = []
    for signal in signals:
        whole = next((n for n, part in enumerate(parts) if _are_pieces(part, signal, reading, is_history)), None)
        if whole is not None:
            reading.note(signal.channel.where, f"{_both(parts[whole], signal)} were joined into one series.")
            parts[whole] = parts[whole].filled_from(signal)
            continue
        for part in parts:
            _refuse_unless_they_add(part, signal, is_history)
        if parts and _both(parts[0], signal) != f"{signal.channel.label} and {signal.channel.label}":
            reading.note(signal.channel.where, f"{_both(parts[0], signal)} were added up.")
        parts.append(signal)
    return parts


def _both(first: Signal, second: Signal) -> str:
    one, other = first.channel, second.channel
    return f"{one.label}{'' if one.where == other.where else ' of ' + one.where} and {other.label}"


def _are_pieces(part: Signal, signal: Signal, reading: Reading, is_history: bool) -> bool:
    one, other = part.known, signal.known
    if not (one.seconds and other.seconds):
        return False
    both_add = part.channel.adds and signal.channel.adds
    if part.channel.where == signal.channel.where:
        extent_s = max(one.ends[-1], other.ends[-1]) - min(one.begins[0], other.begins[0])
        return one.seconds + other.seconds <= extent_s and not other.touches(one).any()
    if not other.touches(one).any():
        # Files of different years may each be moved to the job's day.
        return is_history or not (both_add and reading.options.forecast_day)
    # Twin plants have the same times and values.
    may_be_twins = both_add and (not is_history or part.channel.label != signal.channel.label)
    if may_be_twins and np.array_equal(one.begins, other.begins):
        return False
    agreed, differing = _compared(one, other)
    return not differing.size and (agreed > 0 or not may_be_twins)


def _compared(one: Signal, other: Signal) -> tuple[int, Floats]:
    """How many values other than 0 they share, and when they differ."""
    theirs, _ = one.means(other.begins, other.ends)
    equal = np.isclose(theirs, other.values)
    return int(np.count_nonzero(theirs[equal])), other.begins[~equal & ~np.isnan(theirs)]


def _refuse_unless_they_add(part: Signal, signal: Signal, is_history: bool) -> None:
    first, channel = part.channel, signal.channel
    both_add = first.adds and channel.adds and channel.place.kind != "profile"
    if all(own.where != channel.where for own in part.channels) and part.known.seconds and signal.known.seconds:
        agreed, differing = _compared(part.known, signal.known)
        is_one_export = agreed > differing.size or (is_history and (first.label == channel.label or not both_add))
        if differing.size and is_one_export:
            day = channel.times.local(datetime.fromtimestamp(differing[0], UTC), channel.times.moments[0]).date()
            advice = "remove the rows that are out of date"
            advice += ". If one holds past forecasts, put the word forecast in its name" if is_history else ""
            raise refusal(
                channel.where, f"{channel.label} differs on {day} from the same series in {first.where}: {advice}"
            )
    if not both_add:
        can_add = channel.place.kind != "profile" and not channel.rows_flag
        advice = f", or add them up by giving each a --map to {quoted(channel.place.name)}" if can_add else ""
        raise refusal(channel.where, f"{_both(part, signal)} give the same series: {channel.how_to_leave_out}{advice}")
