"""The scenarios (64)-(67) that the master knows, and the tangents of their exact power flows."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Batch, Bools, Floats, Ints, batches, take_cases
from solver_core.network.flow import Flow, solve_flow
from solver_core.network.grid import LOSSES, START
from solver_core.network.slopes import Gradient
from solver_core.problem import Problem
from solver_core.uncertainty.demand import Actions, Errors
from solver_core.uncertainty.error_set import ErrorSet

# These flows only place cuts. The proof solves its own.
_FLOW_TOLERANCE, _GRADIENT_TOLERANCE = 1e-7, 1e-6


@dataclass(frozen=True)
class Cuts(Batch):
    """at_zero + slope·controls lies below a `limit`'s excess, or for LOSSES the losses less their curvature.

    `slope` is (controls, cuts). A cut is `local` where it may do so only near the point at which it was made.
    """

    slice: Ints
    limit: Ints
    scenario: Ints
    local: Bools
    at_zero: Floats
    slope: Floats


class Controls:
    """What the master tells the network, as one real vector in kW and kvar: each terminal's P, each terminal's Q,
    each offer's flexibility, and each generator's *trim*, which is its highest power less its cap."""

    def __init__(self, problem: Problem) -> None:
        self._problem, rating_kva = problem, np.tile(problem.fleet.terminals.rating_kva, problem.steps)
        terminals, offers = len(rating_kva), len(problem.offers)
        self.p, self.q = slice(0, terminals), slice(terminals, 2 * terminals)
        self.flexibility, self.trim = slice(self.q.stop, self.q.stop + offers), slice(self.q.stop + offers, None)
        self.powers = slice(0, self.q.stop)
        self.highest = np.vstack([rating_kva, rating_kva, problem.offers.max_kw, problem.curtailables.highest_kw])

    def __len__(self) -> int:
        return len(self.highest)

    def actions(self, steps: Ints, values: Floats) -> Actions:
        power_kva = values[self.p] + 1j * values[self.q]
        return self._problem.actions_in(steps, power_kva, values[self.flexibility], self.cap_kw(steps, values))

    def cap_kw(self, steps: Ints, values: Floats) -> Floats:
        highest_kw, trim_kw = self.highest[self.trim][:, steps], values[self.trim]
        return np.where(trim_kw > 1e-9 * highest_kw, np.maximum(highest_kw - trim_kw, 0), np.inf)

    def injection_slopes(self, per_demand: Floats) -> Floats:
        """From a reading's slope in each demand, that in each control but the trims: (controls, cases)."""
        injected = self._problem.demand.per_injection(per_demand)
        per_offer = self._problem.offers.into_network * injected.real[self.p.stop :]
        return np.vstack([injected.real[self.p], injected.imag[self.p], per_offer])


def _by_case(values: Floats, precision: type = float) -> list[Floats]:
    return list(np.moveaxis(values, -1, 0).astype(precision, order="C"))


def _gathered(tables: list[Floats], chosen: Ints) -> Floats:
    return np.moveaxis(np.array([tables[each] for each in chosen.tolist()]), 0, -1).copy()


class Scenarios:
    """Points of the set, each in one step. A step's losses are the largest of its `costed` scenarios', or their
    mean. Where the forecast alone is costed, it must be each step's first."""

    def __init__(self, problem: Problem, averaged: bool = False) -> None:
        self._demand, self.controls, self.averaged = problem.demand, Controls(problem), averaged
        self.steps, self.errors = np.zeros(0, dtype=np.intp), problem.demand.no_errors(0)
        # For each, its net demand with no control and a state to start from. Apart, they are quicker to gather.
        self._idle: list[Floats] = []
        self._starts: list[Floats] = []
        self._known: set[int] = set()
        self._costed = problem.steps if problem.costs_forecast and not averaged else np.inf

    def __len__(self) -> int:
        return len(self.steps)

    def costed(self, scenarios: Ints) -> Bools:
        return scenarios < self._costed

    def add(self, steps: Ints, errors: Errors, near: Floats) -> Bools:
        """`near` is a state to start each one's flows from. Returns which were new."""
        new = np.zeros(len(steps), dtype=bool)
        for case, row in enumerate(np.vstack([steps, errors.theta, errors.shared, errors.bands]).T.round(9) + 0.0):
            new[case] = (key := hash(row.tobytes())) not in self._known or self.averaged
            self._known.add(key)
        self.steps, self.errors = np.append(self.steps, steps[new]), self.errors.joined(errors.take(new))
        added = np.arange(len(self._idle), len(self))
        for part in batches(len(added), self._demand.grid.footprint, 100_000):
            idle = ErrorSet(self._demand, self._demand.idle(self.steps[added[part]]))
            self._idle += _by_case(idle.net_demand(self.errors.take(added[part])))
        self._starts += _by_case(take_cases(near[START], new), np.float32)
        return new

    def at(self, scenarios: Ints, controls: Floats) -> ErrorSet:
        return ErrorSet(self._demand, self.controls.actions(self.steps[scenarios], controls))

    def flow(self, scenarios: Ints, controls: Floats) -> Flow:
        """One case for each entry of `scenarios`, under its column of `controls`."""
        grid, steps = self._demand.grid, self.steps[scenarios]
        demand, start = (_gathered(each, scenarios) for each in (self._idle, self._starts))
        self._demand.inject(demand, self.controls.actions(steps, controls).injection_kva)
        if len(capped := np.flatnonzero(controls[self.controls.trim].any(axis=0))):
            own = scenarios[capped]
            demand[..., capped] += self._demand.cappable.at_nodes(
                self.at(own, controls[:, capped]).taken_by_caps(self.errors.take(own))
            )
        flow = solve_flow(grid, demand, grid.held_u(steps, self.errors.bands[:, scenarios]), start, _FLOW_TOLERANCE)
        for scenario, state in zip(scenarios.tolist(), np.moveaxis(flow.state[START], -1, 0), strict=True):
            self._starts[scenario][:] = state
        return flow

    def tangents(
        self, slices: Ints, scenarios: Ints, controls: Floats, flow: Flow, limits: Ints
    ) -> tuple[Cuts, Gradient]:
        """Of one limit's excess, or the whole losses, in each case of `flow`.

        Where the voltage collapses, the tangent at the demand that the network could carry is extended to the whole
        demand: a convex reading lies above it there too.
        """
        grid, cases, of_limit = flow.grid, np.arange(len(limits)), limits != LOSSES
        meters, weights, thresholds = limits.copy(), np.ones(len(cases)), np.zeros(len(cases))
        meters[of_limit] = grid.limits.meter[limits[of_limit]]
        _, weights[of_limit], thresholds[of_limit] = grid.limits.each(limits[of_limit], self.steps[scenarios[of_limit]])
        slopes = flow.gradient(meters, weights, _GRADIENT_TOLERANCE)
        value = weights * (flow.reading(meters) - thresholds)
        if flow.collapsed.any():
            value += (1 - flow.reach) * (slopes.per_demand * flow.demand).sum(axis=(0, 1))
        slope = self.controls.injection_slopes(slopes.per_demand)
        if self._demand.generators:
            highest_kw = self.controls.highest[self.controls.trim][:, self.steps[scenarios]]
            per_cap = self.at(scenarios, controls).per_cap(slopes.per_demand, self.errors.take(scenarios), highest_kw)
            slope = np.vstack([slope, -per_cap])
        local = ~grid.is_convex(flow.state, limits) & slope.any(axis=0)
        local |= (of_limit & slope[self.controls.trim].any(axis=0)) | controls[self.controls.trim].any(axis=0)
        return Cuts(slices, limits, scenarios, local, value - (slope * controls).sum(axis=0), slope), slopes
