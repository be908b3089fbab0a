"""The exact DistFlow equations (32)-(36), solved by backward-forward sweeps."""

import numpy as np

from solver_core.arrays import Bools, Floats, in_each_case
from solver_core.network.grid import START, SWEEPS_TOGETHER, P, Q
from solver_core.network.radial.feeders import POWERS, Feeders, L, U


def sweep(
    grid: Feeders, demand: Floats, held_u: Floats, start: Floats | None, tolerance: float, most: int
) -> tuple[Floats, Bools]:
    """As `Grid.sweep`. The tolerance is on the series losses."""
    precision, z = demand.dtype, grid.impedance.astype(demand.dtype, copy=False)
    # Everything below works in these arrays: for a large batch, a fresh one costs more than the arithmetic in it.
    state, (latest, spare) = np.empty((4, *demand.shape[1:]), precision), np.empty(demand.shape, precision)
    powers, current, u = state[POWERS], state[L], state[U]
    current[:], u[:] = (0.0, held_u[grid.band]) if start is None else start[START]
    with np.errstate(all="ignore"):
        for _ in range(SWEEPS_TOGETHER):
            powers[:] = demand
            grid.passes.powers(state)
            grid.passes.voltages(state, held_u)
            np.square(powers[P], out=latest)
            latest += np.square(powers[Q], out=spare)
            latest /= grid.tree.at_parents(u, out=spare)
            change = z @ np.abs(np.subtract(latest, current, out=spare), out=spare)
            current[:] = latest
            if not (moving := change > tolerance * np.abs(z @ current)).any():
                break
        sound = (in_each_case(np.minimum, u) > 0) & np.isfinite(change)
    solved, slow = sound & ~moving, np.flatnonzero(sound & moving)
    if len(slow) and most > SWEEPS_TOGETHER:
        rest = (demand[..., slow], held_u[:, slow], state[..., slow], tolerance, most - SWEEPS_TOGETHER)
        state[..., slow], solved[slow] = sweep(grid, *rest)
    return state, solved
