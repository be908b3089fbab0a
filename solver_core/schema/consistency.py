"""The checks that span a job's fields.

They also run on a job that failed its field checks. There each invalid value is None, whatever its type says, and a
check that needs one is left out.
"""

import math
from collections.abc import Iterator, Sequence

from solver_core.schema.device import Device, Storage
from solver_core.schema.failure import Fault
from solver_core.schema.job import Job
from solver_core.schema.network_checks import BusIndex, duplicate_faults, given, network_faults
from solver_core.schema.study import study_faults


def job_faults(job: Job, incomplete: Sequence[str] = ()) -> list[Fault]:
    """Every inconsistency in the job. `incomplete` lists the fields that failed their own checks."""
    buses = BusIndex()
    faults = network_faults(job.network, buses, incomplete) if job.network else []
    steps = len(job.prices.per_mwh) if job.prices else 0
    faults += _forecast_faults(job, buses)
    faults += _length_faults(job, steps) if steps else []
    faults += duplicate_faults({"devices": job.devices})
    hours = steps * job.horizon.step_minutes / 60 if job.horizon and job.horizon.step_minutes else 0
    for index, device in enumerate(job.devices):
        path = f"devices[{index}]"
        sound = not any(field.startswith(path) for field in incomplete)
        faults += _device_faults(device, path, buses, sound, hours)
    faults += _option_faults(job, incomplete)
    return faults + study_faults(job)


def _forecast_faults(job: Job, buses: BusIndex) -> Iterator[Fault]:
    if not job.forecast:
        return
    profiles = job.forecast.profiles
    for kind in ("loads", "generation"):
        for index, entry in enumerate(getattr(job.forecast, kind)):
            path = f"forecast.{kind}[{index}]"
            powers = [power if isinstance(power, list) else [power] for power in (entry.p_kw, entry.q_kvar)]
            yield from buses.faults(f"{path}.bus", entry.bus, needs_supply=any(map(any, powers)))
            if given(entry.profile, profiles) and entry.profile not in profiles:
                message = f"profile {entry.profile!r} is not in forecast.profiles"
                yield Fault(field=f"{path}.profile", message=message, ids=_ids(entry.bus, entry.profile))


def _length_faults(job: Job, steps: int) -> Iterator[Fault]:
    series: list[tuple[str, object, str | None]] = []
    if job.forecast:
        series += [(f"forecast.profiles.{key}", values, key) for key, values in (job.forecast.profiles or {}).items()]
        for kind in ("loads", "generation"):
            for index, entry in enumerate(getattr(job.forecast, kind)):
                for name in ("p_kw", "q_kvar", "deviation"):
                    series.append((f"forecast.{kind}[{index}].{name}", getattr(entry, name), entry.bus))
    if job.uncertainty:
        series += [(f"uncertainty.{name}", getattr(job.uncertainty, name), None) for name in ("budget", "deviation")]
    for path, values, owner in series:
        if isinstance(values, list) and len(values) != steps:
            message = f"expected {steps} values, one for each price, but received {len(values)}"
            yield Fault(field=path, message=message, ids=_ids(owner))


def _device_faults(device: Device, path: str, buses: BusIndex, sound: bool, hours: float) -> Iterator[Fault]:
    for index, terminal in enumerate(device.terminals or []):
        yield from buses.faults(f"{path}.terminals[{index}].bus", terminal.bus, device.id, needs_supply=True)
    if sound and len(device.terminals) == 1 and device.storage is None:
        message = "a device needs two or more terminals, or one terminal and storage"
        yield Fault(field=f"{path}.terminals", message=message, ids=[device.id])
    if device.storage is None:
        return
    problems = list(_storage_contradictions(device.storage))
    if sound and hours and not problems:
        problems += _unreachable_final_charge(device, device.storage, hours)
    for name, message in problems:
        yield Fault(field=f"{path}.storage.{name}", message=message, ids=_ids(device.id))


def _storage_contradictions(storage: Storage) -> Iterator[tuple[str, str]]:
    floor, ceiling, capacity = storage.soc_min_kwh, storage.ceiling_kwh, storage.capacity_kwh
    if not given(floor, ceiling, capacity):
        return
    if ceiling > capacity:
        yield "soc_max_kwh", f"{ceiling:g} kWh is above the capacity of {capacity:g} kWh"
    if floor > ceiling:
        yield "soc_min_kwh", f"{floor:g} kWh is above the highest permitted charge of {ceiling:g} kWh"
    elif (final := storage.soc_final_kwh) is not None and not floor <= final <= ceiling:
        yield "soc_final_kwh", f"{final:g} kWh is outside the limits of {floor:g} to {ceiling:g} kWh"


def _unreachable_final_charge(device: Device, storage: Storage, hours: float) -> Iterator[tuple[str, str]]:
    initial, final = storage.soc_initial_kwh, storage.soc_final_kwh
    if initial is None or final is None or final == storage.within_limits(initial):
        return
    charging = final > initial
    reach_kwh = hours * _top_cell_power_kw(device, storage, charging)
    if abs(final - initial) > reach_kwh * (1 + 1e-9):
        message = (
            f"{final:g} kWh cannot be reached from {initial:g} kWh: in {hours:g} h the device can "
            f"{'charge' if charging else 'discharge'} {max(reach_kwh, 0):.6g} kWh at most"
        )
        yield "soc_final_kwh", message


def _top_cell_power_kw(device: Device, storage: Storage, charging: bool) -> float:
    """The fastest that the cells can charge or discharge, within every rating and after every loss."""
    # Losses take from the power on its way to the cells, and add to it on its way out.
    sign = -1 if charging else 1
    link_kw = sum(t.rating_kva * (1 + sign * (t.loss.c0 + t.loss.c1 + t.loss.c2)) for t in device.terminals)
    rating_kw, dcdc, cells = storage.dcdc_rating_kw or storage.power_kw, storage.dcdc_loss, storage.battery_loss
    through = min(1.0, _before_loss(link_kw / rating_kw, dcdc.c0, dcdc.c1, dcdc.c2, sign))
    at_cells = _before_loss(through * rating_kw / storage.power_kw, cells.aux, 0.0, cells.c2, sign)
    return storage.power_kw * min(1.0, at_cells)


def _before_loss(outer: float, c0: float, c1: float, c2: float, sign: int) -> float:
    """The p for which p − sign·(c0 + c1·p + c2·p²) = outer; infinite where no p is that large."""
    linear, constant = 1 - sign * c1, outer + sign * c0
    discriminant = linear**2 - 4 * sign * c2 * constant
    return math.inf if discriminant < 0 else 2 * constant / (linear + math.sqrt(discriminant))


def _option_faults(job: Job, incomplete: Sequence[str]) -> Iterator[Fault]:
    if job.options and (job.options.method, job.options.solver) in (("fast", "scip"), ("paper", "highs")):
        runs_on = "highs" if job.options.method == "fast" else "scip"
        message = f"method {job.options.method!r} runs on {runs_on} or gurobi, not on {job.options.solver}"
        yield Fault(field="options.solver", message=message)
    if job.uncertainty and not {"uncertainty.budget", "uncertainty.target_pocv"} & set(incomplete):
        automatic = job.uncertainty.budget == "auto"
        if automatic != given(job.uncertainty.target_pocv):
            message = "is required where the budget is 'auto'" if automatic else "has no effect unless budget is 'auto'"
            yield Fault(field="uncertainty.target_pocv", message=message)


def _ids(*names: str | None) -> list[str]:
    return [name for name in names if name is not None]
