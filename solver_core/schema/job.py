"""A job: everything that is needed to compute one schedule."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, Field, field_validator

from solver_core.schema.contingency import Contingencies
from solver_core.schema.correction import Correction
from solver_core.schema.device import Device
from solver_core.schema.forecast import FlexibilityOffer, Forecast, Uncertainty
from solver_core.schema.network import Network
from solver_core.schema.study import Study
from solver_core.schema.types import Count, Flag, Input, NonNegative, Number, Positive, Share, Text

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


class Options(Input):
    """How to solve."""

    gap: Share = 0.005
    """Stop when `bounds.gap` is at most this share."""
    gap_money: NonNegative = 0.0
    """Also stop when `bounds.upper` − `bounds.lower` is at most this, in the job's currency."""
    time_limit_s: Positive = 300.0
    """Longest time to spend on the schedule and its random days, in seconds."""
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
    objective: Literal["worst_case", "forecast"] | None = None
    """Whether the network's losses are costed in the worst case or on the forecast. Limits hold for the whole set
    either way. If absent, `forecast` with `correction` or on a meshed or unbalanced network, which takes no other, and
    otherwise `worst_case`."""
    arbitrage: Flag = True
    """False leaves the price of the cells' energy out of the objective and the costs, for an operator that may not
    trade."""
    envelopes: Flag = False
    """Also give each battery the range of power and the corridor of charge that a trader may use."""


class Job(Input):
    """A network, its devices, prices and forecasts."""

    name: Text | None = None
    """Free text."""
    notes: list[Text] = Field(default=[], max_length=200)
    """Texts that the report shows. The importers put their assumptions here."""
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
    flexibility: list[FlexibilityOffer] = []
    """Offers to change demand, which the schedule may buy."""
    correction: Correction | None = None
    """The meters from which the devices will be corrected while the day runs."""
    contingencies: Contingencies = []
    """The faults that the schedule must be ready for. `auto` takes the loss of each feeder head, source transformer
    and device, and requires none."""
    options: Options = Field(default_factory=Options)
    """How to solve."""
    study: Study | None = None
    """A study to run on the job, in place of one schedule."""

    @property
    def takes_best(self) -> bool:
        """Whether a target PoCV that is out of reach still gives a schedule."""
        return (self.uncertainty.out_of_reach or ("best" if self.correction else "fail")) == "best"
