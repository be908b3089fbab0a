"""The robust solve of steps that do not depend on each other, as after a fault: no charge links them."""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Bools, Floats, Ints
from solver_core.ccg import Candidate
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.problem import Problem
from solver_core.proof.audit import audit_proof
from solver_core.proof.certificate import doubtful_steps
from solver_core.proof.survey import Survey
from solver_core.results.replay import setpoint_faults
from solver_core.solving.attempt import fast_method

# What a kW of losses weighs, where a kW of a battery's power weighs 1.
_LOSS_WEIGHT = 0.2
# The solve may leave each battery's power this share of its rating above the least.
_ACCURACY = 1e-3


@dataclass(frozen=True)
class Steps:
    """Set-points for every step. Only those that are `proved` may be relied on."""

    dispatch: Dispatch
    proved: Bools


def least_use(problem: Problem, steps: Ints, clock: Clock, weights: Floats, lever_weight: float) -> Steps:
    """For these steps: the set-points that hold every limit with the least weighted power of the batteries (weights,)
    and of the levers, whose mean price counts as `lever_weight`."""
    part = _weighed(problem.in_steps(steps), weights[:, None], lever_weight)
    found, is_hopeless = fast_method(part, clock).with_all_on()
    dispatch = found.dispatch if isinstance(found, Candidate) else found
    if dispatch is None or setpoint_faults(part, dispatch):
        dispatch = found = part.at_rest()
    if is_hopeless.any():
        proved, rest = np.zeros(len(steps), dtype=bool), np.flatnonzero(~is_hopeless)
        if len(rest):
            others = least_use(problem, steps[rest], clock, weights, lever_weight)
            dispatch, proved[rest] = dispatch.with_steps(rest, others.dispatch), others.proved
        return Steps(dispatch, proved)
    if isinstance(found, Candidate) and found.certificate.proved and found.certificate.survey:
        survey, proved = found.certificate.survey, np.ones(len(steps), dtype=bool)
    else:
        proved = ~doubtful_steps(survey := Survey(part.demand, part.actions(dispatch), clock))
    audit_proof(part, dispatch, survey, proved)
    return Steps(dispatch, proved)


def _weighed(problem: Problem, weights: Floats, lever_weight: float) -> Problem:
    """Each battery has more charge and room than it could use, and its cost is its weight times |its power|."""
    fleet, ones = problem.fleet, np.ones(problem.steps)
    middle_kwh = 1.1 * problem.steps * problem.step_hours * fleet.batteries.power_kw
    batteries = replace(
        fleet.batteries,
        soc_min_kwh=0 * middle_kwh,
        soc_max_kwh=2 * middle_kwh,
        soc_initial_kwh=middle_kwh,
        soc_final_kwh=np.nan * middle_kwh,
        reserve_kwh=0 * middle_kwh * ones,
        ceiling_kwh=2 * middle_kwh * ones,
        # To charge costs the cells' price, and to discharge costs the wear less that.
        wear=1 + weights,
        final_is_free=np.ones(middle_kwh.shape, dtype=bool),
    )
    prices = np.append(problem.offers.price, problem.curtailables.price)
    mean = float(prices.mean()) if prices.any() else 1.0
    options = {
        "objective": "forecast",
        "gap": _ACCURACY,
        "gap_money": _ACCURACY * problem.steps * fleet.batteries.power_kw.sum(),
    }
    return replace(
        problem,
        job=problem.job.model_copy(update={"options": problem.job.options.model_copy(update=options)}),
        fleet=replace(fleet, batteries=batteries, start_cost=0 * fleet.start_cost),
        offers=replace(problem.offers, price=lever_weight * (1 + problem.offers.price / mean) / 2),
        curtailables=replace(problem.curtailables, price=lever_weight * (1 + problem.curtailables.price / mean) / 2),
        price=ones,
        loss_price=_LOSS_WEIGHT * ones,
        cell_price=ones,
    )
