"""Sums over a tree's subtrees and paths, for many cases at once."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.sparse

from solver_core.arrays import Floats, Ints

# Adds row sources[i] of a table to its row targets[i], in place and in order.
AddRows = Callable[[Ints, Ints, Floats], None]


class Tree:
    """Nodes in depth-first order, so that node j's subtree is j up to end[j]. The first is the root.

    Each sum takes an array of shape (..., nodes, cases), and leaves it as it is unless told to work `in_place`.
    """

    def __init__(self, parent: Ints) -> None:
        self.parent, self.size = parent, len(parent)
        ends = list(range(1, self.size + 1))
        for node, up in reversed(list(enumerate(parent.tolist()))[1:]):
            ends[up] = max(ends[up], ends[node])
        self.end = np.array(ends)
        self._edges: dict[tuple[int, bool], tuple[Ints, Ints]] = {}

    def subtree_sums(self, values: Floats, in_place: bool = False) -> Floats:
        """For each node, the sum over itself and all that it feeds."""
        return self._accumulate(values, in_place, upwards=True)

    def path_sums(self, values: Floats, in_place: bool = False) -> Floats:
        """For each node, the sum over itself and all that lies between it and the root."""
        return self._accumulate(values, in_place, upwards=False)

    def at_parents(self, values: Floats, out: Floats | None = None) -> Floats:
        """For each node of `values` (nodes, cases), its parent's value. The root keeps its own."""
        return values.take(self.parent, axis=0, out=out, mode="clip")

    def to_parents(self, values: Floats) -> Floats:
        """The transpose of `at_parents`."""
        children, parents = self._edge_rows(1, upwards=False)
        both = np.concatenate([np.zeros_like(values), values])
        both[0] = values[0]
        add_rows(parents, children + self.size, both)
        return both[: self.size]

    def _accumulate(self, values: Floats, in_place: bool, upwards: bool) -> Floats:
        if not (in_place and values.flags.c_contiguous):
            values = np.array(values, order="C")
        if values.size:
            table = values.reshape(-1, values.shape[-1])
            add_rows(*self._edge_rows(len(table) // self.size, upwards), table)
        return values

    def _edge_rows(self, copies: int, upwards: bool) -> tuple[Ints, Ints]:
        """The target and source row of each edge, for several trees one below the other."""
        if (copies, upwards) not in self._edges:
            first = self.size * np.arange(copies)[:, None]
            children, parents = (first + np.arange(1, self.size)).ravel(), (first + self.parent[1:]).ravel()
            self._edges[copies, upwards] = (
                (parents[::-1].copy(), children[::-1].copy()) if upwards else (children, parents)
            )
        return self._edges[copies, upwards]


def add_rows_in_python(targets: Ints, sources: Ints, table: Floats) -> None:
    rows = list(table)
    for target, source in zip(targets.tolist(), sources.tolist(), strict=True):
        rows[target] += rows[source]


def _add_rows_in_scipy(targets: Ints, sources: Ints, table: Floats) -> None:
    flat = table.reshape(-1)
    ones = _ones(len(targets), table.dtype)
    scipy.sparse._sparsetools.coo_matmat_dense(len(targets), table.shape[1], targets, sources, ones, flat, flat)


@lru_cache(maxsize=16)
def _ones(count: int, precision: np.dtype) -> Floats:
    return np.ones(count, precision)


def _quickest() -> AddRows:
    """SciPy's sparse product, given one array as operand and result, is this loop compiled: ten times NumPy's speed.

    It is not public, so it is used only where it gives the right answer.
    """
    table = np.arange(8.0).reshape(4, 2)
    try:
        _add_rows_in_scipy(np.array([2, 1, 0]), np.array([3, 2, 1]), table)
    except (AttributeError, TypeError, ValueError):
        return add_rows_in_python
    return _add_rows_in_scipy if table.tolist() == [[12, 16], [12, 15], [10, 12], [6, 7]] else add_rows_in_python


add_rows = _quickest()
