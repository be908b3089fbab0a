"""Tables of past forecasts and measurements, read once, from which any later day takes its history."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta

import numpy as np

from solver_core.formats.inputs import Entry, Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.alignment import check_the_clocks
from solver_core.formats.series.channel import CATCH_ALL, Channel, note_assumed_units, refuse_possible_shares
from solver_core.formats.series.channels import ChannelReader
from solver_core.formats.series.forecasts import Target
from solver_core.formats.series.history_rows import (
    OLDEST_RECENT_DAY,
    RECENT_DAYS,
    DailyPowers,
    Meter,
    as_rows,
    mean_of_recent_days,
    without_overlaps,
)
from solver_core.formats.series.layouts import TimeTable
from solver_core.formats.series.meanings import Names
from solver_core.formats.series.places import Places
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.signal import Floats, Signal, parts_of_a_total
from solver_core.formats.series.values import signal_of
from solver_core.schema.forecast import ENTRY_KINDS, MOST_READINGS

_LONGEST_HISTORY_DAYS = 3660
# A day whose measurements all stay below this share of its forecasts, or of the network's power, is in doubt.
_NEARLY_NOTHING = 0.02
_FAR_TOO_MUCH = 10


class HistoryTables:
    """`has_entry` holds each kind and bus that the job has. `prices` are those of the first day that is wanted."""

    def __init__(
        self,
        sources: Sequence[tuple[TimeTable, Reading]],
        places: Places,
        has_entry: set[tuple[str, str]],
        prices: ImportedPrices,
        last_day: date,
    ) -> None:
        self.where, self._places, self._last_day = listing(source.file_name for source, _ in sources), places, last_day
        self._first_day, reading = prices.start.date(), sources[0][1]
        names = Names(places.bus_kv, (), places.heads, places.named_entries)
        channels: dict[tuple[Meter, str], list[Channel]] = defaultdict(list)
        for source, own in sources:
            reader = ChannelReader(source, names, lambda *key: key in has_entry, prices, own, is_history=True)
            for channel, role in _with_roles(reader, own):
                if channel.place.kind == "entry":
                    (bus,) = places.buses(channel.place)
                    advice = channel.advice(f"{bus} {CATCH_ALL[str(channel.meaning.part)]} {role}")
                    problem = f"{channel.label} is for one load or generator, and a history is of whole buses"
                    raise refusal(channel.where, f"{problem}: give {advice}, and the same for all others at that bus")
                channels[Meter(channel.place, channel.meaning.part), role].append(channel)
        self._covers = {meter: covered for meter, _ in channels if (covered := _buses_of(meter, places) & has_entry)}
        self._refuse_what_cannot_be_used(channels, reading)
        self._signals = {
            key: parts_of_a_total([signal_of(channel, places, reading) for channel in own], reading, True)
            for key, own in channels.items()
            if key[0] in self._covers
        }
        self._every = [signal for own in self._signals.values() for signal in own]
        self._times = list(dict.fromkeys(channel.times for signal in self._every for channel in signal.channels))
        self._grids: dict[tuple[object, ...], _Grid] = {}

    def _refuse_what_cannot_be_used(self, channels: dict[tuple[Meter, str], list[Channel]], reading: Reading) -> None:
        if idle := [own[0].label for (meter, _), own in channels.items() if meter not in self._covers]:
            problem = "the job has no such load or generation for these, which were not used"
            reading.note(self.where, f"{problem}: {listing(idle)}.")
        for lacking in (channels[m, "forecast"][0] for m in self._covers if (m, "measured") not in channels):
            example = quoted(lacking.place.name + " measured (kW)")
            advice = f"add a column like {example}, or leave it out with {lacking.advice('')}"
            raise refusal(lacking.where, f"{lacking.label} is a past forecast with no measurement: {advice}")
        if not self._covers:
            raise refusal(self.where, "no column is for a bus or feeder that has load or generation in the job")
        for typical in (c for (m, _), own in channels.items() for c in own if m in self._covers and c.times.is_typical):
            raise refusal(typical.where, "a history needs dates, and this table has only times of day")

    def on(self, prices: ImportedPrices, reading: Reading) -> tuple[list[Entry], dict[Target, Floats]]:
        """A row for each meter, over the days before the job's; and with --forecast-from-history, its series."""
        first, last = self._past_days(prices, reading)
        grid = self._grid(prices, reading)
        today = (prices.start.date() - grid.days[0]).days
        past = slice((first - grid.days[0]).days, (last - grid.days[0]).days + 1)
        for signal in self._every:
            signal.check(grid.starts_s[past][0, 0], grid.starts_s[past][-1, -1] + prices.step.total_seconds())
        wanted = reading.options.forecast_from_history
        pairs, series, made, replaced = {}, {}, [], []
        for meter in self._covers:
            measured = grid.table(self._signals[meter, "measured"])
            forecast = grid.table(own) if (own := self._signals.get((meter, "forecast"))) else None
            if forecast is not None and wanted and np.isnan(forecast[today]).any():
                replaced.append(quoted(meter.place.name))
                forecast = None
            if forecast is None:
                made.append(quoted(meter.place.name))
                forecast = grid.made_forecast(self._signals[meter, "measured"])
            pairs[meter] = np.stack([forecast[past], measured[past]])
            self._note_doubts(meter, pairs[meter], bool(own), grid.days[past], reading)
            if wanted:
                series[Target(*meter)] = self._whole_day(meter, forecast[today], grid, prices, reading)
        rule = f"the mean of the same step on the last {RECENT_DAYS} measured days"
        if replaced:
            cause = f"give no forecast for {prices.start.date()}, and the errors of another would not be theirs"
            reading.note(self.where, f"the past forecasts of {listing(replaced, 5)} were not used: they {cause}.")
        if made:
            reading.note(self.where, f"{listing(made, 5)} had no past forecast, so {rule} was taken as that.")
        if wanted:
            reading.note(self.where, f"the day's forecast was made as the past days' were, which end on {last}.")
        rows = without_overlaps(pairs, self._covers, self.where, reading)
        return as_rows(rows, grid.days[past], self.where, reading), series

    def _extent(self, prices: ImportedPrices) -> tuple[date, date]:
        first = min(times.moments[0].start for times in self._times)
        last = max(times.moments[-1].start for times in self._times)
        return first.astimezone(prices.clock).date(), last.astimezone(prices.clock).date()

    def _most_days(self, prices: ImportedPrices) -> int:
        return max(1, min(MOST_READINGS // (len(self._covers) * len(prices.per_mwh)), _LONGEST_HISTORY_DAYS))

    def _past_days(self, prices: ImportedPrices, reading: Reading) -> tuple[date, date]:
        today, (first, last) = prices.start.date(), self._extent(prices)
        if first >= today:
            raise refusal(self.where, f"a history is of days before {today}, but the tables start on {first}")
        if last >= today:
            reading.note(self.where, f"the measurements from {today} on were not used, as they are not yet history.")
        last = min(last, today - timedelta(days=1))
        if (last - first).days >= self._most_days(prices):
            first = last - timedelta(days=self._most_days(prices) - 1)
            reading.note(self.where, f"the days before {first} were left out, to keep within the size of a history.")
        return first, last

    def _grid(self, prices: ImportedPrices, reading: Reading) -> "_Grid":
        """Days with the same steps share one, which reaches to the last day that is wanted."""
        clocks = [start.astimezone(prices.clock).timetz() for start in prices.step_starts(prices.start.astimezone(UTC))]
        key = prices.clock, *((clock.hour, clock.minute, clock.second, clock.fold) for clock in clocks)
        if key not in self._grids:
            first, last = self._extent(prices)
            oldest = min(last, self._first_day) - timedelta(days=self._most_days(prices) + OLDEST_RECENT_DAY)
            first = max(first, oldest)
            end = self._last_day if reading.options.forecast_from_history else min(last, self._last_day)
            if (end - last).days > _LONGEST_HISTORY_DAYS:
                raise refusal(self.where, f"the tables end on {last}, too long ago to make a forecast from")
            self._grids[key] = _Grid([first + timedelta(days=n) for n in range((end - first).days + 1)], clocks, prices)
        grid = self._grids[key]
        for times in self._times:
            times.check_days([])
            check_the_clocks(times, prices, grid.samples, reading)
        return grid

    def _whole_day(
        self, meter: Meter, values: Floats, grid: "_Grid", prices: ImportedPrices, reading: Reading
    ) -> Floats:
        known = np.flatnonzero(~np.isnan(values))
        if len(known) == len(values):
            return values
        name, clocks = quoted(meter.place.name), (f"{grid.clocks[n]:%H:%M}" for n in np.flatnonzero(np.isnan(values)))
        problem = (
            f"{name} was not measured on {RECENT_DAYS} of the {OLDEST_RECENT_DAY} days before {prices.start.date()} "
            f"at {listing(clocks, 5)}"
        )
        if not (known.size and reading.options.interpolate_forecast):
            advice = "--interpolate-forecast fills those steps" if known.size else "give newer readings, or --forecast"
            raise refusal(self.where, f"{problem}, so no forecast can be made: {advice}")
        reading.note(self.where, f"{problem}, so its forecast was interpolated there.")
        return np.interp(np.arange(len(values)), known, values[known])

    def _note_doubts(
        self, meter: Meter, pair: DailyPowers, has_forecasts: bool, days: list[date], reading: Reading
    ) -> None:
        """A meter that is dead, reversed or in another unit would show little error, and so little risk."""
        label, size_kw = self._signals[meter, "measured"][0].channel.label, self._places.size_kw(*meter)
        peaks = np.fmax.reduce(np.abs(pair), axis=2)
        expected = peaks[0] if has_forecasts else np.full(len(days), size_kw)
        may_export = meter.part is None and self._places.within(meter.place, "generation")
        should_be_positive = np.fmin.reduce(pair[0], axis=1) > 0 if has_forecasts else not may_export
        doubts = {
            "is nearly 0": (peaks[1] < _NEARLY_NOTHING * expected) & (meter.part != "generation" or has_forecasts),
            "is far too large": (peaks[1] > _FAR_TOO_MUCH * np.fmax(expected, size_kw)) & (expected > 0),
            "is negative": (np.fmax.reduce(pair[1], axis=1) < peaks[1] / _FAR_TOO_MUCH) & should_be_positive,
        }
        for doubt, on_day in doubts.items():
            if found := [days[index] for index in np.flatnonzero(on_day)]:
                beside = "its forecasts" if has_forecasts else f"the network's {size_kw:g} kW"
                when = f"{len(found)} of {len(days)} days: {listing(found, 3)}"
                reading.note(
                    self.where, f"beside {beside}, {label} {doubt} on {when}. Check the meter, its unit and sign."
                )


class _Grid:
    """Days in a row, each with the job's steps by the wall clock."""

    def __init__(self, days: list[date], clocks: list[time], prices: ImportedPrices) -> None:
        self.days, self.clocks, self._step_s = days, clocks, prices.step.total_seconds()
        local = [[datetime.combine(day, clock) for clock in clocks] for day in days]
        self.starts_s = np.array([[moment.timestamp() for moment in day] for day in local])
        # A time that the clocks skipped on that day has no reading.
        self._is_skipped = np.array(
            [[m.replace(fold=0).timestamp() > m.replace(fold=1).timestamp() for m in day] for day in local]
        )
        self.samples = [day[0].astimezone(UTC) for day in local] + [local[-1][-1].astimezone(UTC)]
        self._tables: dict[Signal, DailyPowers] = {}
        self._made: dict[Signal, DailyPowers] = {}

    def table(self, parts: list[Signal]) -> DailyPowers:
        """Series that are to be added up need all their parts."""
        if parts[0] not in self._tables:
            starts_s = self.starts_s.ravel()
            tables = [signal.means(starts_s, starts_s + self._step_s)[0] for signal in parts]
            for signal, table in zip(parts, tables, strict=True):
                refuse_possible_shares(signal.channel, float(np.nanmax(np.abs(table), initial=0)))
            total = np.sum(tables, axis=0).reshape(self.starts_s.shape)
            self._tables[parts[0]] = np.where(self._is_skipped, np.nan, total)
        return self._tables[parts[0]]

    def made_forecast(self, parts: list[Signal]) -> DailyPowers:
        if parts[0] not in self._made:
            self._made[parts[0]] = mean_of_recent_days(self.table(parts))
        return self._made[parts[0]]


def _buses_of(meter: Meter, places: Places) -> set[tuple[str, str]]:
    """The kinds and buses whose power the meter adds up."""
    return {(part, bus) for part in ([meter.part] if meter.part else ENTRY_KINDS) for bus in places.buses(meter.place)}


def _with_roles(reader: ChannelReader, reading: Reading) -> list[tuple[Channel, str]]:
    """A column that says neither is the other of what its neighbour says, else what the title says, else measured."""
    channels = reader.read()
    unused = [
        *reader.unused,
        *(
            channel.column
            for channel in channels
            if "var" in (channel.meaning.unit or "") or channel.meaning.axis == "q"
        ),
    ]
    channels = [c for c in channels if c.meaning.axis != "q" and "var" not in (c.meaning.unit or "")]
    if unused:
        reading.note(reader.where, f"these columns were not used: {listing(dict.fromkeys(unused))}.")
    note_assumed_units(channels, reading)
    said = {(c.place, c.meaning.part): c.meaning.role for c in channels if c.meaning.role}
    usual = "forecast" if reader.statements.roles_named() == {"forecast"} else "measured"
    other = {"forecast": "measured", "measured": "forecast", None: usual}
    paired = [(c, c.meaning.role or other[said.get((c.place, c.meaning.part))]) for c in channels]
    for role, noun in (("forecast", "past forecasts"), ("measured", "measurements")):
        if labels := dict.fromkeys(c.label for c, own in paired if own == role and not c.meaning.role):
            reading.note(reader.where, f"read as {noun}: {listing(labels, 5)}.")
    return paired
