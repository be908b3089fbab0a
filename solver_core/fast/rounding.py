"""From the LP relaxation's fractional on/off states to whole ones."""

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.fast.master import Master, Point

# Running a converter needlessly costs only its no-load loss, so rounding leans towards on.
_ROUND_UP_FROM = 0.3
# The relaxation feeds each battery's standing loss through converters that are this little on.
_TRICKLE = 0.02
_WHOLE = 1 - 1e-6


def rounded(relaxed: Point) -> Bools:
    return relaxed.on > _ROUND_UP_FROM


def dive(master: Master, relaxed: Point) -> Bools:
    """Settle the fractional states one at a time, the largest first, each to whichever side the LP finds cheaper.

    Unlike rounding, this lets the power of a converter that is switched off move to other steps.
    """
    lower, upper = np.zeros_like(relaxed.on), np.ones_like(relaxed.on)
    point = relaxed
    for _ in range(2 * master.problem.steps):
        fractional = np.where(point.on < _WHOLE, point.on, 0.0)
        if fractional.max() < _TRICKLE:
            break
        at = np.unravel_index(fractional.argmax(), fractional.shape)
        sides = []
        for side in (0.0, 1.0):
            lower[at] = upper[at] = side
            if solved := _solve_within(master, lower, upper):
                sides.append(solved)
        if not sides:
            break
        point = min(sides, key=lambda solved: solved.bound)
        lower[at] = upper[at] = round(point.on[at])
    master.release(master.on)
    return rounded(point)


def _solve_within(master: Master, lower: Floats, upper: Floats) -> Point | None:
    master.confine(master.on, lower, upper)
    return master.solve()
