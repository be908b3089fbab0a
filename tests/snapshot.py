"""The forecast's power flow with no device, by bus and element: what another tool's results are compared with."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Floats
from solver_core.network.grid import LOSSES
from solver_core.problem import build_problem
from solver_core.proof.survey import Survey
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.job import Job


@dataclass(frozen=True)
class Snapshot:
    """Each array has shape (steps,). Only what is energised is listed; a current is the larger of its two ends'."""

    v_pu: dict[str, Floats]
    current_a: dict[str, Floats]
    loss_kw: Floats


def power_flow(job: Job) -> Snapshot:
    """The job must have passed validation. Raises SolveError if the voltage collapses."""
    problem = build_problem(job)
    grid, flow = problem.grid, Survey(problem.demand, problem.demand.idle()).forecast
    if flow.collapsed.any():
        raise SolveError(JobError(code="voltage_collapse", message="The voltage collapses."))
    readings, current_a = flow.readings(), {}
    for meter, (element, _) in grid.ammeters.items():
        squares = readings[meter]
        current_a[element] = np.maximum(np.sqrt(np.maximum(squares, 0)), current_a.get(element, 0.0))
    return Snapshot(
        {bus: np.sqrt(readings[meter]) for (bus, _), meter in grid.voltmeters.items()}, current_a, readings[LOSSES]
    )
