"""Why a job has no result."""

from typing import Literal

from solver_core.schema.result import CapSchedule, Cause, DeviceSchedule, FlexibilitySchedule
from solver_core.schema.types import Output


class Fault(Output):
    """One thing that is wrong with the input."""

    field: str
    """Where it is, such as `network.branches[3].to_bus`; empty for the input as a whole."""
    message: str
    """What is wrong."""
    ids: list[str] = []
    """The ids of the elements concerned."""

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message


class Relief(Output):
    """A change of active power at one bus that would clear one violation."""

    bus: str
    """The bus's id."""
    direction: Literal["less_demand", "more_demand"]
    """Which way, as in an offer of flexibility. Curtailing a generator is `more_demand`."""
    kw: float
    """How much, in kW."""


class Violation(Output):
    """A limit that is broken in one step, for some forecast error in the set."""

    element: str
    """The id of the branch, transformer or bus. For a collapse, that of the feeder's head."""
    limit: Literal["current", "low_voltage", "high_voltage", "voltage_collapse", "tap_range"]
    """Which limit. `voltage_collapse` means that the power flow has no solution, and `tap_range` that a
    regulated transformer would need a tap that it does not have."""
    step: int
    """The step, counted from 0."""
    unit: Literal["A", "pu", "share"]
    """The unit of the three values. A collapse is measured as a share of the feeder's net demand."""
    allowed: float
    """The limit, in `unit`."""
    worst_case: float
    """The worst value that was found, in `unit`."""
    shortfall: float
    """How far it lies beyond the limit, in `unit`; positive."""
    causes: list[Cause]
    """The forecast errors that produce it, the most harmful first."""
    relief: Relief | None = None
    """What would clear it; null if no change of active power at one bus was found to."""
    within_reach: bool | None = None
    """Whether the devices' terminals, all at full power, could take a tenth of the shortfall away; null for a
    collapse."""


class UnsafeSchedule(Output):
    """The schedule that breaks the limits least. It is for diagnosis, and must not be dispatched."""

    safe: Literal[False] = False
    """Always false."""
    warning: str = "This schedule breaks network limits. Do not dispatch it."
    """The same in words."""
    unsafe_devices: list[DeviceSchedule]
    """What the devices would do. The name differs from a result's, so that no client reads it as one."""
    unsafe_curtailment: list[CapSchedule] = []
    """The caps that go with it."""
    unsafe_flexibility: list[FlexibilitySchedule] = []
    """The flexibility that goes with it."""


class JobError(Output):
    """Why a job ended with no result."""

    code: str
    """A stable name for programs, such as `infeasible` or `time_limit`."""
    message: str
    """An explanation for people."""
    violations: list[Violation] = []
    """For an infeasible job: what the least-violating schedule breaks, worst first."""
    device_faults: list[str] = []
    """For an infeasible job: each charge that a battery cannot keep or reach even with no network limit, and when."""
    proved: bool | None = None
    """For an infeasible job: true where no safe schedule exists, false where a local search found none."""
    forecast_feasible: bool | None = None
    """For an infeasible job: whether a schedule exists at budget 0; null if time ran out first."""
    largest_feasible_budget: int | None = None
    """For an infeasible job: the largest Γ that has a safe schedule (as a cap, if the budget is a series); null if
    none has, or if time ran out first."""
    unsafe_schedule: UnsafeSchedule | None = None
    """For an infeasible job with `options.attach_least_violating`: the least-violating schedule."""
