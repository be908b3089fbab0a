"""The radial network, behind the interface that the engine knows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver_core.arrays import Bools, Floats, Ints
from solver_core.network.grid import MOST_SWEEPS, Connection, Grid
from solver_core.network.limits import CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE
from solver_core.network.radial.feeders import POWERS, Feeders, L, U
from solver_core.network.radial.sensitivity import LosslessCurvature, gradient
from solver_core.network.radial.sweep import sweep
from solver_core.network.slopes import BEYOND_LIMIT, Curvature, Gradient, InjectorCurvature


@dataclass(frozen=True)
class RadialGrid(Grid):
    """Each bus is a node. So are the inside of a tap changer and the open end of an energised element."""

    is_plain = True

    model: Feeders

    @property
    def footprint(self) -> int:
        return self.size

    def placements(self, connections: Sequence[Connection]) -> Floats:
        return np.ones((1, len(connections)))

    def unloaded(self, held_u: Floats) -> Floats:
        state = np.zeros((4, self.size, held_u.shape[-1]))
        state[U] = held_u[self.model.band]
        return state

    def sweep(
        self, demand: Floats, held_u: Floats, start: Floats | None, tolerance: float, most: int = MOST_SWEEPS
    ) -> tuple[Floats, Bools]:
        return sweep(self.model, demand, held_u, start, tolerance, most)

    def read(self, state: Floats, meters: Ints | None = None) -> Floats:
        return self.model.meters.read(state, meters)

    def read_each(self, state: Floats, meters: Ints) -> Floats:
        distinct, of_case = np.unique(meters, return_inverse=True)
        return self.read(state, distinct)[of_case, np.arange(len(meters))]

    def gradient(
        self, demand: Floats, state: Floats, meters: Ints, weights: Floats | float, tolerance: float
    ) -> Gradient:
        return gradient(self.model, state, meters, weights, tolerance)

    def curvature(self, state: Floats, meters: Ints, weights: Floats, slopes: Gradient) -> Curvature:
        return LosslessCurvature(self.model, state, slopes)

    def injector_curvature(
        self, state: Floats, held_u: Floats, highest_u: Floats, nodes: Ints, placements: Floats, most_kva: Floats
    ) -> InjectorCurvature:
        """Between two injectors it is the resistance that their paths share, over u.

        A rise in voltage flattens it, by about its sixth power, so this allows for the highest rise that can matter.
        """
        model, limits, every = self.model, self.limits, np.arange(self.size)
        carries = (every <= nodes[:, None]) & (nodes[:, None] < model.tree.end)
        on_paths, permitted_u = np.flatnonzero(carries.any(axis=0)), np.full((self.size, 1), np.inf)
        high, matrix = np.flatnonzero(limits.kind == HIGH_VOLTAGE), model.meters.matrix
        to_bus_u = matrix.data[matrix.indptr[every], None]
        permitted_u[limits.meter[high]] = limits.threshold[high, :1] / to_bus_u[limits.meter[high]]
        rise = model.tree.path_sums(2 * np.hypot(model.r, model.x) * (carries.T @ most_kva))
        usual_u, bands = np.maximum(state[U], held_u[model.band]), highest_u[model.band] - held_u[model.band]
        top_u = np.maximum(np.minimum(usual_u + rise + bands, permitted_u), usual_u)[on_paths] * BEYOND_LIMIT
        # Each branch's losses follow the voltage at the injectors beyond it too.
        flattening = (held_u[model.band[on_paths]] / top_u).min(axis=0, initial=1) ** 2
        resistance = np.maximum(model.r[on_paths], 0) * flattening / top_u
        shared = (carries[:, on_paths] * resistance.T[:, None]) @ carries[:, on_paths].T
        alone = carries @ (model.r / model.sending_u(state))
        return InjectorCurvature(shared, alone, on_paths, top_u * to_bus_u[on_paths])

    def is_convex(self, state: Floats, limits: Ints) -> Bools:
        """More losses relieve a high voltage and a current that flows towards the source, so those are not."""
        kind = np.append(self.limits.kind, LOW_VOLTAGE)[limits]
        nodes = self.model.meters.nodes[np.append(self.limits.meter, 0)[limits]]
        backwards = (self._beyond[:, nodes] * state[POWERS][:, nodes, np.arange(len(limits))]).sum(axis=0) < 0
        return np.where(kind == CURRENT, ~backwards, kind == LOW_VOLTAGE)

    def relief_nodes(self, meters: Ints, per_demand: Floats) -> Ints:
        with_bus: Ints = np.array(sorted(self.node_of.values()))
        return with_bus[np.minimum(np.searchsorted(with_bus, self.model.meters.nodes[meters]), len(with_bus) - 1)]

    def weakest_feeders(self, state: Floats) -> list[str]:
        return [self.feeders[node] for node in state[U].argmin(axis=0)]

    def residuals_a(self, demand: Floats, state: Floats) -> Floats:
        """(36) against (32) and (33)."""
        model = self.model
        powers = model.tree.subtree_sums(demand + model.series * state[L] + model.shunt * state[U])
        gaps = np.abs(np.sqrt(state[L]) - np.sqrt(np.square(powers).sum(axis=0) / model.sending_u(state)))
        return (gaps * model.base_a)[np.hypot(model.r, model.x)[:, 0] > 0]

    @cached_property
    def _beyond(self) -> Floats:
        return self.model.tree.subtree_sums(self.model.series)[..., 0]


def feeders_of(grid: Grid) -> Feeders:
    """For the code that is written for a radial network alone."""
    assert isinstance(grid, RadialGrid)
    return grid.model
