"""The part of the network's losses that each terminal can be charged by itself.

A converter that is half on runs twice as hard while it is on, and so costs the network more than its mean power would.
So the master splits the losses into Σ curvature·|power|², which each operating point pays exactly, and a convex rest.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.network.flow import Flow
from solver_core.problem import Problem

# Held back, for the curvature that the terminals share through the voltage.
_SHARE = 0.9
_ROUNDS = 4


@dataclass(frozen=True)
class LossCurvature:
    """`per_square` (terminals, steps) is in kW per kVA². It holds while each of the `meters` reads at most `highest`.

    `whole` is each terminal's full curvature with the others at rest: a better estimate, but no bound.
    """

    per_square: Floats
    whole: Floats
    meters: Ints
    highest: Floats


def find_curvature(problem: Problem, idle: Flow) -> LossCurvature:
    grid, rating_kva = problem.grid, problem.fleet.terminals.rating_kva
    own = problem.demand.with_injectors(slice(len(rating_kva)))
    highest_u = grid.held_u(problem.all_steps, 1.0)
    found = grid.injector_curvature(
        idle.state, idle.held_u, highest_u, own.injector_nodes, own.injector_placements, rating_kva
    )
    return LossCurvature(_SHARE * _diagonal_below(found.shared).T, found.alone, found.meters, found.highest)


def _diagonal_below(matrices: Floats) -> Floats:
    """For each positive semidefinite matrix, a large diagonal that leaves it so: (matrices, size).

    Each entry's most by itself is 1/(the inverse's diagonal). All take the largest common share of that, repeatedly.
    """
    size = matrices.shape[-1]
    diagonal, identity = np.zeros(matrices.shape[:-1]), np.eye(size)
    if not matrices.any():
        return diagonal
    floor = 1e-9 * matrices.real.max() * identity
    for share in (*[0.7] * (_ROUNDS - 1), 1.0):
        rest = matrices + floor - diagonal[..., None] * identity
        alone = 1 / np.diagonal(np.linalg.inv(rest), axis1=1, axis2=2).real
        # A terminal that shares its bus, or has no branch, has none, and must not hold the others back.
        alone = np.where(alone > 1e3 * floor.max(), alone, 0.0)
        largest = np.linalg.eigvalsh(np.sqrt(alone[:, None] * alone[..., None]) * np.linalg.inv(rest))[:, -1:]
        diagonal += share * alone / np.maximum(largest, 1)
    return diagonal
