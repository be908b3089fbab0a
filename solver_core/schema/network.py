"""The network of a job: balanced, three-phase and radial."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from solver_core.schema.types import (
    MANY,
    ONE,
    Flag,
    Id,
    Input,
    NonNegative,
    Number,
    PerUnitVoltage,
    Positive,
    series_form,
)

Voltage = Annotated[PerUnitVoltage, Field(ge=0.5)]
VoltageSeries = Annotated[
    Annotated[Voltage, Tag(ONE)] | Annotated[list[Voltage], Tag(MANY)], Discriminator(series_form)
]
Current = Annotated[Positive, Field(ge=1e-6)]
CurrentSeries = Annotated[
    Annotated[Current, Tag(ONE)] | Annotated[list[Current], Tag(MANY)], Discriminator(series_form)
]
Loading = Annotated[Positive, Field(ge=1e-3)]
LoadingSeries = Annotated[
    Annotated[Loading, Tag(ONE)] | Annotated[list[Loading], Tag(MANY)], Discriminator(series_form)
]
HalfBand = Annotated[NonNegative, Field(le=0.2)]
TapRatio = Annotated[Positive, Field(ge=0.5, le=2)]


class Bus(Input):
    """A point of the network, with its voltage limits."""

    id: Id
    """Unique among buses."""
    vn_kv: Annotated[Positive, Field(ge=0.01, le=2000)]
    """Nominal line-to-line voltage, in kV."""
    v_min_pu: PerUnitVoltage = 0.94
    """Lowest permitted voltage, per unit of `vn_kv`."""
    v_max_pu: PerUnitVoltage = 1.06
    """Highest permitted voltage, per unit of `vn_kv`."""


class Source(Input):
    """The supply of one radial island."""

    bus: Id
    """The id of the bus that it holds."""
    v_pu: VoltageSeries = 1.0
    """Voltage, per unit of the bus's `vn_kv` (a series)."""
    v_deviation_pu: HalfBand = 0.0
    """The voltage may lie anywhere within this of `v_pu`, per unit."""


class Branch(Input):
    """A line or cable, as a pi model. Branches between the same two buses run in parallel."""

    id: Id
    """Unique among branches and transformers."""
    from_bus: Id
    """The id of the bus at one end; either direction will do."""
    to_bus: Id
    """The id of the bus at the other end."""
    r_ohm: NonNegative
    """Series resistance of a phase, in ohms."""
    x_ohm: Number
    """Series reactance of a phase, in ohms."""
    b_us: Number = 0.0
    """Charging susceptance of a phase over the whole length, in microsiemens."""
    g_us: NonNegative = 0.0
    """Shunt conductance of a phase over the whole length, in microsiemens."""
    max_current_a: CurrentSeries | None = None
    """Highest permitted current at either end, in amperes (a series). No limit if absent."""
    in_service: Flag = True
    """False takes the branch out at both ends."""


class Regulation(Input):
    """An on-load tap changer, taken as continuous, that holds the transformer's `lv_bus` near a target."""

    target_pu: VoltageSeries
    """The voltage that it aims at, per unit of the bus's `vn_kv` (a series)."""
    deadband_pu: HalfBand = 0.0
    """The voltage may lie anywhere within this of the target, per unit."""
    tap_ratio_min: TapRatio | None = None
    """The lowest `tap_ratio` that it can reach, per unit. No limit if absent."""
    tap_ratio_max: TapRatio | None = None
    """The highest `tap_ratio` that it can reach, per unit. No limit if absent."""


class Transformer(Input):
    """A two-winding transformer, as a T model."""

    id: Id
    """Unique among branches and transformers."""
    hv_bus: Id
    """The id of the bus on the high-voltage side."""
    lv_bus: Id
    """The id of the bus on the low-voltage side."""
    rating_kva: Annotated[Positive, Field(ge=1e-3)]
    """Rated power, in kVA. With a winding's rated voltage it gives that winding's rated current."""
    vn_hv_kv: Positive
    """Rated voltage of the high-voltage winding, in kV."""
    vn_lv_kv: Positive
    """Rated voltage of the low-voltage winding, in kV."""
    vk_percent: Annotated[Positive, Field(ge=1e-6, le=100)]
    """Short-circuit voltage, in per cent."""
    vkr_percent: NonNegative
    """Resistive part of the short-circuit voltage, in per cent."""
    no_load_loss_kw: NonNegative = 0.0
    """Iron loss at rated voltage, in kW."""
    no_load_current_percent: Annotated[NonNegative, Field(le=100)] = 0.0
    """No-load current, in per cent of the rated current. The iron loss's own current is its least value."""
    tap_ratio: TapRatio = 1.0
    """The tapped winding's voltage, per unit of its rated voltage."""
    tap_side: Literal["hv", "lv"] = "hv"
    """The winding that has the tap."""
    max_loading_percent: LoadingSeries = 100.0
    """Highest permitted current in either winding, in per cent of its rated current (a series)."""
    in_service: Flag = True
    """False takes the transformer out on both sides."""
    regulation: Regulation | None = None
    """How it moves its tap. If absent, the tap stays at `tap_ratio`."""


class Shunt(Input):
    """A capacitor bank or reactor, of constant admittance."""

    id: Id
    """Unique among shunts."""
    bus: Id
    """The id of its bus."""
    q_kvar: Number
    """Reactive power supplied at the bus's nominal voltage, in kvar: positive for a capacitor."""
    p_kw: NonNegative = 0.0
    """Active power lost at the bus's nominal voltage, in kW."""


class Switch(Input):
    """A switch between two buses, or between a bus and one end of a branch or transformer."""

    id: Id
    """Unique among switches."""
    bus: Id
    """The id of the bus on one side."""
    to_bus: Id | None = None
    """The id of the bus on the other side. Give this or `element`."""
    element: Id | None = None
    """The id of the branch or transformer on the other side. Open at one end only, it stays energised."""
    closed: Flag = True
    """Whether the switch conducts."""


class Network(Input):
    """Radial islands, each fed by one source."""

    buses: list[Bus] = Field(min_length=1)
    """Every bus."""
    sources: list[Source] = Field(min_length=1)
    """One source for each island."""
    branches: list[Branch] = []
    """Lines and cables."""
    transformers: list[Transformer] = []
    """Two-winding transformers."""
    shunts: list[Shunt] = []
    """Capacitor banks and reactors."""
    switches: list[Switch] = []
    """Switches, open and closed."""
