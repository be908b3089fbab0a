"""The network's net demand over the whole horizon, and the set (57) of errors that it must withstand."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from solver_core.arrays import Batch, Bools, Complexes, Floats, Ints, in_steps
from solver_core.network.grid import Connection, Grid, P, Q, as_powers, as_rows
from solver_core.schema.conductors import PHASES
from solver_core.schema.job import Job
from solver_core.uncertainty.entries import Entries, build_entries, connection_of, rise_and_fall


@dataclass(frozen=True)
class Actions(Batch):
    """What a schedule does to the network, in the step `steps` (cases,) of each case.

    `injection_kva` is (terminals and then offers, cases), into the network. `cap_kw` is (generators that may be
    capped, cases), and infinite where there is no cap.
    """

    steps: Ints
    injection_kva: Complexes
    cap_kw: Floats


@dataclass(frozen=True)
class Errors(Batch):
    """Points of the set, every value between −1 and 1.

    `theta` (nodes, cases) is under the budget. `shared` (shared errors, cases) and `bands` (bands, cases) are not.
    """

    theta: Floats
    shared: Floats
    bands: Floats


@dataclass(frozen=True)
class Demand:
    """`shared_sizes` is (up or down, shared errors, steps), and `budget` is Γ. The *injectors* are as in Actions."""

    grid: Grid
    entries: Entries
    shared_ids: tuple[str, ...]
    shared_sizes: Floats
    injector_nodes: Ints
    injector_placements: Floats
    generators: int
    budget: Ints

    @cached_property
    def forecast(self) -> Floats:
        """(rows, nodes, steps)."""
        return self.entries.at_nodes(self.entries.demand)

    @cached_property
    def own_moves(self) -> Floats:
        """What θ = 1 and θ = −1 add to the demand, before any ceiling: (2, rows, nodes, steps)."""
        return self.entries.at_nodes(self.entries.own_error[:, None] * self.entries.swing)

    @cached_property
    def is_symmetric(self) -> bool:
        return bool((self.entries.up == self.entries.down).all())

    @cached_property
    def highest_kw(self) -> Floats:
        """Each generator's active power with all its errors at their top: (entries, steps)."""
        entries = self.entries
        factor = 1 + entries.up + entries.touches @ self.shared_sizes[0]
        return np.minimum(np.abs(entries.demand[P]) * factor, entries.rated_kw)

    @cached_property
    def cappable(self) -> Entries:
        return self.entries.some(np.flatnonzero(self.entries.cap >= 0))

    def bounded(self, actions: Actions) -> Ints:
        """The entries that may meet a rating, a cap or 0 in some case. Every other is linear in each error.

        Nothing else decides this. To count an entry in is always exact, and costs only time.
        """
        has_cap = np.append(np.isfinite(actions.cap_kw).any(axis=1), False)
        return np.flatnonzero(self._meets_bound[np.unique(actions.steps)].any(axis=0) | has_cap[self.entries.cap])

    @cached_property
    def uncertain_buses(self) -> int:
        """The budget at which the set is the whole box."""
        entries = self.entries
        moves = ((entries.up + entries.down) * np.abs(entries.swing).sum(axis=0)).any(axis=1)
        return len(np.unique(entries.nodes[moves]))

    @cached_property
    def known_spans(self) -> dict[int, Floats]:
        """By step, what `ErrorSet.spans` found with no cap, since no injection changes that."""
        return {}

    @cached_property
    def _meets_bound(self) -> Bools:
        """(steps, entries)."""
        return self.entries.meets_bound(self.shared_sizes).T.copy()

    def inject(self, demand: Floats, injection_kva: Complexes) -> None:
        """Take what the first injectors give off a demand, in place."""
        count = len(injection_kva)
        given = as_rows(self.injector_placements[:, :count], np.array([injection_kva.real, injection_kva.imag]))
        for injector, node in enumerate(self.injector_nodes[:count].tolist()):
            demand[:, node] -= given[:, injector]

    def per_injection(self, per_demand: Floats) -> Complexes:
        """From a reading's slopes in the demands, those in each injector's P, plus j times those in its Q."""
        slopes = as_powers(self.injector_placements, per_demand[:, self.injector_nodes])
        return -slopes[P] - 1j * slopes[Q]

    def with_injectors(self, chosen: slice) -> "Demand":
        nodes, placements = self.injector_nodes[chosen], self.injector_placements[:, chosen]
        return replace(self, injector_nodes=nodes, injector_placements=placements)

    def with_budget(self, budget: int | list[int] | Ints) -> "Demand":
        return replace(self, budget=np.minimum(np.broadcast_to(budget, self.budget.shape), self.uncertain_buses))

    def with_swings(self, swings_kva: Complexes) -> "Demand":
        """Each of (swings, terminals, steps) becomes a shared error, which at 1 takes that off the terminals."""
        owners, terminals = np.nonzero(np.ones(swings_kva.shape[:2]))
        swing = np.array([swings_kva.real, swings_kva.imag])[:, owners, terminals]
        return replace(
            self,
            entries=self.entries.with_swings(
                self.injector_nodes[terminals], self.injector_placements[:, terminals], swing, owners
            ),
            shared_ids=(*self.shared_ids, *(f"swing {index}" for index in range(len(swings_kva)))),
            shared_sizes=np.concatenate([self.shared_sizes, np.ones((2, len(swings_kva), len(self.budget)))], axis=1),
        )

    def in_steps(self, steps: Ints) -> "Demand":
        entries = in_steps(self.entries, steps, "demand", "swing", "raises", "up", "down")
        return replace(in_steps(self, steps, "shared_sizes", "budget"), grid=self.grid.in_steps(steps), entries=entries)

    def idle(self, steps: Ints | None = None) -> Actions:
        """No device, no cap and no flexibility, in some steps or in all."""
        steps = np.arange(len(self.budget)) if steps is None else steps
        injection_kva = np.zeros((len(self.injector_nodes), len(steps)), dtype=complex)
        return Actions(steps, injection_kva, np.full((self.generators, len(steps)), np.inf))

    def no_errors(self, cases: int) -> Errors:
        return Errors(*(np.zeros((size, cases)) for size in self.error_sizes))

    @property
    def error_sizes(self) -> tuple[int, int, int]:
        return self.grid.size, len(self.shared_ids), len(self.grid.bands)


def build_demand(job: Job, grid: Grid) -> Demand:
    """The job must have passed validation. A budget of `auto` is left at 0."""
    steps, uncertainty = len(job.prices.per_mwh), job.uncertainty
    injectors = _injectors(job)
    demand = Demand(
        grid=grid,
        entries=build_entries(job, grid),
        shared_ids=tuple(error.id for error in uncertainty.shared),
        shared_sizes=rise_and_fall(uncertainty.shared, steps),
        injector_nodes=np.array([grid.node_of[each.bus] for each in injectors], dtype=np.intp),
        injector_placements=grid.placements(injectors),
        generators=sum(entry.curtailment is not None for entry in job.forecast.generation),
        budget=np.zeros(steps, dtype=np.intp),
    )
    return demand if isinstance(uncertainty.budget, str) else demand.with_budget(uncertainty.budget)


def connections(job: Job) -> list[Connection]:
    """Every place at which the job draws or gives power."""
    return [*map(connection_of, job.forecast.loads), *map(connection_of, job.forecast.generation), *_injectors(job)]


def _injectors(job: Job) -> list[Connection]:
    legs = [
        Connection(terminal.bus, (phase,) if terminal.per_phase else None)
        for device in job.devices
        for terminal in device.terminals
        for phase in PHASES[: 3 if terminal.per_phase else 1]
    ]
    return legs + [Connection(offer.bus) for offer in job.flexibility]
