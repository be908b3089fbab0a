"""How one reading of a power flow responds to every small change, by the transposed sweeps (the adjoint)."""

import numpy as np

from solver_core.arrays import Floats, Ints, dot_in_each_case
from solver_core.network.grid import MOST_SWEEPS
from solver_core.network.radial.feeders import POWERS, Feeders, L, U
from solver_core.network.radial.sweep import FAR
from solver_core.network.slopes import Gradient


def gradient(grid: Feeders, state: Floats, meters: Ints, weights: Floats | float, tolerance: float) -> Gradient:
    """`per_remainder` (nodes, cases) is by a term added to each branch's L in (36)."""
    passes, sending_u = grid.passes, grid.sending_u(state)
    # The derivatives of (36), L = (P² + Q²)/u, by P and Q, and by the sending end's u.
    by_powers, by_u = state[POWERS] / sending_u, state[L] / sending_u
    by_powers *= 2
    by_u *= -1
    places, direct = grid.meters.terms(meters, weights)
    last, latest = np.zeros(state.shape), np.empty(state.shape)
    last.reshape(-1)[places] = direct
    last[U], last[POWERS], ones, is_far = 0, 0, np.ones(2 * grid.size), True
    for sweeps_left in reversed(range(MOST_SWEEPS)):
        np.multiply(by_powers, last[L], out=latest[POWERS])
        np.multiply(by_u, last[L], out=latest[L])
        latest[U] = last[U]
        passes.sending_transposed(latest)
        latest[L] = 0
        latest.reshape(-1)[places] += direct
        per_held_u = passes.voltages_transposed(latest)
        passes.powers_transposed(latest)
        last, latest = latest, last
        if is_far and sweeps_left:
            is_far = False
            continue
        spare = np.subtract(last[POWERS], latest[POWERS], out=latest[POWERS])
        change = ones @ np.abs(spare, out=spare).reshape(len(ones), -1)
        size = ones @ np.abs(last[POWERS], out=spare).reshape(len(ones), -1)
        if (converged := change <= tolerance * size).all():
            break
        is_far = bool((change > FAR * tolerance * size).any())
    return Gradient(last[POWERS], per_held_u, last[L], converged & np.isfinite(size))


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
        return dot_in_each_case(pull, carried), pull
