"""From a job's meshed or unbalanced network to its matrices."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Complexes, Floats, by_step
from solver_core.network.grid import Band, Connection, Head, Inlet
from solver_core.network.limits import CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE, Limit, Limits, build_limits
from solver_core.network.nodal.circuit import Circuit
from solver_core.network.nodal.elements import Part, PartMaker
from solver_core.network.nodal.equations import Equations, Form
from solver_core.network.nodal.grid import NodalGrid, PhasorInlet
from solver_core.network.nodal.layout import Layout
from solver_core.network.nodal.ports import Ports
from solver_core.schema.conductors import EARTH, NEUTRAL, PHASE_NAMES, PHASES, PhaseName
from solver_core.schema.errors import InvalidJobError
from solver_core.schema.failure import Fault
from solver_core.schema.network import Branch, Network, Transformer
from solver_core.schema.topology import Element, end_buses
from solver_core.schema.wiring import Wiring

# What each conductor of an unbalanced network draws to earth at 1 pu, so that a dead one has a voltage.
_TRACE_KVAR = 1e-10
# A bus counts as unearthed where its zero-sequence impedance is this many times its positive-sequence one.
_UNEARTHED = 20.0
# A head carries a node's demand if it takes this share of it.
_CARRIED = 0.05
# Ports × (ports + meters). The matrices take about 40 bytes for each.
_MOST_ENTRIES = 25_000_000


@dataclass(frozen=True)
class _Ammeter:
    element: Element
    end: int
    phase: PhaseName | None
    form: Form
    allowed_a: float | Floats | None


def build_nodal_grid(network: Network, fed: set[str], steps: int, connections: Iterable[Connection]) -> NodalGrid:
    """Raises InvalidJobError for a network that is too large, or whose equations have no single solution."""
    # A device that loses its supply is put at the first source.
    used = [Connection(network.sources[0].bus), *(each for each in connections if each.bus in fed)]
    _refuse_if_too_large(len({each.bus for each in used}), len(fed))
    return _GridBuilder(network, fed, steps).grid(list(dict.fromkeys(used)))


class _GridBuilder:
    def __init__(self, network: Network, fed: set[str], steps: int) -> None:
        self._network, self._steps = network, steps
        self._buses = {bus.id: bus for bus in network.buses if bus.id in fed}
        self._wiring = Wiring(network) if network.unbalanced else None
        self._maker = PartMaker({bus.id: bus for bus in network.buses}, self._wiring)
        self._opened = {(switch.element, switch.bus) for switch in network.switches if not switch.closed}
        every: list[Element] = [*network.branches, *network.transformers]
        self._elements = [each for each in every if each.in_service and any(self._is_fed_at(each))]
        self._layout = Layout(network, [each for each in self._elements if all(self._is_fed_at(each))])
        self._trace_ms: dict[str, complex] = {}
        self._parts = [*map(self._element_part, self._elements), *map(self._maker.source, network.sources)]
        self._parts += self._other_parts()
        for bus in self._buses:
            self._trace_ms[bus] = 1j * _TRACE_KVAR * network.unbalanced / self._maker.base_kv(bus) ** 2
        try:
            self._equations = Equations(self._parts, self._trace_ms)
        except RuntimeError:
            message = "has no single power flow: its impedances cancel, or a part of it is joined to nothing"
            raise InvalidJobError([Fault(field="network", message=message)]) from None

    def grid(self, connections: list[Connection]) -> NodalGrid:
        voltmeters, ammeters = dict(self._voltmeters()), list(self._ammeters())
        _refuse_if_too_large(len(Ports(connections, self._wiring, set())), len(voltmeters) + len(ammeters))
        ports, places = Ports(connections, self._wiring, self._unearthed(connections)), self._layout.places
        circuit = self._circuit(ports, [*voltmeters.values(), *(ammeter.form for ammeter in ammeters)])
        meter_of = {key: meter for meter, key in enumerate(voltmeters)}
        by_meter = dict(enumerate(ammeters, start=len(voltmeters)))
        limits = build_limits([*self._current_limits(by_meter), *self._voltage_limits(meter_of)], self._steps)
        return NodalGrid(
            buses=ports.buses,
            feeders=tuple(places[bus].feeder for bus in ports.buses),
            bands=tuple(
                Band("source", source.bus, by_step([source.v_pu], self._steps)[0], source.v_deviation_pu, 1)
                for source in self._network.sources
            ),
            tap_changers=(),
            heads=tuple(self._head(beside, by_meter, limits, circuit) for beside in self._layout.heads),
            inlets={} if self._wiring else dict(self._inlets(by_meter, meter_of, circuit.phasors)),
            limits=limits,
            voltmeters=meter_of,
            ammeters={meter: (ammeter.element.id, ammeter.phase) for meter, ammeter in by_meter.items()},
            circuit=circuit,
            voltmeter_feeders=tuple(places[bus].feeder for bus, _ in voltmeters),
        )

    def _is_fed_at(self, element: Element) -> list[bool]:
        return [bus in self._buses and (element.id, bus) not in self._opened for bus in end_buses(element)]

    def _element_part(self, element: Element) -> Part:
        """An open end has nodes of its own, under a name that no bus can have."""
        part, names = self._maker.element(element), {}
        for bus, is_fed in zip(end_buses(element), self._is_fed_at(element), strict=True):
            if not is_fed:
                names[bus] = f"{element.id}\0{bus}"
                self._trace_ms[names[bus]] = 1j * _TRACE_KVAR * self._network.unbalanced / self._maker.base_kv(bus) ** 2
        return replace(part, nodes=[(names.get(bus, bus), conductor) for bus, conductor in part.nodes])

    def _other_parts(self) -> list[Part]:
        network, maker, fed = self._network, self._maker, self._buses
        parts = [maker.tie(s.bus, s.to_bus) for s in network.switches if s.closed and s.to_bus and s.bus in fed]
        parts += [maker.shunt(shunt) for shunt in network.shunts if shunt.bus in fed]
        stars = {
            bus
            for unit in self._elements
            if isinstance(unit, Transformer) and unit.vector_group
            for bus, conductors in zip(end_buses(unit), maker.conductors(unit), strict=True)
            if NEUTRAL in conductors
        }
        return parts + [maker.earth(name) for name, bus in fed.items() if bus.earth_ohm is not None or name in stars]

    def _unearthed(self, connections: list[Connection]) -> set[str]:
        if (wiring := self._wiring) is None:
            return set()
        usual = dict.fromkeys(each.bus for each in connections)
        buses = [bus for bus in usual if len(wiring.phases(bus)) > 1 and not wiring.is_live(bus, NEUTRAL)]
        forms = [
            [
                (place, value * np.exp(2j * np.pi * sequence * at / len(phases)))
                for at, phase in enumerate(phases)
                for place, value in self._equations.voltage((bus, phase), (bus, EARTH))
            ]
            for sequence in (0, 1)
            for bus in buses
            for phases in [wiring.phases(bus)]
        ]
        zero, positive = self._equations.self_impedances(forms).reshape(2, -1)
        return {
            bus for bus, is_unearthed in zip(buses, zero > _UNEARTHED * positive + 1e-9, strict=True) if is_unearthed
        }

    def _voltmeters(self) -> Iterator[tuple[tuple[str, PhaseName | None], Form]]:
        wiring = self._wiring
        for bus in self._buses:
            back = (bus, NEUTRAL if wiring and wiring.is_live(bus, NEUTRAL) else EARTH)
            for phase in wiring.phases(bus) if wiring else PHASES[:1]:
                yield (
                    (bus, self._name(phase)),
                    self._equations.voltage((bus, phase), back, 1 / self._maker.base_kv(bus)),
                )

    def _ammeters(self) -> Iterator[_Ammeter]:
        """On every element that has a limit or is a head. A line with no shunt carries the same at both ends."""
        heads, scale = {beside[0].id for beside in self._layout.heads}, 1 if self._wiring else 1 / math.sqrt(3)
        for at, (element, part) in enumerate(zip(self._elements, self._parts, strict=False)):
            if (allowed_a := _ratings_a(element))[0] is None and element.id not in heads:
                continue
            ends = self._maker.conductors(element)
            for end in (0, 1) if part.admittance is not None else (0,):
                pins: dict[tuple[int, int], list[int]] = {}
                for place, own in enumerate(ends[end]):
                    # Two windings may meet on one conductor, and a line's wire may be earthed at one end.
                    key = (own or ends[1 - end][place], place) if isinstance(element, Branch) else (own, 0)
                    if key[0] != EARTH:
                        pins.setdefault(key, []).append(place + end * len(ends[0]))
                for (conductor, _), own_pins in pins.items():
                    form = self._equations.current(at, own_pins, scale)
                    yield _Ammeter(element, end, self._name(conductor), form, allowed_a[end])

    def _name(self, conductor: int) -> PhaseName | None:
        return PHASE_NAMES[conductor] if self._wiring else None

    def _circuit(self, ports: Ports, meters: list[Form]) -> Circuit:
        across = [self._equations.voltage((bus, one), (bus, other)) for bus, (one, other) in ports.pairs]
        columns = [[(place, -value) for place, value in form] for form in across]
        sources = enumerate(self._network.sources, start=len(self._elements))
        columns += [self._equations.held(at, self._maker.source_kv(source)) for at, source in sources]
        found, losses = self._equations.responses([*across, *meters], columns)
        return Circuit(ports, found[: len(ports)], found[len(ports) :], losses)

    def _far_place(self, element: Element) -> tuple[str, tuple[str, ...]]:
        """Its circuit, and the heads on its way from a source."""
        places = [self._layout.places[bus] for bus in end_buses(element) if bus in self._buses]
        far = max(places, key=lambda place: place.distance)
        return far.circuit or element.id, far.heads

    def _current_limits(self, ammeters: dict[int, _Ammeter]) -> Iterator[Limit]:
        for meter, each in ammeters.items():
            if each.allowed_a is not None:
                yield Limit(
                    each.element.id, CURRENT, meter, self._far_place(each.element)[0], each.allowed_a, each.phase
                )

    def _voltage_limits(self, voltmeters: dict[tuple[str, PhaseName | None], int]) -> Iterator[Limit]:
        """A source's own bus has none."""
        sources = {source.bus for source in self._network.sources}
        for kind, field in ((LOW_VOLTAGE, "v_min_pu"), (HIGH_VOLTAGE, "v_max_pu")):
            for (bus, phase), meter in voltmeters.items():
                if bus not in sources:
                    circuit = self._layout.places[bus].circuit or (bus,)
                    yield Limit(bus, kind, meter, circuit, getattr(self._buses[bus], field), phase)

    def _head(self, beside: list[Element], ammeters: dict[int, _Ammeter], limits: Limits, circuit: Circuit) -> Head:
        first, names = beside[0], tuple(element.id for element in beside)
        own = {meter: each for meter, each in ammeters.items() if each.element is first}
        near = min(end_buses(first).index(self._layout.ends(first)[0]), max(each.end for each in own.values()))
        meters = {each.phase: meter for meter, each in own.items() if each.end == near}
        rated = [
            limit
            for limit in np.flatnonzero(limits.kind == CURRENT).tolist()
            for element in [ammeters[int(limits.meter[limit])].element]
            if element.id in names or not set(names).isdisjoint(self._far_place(element)[1])
        ]
        count, near_kv = len(circuit.ports), self._buses[end_buses(first)[near]].vn_kv
        port_kv = np.array([self._buses[bus].vn_kv for bus, _ in circuit.ports.pairs])
        shares = np.abs(circuit.phasors[list(meters.values()), :count]).max(axis=0) * near_kv / port_kv
        carries = np.maximum.reduceat(shares, circuit.ports.firsts) * len(beside) > _CARRIED
        return Head(first.id, names, meters, np.array(rated, dtype=np.intp), carries)

    def _inlets(
        self, ammeters: dict[int, _Ammeter], voltmeters: dict[tuple[str, PhaseName | None], int], phasors: Complexes
    ) -> Iterator[tuple[str, Inlet]]:
        for meter, each in ammeters.items():
            if each.end == 0 and (bus := end_buses(each.element)[0]) in self._buses:
                voltage = self._buses[bus].vn_kv * phasors[voltmeters[bus, None]]
                yield each.element.id, PhasorInlet(meter, voltage, math.sqrt(3) * phasors[meter])


def _refuse_if_too_large(ports: int, readings: int) -> None:
    if ports * (ports + readings) > _MOST_ENTRIES:
        message = (
            f"is too large for a meshed or unbalanced model: it has at least {ports:,} ports and {readings:,} "
            f"readings, and ports × (ports + readings) may be at most {_MOST_ENTRIES:,}. Split it at its substations, "
            "or add neighbouring loads together"
        )
        raise InvalidJobError([Fault(field="network", message=message)])


def _ratings_a(element: Element) -> list[float | Floats | None]:
    """At each end."""

    def series(values: float | list[float]) -> float | Floats:
        return np.array(values) if isinstance(values, list) else values

    if isinstance(element, Branch):
        return [None if element.max_current_a is None else series(element.max_current_a)] * 2
    kva = (
        element.rating_kva * series(element.max_loading_percent) / (100 if element.single_phase else 100 * math.sqrt(3))
    )
    return [kva / element.vn_hv_kv, kva / element.vn_lv_kv]
