"""Correction from meters: what a job asks for, what its result hands to the controller, and the controller's call."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, Field

from solver_core.schema.types import Count, Id, Input, NonNegative, Output, Positive

# Any number passes here, so that a wild one is named in the answer and does not stop the call.
Reading = Annotated[float, Field(strict=True)] | None
ControlState = Literal["scheduled", "correcting", "recovering", "saturated", "degraded"]


class Correction(Input):
    """The devices will be corrected from measurements while the day runs."""

    elements: list[Id] | None = None
    """The branches and transformers whose current, P and Q are measured. If absent, the rated feeder heads and source
    transformers that a terminal can relieve."""
    buses: list[Id] | None = None
    """The buses whose voltage is measured. If absent, the terminals'."""
    margin_current: Annotated[NonNegative, Field(le=0.5)] = 0.01
    """Once it acts, the controller holds a current this far inside its limit, as a share of the rating."""
    margin_v_pu: Annotated[NonNegative, Field(le=0.1)] = 0.002
    """Likewise a voltage, per unit."""
    max_age_s: Positive = 120.0
    """A reading that is older than this, in seconds, is not acted on."""
    interval_s: Positive = 30.0
    """The time between two calls of the controller, in seconds. The more calls a reading is late by, the smaller the
    step that is taken on it."""


class WatchedElement(Output):
    """A measured branch or transformer, at its `from_bus` or `hv_bus`. Each list has one item for each step."""

    id: str
    """The element's id."""
    max_current_a: list[float]
    """The current there at which it meets a limit, in amperes."""
    kva_per_a: list[float]
    """The apparent power of one ampere at the forecast's voltage, in kVA."""
    p_kw: list[float]
    """The active power into it with the forecast and no device, in kW."""
    q_kvar: list[float]
    """Likewise the reactive power, in kvar."""
    p_slopes: list[list[float]]
    """The kW that it gains for a kW from each terminal, in the job's order, and then for a kvar from each."""
    q_slopes: list[list[float]]
    """Likewise the kvar that it gains."""


class WatchedBus(Output):
    """A bus whose voltage is measured. Each list has one item for each step."""

    id: str
    """The bus's id."""
    v_min_pu: float
    """Its lowest permitted voltage, per unit."""
    v_max_pu: float
    """Its highest, per unit."""
    v_pu: list[float]
    """Its voltage with the forecast and no device, per unit."""
    slopes: list[list[float]]
    """The pu that it gains for a kW from each terminal, in the job's order, and then for a kvar from each."""


class CorrectionPlan(Output):
    """All that the controller needs beside the schedule."""

    step_minutes: float
    """Length of a step, in minutes."""
    margin_current: float
    """As in the job: a share of the rating."""
    margin_v_pu: float
    """As in the job, per unit."""
    max_age_s: float
    """As in the job, in seconds."""
    interval_s: float
    """As in the job, in seconds."""
    elements: list[WatchedElement]
    """The measured branches and transformers."""
    buses: list[WatchedBus]
    """The buses whose voltage is measured."""
    devices: list[dict[str, Any]]
    """The job's `devices`, with their ratings and losses."""


class ElementReading(Input):
    """At the element's `from_bus` or `hv_bus`, with powers that flow into it."""

    current_a: Reading = None
    """Its current, in amperes."""
    p_kw: Reading = None
    """Its active power, in kW."""
    q_kvar: Reading = None
    """Its reactive power, in kvar."""
    age_s: Reading = 0.0
    """How long ago it was measured, in seconds."""


class BusReading(Input):
    """A bus's voltage."""

    v_pu: Reading = None
    """The voltage, per unit."""
    age_s: Reading = 0.0
    """How long ago it was measured, in seconds."""


class TerminalReading(Input):
    """What a terminal gives the network at this moment. The last answer's terminal will do as it is."""

    bus: Id
    """The id of its bus."""
    p_kw: Reading
    """Active power, in kW."""
    q_kvar: Reading
    """Reactive power, in kvar."""
    on: bool | None = None
    """Whether it is energised. The controller does not need this."""


class DeviceReading(Input):
    """A device at this moment."""

    id: Id
    """The device's id."""
    soc_kwh: Reading = None
    """Its battery's charge, in kWh."""
    terminals: list[TerminalReading]
    """Its terminals."""
    age_s: Reading = 0.0
    """How long ago the charge was measured, in seconds."""


class Measurements(Input):
    """What the meters read. Give `step` or `time`."""

    step: Count | None = None
    """The step that is about to begin, counted from 0."""
    time: AwareDatetime | None = None
    """The moment, in ISO 8601 with an offset. The charge must then last for the rest of its step only."""
    elements: dict[str, ElementReading | None] = {}
    """By the id of each watched branch or transformer."""
    buses: dict[str, BusReading | None] = {}
    """By the id of each watched bus."""
    devices: list[DeviceReading]
    """Every device of the job."""


class TerminalOrder(Output):
    """What one AC-DC converter is to do now."""

    bus: str
    """The id of its bus."""
    on: bool
    """Whether it is energised."""
    p_kw: float
    """Active power, in kW, positive into the network."""
    q_kvar: float
    """Reactive power, in kvar, positive into the network."""


class StorageOrder(Output):
    """What one battery is to do now."""

    dcdc_on: bool
    """Whether the DC-DC converter is energised."""
    p_kw: float
    """Power at the cells, in kW, positive discharging."""


class DeviceOrder(Output):
    """What one device is to do now. It keeps every rating, and balances the DC link."""

    id: str
    """The device's id."""
    terminals: list[TerminalOrder]
    """Its terminals, in the job's order."""
    storage: StorageOrder | None
    """Its battery; null if it has none."""


class UnusableReading(Output):
    """A reading that the controller did not act on."""

    field: str
    """Where it belongs in the measurements, such as `elements.A0-A1`."""
    id: str
    """The id of the element, bus or device."""
    cause: Literal["missing", "stale", "impossible"]
    """What is wrong with it."""


class SetpointAnswer(Output):
    """The controller's answer."""

    state: ControlState
    """`scheduled`: the schedule itself. `correcting`: a watched limit is being held. `recovering`: the charge is
    returning to plan. `saturated`: a watched limit cannot be held. `degraded`: a reading is unusable."""
    step: int
    """The step, counted from 0."""
    valid_until: datetime
    """The end of that step, in UTC."""
    devices: list[DeviceOrder]
    """The set-points."""
    unheld: list[str]
    """The ids of the watched elements and buses whose limits these set-points cannot hold."""
    unusable: list[UnusableReading]
    """The readings that were not acted on."""
