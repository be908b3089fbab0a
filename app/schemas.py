"""The service's replies under their first names. New code imports them from `essop.replies`."""

from essop.replies import (
    AnyResult,
    HttpProblem,
    IterationLog,
    JobPage,
    JobState,
    JobSummary,
    Liveness,
    NotReady,
    Readiness,
    parse_result,
)

Problem = HttpProblem

__all__ = [
    "AnyResult",
    "IterationLog",
    "JobPage",
    "JobState",
    "JobSummary",
    "Liveness",
    "NotReady",
    "Problem",
    "Readiness",
    "parse_result",
]
