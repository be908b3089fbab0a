"""The checks that span a job's fields.

They also run on a job that failed its field checks. There each invalid value is None, whatever its type says, and a
check that needs one is left out.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from solver_core.schema.contingency_checks import contingency_faults
from solver_core.schema.correction_checks import correction_faults
from solver_core.schema.device import Device, Storage
from solver_core.schema.failure import Fault
from solver_core.schema.forecast import ENTRY_KINDS
from solver_core.schema.forecast_checks import forecast_faults, uncertainty_faults
from solver_core.schema.job import Job
from solver_core.schema.network_checks import BusIndex, duplicate_faults, given, named, network_faults, why_not_plain
from solver_core.schema.phase_checks import connection_faults, model_faults
from solver_core.schema.study import study_faults
from solver_core.schema.topology import is_plain, trace


def job_faults(job: Job, incomplete: Sequence[str] = ()) -> list[Fault]:
    """Every inconsistency in the job. `incomplete` lists the fields that failed their own checks."""
    buses = BusIndex()
    faults = network_faults(job.network, buses, incomplete) if job.network else []
    faults += model_faults(job.network, incomplete) if job.network else []
    network_is_sound = bool(job.network) and not faults and not any(field.startswith("network") for field in incomplete)
    steps = len(job.prices.per_mwh) if job.prices else 0
    faults += forecast_faults(job.forecast, buses, incomplete) if job.forecast else []
    faults += uncertainty_faults(job.uncertainty, job.forecast, buses, steps, incomplete) if job.uncertainty else []
    faults += _length_faults(job, steps) if steps else []
    faults += duplicate_faults({"devices": job.devices})
    faults += duplicate_faults({"flexibility": job.flexibility})
    for index, offer in enumerate(job.flexibility):
        faults += buses.faults(f"flexibility[{index}].bus", offer.bus, offer.id, needs_supply=True)
    hours = steps * job.horizon.step_minutes / 60 if job.horizon and job.horizon.step_minutes else 0
    for index, device in enumerate(job.devices):
        path = f"devices[{index}]"
        sound = not any(field.startswith(path) for field in incomplete)
        faults += _device_faults(device, path, buses, sound, hours)
    faults += _option_faults(job, incomplete)
    faults += [*connection_faults(job), *_network_kind_faults(job)] if network_is_sound else []
    faults += correction_faults(job, buses, network_is_sound)
    faults += contingency_faults(job, network_is_sound)
    return faults + study_faults(job)


def _length_faults(job: Job, steps: int) -> Iterator[Fault]:
    for path, values, owner in _series(job):
        if isinstance(values, list) and len(values) != steps:
            message = f"expected {steps} values, one for each price, but received {len(values)}"
            yield Fault(field=path, message=message, ids=named(owner))


def _series(job: Job) -> Iterator[tuple[str, object, str | None]]:
    """Every field that may hold one value for each step: its path, its value and its element's name."""

    def fields(path: str, part: object, owner: str | None, *names: str) -> Iterator[tuple[str, object, str | None]]:
        return ((f"{path}.{name}", getattr(part, name, None), owner) for name in names)

    def listed(path: str, parent: object) -> Iterator[tuple[str, Any]]:
        parts = getattr(parent, path.rpartition(".")[2], None) or []
        return ((f"{path}[{index}]", part) for index, part in enumerate(parts))

    deviations = ("deviation", "deviation_up", "deviation_down")
    for key, values in (getattr(job.forecast, "profiles", None) or {}).items():
        yield f"forecast.profiles.{key}", values, key
    for kind in ENTRY_KINDS:
        for path, entry in listed(f"forecast.{kind}", job.forecast):
            yield from fields(
                path, entry, entry.bus, "p_kw", "q_kvar", "deviation_base_kw", "deviation_base_kvar", *deviations
            )
            yield from fields(f"{path}.curtailment", entry.curtailment, entry.id, "price_per_mwh")
    yield from fields("uncertainty", job.uncertainty, None, "budget", "deviation")
    for path, error in listed("uncertainty.shared", job.uncertainty):
        yield from fields(path, error, error.id, *deviations)
    for path, source in listed("network.sources", job.network):
        yield from fields(path, source, source.bus, "v_pu")
    for path, branch in listed("network.branches", job.network):
        yield from fields(path, branch, branch.id, "max_current_a")
    for path, unit in listed("network.transformers", job.network):
        yield from fields(path, unit, unit.id, "max_loading_percent")
        yield from fields(f"{path}.regulation", unit.regulation, unit.id, "target_pu")
    for path, offer in listed("flexibility", job):
        yield from fields(path, offer, offer.id, "max_kw", "price_per_mwh")
    for path, device in listed("devices", job):
        yield from fields(f"{path}.storage", device.storage, device.id, "reserve_kwh")
        for place, terminal in listed(f"{path}.terminals", device):
            yield from fields(place, terminal, device.id, "available")


def _device_faults(device: Device, path: str, buses: BusIndex, sound: bool, hours: float) -> Iterator[Fault]:
    for index, terminal in enumerate(device.terminals or []):
        yield from buses.faults(f"{path}.terminals[{index}].bus", terminal.bus, device.id, needs_supply=True)
    if sound and len(device.terminals) == 1 and device.storage is None:
        message = "a device needs two or more terminals, or one terminal and storage"
        yield Fault(field=f"{path}.terminals", message=message, ids=[device.id])
    if device.storage is None:
        return
    problems = list(_storage_contradictions(device.storage))
    if sound and hours and not problems and not device.storage.soc_final_nearest:
        problems += _unreachable_final_charge(device, device.storage, hours)
    for name, message in problems:
        yield Fault(field=f"{path}.storage.{name}", message=message, ids=named(device.id))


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
    reserves = storage.reserve_kwh if isinstance(storage.reserve_kwh, list) else [storage.reserve_kwh or 0.0]
    if (highest := max(reserves, default=0.0)) > ceiling:
        yield "reserve_kwh", f"{highest:g} kWh is above the highest permitted charge of {ceiling:g} kWh"
    elif (
        reserves
        and not storage.soc_final_nearest
        and (final := storage.soc_final_kwh) is not None
        and final < reserves[-1]
    ):
        yield "soc_final_kwh", f"{final:g} kWh is below the last step's reserve_kwh of {reserves[-1]:g} kWh; raise it"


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


def _network_kind_faults(job: Job) -> Iterator[Fault]:
    if job.options and job.options.objective == "worst_case" and not is_plain(job.network):
        why = why_not_plain(job.network, trace(job.network))
        message = (
            f"'worst_case' is for a radial, balanced network, and this one {why}; leave it out, or give 'forecast'"
        )
        yield Fault(field="options.objective", message=message)
    if job.correction and job.network.unbalanced:
        message = "is for a balanced network, since its measurements have no phases; leave it out"
        yield Fault(field="correction", message=message)


def _option_faults(job: Job, incomplete: Sequence[str]) -> Iterator[Fault]:
    devices_are_sound = not any(field.startswith("devices") for field in incomplete)
    if job.options and job.options.envelopes and devices_are_sound and not any(each.storage for each in job.devices):
        yield Fault(field="options.envelopes", message="needs a device with storage, and the job has none")
    if job.options and (job.options.method, job.options.solver) in (("fast", "scip"), ("paper", "highs")):
        runs_on = "highs" if job.options.method == "fast" else "scip"
        message = f"method {job.options.method!r} runs on {runs_on} or gurobi, not on {job.options.solver}"
        yield Fault(field="options.solver", message=message)
    if job.uncertainty and not {"uncertainty.budget", "uncertainty.target_pocv"} & set(incomplete):
        automatic = job.uncertainty.budget == "auto"
        if automatic != given(job.uncertainty.target_pocv):
            message = "is required where the budget is 'auto'" if automatic else "has no effect unless budget is 'auto'"
            yield Fault(field="uncertainty.target_pocv", message=message)
        if job.uncertainty.out_of_reach and not automatic:
            yield Fault(field="uncertainty.out_of_reach", message="has no effect unless budget is 'auto'")
