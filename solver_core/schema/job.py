"""A job: everything that is needed to compute one schedule."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, Discriminator, Field, Tag, field_validator

from solver_core.schema.device import Device
from solver_core.schema.network import Network
from solver_core.schema.study import Study
from solver_core.schema.types import (
    MANY,
    ONE,
    WORD,
    Count,
    Flag,
    Id,
    Input,
    Number,
    Positive,
    Series,
    Share,
    ShareSeries,
    Text,
    series_form,
)


def _budget_form(value: Any) -> str:
    return WORD if isinstance(value, str) else series_form(value)


Budget = Annotated[
    Annotated[Count, Tag(ONE)] | Annotated[list[Count], Tag(MANY)] | Annotated[Literal["auto"], Tag(WORD)],
    Discriminator(_budget_form),
]
Price = Annotated[Number, Field(ge=-1e9, le=1e9)]


class Horizon(Input):
    """When the steps fall. They run in absolute time, so a day with a clock change needs nothing special."""

    start: AwareDatetime
    """Start of the first step, in ISO 8601 with an offset, such as 2026-01-15T00:00:00+00:00."""
    step_minutes: Annotated[Positive, Field(ge=0.1, le=10080)]
    """Length of a step, in minutes."""

    @field_validator("start", mode="before")
    @classmethod
    def _written_as_a_date(cls, value: Any) -> Any:
        # Pydantic would take 20260115 for seconds since 1970.
        if not isinstance(value, str | datetime) or str(value).strip().lstrip("+-").replace(".", "").isdigit():
            raise ValueError("must be ISO 8601 text with an offset, such as 2026-01-15T00:00:00+00:00")
        return value

    @field_validator("start")
    @classmethod
    def _plausible_year(cls, value: datetime) -> datetime:
        if not 1900 <= value.year <= 2999:
            raise ValueError("must lie between the years 1900 and 2999")
        return value

    def timestamps(self, steps: int) -> list[datetime]:
        """The start of each step, in UTC."""
        first = self.start.astimezone(UTC)
        return [first + timedelta(minutes=self.step_minutes * step) for step in range(steps)]


class Prices(Input):
    """The market price of energy."""

    per_mwh: list[Price] = Field(min_length=1)
    """The price in each step, in currency per MWh. Their count sets the number of steps."""
    currency: Annotated[Text, Field(min_length=1, max_length=10)] = "GBP"
    """The currency of the prices and of every cost in the result."""
    loss_floor_per_mwh: Annotated[Positive, Field(le=1e9)] = 1.0
    """Losses are never valued below this, in currency per MWh, so that wasting energy never pays."""


class PowerForecast(Input):
    """The expected power of a load or generator. A series is one number, or one for each step."""

    bus: Id
    """The id of its bus. A bus may have several entries."""
    p_kw: Series
    """Three-phase active power, in kW (a series)."""
    q_kvar: Series = 0.0
    """Three-phase reactive power, in kvar (a series): drawn by a load, supplied by a generator."""
    profile: Id | None = None
    """The name of a profile that multiplies both powers."""
    deviation: ShareSeries | None = None
    """Largest forecast error, as a share of the power (a series). `uncertainty.deviation` if absent."""


class Forecast(Input):
    """Expected load and generation."""

    profiles: dict[Id, list[Number]] = {}
    """Named lists of multipliers (no unit), one for each step."""
    loads: list[PowerForecast] = []
    """Consumption."""
    generation: list[PowerForecast] = []
    """Generation."""


class Uncertainty(Input):
    """The forecast errors that the schedule must withstand."""

    budget: Budget = 0
    """Γ: how many buses may be at their largest error in one step (a whole-number series). Above the bus count it
    means all. `auto` finds the smallest that meets `target_pocv`."""
    deviation: ShareSeries = 0.0
    """Largest forecast error, as a share of each load and generator (a series): 0.1 is ±10 %."""
    target_pocv: Share | None = None
    """With budget `auto`: the highest acceptable share of sampled days with a violation."""


class Options(Input):
    """How to solve."""

    gap: Share = 0.005
    """Stop when `bounds.gap` is at most this share."""
    time_limit_s: Positive = 300.0
    """Longest time to spend on the search for a schedule, in seconds."""
    solver: Literal["auto", "highs", "gurobi", "scip"] = "auto"
    """`auto` takes Gurobi under an unrestricted licence; otherwise HiGHS for `fast` and SCIP for `paper`."""
    method: Literal["fast", "paper"] = "fast"
    """`fast` runs on HiGHS or Gurobi. `paper` is the published algorithm, on Gurobi or SCIP, and far slower."""
    risk_samples: Count = 1000
    """Number of random days on which to try the schedule. 0 skips this."""
    seed: Count = 0
    """Seed of the random days (no unit)."""
    attach_least_violating: Flag = False
    """If the job is infeasible, put the schedule that breaks the limits least in `error.unsafe_schedule`."""


class Job(Input):
    """A network, its devices, prices and forecasts."""

    name: Text | None = None
    """Free text."""
    horizon: Horizon
    """When the steps fall."""
    network: Network
    """The distribution network."""
    devices: list[Device] = []
    """The devices to schedule. With none, the job checks the network alone."""
    prices: Prices
    """The market price of energy."""
    forecast: Forecast
    """Expected load and generation."""
    uncertainty: Uncertainty = Field(default_factory=Uncertainty)
    """The forecast errors that the schedule must withstand."""
    options: Options = Field(default_factory=Options)
    """How to solve."""
    study: Study | None = None
    """A study to run on the job, in place of one schedule."""
