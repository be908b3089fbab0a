"""A schedule on random days: how often a limit is broken, and what it costs on average."""

import numpy as np
from scipy.special import betaincinv

from solver_core.arrays import Bools, Complexes, Floats
from solver_core.devices import Dispatch
from solver_core.network.feeder import LIMIT_TOLERANCE, LOSSES
from solver_core.network.flow import sweep
from solver_core.problem import Problem
from solver_core.schema.result import Risk

# Leaves currents and voltages within about 1e-9 of their values, far inside the limits' tolerance.
_FLOW_TOLERANCE = 1e-7
_BATCH_ENTRIES = 32_000
_LEAST_BATCH = 500


def sample_risk(problem: Problem, dispatch: Dispatch, samples: int, seed: int | list[int]) -> Risk:
    """Every bus's θ is uniform in [−1, 1] in every step, whatever the budget. A list of numbers is a seed too."""
    violated, network_cost = sample_days(problem, dispatch.power_kva, samples, seed)
    own_kw = problem.fleet.losses(dispatch).total_kw() - dispatch.cell_kw.sum(axis=0) + problem.grid.source_loss_kw
    costs, count = network_cost[np.isfinite(network_cost)] + problem.price @ own_kw, int(violated.sum())
    return Risk(
        samples=samples,
        pocv=count / samples,
        pocv_upper_95=1.0 if count == samples else float(betaincinv(count + 1, samples - count, 0.95)),
        mean_cost=float(costs.mean()) if len(costs) else None,
    )


def sample_days(problem: Problem, power_kva: Complexes, samples: int, seed: int | list[int]) -> tuple[Bools, Floats]:
    """For each day: whether a limit is broken, and the cost of the feeders' losses (NaN if the voltage collapses)."""
    generator = np.random.default_rng(seed)
    violated, cost = np.zeros(samples, dtype=bool), np.zeros(samples)
    for loaded in problem.feeders:
        forecast = loaded.flow(power_kva, problem.all_steps)
        batch = max(_BATCH_ENTRIES // loaded.feeder.size, _LEAST_BATCH)
        for first in range(0, samples * problem.steps, batch):
            steps, days = np.divmod(np.arange(first, min(first + batch, samples * problem.steps)), samples)
            theta = generator.uniform(-1, 1, (loaded.feeder.size, len(steps)))
            demand = loaded.demand(steps, theta, power_kva[loaded.terminals[:, None], steps])
            state, solved = sweep(loaded.feeder, *demand, forecast.state.take(steps, axis=2), _FLOW_TOLERANCE)
            readings = loaded.feeder.meters.read(state)
            violated[days[~solved | (loaded.feeder.limits.excess(readings) > LIMIT_TOLERANCE).any(axis=0)]] = True
            np.add.at(cost, days, np.where(solved, problem.price[steps] * readings[LOSSES], np.nan))
    return violated, cost
