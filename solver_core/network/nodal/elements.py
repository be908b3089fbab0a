"""Each element as matrices over its conductors, in kV and A: an impedance in kΩ, and an admittance in mS.

A balanced network has one conductor, numbered 1, whose voltage is line to line and whose current is √3 times a phase's.
"""

import cmath
import math
import re
from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes
from solver_core.network.radial.elements import transformer_pi
from solver_core.schema.conductors import EARTH, NEUTRAL, PHASES, Admittance, Impedance
from solver_core.schema.network import VECTOR_GROUP, Branch, Bus, Shunt, Source, Transformer
from solver_core.schema.topology import Element, end_buses
from solver_core.schema.wiring import Node, Wiring

# In Ω per kV: what a closed switch or a solid earth has. A loop of them then shares its current evenly.
_LEAST_OHM_PER_KV = 1e-8
# As a share of its rating: what a transformer's conductors draw to earth, so that an unearthed winding has a voltage.
_TRACE = 1e-9
_SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))


@dataclass(frozen=True)
class Part:
    """The currents into its `nodes` are `admittance` times their voltages, plus or minus its series currents.

    Those flow through `impedance`, from each node of the first half to that of the second.
    """

    nodes: list[Node]
    admittance: Complexes | None = None
    impedance: Complexes | None = None
    counts_as_loss: bool = True


class PartMaker:
    """`wiring` is None for a balanced network."""

    def __init__(self, buses: dict[str, Bus], wiring: Wiring | None) -> None:
        self._buses, self._wiring = buses, wiring

    def conductors(self, element: Element) -> tuple[list[int], list[int]]:
        return self._wiring.conductors(element) if self._wiring else ([1], [1])

    def element(self, element: Element) -> Part:
        ends = zip(end_buses(element), self.conductors(element), strict=True)
        nodes = [(bus, conductor) for bus, conductors in ends for conductor in conductors]
        if isinstance(element, Branch):
            return self._branch(element, nodes)
        hv = len(self.conductors(element)[0])
        turns = np.where((np.arange(len(nodes)) < hv) == (element.tap_side == "hv"), element.tap_ratio, 1.0)
        trace_ms = [
            1j * _TRACE * element.rating_kva * bool(self._wiring) / self._buses[bus].vn_kv ** 2 for bus, _ in nodes
        ]
        return Part(nodes, 1e3 * self._untapped_s(element) / np.outer(turns, turns) + np.diag(trace_ms))

    def tie(self, one: str, other: str) -> Part:
        conductors = [1]
        if self._wiring:
            conductors = self._wiring.phases(one) + [NEUTRAL] * (one in self._wiring.neutrals)
        return self._series([(bus, each) for bus in (one, other) for each in conductors], None)

    def source(self, source: Source) -> Part:
        """From the earth to its bus. The voltage that it holds is in series."""
        phases = self.source_phases(source)
        nodes = [(source.bus, each) for each in [EARTH] * len(phases) + phases]
        return Part(nodes, None, _ohms(source.impedance, len(phases)) / 1e3, counts_as_loss=False)

    def source_phases(self, source: Source) -> list[int]:
        return list(source.phases or PHASES) if self._wiring else [1]

    def source_kv(self, source: Source) -> Complexes:
        """What each of its phases holds at 1 pu."""
        count = len(self.source_phases(source))
        return self.base_kv(source.bus) * np.exp(1j * np.radians(source.angle_deg - 360 * np.arange(count) / count))

    def shunt(self, shunt: Shunt) -> Part:
        if shunt.admittance:
            nodes = [(shunt.bus, conductor) for conductor in shunt.admittance.conductors]
            return Part(nodes, 1e3 * _siemens(shunt.admittance), counts_as_loss=False)
        whole_ms = complex(shunt.p_kw, shunt.q_kvar or 0) / self.base_kv(shunt.bus) ** 2
        if self._wiring is None:
            return Part([(shunt.bus, 1)], np.array([[whole_ms]]))
        phases, star = self._wiring.phases(shunt.bus), NEUTRAL if shunt.bus in self._wiring.neutrals else EARTH
        legs = _to_star(len(phases))
        return Part([(shunt.bus, each) for each in (*phases, star)], whole_ms / max(len(phases), 1) * legs.T @ legs)

    def earth(self, bus: str) -> Part:
        ohms = np.array([[self._buses[bus].earth_ohm or 0.0]], dtype=complex)
        return self._series([(bus, NEUTRAL), (bus, EARTH)], ohms, counts_as_loss=False)

    def base_kv(self, bus: str) -> float:
        return self._buses[bus].vn_kv / (math.sqrt(3) if self._wiring else 1)

    def _branch(self, branch: Branch, nodes: list[Node]) -> Part:
        count, wires = len(nodes) // 2, branch.wires
        if wires:
            shunt_us = np.array(wires.g_us or 0.0) + 1j * np.array(wires.b_us or 0.0) + np.zeros((count, count))
        else:
            shunt_us = complex(branch.g_us, branch.b_us) * np.eye(count)
        ohms = _ohms(wires, count) if wires else branch.impedance_ohm * np.eye(count)
        return self._series(nodes, ohms, np.kron(np.eye(2), shunt_us / 2e3) if shunt_us.any() else None)

    def _series(
        self,
        nodes: list[Node],
        ohms: Complexes | None,
        admittance: Complexes | None = None,
        counts_as_loss: bool = True,
    ) -> Part:
        ohms = np.zeros((len(nodes) // 2,) * 2, dtype=complex) if ohms is None else ohms
        least_ohm = _LEAST_OHM_PER_KV * self._buses[nodes[0][0]].vn_kv if nodes else 0.0
        return Part(nodes, admittance, (ohms + np.diag(least_ohm * (ohms.diagonal() == 0))) / 1e3, counts_as_loss)

    def _untapped_s(self, unit: Transformer) -> Complexes:
        if unit.admittance:
            return _siemens(unit.admittance)
        if self._wiring is None:
            return _two_port_s(unit, unit.shift_deg)
        found = re.match(VECTOR_GROUP, unit.vector_group or "")
        assert found is not None
        high, low, clock = found.groups()
        by_sequence = [_zero_sequence_s(unit, high, low, int(clock))]
        by_sequence += [_two_port_s(unit, side * 30 * int(clock)) for side in (1, -1)]
        by_phase = np.einsum("pk,kab,qk->apbq", _SEQUENCES, by_sequence, _SEQUENCES.conj() / 3).reshape(6, 6)
        legs = np.kron(np.eye(2), _to_star(3))
        return legs.T @ by_phase @ legs


def _two_port_s(unit: Transformer, lag_deg: float) -> Complexes:
    series_ohm, shunt_s = transformer_pi(unit, unit.vn_hv_kv)
    turns = np.array([1, unit.vn_hv_kv / unit.vn_lv_kv * cmath.exp(1j * math.radians(lag_deg))])
    return np.outer(turns.conj(), turns) * (np.array([[1, -1], [-1, 1]]) / series_ohm + shunt_s * np.eye(2))


def _zero_sequence_s(unit: Transformer, high: str, low: str, clock: int) -> Complexes:
    """It passes between two earthed stars. Otherwise it ends in each winding whose star point is brought out."""
    series_s = 1 / (transformer_pi(unit, unit.vn_hv_kv)[0] * (unit.zero_sequence_ratio or 1.0))
    turns = np.array([high == "YN", low.endswith("n") * unit.vn_hv_kv / unit.vn_lv_kv])
    through = (high, low) == ("YN", "yn") and (1 if clock % 4 else -1)
    return series_s * np.outer(turns, turns) * np.array([[1, through], [through, 1]])


def _to_star(phases: int) -> Complexes:
    """From the voltages of some phases and then a star point, to those across each leg."""
    return np.hstack([np.eye(phases), -np.ones((phases, 1))])


def _ohms(model: Impedance | None, count: int) -> Complexes:
    return np.array(model.r_ohm) + 1j * np.array(model.x_ohm) if model else np.zeros((count, count), dtype=complex)


def _siemens(model: Admittance) -> Complexes:
    return np.array(model.g_s) + 1j * np.array(model.b_s)
