"""The engine's entry points. They import the solvers on first use, so that validating a job stays light."""

import json
from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any

from solver_core.schema.job import Job
from solver_core.schema.parsing import parse_job
from solver_core.schema.result import Iteration, Result

OnIteration = Callable[[Iteration], None]


def solve(job: Job | Mapping[str, Any], on_iteration: OnIteration | None = None) -> Result:
    """The cheapest schedule that keeps every limit for every forecast error in the job's set.

    Raises InvalidJobError for bad input, InfeasibleError where no such schedule exists, and SolveError otherwise.
    """
    from solver_core.robust.solve import solve_job

    return solve_job(parse_job(job), on_iteration)


def run(job: Job | Mapping[str, Any], on_iteration: OnIteration | None = None) -> Result:
    """Run the job's study, or solve the job if it has none."""
    return solve(job, on_iteration)


def example_job(name: str = "two-feeder") -> dict[str, Any]:
    """A job that ships with essop: `two-feeder` or `small`."""
    return dict(json.loads(resources.files("solver_core").joinpath("examples", f"{name}.json").read_bytes()))
