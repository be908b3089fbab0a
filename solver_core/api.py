"""The engine's entry points. They import the solvers on first use, so that validating a job stays light."""

import json
import logging
import time
from collections.abc import Callable, Mapping
from functools import cache
from importlib import resources
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from solver_core.schema.correction import Measurements, SetpointAnswer
from solver_core.schema.errors import InvalidJobError
from solver_core.schema.failure import Fault
from solver_core.schema.job import Job
from solver_core.schema.parsing import parse_job
from solver_core.schema.result import Iteration, Result
from solver_core.schema.study_result import StudyResult
from solver_core.solvers import GurobiFailedError, open_solver

log = logging.getLogger("essop.solver")
Found = TypeVar("Found")


def solve(job: Job | Mapping[str, Any], on_iteration: Callable[[Iteration], None] | None = None) -> Result:
    """The cheapest schedule that keeps every limit for every forecast error in the job's set.

    Raises InvalidJobError for bad input, InfeasibleError where no such schedule exists, and SolveError otherwise.
    """
    job = parse_job(job)
    if job.study is not None:
        raise InvalidJobError([Fault(field="study", message="a study has no single schedule; call run, not solve")])
    return _with_fallback(_solve, job, on_iteration)


def run(job: Job | Mapping[str, Any], on_iteration: Callable[[Iteration], None] | None = None) -> Result | StudyResult:
    """Run the job's study, or solve the job if it has none. Raises as `solve` does."""
    job = parse_job(job)
    if job.study is None:
        return _with_fallback(_solve, job, on_iteration)
    from solver_core.studies.running import run_study

    with _one_blas_thread():
        return _with_fallback(run_study, job, on_iteration)


def correct(result: Result | Mapping[str, Any], measurements: Measurements | Mapping[str, Any]) -> SetpointAnswer:
    """The set-points for this moment: the result's schedule, corrected from the meters that its job watches.

    It holds no state. Raises InvalidJobError if the call is malformed; an unusable reading is named in the answer.
    """
    from solver_core.control.answer import answer

    return answer(result, measurements)


def example_job(name: str = "two-feeder") -> dict[str, Any]:
    """A job that ships with essop: `two-feeder` or `small`."""
    return dict(json.loads(resources.files("solver_core").joinpath("examples", f"{name}.json").read_bytes()))


def _with_fallback(
    work: Callable[[Job, Callable[[Iteration], None] | None], Found],
    job: Job,
    on_iteration: Callable[[Iteration], None] | None,
) -> Found:
    """With the solver `auto`, a job that Gurobi fails starts again on the open solver, in the time that is left."""
    began = time.monotonic()
    try:
        return work(job, on_iteration)
    except GurobiFailedError as failure:
        left_s = job.options.time_limit_s - (time.monotonic() - began)
        if job.options.solver != "auto" or left_s <= 0:
            raise
        solver = open_solver(job.options)
        log.warning(f"solving with {solver}, since Gurobi failed ({failure.error.code})")
    options = job.options.model_copy(update={"solver": solver, "time_limit_s": left_s})
    return work(job.model_copy(update={"options": options}), on_iteration)


def _solve(job: Job, on_iteration: Callable[[Iteration], None] | None) -> Result:
    if job.uncertainty.budget == "auto":
        from solver_core.studies.auto_budget import solve_with_auto_budget as solve_job
    else:
        from solver_core.security.day import solve_job

    with _one_blas_thread():
        return solve_job(job, on_iteration)


def _one_blas_thread() -> Any:
    """The matrices are small, and BLAS threads would fight other workers for the cores."""
    return _thread_pools().limit(limits=1)


@cache
def _thread_pools() -> ThreadpoolController:
    """It finds only the libraries that are loaded, and takes longer over it than a small job does."""
    import numpy

    # Once it has freed one block this large, glibc keeps smaller ones for reuse, where it would map each afresh.
    numpy.empty(30_000_000, dtype=numpy.uint8)

    return ThreadpoolController()
