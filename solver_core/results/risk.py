"""A schedule on random days: how often a limit is broken, and what it costs on average."""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from solver_core.arrays import Bools, Complexes, Floats
from solver_core.devices import Dispatch
from solver_core.network.feeder import LIMIT_TOLERANCE, LOSSES
from solver_core.network.flow import EXACT, SWEEPS_TOGETHER, Flow, sweep
from solver_core.problem import LoadedFeeder, Problem
from solver_core.schema.result import Risk

# A flow that settles to this within SWEEPS_TOGETHER has each excess right to well within _DOUBT: usually to 1e-5.
_ROUGH_TOLERANCE = 1e-4
_DOUBT = 1e-3
_BATCH_DAYS = 1000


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
        for step, first in product(range(problem.steps), range(0, samples, _BATCH_DAYS)):
            days = slice(first, min(first + _BATCH_DAYS, samples))
            theta = generator.random((loaded.feeder.size, days.stop - first), dtype=np.float32)
            theta *= 2
            theta -= 1
            broken, loss_kw = sample_step(loaded, forecast, step, theta)
            violated[days] |= broken
            cost[days] += problem.price[step] * loss_kw
    return violated, cost


def sample_step(loaded: LoadedFeeder, forecast: Flow, step: int, theta: NDArray[np.float32]) -> tuple[Bools, Floats]:
    """For each column of θ in one step: whether a limit is broken, and the losses in kW.

    Single precision and a few sweeps settle most columns. Any that comes near a limit is solved again, exactly.
    """
    feeder, limits, at = loaded.feeder, loaded.feeder.limits, slice(step, step + 1)
    pairs = (forecast.p_kw[:, at], loaded.dp_kw[:, at]), (forecast.q_kvar[:, at], loaded.dq_kvar[:, at])
    p_kw, q_kvar = (np.multiply(theta, deviation.astype(np.float32)) for _, deviation in pairs)
    p_kw += forecast.p_kw[:, at].astype(np.float32)
    q_kvar += forecast.q_kvar[:, at].astype(np.float32)
    state, solved = sweep(feeder, p_kw, q_kvar, forecast.state[..., at], _ROUGH_TOLERANCE, SWEEPS_TOGETHER)
    state[..., ~solved] = 0
    readings = feeder.meters.read(state)
    near = np.flatnonzero(limits.worst_excess(readings.min(axis=1)[:, None], readings.max(axis=1)[:, None]) > -_DOUBT)
    excess, loss_kw = limits.excess(readings, near).max(axis=0, initial=-np.inf), readings[LOSSES].astype(float)
    broken = excess > 0
    if len(doubtful := np.flatnonzero(~solved | (np.abs(excess) < _DOUBT))):
        exact_p_kw, exact_q_kvar = (mean + theta[:, doubtful] * deviation for mean, deviation in pairs)
        state, solved = sweep(feeder, exact_p_kw, exact_q_kvar, None, EXACT)
        state[..., ~solved] = 0
        readings = feeder.meters.read(state)
        broken[doubtful] = ~solved | (limits.excess(readings) > LIMIT_TOLERANCE).any(axis=0)
        loss_kw[doubtful] = np.where(solved, readings[LOSSES], np.nan)
    return broken, loss_kw
