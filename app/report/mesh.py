"""A network as trees, and the elements that close its loops. A radial network has none of those."""

from collections import defaultdict, deque
from dataclasses import dataclass

from app.report.words import count
from solver_core.schema.network import Network
from solver_core.schema.topology import Element, Topology, end_buses, trace


@dataclass(frozen=True)
class Mesh:
    """`closers` are closed and live, and are not in `trees`. One that joins two sources' trees counts too."""

    trees: Topology
    closers: list[Element]


def mesh_of(network: Network) -> Mesh:
    """Each bus hangs from its nearest source by the fewest elements, so a ring is two ways of about one length."""
    if not (topology := trace(network)).is_meshed:
        return Mesh(topology, [])
    opened = {switch.element for switch in network.switches if not switch.closed}
    elements: list[Element] = [*network.branches, *network.transformers]
    closed = [each for each in elements if each.in_service and each.id not in opened]
    busbar_of, fed_from = _walk(network, closed)
    closers = []
    for element in closed:
        one, other = map(busbar_of.get, end_buses(element))
        if one is not None and other is not None and fed_from[one] != other and fed_from[other] != one:
            closers.append(element)
    ids = {element.id for element in closers}
    rest = {
        kind: [each for each in getattr(network, kind) if each.id not in ids] for kind in ("branches", "transformers")
    }
    return Mesh(trace(network.model_copy(update=rest)), closers)


def shape_in_words(network: Network) -> list[str]:
    """Empty for a radial, balanced network."""
    words = ["unbalanced"] if network.unbalanced else []
    # Elements in parallel make no loop of their own, and nor do sources that share a busbar.
    loops = len({frozenset(end_buses(element)) for element in mesh_of(network).closers})
    return [*words, f"meshed, with {count(loops, 'loop')}"] if loops else words


def _walk(network: Network, closed: list[Element]) -> tuple[dict[str, str], dict[str, str | None]]:
    """Breadth first from all sources at once. A busbar is all that closed switches join, named by its first bus.

    Gives each live bus's busbar, and the busbar that feeds each busbar.
    """
    coupled: dict[str, list[str]] = defaultdict(list)
    adjacent: dict[str, list[str]] = defaultdict(list)
    couplers = [(each.bus, each.to_bus) for each in network.switches if each.closed and each.to_bus is not None]
    for neighbours, pairs in ((coupled, couplers), (adjacent, list(map(end_buses, closed)))):
        for one, other in pairs:
            neighbours[one].append(other)
            neighbours[other].append(one)
    busbar_of: dict[str, str] = {}
    fed_from: dict[str, str | None] = {}
    queue: deque[tuple[str, str | None]] = deque((source.bus, None) for source in network.sources)
    while queue:
        first, feed = queue.popleft()
        if first in busbar_of:
            continue
        fed_from[first], pending = feed, [first]
        while pending:
            if (bus := pending.pop()) not in busbar_of:
                busbar_of[bus] = first
                pending += coupled[bus]
                queue.extend((far, first) for far in adjacent[bus])
    return busbar_of, fed_from
