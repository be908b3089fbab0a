"""The series in a table of powers, wide or long, each with what it is for and its unit."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from solver_core.formats.inputs import InputFile, Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.channel import CATCH_ALL, Channel, Statements
from solver_core.formats.series.layouts import find_time_table
from solver_core.formats.series.meanings import (
    POWER_UNITS,
    Found,
    Meaning,
    Names,
    hinted_by,
    meaning_of,
)
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.time_index import TimeIndex
from solver_core.formats.tables.numerals import is_blank
from solver_core.formats.tables.sheet import Row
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
        file: InputFile,
        names: Names,
        has_entry: Callable[[str, str], bool],
        prices: ImportedPrices,
        reading: Reading,
        is_history: bool = False,
    ) -> None:
        self.source = find_time_table(file, HISTORY_SHEETS if is_history else FORECAST_SHEETS, reading)
        self.is_history = is_history
        self.table, self.where = self.source.table, self.source.table.where
        self.names, self.prices, self.reading = names, prices, reading
        self.targets = dict(reading.pairs("map"))
        self.mapped = self._mapped_columns()
        self.columns = [c for c in self.source.data_columns if self.mapped.get(c) != "" and self.table.has_values(c)]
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
        apart = {site, *summed}
        kinds = [c for c in self.columns if c not in apart and c not in placed and self._says_what_rows_hold(c)]
        values = self._value_columns(site) if site else list(placed)
        used = {*apart, *kinds, *values}
        self.unused = [column for column in self.columns if column not in used]
        sites = {text: self._site_named(text) for text in self.table.distinct(site)} if site else {}
        strangers = [quoted(text) for text, at in sites.items() if at is None]
        # Spellings of one bus are one site. Sites that --map joins stay apart, to be added up.
        first_spelling: dict[Found | None, str] = {}
        spellings = {t: t if t in self.targets else first_spelling.setdefault(at, t) for t, at in sites.items() if at}
        groups: dict[tuple[str | None, tuple[str, ...]], list[Row]] = defaultdict(list)
        for row in self.table.rows if values else []:
            name = spellings.get(self.table.text(row, site)) if site else None
            if name or not site:
                groups[name, tuple(self.table.text(row, column) for column in (*kinds, *summed))].append(row)

        channels = []
        for (name, cells), rows in groups.items():
            times = TimeIndex(self.source, self.reading, self.prices.start.date(), rows, self.prices.clock)
            said = dict(zip(kinds, cells, strict=False))
            for column in values:
                at = sites[name] if name else placed[column]
                assert at is not None
                channels.append(self._channel(column, times, at, said, name, bool(summed)))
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
        self, column: Column, times: TimeIndex, at: Found, said: dict[Column, str], site: str | None, summed: bool
    ) -> Channel:
        is_mapped = column in self.mapped or site in self.targets
        label = f"column {column}" + ("" if site is None else f" for {quoted(site)}")
        label += "".join(f", {quoted(text)}" for text in said.values())
        own = Meaning()
        if site is not None or column in self.mapped:
            own = meaning_of(f"{column.name} {column.unit}") or hinted_by(column)
            if column.unit and not own.unit and meaning_of(column.unit) is None and len(column.unit) < 5:
                own = replace(own, unit=column.unit if column.unit != "i" else None)
        asked = (meaning_of(self.mapped.get(column, "")) if site is not None else None) or Meaning()
        # What the user says of a column's part and role overrules its words, but never its unit.
        if is_mapped:
            given = asked.filled_from(at.meaning)
            own = replace(own, part=given.part or own.part, role=given.role or own.role)
        stated: Meaning | None = at.meaning
        for more in (own, asked, *(_kind_of_row(*pair) for pair in said.items())):
            stated = stated and stated.joined(more)
        if stated is None:
            raise refusal(
                self.where, f"{label} is given two different units or kinds, by the file and by --map or itself"
            )
        map_key, adds = column.title if site is None else site, is_mapped or summed
        # Rows of several kinds share their site's name, so only --where can tell them apart.
        rows_flag = next((f"{c.title}=VALUE" for c in said if len(set(self.table.sample(c))) > 1), None)
        channel = self.statements.settle(
            Channel(label, map_key, at.place, stated, times, column, is_mapped, adds, rows_flag)
        )
        plain = is_mapped or at.place.kind == "profile" or (at.is_plain and site is None)
        return replace(channel, could_be_shares=not plain and channel.meaning.unit is None)
