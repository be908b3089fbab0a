"""The devices of a job: converters on a shared DC link, with or without a battery."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from solver_core.schema.types import (
    Flag,
    FlagSeries,
    Id,
    Input,
    NonNegative,
    NonNegativeSeries,
    Number,
    Positive,
    Share,
)

# Beyond this a loss no longer rises more slowly than the power that causes it.
Coefficient = Annotated[Share, Field(le=0.25)]
Rating = Annotated[Positive, Field(ge=1e-3, le=1e7)]


class ConverterLoss(Input):
    """An energised AC-DC converter of rating R at apparent power S loses R·(c0 + c1·S/R + c2·(S/R)²)."""

    c0: Coefficient = 0.003
    """No-load loss, per unit of the rating. The default is an assumption."""
    c1: Coefficient = 0.005
    """Loss in proportion to the power, per unit of the rating. The default is an assumption."""
    c2: Coefficient = 0.015
    """Loss in proportion to the power squared, per unit of the rating. The default is an assumption."""


class DcDcLoss(ConverterLoss):
    """An energised DC-DC converter of rating R at power P loses R·(c0 + c1·|P|/R + c2·(P/R)²)."""

    c2: Coefficient = 0.012
    """Loss in proportion to the power squared, per unit of the rating. The default is an assumption."""


class BatteryLoss(Input):
    """A battery of power R at cell power P loses R·(aux + c2·(P/R)²), even while idle."""

    aux: Coefficient = 0.0015
    """Loss in the battery management system, per unit of `power_kw`. The default is an assumption."""
    c2: Coefficient = 0.02
    """Loss in the internal resistance at full power, per unit of `power_kw`. The default is an assumption."""


class Terminal(Input):
    """An AC-DC converter between a bus and the device's DC link."""

    bus: Id
    """The id of its bus."""
    rating_kva: Rating
    """Highest apparent power, in kVA."""
    loss: ConverterLoss = Field(default_factory=ConverterLoss)
    """Its loss coefficients."""
    start_cost: NonNegative = 0.0
    """The cost of each change from off to on, in the job's currency."""
    initially_on: Flag = False
    """Whether it is energised before the first step."""
    available: FlagSeries = True
    """True or false, or one for each step. It is off where false."""
    per_phase: Flag = False
    """On an unbalanced network: each phase has its own P and Q, a third of the rating, and the loss formula on that
    third. The three are energised together."""


class Storage(Input):
    """A battery behind a DC-DC converter."""

    power_kw: Rating
    """Highest power at the cells, charging or discharging, in kW."""
    capacity_kwh: Positive
    """Energy capacity, in kWh."""
    soc_min_kwh: NonNegative = 0.0
    """Lowest permitted charge, in kWh."""
    soc_max_kwh: NonNegative | None = None
    """Highest permitted charge, in kWh. The capacity if absent."""
    soc_initial_kwh: Number | None = None
    """Measured charge at the start, in kWh. Outside the limits, it is steered back as fast as possible. If absent,
    the optimiser chooses it."""
    soc_final_kwh: NonNegative | None = None
    """Charge at the end, in kWh. If absent, the initial charge, moved into the limits."""
    soc_final_nearest: Flag = False
    """Whether a `soc_final_kwh` that no safe schedule reaches becomes the nearest that one does."""
    dcdc_rating_kw: Rating | None = None
    """Highest power through the DC-DC converter, in kW. `power_kw` if absent."""
    dcdc_loss: DcDcLoss = Field(default_factory=DcDcLoss)
    """The DC-DC converter's loss coefficients."""
    battery_loss: BatteryLoss = Field(default_factory=BatteryLoss)
    """The battery's loss coefficients."""
    wear_per_mwh: Annotated[NonNegative, Field(le=1e9)] = 0.0
    """The cost of each MWh that leaves the cells, in the job's currency."""
    reserve_kwh: NonNegativeSeries = 0.0
    """The least charge at the end of each step, in kWh (a series)."""

    @property
    def ceiling_kwh(self) -> float:
        return self.capacity_kwh if self.soc_max_kwh is None else self.soc_max_kwh

    def within_limits(self, soc_kwh: float) -> float:
        """The nearest permitted charge."""
        return min(max(soc_kwh, self.soc_min_kwh), self.ceiling_kwh)

    @model_validator(mode="after")
    def _fill_defaults(self) -> Self:
        self.soc_max_kwh = self.ceiling_kwh
        self.dcdc_rating_kw = self.dcdc_rating_kw or self.power_kw
        if self.soc_final_kwh is None and self.soc_initial_kwh is not None:
            self.soc_final_kwh = self.within_limits(self.soc_initial_kwh)
        return self


class Device(Input):
    """Two or more terminals make an SOP, and with storage an ES-SOP. One terminal with storage is a battery."""

    id: Id
    """Unique among devices."""
    terminals: list[Terminal] = Field(min_length=1)
    """Its AC-DC converters."""
    storage: Storage | None = None
    """Its battery, if it has one."""
