"""Robust schedules for energy-storage soft open points: the engine, the client and the report.

None of it needs the names `app`, `worker` or `migrations`, which the caller's own project may have taken.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from essop.client import Client, ServiceError, UnreachableError
    from essop.replies import JobPage, JobState, JobSummary
    from essop.report import render_report
    from solver_core import (
        InfeasibleError,
        InvalidJobError,
        Iteration,
        Job,
        Result,
        SolveError,
        StudyResult,
        example_job,
        parse_job,
        run,
        solve,
    )

__all__ = [
    "Client",
    "InfeasibleError",
    "InvalidJobError",
    "Iteration",
    "Job",
    "JobPage",
    "JobState",
    "JobSummary",
    "Result",
    "ServiceError",
    "SolveError",
    "StudyResult",
    "UnreachableError",
    "example_job",
    "parse_job",
    "render_report",
    "run",
    "solve",
]

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Each name is loaded on first use, so that `essop --help` starts at once."""
        if name in __all__:
            for home in ("solver_core", "essop.replies", "essop.report", "essop.client"):
                if hasattr(module := import_module(home), name):
                    return getattr(module, name)
        raise AttributeError(f"module 'essop' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
