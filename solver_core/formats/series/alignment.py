"""Lining up a signal with a job's steps, by their timestamps."""

from datetime import UTC, date, datetime, timedelta

import numpy as np

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.signal import Floats, Signal
from solver_core.formats.series.stamps import DAY
from solver_core.formats.series.time_index import MINUTE, TimeIndex
from solver_core.formats.tables.numerals import is_blank
from solver_core.schema.errors import InvalidJobError


def check_the_clocks(times: TimeIndex, prices: ImportedPrices, starts: list[datetime], reading: Reading) -> None:
    """A forecast an hour out would overload a cable, so a zone is assumed only where it cannot matter."""
    where, end = times.table.where, starts[-1] + prices.step
    if times.zone_assumed:
        reading.note(where, "the times name no zone, so UTC was taken. --timezone sets another.")
    if times.zone_assumed == prices.zone_assumed or (times.is_typical and times.zone == prices.clock):
        return
    if times.zone_assumed:
        silent = "its times name no zone"
        offsets = {edge.astimezone(prices.clock).utcoffset() for edge in (*starts, end)}
        offsets |= {DAY - prices.step * len(prices.per_mwh)}
    else:
        silent = "the prices' times name no zone"
        offsets = {moment.offset for moment in times.between(starts[0], end)}
    if offsets - {timedelta(0)}:
        problem = f"{silent}, and may be local or UTC, so prices and forecast cannot be lined up"
        raise refusal(where, f"{problem}: give --timezone if they are local, or name the column time (UTC)")


class _Steps:
    """The job's steps, laid on one day of a table."""

    def __init__(self, prices: ImportedPrices, first: datetime, day: date) -> None:
        self.day, self.starts, self._clock = day, prices.step_starts(first), prices.clock
        self.starts_s = first.timestamp() + prices.step.total_seconds() * np.arange(len(self.starts))
        self.ends_s = self.starts_s + prices.step.total_seconds()
        self.checked: set[TimeIndex] = set()

    def named(self, steps: list[int]) -> str:
        clocks = listing((f"{self.starts[index].astimezone(self._clock):%H:%M}" for index in steps), 8)
        return f"{len(steps)} of the {len(self.starts)} steps of {self.day}: {clocks}"


class Alignment:
    """Signals over the job's day. A step takes the mean over its length."""

    def __init__(self, prices: ImportedPrices, reading: Reading) -> None:
        self._prices, self._reading = prices, reading
        self._own = _Steps(prices, prices.start.astimezone(UTC), prices.start.date())
        self._moved: dict[datetime, _Steps] = {}

    def series(self, signal: Signal) -> Floats:
        steps = self._steps_for(signal)
        for times in {channel.times: None for channel in signal.channels if channel.times not in steps.checked}:
            steps.checked.add(times)
            check_the_clocks(times, self._prices, steps.starts, self._reading)
            times.check_days({start.astimezone(times.zone or UTC).date() for start in steps.starts})
        signal.check(steps.starts_s[0], steps.ends_s[-1])
        values, covered = signal.means(steps.starts_s, steps.ends_s)
        gaps, may_fill = np.flatnonzero(~covered).tolist(), self._reading.options.interpolate_forecast
        if gaps and (not may_fill or len(gaps) == len(values) or _is_shifted(signal, gaps)):
            raise _uncovered(signal, steps, gaps)
        self._note_other_steps(signal, steps)
        known = np.flatnonzero(~np.isnan(values))
        if len(known) < len(values):
            if not (may_fill and known.size):
                raise _missing(signal, steps, bool(known.size))
            missing = steps.named(np.flatnonzero(np.isnan(values)).tolist())
            self._reading.note(signal.channel.where, f"{signal.channel.label} was interpolated for {missing}.")
            values = np.interp(np.arange(len(values)), known, values[known])
        return values

    def _steps_for(self, signal: Signal) -> _Steps:
        own, times, other_day = self._own, signal.channel.times, self._reading.options.forecast_day
        if times.is_typical:
            self._reading.note(
                signal.channel.where, f"it has no dates, so it was laid on {own.day}, on the clock of {times.zone}."
            )
        if times.is_typical or not other_day or signal.means(own.starts_s, own.ends_s)[1].any():
            return own
        # On the file's own clock, which the sun follows if it is UTC, and people if it is local.
        first = (own.starts[0].astimezone(times.zone or UTC) - (own.day - other_day)).astimezone(UTC)
        self._reading.note(signal.channel.where, f"its rows of {other_day} were taken for {own.day}.")
        if first not in self._moved:
            self._moved[first] = _Steps(self._prices, first, other_day)
        return self._moved[first]

    def _note_other_steps(self, signal: Signal, steps: _Steps) -> None:
        window, wanted = signal.within(steps.starts_s[0], steps.ends_s[-1]), self._prices.step / MINUTE
        own = np.unique(signal.ends[window] - signal.begins[window]) / 60
        if list(own) != [wanted] or (signal.begins[window][0] - steps.starts_s[0]) % (60 * wanted):
            how = "held" if own[0] > wanted else "averaged"
            lengths = " and ".join(f"{minutes:g}" for minutes in own[:3])
            message = f"its steps of {lengths} minutes were {how} over the prices' steps of {wanted:g}."
            self._reading.note(signal.channel.where, message)


def _is_shifted(signal: Signal, gaps: list[int]) -> bool:
    times = signal.channel.times
    return gaps[0] == 0 and times.marks is None and times.fills_whole_days_as == "ends"


def _uncovered(signal: Signal, steps: _Steps, gaps: list[int]) -> InvalidJobError:
    channel = signal.channel
    if len(gaps) == len(steps.starts):
        advice = "--forecast-day YYYY-MM-DD takes another of its days"
    elif _is_shifted(signal, gaps):
        advice = "If each time ends its step, give --period-ending"
    else:
        advice = "--interpolate-forecast fills the gaps from their neighbours"
        if not channel.times.moments[0].length:
            advice += ". If it lists only changes, give --changes-only forecast instead"
    problem = f"no forecast for {steps.named(gaps)}. The table runs from {channel.times.extent()} in {channel.label}"
    return refusal(channel.where, f"{problem}. {advice}")


def _missing(signal: Signal, steps: _Steps, can_fill: bool) -> InvalidJobError:
    window = signal.within(steps.starts_s[0], steps.ends_s[-1])
    channel, row = signal.origin(window.start + int(np.argmax(np.isnan(signal.values[window]))))
    table, advice = channel.times.table, ". --interpolate-forecast fills it from its neighbours" if can_fill else ""
    text = table.text(row, channel.column)
    cause = "" if is_blank(text) else f", as {quoted(text)} is not a usable reading, or a total with no neighbour"
    return table.error(row, channel.column, f"the value is missing{cause}{advice}")
