"""A forecast table, with a column for each bus or profile, applied to a network's loads and generation."""

import difflib
import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from solver_core.formats.inputs import Entry, InputFile, ReadOptions
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.alignment import Alignment
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.time_table import find_time_table
from solver_core.formats.tables.numerals import readings, tidy
from solver_core.formats.tables.table import Column, key_of

# Each list of the forecast, with the column that scales those of its entries that have no other.
_CATCH_ALL = {"loads": "load", "generation": "generation"}
_AFTER_THE_BUS = re.compile(r"(?P<part>load|generation|gen)?(?P<axis>[pq])?(?:(?P<prefix>[km])(?P<unit>w|var))?")
# Multipliers are near 1. A column far above this holds powers, or percentages.
_LARGEST_MULTIPLIER = 20


class _Target(NamedTuple):
    """What a column gives: `field` of the entry for `bus` in the list `part`."""

    part: str
    bus: str
    field: str


def apply_forecast_table(
    file: InputFile, buses: list[str], forecast: Entry, prices: ImportedPrices, options: ReadOptions, notes: list[str]
) -> Entry:
    """`forecast` is the network's own, with valid entries. The one returned follows the table."""
    table = find_time_table(file, ("forecast", "profile"), options, notes)
    return _Forecaster(Alignment(table, prices, options, notes), buses, forecast, notes).build()


def _loose(name: str) -> str:
    """Less is ignored than in other headers, as buses 1.1 and 11 are not the same."""
    return re.sub(r"[\s_]+", " ", name.casefold()).strip()


def _lookup(names: list[str]) -> dict[str, str]:
    """Names by their own spelling and, where that is unique, by their loose one."""
    alike = defaultdict(set)
    for name in names:
        alike[_loose(name)].add(name)
    return {loose: found.pop() for loose, found in alike.items() if len(found) == 1} | {name: name for name in names}


class _Forecaster:
    def __init__(self, alignment: Alignment, buses: list[str], forecast: Entry, notes: list[str]) -> None:
        self.alignment, self.where, self.notes = alignment, alignment.table.where, notes
        self.entries: dict[str, list[Entry]] = {part: forecast.get(part, []) for part in _CATCH_ALL}
        self.at_bus: dict[tuple[str, str], list[Entry]] = defaultdict(list)
        for part, entries in self.entries.items():
            for entry in entries:
                self.at_bus[part, entry["bus"]].append(entry)
        self.earlier_profiles: dict[str, list[float]] = forecast.get("profiles", {})
        named = [entry["profile"] for entries in self.entries.values() for entry in entries if entry.get("profile")]
        self.profile_names = {"loads": "load"} | _lookup([*named, *_CATCH_ALL.values()])
        self.bus_names = _lookup(buses)
        self.profiles: dict[str, list[float]] = {}
        self.powers: dict[_Target, list[float]] = {}

    def build(self) -> Entry:
        unmatched = self.read_columns()
        forecast: Entry = {"profiles": self.profiles}
        uncovered: list[str] = []
        for part, catch_all in _CATCH_ALL.items():
            buses = dict.fromkeys(target.bus for target in self.powers if target.part == part)
            forecast[part] = [self.bus_entry(part, bus) for bus in buses]
            for entry in (dict(entry) for entry in self.entries[part] if entry["bus"] not in buses):
                profile = entry.pop("profile", None)
                if profile not in self.profiles and profile not in self.earlier_profiles:
                    profile = catch_all if catch_all in self.profiles and not _varies(entry) else None
                forecast[part].append(entry | {"profile": profile} if profile else entry)
                if profile not in self.profiles and np.any(entry["p_kw"]):
                    uncovered.append(f"{catch_all} at {entry['bus']}")
        self.account_for(unmatched, list(dict.fromkeys(uncovered)))
        used = {entry.get("profile") for part in _CATCH_ALL for entry in forecast[part]}
        if idle := [quoted(name) for name in self.profiles if name not in used]:
            self.notes.append(f"{self.where}: nothing follows the profiles {listing(idle)}.")
        profiles = self.earlier_profiles | self.profiles
        return forecast | {"profiles": {name: values for name, values in profiles.items() if name in used}}

    def read_columns(self) -> list[Column]:
        """Fill `profiles` and `powers`, and return the columns that are neither."""
        unmatched, first_for = [], dict[object, Column]()
        for column in self.alignment.table.columns:
            if column in self.alignment.times.columns:
                continue
            spellings = (column.title, _loose(column.title), column.name, _loose(column.name))
            profile = next((self.profile_names[name] for name in spellings if name in self.profile_names), None)
            target, factor = self.bus_target(column)
            if profile and target:
                raise refusal(self.where, f"column {column} names both a bus and a profile: add kW to it for the bus")
            if (profile or target) and first_for.setdefault(profile or target, column) is not column:
                raise refusal(
                    self.where, f"the columns {first_for[profile or target]} and {column} give the same series"
                )
            if profile:
                self.profiles[profile] = self.multipliers(column)
            elif target:
                self.powers[target] = self.alignment.series(column, factor)
            elif self.alignment.table.has_values(column):
                unmatched.append(column)
        return unmatched

    def multipliers(self, column: Column) -> list[float]:
        unit = key_of(column.unit)
        values = self.alignment.series(column, 0.01 if unit == "percent" else 1)
        if re.fullmatch(r"[km]?(?:wh?|var?)", unit) or max(map(abs, values)) > _LARGEST_MULTIPLIER:
            problem = "is a profile, so it must hold multipliers such as 0.8, or percentages with (%) in its header"
            raise refusal(self.where, f"column {column} {problem}. For powers, name a bus")
        return values

    def bus_target(self, column: Column) -> tuple[_Target | None, float]:
        """A bus's id, then any of: load or generation, p or q, and a unit."""
        splits = [(column.title, ""), (column.name, column.unit)]
        for gap in list(re.finditer(r"[\s_.:]+", column.name))[:-5:-1]:
            words = column.name[gap.end() :]
            unit = "" if key_of(words).endswith(key_of(column.unit)) else column.unit
            splits.append((column.name[: gap.start()], words + unit))
        for name, words in splits:
            spellings = (name, _loose(name), re.sub(r"^bus ?", "", _loose(name)))
            bus = next((self.bus_names[spelling] for spelling in spellings if spelling in self.bus_names), None)
            if bus is None:
                continue
            meaning = _AFTER_THE_BUS.fullmatch(key_of(words))
            if not meaning or (meaning["axis"], meaning["unit"]) in (("p", "var"), ("q", "w")):
                if words == column.unit:
                    raise refusal(
                        self.where, f"column {column} is for bus {quoted(bus)}, but not in kW, MW, kvar or Mvar"
                    )
                continue
            if not meaning["part"] and self.at_bus.get(("generation", bus)) and not self.at_bus.get(("loads", bus)):
                advice = f"name it {quoted(bus + ' generation')} or {quoted(bus + ' load')}"
                raise refusal(self.where, f"column {column} is ambiguous, as that bus has only generation: {advice}")
            part = "generation" if meaning["part"] in ("generation", "gen") else "loads"
            reactive = meaning["axis"] == "q" or meaning["unit"] == "var"
            return _Target(part, bus, "q_kvar" if reactive else "p_kw"), 1e3 if meaning["prefix"] == "m" else 1
        return None, 1

    def bus_entry(self, part: str, bus: str) -> Entry:
        """One entry in place of the network's own at this bus. With no column of kvar, their power factor stays."""
        p_kw, q_kvar = (self.powers.get(_Target(part, bus, field)) for field in ("p_kw", "q_kvar"))
        if p_kw is None:
            raise refusal(self.where, f"bus {quoted(bus)} has a column of kvar, but none of kW", [bus])
        replaced = self.at_bus.get((part, bus), [])
        if q_kvar is None:
            old_kw, old_kvar = (sum(np.mean(e.get(field, 0) or 0) for e in replaced) for field in ("p_kw", "q_kvar"))
            if old_kvar and old_kw <= 0:
                raise refusal(self.where, f"bus {quoted(bus)} has no power factor to keep: add a column of kvar", [bus])
            q_kvar = [tidy(float(value * old_kvar / old_kw)) for value in p_kw] if old_kvar else None
        deviations: list[Any] = [entry.get("deviation") for entry in replaced] or [None]
        if any(deviation != deviations[0] for deviation in deviations):
            raise refusal(
                self.where, f"one column cannot replace the entries at {quoted(bus)}, whose deviations differ"
            )
        entry = {"bus": bus, "p_kw": p_kw, "q_kvar": q_kvar, "deviation": deviations[0]}
        return {key: value for key, value in entry.items() if value is not None}

    def account_for(self, unmatched: list[Column], uncovered: list[str]) -> None:
        """A column that matches nothing is harmless, unless it may be meant for something that lacks one."""
        table = self.alignment.table
        lacking = [name for name in self.profile_names.values() if name not in self.profiles]
        for column in unmatched:
            if not any(readings(table.text(row, column)) for row in table.rows[:10]):
                continue
            nearest = difflib.get_close_matches(column.name, lacking, 1, 0.8)
            if nearest or uncovered:
                advice = (
                    f"did you mean {quoted(nearest[0])}?" if nearest else f"no column covers {listing(uncovered, 5)}"
                )
                raise refusal(self.where, f"column {column} is neither a bus nor a profile of the network; {advice}")
        if not self.profiles and not self.powers:
            raise refusal(self.where, "no column is named after a bus or a profile, or is named load or generation")
        if unmatched:
            self.notes.append(
                f"{self.where}: these columns name no bus or profile, and were not used: {listing(unmatched)}."
            )
        if uncovered:
            self.notes.append(
                f"{self.where}: no column covers these, which stay as in the network: {listing(uncovered)}."
            )


def _varies(entry: Entry) -> bool:
    return isinstance(entry["p_kw"], list)
