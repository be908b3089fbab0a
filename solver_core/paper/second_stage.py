"""One feeder's relaxed power flow in the compact form (54)-(56), from which master and subproblem are both built.

y holds P, Q, L and u of every node, and then the source's u. Each branch's P, Q and L are in per unit of the most
that the branch may have to carry, so that a solver's tolerance means the same on every branch.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from solver_core.arrays import Floats, Ints
from solver_core.devices import Fleet
from solver_core.network.feeder import LOSSES, Feeder, L, P, Q, U
from solver_core.problem import LoadedFeeder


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

    def __init__(self, loaded: LoadedFeeder, fleet: Fleet) -> None:
        feeder = loaded.feeder
        self.loaded, self.base_kva = loaded, _branch_bases(loaded, fleet)
        self._units = np.concatenate([self.base_kva, self.base_kva, self.base_kva**2, np.ones(feeder.size + 1)])
        self.size = len(self._units)
        self.balance = self._scaled(_power_balance(feeder), 1 / np.tile(self.base_kva, 2))
        drop = _voltage_drop(feeder)
        self.voltage_drop = Rows(self._scaled(drop.matrix), drop.sides)
        limits = _operating_limits(feeder)
        self.limits = Rows(self._scaled(limits.matrix), limits.sides)
        self.loss_kw = self._scaled(_meters(feeder)[[LOSSES]])
        in_use = abs(self.balance).sum(axis=0) + abs(self.limits.matrix).sum(axis=0)
        # A closed switch has no impedance and no limit, so that nothing depends on its L.
        self.cones = [cone for cone in _current_cones(feeder).tolist() if in_use[cone[L]]]

    def demand(self, step: int, theta: Floats | None = None) -> Floats:
        """d in (54), for the errors `theta` (nodes,)."""
        forecast = np.concatenate([self.loaded.p_kw[:, step], self.loaded.q_kvar[:, step]]) / np.tile(self.base_kva, 2)
        return forecast if theta is None else forecast + np.tile(theta, 2) * self.deviation(step)

    def deviation(self, step: int) -> Floats:
        """d̂ in (57), for the rows of P and then those of Q."""
        loaded = self.loaded
        return np.concatenate([loaded.dp_kw[:, step], loaded.dq_kvar[:, step]]) / np.tile(self.base_kva, 2)

    def injections(self, p_kw: Sequence[Any], q_kvar: Sequence[Any]) -> list[Any]:
        """H·x in (54), from the powers of all terminals, as numbers or as expressions."""
        loaded = self.loaded
        rows: list[Any] = [0.0] * (2 * loaded.feeder.size)
        for terminal, node in zip(loaded.terminals.tolist(), loaded.terminal_nodes.tolist(), strict=True):
            rows[node] += p_kw[terminal] / float(self.base_kva[node])
            rows[loaded.feeder.size + node] += q_kvar[terminal] / float(self.base_kva[node])
        return rows

    def state(self, y: Floats) -> Floats:
        """y as a power flow's state: (4, nodes, 1)."""
        return (y * self._units)[:-1].reshape(4, -1, 1)

    def _scaled(self, matrix: csr_array, by_row: Floats | None = None) -> csr_array:
        scaled = matrix @ sparse.diags_array(self._units)
        scaled = csr_array(scaled if by_row is None else sparse.diags_array(by_row) @ scaled)
        scaled.eliminate_zeros()
        return scaled


def _branch_bases(loaded: LoadedFeeder, fleet: Fleet) -> Floats:
    feeder = loaded.feeder
    own_kva = np.hypot(loaded.p_kw, loaded.q_kvar) + np.hypot(loaded.dp_kw, loaded.dq_kvar)
    own_kva += np.hypot(feeder.g, feeder.b)
    np.add.at(own_kva, loaded.terminal_nodes, fleet.terminals.rating_kva[loaded.terminals])
    carried_kva = feeder.tree.subtree_sums(own_kva).max(axis=1)
    return np.maximum(carried_kva, 1e-3 * carried_kva[0] or 1.0)


def _sending_ends(feeder: Feeder) -> Ints:
    """Where in y each branch's sending-end u stands."""
    return np.where(feeder.tree.parent < 0, 4 * feeder.size, U * feeder.size + feeder.tree.parent)


def _power_balance(feeder: Feeder) -> csr_array:
    """(38) and (39), with each node's shunt: P − Σ P of the children − r·L − g·u, and Q likewise."""
    size = feeder.size
    children = csr_array((np.ones(size - 1), (feeder.tree.parent[1:], np.arange(1, size))), shape=(size, size))
    kept = sparse.eye_array(size) - children
    r, x, g, b = (sparse.diags_array(values[:, 0]) for values in (feeder.r, feeder.x, feeder.g, feeder.b))
    source = csr_array((size, 1))
    return csr_array(sparse.block_array([[kept, None, -r, -g, source], [None, kept, -x, b, source]]))


def _voltage_drop(feeder: Feeder) -> Rows:
    """(34): u − the sending end's u + 2·(r·P + x·Q) − (r² + x²)·L = 0. The last row fixes the source's u."""
    size, r, x = feeder.size, feeder.r[:, 0], feeder.x[:, 0]
    own = [sparse.diags_array(values) for values in (2 * r, 2 * x, -(r**2 + x**2), np.ones(size))]
    sending = csr_array((np.ones(size), (np.arange(size), _sending_ends(feeder))), shape=(size + 1, 4 * size + 1))
    matrix = sparse.block_diag([sparse.hstack(own), sparse.eye_array(1)]) - sending
    return Rows(csr_array(matrix), np.append(np.zeros(size), feeder.source_u))


def _operating_limits(feeder: Feeder) -> Rows:
    """(40) and (41), each weighted so that its left side less its right is the limit's excess."""
    limits = feeder.limits
    matrix = sparse.diags_array(limits.weight) @ _meters(feeder)[limits.meter]
    return Rows(csr_array(matrix), limits.weight * limits.allowed**2)


def _current_cones(feeder: Feeder) -> Ints:
    """(37): for each branch, where in y its P, Q and L and its sending end's u stand."""
    nodes = np.arange(feeder.size)
    return np.column_stack([*(quantity * feeder.size + nodes for quantity in (P, Q, L)), _sending_ends(feeder)])


def _meters(feeder: Feeder) -> csr_array:
    """The feeder's meters, with each one's constant as a multiple of the source's u."""
    constants = csr_array(feeder.meters.offset[:, None] / feeder.source_u)
    return csr_array(sparse.hstack([feeder.meters.matrix, constants]))
