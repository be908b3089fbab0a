"""From a request's body to a job that may be queued, or to measurements: within the limits, and valid."""

import hashlib
import json
from collections.abc import Iterator
from datetime import UTC, timedelta
from typing import Any

from pydantic import ValidationError

from app.settings import Settings, variable
from app.store import DAY_AHEAD, STUDY
from app.store.jobs import Submission
from solver_core import InvalidJobError, Job, parse_job
from solver_core.formats.job_json import parse_json, read_job_json
from solver_core.formats.text import decode
from solver_core.schema.correction import Measurements
from solver_core.schema.failure import Fault
from solver_core.schema.parsing import unwrap_import, validation_faults
from solver_core.schema.study import BudgetSweep, Stochastic

# Far more than anyone will read, and few enough that the reply does not stall the API.
_MOST_FAULTS = 10_000
# The field, its size, the size's unit, and the setting that limits it.
Size = tuple[str, float, str, str]


def read_submission(body: bytes, settings: Settings) -> Submission:
    """Raises InvalidJobError."""
    data = unwrap_import(_read_json(body, settings))
    # Counted before validation, which takes long on just the jobs that are too large.
    refuse_oversized(data, settings)
    try:
        job = parse_job(data)
    except InvalidJobError as refusal:
        raise _with_first(refusal.faults) from None
    _refuse_excess(_effort(job), settings)
    document, start = _canonical(job), job.horizon.start.astimezone(UTC)
    return Submission(
        document=document,
        sha256=hashlib.sha256(document.encode()).hexdigest(),
        name=job.name,
        lane=STUDY if job.study else DAY_AHEAD,
        time_limit_s=job.options.time_limit_s,
        kind=job.study.kind if job.study else "schedule",
        horizon_start=start,
        horizon_end=start + timedelta(minutes=job.horizon.step_minutes * len(job.prices.per_mwh)),
    )


def read_measurements(body: bytes, settings: Settings) -> Measurements:
    """Raises InvalidJobError. A reading of NaN passes, so that the answer can name it."""
    data = parse_json(decode(body, "measurements").content, "measurements", settings.max_json_depth)
    try:
        return Measurements.model_validate(data)
    except ValidationError as error:
        raise _with_first(validation_faults(Measurements, error, data)) from None


def _with_first(faults: list[Fault]) -> InvalidJobError:
    if (more := len(faults) - _MOST_FAULTS) > 0:
        faults = [*faults[:_MOST_FAULTS], Fault(field="", message=f"{more} more faults are not listed")]
    return InvalidJobError(faults)


def refuse_oversized(job: object, settings: Settings) -> None:
    """Raises InvalidJobError if a job's JSON, or a part of one, is over a limit. It only counts, so it is quick."""
    _refuse_excess(_counts(job), settings)


def is_same_job(stored: str, submitted: str) -> bool:
    """A job that an earlier version stored lacks the defaults of the fields that were added since."""
    try:
        return _canonical(parse_job(json.loads(stored))) == submitted
    except InvalidJobError:
        return False


def _canonical(job: Job) -> str:
    return job.model_dump_json(exclude_none=True)


def _read_json(body: bytes, settings: Settings) -> object:
    try:
        return read_job_json(body, settings.max_json_depth)
    except InvalidJobError as refusal:
        fault = refusal.faults[0]
        if f"{settings.max_json_depth} levels deep" not in fault.message:
            raise
        named = Fault(field=fault.field, message=f"{fault.message} ({variable('max_json_depth')})")
        raise InvalidJobError([named]) from None


def _refuse_excess(sizes: Iterator[Size], settings: Settings) -> None:
    faults = [
        Fault(field=field, message=f"{size:.15g} {unit} is over the limit of {limit:.15g} ({variable(setting)})")
        for field, size, unit, setting in sizes
        if size > (limit := getattr(settings, setting))
    ]
    if faults:
        raise InvalidJobError(faults)


def _counts(data: object) -> Iterator[Size]:
    network, forecast, devices = (_member(data, name) for name in ("network", "forecast", "devices"))
    buses, steps = _length(_member(network, "buses")), _length(_member(_member(data, "prices"), "per_mwh"))
    yield "network.buses", buses, "buses", "max_buses"
    yield "prices.per_mwh", steps, "steps", "max_steps"
    yield "network.buses", buses * steps, "buses × steps", "max_bus_steps"
    yield "devices", _length(devices), "devices", "max_devices"
    lists = [*network.values()] if isinstance(network, dict) else []
    lists += [_member(forecast, name) for name in ("profiles", "loads", "generation")]
    lists += [
        _member(data, "flexibility"),
        *(_member(_member(data, "uncertainty"), name) for name in ("shared", "history")),
    ]
    lists += [_member(device, "terminals") for device in devices] if isinstance(devices, list) else []
    yield "", sum(map(_length, lists)), "network elements, terminals, offers and forecast entries", "max_elements"


def _effort(job: Job) -> Iterator[Size]:
    yield "options.risk_samples", job.options.risk_samples, "samples", "max_samples"
    yield "options.time_limit_s", job.options.time_limit_s, "seconds", "max_time_limit_s"
    study = job.study
    if isinstance(study, BudgetSweep):
        yield "study.budgets", len(study.budgets or ()), "solves", "max_study_solves"
    if isinstance(study, Stochastic):
        yield "study.runs", study.runs * len(study.scenarios), "solves (runs × rows)", "max_study_solves"
        yield "study.scenarios", max(study.scenarios), "scenarios", "max_study_scenarios"


def _member(data: object, name: str) -> Any:
    return data.get(name) if isinstance(data, dict) else None


def _length(value: object) -> int:
    return len(value) if isinstance(value, list | dict) else 0
