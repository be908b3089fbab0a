"""A whole job from the files that a user has."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from pydantic import ValidationError

from solver_core.formats.inputs import DEFAULTS, Entry, InputFile, Reading, ReadOptions
from solver_core.formats.job_json import parse_json
from solver_core.formats.networks.draft import CandidateSite, candidate_sites
from solver_core.formats.networks.reading import is_json, read_network
from solver_core.formats.refusal import refusal
from solver_core.formats.series.channels import FORECAST_SHEETS, HISTORY_SHEETS
from solver_core.formats.series.forecasts import apply_forecast_tables, drop_exceeded_ratings
from solver_core.formats.series.history import import_history
from solver_core.formats.series.period_ending import SeriesFile, reading_for_each
from solver_core.formats.series.prices import PRICE_SHEETS, ImportedPrices, PriceFile
from solver_core.schema.forecast import ENTRY_KINDS, Forecast, Uncertainty
from solver_core.schema.job import Job
from solver_core.schema.network import Network
from solver_core.schema.parsing import parse_job
from solver_core.schema.topology import trace

_FROM_OTHER_FILES = ("horizon", "prices", "network", "forecast")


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
    reading = Reading(options)
    notes = reading.notes
    forecasts = [forecast] if isinstance(forecast, InputFile) else list(forecast or ())
    if job := _own_json(network, options, notes):
        named_profiles = job.get("forecast", {})
    else:
        imported = read_network(network, reading)
        job, named_profiles = imported.job_part(), imported.forecast
        notes += imported.notes

    files = [SeriesFile("prices", prices, PRICE_SHEETS)]
    files += [SeriesFile("forecast", file, FORECAST_SHEETS) for file in forecasts]
    files += [SeriesFile("history", file, HISTORY_SHEETS) for file in history]
    for_prices, *for_others = reading_for_each(files, day, reading)
    day_prices = PriceFile(prices, for_prices.options, day, reading.applied).day(day)
    notes += day_prices.notes
    job |= day_prices.job_part()
    if devices:
        job |= _device_part(devices, options, notes)
    if forecasts:
        job["forecast"] = _forecast_part(job, named_profiles, forecasts, day_prices, for_others[: len(forecasts)])
    else:
        notes.append("There is no forecast table, so loads and generation stay as in the network.")
    if history:
        _add_history(job, history, day_prices, for_others[len(forecasts) :])
    reading.refuse_idle_flags()
    valid = parse_job(job)
    sites = candidate_sites(valid.network, trace(valid.network).energised)
    return ImportedJob(job, sites, list(dict.fromkeys(notes + _what_the_job_lacks(valid))))


def _forecast_part(
    job: Entry, named_profiles: Entry, files: list[InputFile], prices: ImportedPrices, readings: list[Reading]
) -> Entry:
    try:
        buses = [bus.id for bus in Network.model_validate(job["network"]).buses]
        entries = Forecast.model_validate(named_profiles).model_dump(exclude_unset=True, exclude_none=True)
        shared = Uncertainty.model_validate(job.get("uncertainty", {})).shared
    except ValidationError:
        parse_job(job | {"forecast": named_profiles})  # Raises the same faults, in the job's own words.
        raise
    # A shared error may select an entry by its profile, which a column for its bus takes away.
    groups = {group for error in shared if isinstance(error.applies_to, list) for group in error.applies_to}
    for entry in (entry for part in ENTRY_KINDS for entry in entries.get(part, []) if entry.get("profile") in groups):
        entry.setdefault("group", entry["profile"])
    forecast = apply_forecast_tables(files, buses, entries, prices, readings)
    drop_exceeded_ratings(forecast, len(prices.per_mwh), readings[0])
    return forecast


def _add_history(job: Entry, files: Sequence[InputFile], prices: ImportedPrices, readings: list[Reading]) -> None:
    """It replaces any that the job has. The rest is checked first, less a deviation that needs the history."""
    uncertainty = job.get("uncertainty", {})
    if isinstance(uncertainty, dict):
        job_so_far = parse_job({key: value for key, value in job.items() if key not in ("uncertainty", "study")})
        job["uncertainty"] = uncertainty | {"history": import_history(files, job_so_far, prices, readings)}


def _what_the_job_lacks(job: Job) -> list[str]:
    notes = [] if job.devices else ["There is no device, so the job only checks the network."]
    entries = (*job.forecast.loads, *job.forecast.generation)
    own_deviations = any(entry.deviation or entry.deviation_up or entry.deviation_down for entry in entries)
    if not (job.uncertainty.shared or (job.uncertainty.budget and (job.uncertainty.deviation or own_deviations))):
        notes.append("The job allows for no forecast error: set uncertainty.budget and uncertainty.deviation.")
    return notes


def _own_json(files: Sequence[InputFile], options: ReadOptions, notes: list[str]) -> Entry | None:
    if len(files) != 1 or files[0].is_workbook:
        return None
    if b"{" not in files[0].data[:200]:
        return None
    text = files[0].text(options)
    data = parse_json(text.content, files[0].name) if is_json(text.content) and '"network"' in text.content else None
    if not isinstance(data, dict) or "network" not in data:
        return None
    notes += text.notes
    return data


def _device_part(file: InputFile, options: ReadOptions, notes: list[str]) -> Entry:
    """One device, a list of them, or the job's remaining fields, such as `devices` and `uncertainty`."""
    text = file.text(options)
    notes += text.notes
    data = parse_json(text.content, file.name)
    if not isinstance(data, dict):
        return {"devices": data}
    if {"id", "terminals", "storage"} & set(data):
        return {"devices": [data]}
    if clashing := [name for name in _FROM_OTHER_FILES if name in data]:
        raise refusal(file.name, f"{clashing[0]} comes from the other files, so it cannot stand here")
    return data
