"""A box that provably holds a power flow for every point of a set. docs/proof.md gives the argument."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Batch, Bools, Floats, Ints
from solver_core.network.flow import Flow
from solver_core.network.radial.feeders import POWERS, Feeders, L, U
from solver_core.network.radial.grid import feeders_of
from solver_core.network.slopes import Gradient

_WIDENING = 0.03
_MOST_WIDENINGS = 100
_NARROWINGS = 1


@dataclass(frozen=True)
class Box(Batch):
    """The states within `radius` of `middle`, each (4, nodes, cases). Only the cases that it `exists` for have one."""

    grid: Feeders
    middle: Floats
    radius: Floats
    exists: Bools

    def meter_bounds(self) -> tuple[Floats, Floats]:
        """The lowest and highest of each reading: (meters, cases) each."""
        readings, spread = self.grid.meters.read(self.middle), self.grid.meters.spread(self.radius)
        return readings - spread, readings + spread

    def swings(self, centre: Flow) -> tuple[Floats, Floats]:
        """Seen from any solved flow: the largest |α| and |β| (2, nodes, cases), and the least sending-end u."""
        tree, power_per_u = self.grid.tree, centre.state[POWERS] / self.grid.sending_u(centre.state)
        middle_u, radius_u = tree.at_parents(self.middle[U]), tree.at_parents(self.radius[U])
        swings = np.abs(self.middle[POWERS] - power_per_u * middle_u) + self.radius[POWERS]
        return swings + np.abs(power_per_u) * radius_u, middle_u - radius_u

    def remainder_range(self, centre: Flow, slopes: Gradient, meters: Ints, weights: Floats) -> Floats:
        """It is Σ w·e, with each e between 0 and its most in the box."""
        swings, lowest_u = self.swings(centre)
        most = np.square(swings).sum(axis=0) / lowest_u
        return np.array([(side(slopes.per_remainder, 0) * most).sum(axis=0) for side in (np.minimum, np.maximum)])


def enclose(near: Flow, lossless: Floats, held_u: Floats) -> Box:
    """For all demands whose sums over each subtree lie between two bounds, and all held voltages between two more.

    `lossless` is (2, P or Q, nodes, cases) and `held_u` (2, bands, cases). `near` is one such flow, to start from.
    """
    sweep = _IntervalSweep(grid := feeders_of(near.grid), lossless, held_u)
    is_point = (lossless[0] == lossless[1]).all(axis=(0, 1)) & (held_u[0] == held_u[1]).all(axis=0)
    start = near.state[L:]
    middle, radius, hopeful = start, np.zeros_like(start), ~near.collapsed & ~is_point
    with np.errstate(all="ignore"):
        for _ in range(_MOST_WIDENINGS):
            image, spread = sweep(middle, radius)
            hopeful &= (image[U] > spread[U]).all(axis=0)
            exists = hopeful & (np.abs(image[L:] - middle) + spread[L:] <= radius).all(axis=(0, 1))
            if (exists == hopeful).all():
                break
            wider = spread[L:] + _WIDENING * (spread[L:] + np.abs(image[L:] - start)) + 1e-11 * image[L:]
            middle, radius = np.where(exists, middle, image[L:]), np.where(exists, radius, wider)
        # A solution in a box is its own image, so it lies in the box's image too. That undoes the widening.
        for _ in range(_NARROWINGS):
            image, spread = sweep(image[L:], spread[L:])
    middle, radius = np.where(exists, image, near.state), np.where(exists, spread, 0.0)
    return Box(grid, middle, radius, exists | (is_point & ~near.collapsed))


class _IntervalSweep:
    """One backward-forward sweep of (32)-(36), from a box of L and u to a box of states that holds all its results."""

    def __init__(self, grid: Feeders, lossless: Floats, held_u: Floats) -> None:
        self._grid = grid
        self._lossless = (lossless[1] + lossless[0]) / 2, np.maximum(lossless[1] - lossless[0], 0) / 2
        self._held_u = (held_u[1] + held_u[0]) / 2, (held_u[1] - held_u[0]) / 2

    def __call__(self, middle: Floats, radius: Floats) -> tuple[Floats, Floats]:
        grid, (image, spread) = self._grid, np.empty((2, 4, *middle.shape[1:]))
        image[POWERS], drop = carry(grid, grid.series, grid.shunt, middle, self._lossless[0])
        image[U] = grid.voltages(-drop, self._held_u[0])
        spread[POWERS], drop = carry(grid, np.abs(grid.series), np.abs(grid.shunt), radius, self._lossless[1])
        spread[U] = grid.voltages(drop, self._held_u[1], sizes=True)
        size, sending, give = np.abs(image[POWERS]), grid.tree.at_parents(image[U]), grid.tree.at_parents(spread[U])
        highest = np.square(size + spread[POWERS]).sum(axis=0) / (sending - give)
        lowest = np.square(np.maximum(size - spread[POWERS], 0)).sum(axis=0) / (sending + give)
        image[L], spread[L] = (highest + lowest) / 2, (highest - lowest) / 2
        return image, spread


def carry(grid: Feeders, series: Floats, shunt: Floats, l_and_u: Floats, lossless: Floats) -> tuple[Floats, Floats]:
    """(32)-(34): each branch's P and Q, and its drop in u, from its lossless flows and every L and u.

    A branch's own L counts once in its drop, not twice less once. So with |series| and |shunt| every net coefficient
    is positive, and the result bounds a radius.
    """
    current, u = l_and_u
    drawn = series * current
    if grid.has_shunts:
        drawn += shunt * u
    powers = grid.tree.subtree_sums(drawn, in_place=True)
    powers += lossless
    through = 2 * series * powers
    return powers, through[0] + through[1] - np.square(series).sum(axis=0) * current
