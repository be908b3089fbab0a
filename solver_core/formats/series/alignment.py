"""Lining up a table's rows with a job's steps, by their timestamps."""

from bisect import bisect_left, bisect_right
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import listing, refusal
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.stamps import DAY
from solver_core.formats.series.time_index import HOUR, MINUTE, TimeIndex
from solver_core.formats.tables.numerals import tidy
from solver_core.formats.tables.sheet import Row
from solver_core.formats.tables.table import Column


class Overlap(NamedTuple):
    """A row, the share of a step that it covers, and how long the row lasts."""

    row: Row
    share: float
    hours: float


def shares_of(times: TimeIndex, starts: list[datetime], length: timedelta) -> list[list[Overlap]]:
    """The rows that cover each step, or none where they leave a gap in it. Each holds for its own length."""
    moments = times.moments
    earliest = moments[max(bisect_right(moments, min(starts), key=lambda moment: moment.start) - 1, 0)].start
    low, high = (bisect_left(moments, at, key=lambda moment: moment.start) for at in (earliest, max(starts) + length))
    moments = moments[low:high]
    # Rows a day or more apart are a gap in the table, not its step.
    if len(moments) < 2 or (step := times.step_of(moments)) >= DAY:
        return [[] for _ in starts]
    begins = [moment.start for moment in moments]
    ends = [moment.start + (moment.length or step) for moment in moments]
    ends = [*map(min, ends, begins[1:]), ends[-1]]
    steps = []
    for start in starts:
        shares = [
            Overlap(
                moments[i].row,
                (min(ends[i], start + length) - max(begins[i], start)) / length,
                (ends[i] - begins[i]) / HOUR,
            )
            for i in range(bisect_right(ends, start), bisect_left(begins, start + length))
        ]
        steps.append(shares if sum(share.share for share in shares) > 1 - 1e-9 else [])
    return steps


def mean_over(times: TimeIndex, shares: list[Overlap], column: Column, is_energy: bool) -> float | None:
    """A step's mean power, or None if a value is missing."""
    total = 0.0
    for row, share, hours in shares:
        if (value := times.table.number(row, column)) is None:
            return None
        total += share * (value / hours if is_energy else value)
    return total if shares else None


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
        offsets = {moment.offset for moment in times.moments if starts[0] <= moment.start < end}
    if offsets - {timedelta(0)}:
        problem = f"{silent}, and may be local or UTC, so prices and forecast cannot be lined up"
        raise refusal(where, f"{problem}: give --timezone if they are local, or name the column time (UTC)")


class Alignment:
    """A table's rows over the job's day. A step takes the mean over its length."""

    def __init__(self, times: TimeIndex, prices: ImportedPrices, reading: Reading, label: str) -> None:
        self.times, self._prices, self._reading, self._label = times, prices, reading, label
        where, day = times.table.where, prices.start.date()
        first = prices.start.astimezone(UTC)
        other_day = reading.options.forecast_day
        if times.is_typical:
            reading.note(where, f"it has no dates, so it was laid on {day}, on the clock of {times.zone}.")
        elif other_day and not any(shares_of(times, prices.step_starts(first), prices.step)):
            # On the file's own clock, which the sun follows if it is UTC, and people if it is local.
            first = (first.astimezone(times.zone or UTC) - (day - other_day)).astimezone(UTC)
            reading.note(where, f"its rows of {other_day} were taken for {day}.")
            day = other_day
        self._day, self._starts = day, prices.step_starts(first)
        check_the_clocks(times, prices, self._starts, reading)
        times.check_days({start.astimezone(times.zone or UTC).date() for start in self._starts})
        self._shares = shares_of(times, self._starts, prices.step)
        gaps = [index for index, shares in enumerate(self._shares) if not shares]
        if gaps and (
            not reading.options.interpolate_forecast or len(gaps) == len(self._shares) or self._is_shifted(gaps)
        ):
            raise self._uncovered(gaps)
        own = sorted({60 * share.hours for shares in self._shares for share in shares})
        if own != [prices.step / MINUTE] or any(len(shares) > 1 for shares in self._shares):
            how = "held" if own[0] > prices.step / MINUTE else "averaged"
            lengths = " and ".join(f"{minutes:g}" for minutes in own[:3])
            wanted = f"{prices.step / MINUTE:g}"
            reading.note(where, f"its steps of {lengths} minutes were {how} over the prices' steps of {wanted}.")

    def series(self, column: Column, factor: float, is_energy: bool = False) -> list[float]:
        table = self.times.table
        values = [mean_over(self.times, shares, column, is_energy) for shares in self._shares]
        known = {index: value for index, value in enumerate(values) if value is not None}
        if missing := [index for index in range(len(values)) if index not in known]:
            if not (self._reading.options.interpolate_forecast and known):
                row = next(s.row for shares in self._shares for s in shares if table.number(s.row, column) is None)
                advice = ". --interpolate-forecast fills it from its neighbours" if known else ""
                raise table.error(row, column, f"the value is missing{advice}")
            self._reading.note(table.where, f"column {column} was interpolated for {self._named(missing)}.")
        line = np.interp(np.arange(len(values)), list(known), list(known.values()))
        return [tidy(factor * float(value)) for value in line]

    def _is_shifted(self, gaps: list[int]) -> bool:
        return gaps[0] == 0 and self.times.marks is None and self.times.fills_whole_days_as == "ends"

    def _named(self, steps: list[int]) -> str:
        clocks = listing((f"{self._starts[index].astimezone(self._prices.clock):%H:%M}" for index in steps), 8)
        return f"{len(steps)} of the {len(self._starts)} steps of {self._day}: {clocks}"

    def _uncovered(self, gaps: list[int]) -> Exception:
        if len(gaps) == len(self._starts):
            advice = "--forecast-day YYYY-MM-DD takes another of its days"
        elif self._is_shifted(gaps):
            advice = "If each time ends its step, give --period-ending"
        else:
            advice = "--interpolate-forecast fills the gaps from their neighbours"
        problem = f"no forecast for {self._named(gaps)}. The table runs from {self.times.extent()} in {self._label}"
        return refusal(self.times.table.where, f"{problem}. {advice}")
