"""What the power flow's curvature can add to a reading, as a separate charge on each bus's move.

docs/proof.md, "The remainder", gives the inequalities.
"""

from collections.abc import Callable

import numpy as np

from solver_core.arrays import Bools, Floats, in_each_case, where_cases
from solver_core.network.flow import Flow
from solver_core.network.grid import P, Q
from solver_core.network.radial.feeders import POWERS, L, U
from solver_core.proof.radial.box import Box, carry

_WIDENING = 1.2
_MOST_WIDENINGS = 60


class Remainder:
    """Σ w·e over the branches, where e = (α² + β²)/u is what L has beyond its tangent at `centre`."""

    def __init__(self, centre: Flow, box: Box, per_remainder: Floats) -> None:
        self._grid = grid = box.grid
        self._passes = grid.size_passes
        sending_u, (swings, lowest_u) = grid.sending_u(centre.state), box.swings(centre)
        self._power_per_u, self._l_per_u = np.abs(centre.state[POWERS]) / sending_u, centre.state[L] / sending_u
        self._swing_per_u, self._per_square = swings / lowest_u, np.maximum(per_remainder, 0) / lowest_u
        self._twice_power_per_u = 2 * self._power_per_u

    def charges(self, demand_sizes: Floats, band_sizes: Floats) -> tuple[Floats, Floats, Bools]:
        """Y for each demand and each held u, and the cases in which they were found.

        Split every change into any parts δ, and give each a size a > 0, such that a bus's or a band's sizes add up to
        those given here. Then Σ w·e ≤ Σ Y·δ²/a. A demand has a size and a Y for each way, up and down.
        """
        # (up − down)² ≤ up² + down², so a branch's lossless size is the larger of its ways', and not their sum.
        ways = self._grid.tree.subtree_sums(demand_sizes)
        lossless = ways.max(axis=0)
        (swings,), settled = _above_its_image(lambda sizes: self._forward(sizes, lossless, band_sizes), lossless.shape)
        source = self._per_square * where_cases(settled, swings, 0.0)
        (per_power, per_band), bounded = _above_its_image(lambda dual: self._backward(dual, source), lossless.shape)
        found = settled & bounded
        per_demand = self._grid.tree.path_sums(ways * (per_power / np.maximum(lossless, 1e-300)), in_place=True)
        return where_cases(found, per_demand, 0.0), np.where(found, per_band, 0.0), found

    def _forward(self, l_and_u: Floats, lossless: Floats, band_sizes: Floats) -> tuple[Floats, ...]:
        """From bounds on each |ΔL| and |Δu| to new ones, and to bounds on |α| and |β|. It is linear and positive."""
        state = carry(self._passes, l_and_u, lossless, band_sizes)
        powers, sending_u = state[POWERS], self._grid.sending_u(state)
        swings = self._power_per_u * sending_u
        swings += powers
        powers *= self._twice_power_per_u
        powers += self._swing_per_u * swings
        np.multiply(self._l_per_u, sending_u, out=state[L])
        state[L] += powers[P]
        state[L] += powers[Q]
        return state[L:], swings

    def _backward(self, per_l_and_u: Floats, source: Floats) -> tuple[Floats, ...]:
        """The transpose of `_forward`, with `source` as the weights on |α| and |β|."""
        (per_l, per_u), weights = per_l_and_u, np.empty((4, *source.shape[1:]))
        per_swing = np.multiply(self._swing_per_u, per_l, out=weights[POWERS])
        per_swing += source
        through = self._power_per_u * per_swing
        np.multiply(self._l_per_u, per_l, out=weights[L])
        weights[L] += through[P]
        weights[L] += through[Q]
        weights[U] = per_u
        self._passes.sending_transposed(weights)
        weights[L] = 0
        weights[POWERS] += np.multiply(self._twice_power_per_u, per_l, out=through)
        per_band = self._passes.voltages_transposed(weights)
        through[:] = weights[POWERS]
        self._passes.powers_transposed(weights)
        return weights[L:], through, per_band


def _above_its_image(
    step: Callable[[Floats], tuple[Floats, ...]], shape: tuple[int, ...]
) -> tuple[list[Floats], Bools]:
    """The other results of a positive map at some x ≥ its image, and the cases in which there is such an x."""
    point = np.zeros(shape)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_WIDENINGS):
            image, *results = step(point)
            if (settled := in_each_case(np.logical_and, (image <= point) & np.isfinite(point))).all():
                break
            for part in image:
                # The floor covers the rounding in a difference of sums.
                part += 1e-14 * in_each_case(np.maximum, part)
            point = where_cases(settled, point, np.multiply(image, _WIDENING, out=image))
    return results, settled
