"""The exact DistFlow equations (32)-(36), solved by backward-forward sweeps for many cases at once."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Batch, Bools, Floats
from solver_core.network.grid import POWERS, Grid, L, P, Q, U

EXACT = 1e-13
# A sweep's error shrinks more slowly the nearer the voltage is to collapse. After this many, it counts as collapsed.
_MOST_SWEEPS = 600
# Cases that need more than this go on by themselves.
SWEEPS_TOGETHER = 20
_COLLAPSE_BISECTIONS = 7


@dataclass(frozen=True)
class Flow(Batch):
    """Power flows at the net `demand` (P or Q, nodes, cases) and the voltages `held_u` (bands, cases).

    `reach` (cases,) is 1 where the flow has a solution. Elsewhere the voltage collapses, and `state` (4, nodes, cases)
    is the solution at that share of the demand, near the largest that the network can carry.
    """

    grid: Grid
    demand: Floats
    held_u: Floats
    state: Floats
    reach: Floats

    @property
    def collapsed(self) -> Bools:
        return self.reach < 1

    def readings(self) -> Floats:
        """(meters, cases)."""
        return self.grid.meters.read(self.state)

    def sending_u(self) -> Floats:
        return self.grid.tree.at_parents(self.state[U])


def solve_flow(
    grid: Grid, demand: Floats, held_u: Floats, start: Floats | None = None, tolerance: float = EXACT
) -> Flow:
    """`start` is a nearby state. `tolerance` bounds the last sweep's relative change in the series losses."""
    state, solved = sweep(grid, demand, held_u, start, tolerance)
    reach = np.ones(len(solved))
    if not solved.all():
        failed = np.flatnonzero(~solved)
        state[..., failed], reach[failed] = _furthest_solvable(grid, demand[..., failed], held_u[:, failed], tolerance)
    return Flow(grid, demand, held_u, state, reach)


def sweep(
    grid: Grid, demand: Floats, held_u: Floats, start: Floats | None, tolerance: float, most: int = _MOST_SWEEPS
) -> tuple[Floats, Bools]:
    """The states, in the demands' precision, and which cases converged. The state of any other case means nothing."""
    tree, precision = grid.tree, demand.dtype
    series, shunt = grid.series.astype(precision, copy=False), grid.shunt.astype(precision, copy=False)
    twice_series, z_squared = 2 * series, np.square(series).sum(axis=0)
    z = np.sqrt(z_squared[:, 0])
    # Everything below works in these arrays: for a large batch, a fresh one costs more than the arithmetic in it.
    state, (pair, other) = np.empty((4, *demand.shape[1:]), precision), np.empty((2, *demand.shape), precision)
    powers, current, u = state[POWERS], state[L], state[U]
    current[:], u[:] = (0.0, held_u[grid.band]) if start is None else (start[L], start[U])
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


def _furthest_solvable(grid: Grid, demand: Floats, held_u: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Scale each case's demand down until it has a solution, then bisect towards the collapse."""
    cases = demand.shape[-1]
    state = np.zeros((4, grid.size, cases))
    state[U] = held_u[grid.band]
    low, high, bisections = np.zeros(cases), np.ones(cases), np.zeros(cases)
    # The bound on the rounds matters only where shunts alone leave the network with no solution.
    for _ in range(80):
        if not len(open_cases := np.flatnonzero(bisections < _COLLAPSE_BISECTIONS)):
            break
        share = (low + high)[open_cases] / 2
        trial, solved = sweep(grid, share * demand[..., open_cases], held_u[:, open_cases], None, tolerance, 200)
        state[..., open_cases[solved]] = trial[..., solved]
        low[open_cases[solved]], high[open_cases[~solved]] = share[solved], share[~solved]
        bisections += low > 0
    return state, low
