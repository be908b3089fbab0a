"""The essop engine: a job in, a robust schedule out. The names here are its whole public surface."""

from solver_core.api import correct, example_job, run, solve
from solver_core.schema.errors import InfeasibleError, InvalidJobError, SolveError
from solver_core.schema.job import Job
from solver_core.schema.parsing import parse_job
from solver_core.schema.result import Iteration, Result
from solver_core.schema.study_result import StudyResult

__all__ = [
    "InfeasibleError",
    "InvalidJobError",
    "Iteration",
    "Job",
    "Result",
    "SolveError",
    "StudyResult",
    "correct",
    "example_job",
    "parse_job",
    "run",
    "solve",
]
