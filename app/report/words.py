"""Numbers and names, as the page writes them."""

import math
import re
import unicodedata
from collections.abc import Sequence

from solver_core.schema.conductors import PhaseName

ABSENT = "–"
LIMIT_NAMES = {
    "current": "current",
    "low_voltage": "low voltage",
    "high_voltage": "high voltage",
    "voltage_collapse": "voltage collapse",
    "tap_range": "tap range",
}
# Control characters, and the marks that would reverse the text that follows an id.
_INVISIBLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def visible(text: str) -> str:
    """The text, with what cannot be seen written as escapes."""
    return _INVISIBLE.sub(lambda found: ascii(found[0])[1:-1], text)


def shortened(text: str, width: int) -> str:
    """For a place with little room. The middle goes, since ids of one family differ at their ends."""
    text = visible(text)
    if any(unicodedata.east_asian_width(character) in "WF" for character in text):
        width = width // 2 + 1
    return text if len(text) <= width else f"{text[: (width - 1) // 2]}…{text[-(width // 2) :]}"


def bus_name(bus: str) -> str:
    """A bare number among other numbers would not read as an id."""
    return f"bus {bus}" if bus.isdigit() else bus


def after_fault(contingency: str | None) -> str:
    """Goes after the name of a broken limit. Empty in the intact network."""
    return "" if contingency is None else f", after the fault “{shortened(contingency, 40)}”"


def phase_name(phase: PhaseName) -> str:
    return "neutral" if phase == "n" else f"phase\xa0{phase}"


def with_phase(words: str, phase: PhaseName | None) -> str:
    """The name of an element or a limit, and its conductor. A balanced network has none to name."""
    return words if phase is None else f"{words}, {phase_name(phase)}"


def number(value: float | None, decimals: int = 2) -> str:
    return ABSENT if value is None else f"{value:z,.{decimals}f}".replace("-", "−")


def money(value: float | None, currency: str) -> str:
    return ABSENT if value is None else f"{number(value)} {currency}"


def energy(kwh: float) -> str:
    return _measure(kwh, 0, "kWh")


def enough_power(kw: float) -> str:
    """Rounded up, since less would not do."""
    return _measure(math.ceil(10 * kw) / 10, 1, "kW")


def inner_range(low: float, high: float) -> str:
    """Rounded inwards, since more would not be safe. One too narrow for that is given as its middle."""
    least, most = math.ceil(round(10 * low, 6)) / 10, math.floor(round(10 * high, 6)) / 10
    return f"{number(least, 1)} to {number(most, 1)}" if least < most else number((low + high) / 2, 1)


def percent(share: float | None, decimals: int = 1) -> str:
    return ABSENT if share is None else _measure(100 * share, decimals, "%")


def quantity(value: float, unit: str) -> str:
    """A current, a voltage or a share, in the unit of a limit."""
    return percent(value) if unit == "share" else _measure(value, 2 if unit == "A" else 4, unit)


def _measure(value: float, decimals: int, unit: str) -> str:
    """A small risk or shortfall never reads as none."""
    least = 10**-decimals
    figure = f"<\xa0{number(least, decimals)}" if 0 < value < least else number(value, decimals)
    return f"{figure}\xa0{unit}"


def count(how_many: int, singular: str, plural: str = "") -> str:
    return f"{how_many:,} {singular if how_many == 1 else plural or f'{singular}s'}"


def first_few(names: Sequence[str], most: int = 3) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
