"""How one reading of a power flow responds to every small change, by the transposed sweeps (the adjoint)."""

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.network.grid import MOST_SWEEPS, P, Q
from solver_core.network.radial.feeders import POWERS, Feeders, L, U
from solver_core.network.slopes import Gradient


def gradient(grid: Feeders, state: Floats, meters: Ints, weights: Floats | float, tolerance: float) -> Gradient:
    """`per_remainder` (nodes, cases) is by a term added to each branch's L in (36)."""
    tree, sending_u = grid.tree, grid.sending_u(state)
    series, twice_series, z_squared = grid.series, 2 * grid.series, np.square(grid.series).sum(axis=0)
    # The derivatives of (36), L = (P² + Q²)/u, by P and Q, and by the sending end's −u.
    by_powers, by_u = 2 * state[POWERS] / sending_u, state[L] / sending_u
    direct = grid.meters.coefficients(meters) * weights
    per_current, per_demand = direct[L], np.zeros_like(by_powers)
    for _ in range(MOST_SWEEPS):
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


class LosslessCurvature:
    """The square of the change in each branch's lossless flow."""

    def __init__(self, grid: Feeders, state: Floats, slopes: Gradient) -> None:
        self._tree, self._per_square = grid.tree, slopes.per_remainder / grid.sending_u(state)
        self.own = np.maximum(self._tree.path_sums(self._per_square), 0)
        self.other_slopes: list[Floats] = []

    def gain(self, change: Floats) -> Floats:
        return self._gain(change)[0]

    def gain_and_slope(self, change: Floats) -> tuple[Floats, Floats]:
        gain, pull = self._gain(change)
        return gain, 2 * self._tree.path_sums(pull, in_place=True)

    def _gain(self, change: Floats) -> tuple[Floats, Floats]:
        carried = self._tree.subtree_sums(change, in_place=True)
        pull = self._per_square * carried
        return np.einsum("ijc,ijc->c", pull, carried), pull
