"""What a solve needs before its first master: its setting, its first cuts, and a guess at the prices."""

import numpy as np

from solver_core.arrays import Floats, batches
from solver_core.clock import Clock
from solver_core.fast.bend import find_bend
from solver_core.fast.convergence import loss_cuts
from solver_core.fast.master import WarmStart
from solver_core.fast.modes import Hardware
from solver_core.fast.operating_points import DevicePrices
from solver_core.fast.scenarios import Cuts, Scenarios
from solver_core.fast.second_stage import Subproblem
from solver_core.fast.setting import Setting
from solver_core.fast.slices import Slices
from solver_core.linear.interface import LinearSolver
from solver_core.network.grid import LOSSES, P
from solver_core.problem import Problem
from solver_core.proof.survey import Survey

# Guesses at the worth of stored energy, as quantiles of the prices.
_GUESSES = (0.25, 0.75)
# A step's caps all cost the master more, if need be, until each costs this many times the losses that it saves.
# So none is set for the losses alone.
_LEAST_CAP_PRICE = 1.3


def start(
    problem: Problem, idle: Survey, subproblem: Subproblem, solver: LinearSolver, clock: Clock
) -> tuple[Setting, WarmStart]:
    scenarios = subproblem.first_scenarios(problem, idle)
    (tangents, saved_kw), layout = _idle_tangents(problem, scenarios), scenarios.controls
    slopes = np.zeros((len(layout), problem.steps))
    slopes[:, tangents.slice] = tangents.slope * problem.loss_price[tangents.slice]
    least_price = (_LEAST_CAP_PRICE * saved_kw + 1e-3) * problem.loss_price
    premium = (least_price - problem.curtailables.price).max(axis=0, initial=0)
    setting = Setting(
        problem=problem,
        solver=solver,
        clock=clock,
        scenarios=scenarios,
        hardware=Hardware(problem.fleet),
        bend=find_bend(problem, idle.forecast),
        lever_price=np.vstack([problem.offers.price, problem.curtailables.price + premium]),
        outside_kwh=_most_outside_kwh(problem),
    )
    per_kva, batteries = slopes[layout.p] + 1j * slopes[layout.q], np.ones((len(problem.fleet.batteries) + 1, 1))
    cell_prices = [batteries * (worth - problem.cell_price) for worth in np.quantile(problem.cell_price, _GUESSES)]
    guesses = [
        DevicePrices(per_kva, 0 * per_kva.real, setting.bend.per_square, each, 0 * each, problem.loss_price)
        for each in cell_prices
    ]
    cuts = loss_cuts(setting, tangents, np.zeros_like(tangents.slope))
    return setting, WarmStart(Slices.whole_steps(problem.fleet), None, cuts, guesses)


def _idle_tangents(problem: Problem, scenarios: Scenarios) -> tuple[Cuts, Floats]:
    """Of the losses, in each step's first scenario, or in all if they are averaged.

    With them comes the most that the losses fall there for each kW less from each generator: (generators, steps).
    """
    entries, saved_kw = problem.demand.entries, np.zeros_like(problem.curtailables.price)
    capped = np.flatnonzero(entries.cap >= 0)
    chosen = np.arange(len(scenarios)) if scenarios.averaged else np.unique(scenarios.steps, return_index=True)[1]
    parts = []
    for part in batches(len(chosen), problem.grid.size, 200_000):
        own = chosen[part]
        controls = np.zeros((len(scenarios.controls), len(own)))
        flow = scenarios.flow(own, controls)
        tangents, slopes = scenarios.tangents(scenarios.steps[own], own, controls, flow, np.full(len(own), LOSSES))
        np.maximum.at(
            saved_kw, (entries.cap[capped, None], tangents.slice), -slopes.per_demand[P, entries.nodes[capped]]
        )
        parts.append(tangents)
    return parts[0].joined(*parts[1:]), saved_kw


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
