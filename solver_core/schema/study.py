"""The studies that a job can ask for in place of a schedule, and the checks that tie them to the rest of the job."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from solver_core.schema.device import Device
from solver_core.schema.failure import Fault
from solver_core.schema.network_checks import duplicate_faults
from solver_core.schema.types import Count, Flag, Id, Input, NonNegative, Number, Share

if TYPE_CHECKING:
    from solver_core.schema.job import Job

AtLeastOne = Annotated[Count, Field(ge=1)]
# 0.8 is a loss of 0.25 per unit, the most that a loss coefficient may be.
Efficiency = Annotated[Share, Field(ge=0.8)]
# What rounding three phases for a file may leave between their sum and the total.
_SAME_KW = 0.01


class BudgetSweep(Input):
    """The price of robustness: solve the job at several budgets, and try each schedule on the same random days."""

    kind: Literal["budget_sweep"]
    """Which study."""
    budgets: Annotated[list[Count], Field(min_length=1)] | None = None
    """The values of Γ, each a number of buses. If absent: 0, 1, 2, 4, 8 and so on, up to every uncertain bus."""


class LossModels(Input):
    """Schedule with constant efficiencies, and cost that schedule with the job's own loss model."""

    kind: Literal["loss_models"]
    """Which study."""
    converter_efficiency: Efficiency | None = None
    """The benchmark's efficiency for every AC-DC converter, as a share. If absent, each one's own at full load."""
    storage_efficiency: Efficiency | None = None
    """The benchmark's one-way efficiency for every battery with its DC-DC converter, as a share. If absent, each
    one's own at full load."""


class Stochastic(Input):
    """Two-stage stochastic programming on sampled days, beside the robust schedule."""

    kind: Literal["stochastic"]
    """Which study."""
    scenarios: list[AtLeastOne] = Field(default=[2, 5, 10], min_length=1)
    """The numbers of sampled days to schedule for. Each gives one row."""
    runs: AtLeastOne = 20
    """Number of times to repeat each row, on new samples."""


class GivenTerminal(Input):
    """What one AC-DC converter is to do. Each list has one value for each step."""

    bus: Id
    """The id of its bus."""
    p_kw: list[Number]
    """Active power, in kW, positive into the network."""
    q_kvar: list[Number] | None = None
    """Reactive power, in kvar, positive into the network. Zero if absent."""
    on: list[Flag] | None = None
    """Whether it is energised. If absent, wherever it carries power."""
    loss_kw: list[Number] | None = None
    """Its loss in kW, as a result lists it. Not used: losses are computed afresh."""
    phase_p_kw: Annotated[list[list[Number]], Field(min_length=3, max_length=3)] | None = None
    """For a terminal with `per_phase`: each phase's active power, in kW. A third of `p_kw` each if absent."""
    phase_q_kvar: Annotated[list[list[Number]], Field(min_length=3, max_length=3)] | None = None
    """Likewise each phase's reactive power, in kvar."""


class GivenStorage(Input):
    """What one battery is to do. Each list has one value for each step, but `soc_kwh` one more."""

    p_kw: list[Number]
    """Power at the cells, in kW, positive discharging."""
    dcdc_on: list[Flag] | None = None
    """Whether the DC-DC converter is energised. If absent, wherever it carries power."""
    soc_kwh: list[Number] | None = None
    """Charge, in kWh. Only the first value is used, and only where the device has no `soc_initial_kwh`."""
    dcdc_loss_kw: list[Number] | None = None
    """The DC-DC converter's loss in kW, as a result lists it. Not used."""
    battery_loss_kw: list[Number] | None = None
    """The battery's loss in kW, as a result lists it. Not used."""
    reserve_kwh: list[Number] | None = None
    """The least charge in kWh, as a result lists it. Not used."""
    ceiling_kwh: list[Number] | None = None
    """The most charge in kWh, as a result lists it. Not used."""
    envelope: dict[str, Any] | None = None
    """Its envelope, as a result lists it. Not used."""


class GivenDevice(Input):
    """What one device is to do."""

    id: Id
    """The id of one of the job's devices."""
    terminals: list[GivenTerminal] = Field(min_length=1)
    """Its terminals, in the job's order."""
    storage: GivenStorage | None = None
    """Its battery, if it has one."""


class GivenCaps(Input):
    """The caps on one generator. Each list has one value for each step."""

    id: Id
    """The id of one of the job's generators that has `curtailment`."""
    cap_kw: list[NonNegative | None]
    """The most that it may generate, in kW; null where it has no cap."""
    bus: Id | None = None
    """The id of its bus, as a result lists it. Not used."""
    curtailed_kw: list[Number] | None = None
    """What the cap takes away in kW, as a result lists it. Not used."""


class GivenFlexibility(Input):
    """What is bought of one offer."""

    id: Id
    """The id of one of the job's offers."""
    kw: list[NonNegative]
    """The change in demand in each step, in the offer's direction, in kW."""
    bus: Id | None = None
    """The id of its bus, as a result lists it. Not used."""
    direction: Literal["less_demand", "more_demand"] | None = None
    """The offer's direction, as a result lists it. Not used."""


class Evaluation(Input):
    """Check a given schedule against the job's forecast, limits and uncertainty."""

    kind: Literal["evaluation"]
    """Which study."""
    devices: list[GivenDevice] = []
    """The schedule of each of the job's devices. A result's `devices` will do as they are."""
    curtailment: list[GivenCaps] = []
    """Caps, as in a result. A generator that is not listed has none."""
    flexibility: list[GivenFlexibility] = []
    """Flexibility, as in a result. Nothing is bought of an offer that is not listed."""


Study = Annotated[BudgetSweep | LossModels | Stochastic | Evaluation, Field(discriminator="kind")]


def study_faults(job: "Job") -> list[Fault]:
    """What keeps the job's study, or its `auto` budget, from running. Any invalid value in the job may be None."""
    study = getattr(job, "study", None)
    automatic = bool(job.uncertainty) and job.uncertainty.budget == "auto"
    faults = []
    if automatic and study:
        faults.append(Fault(field="uncertainty.budget", message="must be a number in a job with a study, not 'auto'"))
    if job.options and job.options.risk_samples == 0 and (automatic or isinstance(study, Stochastic)):
        needed_by = "budget 'auto'" if automatic else "a stochastic study"
        faults.append(Fault(field="options.risk_samples", message=f"must be above 0: {needed_by} measures PoCV"))
    if isinstance(study, Stochastic) and job.options and job.options.method == "paper":
        faults.append(Fault(field="options.method", message="must be 'fast' in a stochastic study"))
    if isinstance(study, LossModels | Stochastic) and not job.devices:
        faults.append(Fault(field="devices", message=f"must not be empty: the study {study.kind!r} compares schedules"))
    for name in ("correction", "contingencies"):
        if study and getattr(job, name) and not isinstance(study, Evaluation):
            faults.append(Fault(field=name, message="is taken by no study but an evaluation; leave it out"))
    if study and job.options and job.options.envelopes:
        faults.append(Fault(field="options.envelopes", message="is taken by no study; leave it out"))
    if isinstance(study, Evaluation):
        faults += _schedule_faults(job, study)
        faults += _lever_faults(job, study)
    return faults


def _schedule_faults(job: "Job", study: Evaluation) -> Iterator[Fault]:
    steps = len(job.prices.per_mwh) if job.prices else 0
    devices = {device.id: device for device in job.devices}
    seen: set[str] = set()
    for index, given in enumerate(study.devices):
        path = f"study.devices[{index}]"
        if given.id in seen:
            yield Fault(field=f"{path}.id", message=f"{given.id!r} has a schedule already", ids=[given.id])
        elif given.id in devices:
            yield from _mismatches(given, devices[given.id], path)
        elif None not in devices:
            yield Fault(field=f"{path}.id", message=f"{given.id!r} is not one of the job's devices", ids=[given.id])
        seen.add(given.id)
        yield from _length_faults(given, path, steps) if steps else ()
    for name in devices:
        if name is not None and name not in seen:
            yield Fault(field="study.devices", message=f"has no schedule for the device {name!r}", ids=[name])


def _lever_faults(job: "Job", study: Evaluation) -> Iterator[Fault]:
    steps = len(job.prices.per_mwh) if job.prices else 0
    generators = [entry for entry in job.forecast.generation if entry.curtailment] if job.forecast else []
    levers = (
        ("curtailment", "cap_kw", "generators with curtailment", {entry.id for entry in generators}),
        ("flexibility", "kw", "offers", {offer.id for offer in job.flexibility}),
    )
    for name, series, what, known in levers:
        yield from duplicate_faults({f"study.{name}": getattr(study, name)})
        for index, given in enumerate(getattr(study, name)):
            path, values = f"study.{name}[{index}]", getattr(given, series)
            if given.id not in known and None not in known:
                yield Fault(field=f"{path}.id", message=f"{given.id!r} is not one of the job's {what}", ids=[given.id])
            if steps and len(values) != steps:
                message = f"expected {steps} values for the job's {steps} steps, but received {len(values)}"
                yield Fault(field=f"{path}.{series}", message=message, ids=[given.id])


def _mismatches(given: GivenDevice, device: Device, path: str) -> Iterator[Fault]:
    buses, given_buses = ([terminal.bus for terminal in part.terminals] for part in (device, given))
    if buses and None not in buses and buses != given_buses:
        message = f"are at the buses {given_buses}, but the device's are at {buses}"
        yield Fault(field=f"{path}.terminals", message=message, ids=[given.id])
    for index, (own, terminal) in enumerate(zip(given.terminals, device.terminals, strict=False)):
        for message, name in _phase_mismatches(own, terminal.per_phase):
            yield Fault(field=f"{path}.terminals[{index}].{name}", message=message, ids=[given.id])
    if (given.storage is None) != (device.storage is None):
        message = "is required: the device has a battery" if device.storage else "is given, but the device has none"
        yield Fault(field=f"{path}.storage", message=message, ids=[given.id])
    elif given.storage and device.storage and device.storage.soc_initial_kwh is None and not given.storage.soc_kwh:
        message = "is required where the device has no soc_initial_kwh"
        yield Fault(field=f"{path}.storage.soc_kwh", message=message, ids=[given.id])


def _phase_mismatches(given: GivenTerminal, per_phase: bool) -> Iterator[tuple[str, str]]:
    for name, totals in (("p_kw", given.p_kw), ("q_kvar", given.q_kvar)):
        if not (phases := getattr(given, f"phase_{name}")):
            continue
        if not per_phase:
            yield "is given, but the terminal does not have per_phase", f"phase_{name}"
        elif totals and all(phases):
            for step, (total, *parts) in enumerate(zip(totals, *phases, strict=False)):
                if None not in (total, *parts) and abs(total - sum(parts)) > _SAME_KW:
                    yield f"adds up to {sum(parts):g} in step {step}, where {name} is {total:g}", f"phase_{name}"
                    break


def _length_faults(given: GivenDevice, path: str, steps: int) -> Iterator[Fault]:
    parts: dict[str, Input | None] = {f"terminals[{index}]": part for index, part in enumerate(given.terminals)}
    for place, part in (parts | {"storage": given.storage}).items():
        for name, values in part or ():
            expected = steps + (name == "soc_kwh")
            rows = enumerate(values) if name.startswith("phase_") and values else [(None, values)]
            for phase, row in rows:
                if isinstance(row, list) and len(row) != expected:
                    message = f"expected {expected} values for the job's {steps} steps, but received {len(row)}"
                    field = f"{path}.{place}.{name}" + ("" if phase is None else f"[{phase}]")
                    yield Fault(field=field, message=message, ids=[given.id])
