"""The risk sample's power flows a second against power-grid-model's batch, both on one thread."""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from power_grid_model import CalculationMethod, LoadGenType, PowerGridModel, initialize_array
from threadpoolctl import threadpool_limits

from benchmarks.targets import Target
from solver_core import Job, example_job, parse_job
from solver_core.problem import Problem, build_problem
from solver_core.results.trial_step import replay_step
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import ErrorSet

# The rival is tried with each of these, and its quickest counts. 1e-5 pu is coarser than our own first pass.
_METHODS = (CalculationMethod.newton_raphson, CalculationMethod.iterative_current)
_TOLERANCES_PU = (1e-8, 1e-5)


@dataclass(frozen=True)
class Rates:
    """Whole-network power flows a second, and the largest relative difference between the two tools' losses."""

    ours: float
    rival: float
    loss_difference: float


def flow_rates(data: dict[str, Any], samples: int = 1000) -> Rates:
    """On the same random errors in every step, with no device. The job's network must have plain branches only."""
    job = parse_job(data)
    problem, random = build_problem(job), np.random.default_rng(0)
    theta = random.uniform(-1, 1, (problem.steps, problem.grid.size, samples)).astype(np.float32)
    model, update = _rival_model(job, problem, theta)

    def ours() -> np.ndarray:
        demand, loss_kw = problem.demand, []
        forecast, none = ErrorSet(demand, demand.idle()).flow(), demand.no_errors(samples)
        for step in range(problem.steps):
            errors = ErrorSet(demand, demand.idle(np.array([step])), np.float32)
            flows = errors.net_demand(Errors(theta[step], none.shared, none.bands)), errors.held_u(none.bands)
            loss_kw.append(replay_step(problem.grid, step, *flows, forecast.state[..., [step]])[1])
        return np.concatenate(loss_kw)

    def rival(method: CalculationMethod, tolerance_pu: float) -> np.ndarray:
        wanted = {"node": ["u_pu"], "line": ["i_from", "p_from", "p_to"]}
        lines = model.calculate_power_flow(
            update_data=update,
            calculation_method=method,
            error_tolerance=tolerance_pu,
            threading=-1,
            output_component_types=wanted,
        )["line"]
        return (lines["p_from"] + lines["p_to"]).sum(axis=1) / 1e3

    with threadpool_limits(1):
        rival_s = min(_seconds(rival, method, tolerance) for method in _METHODS for tolerance in _TOLERANCES_PU)
        flows, difference = problem.steps * samples, np.abs(ours() / rival(_METHODS[0], 1e-10) - 1).max()
        return Rates(flows / _seconds(ours), flows / rival_s, float(difference))


def _seconds(function: Callable[..., object], *arguments: object) -> float:
    """The best of three."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - began)
    return min(times)


def _rival_model(job: Job, problem: Problem, theta: np.ndarray) -> tuple[PowerGridModel, dict]:
    network, index = job.network, {bus.id: number for number, bus in enumerate(job.network.buses)}
    branches = [branch for branch in network.branches if branch.in_service]
    load_nodes = [index[str(bus)] for bus in problem.grid.buses]
    parts: dict[str, dict[str, Any]] = {
        "node": {"u_rated": [1e3 * bus.vn_kv for bus in network.buses]},
        "line": {
            "from_node": [index[branch.from_bus] for branch in branches],
            "to_node": [index[branch.to_bus] for branch in branches],
            "r1": [branch.r_ohm for branch in branches],
            "x1": [branch.x_ohm for branch in branches],
            **{"from_status": 1, "to_status": 1, "c1": 0, "tan1": 0},
        },
        "source": {
            "node": [index[source.bus] for source in network.sources],
            "u_ref": [source.v_pu for source in network.sources],
            **{"status": 1, "sk": 1e20},
        },
        "sym_load": {"node": load_nodes, "status": 1, "type": LoadGenType.const_power},
    }
    inputs, first_id = {}, 0
    for kind, fields in parts.items():
        inputs[kind] = table = initialize_array("input", kind, len(next(iter(fields.values()))))
        table["id"], first_id = np.arange(first_id, first_id + len(table)), first_id + len(table)
        for name, values in fields.items():
            table[name] = values
    update = {}
    for name, mean, deviation in zip(
        ("p_specified", "q_specified"), problem.demand.forecast, problem.demand.own_moves[0], strict=True
    ):
        demand = mean.T[..., None] + theta * deviation.T[..., None]
        update[name] = 1e3 * demand.transpose(0, 2, 1).reshape(-1, len(load_nodes))
    return PowerGridModel(inputs), {"sym_load": update}


def risk_rows(_: argparse.Namespace) -> Iterator[Target]:
    rates = flow_rates(example_job("two-feeder"))
    figures = f"{rates.ours:,.0f} ÷ {rates.rival:,.0f} a second; losses agree to {rates.loss_difference:.0e}"
    ratio = rates.ours / rates.rival
    yield Target("Monte Carlo flows ÷ power-grid-model's", figures, f"{ratio:.1f}×", "4× or more", ratio >= 4)
