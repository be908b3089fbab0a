"""How a network's buses hang from its sources, once switches and parallel elements are taken into account."""

from collections import defaultdict
from dataclasses import dataclass, field

from solver_core.schema.network import Branch, Network, Transformer

Element = Branch | Transformer


def end_buses(element: Element) -> tuple[str, str]:
    """A transformer's high-voltage end comes first."""
    return (element.from_bus, element.to_bus) if isinstance(element, Branch) else (element.hv_bus, element.lv_bus)


@dataclass(frozen=True)
class Link:
    """An element as the source sees it. `reversed` is true where its second end faces the source."""

    element: Element
    reversed: bool


@dataclass
class Node:
    """A bus, with the parallel elements that feed it.

    A bus that a closed switch joins to its parent has no links. The open end of an energised element has no bus.
    """

    bus: str | None
    links: list[Link] = field(default_factory=list)
    children: list["Node"] = field(default_factory=list, repr=False)
    parent: "Node | None" = field(default=None, repr=False)


@dataclass(frozen=True)
class Topology:
    """One tree for each island, and what keeps the network from being radial, as lists of element ids."""

    roots: list[Node]
    energised: set[str]
    loops: list[list[str]]
    paths_between_sources: list[tuple[str, str, list[str]]]

    @property
    def is_meshed(self) -> bool:
        return bool(self.loops or self.paths_between_sources)


def is_plain(network: Network, topology: Topology | None = None) -> bool:
    """Whether it is radial and balanced. Transformers in parallel that shift the phase unalike make a loop."""
    if network.unbalanced or (topology := topology or trace(network)).is_meshed:
        return False
    pending = list(topology.roots) if any(unit.shift_deg for unit in network.transformers) else []
    while pending:
        pending += (node := pending.pop()).children
        if len({getattr(link.element, "shift_deg", 0) * (1 - 2 * link.reversed) % 360 for link in node.links}) > 1:
            return False
    return True


def trace(network: Network) -> Topology:
    """Walk outwards from each source. Ids must be known and unique."""
    busbar_of = _busbars(network)
    neighbours, open_ended = _connections(network, busbar_of)
    node_of: dict[int, Node] = {}
    topology = Topology([], set(), [], [])

    for source in network.sources:
        busbar = busbar_of[source.bus]
        if id(busbar) in node_of:
            root, path = _path_to_root(node_of[id(busbar)])
            topology.paths_between_sources.append((str(root.bus), source.bus, path[::-1]))
            continue
        node_of[id(busbar)] = Node(source.bus)
        topology.roots.append(node_of[id(busbar)])
        pending, done = [busbar], set()
        while pending:
            busbar = pending.pop()
            node = node_of[id(busbar)]
            done.add(id(busbar))
            topology.energised.update(busbar)
            node.children += [Node(bus, parent=node) for bus in busbar if bus != node.bus]
            node.children += [Node(None, [link], parent=node) for link in open_ended[id(busbar)]]
            for far, links in neighbours[id(busbar)].items():
                if far == id(busbar):
                    topology.loops.extend([link.element.id] for link in links if not link.reversed)
                elif far not in node_of:
                    far_bus = end_buses(links[0].element)[not links[0].reversed]
                    node_of[far] = Node(far_bus, links, parent=node)
                    node.children.append(node_of[far])
                    pending.append(busbar_of[far_bus])
                elif far not in done:
                    topology.loops.append(_loop(node, node_of[far], links))
    return topology


def _busbars(network: Network) -> dict[str, list[str]]:
    """For each bus, the one list of all the buses that closed switches join to it."""
    busbar_of = {bus.id: [bus.id] for bus in network.buses}
    for switch in network.switches:
        if switch.closed and switch.to_bus is not None:
            small, large = sorted((busbar_of[switch.to_bus], busbar_of[switch.bus]), key=len)
            if small is not large:
                large += small
                busbar_of.update(dict.fromkeys(small, large))
    return busbar_of


def _connections(
    network: Network, busbar_of: dict[str, list[str]]
) -> tuple[dict[int, dict[int, list[Link]]], dict[int, list[Link]]]:
    """By busbar: the elements to each neighbour, and those that are open at their far end."""
    opened = {(switch.element, switch.bus) for switch in network.switches if not switch.closed}
    neighbours: dict[int, dict[int, list[Link]]] = defaultdict(lambda: defaultdict(list))
    open_ended: dict[int, list[Link]] = defaultdict(list)
    elements: list[Element] = [*network.branches, *network.transformers]
    for element in elements:
        if not element.in_service:
            continue
        first, second = end_buses(element)
        for near, far, is_reversed in ((first, second, False), (second, first, True)):
            if (element.id, near) in opened:
                continue
            link = Link(element, is_reversed)
            if (element.id, far) in opened:
                open_ended[id(busbar_of[near])].append(link)
            else:
                neighbours[id(busbar_of[near])][id(busbar_of[far])].append(link)
    return neighbours, open_ended


def _path_to_root(node: Node) -> tuple[Node, list[str]]:
    path: list[str] = []
    while node.parent is not None:
        path += [link.element.id for link in node.links]
        node = node.parent
    return node, path


def _loop(one: Node, other: Node, closing: list[Link]) -> list[str]:
    """The elements around the loop that `closing` makes between two nodes of one tree."""
    (_, up), (_, down) = _path_to_root(one), _path_to_root(other)
    shared = set(up) & set(down)
    around = [*up[::-1], *(link.element.id for link in closing), *down]
    return [element for element in around if element not in shared]
