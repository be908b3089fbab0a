"""The series in a table of powers, wide or long, each with what it is for and its unit."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from solver_core.formats.inputs import InputFile, Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.layouts import find_time_table
from solver_core.formats.series.meanings import (
    POWER_UNITS,
    SHARE_UNITS,
    Found,
    Meaning,
    Names,
    Place,
    hinted_by,
    hints_in,
    meaning_of,
    units_in,
)
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.time_index import TimeIndex
from solver_core.formats.tables.sheet import Row
from solver_core.formats.tables.table import Column, columns_named, columns_of, key_of

FORECAST_SHEETS = ("forecast", "profile")
CATCH_ALL = {"loads": "load", "generation": "generation"}
# Multipliers are near 1. A column far above this holds powers, or percentages.
LARGEST_MULTIPLIER = 20
_BUS_WORDS = {"bus", "node", "busbar"}
_SITE_WORDS = _BUS_WORDS | {"site", "substation", "station", "feeder", "meter", "location", "asset", "branch", "line"}


@dataclass(frozen=True)
class Channel:
    """One series. `label` is how the user knows it, and `map_key` how --map does.

    `adds` is true where others for the same place are to be added to it. `could_be_shares` is true where only its
    size shows that it holds powers, and not multipliers.
    """

    label: str
    map_key: str
    place: Place
    meaning: Meaning
    times: TimeIndex
    column: Column
    is_mapped: bool
    adds: bool
    could_be_shares: bool = False

    @property
    def where(self) -> str:
        return self.times.table.where

    @property
    def factor(self) -> float:
        return (POWER_UNITS | SHARE_UNITS).get(self.meaning.unit or "", 1)

    @property
    def is_energy(self) -> bool:
        return (self.meaning.unit or "").endswith("h")

    def advice(self, target: str) -> str:
        return f"--map {quoted(f'{self.map_key}={target}')}"


def _as_column(title: str) -> Column:
    return columns_of(Row(0, [title]))[0]


class ChannelReader:
    """`has_entry(part, bus)` tells whether the network has load or generation there."""

    def __init__(
        self,
        file: InputFile,
        names: Names,
        has_entry: Callable[[str, str], bool],
        prices: ImportedPrices,
        reading: Reading,
        sheet_words: tuple[str, ...] = FORECAST_SHEETS,
    ) -> None:
        self.source = find_time_table(file, sheet_words, reading)
        self.table, self.where = self.source.table, self.source.table.where
        self.names, self.has_entry, self.prices, self.reading = names, has_entry, prices, reading
        self.targets = dict(reading.pairs("map"))
        self.mapped = self._mapped_columns()
        self.columns = [c for c in self.source.data_columns if self.mapped.get(c) != "" and self.table.has_values(c)]
        self.numeric = [column for column in self.columns if self.table.holds_numbers(column)]
        self.general = self.source.remarks.general(self.table.columns)
        self.unused: list[Column] = []

    def read(self) -> list[Channel]:
        summed = self._summed_columns()
        # An empty column that names a bus is a fault, not one to pass over.
        candidates = [c for c in self.source.data_columns if self.mapped.get(c) != "" and c not in summed]
        placed = {column: found for column in candidates if (found := self._place_of(column))}
        site = self._site_column(placed, summed)
        # Columns such as unit and type, whose cells say what their row holds.
        kinds = [c for c in self.columns if c not in (*self.numeric, site, *summed) and self._says_what_rows_hold(c)]
        values = self._value_columns(site) if site else list(placed)
        self.unused = [column for column in self.columns if column not in (site, *summed, *kinds, *values)]
        keys = [*filter(None, [site]), *kinds, *summed]
        groups: dict[tuple[str, ...], list[Row]] = defaultdict(list)
        for row in self.table.rows:
            groups[tuple(self.table.text(row, column) for column in keys)].append(row)

        channels, strangers = [], []
        for key, rows in groups.items():
            cells = dict(zip(keys, key, strict=True))
            at = self._site_named(cells[site]) if site else None
            if site and at is None:
                strangers.append(quoted(cells[site]))
            elif values:
                times = TimeIndex(self.source, self.reading, self.prices.start.date(), rows, self.prices.clock)
                kind = meaning_of(" ".join(cells[column] for column in kinds)) or Meaning()
                name = cells[site] if site else None
                channels += [self._channel(c, times, at or placed[c], kind, name, bool(summed)) for c in values]
        if site and strangers:
            self._account_for_sites(site, list(dict.fromkeys(strangers)), bool(channels))
        if not channels:
            offered = self.numeric or self.columns or self.table.columns
            problem = (
                "no column is named after a bus or a profile, or is named load or generation: it has "
                f"{listing(offered, 8)}"
            )
            example = quoted(f"{offered[0].title}=BUS generation (kW)")
            raise refusal(self.where, f"{problem}. Say what one holds, as in --map {example} or --map COLUMN=PROFILE")
        return channels

    def _mapped_columns(self) -> dict[Column, str]:
        mapped = {}
        for name, target in self.targets.items():
            # Only a whole name will do, as the same flag goes to every file.
            found = columns_named(self.source.data_columns, name)
            for column in (c for c in found if key_of(name) in (key_of(c.title), c.key) or c.title == f"column {name}"):
                mapped[column] = target
                self.reading.applied.add(("map", name))
        self.reading.applied.add(("map", "*"))
        return mapped

    def _summed_columns(self) -> list[Column]:
        summed = [column for column in self.columns if column.key == key_of(self.source.convention.sum_over or "-")]
        for name in self.reading.options.sum_over:
            for column in columns_named(self.columns, name):
                self.reading.applied.add(("sum_over", name))
                summed.append(column)
        if summed := [column for column in dict.fromkeys(summed) if column.title]:
            self.reading.note(self.where, f"rows that differ only in {listing(summed)} were added up.")
        return summed

    def _named(self, column: Column) -> Found | None:
        profile = self.names.profile(column)
        site = self.names.site(column, words_may_lead=profile is None)
        if profile and site and site.is_plain:
            raise refusal(self.where, f"column {column} names both a bus and a profile: add kW to it for the bus")
        return site if site and (site.meaning.unit or not profile) else profile

    def _place_of(self, column: Column) -> Found | None:
        if column not in self.mapped:
            return self._named(column)
        target = self.mapped[column]
        found = self._named(_as_column(target))
        if found is None and target != "bus" and meaning_of(target) is None:
            problem = f"{quoted(target)} is neither a bus nor a profile of the network"
            raise refusal(self.where, f"--map for column {column}: {problem}, like {self._examples()}")
        return found

    def _examples(self) -> str:
        known = [*dict.fromkeys(self.names.profiles.values()), *dict.fromkeys(self.names.buses.values())]
        return listing(map(quoted, known), 10)

    def _site_named(self, text: str) -> Found | None:
        if text not in self.targets:
            return self._named(_as_column(re.sub(r"^(\d+)\.0$", r"\1", text)))
        self.reading.applied.add(("map", text))
        found = self._named(_as_column(self.targets[text]))
        if found is None and self.targets[text]:
            problem = f"{quoted(self.targets[text])} is neither a bus nor a profile of the network"
            raise refusal(self.where, f"--map for {quoted(text)}: {problem}, like {self._examples()}")
        return found

    def _says_what_rows_hold(self, column: Column) -> bool:
        return all(meaning_of(text) not in (None, Meaning()) for text in self.table.distinct(column))

    def _site_column(self, placed: dict[Column, Found], summed: list[Column]) -> Column | None:
        """The column that says where each row belongs, in a long table."""
        if chosen := [column for column, target in self.mapped.items() if target == "bus"]:
            return chosen[0]
        specific = {c: found for c, found in placed.items() if found.place.name not in CATCH_ALL.values()}
        if any(c in self.mapped or found.place.kind != "profile" for c, found in specific.items()):
            return None

        def known(column: Column) -> int:
            found = (self._site_named(text) for text in self.table.distinct(column)[:5000])
            return sum(bool(at) and (at is None or at.place.name not in CATCH_ALL.values()) for at in found)

        def is_named(column: Column, words: set[str]) -> bool:
            measure = hinted_by(column).unit or hinted_by(column).part or column.words & {"count", "voltage", "kv"}
            return bool(column.words & words) and not measure

        labels = [c for c in self.columns if c not in self.numeric or is_named(c, _SITE_WORDS | {"id"})]
        labels = [column for column in labels if column not in placed and column not in summed]
        labels.sort(key=lambda column: (not is_named(column, _BUS_WORDS), column in self.numeric))
        scores = {column: known(column) for column in labels}
        if matching := [column for column in labels if scores[column]]:
            return (
                matching[0]
                if is_named(matching[0], _BUS_WORDS)
                else max(matching, key=lambda c: (c not in self.numeric, scores[c]))
            )
        return next((column for column in labels if is_named(column, _BUS_WORDS if specific else _SITE_WORDS)), None)

    def _value_columns(self, site: Column) -> list[Column]:
        numeric = [column for column in self.numeric if column is not site]
        if profiles := [c for c in numeric if (at := self.names.profile(c)) and meaning_of(c.title) is None and at]:
            problem = f"column {site} names buses, but {listing(profiles)} would scale every bus with that profile"
            raise refusal(
                self.where, f"{problem}: if that is meant, leave it out with --map {quoted(site.title + '=')}"
            )
        values = [c for c in numeric if c in self.mapped or (c.title and meaning_of(f"{c.name} {c.unit}") is not None)]
        values = values or [c for c in numeric if hinted_by(c).unit in POWER_UNITS] or numeric
        unknown = [c for c in values if c not in self.mapped and meaning_of(f"{c.name} {c.unit}") is None]
        if not values or len(unknown) > 1:
            advice = f"say which with --map {quoted((numeric or [site])[0].title + '=load (kW)')}"
            raise refusal(self.where, f"column {site} names the sites, but no one column holds their power: {advice}")
        return values

    def _account_for_sites(self, site: Column, strangers: list[str], any_known: bool) -> None:
        if any_known:
            self.reading.note(self.where, f"the rows for {listing(strangers)} name no bus, and were not used.")
            return
        first = self.table.distinct(site)[0]
        advice = (
            f"say which it is with --map {quoted(first + '=BUS')}, or leave the column out with --map "
            f"{quoted(site.title + '=')}"
        )
        raise refusal(self.where, f"column {site} names no bus of the network, but {listing(strangers, 5)}: {advice}")

    def _channel(
        self, column: Column, times: TimeIndex, at: Found, kind: Meaning, site: str | None, summed: bool
    ) -> Channel:
        is_mapped = column in self.mapped or site in self.targets
        label = f"column {column}" + ("" if site is None else f" for {quoted(site)}")
        own = Meaning()
        if site is not None or column in self.mapped:
            own = meaning_of(f"{column.name} {column.unit}") or hinted_by(column)
            if column.unit and not own.unit and meaning_of(column.unit) is None and len(column.unit) < 5:
                own = replace(own, unit=column.unit if column.unit != "i" else None)
        asked = (meaning_of(self.mapped.get(column, "")) if site is not None else None) or Meaning()
        # What the user says of a column's part and role overrules its words, but never its unit.
        if is_mapped:
            said = asked.filled_from(at.meaning)
            own = replace(own, part=said.part or own.part, role=said.role or own.role)
        stated: Meaning | None = at.meaning
        for more in (own, asked, kind):
            stated = stated and stated.joined(more)
        if stated is None:
            raise refusal(
                self.where, f"{label} is given two different units or kinds, by the file and by --map or itself"
            )
        channel = Channel(
            label,
            column.title if site is None else site,
            at.place,
            stated,
            times,
            column,
            is_mapped,
            is_mapped or summed,
        )
        if at.place.kind == "profile":
            return self._as_multipliers(channel)
        channel = replace(channel, meaning=replace(stated, unit=self._unit_of(channel), part=self._part_of(channel)))
        plain = is_mapped or (at.is_plain and site is None)
        return replace(channel, could_be_shares=not plain and channel.meaning.unit is None)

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
            if key_of(flag) not in POWER_UNITS:
                raise refusal("forecast_unit", f"{quoted(flag)} is not known: use W, kW, MW, Wh, kWh or MWh")
            wanted = fitting([key_of(flag)])
            if stated and wanted[0] not in stated:
                advice = "give each column's unit with --map instead"
                raise refusal(
                    self.where, f"{channel.label} is in {stated[0]}, not {flag} as --forecast-unit says: {advice}"
                )
            stated = wanted
        if len(stated) > 1:
            advice = f"say which is that of {channel.label} with --forecast-unit"
            raise refusal(self.where, f"the file names the units {listing(stated)}: {advice}")
        if stated and stated[0] not in POWER_UNITS:
            problem = f"is for {channel.place.kind} {quoted(channel.place.name)}, but in {quoted(stated[0])}"
            advice = f"give it in kW, MW, kWh or kvar, or leave it out with {channel.advice('')}"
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
        if not units and not any(self.names.site(column, False) for column in self.numeric):
            is_catch_all = channel.place.name in CATCH_ALL.values()
            titles = units_in(remarks.general(self.table.columns, itemised=is_catch_all))
            units = [unit for unit in titles if unit in SHARE_UNITS] or titles
        return replace(channel, meaning=replace(channel.meaning, unit=next(iter(units), None)))

    def roles_named(self) -> set[str]:
        return set(hints_in(self.general, "role") or hints_in([self.table.title], "role"))


def _shown(unit: str) -> str:
    return re.sub(r"^[mg](?=.)|w", lambda letter: letter[0].upper(), unit)


def note_assumed_units(channels: list[Channel], reading: Reading) -> None:
    for where, labels in _by_file(c for c in channels if c.place.kind != "profile" and c.meaning.unit is None):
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
