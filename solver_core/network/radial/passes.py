"""The linear DistFlow equations (32)-(34) as two passes over a state, and their transposes. All work in place."""

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.network.radial.row_sums import RowSums
from solver_core.network.radial.tree import Tree

L, U = range(2, 4)


class Passes:
    """`series` (r, x) and `shunt` (g, −b) are (2, nodes). `band` and `anchor` are as in Feeders.

    A branch's own L counts once in its drop, not twice less once. So with `sizes`, which takes each part's size and
    each drop as a rise, every net coefficient is positive, and the passes bound a radius.
    """

    def __init__(self, tree: Tree, series: Floats, shunt: Floats, band: Ints, anchor: Ints, sizes: bool) -> None:
        (r, x), (g, minus_b), sign = (np.abs(series), np.abs(shunt), -1) if sizes else (series, shunt, 1)
        own_p, own_q, own_l, own_u = own = np.arange(4 * tree.size).reshape(4, -1)
        (up_p, up_q, _, up_u), has_parent = own[:, tree.parent], 1.0 * (own_p > 0)
        drawn = (own_p, own_l, r), (own_q, own_l, x), (own_p, own_u, g), (own_q, own_u, minus_b)
        self._powers = RowSums.by_node(*drawn, (up_p, own_p, has_parent), (up_q, own_q, has_parent), from_leaves=True)
        rise = (own_u, own_l, sign * (r**2 + x**2)), (own_u, own_p, -2 * sign * r), (own_u, own_q, -2 * sign * x)
        self._voltages = RowSums.by_node(*rise, (own_u, up_u, has_parent))
        self._sending = RowSums.by_node((np.where(own_p > 0, up_u, own_u), own_l, np.ones(tree.size)))
        self._band, self._anchors = band, anchor[np.unique(band, return_index=True)[1]]
        self._in_band = 1.0 * (band == np.arange(len(self._anchors))[:, None])
        # Behind a high-voltage tap, u is found from the held busbar below it, so there a size counts the other way.
        self._behind = np.flatnonzero((anchor > own_p) & sizes)

    def powers(self, state: Floats) -> None:
        """(32) and (33): from each node's demand in P and Q, and from L and u, to each branch's P and Q."""
        self._powers.apply(state)

    def voltages(self, state: Floats, held_u: Floats) -> None:
        """(34): u, from P, Q and L."""
        u = state[U]
        u.fill(0)
        if len(self._anchors) == 1:
            u[0] = held_u[0]
            self._voltages.apply(state)
            return
        self._voltages.apply(state)
        at_anchors, behind = u[self._anchors], self._band[self._behind]
        u[self._behind] = 2 * at_anchors[behind] - u[self._behind]
        u += (held_u - at_anchors).astype(u.dtype, copy=False).take(self._band, axis=0)

    def powers_transposed(self, weights: Floats) -> None:
        """From weights on each branch's P and Q, to those on each demand. L and u gain what they draw."""
        self._powers.transposed.apply(weights)

    def voltages_transposed(self, weights: Floats) -> Floats:
        """Move the weights on u to P, Q and L. Returns those on each held u."""
        per_u = weights[U]
        per_held_u = self._in_band @ per_u
        if len(self._anchors) > 1:
            per_u[self._behind] *= -1
            np.subtract.at(per_u, self._anchors, self._in_band @ per_u)
        self._voltages.transposed.apply(weights)
        per_u.fill(0)
        return per_held_u

    def sending_transposed(self, weights: Floats) -> None:
        """L holds weights on each branch's sending u. Add them to that node's u."""
        self._sending.apply(weights)
