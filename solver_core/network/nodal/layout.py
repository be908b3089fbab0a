"""Feeders in a network that may have loops: each bus belongs to its path of least impedance from a source."""

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from solver_core.schema.network import Branch, Network, Transformer
from solver_core.schema.topology import Element, end_buses

# In per cent on 1 MVA, for a transformer that is given as a matrix. It only chooses between paths.
_USUAL_PERCENT = 6.0


@dataclass(frozen=True)
class Place:
    """`circuit` is the first line on a bus's path, and `heads` are those on it. `feeds_heads` holds for a source's
    busbar, and the far busbar of its transformer."""

    distance: float
    busbar: str
    feeder: str
    circuit: str | None = None
    heads: tuple[str, ...] = ()
    at_source: bool = False
    feeds_heads: bool = False


class Layout:
    """`elements` are those that are fed and closed at both ends. `heads` has each head, with those beside it."""

    def __init__(self, network: Network, elements: list[Element]) -> None:
        self._kv = {bus.id: bus.vn_kv for bus in network.buses}
        self._ways: dict[str, list[tuple[str, Element | None]]] = defaultdict(list)
        joints: list[tuple[str, str, Element | None]] = [(*end_buses(element), element) for element in elements]
        joints += [(each.bus, each.to_bus, None) for each in network.switches if each.closed and each.to_bus]
        for one, other, element in joints:
            self._ways[one].append((other, element))
            self._ways[other].append((one, element))
        self.places = self._walk([source.bus for source in network.sources])
        beside: dict[tuple[str, str], list[Element]] = defaultdict(list)
        for element in elements:
            near, far = (self.places[bus] for bus in self.ends(element))
            if near.feeds_heads and near.busbar != far.busbar:
                beside[near.busbar, far.busbar].append(element)
        self.heads = sorted(beside.values(), key=lambda units: self.places[self.ends(units[0])[0]].distance)

    def ends(self, element: Element) -> tuple[str, str]:
        """The one nearer a source comes first."""
        one, other = end_buses(element)
        return (one, other) if self.places[one].distance <= self.places[other].distance else (other, one)

    def _walk(self, sources: list[str]) -> dict[str, Place]:
        places: dict[str, Place] = {}
        pending = [(0.0, at, bus, Place(0.0, bus, bus, None, (), True, True)) for at, bus in enumerate(sources)]
        count = len(pending)
        while pending:
            *_, bus, place = heapq.heappop(pending)
            if places.setdefault(bus, place) is place:
                for far, element in self._ways[bus]:
                    beyond = self._beyond(place, far, element) if element else replace(place)
                    heapq.heappush(pending, (beyond.distance, count := count + 1, far, beyond))
        return places

    def _beyond(self, near: Place, far: str, element: Element) -> Place:
        return Place(
            distance=near.distance + self._per_unit(element) + 1e-12,
            busbar=far,
            feeder=element.id if near.at_source else near.feeder,
            circuit=near.circuit or (element.id if isinstance(element, Branch) else None),
            heads=near.heads + (element.id,) * near.feeds_heads,
            feeds_heads=near.at_source and isinstance(element, Transformer),
        )

    def _per_unit(self, element: Element) -> float:
        if isinstance(element, Transformer):
            return 10 * (element.vk_percent or _USUAL_PERCENT) / element.rating_kva
        wires = element.wires
        ohms = math.hypot(np.max(wires.r_ohm), np.max(wires.x_ohm)) if wires else abs(element.impedance_ohm)
        return ohms / self._kv[element.from_bus] ** 2
