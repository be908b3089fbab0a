"""An appraisal's result."""

from datetime import date, datetime
from typing import Literal

from solver_core.schema.result import Notice
from solver_core.schema.types import Output

DayStatus = Literal["safe", "infeasible", "failed"]


class Day(Output):
    """One job, solved with one design."""

    start: datetime
    """The start of the job's first step."""
    date: date
    """The date of the middle of its horizon."""
    status: DayStatus
    """`failed` means that nothing is known of the day, and `error` says why."""
    total: float | None = None
    """The schedule's `cost.total`; null unless the day is safe."""
    proved: bool | None = None
    """Whether the status holds by proof, and not by search alone; null if the day failed."""
    value: float | None = None
    """The schedule's `cost.device_value`; null unless the day is safe both with the design and with no device."""
    value_tolerance: float | None = None
    """The gaps of the two solves behind `value` together, in money."""
    error: str | None = None
    """For a day that failed: the error's code and message."""


class LimitDays(Output):
    """A limit that still matters."""

    element: str
    """The id of the branch, transformer or bus."""
    limit: str
    """Which limit, as in a violation."""
    days_binding: int
    """Safe days on which it has next to no headroom in the worst case."""
    days_broken: int
    """Infeasible days on which it is among the worst that are broken."""


class Season(Output):
    """Every day, with one set of devices."""

    days: list[Day]
    """In the order of the jobs."""
    days_safe: int
    """Number of days with a safe schedule."""
    days_failed: int
    """Number of days of which nothing is known."""
    limits: list[LimitDays]
    """The limits that bind or are broken, the most often broken first."""


class DesignAppraisal(Season):
    """What one design does."""

    id: str
    """The design's id."""
    sites: list[list[str]]
    """The buses of each of its devices."""
    rating_kva: float
    """The ratings of its terminals together, in kVA."""
    capacity_kwh: float
    """The capacities of its batteries together, in kWh."""
    capital_cost: float | None
    """As given."""
    days_made_safe: int
    """Number of safe days that are infeasible with no device."""
    days_valued: int
    """Number of days that are safe both with the design and with no device."""
    value: float | None
    """The sum of those days' values; null if there are none, and a failure may be the reason."""
    value_tolerance: float | None
    """The sum of their tolerances: how far the solves' gaps leave `value` in doubt, either way."""
    payback_years: float | None
    """`capital_cost` ÷ the value of 365 such days; null without a cost, or if the value is not positive."""
    payback_years_range: tuple[float, float | None] | None
    """The payback at each end of the value's tolerance. The longer is null where that end is not positive."""
    rank: int | None = None
    """1 is the best. Designs that the solves cannot tell apart share a rank. Null if every day failed."""


class Appraisal(Output):
    """Designs, compared over the same days."""

    currency: str
    """The currency of every cost and value."""
    designs: list[DesignAppraisal]
    """In the order given."""
    without_devices: Season
    """The same days with no device."""
    warnings: list[Notice]
    """What the reader should know."""
