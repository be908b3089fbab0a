"""Lining up a table's rows with a job's steps, by their timestamps."""

from bisect import bisect_left, bisect_right
from datetime import UTC, datetime, timedelta

from solver_core.formats.inputs import ReadOptions
from solver_core.formats.refusal import listing, refusal
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.time_table import Moment, TimeIndex
from solver_core.formats.tables.numerals import tidy
from solver_core.formats.tables.table import Column, Table


class Alignment:
    """Each row holds from its own time for one of the table's steps. A job's step takes the mean over its length."""

    def __init__(self, table: Table, prices: ImportedPrices, options: ReadOptions, notes: list[str]) -> None:
        self.table = table
        self.times = TimeIndex(table, options, notes, prices.start.date())
        first = prices.start.astimezone(UTC)
        self._edges = [first + index * prices.step for index in range(len(prices.per_mwh) + 1)]
        self._check_the_clocks(prices)
        starts = [moment.start for moment in self.times.moments]
        earliest = starts[max(bisect_right(starts, first) - 1, 0)]
        moments = self.times.moments[bisect_left(starts, earliest) : bisect_left(starts, self._edges[-1])]
        # Rows a day or more apart are a gap in the table, not its step.
        if len(moments) < 2 or (step := self.times.step_of(moments)) >= timedelta(days=1):
            raise self._uncovered(prices, self._edges[:-1])
        self._shares = self._overlaps(moments, step, prices.step)
        gaps = [edge for edge, shares in zip(self._edges, self._shares, strict=False) if _total(shares) < 1 - 1e-9]
        if gaps:
            raise self._uncovered(prices, gaps)
        if step != prices.step or any(len(shares) > 1 for shares in self._shares):
            own, wanted = (length / timedelta(minutes=1) for length in (step, prices.step))
            how = "held" if step > prices.step else "averaged"
            notes.append(
                f"{table.where}: its steps of {own:g} minutes were {how} over the prices' steps of {wanted:g}."
            )

    def series(self, column: Column, factor: float) -> list[float]:
        def value(moment: Moment) -> float:
            if (number := self.table.number(moment.row, column)) is None:
                raise self.table.error(moment.row, column, "the value is missing")
            return number

        return [tidy(factor * sum(share * value(moment) for moment, share in shares)) for shares in self._shares]

    def _check_the_clocks(self, prices: ImportedPrices) -> None:
        """A forecast an hour out would overload a cable, so a zone is assumed only where it cannot matter."""
        if self.times.zone_assumed == prices.zone_assumed:
            return
        if self.times.zone_assumed:
            zone, silent = prices.zone or prices.start.tzinfo, "its times name no zone"
            offsets = {edge.astimezone(zone).utcoffset() for edge in self._edges}
            offsets |= {timedelta(days=1) - (self._edges[-1] - self._edges[0])}
        else:
            silent = "the prices' times name no zone"
            offsets = {m.offset for m in self.times.moments if self._edges[0] <= m.start < self._edges[-1]}
        if offsets - {timedelta(0)}:
            problem = f"{silent}, and may be local or UTC, so prices and forecast cannot be lined up"
            raise refusal(self.table.where, f"{problem}: name the zone with --timezone, or in the header as time (UTC)")

    def _overlaps(self, moments: list[Moment], step: timedelta, wanted: timedelta) -> list[list[tuple[Moment, float]]]:
        """For each of the job's steps, the rows that cover it, each with its share."""
        shares: list[list[tuple[Moment, float]]] = [[] for _ in self._edges[1:]]
        for moment, following in zip(moments, [*moments[1:], None], strict=True):
            end = min(moment.start + step, following.start) if following else moment.start + step
            for index in range(max(bisect_right(self._edges, moment.start) - 1, 0), len(shares)):
                overlap = min(end, self._edges[index + 1]) - max(moment.start, self._edges[index])
                if overlap <= timedelta(0):
                    break
                shares[index].append((moment, overlap / wanted))
        return shares

    def _uncovered(self, prices: ImportedPrices, gaps: list[datetime]) -> Exception:
        clocks = listing((f"{gap.astimezone(prices.zone or prices.start.tzinfo):%H:%M}" for gap in gaps), 8)
        problem = f"no forecast for {len(gaps)} of the {len(self._edges) - 1} steps of {prices.start.date()}: {clocks}"
        return refusal(self.table.where, f"{problem}. The table runs from {self.times.extent()}")


def _total(shares: list[tuple[Moment, float]]) -> float:
    return sum(share for _, share in shares)
