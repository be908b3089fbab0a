"""The master problem (61)-(67). Steps are independent given x, so each has its own η and its own scenarios."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from solver_core.arrays import Floats
from solver_core.devices import DeviceLosses, Dispatch
from solver_core.network.grid import LOSSES, P, Q
from solver_core.network.radial.feeders import L, U
from solver_core.paper.backend import Backend
from solver_core.paper.first_stage import FirstStage
from solver_core.paper.second_stage import SecondStage, products
from solver_core.problem import Problem

# One scenario: (step, θ by node).
Case = tuple[int, tuple[float, ...]]


def case_of(step: int, theta: Floats) -> Case:
    return int(step), tuple(theta.tolist())


@dataclass(frozen=True)
class MasterSolution:
    """The master's schedule, the losses that it believed, and its gaps (88) if it had any scenario."""

    dispatch: Dispatch
    losses: DeviceLosses
    current_gaps_a: Floats | None


@dataclass(frozen=True)
class MasterOutcome:
    """`lower` is in currency."""

    solution: MasterSolution | None
    lower: float
    infeasible: bool
    cut_short: bool


class ConicMaster:
    def __init__(self, problem: Problem, stage: SecondStage, backend: Backend) -> None:
        self.problem, self.stage, self._backend = problem, stage, backend
        self.model = model = pyo.ConcreteModel()
        self.first_stage = FirstStage(model, problem, backend)
        model.y, model.rows = pyo.VarList(), pyo.ConstraintList()
        self.flows: dict[Case, list[Any]] = {}
        self._scenarios: list[Case] = []
        self.scenarios = 0
        sizes_kva = [*problem.fleet.terminals.rating_kva[:, 0], *stage.base_kva[1:]]
        # Losses are about a hundredth of the power that causes them.
        self._loss_unit_kw = float(max(sizes_kva, default=1.0)) / 100
        self._cost_unit = self._loss_unit_kw * float(problem.loss_price.mean())
        model.eta = pyo.Var(range(problem.steps), within=pyo.NonNegativeReals)
        self._objective()

    def _objective(self) -> None:
        """(61)."""
        network_cost = sum(
            price * self._loss_unit_kw * self.model.eta[step]
            for step, price in enumerate(self.problem.loss_price.tolist())
        )
        self._cost = self.first_stage.cost() + network_cost
        self.model.objective = pyo.Objective(expr=self._cost / self._cost_unit)

    def add_scenario(self, step: int, theta: Floats) -> None:
        """(64), unless the master has it already."""
        if (case := case_of(step, theta)) in self._scenarios:
            return
        self._add_second_stage(case)
        self._scenarios.append(case)
        self.scenarios += 1
        loss_kw = next(products(self.stage.loss_kw, self.flows[case]))
        self.model.rows.add(self.model.eta[step] >= loss_kw / self._loss_unit_kw)

    def add_flow(self, case: Case) -> bool:
        """Hold the network to its limits in one scenario. False if the master does so already."""
        if is_new := case not in self.flows:
            self._add_second_stage(case)
            self.scenarios += 1
        return is_new

    def _add_second_stage(self, case: Case) -> None:
        """New variables y, with (65)-(67)."""
        if case in self.flows:
            return
        self._backend.clock.remaining_s()
        (step, theta), stage = case, self.stage
        y = self.flows[case] = [self.model.y.add() for _ in range(stage.size)]
        self._power_balance(stage, y, step, np.array(theta))
        self._voltages_and_limits(stage, y)
        self._current_cones(stage, y)

    def _power_balance(self, stage: SecondStage, y: list[Any], step: int, theta: Floats) -> None:
        """(65): H·x + K·y = d."""
        h_x = stage.injections(*self.first_stage.powers(step))
        for injection, k_y, d in zip(h_x, products(stage.balance, y), stage.demand(step, theta).tolist(), strict=True):
            self.model.rows.add(injection + k_y == d)

    def _voltages_and_limits(self, stage: SecondStage, y: list[Any]) -> None:
        """(66): M·y ≤ r."""
        for left, right in zip(products(stage.voltage_drop.matrix, y), stage.voltage_drop.sides.tolist(), strict=True):
            self.model.rows.add(left == right)
        for left, right in zip(products(stage.limits.matrix, y), stage.limits.sides.tolist(), strict=True):
            self.model.rows.add(left <= right)

    def _current_cones(self, stage: SecondStage, y: list[Any]) -> None:
        """(67), as the rotated cones P² + Q² ≤ L·u, which need no further variables."""
        for cone in stage.cones:
            p, q, current, sending_u = (y[entry] for entry in cone)
            current.setlb(0)
            sending_u.setlb(0)
            self.model.rows.add(p**2 + q**2 <= current * sending_u)

    def solve(self, gap: float, scale: float, most_s: float, penalty: Any = 0) -> MasterOutcome:
        """Solve to a gap, which is a share of the objective or of `scale`. `scale` and `penalty` are in currency."""
        self.model.objective.expr = (self._cost + penalty) / self._cost_unit
        outcome = self._backend.solve(self.model, gap, gap * scale / self._cost_unit, most_s)
        solution = None
        if outcome.value is not None:
            solution = MasterSolution(self.first_stage.dispatch(), self.first_stage.losses(), self._current_gaps_a())
        lower = -np.inf if outcome.bound is None else outcome.bound * self._cost_unit
        return MasterOutcome(solution, lower, outcome.infeasible, outcome.cut_short)

    def _current_gaps_a(self) -> Floats | None:
        """(88), in each step's costliest scenario. In any other, nothing presses L against its cone."""
        measured = {case: self._measure(case) for case in self.flows}
        costliest = {case[0]: case for case in sorted(self._scenarios, key=lambda case: measured[case][0])}
        columns = [measured[costliest[step]][1] for step in sorted(costliest)]
        return np.column_stack(columns) if columns else None

    def _measure(self, case: Case) -> tuple[float, Floats]:
        """The losses (kW) with each L on its cone, and how far each current (A) lies from there."""
        stage, grid = self.stage, self.stage.grid
        relaxed = stage.state(np.array([variable.value or 0.0 for variable in self.flows[case]]))
        exact = relaxed.copy()
        sending_u = np.maximum(grid.tree.at_parents(relaxed[U]), 1e-12)
        exact[L] = np.where(grid.r > 0, (relaxed[P] ** 2 + relaxed[Q] ** 2) / sending_u, relaxed[L])
        readings = grid.meters.read(np.concatenate([relaxed, exact], axis=2))
        currents_a = np.sqrt(np.maximum(readings[list(self.problem.grid.ammeters)], 0))
        return float(readings[LOSSES, 1]), np.abs(currents_a[:, 0] - currents_a[:, 1])
