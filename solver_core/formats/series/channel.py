"""One series of powers or multipliers, and what its file says of its unit and kind outside the header."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.layouts import TimeTable
from solver_core.formats.series.meanings import (
    APPARENT_UNITS,
    CURRENT_UNITS,
    POWER_UNITS,
    SHARE_UNITS,
    Meaning,
    Place,
    hinted_by,
    hints_in,
    meaning_of,
    units_in,
)
from solver_core.formats.series.time_index import TimeIndex
from solver_core.formats.tables.table import Column, key_of

CATCH_ALL = {"loads": "load", "generation": "generation"}
# Multipliers are near 1. A column far above this holds powers, or percentages.
LARGEST_MULTIPLIER = 20
_UNITS_READ = {*POWER_UNITS, *APPARENT_UNITS, *CURRENT_UNITS}


@dataclass(frozen=True)
class Channel:
    """One series. `label` is how the user knows it, and `map_key` how --map does.

    `adds` is true where others for the same place are to be added to it. `could_be_shares` is true where only its
    size shows that it holds powers, and not multipliers. `quality` are the columns that flag its readings.
    """

    label: str
    map_key: str
    place: Place
    meaning: Meaning
    times: TimeIndex
    column: Column
    is_mapped: bool
    adds: bool
    rows_flag: str | None
    quality: tuple[Column, ...] = ()
    could_be_shares: bool = False

    @property
    def where(self) -> str:
        return self.times.table.where

    def advice_on_count(self, count: str) -> str:
        """The --map that reads it as it is now read, but as a `running total` or `per step`."""
        meaning = self.meaning
        # Rows of several kinds share one --map.
        kinds = () if self.rows_flag else (CATCH_ALL.get(meaning.part or ""), meaning.role)
        unit = meaning.unit and self.is_mapped and not self.rows_flag and f"({_shown(meaning.unit)})"
        return self.advice(" ".join(filter(None, (self.place.name, *kinds, meaning.sign, count, unit or None))))

    @property
    def is_energy(self) -> bool:
        return (self.meaning.unit or "").endswith("h")

    @property
    def how_to_leave_out(self) -> str:
        if self.rows_flag:
            return f"keep only the rows that are wanted with --where {quoted(self.rows_flag)}"
        return f"leave it out with {self.advice('')}"

    def advice(self, target: str) -> str:
        return f"--map {quoted(f'{self.map_key}={target}')}"


class Statements:
    """`names_a_site` is true where a column is for a bus, which a unit of power in a title would then be about."""

    def __init__(
        self, source: TimeTable, reading: Reading, has_entry: Callable[[str, str], bool], names_a_site: bool
    ) -> None:
        self.source, self.table, self.where = source, source.table, source.table.where
        self.reading, self.has_entry, self.names_a_site = reading, has_entry, names_a_site
        self.general = source.remarks.general(self.table.columns)
        self.targets = dict(reading.pairs("map"))

    def settle(self, channel: Channel) -> Channel:
        if channel.place.kind == "profile":
            return self._as_multipliers(channel)
        return replace(
            channel, meaning=replace(channel.meaning, unit=self._unit_of(channel), part=self._part_of(channel))
        )

    def _unit_of(self, channel: Channel) -> str | None:
        """The header's, else that of a remark on this column, else that of a title. A flag may not differ."""
        reactive = channel.meaning.axis == "q"

        def fitting(units: list[str]) -> list[str]:
            """Under a title in MW, reactive power is in Mvar."""
            same = [unit for unit in units if ("var" in unit) == reactive]
            return same or [unit.replace("w", "var") for unit in units if reactive and unit in POWER_UNITS] or units

        own = units_in(self.source.remarks.about(channel.column))
        titles = [unit for unit in units_in(self.general) if unit not in SHARE_UNITS] or units_in(self.general)
        stated = [channel.meaning.unit] if channel.meaning.unit else fitting(own or titles)
        in_header = hinted_by(channel.column).unit
        if channel.is_mapped and not in_header and own and stated[0] not in own:
            raise refusal(self.where, f"the file gives {channel.label} in {own[0]}, but --map in {stated[0]}")
        if channel.is_mapped and not in_header and not own and titles and stated[0] not in fitting(titles):
            raise refusal(
                self.where, f"the file's title says {titles[0]}, but --map gives {channel.label} in {stated[0]}"
            )
        if flag := self.reading.options.forecast_unit:
            if (flagged := "amps" if flag == "A" else key_of(flag)) not in _UNITS_READ:
                raise refusal("forecast_unit", f"{quoted(flag)} is not known: use W, kW, MW, Wh, kWh, MWh, kVA or A")
            wanted = fitting([flagged])
            if stated and wanted[0] not in stated:
                advice = "give each column's unit with --map instead"
                raise refusal(
                    self.where, f"{channel.label} is in {stated[0]}, not {flag} as --forecast-unit says: {advice}"
                )
            stated = wanted
        if len(stated) > 1:
            advice = f"say which is that of {channel.label} with --forecast-unit"
            raise refusal(self.where, f"the file names the units {listing(stated)}: {advice}")
        if stated and stated[0] not in _UNITS_READ:
            problem = f"is for {channel.place.kind} {quoted(channel.place.name)}, but in {quoted(stated[0])}"
            advice = f"convert it to kW, MW, kWh or kvar, or {channel.how_to_leave_out}"
            raise refusal(self.where, f"{channel.label} {problem}: {advice}")
        if stated and not channel.meaning.unit and not flag:
            self.reading.note(self.where, f"columns with no unit were read in {_shown(stated[0])}, as the file says.")
        return next(iter(stated), None)

    def _part_of(self, channel: Channel) -> str | None:
        """A bare bus is its load, unless anything suggests generation. A bare branch is its net flow."""
        name = channel.place.name
        if channel.meaning.part or channel.place.kind == "branch":
            return channel.meaning.part
        hints = hints_in(self.source.remarks.about(channel.column), "part") or hints_in(self.general, "part")
        in_title = bool(hints)
        hints = hints or hints_in([self.table.title], "part")
        generates = self.has_entry("generation", name)
        if set(hints) == {"generation"}:
            if (
                in_title
                and generates
                and "*" not in self.targets
                and any("generation" in c.lower() for c in self.general)
            ):
                self.reading.note(self.where, "columns that name only a bus were read as generation, as the file says.")
                return "generation"
            doubt = f"the file's {'title' if in_title else 'name'} has the word {quoted(hints['generation'])}"
        elif generates and not self.has_entry("loads", name):
            doubt = "that bus has only generation"
        else:
            return "loads"
        if part := (meaning_of(self.targets.get("*", "")) or Meaning()).part:
            return part
        advice = (
            f"say which with {channel.advice(name + ' generation')}, or for all such with --map '*=generation' or "
            "'*=load'"
        )
        raise refusal(self.where, f"{channel.label} is ambiguous, and may be load or generation, as {doubt}: {advice}")

    def _as_multipliers(self, channel: Channel) -> Channel:
        """A unit of power in a title is not that of the profiles, if there are buses for it to be about."""
        remarks = self.source.remarks
        units = [channel.meaning.unit] if channel.meaning.unit else units_in(remarks.about(channel.column))
        if not units and not self.names_a_site:
            is_catch_all = channel.place.name in CATCH_ALL.values()
            titles = units_in(remarks.general(self.table.columns, itemised=is_catch_all))
            units = [unit for unit in titles if unit in SHARE_UNITS] or titles
        return replace(channel, meaning=replace(channel.meaning, unit=next(iter(units), None)))

    def roles_named(self) -> set[str]:
        return set(hints_in(self.general, "role") or hints_in([self.table.title], "role"))


def _shown(unit: str) -> str:
    return re.sub(r"^[mg](?=.)|w", lambda letter: letter[0].upper(), unit)


def note_assumed_units(channels: list[Channel], reading: Reading) -> None:
    for where, labels in _by_file(
        c for c in channels if c.place.kind != "profile" and not (c.meaning.unit or c.meaning.count)
    ):
        reading.note(
            where, f"with no unit named, kW or kvar was taken for {listing(labels, 5)}. --forecast-unit sets another."
        )
    for where, labels in _by_file(c for c in channels if c.place.kind != "profile" and c.is_energy):
        reading.note(where, f"the energy in each step was turned into its mean power, for {listing(labels, 5)}.")


def _by_file(channels: Iterator[Channel]) -> list[tuple[str, list[str]]]:
    labels: dict[str, dict[str, None]] = defaultdict(dict)
    for channel in channels:
        labels[channel.where][channel.label] = None
    return [(where, list(own)) for where, own in labels.items()]


def refuse_possible_shares(channel: Channel, largest: float) -> None:
    if channel.could_be_shares and 0 < largest <= LARGEST_MULTIPLIER:
        problem = f"has no unit, and values up to {largest:g} may be kW, MW or multipliers"
        raise refusal(channel.where, f"{channel.label} {problem}: name the unit with --forecast-unit")
