"""Sums over a tree's subtrees and paths, for many cases at once."""

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.network.radial.row_sums import RowSums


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
        children = np.arange(1, self.size)
        self._downwards = RowSums(children, parent[1:].copy(), np.ones(len(children)))

    def subtree_sums(self, values: Floats, in_place: bool = False) -> Floats:
        """For each node, the sum over itself and all that it feeds."""
        return self._accumulate(self._downwards.transposed, values, in_place)

    def path_sums(self, values: Floats, in_place: bool = False) -> Floats:
        """For each node, the sum over itself and all that lies between it and the root."""
        return self._accumulate(self._downwards, values, in_place)

    def at_parents(self, values: Floats, out: Floats | None = None) -> Floats:
        """For each node of `values` (nodes, cases), its parent's value. The root keeps its own."""
        return values.take(self.parent, axis=0, out=out, mode="clip")

    def _accumulate(self, sums: RowSums, values: Floats, in_place: bool) -> Floats:
        if not (in_place and values.flags.c_contiguous):
            values = np.array(values, order="C")
        if values.size:
            for table in values.reshape(-1, *values.shape[-2:]):
                sums.apply(table)
        return values
