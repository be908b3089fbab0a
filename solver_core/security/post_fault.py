"""The network that a contingency leaves, and the contingencies that `auto` stands for."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from solver_core.network.assembly import build_grid
from solver_core.network.flow import solve_flow
from solver_core.network.grid import P
from solver_core.problem import Problem, build_problem
from solver_core.schema.contingency import Contingency
from solver_core.schema.contingency_checks import switching_faults
from solver_core.schema.network import Network
from solver_core.schema.topology import Element, end_buses, trace
from solver_core.uncertainty.demand import connections
from solver_core.uncertainty.entries import build_entries, forecast_powers

_LONGEST_ID = 200


def after_fault(problem: Problem, contingency: Contingency) -> Problem:
    """A terminal or an offer that has no supply is out of use, and stands at the source so that it keeps its place."""
    job, factor = problem.job, contingency.rating_factor
    network = contingency.switched(job.network)
    fed, source = trace(network).energised, network.sources[0].bus

    def changed(part: Any, **fields: object) -> Any:
        return part.model_copy(update=fields)

    if factor != 1:
        network = changed(
            network,
            branches=[
                changed(each, max_current_a=np.multiply(factor, each.max_current_a).tolist())
                if each.max_current_a
                else each
                for each in network.branches
            ],
            transformers=[
                changed(each, max_loading_percent=np.multiply(factor, each.max_loading_percent).tolist())
                for each in network.transformers
            ],
        )
    devices = [
        changed(
            device,
            terminals=[
                each
                if each.bus in fed and device.id not in contingency.trip
                else changed(each, bus=source, available=False)
                for each in device.terminals
            ],
        )
        for device in job.devices
    ]
    offers = [offer if offer.bus in fed else changed(offer, bus=source, max_kw=0.0) for offer in job.flexibility]
    uncertainty = changed(job.uncertainty, history=[])
    after = changed(job, network=network, devices=devices, flexibility=offers, uncertainty=uncertainty, correction=None)
    return build_problem(after).with_budget(problem.budget)


def lost_supply(problem: Problem, after: Problem) -> tuple[list[str], float]:
    """The buses that are no longer fed, and their loads' peak in kW."""
    job = problem.job
    lost = [
        bus.id for bus in job.network.buses if bus.id in problem.grid.fed_buses and bus.id not in after.grid.fed_buses
    ]
    loads = [load for load in job.forecast.loads if load.bus not in after.grid.fed_buses]
    return lost, float(np.maximum(forecast_powers(job, loads)[P], 0).sum(axis=0).max())


def listed_contingencies(problem: Problem) -> list[Contingency]:
    if (stated := problem.job.contingencies) != "auto":
        return list(stated)
    losses = [loss for head in problem.grid.heads for loss in _losses(problem.job.network, head.in_parallel)]
    every = [_with_best_switching(problem, loss) for loss in losses]
    return every + [
        Contingency(id=f"trip of {name}"[:_LONGEST_ID], trip=[name], required=False) for name in problem.fleet.ids
    ]


def _losses(network: Network, in_parallel: tuple[str, ...]) -> list[Contingency]:
    """Each element by itself. Single-phase units that make up one bank are lost together."""

    def loss(*names: str) -> Contingency:
        return Contingency(id=f"loss of {names[0]}"[:_LONGEST_ID], open=list(names), required=False)

    singly = [loss(name) for name in in_parallel]
    if not any(switching_faults(each, network) for each in singly):
        return singly
    return [each for each in [loss(*in_parallel)] if not switching_faults(each, network)]


def _with_best_switching(problem: Problem, plain: Contingency) -> Contingency:
    """The open point that restores the most demand, and of those the one that leaves the least overload."""
    network = problem.job.network
    fed = trace(plain.switched(network)).energised
    options = [
        plain.model_copy(update={"close": close})
        for close, ends in _open_points(network, plain.open)
        if sum(bus in fed for bus in ends) == 1 and all(bus in problem.grid.fed_buses for bus in ends)
    ]
    options = [each for each in options if not switching_faults(each, network)]
    return min(options, key=lambda each: _strain(problem, each)) if len(options) > 1 else next(iter(options), plain)


def _open_points(network: Network, lost: list[str]) -> Iterator[tuple[list[str], tuple[str, str]]]:
    """All that must close to join two buses, and those buses."""
    opened: dict[str | None, list[str]] = {}
    for switch in network.switches:
        if not switch.closed and switch.to_bus is not None:
            yield [switch.id], (switch.bus, switch.to_bus)
        elif not switch.closed:
            opened.setdefault(switch.element, []).append(switch.id)
    elements: list[Element] = [*network.branches, *network.transformers]
    for element in elements:
        if element.id not in lost and (close := opened.get(element.id, []) + [element.id] * (not element.in_service)):
            yield close, end_buses(element)


def _strain(problem: Problem, contingency: Contingency) -> tuple[float, float]:
    """The demand that stays lost, and the largest excess over any limit, with the forecast and no device."""
    grid = build_grid(contingency.switched(problem.job.network), problem.steps, connections(problem.job))
    entries, forecast = build_entries(problem.job, grid), problem.demand.forecast
    demand = entries.at_nodes(entries.demand)
    flow = solve_flow(grid, demand, grid.held_u(problem.all_steps), tolerance=1e-4)
    excess = grid.limits.excess(flow.readings(), problem.all_steps).max(axis=0) + 1e3 * (1 - flow.reach)
    return round(float(np.abs(forecast[P]).sum() - np.abs(demand[P]).sum()), 3), float(excess.max())
