"""The little that an appraisal keeps of each solve."""

from typing import Self

from pydantic import BaseModel

from essop.appraisal.findings import DayStatus
from solver_core import Result
from solver_core.schema.failure import JobError

# By a limit's unit: a share of the rating, or pu. A schedule stops a margin short of a limit that holds it back.
_BINDING_HEADROOM = {"A": 0.01, "pu": 0.001}


class Outcome(BaseModel):
    """Money is in the job's currency. `limits` are the elements and limits that bind, or that are broken."""

    status: DayStatus
    proved: bool | None = None
    total: float | None = None
    gap: float = 0.0
    device_value: float | None = None
    device_value_tolerance: float | None = None
    target_met: bool = True
    limits: list[tuple[str, str]] = []
    error: str | None = None

    @classmethod
    def of_result(cls, result: Result) -> Self:
        binding = (limit for limit in result.headroom.tightest if limit.headroom <= _BINDING_HEADROOM[limit.unit])
        return cls(
            status="safe",
            proved=result.bounds.proved,
            total=result.cost.total,
            gap=result.bounds.upper - result.bounds.lower,
            device_value=result.cost.device_value,
            device_value_tolerance=result.cost.device_value_tolerance,
            target_met=all(warning.code != "target_not_met" for warning in result.warnings),
            limits=sorted({(limit.element, limit.limit) for limit in binding}),
        )

    @classmethod
    def of_infeasibility(cls, error: JobError) -> Self:
        broken = {(violation.element, violation.limit) for violation in error.violations}
        return cls(status="infeasible", proved=bool(error.proved), limits=sorted(broken))

    @classmethod
    def of_failure(cls, code: str, message: object) -> Self:
        return cls(status="failed", error=f"{code}: {message}")
