"""A box that provably holds a power flow for every point of a set. docs/proof.md gives the argument."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Batch, Bools, Floats, Ints, in_each_case, where_cases
from solver_core.network.flow import Flow
from solver_core.network.grid import P, Q
from solver_core.network.radial.feeders import POWERS, Feeders, L, U
from solver_core.network.radial.grid import feeders_of
from solver_core.network.radial.passes import Passes
from solver_core.network.slopes import Gradient

# A bold first widening usually closes the box at once. Near collapse, only gentle ones do.
_FIRST_WIDENING, _WIDENING = 0.3, 0.03
_MOST_WIDENINGS = 100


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
    is_point = in_each_case(np.logical_and, lossless[0] == lossless[1]) & (held_u[0] == held_u[1]).all(axis=0)
    start, hopeful = near.state[L:], ~near.collapsed & ~is_point
    with np.errstate(all="ignore"):
        image, spread, exists = _closed(sweep, start, hopeful, _FIRST_WIDENING)
        if (exists != hopeful).any():
            image, spread, exists = _closed(sweep, start, hopeful, _WIDENING)
        # A solution in a box is its own image, so it lies in the box's image too. That undoes the widening.
        image, spread = sweep(image[L:], spread[L:])
    middle, radius = where_cases(exists, image, near.state), where_cases(exists, spread, 0.0)
    return Box(grid, middle, radius, exists | (is_point & ~near.collapsed))


def _closed(sweep: "_IntervalSweep", start: Floats, hopeful: Bools, widening: float) -> tuple[Floats, Floats, Bools]:
    """The middle and radius of a box's image, and the cases in which the box holds it."""
    middle, radius = start, np.zeros_like(start)
    for _ in range(_MOST_WIDENINGS):
        image, spread = sweep(middle, radius)
        hopeful = hopeful & in_each_case(np.logical_and, image[U] > spread[U])
        exists = hopeful & in_each_case(np.logical_and, np.abs(image[L:] - middle) + spread[L:] <= radius)
        if (exists == hopeful).all():
            break
        wider = spread[L:] + widening * (spread[L:] + np.abs(image[L:] - start)) + 1e-11 * image[L:]
        middle, radius, widening = where_cases(exists, middle, image[L:]), where_cases(exists, radius, wider), _WIDENING
    return image, spread, exists


class _IntervalSweep:
    """One backward-forward sweep of (32)-(36), from a box of L and u to a box of states that holds all its results."""

    def __init__(self, grid: Feeders, lossless: Floats, held_u: Floats) -> None:
        self._grid = grid
        self._lossless = (lossless[1] + lossless[0]) / 2, np.maximum(lossless[1] - lossless[0], 0) / 2
        self._held_u = (held_u[1] + held_u[0]) / 2, (held_u[1] - held_u[0]) / 2

    def __call__(self, middle: Floats, radius: Floats) -> tuple[Floats, Floats]:
        grid = self._grid
        image = carry(grid.passes, middle, self._lossless[0], self._held_u[0])
        spread = carry(grid.size_passes, radius, self._lossless[1], self._held_u[1])
        size, sending, give = np.abs(image[POWERS]), grid.sending_u(image), grid.sending_u(spread)
        highest = _squared(size + spread[POWERS])
        highest /= sending - give
        size -= spread[POWERS]
        lowest = _squared(np.maximum(size, 0, out=size))
        lowest /= sending + give
        np.add(highest, lowest, out=image[L])
        np.subtract(highest, lowest, out=spread[L])
        image[L] /= 2
        spread[L] /= 2
        return image, spread


def _squared(powers: Floats) -> Floats:
    """P² + Q², in place of P."""
    np.square(powers, out=powers)
    return np.add(powers[P], powers[Q], out=powers[P])


def carry(passes: Passes, l_and_u: Floats, lossless: Floats, held_u: Floats) -> Floats:
    """(32)-(34): a state with this L, whose P, Q and u follow from the lossless flows and from every L and u."""
    state = np.empty((4, *l_and_u.shape[1:]))
    state[POWERS], state[L:] = 0, l_and_u
    passes.powers(state)
    state[POWERS] += lossless
    passes.voltages(state, held_u)
    return state
