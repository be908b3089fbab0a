"""From the draft's files to a job, or to the faults of all of them. This runs in a helper process."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

from pydantic import ValidationError

from app.http.intake import refuse_oversized
from app.http.routes.imports import Imported, JobOptions, refuse_too_many
from app.http.routes.new_job.fields import IMPORT_FIELDS
from app.settings import Settings
from solver_core import InvalidJobError, parse_job
from solver_core.formats.assembly import ImportedJob, assemble_job
from solver_core.formats.inputs import InputFile, Reading, ReadOptions
from solver_core.formats.job_json import parse_json
from solver_core.formats.networks import import_network
from solver_core.formats.networks.draft import candidate_sites
from solver_core.formats.refusal import fault
from solver_core.formats.series.channels import FORECAST_SHEETS, HISTORY_SHEETS
from solver_core.formats.series.layouts import find_time_table
from solver_core.formats.series.prices import import_prices
from solver_core.schema.failure import Fault
from solver_core.schema.parsing import unwrap_import
from solver_core.schema.topology import trace

Files = Mapping[str, list[InputFile]]

# The importer's notes on what the rest of the form is about to supply.
_SETTLED_BY_THE_FORM = ("There is no device", "The job allows for no forecast error")
# After any byte order mark. A script, an archive or a net's name may hold the word too.
_JSON_WITH_A_NETWORK = re.compile(rb'[\x80-\xff]{0,3}\s*\{.*?"network"\s*:', re.DOTALL)
# The zone is that of the report.
_USED_BY_A_JOB_ALONE = ("encoding", "timezone")
# The files that can have given each part of a job, the likeliest first.
_ORIGINS = {
    "network": ("network",),
    "horizon": ("prices", "network"),
    "prices": ("prices", "network"),
    "forecast": ("forecast", "network"),
    "uncertainty.history": ("history", "devices", "network"),
    "": ("devices", "network"),
}


class _FormOptions(JobOptions):
    # An earlier job has a day of its own.
    day: date | None = None  # type: ignore[assignment]


def read_files(files: Files, values: Mapping[str, str], settings: Settings) -> Imported:
    """Raises InvalidJobError, whose faults name fields of the form."""
    form, files = _options(values), _told_apart(files)
    options = form.options(settings)
    try:
        return _imported(files, form.day, options, settings)
    except InvalidJobError as refusal:
        faults = [placed(found, files) for found in refusal.faults]
    # The importer stops at the first file that it refuses.
    for name in sorted(files.keys() - {found.field for found in faults}):
        faults += _faults_alone(name, files, form.day, options)
    raise InvalidJobError(faults)


def placed(found: Fault, files: Files) -> Fault:
    """The fault under the field that gave its file or its option, or under "" for the form as a whole."""
    if found.message.startswith("there are no prices for"):
        return fault("day", str(found))
    if holder := _holder(found, files):
        return fault(holder, str(found))
    if (name := field_of_flag(found.field)) in IMPORT_FIELDS:
        return fault(name, found.message)
    origins = next(names for part, names in _ORIGINS.items() if found.field.startswith(part)) if found.field else ()
    return fault(next((name for name in origins if name in files), ""), str(found))


def field_of_flag(flag: str) -> str:
    return flag.removeprefix("--").replace("-", "_")


def _holder(found: Fault, files: Files) -> str | None:
    """The field whose file the fault names. Of two names that fit, the longer is meant."""
    fitting = [
        (len(file.name), name)
        for name, held in files.items()
        for file in held
        if re.match(rf"{re.escape(file.name)}(?![\w.\[])", found.field)
    ]
    return max(fitting)[1] if fitting else None


def _options(values: Mapping[str, str]) -> _FormOptions:
    given: dict[str, object] = {}
    for name, declared in IMPORT_FIELDS.items():
        if text := values.get(name):
            lines = [line.strip() for line in text.splitlines() if line.strip()]
            given[name] = lines if declared.widget == "lines" else text
    try:
        return _FormOptions.model_validate(given)
    except ValidationError as error:
        faults = [
            fault(str(detail["loc"][0]) if detail["loc"] else "", detail["msg"].removeprefix("Value error, "))
            for detail in error.errors()
        ]
        raise InvalidJobError(faults) from None


def _told_apart(files: Files) -> Files:
    """Faults and notes know a file by its name, so one that two fields have becomes prices/export.csv."""
    holders = Counter(file_name for held in files.values() for file_name in {file.name for file in held})
    return {
        name: [InputFile(f"{name}/{file.name}", file.data) if holders[file.name] > 1 else file for file in held]
        for name, held in files.items()
    }


def _imported(files: Files, day: date | None, options: ReadOptions, settings: Settings) -> Imported:
    for name, held in files.items():
        refuse_too_many(len(held), name)
    if files.keys() == {"network"} and _is_an_earlier_job(files):
        imported = _earlier_job(files["network"][0], options, settings)
    elif day and {"network", "prices"} <= files.keys():
        devices = files["devices"][0] if "devices" in files else None
        forecast, history = files.get("forecast", []), files.get("history", [])
        imported = assemble_job(files["network"], files["prices"][0], day, forecast, devices, options, history)
    else:
        given = {"network": "network" in files, "prices": "prices" in files, "day": day}
        message = "is required, unless the earlier job stands alone" if _is_an_earlier_job(files) else "is required"
        raise InvalidJobError([fault(name, message) for name, is_given in given.items() if not is_given])
    refuse_oversized(imported.job, settings)
    notes = [note for note in imported.notes if not note.startswith(_SETTLED_BY_THE_FORM)]
    return Imported(job=imported.job, notes=notes, candidate_sites=imported.candidate_sites)


def _earlier_job(file: InputFile, options: ReadOptions, settings: Settings) -> ImportedJob:
    defaults = _FormOptions.model_validate({}).options(settings)
    changed = [name for name in IMPORT_FIELDS if getattr(options, name, None) != getattr(defaults, name, None)]
    if unused := [name for name in changed if name not in _USED_BY_A_JOB_ALONE]:
        message = "has no effect on an earlier job that stands alone; empty it, or choose prices too"
        raise InvalidJobError([fault(name, message) for name in unused])
    text = file.text(options)
    data: Any = unwrap_import(parse_json(text.content, file.name))
    job = parse_job(data)
    notes = ["No prices were chosen, so the job keeps its own prices and its own day.", *text.notes, *job.notes]
    return ImportedJob(data, candidate_sites(job.network, trace(job.network).energised), notes)


def _is_an_earlier_job(files: Files) -> bool:
    held = files.get("network", ())
    return len(held) == 1 and bool(_JSON_WITH_A_NETWORK.match(held[0].data.replace(b"\0", b"")))


def _faults_alone(name: str, files: Files, day: date | None, options: ReadOptions) -> Iterator[Fault]:
    """What is wrong with one field's files, whatever the others hold."""
    held = files[name]
    try:
        if name == "devices" or (name == "network" and _is_an_earlier_job(files)):
            parse_json(held[0].text(options).content, held[0].name)
        elif name == "network":
            import_network(held, options)
        elif name == "prices" and day and not (options.period_ending or options.period_ending_in):
            import_prices(held[0], day, options)
        elif name in ("forecast", "history"):
            for file in held:
                _read_every_number(file, FORECAST_SHEETS if name == "forecast" else HISTORY_SHEETS, options)
    except InvalidJobError as refusal:
        # An option that fits none of these files may be meant for another.
        yield from (placed(found, files) for found in refusal.faults if _holder(found, files) == name)


def _read_every_number(file: InputFile, sheet_words: tuple[str, ...], options: ReadOptions) -> None:
    source = find_time_table(file, sheet_words, Reading(options))
    for column in filter(source.table.holds_numbers, source.data_columns):
        for row in source.table.rows:
            source.table.number(row, column)
