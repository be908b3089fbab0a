"""A whole job, or one for each of many days, from the files that a user has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

from solver_core.formats.inputs import DEFAULTS, Entry, InputFile, Reading, ReadOptions
from solver_core.formats.job_base import read_base
from solver_core.formats.job_flags import allow_curtailment, security_part
from solver_core.formats.job_notes import job_notes
from solver_core.formats.networks.draft import CandidateSite, candidate_sites
from solver_core.formats.refusal import listing, refusal
from solver_core.formats.series.channel import CATCH_ALL
from solver_core.formats.series.channels import FORECAST_SHEETS, HISTORY_SHEETS
from solver_core.formats.series.entries import ForecastBuilder, drop_exceeded_ratings
from solver_core.formats.series.forecasts import ForecastTables, Target
from solver_core.formats.series.history import HistoryTables
from solver_core.formats.series.layouts import TimeTable, find_time_table, time_table_among
from solver_core.formats.series.own_shapes import own_series
from solver_core.formats.series.period_ending import SeriesFile, reading_for_each
from solver_core.formats.series.places import Places
from solver_core.formats.series.prices import PRICE_SHEETS, ImportedPrices, PriceFile
from solver_core.formats.series.signal import Floats
from solver_core.formats.tables.sheet import cell_text
from solver_core.schema.errors import InvalidJobError
from solver_core.schema.job import Job
from solver_core.schema.parsing import parse_job
from solver_core.schema.topology import trace

MOST_DAYS = 3660


@dataclass(frozen=True)
class ImportedJob:
    job: dict[str, Any]
    candidate_sites: list[CandidateSite]
    notes: list[str]


def assemble_job(
    network: Sequence[InputFile],
    prices: InputFile,
    day: date,
    forecast: InputFile | Sequence[InputFile] | None = None,
    devices: InputFile | None = None,
    options: ReadOptions = DEFAULTS,
    history: Sequence[InputFile] = (),
) -> ImportedJob:
    """A valid job for `day`. The network may also be a job, or the part of one that `import_network` gave."""
    forecasts = [forecast] if isinstance(forecast, InputFile) else list(forecast or ())
    return JobFiles(network, prices, (day, day), forecasts, devices, options, history).job_for(day)


class JobFiles:
    """The files, read once. What is wrong with them on every day is refused here, and the rest day by day.

    The jobs of different days share the parts that are the same, such as the network.
    """

    def __init__(
        self,
        network: Sequence[InputFile],
        prices: InputFile,
        first_and_last: tuple[date, date],
        forecasts: Sequence[InputFile] = (),
        devices: InputFile | None = None,
        options: ReadOptions = DEFAULTS,
        history: Sequence[InputFile] = (),
    ) -> None:
        first, last = first_and_last
        if not 0 <= (last - first).days < MOST_DAYS:
            raise refusal("last_day", f"must be from {first} to {MOST_DAYS} days later, not {last}")
        if options.forecast_from_history and not history:
            raise refusal("forecast_from_history", "it needs past measurements: give --history")
        self.days = [first + timedelta(days=count) for count in range((last - first).days + 1)]
        self._reading = reading = Reading(options)
        self._base = base = read_base(network, devices, reading)
        self._security = security_part(base.job, options)
        self._places = Places(base.network, base.entries)
        self.candidate_sites = candidate_sites(base.network, trace(base.network).energised)

        files = [SeriesFile("prices", prices, PRICE_SHEETS)]
        files += [SeriesFile("forecast", file, FORECAST_SHEETS) for file in forecasts]
        files += [SeriesFile("history", file, HISTORY_SHEETS) for file in history]
        readings = reading_for_each(files, first, reading)
        self._prices_on = lambda day: PriceFile(prices, readings[0].options, day, reading.applied)
        self._prices = self._prices_on(first)
        some_day = self._first_prices()
        tables = [
            (find_time_table(each.file, each.sheet_words, own), own)
            for each, own in zip(files[1:], readings[1:], strict=True)
        ]
        self._sources = tables[: len(forecasts)] or self._profiles_of_the_network()
        self._tables = ForecastTables(self._sources, self._places, some_day)
        self._tables_day = some_day.start.date()
        self._history = None
        if history:
            has_entry = {(part, entry["bus"]) for part, own in self._places.entries.items() for entry in own}
            has_entry |= {(t.part, t.place.name) for t in self._tables.signals if t.place.kind == "bus" and t.part}
            self._history = HistoryTables(tables[len(forecasts) :], self._places, has_entry, some_day, last)
        reading.refuse_idle_flags()

    def _day_prices(self, day: date) -> ImportedPrices:
        return (self._prices if self._prices.has_dates or day == self.days[0] else self._prices_on(day)).day(day)

    def _first_prices(self) -> ImportedPrices:
        errors = []
        for day in self.days:
            try:
                return self._day_prices(day)
            except InvalidJobError as error:
                errors.append(error)
        raise errors[0]

    def _profiles_of_the_network(self) -> list[tuple[TimeTable, Reading]]:
        """SimBench's, if they are asked for or are of the job's year."""
        options = self._reading.options
        sheets = self._base.profile_sheets() if self._base.profile_sheets else []
        years = {str(day.year) for day in self.days}
        dated = [cell_text(cell) for sheet in sheets for cell in sheet.rows[1].cells if isinstance(cell, str)]
        if sheets and not options.forecast_day and not any(year in text for year in years for text in dated):
            advice = "--forecast-day YYYY-MM-DD takes one of their days"
            self._reading.notes.append(f"The network's own profiles are of another year, and were not used. {advice}.")
            return []
        reading = replace(self._reading, options=replace(options, period_ending=False, changes_only=()))
        return [(time_table_among(sheet.where, [sheet], FORECAST_SHEETS, reading), reading) for sheet in sheets]

    def job_for(self, day: date) -> ImportedJob:
        """--forecast-day is for the first day, and moves on with the others."""
        options = self._reading.options
        if options.forecast_day:
            options = replace(options, forecast_day=options.forecast_day + (day - self.days[0]))
        reading, prices = Reading(options), self._day_prices(day)
        job = self._base.job | prices.job_part() | self._security
        series = self._series_on(prices, reading)
        if self._history:
            rows, made = self._history.on(prices, reading)
            series = made | series
            job["uncertainty"] = job.get("uncertainty", {}) | {"history": rows}
        elif self._base.earlier_day and job.get("uncertainty", {}).get("history"):
            reading.notes.append(f"The history is that of the earlier job, of {self._base.earlier_day}.")
        if (own := own_series(self._base.shapes, series, self._places, prices, reading)) or series:
            job["forecast"] = self._forecast(series, own, len(prices.per_mwh), reading)
        else:
            stay = f"in the earlier job, of {self._base.earlier_day}" if self._base.earlier_day else "in the network"
            reading.notes.append(f"There is no forecast table, so loads and generation stay as {stay}.")
        allow_curtailment(job, reading)
        valid = parse_job(job)
        notes = list(dict.fromkeys(self._reading.notes + prices.notes + reading.notes))
        # What the job lacks is plain from the job itself, and may be supplied later.
        if kept := job_notes([*valid.notes, *notes]):
            job["notes"] = kept
        return ImportedJob(job, self.candidate_sites, notes + _what_the_job_lacks(valid))

    def _series_on(self, prices: ImportedPrices, reading: Reading) -> dict[Target, Floats]:
        tables = self._tables
        if prices.start.date() != self._tables_day and any(source.times.date is None for source, _ in self._sources):
            tables = ForecastTables(self._sources, self._places, prices)
        return tables.on(prices, reading)

    def _forecast(self, series: dict[Target, Floats], own: dict[Target, Floats], steps: int, reading: Reading) -> Entry:
        where = listing(source.file_name for source, _ in self._sources) or (self._history and self._history.where)
        where = where or "The network's profiles"
        builder = ForecastBuilder(own | series, self._places, self._base.selected, where, reading)
        forecast, uncovered = builder.build(trusted=own)
        drop_exceeded_ratings(forecast, steps, reading)
        of_that_day = f"keep the values of the earlier job, of {self._base.earlier_day}, and not of this day"
        if names := dict.fromkeys(f"{CATCH_ALL[part]} at {entry['bus']}" for part, entry in uncovered):
            stay = of_that_day if self._base.earlier_day else "stay as in the network"
            reading.note(where, f"no column covers these, which {stay}: {listing(names)}.")
        return forecast


def _what_the_job_lacks(job: Job) -> list[str]:
    notes = [] if job.devices else ["There is no device, so the job only checks the network."]
    entries = (*job.forecast.loads, *job.forecast.generation)
    own_deviations = any(entry.deviation or entry.deviation_up or entry.deviation_down for entry in entries)
    if not (job.uncertainty.shared or (job.uncertainty.budget and (job.uncertainty.deviation or own_deviations))):
        notes.append("The job allows for no forecast error: set uncertainty.budget and uncertainty.deviation.")
    return notes
