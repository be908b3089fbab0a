"""What the power flow's curvature can add to a reading, as a separate charge on each bus's move.

docs/proof.md, "The remainder", gives the inequalities.
"""

from collections.abc import Callable

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.network.flow import Flow
from solver_core.network.grid import P, Q
from solver_core.network.radial.feeders import POWERS, L
from solver_core.proof.radial.box import Box, carry

_WIDENING = 1.2
_MOST_WIDENINGS = 60


class Remainder:
    """Σ w·e over the branches, where e = (α² + β²)/u is what L has beyond its tangent at `centre`."""

    def __init__(self, centre: Flow, box: Box, per_remainder: Floats) -> None:
        self._grid = grid = box.grid
        self._series, self._shunt = np.abs(grid.series), np.abs(grid.shunt)
        sending_u, (swings, lowest_u) = grid.sending_u(centre.state), box.swings(centre)
        self._power_per_u, self._l_per_u = np.abs(centre.state[POWERS]) / sending_u, centre.state[L] / sending_u
        self._swing_per_u, self._per_square = swings / lowest_u, np.maximum(per_remainder, 0) / lowest_u

    def charges(self, demand_sizes: Floats, band_sizes: Floats) -> tuple[Floats, Floats, Bools]:
        """Y for each demand and each held u, and the cases in which they were found.

        Split every change into any parts δ, and give each a size a > 0, such that a bus's or a band's sizes add up to
        those given here. Then Σ w·e ≤ Σ Y·δ²/a.
        """
        ways = self._grid.tree.subtree_sums(demand_sizes)
        lossless = ways.max(axis=0)
        (swings,), settled = _above_its_image(lambda sizes: self._forward(sizes, lossless, band_sizes), lossless.shape)
        source = self._per_square * np.where(settled, swings, 0.0)
        (per_power, per_band), bounded = _above_its_image(lambda dual: self._backward(dual, source), lossless.shape)
        found = settled & bounded
        per_demand = self._grid.tree.path_sums(ways * (per_power / np.maximum(lossless, 1e-300)), in_place=True)
        return np.where(found, per_demand, 0.0), np.where(found, per_band, 0.0), found

    def _forward(self, l_and_u: Floats, lossless: Floats, band_sizes: Floats) -> tuple[Floats, ...]:
        """From bounds on each |ΔL| and |Δu| to new ones, and to bounds on |α| and |β|. It is linear and positive."""
        grid = self._grid
        powers, drop = carry(grid, self._series, self._shunt, l_and_u, lossless)
        u = grid.voltages(drop, band_sizes, sizes=True)
        sending_u = grid.tree.at_parents(u)
        swings = powers + self._power_per_u * sending_u
        parts = 2 * self._power_per_u * powers + self._swing_per_u * swings
        return np.array([parts[P] + parts[Q] + self._l_per_u * sending_u, u]), swings

    def _backward(self, per_l_and_u: Floats, source: Floats) -> tuple[Floats, ...]:
        """The transpose of `_forward`, with `source` as the weights on |α| and |β|."""
        grid, (per_l, per_u) = self._grid, per_l_and_u
        per_swing = source + self._swing_per_u * per_l
        through = self._power_per_u * per_swing
        per_sending_u = self._l_per_u * per_l + through[P] + through[Q]
        per_drop, per_band = grid.voltages_transposed(per_u + grid.tree.to_parents(per_sending_u), sizes=True)
        per_power = per_swing + 2 * (self._power_per_u * per_l + self._series * per_drop)
        per_demand = grid.tree.path_sums(per_power)
        per_l = (self._series * per_demand).sum(axis=0) - np.square(self._series).sum(axis=0) * per_drop
        return np.array([per_l, (self._shunt * per_demand).sum(axis=0)]), per_power, per_band


def _above_its_image(
    step: Callable[[Floats], tuple[Floats, ...]], shape: tuple[int, ...]
) -> tuple[list[Floats], Bools]:
    """The other results of a positive map at some x ≥ its image, and the cases in which there is such an x."""
    point = np.zeros(shape)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_WIDENINGS):
            image, *results = step(point)
            if (settled := (image <= point).all(axis=(0, 1)) & np.isfinite(point).all(axis=(0, 1))).all():
                break
            # The floor covers the rounding in a difference of sums.
            point = np.where(settled, point, _WIDENING * image + 1e-14 * image.max(axis=1, keepdims=True))
    return results, np.asarray(settled)
