"""The time zones in which pages can be shown."""

import difflib
from datetime import datetime, timezone
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

_REGIONS = ("Africa", "America", "Antarctica", "Asia", "Atlantic", "Australia", "Europe", "Indian", "Pacific")


@cache
def _names_by_lower_case() -> dict[str, str]:
    # "localtime" would be the server's zone, which is not the reader's.
    return {name.lower(): name for name in available_timezones() - {"localtime", "Factory"}}


def zone_named(name: str) -> ZoneInfo:
    """Raises ValueError, with the nearest name."""
    known, wanted = _names_by_lower_case(), name.strip().lower()
    if wanted in known:
        return ZoneInfo(known[wanted])
    nearest = [found for found in sorted(known) if found.endswith(f"/{wanted}")]
    # Only among places: MST is close to BST in its spelling alone.
    nearest += difflib.get_close_matches(wanted[:60], [found for found in known if "/" in found], n=1)
    advice = f"did you mean {known[nearest[0]]}?" if nearest else "give a name such as Europe/London"
    raise ValueError(f"{name[:60]!r} is not a time zone; {advice}")


@cache
def zone_choices() -> list[str]:
    """For a menu: the names of places, without the older aliases such as US/Eastern."""
    return ["UTC", *sorted(name for name in _names_by_lower_case().values() if name.partition("/")[0] in _REGIONS)]


def abbreviation(moment: datetime) -> str:
    """Such as BST, or UTC-03:00 where the zone has no letters."""
    letters = moment.tzname() or ""
    offset = moment.utcoffset()
    return letters if letters.isalpha() or offset is None else timezone(offset).tzname(None)
