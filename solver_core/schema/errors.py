"""The ways in which a job can end with no result."""

from collections.abc import Sequence

from solver_core.schema.failure import Fault, JobError


class InvalidJobError(ValueError):
    """The input is wrong. `faults` lists all that was found."""

    def __init__(self, faults: Sequence[Fault]) -> None:
        super().__init__(faults)
        self.faults = list(faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


class SolveError(RuntimeError):
    """No safe schedule was found. `error` says why."""

    def __init__(self, error: JobError) -> None:
        super().__init__(error)
        self.error = error

    def __str__(self) -> str:
        return self.error.message


class InfeasibleError(SolveError):
    """No schedule keeps every limit. `error.violations` says where and when."""


class OutOfTimeError(Exception):
    """The time limit has struck. It never leaves the engine, which answers with its best schedule or a SolveError."""
