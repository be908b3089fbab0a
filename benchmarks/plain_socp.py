"""The obvious alternative: one second-order cone program of the forecast alone, in cvxpy, with converters always on."""

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from solver_core import parse_job
from solver_core.arrays import summing_matrix
from solver_core.devices import Converters
from solver_core.network.grid import LOSSES
from solver_core.network.radial.grid import feeders_of
from solver_core.problem import Problem, build_problem

# The program is in MW, which suits the solver.
_KW = 1e3


def socp_seconds(job: dict[str, Any]) -> tuple[float, float]:
    """The time to state it and solve it with Clarabel, and its cost. The job must have a battery."""
    problem = build_problem(parse_job(job))
    began = time.perf_counter()
    p_mw, q_mvar, cell_mw, device_loss_mw, rows = _devices(problem)
    network_loss_mw, network_rows = _network(problem, p_mw, q_mvar)
    cost = _KW * (problem.loss_price @ (network_loss_mw + device_loss_mw) - problem.price @ cp.sum(cell_mw, axis=0))
    program = cp.Problem(cp.Minimize(cost), rows + network_rows)
    # On large networks Clarabel stops at its reduced accuracy, which only shortens its time.
    with warnings.catch_warnings(action="ignore"):
        program.solve(solver=cp.CLARABEL, max_threads=1)
    assert program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), program.status
    return time.perf_counter() - began, float(program.value)


def _devices(problem: Problem) -> tuple[Any, Any, Any, Any, list]:
    fleet, batteries, steps = problem.fleet, problem.fleet.batteries, problem.steps
    p_mw, q_mvar, size_mva = (cp.Variable((len(fleet.terminals), steps)) for _ in range(3))
    cell_mw, dcdc_mw = (cp.Variable((len(batteries), steps)) for _ in range(2))
    soc_mwh = cp.Variable((len(batteries), steps + 1))

    def loss_mw(converters: Converters, size: Any) -> Any:
        rating_mva = converters.rating_kva / _KW
        return (
            rating_mva * converters.c0
            + cp.multiply(converters.c1, size)
            + cp.multiply(converters.c2 / rating_mva, size**2)
        )

    power_mw, devices = batteries.power_kw / _KW, len(fleet.ids)
    drawn_mw = summing_matrix(fleet.terminals.device, devices) @ (p_mw + loss_mw(fleet.terminals, size_mva))
    drawn_mw += summing_matrix(batteries.device, devices) @ (loss_mw(fleet.dcdc, cp.abs(dcdc_mw)) - dcdc_mw)
    rows = [
        cp.SOC(_flat(size_mva), cp.vstack([_flat(p_mw), _flat(q_mvar)])),
        size_mva <= fleet.terminals.rating_kva / _KW,
        dcdc_mw + power_mw * batteries.aux + cp.multiply(batteries.c2 / power_mw, cell_mw**2) <= cell_mw,
        cp.abs(cell_mw) <= power_mw,
        drawn_mw <= 0,
        cp.diff(soc_mwh, axis=1) == -problem.step_hours * cell_mw,
        soc_mwh >= batteries.soc_min_kwh / _KW,
        soc_mwh <= batteries.soc_max_kwh / _KW,
        soc_mwh[:, 0] == soc_mwh[:, -1],
    ]
    return p_mw, q_mvar, cell_mw, cp.sum(cell_mw, axis=0) - cp.sum(p_mw, axis=0), rows


def _network(problem: Problem, p_mw: Any, q_mvar: Any) -> tuple[Any, list]:
    whole, grid, limits, size = problem.grid, feeders_of(problem.grid), problem.grid.limits, problem.grid.size
    p, q, current, u = (cp.Variable((size, problem.steps)) for _ in range(4))
    r, x, (demand_mw, demand_mvar) = _KW * grid.r, _KW * grid.x, problem.demand.forecast / _KW
    parents = summing_matrix(np.maximum(grid.tree.parent, 0), size)[:, 1:]
    injected = summing_matrix(problem.demand.injector_nodes, size)
    is_line = np.array([band.bus for band in whole.bands])[grid.band][1:] != np.array(whole.buses[1:])
    sending_u, held_u = parents.T @ u, whole.held_u(problem.all_steps)[grid.band]
    drop = 2 * (cp.multiply(r, p) + cp.multiply(x, q)) - cp.multiply(r**2 + x**2, current)
    meters = csr_array(grid.meters.matrix * np.repeat([_KW, _KW, _KW**2, 1], size))
    state = cp.vstack([p, q, current, u])
    sources = np.flatnonzero(np.append(True, ~is_line))
    rows = [
        p - parents @ p[1:] == demand_mw - injected @ p_mw + cp.multiply(r, current) + cp.multiply(grid.g / _KW, u),
        q - parents @ q[1:] == demand_mvar - injected @ q_mvar + cp.multiply(x, current) - cp.multiply(grid.b / _KW, u),
        (u[1:] - sending_u + drop[1:])[is_line] == 0,
        u[sources] == held_u[sources],
        current[0] == 0,
        cp.SOC(
            _flat(current[1:] + sending_u),
            cp.vstack([2 * _flat(p[1:]), 2 * _flat(q[1:]), _flat(current[1:] - sending_u)]),
        ),
        csr_array(meters[limits.meter] * limits.weight) @ state <= limits.weight * limits.threshold,
    ]
    return (meters[[LOSSES]] @ state)[0] / _KW, rows


def _flat(table: Any) -> Any:
    return cp.vec(table, order="F")
