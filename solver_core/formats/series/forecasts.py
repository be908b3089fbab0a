"""Forecast tables, with a series for each bus, feeder head or profile, read once and laid on any day."""

import difflib
from collections import defaultdict
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from solver_core.formats.inputs import Entry, Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.alignment import Alignment
from solver_core.formats.series.channel import (
    CATCH_ALL,
    LARGEST_MULTIPLIER,
    Channel,
    note_assumed_units,
    refuse_possible_shares,
)
from solver_core.formats.series.channels import ChannelReader
from solver_core.formats.series.layouts import TimeTable
from solver_core.formats.series.meanings import SHARE_UNITS, Names, Place
from solver_core.formats.series.places import Places
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.signal import Floats, Signal, parts_of_a_total
from solver_core.formats.series.values import signal_of
from solver_core.formats.tables.table import words_of

# A plant of 1 kW, as weather services model it, stays below this.
_LARGEST_PER_UNIT_POWER = 1.5


class Target(NamedTuple):
    """What a series gives. `part` is loads or generation; for a head it is None where that is its net flow.

    A profile's is None too, unless it is for loads or storage alone: SimBench uses one name for three curves.
    """

    place: Place
    part: str | None
    field: str = "p_kw"


def has_a_column(series: Container[Target], part: str, entry: Entry) -> bool:
    """Whether its power is given, by its bus or by its id."""
    return any(
        Target(place, part) in series for place in (Place("bus", entry["bus"]), Place("entry", entry.get("id", "")))
    )


def is_storage(entry: Entry) -> bool:
    return str(entry.get("id")).startswith(("storage ", "storage.")) and entry.get("deviation") == 0


class ForecastTables:
    """`prices` are those of a day that is wanted. A table with no dates is laid on that day, and serves no other."""

    def __init__(self, sources: Sequence[tuple[TimeTable, Reading]], places: Places, prices: ImportedPrices) -> None:
        self._places = places
        named = [entry["profile"] for entries in places.entries.values() for entry in entries if "profile" in entry]
        self._names = Names(places.bus_kv, [*named, *CATCH_ALL.values()], places.heads, places.named_entries)
        self._storage_profiles = {entry.get("profile") for entry in filter(is_storage, places.entries["loads"])}
        signals: dict[Target, list[Signal]] = defaultdict(list)
        readers = []
        for source, reading in sources:
            readers.append(ChannelReader(source, self._names, lambda *key: bool(places.at(*key)), prices, reading))
            for channel in _forecasts_in(readers[-1]):
                signals[self._target(channel)].append(signal_of(channel, places, reading))
        self.signals = {target: parts_of_a_total(own, sources[0][1], False) for target, own in signals.items()}
        for reader in readers:
            self._account_for_unused(reader)

    def _target(self, channel: Channel) -> Target:
        meaning = channel.meaning
        field = "q_kvar" if meaning.axis == "q" or "var" in (meaning.unit or "") else "p_kw"
        if channel.place.kind != "profile":
            return Target(channel.place, meaning.part, field)
        if meaning.part == "loads" and meaning.axis and meaning.unit is None:
            return Target(channel.place, "loads", field)
        for_storage = channel.place.name in self._storage_profiles and "storage" in words_of(channel.times.table.title)
        return Target(channel.place, "storage" if for_storage else None, field)

    def on(self, prices: ImportedPrices, reading: Reading) -> dict[Target, Floats]:
        alignment, series = Alignment(prices, reading), {}
        for target, signals in self.signals.items():
            parts = [alignment.series(signal) for signal in signals]
            if target.place.kind == "profile":
                parts = [self._multipliers(signals[0].channel, parts[0], reading)]
            else:
                for signal, values in zip(signals, parts, strict=True):
                    refuse_possible_shares(signal.channel, np.abs(values).max())
            series[target] = np.sum(parts, axis=0)
        return series

    def _multipliers(self, channel: Channel, values: Floats, reading: Reading) -> Floats:
        unit, name = channel.meaning.unit, channel.place.name
        values = values * (1e-3 if unit == "w" else SHARE_UNITS.get(unit or "", 1))
        largest, is_power = np.abs(values).max(), unit is not None and unit not in SHARE_UNITS
        per_unit_plant = largest <= _LARGEST_PER_UNIT_POWER and unit in ("w", "kw", "mw")
        if largest > LARGEST_MULTIPLIER or (is_power and not (channel.is_mapped and per_unit_plant)):
            problem = "is a profile, so it must hold multipliers such as 0.8, or percentages with (%) in its header"
            seen = f"the file gives it in {unit}" if is_power else f"it reaches {largest:g}"
            generates = name == "generation" or any(
                e.get("profile") == name for e in self._places.entries["generation"]
            )
            example = channel.advice(f"BUS {'generation' if generates else 'load'}")
            per_unit = f", or for multipliers {channel.advice(name)}" if per_unit_plant else ""
            raise refusal(channel.where, f"{channel.label} {problem}, but {seen}. For powers, give {example}{per_unit}")
        if is_power:
            plant = f"a plant of 1 {'MW' if unit == 'mw' else 'kW'}"
            reading.note(channel.where, f"{channel.label} was taken as multipliers: the output of {plant}.")
        elif unit == "wm2":
            reading.note(channel.where, f"{channel.label} was taken as a share of 1,000 W/m².")
        return values

    def _account_for_unused(self, reader: ChannelReader) -> None:
        """A column that matches nothing is harmless, unless it looks like a misspelt profile that lacks one."""
        given = {target.place.name for target in self.signals if target.place.kind == "profile"}
        lacking = [name for name in self._names.profiles.values() if name not in given]
        for column in (column for column in reader.unused if column in reader.numeric):
            if nearest := difflib.get_close_matches(column.name, lacking, 1, 0.8):
                yes, no = (quoted(f"{column.title}={target}") for target in (nearest[0], ""))
                advice = f"did you mean {quoted(nearest[0])}? Then give --map {yes}, and otherwise --map {no}"
                raise refusal(reader.where, f"column {column} is neither a bus nor a profile of the network; {advice}")
        if reader.unused:
            unused = listing(dict.fromkeys(reader.unused))
            reader.reading.note(reader.where, f"these columns name no bus or profile, and were not used: {unused}.")


def _forecasts_in(reader: ChannelReader) -> list[Channel]:
    channels = reader.read()
    if any(channel.meaning.role == "forecast" for channel in channels):
        reader.unused += [channel.column for channel in channels if channel.meaning.role == "measured"]
        channels = [channel for channel in channels if channel.meaning.role != "measured"]
    note_assumed_units(channels, reader.reading)
    return channels
