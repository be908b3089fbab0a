"""Sums over a tree's subtrees and paths, for many cases at once."""

import numpy as np

from solver_core.arrays import Floats, Ints

# Where one matrix product stops being the quickest way, and where a loop over nodes starts to be.
_DENSE_NODES = 80
_LOOP_COLUMNS = 200


class Tree:
    """Nodes in depth-first order. `parent` is −1 for the first, which hangs from the source.

    Each sum takes an array of shape (nodes, cases), which it may overwrite.
    """

    def __init__(self, parent: Ints) -> None:
        self.parent = parent
        self.size = len(parent)
        self.edges = list(enumerate(parent.tolist()))[1:]
        self._end = np.arange(1, self.size + 1)
        for node, up in reversed(self.edges):
            self._end[up] = max(self._end[up], self._end[node])
        self._by_end = np.argsort(self._end, kind="stable")
        self._ended = np.searchsorted(self._end[self._by_end], np.arange(self.size), side="right")
        self._subtree: Floats | None = None
        if self.size <= _DENSE_NODES:
            nodes = np.arange(self.size)
            self._subtree = ((nodes >= nodes[:, None]) & (nodes < self._end[:, None])).astype(float)

    def subtree_sums(self, values: Floats) -> Floats:
        """For each node, the sum over itself and all that it feeds."""
        if self._subtree is not None:
            return self._subtree @ values
        if values.shape[1] >= _LOOP_COLUMNS:
            rows = list(values)
            for node, up in reversed(self.edges):
                rows[up] += rows[node]
            return values
        running = _running_sums(values)
        return running[self._end] - running[:-1]

    def path_sums(self, values: Floats) -> Floats:
        """For each node, the sum over itself and all that lies between it and the source."""
        if self._subtree is not None:
            return self._subtree.T @ values
        if values.shape[1] >= _LOOP_COLUMNS:
            rows = list(values)
            for node, up in self.edges:
                rows[node] += rows[up]
            return values
        # A node's path is all that precedes it, less the subtrees that have already ended.
        return _running_sums(values)[1:] - _running_sums(values[self._by_end])[self._ended]

    def at_parents(self, values: Floats, at_source: float) -> Floats:
        """For each node, its parent's value."""
        shifted = values[self.parent]
        shifted[0] = at_source
        return shifted


def _running_sums(values: Floats) -> Floats:
    running = np.zeros((len(values) + 1, values.shape[1]))
    np.cumsum(values, axis=0, out=running[1:])
    return running
