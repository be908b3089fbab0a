"""From a job's network to its feeders' arrays."""

import math
from collections import defaultdict

import numpy as np
from scipy.sparse import csr_array

from solver_core.network.elements import PiModel, base_amperes, pi_model, voltage_ratio
from solver_core.network.feeder import CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE, Feeder, Grid, L, Limits, Meters, P, Q, U
from solver_core.network.tree import Tree
from solver_core.schema.network import Bus, Network
from solver_core.schema.topology import Node, trace

# A linear form in the state: (quantity, node, coefficient). Node −1 is the source, whose u is a constant.
Form = list[tuple[int, int, float]]


def build_grid(network: Network) -> Grid:
    """The network must have passed validation."""
    buses = {bus.id: bus for bus in network.buses}
    shunts_kva: dict[str, complex] = defaultdict(complex)
    for shunt in network.shunts:
        shunts_kva[shunt.bus] += complex(shunt.p_kw, shunt.q_kvar)
    source_v_pu = {source.bus: source.v_pu for source in network.sources}
    feeders = [
        _FeederBuilder(buses, shunts_kva, source.v_pu**2).build(head, buses[source.bus].vn_kv)
        for source, root in zip(network.sources, trace(network).roots, strict=True)
        for head in root.children
    ]
    source_loss_kw = sum(shunts_kva[bus].real * v_pu**2 for bus, v_pu in source_v_pu.items())
    return Grid(tuple(feeders), source_v_pu, source_loss_kw)


class _FeederBuilder:
    def __init__(self, buses: dict[str, Bus], shunts_kva: dict[str, complex], source_u: float) -> None:
        self._buses, self._shunts_kva, self._source_u = buses, shunts_kva, source_u
        self._names: list[str | None] = []
        self._parents: list[int] = []
        self._bases_a: list[float] = []
        self._impedances: list[complex] = []
        self._admittances: dict[int, complex] = defaultdict(complex)
        self._voltages: list[Form] = []
        self._currents: list[tuple[str, float, Form]] = []

    def build(self, head: Node, source_kv: float) -> Feeder:
        pending = [(head, -1, source_kv)]
        while pending:
            node, parent, parent_kv = pending.pop()
            base_kv = parent_kv * voltage_ratio(node.links[0]) if node.links else parent_kv
            index = self._add_node(node, parent, parent_kv, base_kv)
            pending += [(child, index, base_kv) for child in reversed(node.children)]
        series = np.array(self._impedances)[:, None]
        shunt = np.array([self._admittances[node] for node in range(len(series))])[:, None]
        return Feeder(
            name=head.links[0].element.id if head.links else str(head.bus),
            buses=tuple(self._names),
            tree=Tree(np.array(self._parents)),
            source_u=self._source_u,
            r=series.real.copy(),
            x=series.imag.copy(),
            g=shunt.real.copy(),
            b=shunt.imag.copy(),
            base_a=np.array(self._bases_a)[:, None],
            meters=self._meters(),
            limits=self._limits(),
        )

    def _add_node(self, node: Node, parent: int, parent_kv: float, base_kv: float) -> int:
        index = len(self._names)
        to_bus_u = 1.0
        if node.bus is not None:
            to_bus_u = (base_kv / self._buses[node.bus].vn_kv) ** 2
            self._admittances[index] += self._shunts_kva[node.bus] * to_bus_u
        models = [pi_model(link, parent_kv, base_kv) for link in node.links]
        self._names.append(node.bus)
        self._parents.append(parent)
        self._bases_a.append(base_amperes(base_kv))
        self._impedances.append(_in_parallel(models))
        self._voltages.append([(U, index, to_bus_u)])
        for model in models:
            self._admittances[parent] += model.shunts[0]
            self._admittances[index] += model.shunts[1]
            share = self._impedances[index] / model.impedance if len(models) > 1 else 1 + 0j
            self._add_currents(model, share, index, (base_amperes(parent_kv), base_amperes(base_kv)))
        return index

    def _add_currents(self, model: PiModel, share: complex, node: int, bases_a: tuple[float, float]) -> None:
        """|share·I + y·V|² at the near end and |share·I − y·V|² at the far one, where I·V* is known from P and Q."""
        near_y, far_y = model.shunts
        near_mix, far_mix = 2 * share * near_y.conjugate(), -2 * share * far_y.conjugate()
        far_l = abs(share) ** 2 - (far_mix * self._impedances[node].conjugate()).real
        ends: list[Form] = [
            [(L, node, abs(share) ** 2), (P, node, near_mix.real), (Q, node, near_mix.imag)],
            [(L, node, far_l), (P, node, far_mix.real), (Q, node, far_mix.imag)],
        ]
        ends[0].append((U, self._parents[node], abs(near_y) ** 2))
        ends[1].append((U, node, abs(far_y) ** 2))
        same_at_both_ends = not (near_y or far_y) and bases_a[0] == bases_a[1]
        for end in (0,) if same_at_both_ends else (0, 1):
            form = [(quantity, at, value * bases_a[end] ** 2) for quantity, at, value in ends[end]]
            self._currents.append((model.id, model.max_current_a[end], form))

    def _meters(self) -> Meters:
        size = len(self._names)
        losses: Form = [(L, node, impedance.real) for node, impedance in enumerate(self._impedances)]
        losses += [(U, node, admittance.real) for node, admittance in self._admittances.items()]
        forms = [*self._voltages, *(form for _, _, form in self._currents), losses]
        offset = np.array([sum(value for _, node, value in form if node < 0) for form in forms]) * self._source_u
        entries = [
            (value, row, quantity * size + node)
            for row, form in enumerate(forms)
            for quantity, node, value in form
            if value and node >= 0
        ]
        values, rows, columns = zip(*entries, strict=True)
        matrix = csr_array((values, (rows, columns)), shape=(len(forms), 4 * size))
        nodes = np.array([form[0][1] for form in forms])
        return Meters(matrix, offset, nodes, tuple(element for element, _, _ in self._currents))

    def _limits(self) -> Limits:
        rows = [
            (element, CURRENT, meter, limit_a, 0.5 / limit_a**2)
            for meter, (element, limit_a, _) in enumerate(self._currents, start=len(self._names))
            if math.isfinite(limit_a)
        ]
        buses = [(node, self._buses[name]) for node, name in enumerate(self._names) if name is not None]
        rows += [(bus.id, LOW_VOLTAGE, node, bus.v_min_pu, -0.5) for node, bus in buses]
        rows += [(bus.id, HIGH_VOLTAGE, node, bus.v_max_pu, 0.5) for node, bus in buses]
        return Limits(
            element=tuple(row[0] for row in rows),
            kind=np.array([row[1] for row in rows], dtype=np.intp),
            meter=np.array([row[2] for row in rows], dtype=np.intp),
            allowed=np.array([row[3] for row in rows], dtype=float),
            weight=np.array([row[4] for row in rows], dtype=float),
        )


def _in_parallel(models: list[PiModel]) -> complex:
    if len(models) > 1:
        return 1 / sum(1 / model.impedance for model in models)
    return models[0].impedance if models else 0j
