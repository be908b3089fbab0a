"""Places for the buses of some trees, as on a single-line diagram.

Distance from the source runs to the right. At each fork the longest way on keeps the row, and the others drop to the
first free row below, so no two lines cross. Ways that meet again in a loop are neighbours.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from solver_core.schema.topology import Node


@dataclass(frozen=True)
class Spot:
    node: Node
    column: int
    row: int
    parent: "Spot | None"


def outward(roots: Sequence[Node]) -> list[Node]:
    """Every node, after its parent."""
    nodes = list(roots)
    for node in nodes:
        nodes.extend(node.children)
    return nodes


def lay_out(
    roots: Sequence[Node], is_marked: Callable[[Node], bool], most_rows: int, joined: Sequence[tuple[Node, Node]] = ()
) -> list[Spot]:
    """Where the rows do not suffice, the smallest spurs are left out, but never the way to a marked node.

    `joined` has the two ends of each element that closes a loop.
    """
    partners = _partners(joined)
    # By node: the longest way on from it, and the number of nodes from it onwards.
    length: dict[int, int] = {}
    size: dict[int, int] = {}
    needed: set[int] = set()
    for node in reversed(outward(roots)):
        length[id(node)] = 1 + max((length[id(child)] for child in node.children), default=0)
        size[id(node)] = 1 + sum(size[id(child)] for child in node.children)
        if is_marked(node) or any(id(child) in needed for child in node.children):
            needed.add(id(node))

    def placed(least_size: int) -> list[Spot]:
        def kept(nodes: Sequence[Node]) -> list[Node]:
            longest = max(nodes, key=lambda node: length[id(node)], default=None)
            others = [
                node for node in nodes if node is not longest and (size[id(node)] >= least_size or id(node) in needed)
            ]
            return [] if longest is None else _partners_together([longest, *others], partners)

        return _place(kept(roots), lambda node: kept(node.children), max(length.values()))

    least_size = 1
    while True:
        spots = placed(least_size)
        if max(spot.row for spot in spots) < most_rows or least_size > max(size.values()):
            return spots
        least_size += 1 + least_size // 3


def _partners(joined: Sequence[tuple[Node, Node]]) -> dict[int, list[Node]]:
    """For the first node of each way into a loop, that of the other way. They are siblings, or both are roots."""

    def from_the_root(node: Node) -> list[Node]:
        way = [node]
        while parent := way[-1].parent:
            way.append(parent)
        return way[::-1]

    partners: dict[int, list[Node]] = defaultdict(list)
    for ends in joined:
        for one, other in zip(*map(from_the_root, ends), strict=False):
            if one is not other:
                partners[id(one)].append(other)
                partners[id(other)].append(one)
                break
    return partners


def _partners_together(nodes: list[Node], partners: dict[int, list[Node]]) -> list[Node]:
    """The first stays first."""
    waiting, pending, ordered = set(map(id, nodes)), nodes[::-1], []
    while pending:
        if id(node := pending.pop()) in waiting:
            waiting.remove(id(node))
            ordered.append(node)
            pending += partners.get(id(node), ())
    return ordered


def _place(roots: Sequence[Node], children: Callable[[Node], list[Node]], columns: int) -> list[Spot]:
    """`children` lists the one that keeps the row first."""
    spots: list[Spot] = []
    first_free_row = [0] * columns
    pending: list[tuple[Node, Spot | None]] = [(root, None) for root in reversed(roots)]
    while pending:
        node, parent = pending.pop()
        chain = [(node, children(node))]
        while onward := chain[-1][1]:
            chain.append((onward[0], children(onward[0])))
        first = parent.column + 1 if parent else 0
        # The drop from the parent's row takes up the parent's column too.
        left, end = max(first - 1, 0), first + len(chain)
        row = max(first_free_row[left:end])
        first_free_row[left:end] = [row + 1] * (end - left)
        for column, (node, onward) in enumerate(chain, start=first):
            parent = Spot(node, column, row, parent)
            spots.append(parent)
            pending += [(child, parent) for child in reversed(onward[1:])]
    return spots
