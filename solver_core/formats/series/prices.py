"""A day's prices, from any table of times."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any

import numpy as np
from pydantic import ValidationError

from solver_core.formats.inputs import DEFAULTS, InputFile, Reading, ReadOptions
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.layouts import TimeTable, find_time_table
from solver_core.formats.series.price_units import is_per_energy, names_currency, price_unit
from solver_core.formats.series.spans import Moment
from solver_core.formats.series.stamps import DAY
from solver_core.formats.series.time_index import HOUR, MINUTE, TimeIndex
from solver_core.formats.tables.numerals import tidy
from solver_core.formats.tables.sheet import Row
from solver_core.formats.tables.table import Column, columns_named, key_of
from solver_core.schema.job import Prices

PRICE_SHEETS = ("price",)
_PRICE_NAME = re.compile(r"price|preis|prix|precio|prezzo|preço|prijs|pris|hinta|cena|tariff")
_TRADED_VOLUME = re.compile(r"(?:marketindex|mid|apx|traded)?volume(?:mwh)?")
_IF_A_TARIFF = ". If it lists only the changes of a tariff, give --changes-only prices"
_NOT_A_PRICE = {"volume", "quantity", "load", "demand", "generation", "energy", "kw", "mw", "gw", "kwh", "mwh", "gwh"}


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

    @property
    def clock(self) -> tzinfo:
        return self.zone or self.start.tzinfo or UTC

    def step_starts(self, first: datetime) -> list[datetime]:
        return [first + index * self.step for index in range(len(self.per_mwh))]

    def job_part(self) -> dict[str, Any]:
        minutes = self.step / timedelta(minutes=1)
        horizon = {"start": self.start.isoformat(), "step_minutes": int(minutes) if minutes.is_integer() else minutes}
        return {"horizon": horizon, "prices": {"currency": self.currency, "per_mwh": self.per_mwh}}


def import_prices(file: InputFile, day: date, options: ReadOptions = DEFAULTS) -> ImportedPrices:
    return PriceFile(file, options, day).day(day)


class PriceFile:
    """A file of prices, read once, from which any day can be taken. `wanted_day` may settle 01/02 against 02/01."""

    def __init__(
        self,
        file: InputFile,
        options: ReadOptions = DEFAULTS,
        wanted_day: date | None = None,
        applied: set[tuple[str, str]] | None = None,
    ) -> None:
        """`applied` gathers the flags that found their column, where other files may have the rest."""
        self._options = options
        self._reading = reading = Reading(options, [], set() if applied is None else applied)
        self._source = source = find_time_table(file, PRICE_SHEETS, reading)
        self._table = table = source.table
        if applied is None:
            reading.refuse_idle_flags()
        provider = _keep_the_traded_index(source)
        self._other_auction = _keep_the_first_auction(source, reading)
        self._times = TimeIndex(source, reading, wanted_day)
        is_elexon = provider or source.times.by_settlement_period
        volumes = [c for c in table.columns if _TRADED_VOLUME.fullmatch(c.key) or (provider and "volume" in c.key)]
        self._volume = volumes[0] if volumes and is_elexon else None
        if provider and not self._volume:
            raise refusal(table.where, "the volume column is missing, and only it shows which of the prices are real")
        self._price = _price_column(source, reading)
        self._currency, self._to_mwh = price_unit(source, self._price, bool(provider), reading)
        if self._times.zone_assumed:
            reading.note(table.where, "the times name no zone, so UTC was taken. --timezone sets another.")
        if source.times.date is None:
            named = source.remarks.dates()
            if named and wanted_day not in named:
                raise refusal(table.where, f"there are no prices for {wanted_day}: its title names {min(named)}")
            if not named:
                reading.note(table.where, f"it has no dates, so it was laid on {wanted_day}.")

    @property
    def has_dates(self) -> bool:
        """Without them, it serves only the day that it was read for."""
        return self._source.times.date is not None

    def day(self, day: date) -> ImportedPrices:
        times, where = self._times, self._table.where
        times.check_days([day])
        moments = times.on(day)
        if not moments:
            raise refusal(
                where, f"there are no prices for {day}: the file runs from {times.extent()}{self._other_auction}"
            )
        start, end = times.bounds_of(day)
        step = times.step_of(moments)
        if all(moment.length for moment in moments):
            # Rows of several lengths, one of which may run on from the day before, share the longest step that fits.
            moments = [m for m in times.on(day - DAY)[-1:] if m.length and m.start + m.length > start] + moments
            edges = [
                edge - start for m in moments for edge in (m.start, m.start + (m.length or step)) if start < edge < end
            ]
            # A tariff's few long periods would average away the peaks of the load.
            edges += [HOUR] if times.is_held else []
            step = timedelta(seconds=math.gcd(*(int(edge.total_seconds()) for edge in (*edges, end - start))))
        if step < MINUTE or (end - start) % step:
            raise refusal(where, f"steps of {step / MINUTE:g} minutes cannot make up {day}{_IF_A_TARIFF}")
        values: list[float | None] = [None] * ((end - start) // step)
        for moment in moments:
            index, remainder = divmod(max(moment.start, start) - start, step)
            if remainder or index >= len(values):
                problem = f"is out of step with the others, which come every {step / MINUTE:g} minutes"
                advice = ". If its days are another zone's, name that with --timezone" if moment is moments[0] else ""
                advice = advice or _IF_A_TARIFF
                raise refusal(where, f"row {moment.row.number} {problem} from midnight{advice}")
            covered = range(index, max(index + 1, (min(moment.start + (moment.length or step), end) - start) // step))
            values[covered.start : covered.stop] = [self._value(moment.row)] * len(covered)
        notes = list(dict.fromkeys(self._reading.notes))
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
            raise refusal(where, f"there are no prices for {day}: {cause}{self._other_auction}")
        names = [self._step_name(index, start + index * step, moments) for index in missing]
        gaps = f"{len(missing)} of the {len(values)} steps of {day}: {listing(names)}"
        self._refuse_a_shifted_day(gaps, start, start + len(values) * step)
        if not self._options.interpolate:
            cause = " (a period with zero volume has no price)" if self._volume else ""
            advice = ", or --timezone if the clocks went forward" if self._times.zone_assumed else ""
            held = _IF_A_TARIFF if len(moments) < len(values) and not moments[0].length else ""
            raise refusal(where, f"no price for {gaps}{cause}. Use --interpolate to fill the gaps{advice}{held}")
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

    def _refuse_a_shifted_day(self, gaps: str, start: datetime, end: datetime) -> None:
        """Whole days that miss this one's start or end are read wrongly, and filling them in would hide that."""
        times = self._times
        span, last = times.fills_whole_days_as, times.moments[-1]
        late = times.moments[0].start > start
        early = last.start + (last.length or times.step_of(times.moments[-2:])) < end
        if span == "ends" and late and times.marks is None:
            advice = "If each time ends its step, give --period-ending; if its days are another zone's, --timezone"
        elif (
            span in ("ends", "another zone's")
            and (late or early)
            and not (self._options.timezone or times.zone_assumed)
        ):
            advice = "Its days are those of another zone: name that with --timezone"
        else:
            return
        raise refusal(self._table.where, f"no price for {gaps}. The file runs from {times.extent()}. {advice}")

    def _step_name(self, index: int, instant: datetime, moments: list[Moment]) -> str:
        near = next((moment for moment in moments if moment.start >= instant), moments[-1])
        clock = f"{self._times.local(instant, near):%H:%M}"
        numbered = self._source.times.by_settlement_period and not self._options.timezone
        return f"period {index + 1} ({clock})" if numbered else clock


def _keep_the_traded_index(source: TimeTable) -> Column | None:
    """Of Elexon's two providers, only APX trades. Returns the provider's column, if there is one."""
    table = source.table
    provider = next((column for column in table.columns if "dataprovider" in column.key), None)
    if provider and provider not in source.chosen:
        for row in table.rows:
            if not key_of(name := table.text(row, provider)).startswith(("apx", "n2ex")):
                raise table.error(row, provider, f"{quoted(name)} is not a data provider, APXMIDP or N2EXMIDP")
        table.rows = [row for row in table.rows if key_of(table.text(row, provider)).startswith("apx")]
        if not table.rows:
            raise refusal(table.where, f"column {provider} has no APX rows, which are the ones that hold prices")
    return provider


def _keep_the_first_auction(source: TimeTable, reading: Reading) -> str:
    """ENTSO-E's day-ahead price is sequence 1. Returns what to say of the others where that one has no price."""
    table, advice = source.table, ""
    for key, is_other in (("contract", r"(?i)intraday.*"), ("sequence", r"\D*(?:[2-9])")):
        column = next((column for column in table.columns if column.key == key), None)
        if column is None or column in source.chosen or len(texts := table.distinct(column)) > 5:
            continue
        if others := [text for text in texts if re.fullmatch(is_other, text)]:
            flag = quoted(f"{column.title}={others[0]}")
            advice = f". It has {quoted(others[0])} in column {column}, another auction, which --where {flag} takes"
            table.rows = [row for row in table.rows if table.text(row, column) not in others]
            if not table.rows:
                raise refusal(table.where, f"the file lacks the day-ahead auction, sequence 1{advice}")
            reading.note(
                table.where, f"of several auctions, {'sequence 1' if key == 'sequence' else 'day-ahead'} was used."
            )
    return advice


def _price_column(source: TimeTable, reading: Reading) -> Column:
    table, others = source.table, source.data_columns
    numeric = [column for column in others if table.holds_numbers(column)]
    if wanted := reading.options.price_column or source.convention.price_column:
        found = columns_named(others, wanted)
        found = [column for column in found if _PRICE_NAME.search(column.key)] or found
    else:
        found = [column for column in others if _PRICE_NAME.search(column.key)]
        if not any(column in numeric or not table.has_values(column) for column in found):
            found = [c for c in others if is_per_energy(c)] or [c for c in others if c.key == "value"] or found
        if not any(column in numeric or not table.has_values(column) for column in found):
            found = [column for column in numeric if not column.words & _NOT_A_PRICE] or found
            if len(found) == 1:
                reading.note(table.where, f"column {found[0]} was taken as the price. --price-column names another.")
        found = [column for column in found if "dayahead" in column.key] or found
    if len(found) > 1:  # Such as a price and a price area, or one price in two currencies.
        found = [column for column in found if column in numeric] or found
        found = [column for column in found if names_currency(column, reading.options.currency or "")] or found
    if len(found) == 1:
        return found[0]
    if not others:
        raise refusal(table.where, "the table has times, but no column of prices")
    problem = f"the columns {listing(found)} could each be the price" if found else "no column of prices was found"
    raise refusal(table.where, f"{problem}: choose among {listing(numeric or others)} with --price-column")
