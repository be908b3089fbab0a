"""Robust schedules for energy-storage soft open points: the engine, the client and the report.

None of it needs the names `app`, `worker` or `migrations`, which the caller's own project may have taken.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from essop.appraisal import Appraisal, appraise
    from essop.client import Client, ServiceError, UnreachableError
    from essop.files import from_pandapower, import_job, to_pandapower
    from essop.replanning import replan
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
        correct,
        example_job,
        parse_job,
        run,
        solve,
    )

__all__ = [
    "Appraisal",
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
    "appraise",
    "correct",
    "example_job",
    "from_pandapower",
    "import_job",
    "parse_job",
    "render_report",
    "replan",
    "run",
    "solve",
    "to_pandapower",
]
_HOMES = {
    "essop.appraisal": ("Appraisal", "appraise"),
    "essop.client": ("Client", "ServiceError", "UnreachableError"),
    "essop.files": ("from_pandapower", "import_job", "to_pandapower"),
    "essop.replanning": ("replan",),
    "essop.replies": ("JobPage", "JobState", "JobSummary"),
    "essop.report": ("render_report",),
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Each name is loaded on first use, so that `essop --help` starts at once."""
        if name in __all__:
            home = next((module for module, names in _HOMES.items() if name in names), "solver_core")
            return getattr(import_module(home), name)
        raise AttributeError(f"module 'essop' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
