"""Planning again during the day: the job for the rest of a horizon, from what is measured now."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError

from essop.replies import JobState
from essop.series import drop_first_steps
from solver_core import InvalidJobError, Job, Result, parse_job
from solver_core.schema.device import Device, Storage
from solver_core.schema.failure import Fault
from solver_core.schema.schedule import DeviceSchedule, StorageSchedule
from solver_core.schema.types import Id, Number

_UNMEASURED = "Planned again with no measured charge for "
_CHARGES = TypeAdapter(dict[Id, Number])
# A result's times are whole microseconds, while a step need not be.
_SAME_TIME = timedelta(milliseconds=1)


def replan(
    job: Job | Mapping[str, Any],
    result: Result | JobState | Mapping[str, Any],
    at: datetime | str | None = None,
    soc_kwh: Mapping[str, float] | None = None,
) -> dict[str, Any]:
    """The job for the rest of the horizon, from the step that holds the time `at`, which is now by default.

    `result` is the plan in force: that of this job, or of an earlier replan of it. `soc_kwh` is each battery's measured
    charge, by its device's id. One that is left out starts as planned, and the job's `notes` say so.
    Raises InvalidJobError.
    """
    rest = parse_job(dict(job) if isinstance(job, Mapping) else job)
    if rest.study:
        raise _refusal("study", "a study has no plan in force; give the job that was scheduled")
    plan, charges_kwh, time = _schedule_in(result), _measured_charges(soc_kwh, rest), _time(at)
    *starts, end = rest.horizon.timestamps(len(rest.prices.per_mwh) + 1)
    _require_same_subject(rest, starts, plan)
    # The steps of the job that had passed before the plan began.
    earlier = len(starts) - len(plan.timestamps)
    if not starts[earlier] <= time < end:
        first, last = (moment.astimezone(time.tzinfo).isoformat() for moment in (starts[earlier], end))
        raise _refusal("at", f"{time.isoformat()} is outside the plan, which runs from {first} until {last}")
    step = bisect_right(starts, time) - 1

    drop_first_steps(rest, step)
    rest.horizon.start = starts[step].astimezone(timezone(rest.horizon.start.utcoffset() or timedelta()))
    schedules = {schedule.id: schedule for schedule in plan.devices}
    for device in rest.devices:
        schedule = schedules[device.id]
        if step > 0:
            _start_converters(device, schedule, step - earlier)
        if device.storage and schedule.storage:
            _start_battery(device.storage, schedule.storage, step - earlier, charges_kwh.get(device.id))
    _note_unmeasured(rest, [device.id for device in rest.devices if device.storage and device.id not in charges_kwh])
    return rest.model_dump(mode="json", exclude_unset=True, exclude_none=True)


def _start_converters(device: Device, schedule: DeviceSchedule, plan_step: int) -> None:
    """A plan does not say what came before its own first step. It is in force, so that step's state is today's."""
    for terminal, planned in zip(device.terminals, schedule.terminals, strict=True):
        terminal.initially_on = planned.on[max(plan_step - 1, 0)]


def _start_battery(storage: Storage, planned: StorageSchedule, plan_step: int, measured_kwh: float | None) -> None:
    storage.soc_initial_kwh = planned.soc_kwh[plan_step] if measured_kwh is None else measured_kwh
    if storage.soc_final_kwh is None:
        # The optimiser chose it, and may have passed a limit by its tolerance.
        last_reserve_kwh = storage.reserve_kwh[-1] if isinstance(storage.reserve_kwh, list) else storage.reserve_kwh
        storage.soc_final_kwh = storage.within_limits(max(planned.soc_kwh[-1], last_reserve_kwh))
    storage.soc_final_nearest = True


def _note_unmeasured(job: Job, device_ids: list[str]) -> None:
    notes = [note for note in job.notes if not note.startswith(_UNMEASURED)]
    notes += [f"{_UNMEASURED}{name}: it is taken to be as planned." for name in device_ids]
    if notes != job.notes:
        job.notes = notes


def _schedule_in(given: Result | JobState | Mapping[str, Any]) -> Result:
    """A job's state holds its result."""
    if isinstance(given, Result):
        return given
    content: Any = dict(given) if isinstance(given, BaseModel | Mapping) else {}
    found = content.get("result", content)
    try:
        return Result.model_validate(found)
    except ValidationError:
        cause = f"its job's status is {content['status']}" if content.get("status") and not found else None
        cause = cause or ("it is an error" if content.get("error") else "give a schedule's result, or its job's state")
        raise _refusal("result", f"holds no schedule: {cause}") from None


def _measured_charges(soc_kwh: Mapping[str, float] | None, job: Job) -> dict[str, float]:
    try:
        charges_kwh = _CHARGES.validate_python({} if soc_kwh is None else soc_kwh)
    except ValidationError as error:
        where = error.errors()[0]["loc"][:1]
        message = "must be a finite number of kWh" if where else "must map each device's id to its charge in kWh"
        raise _refusal(".".join(map(str, ("soc_kwh", *where))), message) from None
    batteries = [device.id for device in job.devices if device.storage]
    known = f"the job's are {', '.join(map(repr, batteries))}" if batteries else "the job has none"
    if strangers := [name for name in charges_kwh if name not in batteries]:
        message = f"is not a device with a battery; {known}"
        raise InvalidJobError([Fault(field=f"soc_kwh.{name}", message=message, ids=[name]) for name in strangers])
    return charges_kwh


def _time(at: datetime | str | None) -> datetime:
    """With a fixed offset: Python compares two times of one zone by their clocks, which repeat an hour in autumn."""
    if at is None or at == "now":
        return datetime.now(UTC)
    try:
        time = datetime.fromisoformat(at) if isinstance(at, str) else at
    except ValueError:
        time = None
    if not isinstance(time, datetime) or (offset := time.utcoffset()) is None:
        raise _refusal("at", f"must be a time with its offset, such as 2026-01-15T12:00Z, not {str(at)[:60]!r}")
    return time.replace(tzinfo=timezone(offset))


def _require_same_subject(job: Job, starts: list[datetime], plan: Result) -> None:
    if mismatch := next(_mismatches(job, starts, plan), None):
        raise _refusal("result", f"is not this job's: {mismatch}")


def _mismatches(job: Job, starts: list[datetime], plan: Result) -> Iterator[str]:
    steps = len(plan.timestamps)
    pairs = zip(starts[-steps:], plan.timestamps, strict=False)
    if not 0 < steps <= len(starts) or any(b.tzinfo is None or abs(a - b) > _SAME_TIME for a, b in pairs):
        first = f" from {plan.timestamps[0].isoformat()}" if steps else ""
        yield f"its {steps} steps{first} are not the last of the job's {len(starts)} from {starts[0].isoformat()}"
    schedules = {schedule.id: schedule for schedule in plan.devices}
    for device in job.devices:
        schedule = schedules.get(device.id)
        if schedule is None:
            yield f"it has no schedule for the device {device.id!r}"
        elif _layout(schedule) != _layout(device):
            yield f"its device {device.id!r} has other terminals, or differs in having a battery"
        elif not _has_steps(schedule, steps):
            yield f"its device {device.id!r} lacks a value for some of its {steps} steps"


def _layout(device: Device | DeviceSchedule) -> tuple[list[str], bool]:
    return [terminal.bus for terminal in device.terminals], device.storage is None


def _has_steps(schedule: DeviceSchedule, steps: int) -> bool:
    charges_fit = schedule.storage is None or len(schedule.storage.soc_kwh) == steps + 1
    return charges_fit and all(len(terminal.on) == steps for terminal in schedule.terminals)


def _refusal(field: str, message: str) -> InvalidJobError:
    return InvalidJobError([Fault(field=field, message=message)])
