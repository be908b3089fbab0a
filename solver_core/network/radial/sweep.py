"""The exact DistFlow equations (32)-(36), solved by backward-forward sweeps."""

import numpy as np

from solver_core.arrays import Bools, Floats, in_each_case
from solver_core.network.grid import START, SWEEPS_TOGETHER, P, Q
from solver_core.network.radial.feeders import POWERS, Feeders, L, U

# A sweep seldom shrinks the change by this much, so after a larger one the next sweep's is not worth measuring.
FAR = 300.0


def sweep(
    grid: Feeders, demand: Floats, held_u: Floats, start: Floats | None, tolerance: float, most: int
) -> tuple[Floats, Bools]:
    """As `Grid.sweep`. The tolerance is on the series losses."""
    precision, z = demand.dtype, grid.impedance.astype(demand.dtype, copy=False)
    # Everything below works in these arrays: for a large batch, a fresh one costs more than the arithmetic in it.
    state, (latest, spare) = np.empty((4, *demand.shape[1:]), precision), np.empty(demand.shape, precision)
    powers, current, u = state[POWERS], state[L], state[U]
    current[:], u[:] = (0.0, held_u[grid.band]) if start is None else start[START]
    is_far = start is None
    with np.errstate(all="ignore"):
        for sweeps_left in reversed(range(SWEEPS_TOGETHER)):
            powers[:] = demand
            grid.passes.powers(state)
            grid.passes.voltages(state, held_u)
            np.square(powers[P], out=latest)
            latest += np.square(powers[Q], out=spare)
            if is_far and sweeps_left:
                np.divide(latest, grid.tree.at_parents(u, out=spare), out=current)
                is_far = False
                continue
            latest /= grid.tree.at_parents(u, out=spare)
            change = z @ np.abs(np.subtract(latest, current, out=spare), out=spare)
            current[:] = latest
            allowed = tolerance * np.abs(z @ current)
            if not (moving := change > allowed).any():
                break
            is_far = (change > FAR * allowed).any()
        sound = (in_each_case(np.minimum, u) > 0) & np.isfinite(change)
    solved, slow = sound & ~moving, np.flatnonzero(sound & moving)
    if len(slow) and most > SWEEPS_TOGETHER:
        rest = (demand[..., slow], held_u[:, slow], state[..., slow], tolerance, most - SWEEPS_TOGETHER)
        state[..., slow], solved[slow] = sweep(grid, *rest)
    return state, solved
