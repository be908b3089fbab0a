"""Which of a job's several files --period-ending and --changes-only are meant for."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

from solver_core.formats.inputs import InputFile, Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.layouts import find_time_table
from solver_core.formats.series.time_index import TimeIndex
from solver_core.formats.tables.sheet import file_title


class SeriesFile(NamedTuple):
    """`flag` is the one that gave it: prices, forecast or history."""

    flag: str
    file: InputFile
    sheet_words: tuple[str, ...]


def reading_for_each(files: Sequence[SeriesFile], day: date, reading: Reading) -> list[Reading]:
    """Meters often end their periods where markets do not, so the flag cannot simply go to every file."""
    options = reading.options
    ending = _named(files, options.period_ending_in, "period_ending_in")
    if options.period_ending and not options.period_ending_in:
        ending = _likely_to_end(files, day, reading) if len(files) > 1 else [True]
        if others := [each.file.name for each, ends in zip(files, ending, strict=True) if not ends]:
            advice = "--period-ending-in names the files that it is for"
            reading.notes.append(f"--period-ending was not applied to {listing(others)}. {advice}.")
    held = _named(files, options.changes_only, "changes_only")
    return [
        replace(reading, options=replace(options, period_ending=ends, changes_only=[each.flag] if holds else ()))
        for each, ends, holds in zip(files, ending, held, strict=True)
    ]


def _named(files: Sequence[SeriesFile], names: Sequence[str], flag: str) -> list[bool]:
    spellings = [(each.flag, each.file.name, file_title(each.file.name)) for each in files]
    for name in (name for name in names if not any(name in own for own in spellings)):
        known = listing(dict.fromkeys(text for own in spellings for text in own[::2]))
        raise refusal(flag, f"{quoted(name)} is not one of {known}")
    return [any(name in own for name in names) for own in spellings]


def _likely_to_end(files: Sequence[SeriesFile], day: date, reading: Reading) -> list[bool]:
    """Files whose times fill whole days only as ends; and forecasts and histories that do not show starts."""
    shown = []
    for each in files:
        trial = Reading(replace(reading.options, period_ending=False, changes_only=()))
        times = TimeIndex(find_time_table(each.file, each.sheet_words, trial), trial, day)
        shown.append(times.marks or times.fills_whole_days_as)
    open_to_it = [each.flag != "prices" for each in files]
    likely = [
        marks == "ends" or (is_open and marks != "starts") for marks, is_open in zip(shown, open_to_it, strict=True)
    ]
    return likely if any(likely) else open_to_it
