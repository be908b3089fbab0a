"""The network's relaxed power flow in the compact form (54)-(56), from which master and subproblem are both built.

y holds P, Q, L and u of every node. Each branch's P, Q and L are in per unit of the most
that the branch may have to carry, so that a solver's tolerance means the same on every branch.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from solver_core.arrays import Complexes, Floats, Ints
from solver_core.network.flow import Flow
from solver_core.network.grid import LOSSES, Grid, P, Q
from solver_core.network.radial.feeders import Feeders, L, U
from solver_core.network.radial.grid import feeders_of
from solver_core.problem import Problem
from solver_core.uncertainty.error_set import ErrorSet


@dataclass(frozen=True)
class Rows:
    """Linear forms in y, `matrix` (rows, entries of y), and their right-hand `sides` (rows,)."""

    matrix: csr_array
    sides: Floats


def products(matrix: csr_array, variables: Sequence[Any]) -> Iterator[Any]:
    """matrix · variables, row by row."""
    columns, values = matrix.indices.tolist(), matrix.data.tolist()
    for first, last in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        yield sum(values[entry] * variables[columns[entry]] for entry in range(first, last))


class SecondStage:
    """K·y = d − H·x is `balance`, M·y ≤ r is `voltage_drop` with `limits`, and e·y is `loss_kw`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.grid, self.base_kva = problem, feeders_of(problem.grid), _branch_bases(problem)
        self._units = np.concatenate([self.base_kva, self.base_kva, self.base_kva**2, np.ones(self.grid.size)])
        self.size = len(self._units)
        self.balance = self._scaled(_power_balance(self.grid), 1 / np.tile(self.base_kva, 2))
        drop = _voltage_drop(problem.grid)
        self.voltage_drop = Rows(self._scaled(drop.matrix), drop.sides)
        limits = _operating_limits(problem.grid)
        self.limits = Rows(self._scaled(limits.matrix), limits.sides)
        self.loss_kw = self._scaled(self.grid.meters.matrix[[LOSSES]])
        in_use = abs(self.balance).sum(axis=0) + abs(self.limits.matrix).sum(axis=0)
        # A closed switch has no impedance and no limit, so that nothing depends on its L.
        self.cones = [cone for cone in _current_cones(self.grid).tolist() if in_use[cone[L]]]

    def demand(self, step: int, theta: Floats | None = None) -> Floats:
        """d in (54), for the errors `theta` (nodes,)."""
        forecast = (self.problem.demand.forecast[..., step] / self.base_kva).ravel()
        return forecast if theta is None else forecast + np.tile(theta, 2) * self.deviation(step)

    def deviation(self, step: int) -> Floats:
        """d̂ in (57), for the rows of P and then those of Q."""
        return (self.problem.demand.own_moves[0, ..., step] / self.base_kva).ravel()

    def injections(self, p_kw: Sequence[Any], q_kvar: Sequence[Any]) -> list[Any]:
        """H·x in (54), from the powers of all terminals, as numbers or as expressions."""
        rows: list[Any] = [0.0] * (2 * self.grid.size)
        for terminal, node in enumerate(self.problem.demand.injector_nodes.tolist()):
            rows[node] += p_kw[terminal] / float(self.base_kva[node])
            rows[self.grid.size + node] += q_kvar[terminal] / float(self.base_kva[node])
        return rows

    def flow(self, power_kva: Complexes, steps: Ints, theta: Floats) -> Flow:
        """The exact power flows under a schedule's `power_kva` (terminals, steps), at errors (nodes, cases)."""
        demand = self.problem.demand
        errors = ErrorSet(demand, replace(demand.idle(steps), injection_kva=power_kva[:, steps]))
        return errors.flow(replace(demand.no_errors(len(steps)), theta=theta))

    def state(self, y: Floats) -> Floats:
        """y as a power flow's state: (4, nodes, 1)."""
        return (y * self._units).reshape(4, -1, 1)

    def _scaled(self, matrix: csr_array, by_row: Floats | None = None) -> csr_array:
        scaled = matrix @ sparse.diags_array(self._units)
        scaled = csr_array(scaled if by_row is None else sparse.diags_array(by_row) @ scaled)
        scaled.eliminate_zeros()
        return scaled


def _branch_bases(problem: Problem) -> Floats:
    grid, demand = feeders_of(problem.grid), problem.demand
    own_kva = np.hypot(*demand.forecast) + np.hypot(*demand.own_moves[0]) + np.hypot(grid.g, grid.b)
    np.add.at(own_kva, demand.injector_nodes, problem.fleet.terminals.rating_kva)
    carried_kva = grid.tree.subtree_sums(own_kva).max(axis=1)
    return np.maximum(carried_kva, 1e-3 * carried_kva[0] or 1.0)


def _sending_ends(grid: Feeders) -> Ints:
    """Where in y each branch's sending-end u stands."""
    return U * grid.size + np.maximum(grid.tree.parent, 0)


def _power_balance(grid: Feeders) -> csr_array:
    """(38) and (39), with each node's shunt: P − Σ P of the children − r·L − g·u, and Q likewise."""
    size = grid.size
    children = csr_array((np.ones(size - 1), (grid.tree.parent[1:], np.arange(1, size))), shape=(size, size))
    kept = sparse.eye_array(size) - children
    r, x, g, b = (sparse.diags_array(values[:, 0]) for values in (grid.r, grid.x, grid.g, grid.b))
    return csr_array(sparse.block_array([[kept, None, -r, -g], [None, kept, -x, b]]))


def _voltage_drop(grid: Grid) -> Rows:
    """(34): u − the sending end's u + 2·(r·P + x·Q) − (r² + x²)·L = 0. A source's row fixes its u instead."""
    model = feeders_of(grid)
    size, r, x = grid.size, model.r[:, 0], model.x[:, 0]
    sources, held_u = [grid.node_of[band.bus] for band in grid.bands], np.zeros(size)
    held_u[sources] = grid.held_u(np.array([0]))[:, 0]
    own = [sparse.diags_array(values) for values in (2 * r, 2 * x, -(r**2 + x**2), np.ones(size))]
    sending = csr_array((1.0 * (held_u == 0), (np.arange(size), _sending_ends(model))), shape=(size, 4 * size))
    return Rows(csr_array(sparse.hstack(own) - sending), held_u)


def _operating_limits(grid: Grid) -> Rows:
    """(40) and (41), each weighted so that its left side less its right is the limit's excess."""
    limits = grid.limits
    matrix = feeders_of(grid).meters.matrix[limits.meter] * limits.weight
    return Rows(csr_array(matrix), (limits.weight * limits.threshold)[:, 0])


def _current_cones(grid: Feeders) -> Ints:
    """(37): for each branch, where in y its P, Q and L and its sending end's u stand."""
    nodes = np.arange(grid.size)
    return np.column_stack([*(quantity * grid.size + nodes for quantity in (P, Q, L)), _sending_ends(grid)])
