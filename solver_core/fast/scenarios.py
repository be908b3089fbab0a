"""One feeder's scenarios in the master, and the tangents of their exact power flows in the terminals' powers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Floats, Ints
from solver_core.fast.master import Master, Point, Term
from solver_core.network.flow import Flow, solve_flow
from solver_core.network.sensitivity import Disturbances, demand_gradient
from solver_core.proof.enclosure import Enclosure, enclosures
from solver_core.uncertainty.regions import WholeSet

_FLOW_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Tangents:
    """reading ≈ at_zero + Σ (slope.real·p + slope.imag·q), in the terminals' per-unit powers.

    `value` and `at_zero` are (cases,), and `slope` is (terminals, cases).
    """

    value: Floats
    at_zero: Floats
    slope: Complexes


class FeederScenarios:
    """Forecast errors on one feeder, each for one step: `theta` is (nodes, scenarios) and `steps` (scenarios,)."""

    def __init__(self, master: Master, index: int) -> None:
        self.master, self.loaded = master, master.problem.feeders[index]
        self.rating_kva = master.converters.rating_kva[self.loaded.terminals]
        self.theta, self.steps = np.zeros((self.loaded.feeder.size, 0)), np.zeros(0, dtype=np.intp)
        self._states = np.zeros((4, self.loaded.feeder.size, 0))
        self._numbers: dict[tuple[int, bytes], int] = {}

    def __len__(self) -> int:
        return len(self.steps)

    def add(self, steps: Ints, theta: Floats) -> tuple[Ints, Flow]:
        """Each scenario's number, and the flows with no injection of those that are new, which come last."""
        known = len(self)
        keys = zip(steps.tolist(), (column.tobytes() for column in theta.T + 0.0), strict=True)
        numbers = np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys], dtype=np.intp)
        distinct, first = np.unique(numbers, return_index=True)
        new = first[distinct >= known]
        idle = self.loaded.flow(self.master.problem.no_power_kva, steps[new], theta[:, new], None, _FLOW_TOLERANCE)
        self.theta, self.steps = np.hstack([self.theta, theta[:, new]]), np.append(self.steps, steps[new])
        self._states = np.concatenate([self._states, idle.state], axis=2)
        return numbers, idle

    def power(self, point: Point, scenarios: Ints) -> Complexes:
        """The point's per-unit powers in these scenarios' steps: (terminals, cases)."""
        return point.power[self.loaded.terminals[:, None], self.steps[scenarios]]

    def flow(self, scenarios: Ints, power: Complexes) -> Flow:
        demand = self.loaded.demand(self.steps[scenarios], self.theta.take(scenarios, axis=1), self.rating_kva * power)
        flow = solve_flow(self.loaded.feeder, *demand, self._states.take(scenarios, axis=2), _FLOW_TOLERANCE)
        self._states[..., scenarios] = flow.state
        return flow

    def tangents(self, flow: Flow, meters: Ints, power: Complexes) -> Tangents:
        """Of one meter for each case. Where the voltage collapses, the tangent at the demand that the feeder could
        carry is extended to the whole demand: a convex reading lies above it there too."""
        per_p, per_q = demand_gradient(flow, meters)
        value = flow.readings()[meters, np.arange(len(meters))]
        value += (1 - flow.reach) * (per_p * flow.p_kw + per_q * flow.q_kvar).sum(axis=0)
        nodes = self.loaded.terminal_nodes
        slope = np.multiply(per_p[nodes] + 1j * per_q[nodes], -self.rating_kva)
        return Tangents(value, value - (slope.conj() * power).real.sum(axis=0), slope)

    def enclose_all_powers(self, scenarios: Ints) -> Iterator[tuple[slice, Enclosure]]:
        """These scenarios' flows for any per-unit powers between −1 and 1: the first terminal's p, its q, and so on."""
        nodes = np.repeat(self.loaded.terminal_nodes, 2)
        dp_kw, dq_kvar = np.zeros((2, len(nodes), len(scenarios)))
        dp_kw[::2] = dq_kvar[1::2] = -self.rating_kva
        idle = self.flow(scenarios, np.zeros((len(self.rating_kva), len(scenarios)), dtype=complex))
        return enclosures(idle, Disturbances(nodes, dp_kw, dq_kvar), WholeSet(np.full(len(scenarios), len(nodes))))

    def power_terms(self, steps: Ints, slope: Complexes) -> list[Term]:
        terms: list[Term] = []
        for terminal, own in zip(self.loaded.terminals, slope, strict=True):
            terms += [(self.master.p[terminal, steps], own.real), (self.master.q[terminal, steps], own.imag)]
        return terms
