"""What a schedule tells the devices, the generators and the offers to do."""

from typing import Literal

from solver_core.schema.types import Output


class TerminalSetpoints(Output):
    """What one AC-DC converter would do, step by step."""

    bus: str
    """The id of its bus."""
    on: list[bool]
    """Whether it is energised."""
    p_kw: list[float]
    """Active power, in kW, positive into the network."""
    q_kvar: list[float]
    """Reactive power, in kvar, positive into the network."""
    phase_p_kw: list[list[float]] | None = None
    """With `per_phase`: each phase's active power, in kW, as three lists. `p_kw` is their sum. Otherwise null."""
    phase_q_kvar: list[list[float]] | None = None
    """Likewise each phase's reactive power, in kvar."""


class StorageSetpoints(Output):
    """What one battery would do, step by step."""

    dcdc_on: list[bool]
    """Whether the DC-DC converter is energised."""
    p_kw: list[float]
    """Power at the cells, in kW, positive discharging."""


class DeviceSetpoints(Output):
    """What one device would do in each step. It keeps every rating, and balances the DC link."""

    id: str
    """The device's id."""
    terminals: list[TerminalSetpoints]
    """Its terminals, in the job's order."""
    storage: StorageSetpoints | None
    """Its battery; null if it has none."""


class Envelope(Output):
    """What a trader may do with one battery, whatever the other batteries do within theirs."""

    min_kw: list[float]
    """The least power at the cells in each step, in kW, positive discharging."""
    max_kw: list[float]
    """The most, in kW."""
    at_min: DeviceSetpoints
    """The device's set-points at `min_kw`."""
    at_max: DeviceSetpoints
    """Those at `max_kw`. Any mix of the two is safe for every error in the set."""
    soc_min_kwh: list[float]
    """The least charge at the start of each step and at the end of the last, in kWh. It includes every reserve."""
    soc_max_kwh: list[float]
    """The most, in kWh. From any charge between the two, some power in the range reaches the next pair."""
    proved: bool
    """True where that safety holds by proof over the whole uncertainty set."""


class TerminalSchedule(Output):
    """One AC-DC converter, step by step."""

    bus: str
    """The id of its bus."""
    on: list[bool]
    """Whether it is energised."""
    p_kw: list[float]
    """Active power, in kW, positive into the network."""
    q_kvar: list[float]
    """Reactive power, in kvar, positive into the network."""
    loss_kw: list[float]
    """Its loss, in kW."""
    phase_p_kw: list[list[float]] | None = None
    """With `per_phase`: each phase's active power, in kW, as three lists. `p_kw` is their sum. Otherwise null."""
    phase_q_kvar: list[list[float]] | None = None
    """Likewise each phase's reactive power, in kvar."""


class StorageSchedule(Output):
    """One battery and its DC-DC converter, step by step."""

    dcdc_on: list[bool]
    """Whether the DC-DC converter is energised."""
    p_kw: list[float]
    """Power at the cells, in kW, positive discharging."""
    dcdc_loss_kw: list[float]
    """The DC-DC converter's loss, in kW."""
    battery_loss_kw: list[float]
    """The battery's loss, in kW."""
    soc_kwh: list[float]
    """Charge at the start of each step and at the end of the last, in kWh."""
    reserve_kwh: list[float] | None = None
    """The least charge that the schedule keeps at the end of each step, in kWh, with all that corrections and faults
    need. Null in a result from before it existed."""
    ceiling_kwh: list[float] | None = None
    """Likewise the most charge, in kWh."""
    envelope: Envelope | None = None
    """What a trader may do with it; null unless the job has `options.envelopes`."""


class DeviceSchedule(Output):
    """What one device is to do."""

    id: str
    """The device's id."""
    terminals: list[TerminalSchedule]
    """Its terminals, in the job's order."""
    storage: StorageSchedule | None
    """Its battery; null if it has none."""


class CapSchedule(Output):
    """The caps on one generator, step by step."""

    id: str
    """The generator's id."""
    bus: str
    """The id of its bus."""
    cap_kw: list[float | None]
    """The most that it may generate, in kW; null where it has no cap."""
    curtailed_kw: list[float]
    """What the cap takes from its forecast, in kW."""


class FlexibilitySchedule(Output):
    """What is bought of one offer, step by step."""

    id: str
    """The offer's id."""
    bus: str
    """The id of its bus."""
    kw: list[float]
    """The change in demand, in the offer's direction, in kW: 0 or more."""
    direction: Literal["less_demand", "more_demand"] | None = None
    """The offer's direction; null in a result from before this field existed."""
