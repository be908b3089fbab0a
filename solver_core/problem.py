"""A job as arrays. Powers are in kW and kvar, and prices in currency per kW held for one step."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from solver_core.arrays import Complexes, Floats, Ints
from solver_core.devices import Dispatch, Fleet, build_fleet
from solver_core.network.assembly import build_grid
from solver_core.network.feeder import Feeder, Grid
from solver_core.network.flow import EXACT, Flow, solve_flow
from solver_core.network.sensitivity import Disturbances
from solver_core.schema.job import Job


@dataclass(frozen=True)
class LoadedFeeder:
    """A feeder, with its forecast and its terminals.

    The net demand is p + θ·dp and q + θ·dq, each (nodes, steps). `terminals` indexes the fleet's terminals, and
    `terminal_nodes` gives the node of each, in rising order.
    """

    feeder: Feeder
    p_kw: Floats
    q_kvar: Floats
    dp_kw: Floats
    dq_kvar: Floats
    terminals: Ints
    terminal_nodes: Ints

    @cached_property
    def uncertain_nodes(self) -> Ints:
        return np.flatnonzero(self.dp_kw.any(axis=1) | self.dq_kvar.any(axis=1))

    def errors(self, steps: Ints) -> Disturbances:
        """What θ = 1 does at each uncertain node, for one case in each of these steps."""
        at = (self.uncertain_nodes[:, None], steps)
        return Disturbances(self.uncertain_nodes, self.dp_kw[at], self.dq_kvar[at])

    def demand(self, steps: Ints, theta: Floats | None, injection_kva: Complexes) -> tuple[Floats, Floats]:
        """The net P and Q of each case. `theta` is (nodes, cases), and `injection_kva` (own terminals, cases)."""
        p_kw, q_kvar = self.p_kw.take(steps, axis=1), self.q_kvar.take(steps, axis=1)
        if theta is not None:
            p_kw += theta * self.dp_kw.take(steps, axis=1)
            q_kvar += theta * self.dq_kvar.take(steps, axis=1)
        for node, power_kva in zip(self.terminal_nodes, injection_kva, strict=True):
            p_kw[node] -= power_kva.real
            q_kvar[node] -= power_kva.imag
        return p_kw, q_kvar

    def flow(
        self,
        power_kva: Complexes,
        steps: Ints,
        theta: Floats | None = None,
        start: Floats | None = None,
        tolerance: float = EXACT,
    ) -> Flow:
        """One power flow for each entry of `steps`, under a schedule's `power_kva` (all terminals, all steps)."""
        injection_kva = power_kva[self.terminals[:, None], steps]
        return solve_flow(self.feeder, *self.demand(steps, theta, injection_kva), start, tolerance)


@dataclass(frozen=True)
class Problem:
    """`price`, `loss_price` and `budget` have shape (steps,)."""

    job: Job
    grid: Grid
    feeders: tuple[LoadedFeeder, ...]
    fleet: Fleet
    step_hours: float
    price: Floats
    loss_price: Floats
    budget: Ints

    @property
    def steps(self) -> int:
        return len(self.price)

    @property
    def all_steps(self) -> Ints:
        return np.arange(self.steps)

    @property
    def uncertain_buses(self) -> int:
        """The budget at which the set is the whole box."""
        return sum(len(feeder.uncertain_nodes) for feeder in self.feeders)

    @property
    def no_power_kva(self) -> Complexes:
        """The injections with every device absent."""
        return np.zeros((len(self.fleet.terminals), self.steps), dtype=complex)

    def with_budget(self, budget: int | list[int] | Ints) -> "Problem":
        return replace(self, budget=np.minimum(np.broadcast_to(budget, self.steps), self.uncertain_buses))

    def objective(self, dispatch: Dispatch, network_loss_kw: Floats) -> tuple[float, float]:
        """The objective (31) at these network losses (steps,), and the part of it that is the cost of all losses."""
        loss_cost = float(self.loss_price @ (network_loss_kw + self.fleet.losses(dispatch).total_kw()))
        return loss_cost - float(self.price @ dispatch.cell_kw.sum(axis=0)), loss_cost


def build_problem(job: Job) -> Problem:
    """The job must have passed validation. A budget of `auto` is left at 0."""
    grid, fleet = build_grid(job.network), build_fleet(job.devices)
    step_hours, per_mwh = job.horizon.step_minutes / 60, np.array(job.prices.per_mwh)
    problem = Problem(
        job=job,
        grid=grid,
        feeders=_load_feeders(job, grid, fleet),
        fleet=fleet,
        step_hours=step_hours,
        price=per_mwh * step_hours / 1e3,
        loss_price=np.maximum(per_mwh, job.prices.loss_floor_per_mwh) * step_hours / 1e3,
        budget=np.zeros(len(per_mwh), dtype=np.intp),
    )
    return problem if isinstance(job.uncertainty.budget, str) else problem.with_budget(job.uncertainty.budget)


def _load_feeders(job: Job, grid: Grid, fleet: Fleet) -> tuple[LoadedFeeder, ...]:
    """A bus that is on no feeder is a source's, where neither demand nor a terminal changes any flow."""
    steps = len(job.prices.per_mwh)
    place = {bus: (index, node) for index, feeder in enumerate(grid.feeders) for node, bus in enumerate(feeder.buses)}
    demands = [np.zeros((4, feeder.size, steps)) for feeder in grid.feeders]
    profiles = {name: np.array(values) for name, values in job.forecast.profiles.items()}
    for sign, entries in ((1, job.forecast.loads), (-1, job.forecast.generation)):
        for entry in entries:
            if entry.bus not in place:
                continue
            index, node = place[entry.bus]
            shape = np.ones(steps) if entry.profile is None else profiles[entry.profile]
            power = np.array([shape * entry.p_kw, shape * entry.q_kvar])
            demands[index][:2, node] += sign * power
            # More load and less generation both raise the net demand, so their errors add and never cancel.
            demands[index][2:, node] += power * (
                job.uncertainty.deviation if entry.deviation is None else entry.deviation
            )
    sites = np.array([place.get(bus, (-1, -1)) for bus in fleet.terminal_buses], dtype=np.intp).reshape(-1, 2)
    loaded = []
    for index, (feeder, (p_kw, q_kvar, dp_kw, dq_kvar)) in enumerate(zip(grid.feeders, demands, strict=True)):
        own = np.flatnonzero(sites[:, 0] == index)
        own = own[np.argsort(sites[own, 1], kind="stable")]
        loaded.append(LoadedFeeder(feeder, p_kw, q_kvar, dp_kw, dq_kvar, own, sites[own, 1]))
    return tuple(loaded)
