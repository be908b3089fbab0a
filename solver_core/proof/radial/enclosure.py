"""The radial box and its bound, as the Enclosure that the rest of the proof knows."""

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.network.flow import Flow
from solver_core.network.radial.grid import feeders_of
from solver_core.proof.radial.bound import upper_bound
from solver_core.proof.radial.box import Box, enclose
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import SIDES, ErrorSet


class RadialEnclosure(Box):
    def upper_bound(
        self, errors: ErrorSet, point: Errors, centre: Flow, meters: Ints, weights: Floats, goal: Floats, briefly: bool
    ) -> tuple[Floats, Errors]:
        return upper_bound(errors, self, point, centre, meters, weights, goal, briefly)


def enclose_set(errors: ErrorSet, forecast: Flow) -> RadialEnclosure:
    held_u, tree = errors.held_u(SIDES), feeders_of(errors.grid).tree
    box = enclose(forecast, tree.subtree_sums(errors.base) + errors.spans(tree), np.array([held_u[2], held_u[1]]))
    return RadialEnclosure(box.grid, box.middle, box.radius, box.exists)


def enclose_range(centre: Flow, ends: Floats) -> Box:
    return enclose(centre, feeders_of(centre.grid).tree.subtree_sums(ends), np.array([centre.held_u] * 2))
