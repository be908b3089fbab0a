"""A whole job from the files that a user has."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from pydantic import ValidationError

from solver_core.formats.inputs import DEFAULTS, Entry, InputFile, ReadOptions
from solver_core.formats.job_json import parse_json
from solver_core.formats.networks.draft import CandidateSite, candidate_sites
from solver_core.formats.networks.reading import import_network, is_json
from solver_core.formats.refusal import refusal
from solver_core.formats.series.forecasts import apply_forecast_table
from solver_core.formats.series.prices import import_prices
from solver_core.schema.forecast import Forecast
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
    forecast: InputFile | None = None,
    devices: InputFile | None = None,
    options: ReadOptions = DEFAULTS,
) -> ImportedJob:
    """A valid job for `day`. The network may also be a job, or the part of one that `import_network` gave."""
    notes: list[str] = []
    if job := _own_json(network, options, notes):
        named_profiles = job.get("forecast", {})
    else:
        imported = import_network(network, options)
        job, named_profiles = imported.job_part(), imported.forecast
        notes += imported.notes
    day_prices = import_prices(prices, day, options)
    notes += day_prices.notes
    job |= day_prices.job_part()
    if devices:
        job |= _device_part(devices, options, notes)
    if forecast:
        try:
            buses = [bus.id for bus in Network.model_validate(job["network"]).buses]
            entries = Forecast.model_validate(named_profiles).model_dump(exclude_unset=True, exclude_none=True)
        except ValidationError:
            parse_job(job | {"forecast": named_profiles})  # Raises the same faults, in the job's own words.
            raise
        job["forecast"] = apply_forecast_table(forecast, buses, entries, day_prices, options, notes)
    else:
        notes.append("There is no forecast table, so loads and generation stay as in the network.")
    valid = parse_job(job)
    if not valid.devices:
        notes.append("There is no device, so the job only checks the network.")
    own_deviations = any(entry.deviation for entry in (*valid.forecast.loads, *valid.forecast.generation))
    if not (valid.uncertainty.budget and (valid.uncertainty.deviation or own_deviations)):
        notes.append("The job allows for no forecast error: set uncertainty.budget and uncertainty.deviation.")
    sites = candidate_sites(valid.network, trace(valid.network).energised)
    return ImportedJob(job, sites, list(dict.fromkeys(notes)))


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
