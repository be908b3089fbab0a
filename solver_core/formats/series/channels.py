"""The series in a table of powers, wide or long, each with what it is for and its unit."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.channel import CATCH_ALL, Channel, Statements
from solver_core.formats.series.layouts import TimeTable
from solver_core.formats.series.meanings import (
    POWER_UNITS,
    Found,
    Meaning,
    Names,
    hinted_by,
    meaning_of,
    unit_of,
)
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.quality import holds_quality, quality_columns_for
from solver_core.formats.series.time_index import TimeIndex
from solver_core.formats.tables.numerals import is_blank
from solver_core.formats.tables.sheet import Row, file_title
from solver_core.formats.tables.table import Column, columns_named, columns_of, key_of

FORECAST_SHEETS, HISTORY_SHEETS = ("forecast", "profile"), ("history", "measure")
_KIND_WORDS = {"type", "kind", "category", "direction", "technology", "fuel", "variable", "measure", "unit", "units"}
_BUS_WORDS = {"bus", "node", "busbar"}
_SITE_WORDS = _BUS_WORDS | {"site", "substation", "station", "feeder", "meter", "location", "asset", "branch", "line"}


def _as_column(title: str) -> Column:
    return columns_of(Row(0, [title]))[0]


def _kind_of_row(column: Column, text: str) -> Meaning:
    meaning = meaning_of(text) or hinted_by(_as_column(text))
    is_unit = column.key in ("unit", "units", "uom") and len(text) < 5 and not any(map(str.isdigit, text))
    return replace(meaning, unit=text) if is_unit and not is_blank(text) and meaning.unit is None else meaning


class ChannelReader:
    """`has_entry(part, bus)` tells whether the network has load or generation there."""

    def __init__(
        self,
        source: TimeTable,
        names: Names,
        has_entry: Callable[[str, str], bool],
        prices: ImportedPrices,
        reading: Reading,
        is_history: bool = False,
    ) -> None:
        self.source = source
        self.is_history = is_history
        self.table, self.where = self.source.table, self.source.table.where
        self.names, self.prices, self.reading = names, prices, reading
        self.targets = dict(reading.pairs("map"))
        self.map_keys: dict[Column, str] = {}
        self.mapped = self._mapped_columns()
        self.columns = [c for c in self.source.data_columns if self.mapped.get(c) != "" and self.table.has_values(c)]
        self.flags = [column for column in self.columns if self._flags_readings(column)]
        self.columns = [column for column in self.columns if column not in self.flags]
        self.numeric = [column for column in self.columns if self.table.holds_numbers(column)]
        names_a_site = any(names.site(column, words_may_lead=False) for column in self.numeric)
        self.statements = Statements(self.source, reading, has_entry, names_a_site)
        self.unused: list[Column] = []

    def read(self) -> list[Channel]:
        summed = self._summed_columns()
        # An empty column that names a bus is a fault, not one to pass over.
        candidates = [c for c in self.source.data_columns if self.mapped.get(c) != "" and c not in summed]
        placed = {column: found for column in candidates if (found := self._place_of(column))}
        site = self._site_column(placed, summed)
        # A file that is all about one place names it as a column of sites would.
        whole = self._site_of_the_file(placed, site)
        if whole:
            site, placed = None, {}
        apart = {site, *summed}
        kinds = [c for c in self.columns if c not in apart and c not in placed and self._says_what_rows_hold(c)]
        values = self._value_columns(site) if site or whole else list(placed)
        used = {*apart, *kinds, *values}
        self.unused = [column for column in self.columns if column not in used]
        sites = {text: self._site_named(text) for text in self.table.distinct(site)} if site else {}
        strangers = [quoted(text) for text, at in sites.items() if at is None]
        sites |= {whole: self._site_named(whole)} if whole else {}
        # Spellings of one bus are one site. Sites that --map joins stay apart, to be added up.
        first_spelling: dict[Found | None, str] = {}
        spellings = {t: t if t in self.targets else first_spelling.setdefault(at, t) for t, at in sites.items() if at}
        groups: dict[tuple[str | None, tuple[str, ...]], list[Row]] = defaultdict(list)
        for row in self.table.rows if values else []:
            name = spellings.get(self.table.text(row, site)) if site else whole
            if name or not site:
                groups[name, tuple(self.table.text(row, column) for column in (*kinds, *summed))].append(row)

        channels = []
        for (name, cells), rows in groups.items():
            indexes = {ends: self._times_of(rows, ends) for ends in set(map(self._ends_its_steps, values))}
            said = dict(zip(kinds, cells, strict=False))
            for column in values:
                at = sites[name] if name else placed[column]
                assert at is not None
                times = indexes[self._ends_its_steps(column)]
                channel = self._channel(column, times, at, said, name, bool(summed))
                channels.append(replace(channel, quality=quality_columns_for(column, values, self.flags)))
        if site and strangers:
            self._account_for_sites(site, list(dict.fromkeys(strangers)), bool(channels))
        if not channels:
            offered = self.numeric or self.columns or self.table.columns
            problem = (
                "no column is named after a bus or a profile, or is named load or generation: it has "
                f"{listing(offered, 8)}"
            )
            raise refusal(self.where, f"{problem}. {self._how_to_place(offered[0])}")
        return channels

    def _how_to_place(self, column: Column) -> str:
        """The column keeps its own unit and kind, so the advice adds neither."""
        place, name = "BUS" if not self.is_history else "BUS_OR_FEEDER", column.title
        if hinted_by(column).part is None and column.key in ("value", "values") and len(self.numeric) == 1:
            name = file_title(self.source.file_name)
        advice = f"Say where one belongs with --map {quoted(f'{name}={place}')}"
        if hinted_by(column).part is None:
            advice += f" for a load, or --map {quoted(f'{name}={place} generation')}"
        return advice if self.is_history else f"{advice}; multipliers take --map {quoted(f'{column.title}=PROFILE')}"

    def _flags_readings(self, column: Column) -> bool:
        if not holds_quality(column) or column in self.mapped or self.names.profile(column) or self.names.site(column):
            return False
        if any(columns_named([column], name) for name in self.reading.options.sum_over):
            return False
        kinds = (meaning_of(text) or Meaning() for text in self.table.distinct(column) if len(text) > 1)
        return not any(kind.part or kind.unit or kind.role == "forecast" for kind in kinds)

    def _site_of_the_file(self, placed: dict[Column, Found], site: Column | None) -> str | None:
        """The name under which --map, or else the file's own name, gives the place of all its columns."""
        title = file_title(self.source.file_name)
        stem = re.sub(r"\.[A-Za-z]+$", "", title)
        for name in (name for name in (self.source.file_name, title) if self.targets.get(name)):
            if not any(key_of(name) == column.key for column in self.mapped) and self._site_named(name):
                return name
        specific = [
            column
            for column, found in placed.items()
            if column in self.mapped or found.place.name not in CATCH_ALL.values() or not hinted_by(column).unit
        ]
        if site or specific or not any(meaning_of(c.name) is not None or hinted_by(c).unit for c in self.numeric):
            return None
        # Less a date, as in L1_2026-02.
        for name in (stem, re.sub(r"[ _-]+(?:19|20)\d\d(?:[_-]?\d\d){0,2}$", "", stem)):
            if self.names.site(_as_column(name)) and (found := self._site_named(name)):
                self.reading.note(
                    self.where, f"it was read as {found.place.kind} {quoted(found.place.name)}, by its name."
                )
                return name
        return None

    def _ends_its_steps(self, column: Column) -> bool:
        pattern = self.source.convention.ending_columns
        return self.reading.options.period_ending or bool(pattern and re.fullmatch(pattern, column.key))

    def _times_of(self, rows: list[Row], ends: bool) -> TimeIndex:
        reading = replace(self.reading, options=replace(self.reading.options, period_ending=ends))
        return TimeIndex(self.source, reading, self.prices.start.date(), rows, self.prices.clock)

    def _mapped_columns(self) -> dict[Column, str]:
        mapped: dict[Column, str] = {}
        for name, target in sorted(self.targets.items(), key=lambda pair: ":" in pair[0]):
            # Only a whole name will do, as the same flag goes to every file, unless it is FILE:COLUMN.
            given = name
            for prefix in (self.source.file_name, file_title(self.source.file_name)):
                name = name.removeprefix(f"{prefix}:")
            found = columns_named(self.source.data_columns, name)
            for column in (c for c in found if key_of(name) in (key_of(c.title), c.key) or c.title == f"column {name}"):
                mapped[column], self.map_keys[column] = target, given
                self.reading.applied.add(("map", given))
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
        if profile and site and site.place.kind == "branch" and not site.meaning.unit:
            return profile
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
        """True of columns such as unit and type. Elsewhere a lone letter is more likely a code of quality."""
        if column in self.numeric:
            return False
        texts = self.table.distinct(column)
        if column.words & _KIND_WORDS:
            meanings = [_kind_of_row(column, text) for text in texts]
        else:
            meanings = [meaning_of(text) or Meaning() for text in texts if len(text) > 1]
        # A forecast whose first rows are marked as actual is still one series.
        return any(m.part or m.axis or m.unit or (m.role and self.is_history) for m in meanings)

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

    def _value_columns(self, site: Column | None) -> list[Column]:
        numeric = [column for column in self.numeric if column is not site]
        if site and (profiles := [c for c in numeric if self.names.profile(c) and meaning_of(c.title) is None]):
            problem = f"column {site} names buses, but {listing(profiles)} would scale every bus with that profile"
            raise refusal(
                self.where, f"{problem}: if that is meant, leave it out with --map {quoted(site.title + '=')}"
            )
        values = [c for c in numeric if c in self.mapped or (c.title and meaning_of(f"{c.name} {c.unit}") is not None)]
        values = values or [c for c in numeric if hinted_by(c).unit in POWER_UNITS] or numeric
        unknown = [c for c in values if c not in self.mapped and meaning_of(f"{c.name} {c.unit}") is None]
        if not values or len(unknown) > 1:
            offered = (unknown or numeric or self.table.columns)[0]
            kind = CATCH_ALL.get(hinted_by(offered).part or "", "power")
            problem = f"column {site} names the sites" if site else "the file is for one place"
            advice = f"say which with --map {quoted(f'{offered.title}={kind}')}"
            raise refusal(self.where, f"{problem}, but no one column holds the power: {advice}")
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
        self, column: Column, times: TimeIndex, at: Found, said: dict[Column, str], site: str | None, summed: bool
    ) -> Channel:
        is_mapped = column in self.mapped or site in self.targets
        label = f"column {column}" + ("" if site is None else f" for {quoted(site)}")
        label += "".join(f", {quoted(text)}" for text in said.values())
        own = Meaning()
        if site is not None or column in self.mapped:
            own = meaning_of(f"{column.name} {unit_of(column)}") or hinted_by(column)
            if column.unit and not own.unit and meaning_of(column.unit) is None and len(column.unit) < 5:
                own = replace(own, unit=column.unit if column.unit != "i" else None)
        asked = (meaning_of(self.mapped.get(column, "")) if site is not None else None) or Meaning()
        # What the user says of a column's part and role overrules its words, but never its unit.
        if is_mapped:
            given = asked.filled_from(at.meaning)
            if own.part and given.part not in (None, own.part) and own.part == hinted_by(column).part:
                problem = f"{label} reads as {CATCH_ALL[own.part]}, but was taken as {CATCH_ALL[str(given.part)]}"
                self.reading.note(self.where, f"{problem}, as --map says.")
            own = replace(own, part=given.part or own.part, role=given.role or own.role, count=given.count or own.count)
        stated: Meaning | None = at.meaning
        for more in (own, asked, *(_kind_of_row(*pair) for pair in said.items())):
            stated = stated and stated.joined(more)
        if stated is None:
            raise refusal(
                self.where, f"{label} is given two different units or kinds, by the file and by --map or itself"
            )
        map_key, adds = self.map_keys.get(column, column.title) if site is None else site, is_mapped or summed
        # Rows of several kinds share their site's name, so only --where can tell them apart.
        rows_flag = next((f"{c.title}=VALUE" for c in said if len(set(self.table.sample(c))) > 1), None)
        channel = self.statements.settle(
            Channel(label, map_key, at.place, stated, times, column, is_mapped, adds, rows_flag)
        )
        plain = is_mapped or at.place.kind == "profile" or (at.is_plain and site is None)
        return replace(channel, could_be_shares=not plain and channel.meaning.unit is None)
