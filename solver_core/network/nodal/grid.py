"""The nodal network, behind the interface that the engine knows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.network.grid import LOSSES, MOST_SWEEPS, Connection, Grid, P, as_rows
from solver_core.network.limits import HIGH_VOLTAGE
from solver_core.network.nodal.circuit import Circuit, as_x
from solver_core.network.slopes import BEYOND_LIMIT, Curvature, Gradient, InjectorCurvature


@dataclass(frozen=True)
class PhasorInlet:
    """`voltage` (kV, line to line) and `current` (√3 times the amperes) are rows on x."""

    meter: int
    voltage: Complexes
    current: Complexes

    def power_kva(self, state: Floats) -> Complexes:
        return (self.voltage @ as_x(state)) * np.conj(self.current @ as_x(state))

    def kva_per_a(self, state: Floats) -> Floats:
        return np.sqrt(3) * np.abs(self.voltage @ as_x(state))


@dataclass(frozen=True)
class NodalGrid(Grid):
    """Only a bus that has a connection is a node. The voltmeters come first, and `voltmeter_feeders` names theirs."""

    is_plain = False

    circuit: Circuit
    voltmeter_feeders: tuple[str, ...]

    @property
    def footprint(self) -> int:
        return max(self.size * self.circuit.ports.rows // 2, len(self.circuit.phasors) // 4)

    def placements(self, connections: Sequence[Connection]) -> Floats:
        return self.circuit.ports.placements(connections)

    def unloaded(self, held_u: Floats) -> Floats:
        state = np.zeros((2, self.circuit.voltages.shape[1], held_u.shape[-1]))
        state[0, -len(held_u) :] = np.sqrt(held_u)
        return state

    def sweep(
        self, demand: Floats, held_u: Floats, start: Floats | None, tolerance: float, most: int = MOST_SWEEPS
    ) -> tuple[Floats, Bools]:
        power_kva, count = self.circuit.ports.powers(demand), len(self.circuit.ports)
        source_pu = np.broadcast_to(np.sqrt(held_u), (len(held_u), demand.shape[-1]))
        start_a = None if start is None else as_x(start[:, :count]).astype(power_kva.dtype, copy=False)
        current_a, solved = self.circuit.sweep(power_kva, source_pu, start_a, tolerance, most)
        state = np.zeros((2, count + len(held_u), demand.shape[-1]), dtype=demand.dtype)
        state[0, :count], state[1, :count], state[0, count:] = current_a.real, current_a.imag, source_pu
        return state, solved

    def read(self, state: Floats, meters: Ints | None = None) -> Floats:
        return self.circuit.read(as_x(state), meters)

    def read_each(self, state: Floats, meters: Ints) -> Floats:
        x, of_losses = as_x(state), meters == LOSSES
        readings = np.square(np.abs(np.einsum("ic,ic->c", self.circuit.rows(meters), x)))
        readings[of_losses] = self.circuit.loss_kw(x[:, of_losses])
        return readings

    def gradient(
        self, demand: Floats, state: Floats, meters: Ints, weights: Floats | float, tolerance: float
    ) -> Gradient:
        """`per_remainder` (ports, cases) is complex: a term e added to a current adds Re(that·e)."""
        circuit, x, count = self.circuit, as_x(state), len(self.circuit.ports)
        direct, of_losses = circuit.rows(meters), meters == LOSSES
        direct *= np.einsum("ic,ic->c", direct, x).conj()
        direct[:, of_losses] = np.conj(circuit.losses @ x[:, of_losses])
        per_x, converged = circuit.adjoint(x, 2 * weights * direct, tolerance)
        per_demand = circuit.ports.slopes(per_x[:count] / np.conj(circuit.voltages @ x))
        return Gradient(per_demand, per_x[count:].real / (2 * x[count:].real), per_x[:count], converged)

    def curvature(self, state: Floats, meters: Ints, weights: Floats, slopes: Gradient) -> Curvature:
        return _PhasorCurvature(self, as_x(state), meters, weights)

    def injector_curvature(
        self, state: Floats, held_u: Floats, highest_u: Floats, nodes: Ints, placements: Floats, most_kva: Floats
    ) -> InjectorCurvature:
        """The losses are a square in the currents, and a kVA adds 1/conj(u) to those.

        A rise in voltage flattens that, by about its sixth power, so this allows for the highest rise that can matter.
        """
        circuit, x, count = self.circuit, as_x(state), len(self.circuit.ports)
        item, port, share = circuit.ports.item_powers(
            as_rows(placements, np.outer([1, 0], nodes >= 0)[..., None]), nodes
        )
        per_kva = np.zeros((x.shape[1], count, len(nodes)), dtype=complex)
        per_kva[:, port, item] = (share / np.conj(circuit.voltages[port] @ x)).T
        shared = per_kva.conj().swapaxes(1, 2) @ (circuit.losses[:count, :count] @ per_kva)
        buses = {self.buses[node] for node in nodes}
        meters = np.array([meter for (bus, _), meter in self.voltmeters.items() if bus in buses], dtype=np.intp)
        permitted_u, high = np.full((len(self.voltmeters), 1), np.inf), self.limits.kind == HIGH_VOLTAGE
        permitted_u[self.limits.meter[high]] = self.limits.threshold[high, :1]
        usual_u, rise = circuit.read(x, meters), (np.abs(circuit.phasors[meters, :count] @ per_kva) @ most_kva)[..., 0]
        risen_u = np.square(np.sqrt(usual_u) + rise.T) * (highest_u / held_u).max(axis=0)
        top_u = np.maximum(np.minimum(risen_u, permitted_u[meters]), usual_u) * BEYOND_LIMIT
        flattening = (usual_u / top_u).min(axis=0, initial=1) ** 3
        alone = np.diagonal(shared, axis1=1, axis2=2).real.T
        return InjectorCurvature(shared * flattening[:, None, None], np.maximum(alone, 0), meters, top_u)

    def is_convex(self, state: Floats, limits: Ints) -> Bools:
        """Power on one phase, or round a loop, can bend any limit either way."""
        return limits == LOSSES

    def relief_nodes(self, meters: Ints, per_demand: Floats) -> Ints:
        return np.asarray(np.abs(per_demand[P]).argmax(axis=0))

    def weakest_feeders(self, state: Floats) -> list[str]:
        return [self.voltmeter_feeders[at] for at in self.read(state, np.arange(len(self.voltmeters))).argmin(axis=0)]

    def residuals_a(self, demand: Floats, state: Floats) -> Floats:
        circuit, x = self.circuit, as_x(state)
        return np.abs(x[: len(circuit.ports)] - np.conj(circuit.ports.powers(demand) / (circuit.voltages @ x)))


class _PhasorCurvature:
    """|y|² gains |Δy|² beyond its tangent, and Δy is nearly linear in the ports' powers."""

    def __init__(self, grid: NodalGrid, x: Complexes, meters: Ints, weights: Floats) -> None:
        circuit, rows = grid.circuit, grid.circuit.rows(meters)
        self._ports, self._weights = circuit.ports, np.maximum(weights, 0)
        self._per_kva = rows[: len(circuit.ports)] / np.conj(circuit.voltages @ x)
        self.own = np.zeros((1, 1))
        # A current near zero, as a neutral's may be, can grow in any direction.
        along = np.exp(-1j * np.angle(np.einsum("ic,ic->c", rows, x)))
        turns = (1j, -1, -1j) if (meters >= len(grid.voltmeters)).any() else ()
        self.other_slopes = [self._ports.slopes(self._weights * turn * along * self._per_kva) for turn in turns]

    def gain(self, change: Floats) -> Floats:
        return self._weights * np.square(np.abs(self._moved(change)))

    def gain_and_slope(self, change: Floats) -> tuple[Floats, Floats]:
        moved = self._moved(change)
        slope = self._ports.slopes(2 * self._weights * moved.conj() * self._per_kva)
        return self._weights * np.square(np.abs(moved)), slope

    def _moved(self, change: Floats) -> Complexes:
        return np.einsum("ic,ic->c", self._per_kva, self._ports.powers(change).conj())


def circuit_of(grid: Grid) -> Circuit:
    """For the code that is written for a nodal network alone."""
    assert isinstance(grid, NodalGrid)
    return grid.circuit
