"""Forecast tables, with a series for each bus or profile, applied to a network's loads and generation."""

import difflib
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from solver_core.formats.inputs import Entry, InputFile, Reading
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
from solver_core.formats.series.meanings import SHARE_UNITS, Names
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.time_index import TimeIndex
from solver_core.formats.tables.numerals import tidy

# A plant of 1 kW, as weather services model it, stays below this.
_LARGEST_PER_UNIT_POWER = 1.5
_FAR_OUT_OF_SCALE, _ODD_MULTIPLIER = 10, 3
_KEPT_FIELDS = ("deviation", "deviation_up", "deviation_down", "curtailment", "group")


class _Target(NamedTuple):
    """What a series gives: `field` of the bus `name` in the list `part`, or of a profile.

    Then `part` is "profiles", or "load profiles" for SimBench's, whose names its generators use for other curves.
    """

    part: str
    name: str
    field: str


def apply_forecast_tables(
    files: Sequence[InputFile], buses: list[str], forecast: Entry, prices: ImportedPrices, readings: Sequence[Reading]
) -> Entry:
    """`forecast` is the network's own, with valid entries. The one returned follows the tables."""
    forecaster = _Forecaster(listing(file.name for file in files), buses, forecast, readings[0])
    for file, reading in zip(files, readings, strict=True):
        forecaster.read(file, prices, reading)
    return forecaster.build()


class _Forecaster:
    def __init__(self, where: str, buses: list[str], forecast: Entry, reading: Reading) -> None:
        self.where, self.reading = where, reading
        self.entries: dict[str, list[Entry]] = {part: forecast.get(part, []) for part in CATCH_ALL}
        self.at_bus: dict[tuple[str, str], list[Entry]] = defaultdict(list)
        for part, entries in self.entries.items():
            for entry in entries:
                self.at_bus[part, entry["bus"]].append(entry)
        self.earlier_profiles: dict[str, list[float]] = forecast.get("profiles", {})
        named = [entry["profile"] for entries in self.entries.values() for entry in entries if entry.get("profile")]
        self.names = Names(buses, [*named, *CATCH_ALL.values()])
        self.series: dict[_Target, list[float]] = {}
        self.first_for: dict[_Target, Channel] = {}
        self.readers: list[ChannelReader] = []

    def read(self, file: InputFile, prices: ImportedPrices, reading: Reading) -> None:
        reader = ChannelReader(file, self.names, lambda *key: bool(self.at_bus.get(key)), prices, reading)
        self.readers.append(reader)
        channels = reader.read()
        if any(channel.meaning.role == "forecast" for channel in channels):
            reader.unused += [channel.column for channel in channels if channel.meaning.role == "measured"]
            channels = [channel for channel in channels if channel.meaning.role != "measured"]
        alignments: dict[TimeIndex, Alignment] = {}
        for channel in channels:
            if channel.times not in alignments:
                alignments[channel.times] = Alignment(channel.times, prices, reading, channel.label)
            field = "q_kvar" if channel.meaning.axis == "q" or "var" in (channel.meaning.unit or "") else "p_kw"
            if channel.place.kind == "profile":
                for_loads = channel.meaning.part == "loads" and channel.meaning.axis and channel.meaning.unit is None
                target = _Target("load profiles" if for_loads else "profiles", channel.place.name, field)
                values = self.multipliers(channel, alignments[channel.times])
            else:
                target = _Target(channel.meaning.part or "loads", channel.place.name, field)
                values = alignments[channel.times].series(channel.column, channel.factor, channel.is_energy)
                refuse_possible_shares(channel, max(map(abs, values)))
            self.add(target, channel, values)
        note_assumed_units(channels, reading)

    def add(self, target: _Target, channel: Channel, values: list[float]) -> None:
        first = self.first_for.setdefault(target, channel)
        if first is not channel:
            both = f"{first.label}{'' if first.where == channel.where else ' of ' + first.where} and {channel.label}"
            if target.part not in CATCH_ALL or not (first.adds and channel.adds):
                advice = (
                    ""
                    if target.part not in CATCH_ALL or channel.rows_flag
                    else ", or add them up by giving each a --map to that bus"
                )
                raise refusal(channel.where, f"{both} give the same series: {channel.how_to_leave_out}{advice}")
            if first.label != channel.label:
                self.reading.note(channel.where, f"{both} were added up.")
            values = [tidy(one + other) for one, other in zip(self.series[target], values, strict=True)]
        self.series[target] = values

    def multipliers(self, channel: Channel, alignment: Alignment) -> list[float]:
        unit = channel.meaning.unit
        values = alignment.series(channel.column, 1e-3 if unit == "w" else SHARE_UNITS.get(unit or "", 1))
        largest, is_power = max(map(abs, values)), unit is not None and unit not in SHARE_UNITS
        per_unit_plant = largest <= _LARGEST_PER_UNIT_POWER and unit in ("w", "kw", "mw")
        if largest > LARGEST_MULTIPLIER or (is_power and not (channel.is_mapped and per_unit_plant)):
            problem = "is a profile, so it must hold multipliers such as 0.8, or percentages with (%) in its header"
            seen = f"the file gives it in {unit}" if is_power else f"it reaches {largest:g}"
            example = channel.advice(f"BUS {'generation' if self._generates(channel.place.name) else 'load'}")
            per_unit = f", or for multipliers {channel.advice(channel.place.name)}" if per_unit_plant else ""
            raise refusal(channel.where, f"{channel.label} {problem}, but {seen}. For powers, give {example}{per_unit}")
        if is_power:
            self.reading.note(
                channel.where,
                f"{channel.label} was taken as multipliers: the output of a plant of 1 "
                f"{'MW' if unit == 'mw' else 'kW'}.",
            )
        elif unit == "wm2":
            self.reading.note(channel.where, f"{channel.label} was taken as a share of 1,000 W/m².")
        return values

    def _generates(self, profile: str) -> bool:
        return profile == "generation" or any(entry.get("profile") == profile for entry in self.entries["generation"])

    def build(self) -> Entry:
        shapes = [target for target in self.series if target.part not in CATCH_ALL]
        if lone := [target.name for target in shapes if target._replace(field="p_kw") not in self.series]:
            raise refusal(self.where, f"profile {quoted(lone[0])} has a column for reactive power, but none for active")
        profiles = {t.name: self.series[t] for t in shapes if (t.part, t.field) == ("profiles", "p_kw")}
        forecast: Entry = {"profiles": {}}
        uncovered: list[str] = []
        followers: dict[str, set[str]] = {target.name: set() for target in shapes}
        for part, catch_all in CATCH_ALL.items():
            buses = dict.fromkeys(target.name for target in self.series if target.part == part)
            forecast[part] = [self.bus_entry(part, bus) for bus in buses]
            for own in (entry for entry in self.entries[part] if entry["bus"] not in buses):
                entry, shape = self.following_its_profile(part, own, profiles)
                forecast[part].append(entry)
                if shape:
                    followers[shape.name].add(part if shape.part == "profiles" else "loads alone")
                elif np.any(entry["p_kw"]):
                    uncovered.append(f"{catch_all} at {entry['bus']}")
        self.account_for_unused([name for name in self.names.profiles.values() if name not in followers])
        for message, names in (
            ("no column covers these, which stay as in the network:", dict.fromkeys(uncovered)),
            ("nothing follows the profiles", [quoted(name) for name, parts in followers.items() if not parts]),
            (
                "both loads and generators follow",
                [quoted(k) for k, parts in followers.items() if parts >= {*CATCH_ALL}],
            ),
        ):
            if names:
                self.reading.note(self.where, f"{message} {listing(names)}.")
        self.note_the_scale()
        used = {entry.get("profile") for part in CATCH_ALL for entry in forecast[part]}
        return forecast | {
            "profiles": {k: values for k, values in (self.earlier_profiles | profiles).items() if k in used}
        }

    def following_its_profile(
        self, part: str, own: Entry, profiles: dict[str, list[float]]
    ) -> tuple[Entry, _Target | None]:
        """The entry, and the series of the tables that it follows."""
        entry = dict(own)
        name = entry.pop("profile", "")
        shape = _Target("load profiles", name, "p_kw")
        if part != "loads" or shape not in self.series:
            if name not in profiles and name not in self.earlier_profiles:
                name = CATCH_ALL[part] if CATCH_ALL[part] in profiles and not isinstance(entry["p_kw"], list) else ""
            shape = _Target("profiles", name, "p_kw")
            if shape._replace(field="q_kvar") not in self.series:
                return entry | ({"profile": name} if name else {}), shape if name in profiles else None
        # A job's profile would multiply both powers alike, and generators of that name too.
        for field in ("p_kw", "q_kvar"):
            shares = self.series.get(shape._replace(field=field), self.series[shape])
            entry[field] = [tidy(value) for value in np.multiply(entry.get(field, 0), shares).tolist()]
        return entry, shape

    def bus_entry(self, part: str, bus: str) -> Entry:
        """One entry in place of the network's own at this bus. With no column of kvar, their power factor stays."""
        p_kw, q_kvar = (self.series.get(_Target(part, bus, field)) for field in ("p_kw", "q_kvar"))
        if p_kw is None:
            raise refusal(self.where, f"bus {quoted(bus)} has a column of kvar, but none of kW", [bus])
        replaced = self.at_bus.get((part, bus), [])
        if q_kvar is None:
            old_kw, old_kvar = (sum(np.mean(e.get(field, 0) or 0) for e in replaced) for field in ("p_kw", "q_kvar"))
            if old_kvar and old_kw <= 0:
                raise refusal(self.where, f"bus {quoted(bus)} has no power factor to keep: add a column of kvar", [bus])
            q_kvar = [tidy(float(value * old_kvar / old_kw)) for value in p_kw] if old_kvar else None
        entry: Entry = {"bus": bus, "p_kw": p_kw, "q_kvar": q_kvar}
        # Beside a load that may err, a fixed one, such as a battery, does not make the total fixed.
        erring = [each for each in replaced if each.get("deviation") != 0] or replaced
        for field in _KEPT_FIELDS:
            values = [each.get(field) for each in (erring if field.startswith("deviation") else replaced)] or [None]
            if any(value != values[0] for value in values):
                raise refusal(
                    self.where, f"one column cannot replace the entries at {quoted(bus)}, whose {field}s differ"
                )
            entry[field] = values[0]
        entry["id"] = next((each["id"] for each in replaced if "id" in each), None)
        if replaced and all("rated_kw" in each for each in replaced):
            entry["rated_kw"] = tidy(float(sum(each["rated_kw"] for each in replaced)))
        return {key: value for key, value in entry.items() if value is not None}

    def account_for_unused(self, lacking: list[str]) -> None:
        """A column that matches nothing is harmless, unless it looks like a misspelt profile that lacks one."""
        for reader in self.readers:
            for column in (column for column in reader.unused if column in reader.numeric):
                if nearest := difflib.get_close_matches(column.name, lacking, 1, 0.8):
                    yes, no = (quoted(f"{column.title}={target}") for target in (nearest[0], ""))
                    advice = f"did you mean {quoted(nearest[0])}? Then give --map {yes}, and otherwise --map {no}"
                    raise refusal(
                        reader.where, f"column {column} is neither a bus nor a profile of the network; {advice}"
                    )
            if reader.unused:
                unused = listing(dict.fromkeys(reader.unused))
                self.reading.note(reader.where, f"these columns name no bus or profile, and were not used: {unused}.")

    def note_the_scale(self) -> None:
        odd = []
        for target, values in self.series.items():
            own = self.at_bus.get((target.part, target.name), [])
            own_kw, peak_kw = sum(np.max(np.abs(entry["p_kw"])) for entry in own), max(map(abs, values))
            if target.part not in CATCH_ALL and peak_kw > _ODD_MULTIPLIER:
                odd.append(f"profile {target.name} reaches {peak_kw:.4g}")
            if target.field != "p_kw" or not (own_kw and peak_kw):
                continue
            name = f"{CATCH_ALL[target.part]} at {target.name}"
            if not 1 / _FAR_OUT_OF_SCALE < peak_kw / own_kw < _FAR_OUT_OF_SCALE:
                odd.append(f"{name} peaks at {peak_kw:.4g} kW against {own_kw:g} kW")
            if max(values) <= 0 < min(np.min(entry["p_kw"]) for entry in own):
                odd.append(f"{name} is negative all day")
        if odd:
            problem = f"the forecast is far out of scale with the network's own powers: {listing(odd, 5)}"
            self.reading.note(self.where, f"{problem}. Check its unit and sign.")


def drop_exceeded_ratings(forecast: Entry, steps: int, reading: Reading) -> None:
    """A rating that came with the network gives way to a forecast above it, which would otherwise be a fault."""
    exceeded = []
    for part, noun in CATCH_ALL.items():
        for entry in (entry for entry in forecast.get(part, []) if "rated_kw" in entry):
            powers = np.atleast_1d(entry["p_kw"]), np.atleast_1d(forecast["profiles"].get(entry.get("profile"), 1))
            if {*map(len, powers)} <= {1, steps} and np.max(np.abs(powers[0] * powers[1])) > entry["rated_kw"] * (
                1 + 1e-9
            ):
                exceeded.append(f"{noun} at {entry['bus']} ({entry.pop('rated_kw'):g} kW)")
    if exceeded:
        reading.notes.append(f"The forecast exceeds these ratings, so they were left out: {listing(exceeded)}.")
