"""Expected load and generation, how far it may be wrong, and what may be bought to change it."""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag

from solver_core.schema.conductors import Phase
from solver_core.schema.types import (
    MANY,
    ONE,
    WORD,
    Count,
    Id,
    Input,
    NonNegative,
    NonNegativeSeries,
    Number,
    Positive,
    Series,
    Share,
    ShareSeries,
    series_form,
)

EntryKind = Literal["loads", "generation"]
ENTRY_KINDS: tuple[EntryKind, ...] = ("loads", "generation")
# Rows × days × steps. A year of quarter hours for 57 rows, or of hours for 228.
MOST_READINGS = 2_000_000


def _word_or_series(value: Any) -> str:
    return WORD if isinstance(value, str) else series_form(value)


Auto = Annotated[Literal["auto"], Tag(WORD)]
Budget = Annotated[
    Annotated[Count, Tag(ONE)] | Annotated[list[Count], Tag(MANY)] | Auto, Discriminator(_word_or_series)
]
Deviation = Annotated[
    Annotated[Share, Tag(ONE)] | Annotated[list[Share], Tag(MANY)] | Auto, Discriminator(_word_or_series)
]
Rise = Annotated[NonNegative, Field(le=1000)]
RiseSeries = Annotated[Annotated[Rise, Tag(ONE)] | Annotated[list[Rise], Tag(MANY)], Discriminator(series_form)]
Selection = Annotated[
    Annotated[EntryKind, Tag(ONE)] | Annotated[list[Id], Field(min_length=1), Tag(MANY)], Discriminator(series_form)
]
Days = Annotated[list[list[Number | None]], Field(min_length=1)]


class Curtailment(Input):
    """The right to cap a generator's power."""

    price_per_mwh: NonNegativeSeries
    """What is paid for the energy that a cap takes away, in currency per MWh (a series)."""


class PowerForecast(Input):
    """The expected power of a load or generator. A series is one number, or one for each step."""

    bus: Id
    """The id of its bus. A bus may have several entries."""
    p_kw: Series
    """Active power of all its phases together, in kW (a series)."""
    q_kvar: Series = 0.0
    """Reactive power of all its phases together, in kvar (a series): drawn by a load, supplied by a generator."""
    profile: Id | None = None
    """The name of a profile that multiplies both powers."""
    deviation: ShareSeries | None = None
    """Largest forecast error, as a share of the power (a series). `uncertainty.deviation` if absent."""
    id: Id | None = None
    """Its name, unique among the loads or among the generators. Required with `curtailment`."""
    deviation_up: RiseSeries | None = None
    """Largest rise of its power, as a share that may exceed 1 (a series). `deviation` if absent."""
    deviation_down: ShareSeries | None = None
    """Largest fall of its power, as a share (a series). `deviation` if absent."""
    rated_kw: Positive | None = None
    """Its active power never exceeds this, in kW, whatever the errors."""
    group: Id | None = None
    """The name by which shared errors select it. `profile` if absent."""
    curtailment: Curtailment | None = None
    """For a generator: the schedule may cap it, at this price."""
    deviation_base_kw: NonNegativeSeries | None = None
    """For a load that may pass through zero, such as a feeder with solar: its own and its shared errors are shares of
    this power, in kW (a series), and add to its demand whatever its sign. Not with `rated_kw`."""
    deviation_base_kvar: Series = 0.0
    """The reactive power that goes with `deviation_base_kw`, in kvar (a series)."""
    phases: Annotated[list[Phase], Field(min_length=1, max_length=3)] | None = None
    """On an unbalanced network: the numbers of the phases that share its power equally. All its bus's if absent."""
    connection: Literal["wye", "delta", "earth"] | None = None
    """On an unbalanced network: `wye` joins each phase to the bus's neutral, or to earth if it has none; `earth` joins
    each to earth; and `delta` joins two or three phases to each other. If absent `wye`, or `delta` where nothing
    earths the system."""


class Forecast(Input):
    """Expected load and generation."""

    profiles: dict[Id, list[Number]] = {}
    """Named lists of multipliers (no unit), one for each step."""
    loads: list[PowerForecast] = []
    """Consumption."""
    generation: list[PowerForecast] = []
    """Generation."""


class SharedError(Input):
    """An error that moves many entries together, such as the weather's. It takes none of the budget."""

    id: Id
    """Unique among shared errors."""
    applies_to: Selection
    """`loads`, `generation`, or a list of the entries' groups."""
    deviation: ShareSeries | None = None
    """Its largest size, as a share of each entry's power (a series)."""
    deviation_up: RiseSeries | None = None
    """The largest rise that it causes, as a share that may exceed 1 (a series). `deviation` if absent."""
    deviation_down: ShareSeries | None = None
    """The largest fall that it causes, as a share (a series). `deviation` if absent."""


class HistoryRow(Input):
    """Past forecasts and measurements of some buses' total, such as a feeder's load or one large generator."""

    buses: list[Id] = Field(min_length=1)
    """The ids of the buses. A bus may be in one row of each kind."""
    kind: EntryKind = "loads"
    """Which of their entries the row adds up."""
    forecast_kw: Days
    """What was forecast, in kW: one list for each past day, oldest first, with one value for each step."""
    measured_kw: Days
    """What was measured, in kW, laid out alike. A missing reading is null."""
    first_day: date | None = None
    """The date of the first day, such as 2026-01-15, so that messages can name dates."""


class Uncertainty(Input):
    """The forecast errors that the schedule must withstand."""

    budget: Budget = 0
    """Γ: how many buses may be at their largest error in one step (a whole-number series). Above the bus count it
    means all. `auto` finds the smallest that meets `target_pocv`."""
    deviation: Deviation = 0.0
    """Largest forecast error, as a share of each load and generator (a series): 0.1 is ±10 %. `auto` fits it from
    `history`."""
    target_pocv: Share | None = None
    """With budget `auto`: the highest acceptable share of days with a violation."""
    out_of_reach: Literal["fail", "best"] | None = None
    """Where budget `auto` cannot meet its target: `fail`, or give the proved schedule with the least risk. If absent,
    `best` with `correction`, and otherwise `fail`."""
    shared: list[SharedError] = []
    """Errors that move many entries together."""
    history: list[HistoryRow] = []
    """Past forecasts and measurements. With them, the risk is that of replaying the past days."""


class FlexibilityOffer(Input):
    """An offer to change the active power at one bus, at a price."""

    id: Id
    """Unique among offers."""
    bus: Id
    """The id of its bus."""
    direction: Literal["less_demand", "more_demand"]
    """Which way it moves the bus's net demand."""
    max_kw: NonNegativeSeries
    """The most that may be bought, in kW (a series)."""
    price_per_mwh: NonNegativeSeries
    """Its price, in currency per MWh (a series)."""
