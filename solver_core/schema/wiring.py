"""Which conductors each bus of an unbalanced network has, and which of them are fed."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from solver_core.schema.conductors import EARTH, NEUTRAL, PHASES
from solver_core.schema.network import Branch, Network, Transformer
from solver_core.schema.topology import Element, end_buses

# A bus's id and a conductor's number.
Node = tuple[str, int]


class Wiring:
    """A phase is *live* if a source feeds it, and a neutral if it reaches a winding or the earth."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._opened = {(switch.element, switch.bus) for switch in network.switches if not switch.closed}
        elements: list[Element] = [*network.branches, *network.transformers]
        self._elements = [element for element in elements if element.in_service]
        self._ties = [(each.bus, each.to_bus) for each in network.switches if each.closed and each.to_bus is not None]
        wired = [
            (bus, NEUTRAL)
            for element in self._elements
            if isinstance(element, Branch) or element.admittance
            for bus, conductors in zip(end_buses(element), self.conductors(element), strict=True)
            if NEUTRAL in conductors
        ]
        wired += [(bus.id, NEUTRAL) for bus in network.buses if bus.earth_ohm is not None]
        tied = [((one, NEUTRAL), (other, NEUTRAL)) for one, other in self._ties]
        self.neutrals = {bus for bus, _ in _reached(wired, tied)}
        self._live = _reached(self._feeds(), self._joints())

    def phases(self, bus: str) -> list[int]:
        return [phase for phase in PHASES if (bus, phase) in self._live]

    def is_live(self, bus: str, conductor: int) -> bool:
        return (bus, conductor) in self._live

    def conductors(self, element: Element) -> tuple[list[int], list[int]]:
        """At each end. A vector group has a star point at both, which is the earth where there is no neutral."""
        if isinstance(element, Branch):
            return element.wires.ends if element.wires else (list(PHASES), list(PHASES))
        if element.admittance:
            return element.admittance.conductors, element.admittance.lv_conductors
        group = element.vector_group or ""
        hv_star, lv_star = (
            NEUTRAL if letter in group and bus in self.neutrals else EARTH
            for letter, bus in zip("Nn", end_buses(element), strict=True)
        )
        return [*PHASES, hv_star], [*PHASES, lv_star]

    def is_open(self, element: Element, bus: str) -> bool:
        return (element.id, bus) in self._opened

    def _closed_ends(self, element: Element) -> Iterator[list[Node]]:
        for bus, conductors in zip(end_buses(element), self.conductors(element), strict=True):
            if not self.is_open(element, bus):
                yield [(bus, conductor) for conductor in conductors]

    def _feeds(self) -> Iterator[Node]:
        network = self._network
        yield from ((source.bus, phase) for source in network.sources for phase in source.phases or PHASES)
        yield from ((bus.id, NEUTRAL) for bus in network.buses if bus.earth_ohm is not None)
        for shunt in network.shunts:
            if shunt.admittance and set(shunt.admittance.conductors) - {EARTH} == {NEUTRAL}:
                yield shunt.bus, NEUTRAL
        for element in self._elements:
            ends = list(self._closed_ends(element))
            if isinstance(element, Transformer):
                yield from (node for end in ends for node in end if node[1] == NEUTRAL)
            elif len(ends) == 2:
                pairs = zip(*ends, strict=True)
                yield from (max(pair, key=lambda node: node[1]) for pair in pairs if _is_earthing(*pair))

    def _joints(self) -> Iterator[tuple[Node, Node]]:
        yield from (((one, each), (other, each)) for one, other in self._ties for each in (*PHASES, NEUTRAL))
        for element in self._elements:
            if len(ends := list(self._closed_ends(element))) < 2:
                continue
            if isinstance(element, Branch):
                pairs = zip(*ends, strict=True)
                yield from (pair for pair in pairs if _are_alike(*pair))
            else:
                phases = [node for end in ends for node in end if node[1] in PHASES]
                yield from ((phases[0], node) for node in phases[1:])


def _is_earthing(one: Node, other: Node) -> bool:
    return {one[1], other[1]} == {NEUTRAL, EARTH}


def _are_alike(one: Node, other: Node) -> bool:
    return one[1] == other[1] == NEUTRAL or (one[1] in PHASES and other[1] in PHASES)


def _reached(starts: Iterable[Node], joints: Iterable[tuple[Node, Node]]) -> set[Node]:
    neighbours: dict[Node, list[Node]] = defaultdict(list)
    for one, other in joints:
        neighbours[one].append(other)
        neighbours[other].append(one)
    pending = list(starts)
    reached = set(pending)
    while pending:
        fresh = [node for node in neighbours[pending.pop()] if node not in reached]
        reached.update(fresh)
        pending += fresh
    return reached
