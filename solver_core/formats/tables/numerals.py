"""Numbers as people write them: 1,234.5 or 1.234,5 or 1 234,5."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.inputs import DecimalMark
from solver_core.formats.tables.sheet import Cell

_PATTERNS: dict[DecimalMark, re.Pattern[str]] = {
    "point": re.compile(r"[+-]?(?:(?:[1-9]\d{0,2}(?:,\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII),
    "comma": re.compile(r"[+-]?(?:(?:[1-9]\d{0,2}(?:\.\d{3})+|\d+)(?:,\d*)?|,\d+)(?:[eE][+-]?\d+)?", re.ASCII),
}
_SPACE_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_CURRENCY_SIGN = re.compile(r"(?<!\d)[£€$] ?| ?[£€$]$")
_DURATION = re.compile(r"PT(?:(\d{1,3})H)?(?:(\d{1,4})M)?(?:(\d{1,5})S)?|(\d{1,4}) ?min(?:ute)?s?", re.IGNORECASE)
_NO_VALUE = frozenset(("", "-", "–", "—", "n/a", "n/e", "na", "#n/a", "nan", "null", "none"))


def is_blank(cell: Cell) -> bool:
    """Whether the cell is empty, or holds one of the usual marks for "no value"."""
    return isinstance(cell, str) and cell.lower() in _NO_VALUE


def readings(text: str) -> dict[DecimalMark, float]:
    """The text's value under each decimal mark that makes a number of it."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    text = _SPACE_BETWEEN_THOUSANDS.sub("", _CURRENCY_SIGN.sub("", text))
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    values: dict[DecimalMark, float] = {}
    if _PATTERNS["point"].fullmatch(text):
        values["point"] = float(text.replace(",", ""))
    if _PATTERNS["comma"].fullmatch(text):
        values["comma"] = float(text.replace(".", "").replace(",", "."))
    return values


def is_figure(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(readings(cell))


def read_duration(text: str) -> timedelta | None:
    """A length of time such as PT30M, PT1H or 15 min."""
    found = _DURATION.fullmatch(text)
    if found is None:
        return None
    return (
        timedelta(hours=int(found[1] or 0), minutes=int(found[2] or found[4] or 0), seconds=int(found[3] or 0)) or None
    )


def evident_decimal_mark(cells: Iterable[Cell]) -> DecimalMark | None:
    """The decimal mark that the cells show beyond doubt, unless they show both or neither."""
    seen: set[DecimalMark] = set()
    for text in {cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)}:
        if len(values := readings(text)) == 1:
            seen.update(values)
    return seen.pop() if len(seen) == 1 else None


def in_doubt(values: dict[DecimalMark, float]) -> bool:
    return len(set(values.values())) > 1


def tidy(value: float) -> float:
    """Drop the noise that a change of units leaves in the last digits."""
    return float(f"{value:.13g}") + 0.0 if math.isfinite(value) else value


def tidy_list(values: NDArray[np.float64]) -> list[float]:
    return [float(f"{value:.13g}") + 0.0 for value in values.tolist()]
