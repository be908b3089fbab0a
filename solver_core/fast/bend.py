"""The part of the network's losses that each terminal can be charged by itself.

A converter that is half on runs twice as hard while it is on, and so costs the network more than its mean power would.
So the master splits the losses into Σ bend·|power|², which each operating point pays exactly, and a convex rest.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.network.flow import Flow
from solver_core.network.grid import HIGH_VOLTAGE, U
from solver_core.problem import Problem

# Held back, for the curvature that the terminals share through the voltage.
_SHARE = 0.9
# The rest is taken to be convex up to this much above the highest permitted u.
_BEYOND_LIMIT = 1.02
_ROUNDS = 4


@dataclass(frozen=True)
class Bend:
    """`per_square` (terminals, steps) is in kW per kVA². It holds while each u of `nodes` is at most `highest_u`.

    `whole` is each terminal's full curvature with the others at rest: a better estimate, but no bound.
    """

    per_square: Floats
    whole: Floats
    nodes: Ints
    highest_u: Floats


def find_bend(problem: Problem, idle: Flow) -> Bend:
    """The losses' curvature between two terminals is the resistance that their paths share, over u.

    A rise in voltage flattens it, by about its sixth power, so this allows for the highest rise that can matter.
    """
    grid, rating_kva = problem.grid, problem.fleet.terminals.rating_kva
    ends, every = problem.demand.injector_nodes[: len(rating_kva), None], np.arange(grid.size)
    carries = (every <= ends) & (ends < grid.tree.end)
    nodes = np.flatnonzero(carries.any(axis=0))
    limits, permitted_u = grid.limits, np.full((grid.size, 1), np.inf)
    high = np.flatnonzero(limits.kind == HIGH_VOLTAGE)
    to_bus_u = grid.meters.matrix.data[grid.meters.matrix.indptr[limits.meter[high]]]
    permitted_u[limits.meter[high], 0] = limits.threshold[high, 0] / to_bus_u
    rise = grid.tree.path_sums(2 * np.hypot(grid.r, grid.x) * (carries.T @ rating_kva))
    bands = grid.held_u(problem.all_steps, 1.0)[grid.band] - idle.held_u[grid.band]
    usual_u = np.maximum(idle.state[U], idle.held_u[grid.band])
    highest_u = np.maximum(np.minimum(usual_u + rise + bands, permitted_u), usual_u)[nodes] * _BEYOND_LIMIT
    # Each branch's losses follow the voltage at the terminals beyond it too.
    flattening = (idle.held_u[grid.band[nodes]] / highest_u).min(axis=0, initial=1) ** 2
    resistance = np.maximum(grid.r[nodes], 0) * flattening / highest_u
    shared = (carries[:, nodes] * resistance.T[:, None]) @ carries[:, nodes].T
    return Bend(_SHARE * _diagonal_below(shared).T, carries @ (grid.r / idle.sending_u()), nodes, highest_u)


def _diagonal_below(matrices: Floats) -> Floats:
    """For each positive semidefinite matrix, a large diagonal that leaves it so: (matrices, size).

    Each entry's most by itself is 1/(the inverse's diagonal). All take the largest common share of that, repeatedly.
    """
    size = matrices.shape[-1]
    diagonal, identity = np.zeros(matrices.shape[:-1]), np.eye(size)
    if not matrices.any():
        return diagonal
    floor = 1e-9 * matrices.max() * identity
    for share in (*[0.7] * (_ROUNDS - 1), 1.0):
        rest = matrices + floor - diagonal[..., None] * identity
        alone = 1 / np.diagonal(np.linalg.inv(rest), axis1=1, axis2=2)
        # A terminal that shares its bus, or has no branch, has none, and must not hold the others back.
        alone = np.where(alone > 1e3 * floor.max(), alone, 0.0)
        largest = np.linalg.eigvalsh(np.sqrt(alone[:, None] * alone[..., None]) * np.linalg.inv(rest))[:, -1:]
        diagonal += share * alone / np.maximum(largest, 1)
    return diagonal
