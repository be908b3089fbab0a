"""How a power flow responds to small changes: one reading to every demand (adjoint), or everything to everything."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.network.feeder import Feeder, L, P, Q, U
from solver_core.network.flow import Flow, current_slopes

_MOST_SWEEPS = 600


@dataclass(frozen=True)
class Disturbances:
    """Ways in which the demand can move: the i-th adds dp_kw[i] and dq_kvar[i], each (ways, cases), at nodes[i]."""

    nodes: Ints
    dp_kw: Floats
    dq_kvar: Floats


def demand_gradient(flow: Flow, meters: Ints, tolerance: float = 1e-8) -> tuple[Floats, Floats]:
    """For each case, the derivatives of its own meter's reading by every node's P and Q demand: (nodes, cases) each."""
    return _adjoint(flow, meters, tolerance)[:2]


def remainder_gradient(flow: Flow, meters: Ints) -> Floats:
    """The same, by a term added to each branch's L in (36)."""
    return _adjoint(flow, meters, 1e-12)[2]


def _adjoint(flow: Flow, meters: Ints, tolerance: float) -> tuple[Floats, Floats, Floats]:
    """The transposed sweeps. They cost as much as one more power flow, whatever the number of nodes."""
    feeder = flow.feeder
    tree, r, x, has_shunts = feeder.tree, feeder.r, feeder.x, feeder.has_shunts
    twice_r, twice_x, z_squared = 2 * r, 2 * x, r**2 + x**2
    by_p, by_q, by_u = current_slopes(feeder, flow.state)
    direct = meter_coefficients(feeder, meters)
    per_current, per_p, per_q = direct[L], np.zeros_like(by_p), np.zeros_like(by_p)
    for _ in range(_MOST_SWEEPS):
        through_sending_u = by_u * per_current
        per_u = direct[U] - through_sending_u
        if has_shunts:
            per_u += feeder.g * per_p - feeder.b * per_q
        per_rise = tree.subtree_sums(per_u) + through_sending_u
        last_p, last_q = per_p, per_q
        per_p = tree.path_sums(direct[P] - twice_r * per_rise + by_p * per_current)
        per_q = tree.path_sums(direct[Q] - twice_x * per_rise + by_q * per_current)
        per_current = direct[L] + r * per_p + x * per_q + z_squared * per_rise
        change = (np.abs(per_p - last_p) + np.abs(per_q - last_q)).sum(axis=0)
        if (change <= tolerance * (np.abs(per_p) + np.abs(per_q)).sum(axis=0)).all():
            break
    return per_p, per_q, per_current


def meter_coefficients(feeder: Feeder, meters: Ints) -> Floats:
    """Each case's own meter, as coefficients of the state: (4, nodes, cases)."""
    matrix = feeder.meters.matrix
    distinct, of_case = np.unique(meters % matrix.shape[0], return_inverse=True)
    rows = np.zeros((matrix.shape[1], len(distinct)))
    for column, meter in enumerate(distinct):
        entries = slice(matrix.indptr[meter], matrix.indptr[meter + 1])
        rows[matrix.indices[entries], column] = matrix.data[entries]
    return rows.take(of_case, axis=1).reshape(4, feeder.size, len(meters))


class LinearResponse:
    """The linearised equations around some flows, solved exactly by eliminating the leaves first.

    Each branch's P, Q, L and u then move by `per_p` and `per_q` times the change in the demand beyond it, plus
    `per_sending_u` times the change in its sending end's u. Each of the three is (4, nodes, cases).
    """

    def __init__(self, feeder: Feeder, state: Floats) -> None:
        self._tree = feeder.tree
        by_p, by_q, by_u = current_slopes(feeder, state)
        self._gains = np.zeros((3, *state.shape))
        # How the demand beyond each branch, with its shunts and losses, follows the voltage at the branch's far end.
        beyond_p, beyond_q = feeder.g + np.zeros_like(by_p), np.zeros_like(by_q) - feeder.b
        # For each of the three causes: what it adds to the far end's u, and to L.
        push_u = np.array([-2 * feeder.r, -2 * feeder.x, np.ones_like(feeder.r)])
        push_l, own_l = np.array([by_p, by_q, -by_u]), 1 - by_p * feeder.r - by_q * feeder.x
        for node in reversed(range(feeder.size)):
            r, x, gains = feeder.r[node, 0], feeder.x[node, 0], self._gains[:, :, node]
            own_u = 1 + 2 * (r * beyond_p[node] + x * beyond_q[node])
            l_per_u = by_p[node] * beyond_p[node] + by_q[node] * beyond_q[node]
            determinant = own_u * own_l[node] + (r * r + x * x) * l_per_u
            gains[:, U] = (own_l[node] * push_u[:, node] - (r * r + x * x) * push_l[:, node]) / determinant
            gains[:, L] = (l_per_u * push_u[:, node] + own_u * push_l[:, node]) / determinant
            gains[:, P] = beyond_p[node] * gains[:, U] + r * gains[:, L]
            gains[:, Q] = beyond_q[node] * gains[:, U] + x * gains[:, L]
            if node:
                beyond_p[feeder.tree.parent[node]] += gains[2, P]
                beyond_q[feeder.tree.parent[node]] += gains[2, Q]
        self._gains[0, P] += 1
        self._gains[1, Q] += 1

    def to(self, disturbances: Disturbances, cases: slice) -> Floats:
        """The state's move for each disturbance, whose nodes must be in order: (4, nodes, some cases, ways)."""
        tree, nodes = self._tree, disturbances.nodes
        per_p, per_q, per_sending_u = self._gains[..., cases, None]
        response = np.zeros((*per_p.shape[:3], len(nodes)))
        # Column i follows disturbance i towards the source, as the demand beyond the branch that it has reached.
        beyond = np.array([disturbances.dp_kw[:, cases].T, disturbances.dq_kvar[:, cases].T])
        first, last = np.searchsorted(nodes, np.arange(tree.size)).tolist(), np.searchsorted(nodes, tree.end).tolist()
        for node in reversed(range(tree.size)):
            below = slice(first[node], last[node])
            own = per_p[:, node] * beyond[P, :, below] + per_q[:, node] * beyond[Q, :, below]
            response[:, node, :, below], beyond[..., below] = own, own[: Q + 1]
        for node, parent in tree.edges:
            response[:, node] += per_sending_u[:, node] * response[U, parent]
        return response
