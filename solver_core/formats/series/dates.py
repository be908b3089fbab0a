"""One cell's date and time, in the spellings that spreadsheets and market platforms use.

General date parsers pick between 01/02 and 02/01 cell by cell and without a word, so none is used here.
"""

import re
import unicodedata
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from solver_core.formats.inputs import DateOrder
from solver_core.formats.tables.sheet import Cell

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[ ,_]+)(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,]\d+)?)?"
    r" ?(?P<half>[ap])?(?(half)\.?m\.?) ?\(?(?P<zone>[a-z]{1,4})? ?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>[01]?\d)(?::?(?P<zone_minutes>[0-5]\d))?)?\)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ")
_INTERVAL = re.compile(r" [-–] ")


class Stamp(NamedTuple):
    """A time as the clock showed it, and that clock's offset from UTC where the cell states one."""

    clock: datetime
    offset: timedelta | None


class OrderNeededError(ValueError):
    """The date has one meaning day first, and another month first."""


def split_interval(cell: Cell) -> tuple[Cell, str]:
    """The start and the end of "start - end". The end is empty for a single time."""
    if not isinstance(cell, str):
        return cell, ""
    start, *rest = _INTERVAL.split(cell, maxsplit=1)
    # "6 Feb 2019 - 00:30" is a single time.
    return (start, rest[0]) if rest and ":" in start else (" ".join([start, *rest]), "")


def read_stamp(cell: Cell, order: DateOrder | None) -> Stamp:
    """Raises ValueError, with the cause, for a cell that is not a time."""
    if isinstance(cell, float) or re.fullmatch(r"\d{5}(?:[.,]\d+)?|\d{8}|\d{10}", cell):
        return _numeric_stamp(float(str(cell).replace(",", ".")))
    text = " ".join(unicodedata.normalize("NFKC", cell).lower().split())
    clock = _CLOCK.search(text)
    day = _read_date(text[: clock.start()] if clock else text, order)
    midnight = datetime(day.year, day.month, day.day)
    return Stamp(midnight + _time_of_day(clock), _offset(clock)) if clock else Stamp(midnight, None)


def is_date(cell: Cell) -> bool:
    start = split_interval(cell)[0]
    try:
        read_stamp(start, None)
    except OrderNeededError:
        return True
    except ValueError:
        return False
    return True


def _numeric_stamp(number: float) -> Stamp:
    if 20_000 <= number < 80_000:
        return Stamp(_SPREADSHEET_EPOCH + timedelta(minutes=round(number * 1440)), None)
    if 19_000_000 < number < 30_000_000 and number.is_integer():
        return Stamp(datetime.strptime(str(int(number)), "%Y%m%d"), None)
    # Ten digits from 1.9e9 on could as well be YYYYMMDDHH.
    if 1e9 <= number < 1.9e9:
        return Stamp(datetime(1970, 1, 1) + timedelta(seconds=number), timedelta(0))
    raise ValueError("is not a date and time")


def _time_of_day(clock: re.Match[str]) -> timedelta:
    hour = int(clock["hour"])
    if hour == 24:
        raise ValueError("has the hour 24, so the times mark the end of each step: give each step's start")
    if hour > (12 if clock["half"] else 23):
        raise ValueError("has no such hour")
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    return timedelta(hours=hour, minutes=int(clock["minute"]), seconds=int(clock["second"] or 0))


def _offset(clock: re.Match[str]) -> timedelta | None:
    if clock["sign"]:
        size = timedelta(hours=int(clock["zone_hours"]), minutes=int(clock["zone_minutes"] or 0))
        return size if clock["sign"] == "+" else -size
    if clock["zone"] and clock["zone"] not in _ZONE_HOURS:
        raise ValueError("names an unknown time zone: write an offset such as +01:00")
    return timedelta(hours=_ZONE_HOURS[clock["zone"]]) if clock["zone"] else None


@lru_cache(maxsize=4096)
def _read_date(text: str, order: DateOrder | None) -> date:
    text = _WEEKDAY.sub("", text)
    if re.fullmatch(r"\d{5}|\d{8}", text):
        return _numeric_stamp(float(text)).clock.date()
    parts = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text).strip(".,"))
    numbers = [part for part in parts if re.fullmatch(r"[0-9]{1,2}|[0-9]{4}", part)]
    named = [index for index, month in enumerate(_MONTHS, 1) for part in parts if part[2:] and month.startswith(part)]
    if len(parts) != 3 or len(numbers) + len(named) != 3 or len(named) > 1:
        raise ValueError("is not a date and time: write it like 2026-01-31 18:30")
    if named:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _calendar_date(year, named[0], int(day))
    if len(numbers[0]) == 4:
        return _calendar_date(numbers[0], int(numbers[1]), int(numbers[2]))
    first, second = int(numbers[0]), int(numbers[1])
    if order is None and "." not in text and first != second:
        raise OrderNeededError
    day_number, month = (second, first) if order == "month-first" else (first, second)
    return _calendar_date(numbers[2], month, day_number)


def _calendar_date(year: str, month: int, day: int) -> date:
    full_year = int(year) if len(year) == 4 else 2000 + int(year)
    if not 1900 < full_year < 2999:
        raise ValueError("has a year outside 1901 to 2998")
    try:
        return date(full_year, month, day)
    except ValueError:
        raise ValueError("is not a date in the calendar") from None
