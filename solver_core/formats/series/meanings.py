"""What the words of a header say about a column of powers, and which bus, profile or branch it names."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Literal, NamedTuple

from solver_core.formats.tables.power_words import GENERATION_WORDS, LOAD_WORDS
from solver_core.formats.tables.table import Column, key_of, spaced, words_of

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
# The factor from each unit to kW, kvar, kWh or kvarh.
POWER_UNITS = {prefix + unit: k for prefix, k in _PREFIXES.items() for unit in ("w", "wh", "var", "varh")}
# The factor from each unit to a multiplier. A panel gives its rated power at 1,000 W/m².
SHARE_UNITS = {"pu": 1.0, "percent": 0.01, "wm2": 1e-3}
# The factor from each unit to kVA or amperes, from which only the network can tell the power.
APPARENT_UNITS, CURRENT_UNITS = {"kva": 1.0, "mva": 1e3}, {"amps": 1.0, "amperes": 1.0, "kiloamps": 1e3}
# Among other words, these would be letters like any other.
_CURRENT_SYMBOLS = {"A": "amps", "a": "amps", "kA": "kiloamps", "ka": "kiloamps", "KA": "kiloamps"}
_UNIT_IN_PROSE = re.compile(
    r"(?<!/)(?<!/ )(?<!per )(?<!eur )(?<!gbp )\b(?:[kmg](?:wh?|varh?)|[km]va|amps|amperes|(?:kilo"
    r"|mega)?watts?(?:.hours?)?)\b(?! ?/ ?m)"
    r"|(?:(?<=[(\[\"])|(?<=\bin )|(?<=: ))(?:w ?/ ?m2|wh?|varh?|%|p\.?u\.?|per unit|percent)(?=$|[)\]\"]| [^/])"
)
_NEUTRAL_WORDS = "value values power energy total mean average avg estimate flow reading in per hh halfhour period"
_SPELLED = {"kilo": "k", "mega": "m", "watts?": "w", "hours?": "h", "perunit": "pu"}


@dataclass(frozen=True)
class Meaning:
    """Each is None where the words leave it open. `role` tells a past forecast from a measurement.

    `count` is "running" for a total that keeps rising, and "step" for each step's own energy. `sign` is "negated"
    where the file counts the power as negative.
    """

    part: str | None = None
    axis: str | None = None
    unit: str | None = None
    role: str | None = None
    count: str | None = None
    sign: str | None = None

    def joined(self, other: "Meaning") -> "Meaning | None":
        """Both together, or None if they disagree."""
        pairs = [(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)]
        return None if any(a and b and a != b for a, b in pairs) else Meaning(*(a or b for a, b in pairs))

    def filled_from(self, other: "Meaning") -> "Meaning":
        return Meaning(*(getattr(self, field.name) or getattr(other, field.name) for field in fields(self)))


def _unit(name: str) -> Meaning:
    return Meaning(axis=("q" if "var" in name else "p") if name in POWER_UNITS else None, unit=name)


_VOCABULARY: dict[str, Meaning] = {
    **dict.fromkeys(_NEUTRAL_WORDS.split(), Meaning()),
    **dict.fromkeys((*LOAD_WORDS, "import"), Meaning(part="loads")),
    **dict.fromkeys((*GENERATION_WORDS, "export", "output"), Meaning(part="generation")),
    **dict.fromkeys(("p", "active", "real"), Meaning(axis="p")),
    **dict.fromkeys(("q", "reactive"), Meaning(axis="q")),
    **dict.fromkeys(
        ("forecast", "forecasts", "forecasted", "predicted", "prediction", "prognose"), Meaning(role="forecast")
    ),
    **dict.fromkeys(
        ("measured", "measurement", "measurements", "actual", "actuals", "metered", "observed"),
        Meaning(role="measured"),
    ),
    **{name: _unit(name) for name in (*POWER_UNITS, *SHARE_UNITS, *APPARENT_UNITS, *CURRENT_UNITS)},
    **dict.fromkeys(("running", "cumulative", "counter", "zählerstand", "meterstand"), Meaning(count="running")),
    **{"perstep": Meaning(count="step"), "negated": Meaning(sign="negated")},
    **{"watts": _unit("w"), "watthours": _unit("wh"), "kwhhh": _unit("kwh"), "kwhh": _unit("kw"), "mwhh": _unit("mw")},
}


def meaning_of(text: str) -> Meaning | None:
    """None unless every word is known, and they agree. The words may be run together."""
    key = key_of(text)
    return _parsed(key) if len(key) < 60 else None


@lru_cache(maxsize=4096)
def _parsed(key: str) -> Meaning | None:
    if not key:
        return Meaning()
    for size in range(min(len(key), 14), 0, -1):
        word = _VOCABULARY.get(key[:size])
        if word is not None and (rest := _parsed(key[size:])) is not None and (both := word.joined(rest)):
            return both
    return None


def unit_of(column: Column) -> str:
    return _CURRENT_SYMBOLS.get(column.unit, column.unit)


def hinted_by(column: Column) -> Meaning:
    """What the known words say in a header that also has others. A lone letter counts only as its unit."""
    found = meaning_of(unit_of(column)) or Meaning()
    words = words_of(column.name)
    for word in (word for word in words if len(word) > 1 or word == words[-1] == "w" != words[0]):
        found = found.filled_from(_VOCABULARY.get(word, Meaning()))
    return found


def hints_in(texts: Iterable[str], aspect: Literal["part", "role"]) -> dict[str, str]:
    """Each part or role that a title's words point to, with a word that does."""
    words = (word for text in texts for word in words_of(text) if word not in ("import", "export", "output", "der"))
    return {value: word for word in words if (value := getattr(_VOCABULARY.get(word), aspect, None))}


def units_in(clauses: Iterable[str]) -> list[str]:
    units = [key_of(unit) for clause in clauses for unit in _UNIT_IN_PROSE.findall(spaced(clause))]
    for word, letter in _SPELLED.items():
        units = [re.sub(word, letter, unit) for unit in units]
    return list(dict.fromkeys(units))


class Place(NamedTuple):
    kind: Literal["bus", "profile", "branch", "entry"]
    name: str


class Found(NamedTuple):
    """`is_plain` is true of a name alone, or with load or generation after it: nothing else could be meant."""

    place: Place
    meaning: Meaning
    is_plain: bool = True


class Names:
    """The names that a header may use. Less is ignored than in other headers, as buses 1.1 and 11 differ.

    `entries` has the part, loads or generation, of each that a header may name by its id.
    """

    def __init__(
        self, buses: Iterable[str], profiles: Iterable[str], branches: Iterable[str], entries: Mapping[str, str]
    ) -> None:
        self._parts = entries
        self.buses, self.profiles, self.branches = _lookup(buses), _lookup(profiles), _lookup(branches)
        if "load" in self.profiles:
            self.profiles.setdefault("loads", self.profiles["load"])

    def profile(self, column: Column) -> Found | None:
        """A profile's name, which SimBench follows with pload or qload."""
        for name in (column.title, _loose(column.title), column.name, _loose(column.name)):
            if name in self.profiles:
                return Found(Place("profile", self.profiles[name]), Meaning(unit=hinted_by_unit(column)))
        split = re.fullmatch(r"(.+)[ _]([pq])load", column.name)
        if split and (profile := self.profiles.get(split[1]) or self.profiles.get(_loose(split[1]))):
            return Found(Place("profile", profile), Meaning("loads", split[2], hinted_by_unit(column)))
        return None

    def site(self, column: Column, words_may_lead: bool = True) -> Found | None:
        """A bus's or branch's id, with any of the known words after it or before it."""
        for name, words, leading in _splits(column, words_may_lead):
            if (place := self._place(name)) is None:
                continue
            part = self._parts[place.name] if place.kind == "entry" else None
            if (meaning := meaning_of(words)) is None:
                if words == column.unit:
                    return Found(place, Meaning(part, unit=column.unit))
                continue
            meaning = replace(meaning, part=part or meaning.part)
            # In "pv 1", the number is more likely a profile's than a bus's.
            if not (leading and name.isdigit() and meaning.unit not in POWER_UNITS):
                plain = re.fullmatch(r"(?:load|generation|gen)?[pq]?|forecast|measured", key_of(words))
                return Found(place, meaning, bool(plain))
        return None

    def _place(self, name: str) -> Place | None:
        if name.lower() in self._parts:
            return Place("entry", name.lower())
        for spelling in (name, _loose(name), re.sub(r"^bus ?", "", _loose(name))):
            if spelling in self.buses:
                return Place("bus", self.buses[spelling])
        for spelling in (name, _loose(name), re.sub(r"^(?:branch|feeder) ?", "", _loose(name))):
            if spelling in self.branches:
                return Place("branch", self.branches[spelling])
        return None


def hinted_by_unit(column: Column) -> str | None:
    return (meaning_of(column.unit) or Meaning()).unit


def _splits(column: Column, words_may_lead: bool) -> Iterator[tuple[str, str, bool]]:
    """Each way to take a header as a name and other words, and whether any of those come first."""
    yield column.title, "", False
    yield column.name, unit_of(column), False
    if column.unit in _CURRENT_SYMBOLS:
        column = replace(column, name=re.sub(r"(?i)[\s_]+(?:current|i)$", "", column.name), unit=unit_of(column))
        yield column.name, column.unit, False
    gaps = list(re.finditer(r"[\s_.:-]+", column.name))
    for start in [0, *(gap.end() for gap in gaps[:3] if words_may_lead)]:
        for end in [len(column.name), *(gap.start() for gap in gaps[:-5:-1])]:
            words = f"{column.name[:start]} {column.name[end:]}"
            unit = "" if key_of(words).endswith(key_of(column.unit)) else column.unit
            if start < end and (start, end) != (0, len(column.name)):
                yield column.name[start:end], f"{words} {unit}", start > 0


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", " ", name.casefold()).strip()


def _lookup(names: Iterable[str]) -> dict[str, str]:
    """Names by their own spelling and, where that is unique, by their loose one."""
    alike = defaultdict(set)
    for name in (names := list(names)):
        alike[_loose(name)].add(name)
    return {loose: found.pop() for loose, found in alike.items() if len(found) == 1} | {name: name for name in names}
