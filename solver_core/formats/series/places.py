"""What the network has at each bus and beyond each branch, for the columns that name them."""

import math
from collections import defaultdict

import numpy as np

from solver_core.formats.inputs import Entry
from solver_core.formats.loops import in_loops
from solver_core.formats.refusal import quoted, refusal
from solver_core.formats.series.meanings import Place
from solver_core.schema.forecast import ENTRY_KINDS
from solver_core.schema.network import Network
from solver_core.schema.topology import Node, trace


class Places:
    """`forecast` holds the network's own entries. A head is a branch or transformer that alone feeds some buses."""

    def __init__(self, network: Network, forecast: Entry) -> None:
        self.bus_kv = {bus.id: bus.vn_kv for bus in network.buses}
        self._head_kv = {branch.id: self.bus_kv[branch.from_bus] for branch in network.branches}
        self.profiles: dict[str, list[float]] = forecast.get("profiles", {})
        self.entries: dict[str, list[Entry]] = {part: forecast.get(part, []) for part in ENTRY_KINDS}
        self._at_bus: dict[tuple[str, str], list[Entry]] = defaultdict(list)
        for part, entries in self.entries.items():
            for entry in entries:
                self._at_bus[part, entry["bus"]].append(entry)
        # OpenDSS's ids, such as load.12. Without them, that header would be taken for the load at bus 12.
        self._by_id = {
            entry["id"]: (part, entry)
            for part, entries in self.entries.items()
            for entry in entries
            if network.unbalanced and "." in entry.get("id", "")
        }
        self.named_entries = {name: part for name, (part, _) in self._by_id.items()}
        self.unbalanced = network.unbalanced
        topology = trace(network)
        nodes = _with_all_below(list(topology.roots))
        self._feeds = {node.links[0].element.id: node for node in nodes if len(node.links) == 1}
        self._in_loops = dict.fromkeys(in_loops(topology))
        # A column may name any of these, so that one in a loop is refused, and not passed over.
        self.heads = [*(self._feeds | self._in_loops)]
        self._beyond: dict[str, frozenset[str]] = {}

    def buses(self, place: Place) -> frozenset[str]:
        if place.kind == "entry":
            return frozenset([self._by_id[place.name][1]["bus"]])
        if place.kind != "branch":
            return frozenset([place.name])
        if place.name in self._in_loops:
            problem = f"{quoted(place.name)} lies in a loop, so its flow is not the sum of any loads"
            advice = (
                "Give columns by bus, or for an element that feeds the whole loop; --map 'COLUMN=' leaves this one out"
            )
            raise refusal("network", f"{problem}. {advice}", [place.name])
        if place.name not in self._beyond:
            self._beyond[place.name] = frozenset(n.bus for n in _with_all_below([self._feeds[place.name]]) if n.bus)
        return self._beyond[place.name]

    def at(self, part: str, bus: str) -> list[Entry]:
        return self._at_bus.get((part, bus), [])

    def within(self, place: Place, part: str) -> list[Entry]:
        found = [entry for bus in sorted(self.buses(place)) for entry in self.at(part, bus)]
        return [entry for entry in found if place.kind != "entry" or entry.get("id") == place.name]

    def size_kw(self, place: Place, part: str | None) -> float:
        """The sum of the entries' largest powers. For a net flow, that of the loads or the generators."""
        sizes = (
            sum(float(np.max(np.abs(entry["p_kw"]))) for entry in self.within(place, kind))
            for kind in ([part] if part else ENTRY_KINDS)
        )
        return max(sizes)

    def power_factor(self, place: Place, part: str) -> float | None:
        entries = self.within(place, part)
        p_kw, q_kvar = (sum(float(np.mean(e.get(field, 0))) for e in entries) for field in ("p_kw", "q_kvar"))
        return p_kw / math.hypot(p_kw, q_kvar) if p_kw > 0 else None

    def kv(self, place: Place) -> float | None:
        """None for a transformer, which has two, and for one load, which may lie across any of its bus's phases."""
        if place.kind == "entry":
            return None
        return (self._head_kv if place.kind == "branch" else self.bus_kv).get(place.name)


def _with_all_below(nodes: list[Node]) -> list[Node]:
    for node in nodes:
        nodes += node.children
    return nodes
