"""How one reading of a power flow responds to every small change, by the transposed sweeps (the adjoint)."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Batch, Bools, Floats, Ints
from solver_core.network.flow import Flow
from solver_core.network.grid import POWERS, L, P, Q, U

_MOST_SWEEPS = 600


@dataclass(frozen=True)
class Gradient(Batch):
    """A reading's derivatives: by each demand (P or Q, nodes, cases), by each held u (bands, cases), and by a term
    added to each branch's L in (36) (nodes, cases). They are only rough in a case that has not `converged`."""

    per_demand: Floats
    per_held_u: Floats
    per_remainder: Floats
    converged: Bools


def gradient(flow: Flow, meters: Ints, weights: Floats | float = 1.0, tolerance: float = 1e-8) -> Gradient:
    """Of weight·reading, for one meter in each case. It costs as much as one more power flow."""
    grid, tree, sending_u = flow.grid, flow.grid.tree, flow.sending_u()
    series, twice_series, z_squared = grid.series, 2 * grid.series, np.square(grid.series).sum(axis=0)
    # The derivatives of (36), L = (P² + Q²)/u, by P and Q, and by the sending end's −u.
    by_powers, by_u = 2 * flow.state[POWERS] / sending_u, flow.state[L] / sending_u
    direct = grid.meters.coefficients(meters) * weights
    per_current, per_demand = direct[L], np.zeros_like(by_powers)
    for _ in range(_MOST_SWEEPS):
        per_u = direct[U] - tree.to_parents(by_u * per_current)
        if grid.has_shunts:
            per_u += grid.g * per_demand[P] - grid.b * per_demand[Q]
        per_rise, per_held_u = grid.voltages_transposed(per_u)
        per_power = by_powers * per_current
        per_power += direct[POWERS]
        per_power -= twice_series * per_rise
        change, per_demand = per_demand, tree.path_sums(per_power, in_place=True)
        through_losses = series * per_demand
        per_current = direct[L] + through_losses[P] + through_losses[Q] + z_squared * per_rise
        change -= per_demand
        if (converged := _squares(change) <= tolerance**2 * _squares(per_demand)).all():
            break
    return Gradient(per_demand, per_held_u, per_current, converged & np.isfinite(per_demand).all(axis=(0, 1)))


def _squares(values: Floats) -> Floats:
    return np.einsum("ijc,ijc->c", values, values)
