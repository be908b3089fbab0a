"""Why a job has no result."""

from typing import Literal

from solver_core.schema.contingency import ContingencyResult
from solver_core.schema.schedule import CapSchedule, DeviceSchedule, FlexibilitySchedule
from solver_core.schema.types import Output
from solver_core.schema.violation import Violation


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
    """For an infeasible job: whether a schedule exists at budget 0, with no shared error; null if time ran out
    first."""
    largest_feasible_budget: int | None = None
    """For an infeasible job: the largest Γ that has a safe schedule (as a cap, if the budget is a series); null if
    none has, or if time ran out first."""
    unsafe_schedule: UnsafeSchedule | None = None
    """For an infeasible job with `options.attach_least_violating`: the least-violating schedule."""
    contingencies: list[ContingencyResult] = []
    """For a job that is infeasible because of them: the required contingencies that cannot be secured."""
