"""The forecast's power flow with no device, by bus and element: what another tool's results are compared with."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Floats
from solver_core.network.feeder import LOSSES
from solver_core.problem import build_problem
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
    v_pu = {bus: np.full(problem.steps, value) for bus, value in problem.grid.source_v_pu.items()}
    current_a: dict[str, Floats] = {}
    loss_kw = np.full(problem.steps, float(problem.grid.source_loss_kw))
    for loaded in problem.feeders:
        feeder, flow = loaded.feeder, loaded.flow(problem.no_power_kva, problem.all_steps)
        if flow.collapsed.any():
            raise SolveError(JobError(code="voltage_collapse", message=f"The voltage collapses on {feeder.name}."))
        readings = flow.readings()
        magnitudes = np.sqrt(np.maximum(readings[:LOSSES], 0))
        v_pu |= {bus: magnitudes[node] for node, bus in enumerate(feeder.buses) if bus is not None}
        for element, values in zip(feeder.meters.elements, magnitudes[feeder.size :], strict=True):
            current_a[element] = np.maximum(values, current_a.get(element, 0.0))
        loss_kw += readings[LOSSES]
    return Snapshot(v_pu, current_a, loss_kw)
