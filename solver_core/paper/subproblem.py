"""The dual, big-M subproblem (76)-(83), for one step.

As printed it is unbounded wherever some error breaks a limit. So it is solved in two forms, both bounded. For the
*limits*, e = 0 and −Σπ ≤ 1, which is the dual of the least excess that the second stage needs. For the *losses*,
π = 0, as it is at the optimum once every limit holds.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from solver_core.arrays import Complexes, Floats
from solver_core.network.grid import LOSSES
from solver_core.paper.backend import Backend
from solver_core.paper.second_stage import SecondStage, products

Aim = Literal["losses", "limits"]

# Below this, in the subproblem's own scale, a value is the solver's rounding.
NEGLIGIBLE = 1e-6
_BIG_M_MARGIN = 2.0
_BIG_M_ENLARGEMENTS = 4


@dataclass(frozen=True)
class WorstCase:
    """`theta` is (nodes,). `value` is the losses in kW, or the largest excess."""

    theta: Floats
    value: float
    big_m_binds: bool
    cut_short: bool


@dataclass(frozen=True)
class DualSubproblem:
    """One step, under the schedule x* = `power_kva` (terminals, steps)."""

    stage: SecondStage
    power_kva: Complexes
    step: int
    budget: int
    aim: Aim

    def solve(
        self, backend: Backend, gap: float, most_s: float = math.inf, big_m_margin: float = _BIG_M_MARGIN
    ) -> WorstCase | None:
        """Solve, and again with larger M while one of them binds. None if the solver found no bounded solution."""
        loss_kw, slopes = self._estimate()
        unit = (loss_kw or 1.0) if self.aim == "losses" else 1.0
        worst = None
        for enlargement in range(_BIG_M_ENLARGEMENTS + 1):
            factor = big_m_margin * 10**enlargement / unit
            model = pyo.ConcreteModel()
            dual = _Dual(model, self, backend, unit, factor * slopes)
            if len(model.theta):
                model.budget = pyo.Constraint(expr=sum(model.theta.values()) <= self.budget)
            model.objective = pyo.Objective(expr=dual.objective(), sense=pyo.maximize)
            outcome = backend.solve(model, gap, NEGLIGIBLE / 10, most_s)
            if outcome.value is None:
                break
            binds = outcome.value > NEGLIGIBLE and dual.big_m_binds()
            worst = WorstCase(dual.theta(), outcome.value * unit, binds, outcome.cut_short)
            if not binds or outcome.cut_short:
                break
        return worst

    def _estimate(self) -> tuple[float, Floats]:
        """The losses (kW), and the aim's steepest slope in each θ (nodes,), which is what M must exceed.

        Both are the largest of three exact power flows: the forecast, and every error at once in each direction.
        """
        limits, moves = self.stage.problem.grid.limits, self.stage.problem.demand.own_moves[0][..., [self.step]]
        flow = self.stage.flow(self.power_kva, np.full(3, self.step), np.ones_like(moves[0]) * [0, 1, -1])
        meters, weights = (limits.meter, limits.weight) if self.aim == "limits" else (np.array([LOSSES]), np.ones(1))
        each = flow.take(np.tile(np.arange(3), len(meters)))
        slopes = (each.gradient(np.repeat(meters, 3), np.repeat(weights, 3), 1e-3).per_demand * moves).sum(axis=0)
        return float(flow.loss_kw().max()), np.abs(slopes).max(axis=1, initial=0)


class _Dual:
    """The subproblem's variables and rows, in the empty model `block`. `unit` divides e, and `big_m` is (nodes,)."""

    def __init__(self, block: Any, owner: DualSubproblem, backend: Backend, unit: float, big_m: Floats) -> None:
        self._owner, self._stage, self.block = owner, owner.stage, block
        block.rows = pyo.ConstraintList()
        self._deviation = owner.stage.deviation(owner.step).reshape(2, -1)
        self._nodes: list[int] = np.flatnonzero(self._deviation.any(axis=0)).tolist()
        self._big_m = np.maximum(big_m, 10 * NEGLIGIBLE)
        self._variables()
        self._stationarity(unit)
        self._dual_cones(backend)
        self._big_m_products()

    def _variables(self) -> None:
        """(83). μ is the part of π that belongs to the equalities (34), and so is free."""
        block, stage = self.block, self._stage
        block.lam = pyo.Var(range(stage.balance.shape[0]))
        block.mu = pyo.Var(range(len(stage.voltage_drop.sides)))
        block.pi = pyo.Var(range(len(stage.limits.sides) if self._owner.aim == "limits" else 0), bounds=(-1, 0))
        block.omega = pyo.Var(range(len(stage.cones)), range(3))
        block.phi = pyo.Var(range(len(stage.cones)), within=pyo.NonNegativeReals)
        block.sigma = pyo.Var(self._nodes, (1, -1))
        block.theta = pyo.Var(self._nodes, (1, -1), within=pyo.Binary)
        if len(block.pi):
            block.rows.add(sum(block.pi.values()) >= -1)

    def _stationarity(self, unit: float) -> None:
        """(77): Kᵀλ + Mᵀπ + Σ (Gᵀω + g·φ) = e, where (37) has G·y = (2P, 2Q, L − u) and g·y = L + u."""
        block, stage = self.block, self._stage
        rows = sparse.vstack([stage.balance, stage.voltage_drop.matrix, stage.limits.matrix[: len(block.pi)]])
        sums = list(products(sparse.csr_array(rows.T), [*block.lam.values(), *block.mu.values(), *block.pi.values()]))
        for cone, (p, q, current, sending_u) in enumerate(stage.cones):
            sums[p] += 2 * block.omega[cone, 0]
            sums[q] += 2 * block.omega[cone, 1]
            sums[current] += block.phi[cone] + block.omega[cone, 2]
            sums[sending_u] += block.phi[cone] - block.omega[cone, 2]
        e = stage.loss_kw.toarray()[0] / unit if self._owner.aim == "losses" else np.zeros(stage.size)
        for left, right in zip(sums, e.tolist(), strict=True):
            if not isinstance(left, int):
                block.rows.add(left == right)

    def _dual_cones(self, backend: Backend) -> None:
        """(78)."""
        for cone, phi in self.block.phi.items():
            self.block.rows.add(backend.cone([self.block.omega[cone, entry] for entry in range(3)], phi))

    def _big_m_products(self) -> None:
        """(79)-(82), and θ⁺ + θ⁻ ≤ 1 from (57). One θ moves a bus's P and Q alike, so σ = θ·(d̂·λ) covers both."""
        block = self.block
        for node in self._nodes:
            big_m, slope = float(self._big_m[node]), self._slope(node)
            block.rows.add(block.theta[node, 1] + block.theta[node, -1] <= 1)
            for sign in (1, -1):
                sigma, theta = block.sigma[node, sign], block.theta[node, sign]
                block.rows.add(-big_m * theta <= sigma)
                block.rows.add(sigma <= big_m * theta)
                block.rows.add(slope - big_m * (1 - theta) <= sigma)
                block.rows.add(sigma <= slope + big_m * (1 - theta))

    def _slope(self, node: int) -> Any:
        """d̂·λ at one node."""
        dp, dq = self._deviation[:, node].tolist()
        return dp * self.block.lam[node] + dq * self.block.lam[self._deviation.shape[1] + node]

    def objective(self) -> Any:
        """(76): (d̄ − H·x*)·λ + σ⁺ − σ⁻ + r·π."""
        block, stage, step = self.block, self._stage, self._owner.step
        power_kva = self._owner.power_kva[:, step]
        net_demand = stage.demand(step) - stage.injections(power_kva.real.tolist(), power_kva.imag.tolist())
        pairs = ((net_demand, block.lam), (stage.voltage_drop.sides, block.mu), (stage.limits.sides, block.pi))
        linear = sum(float(sides[row]) * dual for sides, duals in pairs for row, dual in duals.items() if sides[row])
        return linear + sum(sign * sigma for (_, sign), sigma in block.sigma.items())

    def big_m_binds(self) -> bool:
        return any(abs(pyo.value(self._slope(node))) > 0.99 * self._big_m[node] for node in self._nodes)

    def theta(self) -> Floats:
        errors = np.zeros(self._deviation.shape[1])
        for (node, sign), chosen in self.block.theta.items():
            errors[node] += sign * round(chosen.value)
        return errors
