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


def demand_gradient(flow: Flow, meters: Ints, tolerance: float = 1e-9) -> tuple[Floats, Floats]:
    """For each case, the derivatives of its own meter's reading by every node's P and Q demand: (nodes, cases) each.

    These are the transposed sweeps, so they cost as much as one more power flow, whatever the number of nodes.
    """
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
        per_p = tree.path_sums(direct[P] - twice_r * per_rise + by_p * per_current)
        per_q = tree.path_sums(direct[Q] - twice_x * per_rise + by_q * per_current)
        previous, per_current = per_current, direct[L] + r * per_p + x * per_q + z_squared * per_rise
        if (np.abs(per_current - previous).sum(axis=0) <= tolerance * np.abs(per_current).sum(axis=0)).all():
            break
    return per_p, per_q


def meter_coefficients(feeder: Feeder, meters: Ints) -> Floats:
    """Each case's own meter, as coefficients of the state: (4, nodes, cases)."""
    matrix = feeder.meters.matrix
    distinct, of_case = np.unique(meters % matrix.shape[0], return_inverse=True)
    rows = np.zeros((matrix.shape[1], len(distinct)))
    for column, meter in enumerate(distinct):
        entries = slice(matrix.indptr[meter], matrix.indptr[meter + 1])
        rows[matrix.indices[entries], column] = matrix.data[entries]
    return rows.take(of_case, axis=1).reshape(4, feeder.size, len(meters))


def linear_response(feeder: Feeder, state: Floats, disturbances: Disturbances) -> Floats:
    """The linearised equations' exact solution for each of m + n causes: (4, n, cases, m + n).

    Cause i < m is the i-th disturbance. Cause m + k adds 1 to
    branch k's L beyond its tangent. Leaves are eliminated first, so each cause costs O(n) and nothing is iterated.
    """
    nodes, dp_kw, dq_kvar = disturbances.nodes, disturbances.dp_kw, disturbances.dq_kvar
    size, cases, uncertain = feeder.size, state.shape[2], len(nodes)
    by_p, by_q, by_u = (slope[..., None] for slope in current_slopes(feeder, state))
    response = np.zeros((4, size, cases, uncertain + size))
    response[P, nodes, :, np.arange(uncertain)] = dp_kw
    response[Q, nodes, :, np.arange(uncertain)] = dq_kvar
    # Each branch's P, Q, L and u move by `response` plus `per_sending_u` times the move in its sending end's u.
    per_sending_u = np.zeros((4, size, cases, 1))
    per_sending_u[P], per_sending_u[Q] = feeder.g[..., None], -feeder.b[..., None]
    for node in reversed(range(size)):
        r, x = feeder.r[node, 0], feeder.x[node, 0]
        own, gain = response[:, node], per_sending_u[:, node]
        # On entry, P and Q hold what lies beyond the branch: its demand, and that demand's slope in the node's u.
        p_per_u, q_per_u = gain[P].copy(), gain[Q].copy()
        u_u, u_l = 1 + 2 * (r * p_per_u + x * q_per_u), r * r + x * x
        l_u, l_l = by_p[node] * p_per_u + by_q[node] * q_per_u, 1 - by_p[node] * r - by_q[node] * x
        inverse = 1 / (u_u * l_l + u_l * l_u)
        drive_l = by_p[node] * own[P] + by_q[node] * own[Q]
        drive_l[:, uncertain + node] += 1
        for part, push_u, push_l in ((own, -2 * r * own[P] - 2 * x * own[Q], drive_l), (gain, 1.0, -by_u[node])):
            part[U] = l_l * inverse * push_u - u_l * inverse * push_l
            part[L] = l_u * inverse * push_u + u_u * inverse * push_l
        own[P] += p_per_u * own[U] + r * own[L]
        own[Q] += q_per_u * own[U] + x * own[L]
        gain[P], gain[Q] = p_per_u * gain[U] + r * gain[L], q_per_u * gain[U] + x * gain[L]
        if node:
            response[: Q + 1, feeder.tree.parent[node]] += own[: Q + 1]
            per_sending_u[: Q + 1, feeder.tree.parent[node]] += gain[: Q + 1]
    for node, parent in feeder.tree.edges:
        response[:, node] += per_sending_u[:, node] * response[U, parent]
    return response
