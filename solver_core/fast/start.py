"""What a solve needs before its first master: its setting, its first cuts, and a guess at the prices."""

import numpy as np

from solver_core.arrays import Floats
from solver_core.clock import Clock
from solver_core.fast.convergence import loss_cuts
from solver_core.fast.curvature import find_curvature
from solver_core.fast.master import WarmStart
from solver_core.fast.modes import Hardware
from solver_core.fast.operating_points import DevicePrices
from solver_core.fast.premium import first_premium, loss_tangents
from solver_core.fast.second_stage import Subproblem
from solver_core.fast.setting import Setting
from solver_core.fast.slices import Slices
from solver_core.linear.interface import LinearSolver
from solver_core.problem import Problem
from solver_core.proof.survey import Survey

# Guesses at the worth of stored energy, as quantiles of the prices.
_GUESSES = (0.25, 0.75)


def start(
    problem: Problem, idle: Survey, subproblem: Subproblem, solver: LinearSolver, clock: Clock
) -> tuple[Setting, WarmStart]:
    scenarios = subproblem.first_scenarios(problem, idle)
    layout = scenarios.controls
    tangents, saved_kw = loss_tangents(problem, scenarios, np.zeros((len(layout), problem.steps)))
    slopes = np.zeros((len(layout), problem.steps))
    slopes[:, tangents.slice] = tangents.slope * problem.loss_price[tangents.slice]
    setting = Setting(
        problem=problem,
        solver=solver,
        clock=clock,
        scenarios=scenarios,
        hardware=Hardware(problem.fleet),
        curvature=find_curvature(problem, idle.forecast),
        premium=first_premium(problem, saved_kw),
        outside_kwh=_most_outside_kwh(problem),
    )
    per_kva, batteries = slopes[layout.p] + 1j * slopes[layout.q], np.ones((len(problem.fleet.batteries) + 1, 1))
    cell_prices = [batteries * (worth - problem.cell_price) for worth in np.quantile(problem.cell_price, _GUESSES)]
    guesses = [
        DevicePrices(per_kva, 0 * per_kva.real, setting.curvature.per_square, each, 0 * each, problem.loss_price)
        for each in cell_prices
    ]
    cuts = loss_cuts(setting, tangents, np.zeros_like(tangents.slope))
    return setting, WarmStart(Slices.whole_steps(problem.fleet), None, cuts, guesses)


def _most_outside_kwh(problem: Problem) -> Floats:
    """No further than at the start, nor past a reserve or a ceiling, nor at the end unless it ends on the limit."""
    batteries = problem.fleet.batteries
    beyond_kwh = batteries.starts_outside_kwh
    most_kwh = np.tile(np.abs(beyond_kwh), problem.steps)
    above_reserve_kwh = np.maximum(batteries.soc_min_kwh - batteries.reserve_kwh, 0)
    most_kwh = np.where(
        (beyond_kwh < 0) & (batteries.reserve_kwh > 0), np.minimum(most_kwh, above_reserve_kwh), most_kwh
    )
    most_kwh = np.where(beyond_kwh > 0, np.clip(batteries.ceiling_kwh - batteries.soc_max_kwh, 0, most_kwh), most_kwh)
    most_kwh[:, -1:] *= batteries.ends_where_it_returns
    return most_kwh
