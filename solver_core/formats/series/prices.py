"""A day's prices from a plain table, Elexon's market index or an ENTSO-E export."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from typing import Any

import numpy as np
from pydantic import ValidationError

from solver_core.formats.inputs import DEFAULTS, InputFile, ReadOptions
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.price_units import currency_of, factor_to_mwh, is_per_energy
from solver_core.formats.series.time_table import Moment, TimeIndex, find_time_table
from solver_core.formats.tables.numerals import readings, tidy
from solver_core.formats.tables.sheet import Row
from solver_core.formats.tables.table import Column, Table, key_of
from solver_core.schema.job import Prices

_PRICE_NAME = re.compile(r"price|preis|prix|precio|prezzo|preço|prijs|pris|hinta|cena|tariff")


@dataclass(frozen=True)
class ImportedPrices:
    """`zone` is the clock of the day; `zone_assumed` is true where nothing named it, so that UTC was taken."""

    start: datetime
    step: timedelta
    per_mwh: list[float]
    currency: str
    notes: list[str]
    zone: tzinfo | None
    zone_assumed: bool

    def job_part(self) -> dict[str, Any]:
        minutes = self.step / timedelta(minutes=1)
        horizon = {"start": self.start.isoformat(), "step_minutes": int(minutes) if minutes.is_integer() else minutes}
        return {"horizon": horizon, "prices": {"currency": self.currency, "per_mwh": self.per_mwh}}


def import_prices(file: InputFile, day: date, options: ReadOptions = DEFAULTS) -> ImportedPrices:
    return PriceFile(file, options, day).day(day)


class PriceFile:
    """A file of prices, read once, from which any day can be taken. `wanted_day` may settle 01/02 against 02/01."""

    def __init__(self, file: InputFile, options: ReadOptions = DEFAULTS, wanted_day: date | None = None) -> None:
        self._options = options
        self._notes: list[str] = []
        self._table = table = find_time_table(file, ("price",), options, self._notes)
        provider = _keep_one_market(table, self._notes)
        self._times = TimeIndex(table, options, self._notes, wanted_day)
        is_elexon = provider or self._times.by_settlement_period
        self._volume = next((column for column in table.columns if "volume" in column.key and is_elexon), None)
        if provider and not self._volume:
            raise refusal(table.where, "the volume column is missing, and only it shows which of the prices are real")
        self._price = _price_column(table, self._times.columns, options.price_column)
        self._currency = currency_of(table, self._price, options.currency, bool(provider), self._notes)
        self._to_mwh = factor_to_mwh(table, self._price, bool(provider), self._notes)
        if self._times.zone_assumed:
            self._notes.append(f"{table.where}: the times name no zone, so UTC was taken. --timezone sets another.")

    def day(self, day: date) -> ImportedPrices:
        times, where = self._times, self._table.where
        moments = times.on(day)
        if not moments:
            raise refusal(where, f"there are no prices for {day}: the file runs from {times.extent()}")
        start, end = times.bounds_of(day)
        step = times.step_of(moments)
        if step < timedelta(minutes=1) or (end - start) % step:
            raise refusal(where, f"steps of {step.total_seconds() / 60:g} minutes cannot make up {day}")
        values: list[float | None] = [None] * ((end - start) // step)
        for moment in moments:
            index, remainder = divmod(moment.start - start, step)
            if remainder or not 0 <= index < len(values):
                problem = f"is out of step with the others, which come every {step.total_seconds() / 60:g} minutes"
                raise refusal(where, f"row {moment.row.number} {problem} from midnight")
            values[index] = self._value(moment.row)
        notes = list(self._notes)
        per_mwh = self._filled(day, values, start, step, notes)
        try:
            Prices(per_mwh=per_mwh, currency=self._currency)
        except ValidationError as error:
            detail = error.errors()[0]
            raise refusal(where, f"{quoted(detail['input'])} is out of range: {detail['msg'].lower()}") from None
        local_start = times.local(start, moments[0])
        zone = local_start.tzinfo if times.zone or self._options.timezone else None
        return ImportedPrices(local_start, step, per_mwh, self._currency, notes, zone, times.zone_assumed)

    def _value(self, row: Row) -> float | None:
        # With no trades, Elexon prints a price of 0 that is no price.
        if self._volume and not self._table.number(row, self._volume):
            return None
        value = self._table.number(row, self._price)
        return None if value is None else tidy(value * self._to_mwh)

    def _filled(
        self, day: date, values: list[float | None], start: datetime, step: timedelta, notes: list[str]
    ) -> list[float]:
        """The values with each gap on the straight line between its neighbours, which may lie in another day."""
        where, moments = self._table.where, self._times.on(day)
        known = {float(index): value for index, value in enumerate(values) if value is not None}
        missing = [index for index, value in enumerate(values) if value is None]
        if not missing:
            return list(known.values())
        if not known:
            cause = "every period has zero volume" if self._volume else f"column {self._price} is empty"
            raise refusal(where, f"there are no prices for {day}: {cause}")
        names = [self._step_name(index, start + index * step, moments) for index in missing]
        gaps = f"{len(missing)} of the {len(values)} steps of {day}: {listing(names)}"
        if not self._options.interpolate:
            cause = " (a period with zero volume has no price)" if self._volume else ""
            advice = ", or --timezone if the clocks went forward" if self._times.zone_assumed else ""
            raise refusal(where, f"no price for {gaps}{cause}. Use --interpolate to fill the gaps{advice}")
        before, after = (self._times.on(day + timedelta(days=shift)) for shift in (-1, 1))
        for edge, neighbours in ((0, before[::-1]), (len(values) - 1, after)):
            for moment in neighbours if edge in missing else []:
                if (value := self._value(moment.row)) is not None:
                    known[(moment.start - start) / step] = value
                    break
        notes.append(f"{where}: interpolated the price for {gaps}.")
        positions = sorted(known)
        line = np.interp(np.arange(len(values)), positions, [known[position] for position in positions])
        return [tidy(float(value)) for value in line]

    def _step_name(self, index: int, instant: datetime, moments: list[Moment]) -> str:
        near = next((moment for moment in moments if moment.start >= instant), moments[-1])
        clock = f"{self._times.local(instant, near):%H:%M}"
        numbered = self._times.by_settlement_period and not self._options.timezone
        return f"period {index + 1} ({clock})" if numbered else clock


def _keep_one_market(table: Table, notes: list[str]) -> Column | None:
    """Drop the rows of Elexon's and ENTSO-E's second markets. Returns Elexon's provider column, if there is one."""
    provider = next((column for column in table.columns if "dataprovider" in column.key), None)
    if provider:
        for row in table.rows:
            if not key_of(name := table.text(row, provider)).startswith(("apx", "n2ex")):
                raise table.error(row, provider, f"{quoted(name)} is not a data provider, APXMIDP or N2EXMIDP")
        table.rows = [row for row in table.rows if key_of(table.text(row, provider)).startswith("apx")]
        if not table.rows:
            raise refusal(table.where, f"column {provider} has no APX rows, which are the ones that hold prices")
    if column := next((column for column in table.columns if column.key == "sequence"), None):
        sequences = [re.sub(r"\D", "", table.text(row, column)) for row in table.rows]
        if "1" in sequences and set(sequences) - {"", "1"}:
            table.rows = [row for row, number in zip(table.rows, sequences, strict=True) if number in ("", "1")]
            notes.append(f"{table.where}: of several auctions, sequence 1 was used.")
    return provider


def _price_column(table: Table, time_columns: list[Column], wanted: str | None) -> Column:
    others = [column for column in table.columns if column not in time_columns]
    if wanted:
        found = [column for column in others if key_of(column.title) == key_of(wanted)]
        found = found or [column for column in others if column.key == key_of(wanted)]
    else:
        found = [column for column in others if _PRICE_NAME.search(column.key)]
        found = found or [c for c in others if is_per_energy(c)]
        found = found or [column for column in others if column.key == "value"]
        found = [column for column in found if "dayahead" in column.key] or found
        if len(found) > 1:  # Such as a price and a price area.
            found = [c for c in found if any(readings(table.text(row, c)) for row in table.rows[:50])] or found
    if len(found) == 1:
        return found[0]
    problem = f"the columns {listing(found)} could each be the price" if found else "no column of prices was found"
    raise refusal(table.where, f"{problem}: choose among {listing(table.columns)} with --price-column")
