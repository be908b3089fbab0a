"""From a job's radial network to its arrays."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Floats, by_step
from solver_core.network.grid import Band, Head, Inlet, P, Q, TapChanger
from solver_core.network.limits import CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE, TAP_RANGE, Limit, Limits, build_limits
from solver_core.network.radial.elements import PiModel, base_amperes, pi_model, voltage_ratio
from solver_core.network.radial.feeders import BranchInlet, Feeders, L, Meters, U
from solver_core.network.radial.grid import RadialGrid
from solver_core.network.radial.tree import Tree
from solver_core.schema.network import Branch, Network, Regulation, Source, Transformer
from solver_core.schema.topology import Node, Topology

# A linear form in the state: (quantity, node, coefficient).
Form = list[tuple[int, int, float]]
_NEAR, _FAR = 0, 1


@dataclass
class _Site:
    """One node, while the tree is built. `circuit` is the first line on its way from the source, if it has one."""

    parent: int
    base_kv: float
    band: int
    anchor: int
    feeder: str
    circuit: int | None = None
    bus: str | None = None
    impedance: complex = 0j
    admittance: complex = 0j


class _Gauge(NamedTuple):
    """The meter of a current or a tap, and its limit. A current's is on the reading's root, a tap's on its sign."""

    element: str
    node: int
    allowed: float | Floats
    form: Form


def build_radial_grid(network: Network, topology: Topology, steps: int) -> RadialGrid:
    builder = _GridBuilder(network, steps)
    for source, root in zip(network.sources, topology.roots, strict=True):
        builder.add_island(source, root)
    return builder.grid()


class _GridBuilder:
    def __init__(self, network: Network, steps: int) -> None:
        self._network, self._steps = network, steps
        self._buses = {bus.id: bus for bus in network.buses}
        self._sites: list[_Site] = []
        self._bands: list[Band] = []
        self._tap_changers: list[TapChanger] = []
        self._currents: list[_Gauge] = []
        self._taps: list[_Gauge] = []
        self._heads: list[tuple[int, int, tuple[str, ...]]] = []
        # Each inlet, but with its place among the currents for its meter.
        self._inlets: dict[str, tuple[int, int, int, complex, complex, complex]] = {}

    def add_island(self, source: Source, root: Node) -> None:
        top, kv = len(self._sites), self._buses[source.bus].vn_kv
        self._sites.append(_Site(0 if top else -1, kv, len(self._bands), 0, source.bus, bus=source.bus))
        self._bands.append(Band("source", source.bus, by_step([source.v_pu], self._steps)[0], source.v_deviation_pu, 1))
        pending = [(child, top, True) for child in reversed(root.children)]
        while pending:
            node, parent, is_head = pending.pop()
            first, first_current = len(self._sites), len(self._currents)
            index = self._add_bus(node, parent)
            if is_head and node.links:
                self._heads.append((first_current, first, tuple(link.element.id for link in node.links)))
            if parent == top:
                for site in self._sites[first:]:
                    site.feeder = node.links[0].element.id if node.links else str(node.bus)
            feeds_heads = parent == top and any(isinstance(link.element, Transformer) for link in node.links[:1])
            pending += [(child, index, feeds_heads) for child in reversed(node.children)]

    def grid(self) -> RadialGrid:
        sites, node_of = self._sites, {site.bus: node for node, site in enumerate(self._sites)}
        for bank in self._network.shunts:
            if bank.bus in node_of:
                site = sites[node_of[bank.bus]]
                site.admittance += complex(bank.p_kw, bank.q_kvar or 0) * self._to_bus_u(site)
        series, shunt = (np.array([[getattr(site, name)] for site in sites]) for name in ("impedance", "admittance"))
        model = Feeders(
            tree=Tree(np.array([site.parent for site in sites])),
            r=series.real.copy(),
            x=series.imag.copy(),
            g=shunt.real.copy(),
            b=shunt.imag.copy(),
            base_a=np.array([[base_amperes(site.base_kv)] for site in sites]),
            band=np.array([site.band for site in sites]),
            anchor=np.array([site.anchor for site in sites]),
            meters=self._meters(),
        )
        inlets: dict[str, Inlet] = {
            name: BranchInlet(len(sites) + at, node, bus, through, series, shunt, base_amperes(sites[bus].base_kv))
            for name, (at, node, bus, through, series, shunt) in self._inlets.items()
        }
        limits = self._limits()
        return RadialGrid(
            buses=tuple(site.bus for site in sites),
            feeders=tuple(site.feeder for site in sites),
            bands=tuple(self._bands),
            tap_changers=tuple(self._tap_changers),
            heads=tuple(self._head(model, limits, *head) for head in self._heads),
            inlets=inlets,
            limits=limits,
            voltmeters={(site.bus, None): node for node, site in enumerate(sites) if site.bus is not None},
            ammeters={meter: (gauge.element, None) for meter, gauge in enumerate(self._currents, start=len(sites))},
            model=model,
        )

    def _head(self, model: Feeders, limits: Limits, at: int, node: int, names: tuple[str, ...]) -> Head:
        carries = np.zeros(model.size, dtype=bool)
        carries[node : model.tree.end[node]] = True
        rated = np.flatnonzero((limits.kind == CURRENT) & carries[model.meters.nodes[limits.meter]])
        return Head(names[0], names, {None: model.size + at}, rated, carries)

    def _add_site(self, parent: int, like: _Site) -> int:
        """A node with no bus, impedance or shunt, at the voltage that `like` follows."""
        self._sites.append(_Site(parent, like.base_kv, like.band, like.anchor, like.feeder, like.circuit))
        return len(self._sites) - 1

    def _add_bus(self, node: Node, parent: int) -> int:
        """The node of a bus, behind the parallel elements that feed it."""
        above = self._sites[parent]
        base_kv = above.base_kv * voltage_ratio(node.links[0]) if node.links else above.base_kv
        models = [pi_model(link, above.base_kv, base_kv) for link in node.links]
        elements = [link.element for link in node.links]
        like = above if base_kv == above.base_kv else replace(above, base_kv=base_kv)
        units = [element for element in elements if isinstance(element, Transformer) and element.regulation]
        if units and node.bus is not None:
            index = self._add_regulated(parent, like, units, models, node.bus)
        else:
            index = self._add_series(parent, like, models, (_NEAR, _FAR))
        site = self._sites[index]
        site.bus = node.bus
        if site.circuit is None and site.impedance and isinstance(elements[0], Branch):
            site.circuit = index
        return index

    def _add_series(self, parent: int, like: _Site, models: list[PiModel], plain_ends: tuple[int, ...]) -> int:
        """Parallel pi models, with the shunts and the currents of the ends that have no tap changer."""
        index = self._add_site(parent, like)
        self._sites[index].impedance = _in_parallel(models)
        for model, share in zip(models, _shares(models), strict=True):
            forms = self._end_currents(model, share, index)
            is_plain_line = (
                len(plain_ends) == 2 and not any(model.shunts) and like.base_kv == self._sites[parent].base_kv
            )
            for end in plain_ends:
                self._sites[(parent, index)[end]].admittance += model.shunts[end]
                if end == _NEAR or not is_plain_line:
                    self._currents.append(_Gauge(model.id, index, model.max_current_a[end], forms[end]))
                if end == model.inlet:
                    through, series = (1 - 2 * end) * share.conjugate(), end * self._sites[index].impedance
                    place, shunt = (len(self._currents) - 1, index, (parent, index)[end]), model.shunts[end].conjugate()
                    self._inlets[model.id] = (*place, through, series, shunt)
        return index

    def _end_currents(self, model: PiModel, share: complex, node: int) -> list[Form]:
        """|share·I + y·V|² at the near end and |share·I − y·V|² at the far one, where I·V* is known from P and Q."""
        site, (near_y, far_y) = self._sites[node], model.shunts
        near_mix, far_mix = 2 * share * near_y.conjugate(), -2 * share * far_y.conjugate()
        far_l = abs(share) ** 2 - (far_mix * site.impedance.conjugate()).real
        near = [(L, node, abs(share) ** 2), (P, node, near_mix.real), (Q, node, near_mix.imag)]
        far = [(L, node, far_l), (P, node, far_mix.real), (Q, node, far_mix.imag)]
        ends = [*near, (U, site.parent, abs(near_y) ** 2)], [*far, (U, node, abs(far_y) ** 2)]
        scales = base_amperes(self._sites[site.parent].base_kv) ** 2, base_amperes(site.base_kv) ** 2
        return [
            [(quantity, at, value * scale) for quantity, at, value in form if value]
            for form, scale in zip(ends, scales, strict=True)
        ]

    def _add_regulated(
        self, parent: int, like: _Site, units: list[Transformer], models: list[PiModel], bus: str
    ) -> int:
        """Transformers with an ideal, moving ratio between their tapped winding (inner) and its bus (outer)."""
        rule, above, band = units[0].regulation, self._sites[parent], len(self._bands)
        assert rule is not None
        target_pu, to_base = by_step([rule.target_pu], self._steps)[0], self._buses[bus].vn_kv / like.base_kv
        self._bands.append(Band("regulation", bus, target_pu, rule.deadband_pu, to_base))
        if units[0].tap_side == "hv":
            held = replace(like, band=band, anchor=len(self._sites) + 2 * len(models) + 1)
            inside = replace(held, base_kv=above.base_kv)
            outer, inner = parent, self._add_site(parent, inside)
            index = self._add_series(self._add_tap(inner, above, models, _NEAR), held, models, (_FAR,))
        else:
            inner = self._add_series(parent, like, models, (_NEAR,))
            held = replace(like, band=band, anchor=inner)
            outer = index = self._add_site(self._add_tap(inner, held, models, _FAR), held)
        ratio_range = rule.tap_ratio_min or 0.0, rule.tap_ratio_max or math.inf
        self._tap_changers.append(
            TapChanger(band, {unit.id: unit.tap_ratio for unit in units}, ratio_range, outer, inner)
        )
        for unit in units:
            self._add_tap_range(unit, unit.regulation or rule, outer, inner)
        return index

    def _add_tap(self, inner: int, outer: _Site, models: list[PiModel], end: int) -> int:
        """The tapped end's shunts and currents. Returns the last of a chain of nodes with no impedance.

        A unit's current there is |its power|²/(outer u), which is not linear in the state. So the chain has one branch
        for each unit, sent at the outer voltage, whose L is that: shunts that cancel make it carry the unit's power.
        """
        total = sum(model.shunts[end] for model in models)
        last, inside, drawn_below = inner, self._sites[inner], total
        for model, share in zip(models, _shares(models), strict=True):
            wanted = model.shunts[end] / share if end == _NEAR else total - model.shunts[end] / share
            self._sites[last].admittance += drawn_below - wanted
            last, drawn_below = self._add_site(self._add_site(last, outer), inside), wanted
            form = [(L, last, (abs(share) * base_amperes(inside.base_kv)) ** 2)]
            self._currents.append(_Gauge(model.id, last, model.max_current_a[end], form))
            if end == model.inlet:
                self._inlets[model.id] = (
                    len(self._currents) - 1,
                    last,
                    last - 1,
                    (1 - 2 * end) * share.conjugate(),
                    0j,
                    0j,
                )
        self._sites[last].admittance += drawn_below
        return last

    def _add_tap_range(self, unit: Transformer, rule: Regulation, outer: int, inner: int) -> None:
        """ratio² ≤ ρ² is (ratio at rest)²·(outer u) − ρ²·(inner u) ≤ 0, and likewise from below."""
        for sign, ratio in ((-1, rule.tap_ratio_min), (1, rule.tap_ratio_max)):
            if ratio is not None:
                form = [(U, outer, sign * unit.tap_ratio**2), (U, inner, -sign * ratio**2)]
                self._taps.append(_Gauge(unit.id, inner, ratio, form))

    def _to_bus_u(self, site: _Site) -> float:
        return 1.0 if site.bus is None else (site.base_kv / self._buses[site.bus].vn_kv) ** 2

    def _meters(self) -> Meters:
        sites, gauges = self._sites, [*self._currents, *self._taps]
        voltages: list[Form] = [[(U, node, self._to_bus_u(site))] for node, site in enumerate(sites)]
        losses: Form = [(L, node, site.impedance.real) for node, site in enumerate(sites)]
        losses += [(U, node, site.admittance.real) for node, site in enumerate(sites)]
        forms = [*voltages, *(gauge.form for gauge in gauges), losses]
        entries = [
            (value, row, quantity * len(sites) + node)
            for row, form in enumerate(forms)
            for quantity, node, value in form
            if value
        ]
        values, rows, columns = zip(*entries, strict=True)
        matrix = csr_array((values, (rows, columns)), shape=(len(forms), 4 * len(sites)))
        nodes = np.array([*range(len(sites)), *(gauge.node for gauge in gauges), 0])
        return Meters(matrix, nodes)

    def _limits(self) -> Limits:
        """A source's own bus has none, since no schedule changes its voltage."""
        sources, size = {source.bus for source in self._network.sources}, len(self._sites)
        rows: list[tuple[str, int, int, int, float | Floats]] = [
            (gauge.element, CURRENT, meter, gauge.node, gauge.allowed)
            for meter, gauge in enumerate(self._currents, start=size)
            if isinstance(gauge.allowed, np.ndarray) or math.isfinite(gauge.allowed)
        ]
        buses = [
            (at, self._buses[site.bus]) for at, site in enumerate(self._sites) if site.bus and site.bus not in sources
        ]
        rows += [(bus.id, LOW_VOLTAGE, node, node, bus.v_min_pu) for node, bus in buses]
        rows += [(bus.id, HIGH_VOLTAGE, node, node, bus.v_max_pu) for node, bus in buses]
        taps = enumerate(self._taps, start=size + len(self._currents))
        rows += [(gauge.element, TAP_RANGE, meter, gauge.node, gauge.allowed) for meter, gauge in taps]

        return build_limits(
            [
                Limit(name, kind, meter, self._sites[node].circuit or node, allowed)
                for name, kind, meter, node, allowed in rows
            ],
            self._steps,
        )


def _in_parallel(models: list[PiModel]) -> complex:
    if len(models) > 1:
        return 1 / sum(1 / model.impedance for model in models)
    return models[0].impedance if models else 0j


def _shares(models: list[PiModel]) -> list[complex]:
    """Of the series current."""
    return [_in_parallel(models) / model.impedance if len(models) > 1 else 1 + 0j for model in models]
