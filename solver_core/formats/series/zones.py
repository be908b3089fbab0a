"""Time zones, as flags, headers, cells and titles name them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from solver_core.formats.refusal import quoted, refusal
from solver_core.formats.tables.table import key_of, spaced

# Beside one time, an abbreviation is an offset. CST and IST are left out, as each means several.
OFFSET_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2},
    **{"eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
}
# Over a whole column, CET is the clock of Central Europe, with its summer time.
_CLOCKS = {
    "UTC": "utc gmt zulu universaltime greenwichmeantime",
    "Europe/London": "gmtbst bstgmt bst uktime uklocaltime ukclocktime britishtime britishsummertime "
    "londontime gmtstandardtime",
    "Europe/Brussels": "cet cest cetcest mez mesz mezmesz centraleuropeantime",
    "Europe/Athens": "eet eest eeteest easterneuropeantime",
    "Europe/Lisbon": "wet wetwest",
    "America/New_York": "ept estedt easterntime",
    "America/Los_Angeles": "pstpdt pacifictime",
}
_CLOCK_OF = {label: name for name, labels in _CLOCKS.items() for label in labels.split()}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-]) ?(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)
_AREA_AND_CITY = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US)/[\w/+-]+")
_ALSO_WORDS = ("z", "wet", "west", "est")
_IN_PROSE = re.compile(
    r"(?<!not )(?<!not in )\b(?:gmt standard time|(?:utc|gmt) ?[+-] ?\d\d?(?::?\d\d)?(?![\d-])"
    r"|gmt ?/ ?bst|bst ?/ ?gmt|wet/west|est/edt"
    r"|pst/pdt|ept|(?:uk|uk local|uk clock|british|british summer|london|universal|greenwich mean"
    r"|(?:central|eastern) european|eastern|pacific)"
    rf" time|{'|'.join(label for label in OFFSET_HOURS if label not in _ALSO_WORDS)})\b(?! offset)"
)


@lru_cache(maxsize=256)
def zone_named(name: str) -> tzinfo | None:
    name = name.strip().replace("−", "-")
    if fixed := _OFFSET.fullmatch(name):
        return timezone(int(fixed[1] + "1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)))
    key = key_of(name)
    if key in OFFSET_HOURS and key not in _CLOCK_OF:
        return timezone(timedelta(hours=OFFSET_HOURS[key]))
    try:
        return ZoneInfo(_CLOCK_OF.get(key, name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def time_zone(name: str) -> tzinfo:
    """The zone that --timezone names."""
    if (zone := zone_named(name)) is None:
        advice = "use a name such as Europe/London or UTC, or an offset like +01:00"
        raise refusal("timezone", f"{quoted(name)} is not a time zone: {advice}")
    return zone


def zones_in(text: str) -> list[tzinfo]:
    """Each zone that a header or a remark mentions."""
    names = _AREA_AND_CITY.findall(text)
    text = _AREA_AND_CITY.sub(" ", text).replace("−", "-")
    names += _IN_PROSE.findall(spaced(text)) + re.findall(r"\bEST\b(?!/)|\bWET\b(?!/)", text)
    return list(dict.fromkeys(zone for name in names if (zone := zone_named(name))))


def without_aliases(zones: list[tzinfo]) -> list[tzinfo]:
    """Europe/Berlin, CEST and GMT+2 side by side are one clock. UTC beside a place is a second."""
    kept: list[tzinfo] = []
    for zone in sorted(zones, key=lambda zone: -len(_offsets(zone))):
        is_utc = _offsets(zone) == {timedelta(0)}
        if not any(_offsets(zone) == _offsets(k) if is_utc else _offsets(zone) <= _offsets(k) for k in kept):
            kept.append(zone)
    return kept


def same_clock(one: tzinfo, other: tzinfo) -> bool:
    return _offsets(one) == _offsets(other)


def _offsets(zone: tzinfo) -> set[timedelta | None]:
    return {datetime(2025, month, 15, tzinfo=UTC).astimezone(zone).utcoffset() for month in (1, 7)}
