"""What the jobs of all days share: the network with its own loads and generators, and the devices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pydantic import ValidationError

from solver_core.formats.inputs import Entry, InputFile, Reading, ReadOptions
from solver_core.formats.job_json import parse_json
from solver_core.formats.job_notes import OF_THE_NETWORK
from solver_core.formats.networks.reading import is_json, read_network
from solver_core.formats.networks.switching import fix_taps_in_a_mesh, switch_elements
from solver_core.formats.refusal import refusal
from solver_core.formats.shapes import Shape
from solver_core.formats.tables.sheet import Sheet
from solver_core.schema.errors import InvalidJobError
from solver_core.schema.forecast import ENTRY_KINDS, Forecast, Uncertainty
from solver_core.schema.network import Network
from solver_core.schema.parsing import parse_job, unwrap_import

_FROM_OTHER_FILES = ("horizon", "prices", "network", "forecast")
_ONE_STEP = {"horizon": {"start": "2000-01-01T00:00:00Z", "step_minutes": 60}, "prices": {"per_mwh": [0]}}


@dataclass(frozen=True)
class JobBase:
    """`entries` is the job's `forecast`, in which an entry may name a profile that has no values yet.

    `selected` are the groups that shared errors name. `earlier_day` is that of a job that was given as the network.
    """

    job: Entry
    network: Network
    entries: Entry
    selected: set[str]
    earlier_day: str | None
    profile_sheets: Callable[[], list[Sheet]] | None
    shapes: dict[str, Shape]


def read_base(files: Sequence[InputFile], devices: InputFile | None, reading: Reading) -> JobBase:
    """The network may also be a job, or the part of one that `import_network` gave."""
    earlier_day, profile_sheets, entries, shapes = None, None, None, {}
    if job := _own_json(files, reading.options, reading.notes):
        if isinstance(horizon := job.get("horizon"), dict):
            earlier_day = str(horizon.get("start"))[:10]
        _take_its_notes(job, earlier_day, files[0].name, reading)
    else:
        imported = read_network(files, reading)
        job, entries, profile_sheets = imported.job_part(), imported.forecast, imported.profile_sheets
        shapes = imported.shapes
        job.pop("notes", None)
        reading.notes.extend(imported.notes)
    if devices:
        job |= _device_part(devices, reading.options, reading.notes)
    try:
        Network.model_validate(job["network"])
        valid = Forecast.model_validate(entries or job.get("forecast", {}))
        shared = Uncertainty.model_validate(job.get("uncertainty", {})).shared
    except ValidationError:
        parse_job(_ONE_STEP | job)  # Raises the same faults, in the job's own words.
        raise
    if entries is None:
        done = switch_elements(job["network"], reading.options)
        done += fix_taps_in_a_mesh(job["network"]) if done else []
        reading.notes.extend(f"{OF_THE_NETWORK}{files[0].name}: {each}" for each in done)
        _restore_profiles(valid)
    entries = valid.model_dump(exclude_unset=True, exclude_none=True)
    selected = {group for error in shared if isinstance(error.applies_to, list) for group in error.applies_to}
    return JobBase(job, _sound_network(job["network"]), entries, selected, earlier_day, profile_sheets, shapes)


def _sound_network(data: Entry) -> Network:
    """Its series are checked later, against the day's steps."""
    network = Network.model_validate(data)
    try:
        parse_job(_ONE_STEP | {"network": data, "forecast": {}})
    except InvalidJobError as error:
        if faults := [fault for fault in error.faults if "one for each price" not in fault.message]:
            raise InvalidJobError(faults) from None
    return network


def _restore_profiles(forecast: Forecast) -> None:
    """`import network` gives the name of an entry's profile as its group."""
    for entry in (entry for part in ENTRY_KINDS for entry in getattr(forecast, part)):
        if entry.group and not (entry.profile or entry.group in forecast.profiles or isinstance(entry.p_kw, list)):
            entry.profile = entry.group


def _take_its_notes(job: Entry, earlier_day: str | None, where: str, reading: Reading) -> None:
    """Of an earlier job's, only those on its network still hold."""
    notes = job.get("notes", [])
    if not (isinstance(notes, list) and all(isinstance(note, str) for note in notes)):
        return  # A fault, which the job's validation names.
    job.pop("notes", None)
    kept = [note for note in notes if not earlier_day or note.startswith(OF_THE_NETWORK)]
    reading.notes.extend(kept)
    if len(kept) < len(notes):
        reading.note(where, f"its notes on the day {earlier_day} were left out.")


def _own_json(files: Sequence[InputFile], options: ReadOptions, notes: list[str]) -> Entry | None:
    if len(files) != 1 or files[0].is_workbook or b"{" not in files[0].data[:200]:
        return None
    text = files[0].text(options)
    if not (is_json(text.content) and '"network"' in text.content):
        return None
    data = unwrap_import(parse_json(text.content, files[0].name))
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
