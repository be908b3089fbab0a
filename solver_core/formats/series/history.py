"""A job's `uncertainty.history`, from tables of past forecasts and measurements."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.inputs import Entry, InputFile, Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.alignment import Overlap, check_the_clocks, mean_over, shares_of
from solver_core.formats.series.channel import Channel, note_assumed_units, refuse_possible_shares
from solver_core.formats.series.channels import ChannelReader
from solver_core.formats.series.meanings import Names, Place
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.time_index import TimeIndex
from solver_core.schema.forecast import ENTRY_KINDS, MOST_READINGS
from solver_core.schema.job import Job
from solver_core.schema.topology import Node, trace

# kW by day and step, with NaN for a missing reading.
DailyPowers = NDArray[np.float64]

_RECENT_DAYS = 3
_OLDEST_RECENT_DAY = 14
_LONGEST_HISTORY = timedelta(days=3660)


class _Meter(NamedTuple):
    """`part` is None for a branch's net flow: the load beyond it less the generation."""

    place: Place
    part: str | None


def import_history(
    files: Sequence[InputFile], job: Job, prices: ImportedPrices, readings: Sequence[Reading]
) -> list[Entry]:
    """One row for each bus or feeder that the tables measure, over the days before the job's."""
    where, reading = listing(file.name for file in files), readings[0]
    beyond = _buses_beyond(job)
    has_entry: set[tuple[str, str]] = {
        (part, entry.bus) for part in ENTRY_KINDS for entry in getattr(job.forecast, part)
    }
    names = Names([bus.id for bus in job.network.buses], branches=beyond)
    channels: dict[tuple[_Meter, str], list[Channel]] = defaultdict(list)
    for file, own in zip(files, readings, strict=True):
        reader = ChannelReader(file, names, lambda *key: key in has_entry, prices, own, is_history=True)
        for channel, role in _with_roles(reader, own):
            channels[_Meter(channel.place, channel.meaning.part), role].append(channel)

    meters = {meter: _buses_of(meter, beyond, has_entry) for meter, _ in channels}
    if idle := [channels[key][0].label for key in channels if not meters[key[0]]]:
        reading.note(where, f"the job has no such load or generation for these, which were not used: {listing(idle)}.")
    meters = {meter: buses for meter, buses in meters.items() if buses}
    if lacking := [channels[meter, "forecast"][0] for meter in meters if (meter, "measured") not in channels]:
        advice = (
            f"add a column like {quoted(lacking[0].place.name + ' measured (kW)')}, or leave it out with "
            f"{lacking[0].advice('')}"
        )
        raise refusal(lacking[0].where, f"{lacking[0].label} is a past forecast with no measurement: {advice}")
    if not meters:
        raise refusal(where, "no column is for a bus or feeder that has load or generation in the job")

    past = _PastDays(
        [c for key, own in channels.items() if key[0] in meters for c in own], len(meters), prices, reading
    )
    tables = {key: past.combined(own) for key, own in channels.items() if key[0] in meters}
    if made := [meter for meter in meters if (meter, "forecast") not in tables]:
        tables |= {(meter, "forecast"): _mean_of_recent_days(tables[meter, "measured"]) for meter in made}
        rule = f"the mean of the same step on the last {_RECENT_DAYS} measured days"
        reading.note(
            where,
            f"{listing((quoted(m.place.name) for m in made), 5)} had no past forecast, so {rule} was taken as that.",
        )
    pairs = {meter: np.stack([tables[meter, "forecast"], tables[meter, "measured"]]) for meter in meters}
    return _as_rows(_without_overlaps(pairs, meters, where, reading), past.days, where, reading)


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


def _buses_beyond(job: Job) -> dict[str, frozenset[str]]:
    """By each branch or transformer that alone feeds them."""
    order: list[Node] = list(trace(job.network).roots)
    for node in order:
        order += node.children
    below: dict[int, frozenset[str]] = {}
    for node in reversed(order):
        below[id(node)] = frozenset(filter(None, [node.bus])).union(*(below[id(child)] for child in node.children))
    return {node.links[0].element.id: below[id(node)] for node in order if len(node.links) == 1}


def _buses_of(
    meter: _Meter, beyond: dict[str, frozenset[str]], has_entry: set[tuple[str, str]]
) -> set[tuple[str, str]]:
    """The parts and buses whose power the meter adds up."""
    buses = beyond[meter.place.name] if meter.place.kind == "branch" else {meter.place.name}
    return {(part, bus) for part in ([meter.part] if meter.part else ENTRY_KINDS) for bus in buses} & has_entry


class _PastDays:
    """The days before the job's, each with the job's steps, by the wall clock."""

    def __init__(self, channels: list[Channel], rows: int, prices: ImportedPrices, reading: Reading) -> None:
        self.prices, self.reading = prices, reading
        if typical := next((channel for channel in channels if channel.times.is_typical), None):
            raise refusal(typical.where, "a history needs dates, and this table has only times of day")
        today, where = prices.start.date(), channels[0].where
        first = min(channel.times.moments[0].start for channel in channels).astimezone(prices.clock).date()
        last = max(channel.times.moments[-1].start for channel in channels).astimezone(prices.clock).date()
        if first >= today:
            raise refusal(where, f"a history is of days before {today}, but the tables start on {first}")
        if last >= today:
            reading.note(where, f"the rows from {today} on were not used, as they are not yet history.")
        last = min(last, today - timedelta(days=1))
        most = min(MOST_READINGS // (rows * len(prices.per_mwh)), _LONGEST_HISTORY.days)
        if (last - first).days >= most:
            first = last - timedelta(days=most - 1)
            reading.note(where, f"the days before {first} were left out, to keep within the size of a history.")
        self.days = [first + timedelta(days=count) for count in range((last - first).days + 1)]
        self._clocks = [
            start.astimezone(prices.clock).timetz() for start in prices.step_starts(prices.start.astimezone(UTC))
        ]
        self._shares: dict[TimeIndex, list[list[list[Overlap]]]] = {}

    def combined(self, channels: list[Channel]) -> DailyPowers:
        """Files of different months fill each other's gaps. Series that are to be added up need all their parts."""
        by_file: dict[str, list[Channel]] = defaultdict(list)
        for channel in channels:
            by_file[channel.where].append(channel)
        total = np.full((len(self.days), len(self._clocks)), np.nan)
        for own in by_file.values():
            if len(own) > 1 and not all(channel.adds for channel in own):
                advice = own[1].how_to_leave_out
                raise refusal(own[0].where, f"{own[0].label} and {own[1].label} give the same series: {advice}")
            table = np.sum([self._table(channel) for channel in own], axis=0)
            if (clash := np.argwhere(~np.isnan(total + table) & ~np.isclose(total, table))).size:
                problem = f"differs on {self.days[clash[0][0]]} from the same series in {channels[0].where}"
                advice = "if one holds past forecasts, put the word forecast in its columns' names or its own"
                raise refusal(own[0].where, f"{own[0].label} {problem}: {advice}")
            total = np.where(np.isnan(total), table, total)
        return total

    def _table(self, channel: Channel) -> DailyPowers:
        times = channel.times
        if times not in self._shares:
            times.check_days([])
            self._shares[times] = [self._shares_on(times, day) for day in self.days]
        values = [
            [mean_over(times, step, channel.column, channel.is_energy) for step in day] for day in self._shares[times]
        ]
        table = channel.factor * np.array(values, dtype=float)
        refuse_possible_shares(channel, float(np.nanmax(np.abs(table), initial=0)))
        return table

    def _shares_on(self, times: TimeIndex, day: date) -> list[list[Overlap]]:
        local = [datetime.combine(day, clock) for clock in self._clocks]
        starts = [moment.astimezone(UTC) for moment in local]
        check_the_clocks(times, self.prices, starts, self.reading)
        shares = shares_of(times, starts, self.prices.step)
        # A time that the clocks skipped on that day has no reading.
        shown: list[time] = [start.astimezone(self.prices.clock).time() for start in starts]
        return [
            step if clock == wanted.time() else [] for step, clock, wanted in zip(shares, shown, local, strict=True)
        ]


def _mean_of_recent_days(measured: DailyPowers) -> DailyPowers:
    """Each day's forecast uses only the days before it."""
    forecast = np.full_like(measured, np.nan)
    for day in range(1, len(measured)):
        earlier = measured[max(day - _OLDEST_RECENT_DAY, 0) : day][::-1]
        taken = ~np.isnan(earlier) & (np.cumsum(~np.isnan(earlier), axis=0) <= _RECENT_DAYS)
        enough = taken.sum(axis=0) == _RECENT_DAYS
        forecast[day, enough] = np.where(taken, earlier, 0).sum(axis=0)[enough] / _RECENT_DAYS
    return forecast


def _without_overlaps(
    pairs: dict[_Meter, DailyPowers],
    covers: dict[_Meter, set[tuple[str, str]]],
    where: str,
    reading: Reading,
) -> list[tuple[str, list[str], DailyPowers]]:
    """Each row's kind, buses and readings. A bus may be in one row, so a head keeps what no meter beyond it sees."""
    done: list[tuple[set[tuple[str, str]], DailyPowers]] = []
    rows = []
    for meter in sorted(covers, key=lambda meter: (len(covers[meter]), meter.part is None, meter.place.kind != "bus")):
        # As net demand, in which generation is negative.
        net = pairs[meter] * (-1 if meter.part == "generation" else 1)
        left, name = set(covers[meter]), quoted(meter.place.name)
        for inner, inner_net in done:
            if inner <= left:
                left, net = left - inner, net - inner_net
            elif inner & left:
                raise refusal(
                    where,
                    f"{name} and another column cover some of the same buses: give both as load, or both as net flow",
                )
        if not left:
            reading.note(where, f"{name} was not used, as other columns cover all that lies beyond it.")
            continue
        if left != covers[meter]:
            reading.note(where, f"{name} stands for what lies beyond it, less what other columns measure there.")
        kinds = {part for part, _ in left}
        if len(kinds) > 1:
            hidden = listing(sorted(bus for part, bus in left if part == "generation"), 5)
            advice = "A column of their own is better"
            reading.note(
                where, f"{name} also sees the generators at {hidden}, whose errors count as its loads'. {advice}."
            )
        kind = "loads" if "loads" in kinds else "generation"
        done.append((left, net))
        rows.append((kind, sorted(bus for part, bus in left if part == kind), net if kind == "loads" else -net))
    return rows


def _as_rows(
    rows: list[tuple[str, list[str], DailyPowers]], days: list[date], where: str, reading: Reading
) -> list[Entry]:
    whole = [~np.isnan(pair).any(axis=0) for _, _, pair in rows]
    if empty := [buses[0] for (_, buses, _), known in zip(rows, whole, strict=True) if not known.any()]:
        needs = f"both a forecast and a measurement, or {_RECENT_DAYS + 1} days of measurements"
        raise refusal(where, f"before the job's day, no step at {listing(map(quoted, empty), 5)} has {needs}")
    kept = np.flatnonzero(np.any(whole, axis=(0, 2)))
    missing = int(np.sum(~np.array(whole)[:, kept]))
    span = f"{len(kept)} days from {days[kept[0]]} to {days[kept[-1]]}"
    reading.note(where, f"the history has {len(rows)} rows over {span}, with {missing} readings missing.")

    def listed(table: DailyPowers) -> list[list[float | None]]:
        return [[None if value != value else value for value in day] for day in (table[kept].round(6) + 0.0).tolist()]

    return [
        {"buses": buses, "kind": kind, "forecast_kw": listed(pair[0]), "measured_kw": listed(pair[1])}
        for kind, buses, pair in rows
    ]
