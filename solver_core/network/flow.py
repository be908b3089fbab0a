"""Exact power flows, for many cases at once."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Batch, Bools, Floats, Ints
from solver_core.network.grid import LOSSES, Grid
from solver_core.network.slopes import Gradient

EXACT = 1e-13
_COLLAPSE_BISECTIONS = 7


@dataclass(frozen=True)
class Flow(Batch):
    """Power flows at the net `demand` (rows, nodes, cases) and the voltages `held_u` (bands, cases).

    `reach` (cases,) is 1 where the flow has a solution. Elsewhere the voltage collapses, and `state` is the solution
    at that share of the demand, near the largest that the network can carry.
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
        return self.grid.read(self.state)

    def reading(self, meters: Ints) -> Floats:
        """One meter in each case."""
        return self.grid.read_each(self.state, meters)

    def loss_kw(self) -> Floats:
        return self.reading(np.full(len(self), LOSSES))

    def gradient(self, meters: Ints, weights: Floats | float = 1.0, tolerance: float = 1e-8) -> Gradient:
        """Of weight·reading, for one meter in each case."""
        return self.grid.gradient(self.demand, self.state, meters, weights, tolerance)


def solve_flow(
    grid: Grid, demand: Floats, held_u: Floats, start: Floats | None = None, tolerance: float = EXACT
) -> Flow:
    """`start` and `tolerance` are as in `Grid.sweep`."""
    state, solved = grid.sweep(demand, held_u, start, tolerance)
    reach = np.ones(len(solved))
    if not solved.all():
        failed = np.flatnonzero(~solved)
        state[..., failed], reach[failed] = _furthest_solvable(grid, demand[..., failed], held_u[:, failed], tolerance)
    return Flow(grid, demand, held_u, state, reach)


def _furthest_solvable(grid: Grid, demand: Floats, held_u: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Scale each case's demand down until it has a solution, then bisect towards the collapse."""
    cases = demand.shape[-1]
    state = grid.unloaded(held_u)
    low, high, bisections = np.zeros(cases), np.ones(cases), np.zeros(cases)
    # The bound on the rounds matters only where shunts alone leave the network with no solution.
    for _ in range(80):
        if not len(open_cases := np.flatnonzero(bisections < _COLLAPSE_BISECTIONS)):
            break
        share = (low + high)[open_cases] / 2
        trial, solved = grid.sweep(share * demand[..., open_cases], held_u[:, open_cases], None, tolerance, 200)
        state[..., open_cases[solved]] = trial[..., solved]
        low[open_cases[solved]], high[open_cases[~solved]] = share[solved], share[~solved]
        bisections += low > 0
    return state, low
