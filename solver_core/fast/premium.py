"""A cap is set only for a limit. So where one costs less than the losses that it saves, the master pays a premium.

It is the same for every cap in a step, which keeps their order, and as small as it can be, so that it does not push
the master towards a lever that is dearer.
"""

from dataclasses import replace

import numpy as np

from solver_core.arrays import Floats, batches
from solver_core.fast.point import Point
from solver_core.fast.scenarios import Cuts, Scenarios
from solver_core.fast.setting import Setting
from solver_core.network.grid import LOSSES, P, as_powers
from solver_core.problem import Problem

# Multiples of the losses saved: with the devices idle, which leaves them room to act, and at a relaxation's point.
_WHILE_IDLE, _AT_A_POINT = 1.3, 1.02
# Per unit of the losses' price. It keeps a free cap off where that saves nothing.
_TIE_BREAK = 1e-3


def first_premium(problem: Problem, saved_kw: Floats) -> Floats:
    return _premium(problem, _WHILE_IDLE * saved_kw)


def with_least_premium(setting: Setting, point: Point) -> Setting | None:
    """Each step in which a limit binds gets the premium that its point needs. None if that is no less."""
    if not (setting.premium * point.is_limited).any():
        return None
    saved_kw = loss_tangents(setting.problem, setting.scenarios, point.by_step(point.controls))[1]
    premium = np.minimum(_premium(setting.problem, _AT_A_POINT * saved_kw), setting.premium)
    premium = np.where(point.is_limited, premium, setting.premium)
    return replace(setting, premium=premium) if (premium < setting.premium).any() else None


def withholds_a_saving(setting: Setting) -> bool:
    """Whether a cap that no limit needs might lower the cost."""
    return bool((setting.premium > 2 * _TIE_BREAK * setting.problem.loss_price).any())


def loss_tangents(problem: Problem, scenarios: Scenarios, controls: Floats) -> tuple[Cuts, Floats]:
    """At controls (controls, steps), in each step's first scenario, or in all if they are averaged.

    With them comes the most that the losses fall there for each kW less from each generator: (generators, steps).
    """
    entries, saved_kw = problem.demand.entries, np.zeros_like(problem.curtailables.price)
    capped = np.flatnonzero(entries.cap >= 0)
    chosen = np.arange(len(scenarios)) if scenarios.averaged else np.unique(scenarios.steps, return_index=True)[1]
    parts = []
    for part in batches(len(chosen), problem.grid.footprint, 200_000):
        own, steps = chosen[part], scenarios.steps[chosen[part]]
        flow = scenarios.flow(own, controls[:, steps])
        tangents, slopes = scenarios.tangents(steps, own, controls[:, steps], flow, np.full(len(own), LOSSES))
        per_kw = as_powers(entries.placements[:, capped], slopes.per_demand[:, entries.nodes[capped]])[P]
        np.maximum.at(saved_kw, (entries.cap[capped, None], steps), -per_kw)
        parts.append(tangents)
    return parts[0].joined(*parts[1:]), saved_kw * (problem.curtailables.highest_kw > 0)


def _premium(problem: Problem, saved_kw: Floats) -> Floats:
    return ((saved_kw + _TIE_BREAK) * problem.loss_price - problem.curtailables.price).max(axis=0, initial=0)
