"""One cell's date and time, in the spellings that spreadsheets and market platforms use.

General date parsers pick between 01/02 and 02/01 cell by cell and without a word, so none is used here.
"""

import re
import unicodedata
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from solver_core.formats.inputs import DateOrder
from solver_core.formats.series.zones import OFFSET_HOURS
from solver_core.formats.tables.sheet import Cell, cell_text

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[ ,_]+)(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,]\d+)?)?"
    r" ?(?P<half>[ap])?(?(half)\.?m\.?) ?\(?(?P<zone>[a-z]{1,4})? ?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>[01]?\d)(?::?(?P<zone_minutes>[0-5]\d))?)?\)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ")
_INTERVAL = re.compile(r" [-–] |(?<=:\d\d)/(?=\d{4}-)|(?<=Z)/|(?<= \d\d:\d\d)–")
_COMPACT = re.compile(r"((?:19|20)\d{6})[:t_ ]?([012]\d)([0-5]\d)([0-5]\d)?(z|[+-]\d\d:?\d\d)?")
_TIME_OF_DAY = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]\.?m\.?|z)?"
_TIMES_OF_DAY = re.compile(rf"({_TIME_OF_DAY})(?: ?[-–] ?({_TIME_OF_DAY}))?( \(?[a-z]{{3,4}}\)?|\+\d\d:\d\d)?(?: uhr)?")
_STEP_NUMBER = re.compile(r"(?:hour|hr|he|hh|h|sp|p|period|hora|stunde)?[ _]?(\d{1,3})([ab]?)|h(\d\d?)q([1-4])")


class Stamp(NamedTuple):
    """A time as the clock showed it, and that clock's offset from UTC where the cell states one.

    `closes_day` is true of a midnight written as 24:00.
    """

    clock: datetime
    offset: timedelta | None
    closes_day: bool = False


class OrderNeededError(ValueError):
    """The date has one meaning day first, and another month first."""


def split_interval(cell: Cell) -> tuple[Cell, str]:
    """The start and the end of "start - end". The end is empty for a single time."""
    if not isinstance(cell, str):
        return cell, ""
    start, *rest = _INTERVAL.split(cell, maxsplit=1)
    # "6 Feb 2019 - 00:30" is a single time.
    return (start, rest[0]) if rest and ":" in start else (" ".join([start, *rest]), "")


def clock_text(cell: Cell) -> str | None:
    """A time of day with no date, or "start - end", in a form that can follow a date. None for anything else."""
    if not isinstance(cell, str) or not cell[:1].isdigit():
        return None
    text = " ".join(cell.lower().split())
    if text == "1900-01-01 00:00":  # A spreadsheet's 24:00.
        return "24:00"
    if (hours := re.fullmatch(r"(\d\d?) ?[-–] ?(\d\d?)", text)) and (int(hours[2]) - int(hours[1])) % 24 == 1:
        return f"{hours[1]}:00 - {hours[2]}:00"
    found = _TIMES_OF_DAY.fullmatch(text)
    return " - ".join(time + (found[3] or "") for time in found.groups()[:2] if time) if found else None


def step_number(cell: Cell) -> tuple[int, str] | None:
    """The number of a step in a label such as 7, Hour 3B or H2Q4, and the letter of a repeated hour."""
    found = _STEP_NUMBER.fullmatch(cell_text(cell).lower().removesuffix(".0"))
    if found is None:
        return None
    return (4 * int(found[3]) - 4 + int(found[4]), "") if found[3] else (int(found[1]), found[2])


@lru_cache(maxsize=2**16)
def read_stamp(cell: Cell, order: DateOrder | None) -> Stamp:
    """Raises ValueError, with the cause, for a cell that is not a time."""
    if compact := _COMPACT.fullmatch(cell_text(cell).lower()):
        cell = f"{compact[1]} {compact[2]}:{compact[3]}:{compact[4] or '00'}{compact[5] or ''}"
    if isinstance(cell, float) or re.fullmatch(r"(?:\d{5}|\d{10})(?:[.,]\d+)?|\d{8}|\d{13}", cell):
        return _numeric_stamp(float(str(cell).replace(",", ".")))
    text = " ".join(unicodedata.normalize("NFKC", cell).lower().split())
    clock = _CLOCK.search(text)
    day = _read_date(text[: clock.start()] if clock else text, order)
    midnight = datetime(day.year, day.month, day.day)
    if clock is None:
        return Stamp(midnight, None)
    return Stamp(midnight + _time_of_day(clock), _offset(clock), closes_day=clock["hour"] == "24")


def is_date(cell: Cell) -> bool:
    start = split_interval(cell)[0]
    try:
        read_stamp(start, None)
    except OrderNeededError:
        return True
    except ValueError:
        return False
    return True


def is_written_date(cell: Cell) -> bool:
    """Not a serial number, which could as well be a bus's id or a power."""
    return isinstance(cell, str) and len(cell) > 5 and not re.fullmatch(r"-?\d+[.,]?\d*", cell) and is_date(cell)


def _numeric_stamp(number: float) -> Stamp:
    if 1e12 <= number < 1.9e12:  # Milliseconds.
        number /= 1000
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
    if hour == 24 and not (clock["half"] or int(clock["minute"]) or int(clock["second"] or 0)):
        return timedelta(days=1)
    if hour > (12 if clock["half"] else 23):
        raise ValueError("has no such hour")
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    return timedelta(hours=hour, minutes=int(clock["minute"]), seconds=int(clock["second"] or 0))


def _offset(clock: re.Match[str]) -> timedelta | None:
    if clock["sign"]:
        size = timedelta(hours=int(clock["zone_hours"]), minutes=int(clock["zone_minutes"] or 0))
        return size if clock["sign"] == "+" else -size
    if clock["zone"] and clock["zone"] not in OFFSET_HOURS:
        raise ValueError("names an unknown time zone: write an offset such as +01:00")
    return timedelta(hours=OFFSET_HOURS[clock["zone"]]) if clock["zone"] else None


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
