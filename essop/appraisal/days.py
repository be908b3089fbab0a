"""The days' jobs. Each is read when it is needed and then dropped, so that a year takes little memory."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_jsonable_python

import solver_core
from essop.appraisal.designs import Design
from solver_core import InvalidJobError, Job, parse_job
from solver_core.formats.job_json import read_job_json
from solver_core.schema.contingency import Contingency
from solver_core.schema.failure import Fault

Json = dict[str, Any]
JobSource = Job | Mapping[str, Any] | str | os.PathLike[str]
_CONTINGENCIES = TypeAdapter(list[Contingency])


@dataclass(frozen=True)
class GivenDay:
    """What is kept of a job between its solves. `label` names it in a fault."""

    source: JobSource
    label: str
    start: datetime
    length: timedelta
    currency: str

    @property
    def date(self) -> date:
        """That of its middle, since a local day may start at 23:00 UTC on the day before."""
        return (self.start + self.length / 2).date()


class DayJob:
    """A day's job, less its own devices."""

    def __init__(self, source: JobSource, label: str) -> None:
        """Raises InvalidJobError."""
        try:
            self.bare, self._for_devices = _split(source)
        except InvalidJobError as error:
            raise InvalidJobError(_under(label, ": ", error.faults)) from None

    def with_design(self, design: Design | None) -> tuple[str, Json]:
        """The job, and a key that changes with anything that could change its result."""
        devices = [device.model_dump(mode="json", exclude_none=True) for device in design.devices] if design else []
        own: Json = {"devices": devices}
        if devices:
            own |= self._for_devices
        if devices and "contingencies" in own:
            own["contingencies"] = [
                _tripping(each, [device["id"] for device in devices]) for each in own["contingencies"]
            ]
        return _digest([_engine_digest(), self._bare_digest, own]), self._bare_json | own

    def faults_with(self, design: Design, path: str) -> list[Fault]:
        try:
            parse_job(self.with_design(design)[1])
        except InvalidJobError as error:
            return _under(path, ".", error.faults)
        return []

    @cached_property
    def _bare_json(self) -> Json:
        return self.bare.model_dump(mode="json", exclude_none=True, exclude={"name", "notes"})

    @cached_property
    def _bare_digest(self) -> str:
        return _digest(self._bare_json)


def check_days(jobs: Iterable[JobSource], designs: Sequence[Design]) -> list[GivenDay]:
    """Raises InvalidJobError for any bad job, and for a design that suits none of them, before anything is solved."""
    if isinstance(jobs, str | os.PathLike | Mapping | Job):
        raise InvalidJobError([Fault(field="jobs", message="must be a list of jobs, or of their files")])
    days, faults = [], []
    misfits: dict[int, list[Fault]] = {index: [] for index in range(len(designs))}
    for number, source in enumerate(jobs):
        label = os.fspath(source) if isinstance(source, str | os.PathLike) else f"jobs[{number}]"
        try:
            day_job = DayJob(source, label)
        except InvalidJobError as error:
            faults += error.faults
            continue
        job = day_job.bare
        length = timedelta(minutes=job.horizon.step_minutes * len(job.prices.per_mwh))
        days.append(GivenDay(source, label, job.horizon.start, length, job.prices.currency))
        misfits = {
            index: earlier or found
            for index, earlier in misfits.items()
            if (found := day_job.faults_with(designs[index], f"designs[{index}]"))
        }
    if not days and not faults:
        faults.append(Fault(field="jobs", message="must not be empty"))
    faults += [
        Fault(field=f"{day.label}: prices.currency", message=f"is {day.currency}, but the first job's is {first}")
        for day in days
        if day.currency != (first := days[0].currency)
    ]
    if faults := faults + [fault for found in misfits.values() for fault in found]:
        raise InvalidJobError(faults)
    return days


def _split(source: JobSource) -> tuple[Job, Json]:
    """The job as it is solved with no device, and the fields that it may have only with one."""
    if isinstance(source, str | os.PathLike):
        data: Any = read_job_json(Path(source).read_bytes())
    else:
        data = source.model_dump(exclude_none=True) if isinstance(source, Job) else source
    for_devices: Json = {}
    if isinstance(data, Mapping):
        data = {**data, "devices": []}
        if (correction := data.pop("correction", None)) is not None:
            for_devices["correction"] = to_jsonable_python(correction)
        if isinstance(options := data.get("options"), Mapping):
            data["options"] = {**options, "envelopes": False}
        listed = _listed_contingencies(data)
        if any(each.trip for each in listed):
            for_devices["contingencies"] = [each.model_dump() for each in listed]
            of_network = (each for each in listed if each.open or each.close or each.rating_factor != 1)
            data["contingencies"] = [each.model_dump(exclude={"trip"}) for each in of_network]
    job = parse_job(data)
    if job.study:
        raise InvalidJobError([Fault(field="study", message="a study has no schedule to appraise; remove it")])
    if "correction" in for_devices:
        # These defaults follow from `correction`, and the day with no device must be judged by the same rules.
        job.options.objective = job.options.objective or "forecast"
        if job.uncertainty.budget == "auto":
            job.uncertainty.out_of_reach = job.uncertainty.out_of_reach or "best"
    if job.uncertainty.budget != "auto":
        job.options.risk_samples = 0
    job.options.attach_least_violating = False
    return job, for_devices


def _listed_contingencies(job: Json) -> list[Contingency]:
    """None for `auto`, or for a bad list, whose faults the job's own check will name."""
    try:
        return _CONTINGENCIES.validate_python(job.get("contingencies"))
    except ValidationError:
        return []


def _tripping(contingency: Json, device_ids: list[str]) -> Json:
    """The loss of a device that the design lacks is taken at its worst: as the loss of all that it has."""
    return contingency if set(contingency["trip"]) <= set(device_ids) else contingency | {"trip": device_ids}


def _under(owner: str, joint: str, faults: Sequence[Fault]) -> list[Fault]:
    return [fault.model_copy(update={"field": joint.join(filter(None, (owner, fault.field)))}) for fault in faults]


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


@cache
def _engine_digest() -> str:
    """Another release may give another result, whatever its version number says."""
    sources = sorted(Path(solver_core.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
