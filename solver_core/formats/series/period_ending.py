"""Which of a job's several files --period-ending is meant for."""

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
    ending = [False] * len(files)
    for name in options.period_ending_in:
        fits = [name in (each.flag, each.file.name, file_title(each.file.name)) for each in files]
        if not any(fits):
            known = listing(dict.fromkeys(text for each in files for text in (each.flag, file_title(each.file.name))))
            raise refusal("period_ending_in", f"{quoted(name)} is not one of {known}")
        ending = [one or other for one, other in zip(ending, fits, strict=True)]
    if options.period_ending and not options.period_ending_in:
        ending = _likely_to_end(files, day, reading) if len(files) > 1 else [True]
        if others := [each.file.name for each, ends in zip(files, ending, strict=True) if not ends]:
            advice = "--period-ending-in names the files that it is for"
            reading.notes.append(f"--period-ending was not applied to {listing(others)}. {advice}.")
    return [replace(reading, options=replace(options, period_ending=ends)) for ends in ending]


def _likely_to_end(files: Sequence[SeriesFile], day: date, reading: Reading) -> list[bool]:
    """Files whose times fill whole days only as ends; and forecasts and histories that do not show starts."""
    shown = []
    for each in files:
        trial = Reading(replace(reading.options, period_ending=False))
        times = TimeIndex(find_time_table(each.file, each.sheet_words, trial), trial, day)
        shown.append(times.marks or times.fills_whole_days_as)
    open_to_it = [each.flag != "prices" for each in files]
    likely = [
        marks == "ends" or (is_open and marks != "starts") for marks, is_open in zip(shown, open_to_it, strict=True)
    ]
    return likely if any(likely) else open_to_it
