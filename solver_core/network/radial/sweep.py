"""The exact DistFlow equations (32)-(36), solved by backward-forward sweeps."""

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.network.grid import START, SWEEPS_TOGETHER, P, Q
from solver_core.network.radial.feeders import POWERS, Feeders, L, U


def sweep(
    grid: Feeders, demand: Floats, held_u: Floats, start: Floats | None, tolerance: float, most: int
) -> tuple[Floats, Bools]:
    """As `Grid.sweep`. The tolerance is on the series losses."""
    tree, precision = grid.tree, demand.dtype
    series, shunt = grid.series.astype(precision, copy=False), grid.shunt.astype(precision, copy=False)
    twice_series, z_squared = 2 * series, np.square(series).sum(axis=0)
    z = np.sqrt(z_squared[:, 0])
    # Everything below works in these arrays: for a large batch, a fresh one costs more than the arithmetic in it.
    state, (pair, other) = np.empty((4, *demand.shape[1:]), precision), np.empty((2, *demand.shape), precision)
    powers, current, u = state[POWERS], state[L], state[U]
    current[:], u[:] = (0.0, held_u[grid.band]) if start is None else start[START]
    with np.errstate(all="ignore"):
        for _ in range(SWEEPS_TOGETHER):
            drawn = np.multiply(series, current, out=powers)
            drawn += demand
            if grid.has_shunts:
                drawn += np.multiply(shunt, u, out=other)
            tree.subtree_sums(drawn, in_place=True)
            rise = np.multiply(z_squared, current, out=u)
            np.multiply(twice_series, powers, out=other)
            rise -= other[P]
            rise -= other[Q]
            grid.voltages(rise, held_u)
            latest, spare = np.square(powers, out=pair)
            latest += spare
            latest /= tree.at_parents(u, out=spare)
            change = z @ np.abs(np.subtract(latest, current, out=spare), out=spare)
            current[:] = latest
            if not (moving := change > tolerance * np.abs(z @ current)).any():
                break
        sound = (u.min(axis=0) > 0) & np.isfinite(change)
    solved, slow = sound & ~moving, np.flatnonzero(sound & moving)
    if len(slow) and most > SWEEPS_TOGETHER:
        rest = (demand[..., slow], held_u[:, slow], state[..., slow], tolerance, most - SWEEPS_TOGETHER)
        state[..., slow], solved[slow] = sweep(grid, *rest)
    return state, solved
