"""A job as arrays. Powers are in kW and kvar, and prices in currency per kW held for one step."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Complexes, Floats, Ints, in_steps
from solver_core.devices import Batteries, Dispatch, Fleet, build_fleet
from solver_core.levers import Curtailables, Offers, build_curtailables, build_offers
from solver_core.network.assembly import build_grid
from solver_core.network.grid import Grid
from solver_core.schema.job import Job
from solver_core.schema.result import FittedUncertainty
from solver_core.uncertainty.demand import Actions, Demand, build_demand, connections
from solver_core.uncertainty.fitting import FittedSet
from solver_core.uncertainty.history import PastDays, past_days


@dataclass(frozen=True)
class Problem:
    """The prices have shape (steps,). `cell_price` is that of the batteries' energy: 0 for a job that may not trade.

    `job_steps` are the job's steps that it covers, which are all unless it was made by `in_steps`.
    `past` is its history.
    """

    job: Job
    demand: Demand
    fleet: Fleet
    offers: Offers
    curtailables: Curtailables
    step_hours: float
    price: Floats
    loss_price: Floats
    cell_price: Floats
    job_steps: Ints
    past: PastDays | None

    @property
    def grid(self) -> Grid:
        return self.demand.grid

    @property
    def budget(self) -> Ints:
        return self.demand.budget

    @property
    def steps(self) -> int:
        return len(self.price)

    @property
    def all_steps(self) -> Ints:
        return np.arange(self.steps)

    @property
    def costs_forecast(self) -> bool:
        """Whether the network's losses are costed on the forecast, and not in the worst case."""
        usual = "forecast" if self.job.correction else "worst_case"
        return (self.job.options.objective or usual) == "forecast" or not self.grid.is_plain

    def with_batteries(self, batteries: Batteries) -> "Problem":
        return replace(self, fleet=replace(self.fleet, batteries=batteries))

    def stated_fleet(self) -> Fleet:
        """With no reserve but the job's own."""
        return build_fleet(self.job.devices, self.steps, self.step_hours)

    def at_rest(self) -> Dispatch:
        """Every converter off, with no cap and no flexibility."""
        levers = {"flexibility_kw": 0 * self.offers.max_kw, "cap_kw": np.full_like(self.curtailables.price, np.inf)}
        return replace(self.fleet.at_rest(), **levers)

    def without_devices(self) -> "Problem":
        return replace(
            self,
            job=self.job.model_copy(update={"devices": []}),
            demand=self.demand.with_injectors(slice(len(self.fleet.terminals), None)),
            fleet=build_fleet([], self.steps, self.step_hours),
        )

    def in_steps(self, steps: Ints) -> "Problem":
        """Some of its steps, as if they followed each other."""
        return replace(
            self,
            demand=self.demand.in_steps(steps),
            past=None,
            fleet=self.fleet.in_steps(steps),
            offers=in_steps(self.offers, steps, "max_kw", "price"),
            curtailables=in_steps(self.curtailables, steps, "forecast_kw", "highest_kw", "price"),
            **{name: getattr(self, name)[steps] for name in ("price", "loss_price", "cell_price", "job_steps")},
        )

    def with_budget(self, budget: int | list[int] | Ints) -> "Problem":
        return replace(self, demand=self.demand.with_budget(budget))

    def with_forecast_alone(self) -> "Problem":
        demand = replace(self.demand, shared_sizes=0 * self.demand.shared_sizes)
        return replace(self, demand=demand.with_budget(0))

    def with_options(self, **options: float | str) -> "Problem":
        return replace(self, job=self.job.model_copy(update={"options": self.job.options.model_copy(update=options)}))

    def actions(self, dispatch: Dispatch) -> Actions:
        return self.actions_in(self.all_steps, dispatch.power_kva, dispatch.flexibility_kw, dispatch.cap_kw)

    def actions_in(self, steps: Ints, power_kva: Complexes, flexibility_kw: Floats, cap_kw: Floats) -> Actions:
        return Actions(steps, np.vstack([power_kva, self.offers.into_network * flexibility_kw]), cap_kw)

    def objective(self, dispatch: Dispatch, network_loss_kw: Floats) -> tuple[float, float]:
        """The objective (31) at these network losses (steps,), and the part of it that is the cost of all losses."""
        fleet = self.fleet
        loss_cost = float(self.loss_price @ (network_loss_kw + fleet.losses(dispatch).total_kw()))
        bought = self.offers.cost(dispatch.flexibility_kw) + self.curtailables.worst_cost(dispatch.cap_kw)
        running = fleet.start_costs(dispatch) + fleet.wear_costs(dispatch)
        return loss_cost + bought + running - float(self.cell_price @ dispatch.cell_kw.sum(axis=0)), loss_cost

    def own_costs(self, dispatch: Dispatch) -> dict[str, float]:
        """At market prices, the parts of a result's `cost` that no forecast error changes."""
        return {
            "device_losses": float(self.price @ self.fleet.losses(dispatch).total_kw()),
            "arbitrage": 0.0 - float(self.cell_price @ dispatch.cell_kw.sum(axis=0)),
            "flexibility": self.offers.cost(dispatch.flexibility_kw),
            "starts": self.fleet.start_costs(dispatch),
            "wear": self.fleet.wear_costs(dispatch),
        }

    def allowed_gap(self, scale: float) -> float:
        """In money, where a relative gap is a share of `scale`."""
        return max(self.job.options.gap * scale, self.job.options.gap_money)


@contextmanager
def _without_collections() -> Iterator[None]:
    """A large network's parts set off several full garbage collections, which take as long as building it does."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_without_collections()
def build_problem(job: Job, like: Problem | None = None) -> Problem:
    """The job must have passed validation. A budget or a deviation of `auto` is left at 0.

    `like` saves work, if it is of a job with the same network, forecast powers and history.
    """
    step_hours, per_mwh = job.horizon.step_minutes / 60, np.array(job.prices.per_mwh)
    demand = build_demand(job, like.grid if like else build_grid(job.network, len(per_mwh), connections(job)))
    return Problem(
        job=job,
        demand=demand,
        fleet=build_fleet(job.devices, len(per_mwh), step_hours),
        offers=build_offers(job, step_hours),
        curtailables=build_curtailables(job, demand, step_hours),
        step_hours=step_hours,
        price=per_mwh * step_hours / 1e3,
        loss_price=np.maximum(per_mwh, job.prices.loss_floor_per_mwh) * step_hours / 1e3,
        cell_price=job.options.arbitrage * per_mwh * step_hours / 1e3,
        job_steps=np.arange(len(per_mwh)),
        past=like.past if like else past_days(job, demand) if job.uncertainty.history else None,
    )


class FittedProblems:
    """A job's problem, with its set fitted from the history if its deviation is `auto`."""

    def __init__(self, job: Job) -> None:
        self._stated = stated = build_problem(job)
        self._fit = (
            FittedSet(job, stated.demand, stated.past) if job.uncertainty.deviation == "auto" and stated.past else None
        )

    @property
    def can_shrink(self) -> bool:
        return self._fit is not None

    def at(self, scale: float = 1.0) -> tuple[Problem, FittedUncertainty | None]:
        """With what was fitted, if anything was, shrunk by a scale."""
        if self._fit is None:
            return self._stated, None
        job, fitted = self._fit.job(scale)
        return build_problem(job, self._stated), fitted
