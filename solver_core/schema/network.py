"""The network of a job: radial or meshed, and balanced or given conductor by conductor."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from solver_core.schema.conductors import Admittance, Impedance, Phase, WindingAdmittance, Wires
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
Angle = Annotated[Number, Field(ge=-360, le=360)]
VECTOR_GROUP = r"^(D|YN|Y)(d|yn|y|zn)(1[01]|[0-9])$"


class Bus(Input):
    """A point of the network, with its voltage limits."""

    id: Id
    """Unique among buses."""
    vn_kv: Annotated[Positive, Field(ge=0.01, le=2000)]
    """Nominal line-to-line voltage, in kV."""
    v_min_pu: PerUnitVoltage = 0.94
    """Lowest permitted voltage, per unit of `vn_kv`."""
    v_max_pu: PerUnitVoltage = 1.06
    """Highest permitted voltage, per unit of `vn_kv`. On an unbalanced network both limits apply to each phase: to
    the neutral where the bus has one, and otherwise to earth."""
    earth_ohm: NonNegative | None = None
    """Unbalanced only: the resistance from its neutral to earth, in ohms. If absent, the neutral is earthed here only
    if a transformer's `vector_group` brings its star point to it, and then solidly."""


class Source(Input):
    """A supply, which holds a voltage."""

    bus: Id
    """The id of the bus that it holds."""
    v_pu: VoltageSeries = 1.0
    """Voltage, per unit of the bus's `vn_kv` (a series)."""
    v_deviation_pu: HalfBand = 0.0
    """The voltage may lie anywhere within this of `v_pu`, per unit."""
    angle_deg: Angle = 0.0
    """The voltage's angle, in degrees. It matters only where several sources feed one island."""
    phases: Annotated[list[Phase], Field(min_length=1, max_length=3)] | None = None
    """Unbalanced only: the phases that it holds, to earth; all three if absent. The first is at `angle_deg`, and each
    lags the one before by 360° over their number."""
    impedance: Impedance | None = None
    """Unbalanced only: what lies between the voltage that it holds and its bus. Nothing if absent."""


class Branch(Input):
    """A line or cable, as a pi model. Branches between the same two buses run in parallel."""

    id: Id
    """Unique among branches and transformers."""
    from_bus: Id
    """The id of the bus at one end; either direction will do."""
    to_bus: Id
    """The id of the bus at the other end."""
    r_ohm: NonNegative | None = None
    """Series resistance of a phase, in ohms. Required unless it has `wires`."""
    x_ohm: Number | None = None
    """Series reactance of a phase, in ohms. Required unless it has `wires`."""
    b_us: Number = 0.0
    """Charging susceptance of a phase over the whole length, in microsiemens."""
    g_us: NonNegative = 0.0
    """Shunt conductance of a phase over the whole length, in microsiemens."""
    max_current_a: CurrentSeries | None = None
    """Highest permitted current at either end, in amperes (a series). No limit if absent. On an unbalanced network it
    applies to each conductor, the neutral too."""
    in_service: Flag = True
    """False takes the branch out at both ends."""
    wires: Wires | None = None
    """Unbalanced only: its conductors, in place of `r_ohm`, `x_ohm`, `b_us` and `g_us`. If absent it has three phases,
    no neutral and no mutual impedance."""

    @property
    def impedance_ohm(self) -> complex:
        return complex(self.r_ohm or 0.0, self.x_ohm or 0.0)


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
    vk_percent: Annotated[Positive, Field(ge=1e-6, le=100)] | None = None
    """Short-circuit voltage, in per cent. Required unless it has an `admittance`."""
    vkr_percent: NonNegative | None = None
    """Resistive part of the short-circuit voltage, in per cent. Required unless it has an `admittance`."""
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
    """How it moves its tap, on a radial, balanced network. If absent, the tap stays at `tap_ratio`."""
    shift_deg: Angle = 0.0
    """Balanced only: how far the low-voltage side lags, in degrees. It matters only in a loop, or between sources."""
    vector_group: Annotated[str, Field(pattern=VECTOR_GROUP)] | None = None
    """Unbalanced only, and required there unless it has an `admittance`: its windings and clock number, such as Dyn11,
    YNyn0, YNd1, Dd0 or Yzn5."""
    zero_sequence_ratio: Annotated[Positive, Field(ge=1e-3, le=1e4)] | None = None
    """With `vector_group`: the zero-sequence impedance over the short-circuit impedance (no unit). 1 if absent, but it
    is required for Yyn, YNy and zn, where it is far from 1."""
    admittance: WindingAdmittance | None = None
    """Unbalanced only: its admittance matrix, in place of the impedances and the vector group. `tap_ratio` acts on top
    of it."""
    single_phase: Flag = False
    """With `admittance`: a winding's rated current is `rating_kva` over its rated voltage, with no √3."""


class Shunt(Input):
    """A capacitor bank or reactor, of constant admittance."""

    id: Id
    """Unique among shunts."""
    bus: Id
    """The id of its bus."""
    q_kvar: Number | None = None
    """Reactive power supplied at the bus's nominal voltage, in kvar: positive for a capacitor. Required unless it has
    an `admittance`."""
    p_kw: NonNegative = 0.0
    """Active power lost at the bus's nominal voltage, in kW."""
    admittance: Admittance | None = None
    """Unbalanced only: its admittance matrix, in place of the powers, as for a bank in delta or a neutral's earth. What
    it draws does not count as the network's losses."""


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
    """Islands that are each fed by one or more sources. They may have loops."""

    buses: list[Bus] = Field(min_length=1)
    """Every bus."""
    sources: list[Source] = Field(min_length=1)
    """At least one for each island that is fed."""
    branches: list[Branch] = []
    """Lines and cables."""
    transformers: list[Transformer] = []
    """Two-winding transformers."""
    shunts: list[Shunt] = []
    """Capacitor banks and reactors."""
    switches: list[Switch] = []
    """Switches, open and closed."""
    unbalanced: Flag = False
    """Whether each phase and neutral is modelled by itself. Otherwise the three phases are taken to be alike."""
