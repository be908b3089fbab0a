"""Sums over a tree's subtrees and paths, for many cases at once."""

import numpy as np

from solver_core.arrays import Floats, Ints

# Where one matrix product stops being the quickest way, and where a loop over nodes starts to be.
_DENSE_NODES = 80
_LOOP_COLUMNS = 200


class Tree:
    """Nodes in depth-first order, so that node j's subtree is j up to end[j]. The first hangs from the source.

    Each sum takes an array of shape (nodes, cases), and leaves it as it is unless it is also `out`.
    """

    def __init__(self, parent: Ints) -> None:
        self.parent = parent
        self.size = len(parent)
        self.edges = list(enumerate(parent.tolist()))[1:]
        self.end = np.arange(1, self.size + 1)
        for node, up in reversed(self.edges):
            self.end[up] = max(self.end[up], self.end[node])
        self._by_end = np.argsort(self.end, kind="stable")
        self._ended = np.searchsorted(self.end[self._by_end], np.arange(self.size), side="right")
        self._subtree: dict[np.dtype, Floats] = {}
        if self.size <= _DENSE_NODES:
            nodes = np.arange(self.size)
            inside = (nodes >= nodes[:, None]) & (nodes < self.end[:, None])
            self._subtree = {np.dtype(kind): inside.astype(kind) for kind in (np.float32, np.float64)}

    @property
    def sums_in_place(self) -> bool:
        """Whether a sum is quickest where `out` is its own input."""
        return not self._subtree

    def subtree_sums(self, values: Floats, out: Floats | None = None) -> Floats:
        """For each node, the sum over itself and all that it feeds."""
        if self._subtree:
            return np.matmul(self._subtree[values.dtype], values, out=out)
        if values.shape[1] < _LOOP_COLUMNS:
            running = _running_sums(values)
            return np.subtract(running[self.end], running[:-1], out=out)
        out = values if out is values else np.positive(values, out=out)
        rows, add = list(out), np.add
        for node, up in reversed(self.edges):
            add(rows[up], rows[node], rows[up])
        return out

    def path_sums(self, values: Floats, out: Floats | None = None) -> Floats:
        """For each node, the sum over itself and all that lies between it and the source."""
        if self._subtree:
            return np.matmul(self._subtree[values.dtype].T, values, out=out)
        if values.shape[1] < _LOOP_COLUMNS:
            # A node's path is all that precedes it, less the subtrees that have already ended.
            return np.subtract(_running_sums(values)[1:], _running_sums(values[self._by_end])[self._ended], out=out)
        out = values if out is values else np.positive(values, out=out)
        rows, add = list(out), np.add
        for node, up in self.edges:
            add(rows[node], rows[up], rows[node])
        return out

    def at_parents(self, values: Floats, at_source: float, out: Floats | None = None) -> Floats:
        """For each node, its parent's value."""
        out = values.take(self.parent, axis=0, out=out, mode="clip")
        out[0] = at_source
        return out


def _running_sums(values: Floats) -> Floats:
    """Always in double precision, since their differences are wanted."""
    running = np.zeros((len(values) + 1, values.shape[1]))
    np.cumsum(values, axis=0, out=running[1:], dtype=float)
    return running
