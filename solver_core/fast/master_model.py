"""The fast method's master problem in Pyomo, before any cut. docs/model.md maps it to the paper.

Each converter's and battery's variables are per unit of its own rating. The converters are the terminals, then the
DC-DC converters, whose `p` is the power that they take from their batteries and whose `q` is 0.
"""

import math
from typing import Any

import numpy as np
from pyomo.core import Binary, ConcreteModel, Constraint, Objective, RangeSet, Var, quicksum

from solver_core.devices import Converters, Fleet
from solver_core.network.feeder import LIMIT_KINDS
from solver_core.problem import Problem


def all_converters(fleet: Fleet) -> Converters:
    """In the master's order."""
    pairs = zip(vars(fleet.terminals).values(), vars(fleet.dcdc).values(), strict=True)
    return Converters(*(np.concatenate(pair) for pair in pairs))


def power_unit_kw(problem: Problem) -> float:
    """The unit of the master's network losses."""
    return float(max(problem.fleet.terminals.rating_kva.ravel(), default=100.0))


def build_master_model(problem: Problem) -> Any:
    model = ConcreteModel()
    model.steps = RangeSet(0, problem.steps - 1)
    _add_converters(model, problem)
    _add_batteries(model, problem)
    _add_charge_balance(model, problem)
    _add_dc_links(model, problem)
    _add_second_stage(model, problem)
    _add_objective(model, problem)
    return model


def _add_converters(model: Any, problem: Problem) -> None:
    """(5), (15) and (16): loss = c0·on + c1·s + c2·k, with k ≤ s ≤ on. Cuts add s ≥ |p + jq| and k·on ≥ s²."""
    converters, terminals = all_converters(problem.fleet), len(problem.fleet.terminals)
    model.converters = RangeSet(0, len(converters) - 1)
    index = (model.converters, model.steps)
    model.on = Var(*index, domain=Binary)
    model.p = Var(*index, bounds=(-1, 1))
    model.q = Var(*index, bounds=lambda _, c, t: (-1, 1) if c < terminals else (0, 0))
    model.s = Var(*index, bounds=(0, 1))
    model.k = Var(*index, bounds=(0, 1))
    model.rating = Constraint(*index, rule=lambda m, c, t: m.s[c, t] <= m.on[c, t])
    model.largest_square = Constraint(*index, rule=lambda m, c, t: m.k[c, t] <= m.s[c, t])
    c0, c1, c2 = ((converters.rating_kva * c).ravel().tolist() for c in (converters.c0, converters.c1, converters.c2))
    model.converter_loss_kw = {
        (c, t): c0[c] * model.on[c, t] + c1[c] * model.s[c, t] + c2[c] * model.k[c, t] for c, t in model.on
    }


def _add_batteries(model: Any, problem: Problem) -> None:
    """(28), (43) and (46): the DC-DC converter takes the cells' power less their loss. Cuts add cell_k ≥ cell²."""
    fleet, batteries = problem.fleet, problem.fleet.batteries
    power_kw, aux, c2, idle, dcdc_kw = (
        column.ravel().tolist()
        for column in (batteries.power_kw, batteries.aux, batteries.c2, batteries.idle_share, fleet.dcdc.rating_kva)
    )
    dcdc = len(fleet.terminals)
    model.batteries = RangeSet(0, len(batteries) - 1)
    index = (model.batteries, model.steps)
    model.cell = Var(*index, bounds=(-1, 1))
    model.cell_k = Var(*index, bounds=(0, 1))
    model.battery_loss_kw = {
        (b, t): power_kw[b] * aux[b] + power_kw[b] * c2[b] * model.cell_k[b, t] for b, t in model.cell
    }

    def feeds_dcdc(m: Any, b: int, t: int) -> Any:
        return dcdc_kw[b] / power_kw[b] * m.p[dcdc + b, t] == m.cell[b, t] - aux[b] - c2[b] * m.cell_k[b, t]

    model.feeds_dcdc = Constraint(*index, rule=feeds_dcdc)
    model.idles_when_off = Constraint(*index, rule=lambda m, b, t: m.cell_k[b, t] <= idle[b] ** 2 + m.on[dcdc + b, t])


def _add_charge_balance(model: Any, problem: Problem) -> None:
    """(42), (44) and (45), in hours at full power.

    The charge after step t is soc[t + 1], within its limits, plus `outside[t]` on the side where it was measured.
    """
    batteries = problem.fleet.batteries
    floor, ceiling, initial, final, beyond = (
        (kwh / batteries.power_kw).ravel().tolist()
        for kwh in (
            batteries.soc_min_kwh,
            batteries.soc_max_kwh,
            batteries.soc_initial_kwh,
            batteries.soc_final_kwh,
            batteries.starts_outside_kwh,
        )
    )
    last = problem.steps - 1

    def soc_bounds(_: Any, b: int, t: int) -> tuple[float, float]:
        given = initial[b] if t == 0 else final[b] if t == problem.steps else math.nan
        return (floor[b], ceiling[b]) if math.isnan(given) else (given, given)

    def outside_bounds(_: Any, b: int, t: int) -> tuple[float, float]:
        return 0, abs(beyond[b]) if t < last or batteries.ends_where_it_returns[b, 0] else 0

    model.soc = Var(model.batteries, RangeSet(0, problem.steps), bounds=soc_bounds)
    model.outside = Var(model.batteries, model.steps, bounds=outside_bounds)

    def charge(b: int, t: int) -> Any:
        if beyond[b] and t:
            return model.soc[b, t] + math.copysign(1, beyond[b]) * model.outside[b, t - 1]
        return model.soc[b, t]

    def balance(m: Any, b: int, t: int) -> Any:
        return charge(b, t + 1) == charge(b, t) - problem.step_hours * m.cell[b, t]

    def cycle(m: Any, b: int) -> Any:
        return m.soc[b, problem.steps] == m.soc[b, 0] if math.isnan(final[b]) else Constraint.Skip

    model.charge_balance = Constraint(model.batteries, model.steps, rule=balance)
    model.cycle = Constraint(model.batteries, rule=cycle)


def _add_dc_links(model: Any, problem: Problem) -> None:
    """(47): the terminals' output and every converter's loss come from the DC-DC converter."""
    converters, terminals = all_converters(problem.fleet), len(problem.fleet.terminals)
    rating_kva = converters.rating_kva.ravel().tolist()
    members = [np.flatnonzero(converters.device == device).tolist() for device in range(len(problem.fleet.ids))]

    def balance(m: Any, device: int, t: int) -> Any:
        drawn_kw = quicksum(
            (rating_kva[c] if c < terminals else -rating_kva[c]) * m.p[c, t] + m.converter_loss_kw[c, t]
            for c in members[device]
        )
        return drawn_kw / max(rating_kva[c] for c in members[device]) == 0

    model.dc_link = Constraint(range(len(members)), model.steps, rule=balance)


def _add_second_stage(model: Any, problem: Problem) -> None:
    """What the scenarios' cuts bound from below: each step's network losses, η in (64), and the excess over each
    feeder's limits of each kind, which is held at 0 unless the job is infeasible."""
    model.network_loss = Var(model.steps, bounds=(0, None))
    model.excess = Var(RangeSet(0, len(problem.feeders) - 1), range(len(LIMIT_KINDS)), model.steps, bounds=(0, 0))


def _add_objective(model: Any, problem: Problem) -> None:
    """(61), with the first stage's costs from (31)."""
    price, loss_price, unit_kw = problem.price.tolist(), problem.loss_price.tolist(), power_unit_kw(problem)
    power_kw = problem.fleet.batteries.power_kw.ravel().tolist()
    losses_kw = [*model.converter_loss_kw.items(), *model.battery_loss_kw.items()]
    model.cost = Objective(
        expr=quicksum(loss_price[t] * unit_kw * model.network_loss[t] for t in model.steps)
        + quicksum(loss_price[t] * loss_kw for (_, t), loss_kw in losses_kw)
        - quicksum(price[t] * power_kw[b] * model.cell[b, t] for b, t in model.cell)
    )
