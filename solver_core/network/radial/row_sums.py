"""Adding multiples of a table's rows to its other rows, one after another: a pass along a tree, for many cases."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from solver_core.arrays import Floats, Ints

# The target rows, the source rows and the multiples, with an entry for each node.
Term = tuple[Ints, Ints, Floats]
AddRows = Callable[[Ints, Ints, Floats, Floats], None]


@dataclass(frozen=True)
class RowSums:
    """Adds multiples[i] times row sources[i] to row targets[i], in the order of i."""

    targets: Ints
    sources: Ints
    multiples: Floats

    @classmethod
    def by_node(cls, *terms: Term, from_leaves: bool = False) -> "RowSums":
        """All of one node's terms before the next node's, from the root unless `from_leaves`."""
        order = slice(None, None, -1 if from_leaves else 1)
        targets, sources, multiples = (np.array(part).T[order].ravel() for part in zip(*terms, strict=True))
        kept = multiples != 0
        return cls(targets[kept], sources[kept], multiples[kept])

    @cached_property
    def transposed(self) -> "RowSums":
        return RowSums(self.sources[::-1].copy(), self.targets[::-1].copy(), self.multiples[::-1].copy())

    def apply(self, values: Floats) -> None:
        """In place. The rows of `values` (..., cases) must lie one after another in memory."""
        assert values.flags.c_contiguous
        if values.size:
            multiples = self._single if values.dtype == np.float32 else self.multiples
            add_rows(self.targets, self.sources, multiples, values.reshape(-1, values.shape[-1]))

    @cached_property
    def _single(self) -> Floats:
        return self.multiples.astype(np.float32)


def add_rows_in_python(targets: Ints, sources: Ints, multiples: Floats, table: Floats) -> None:
    rows = list(table)
    for target, source, multiple in zip(targets.tolist(), sources.tolist(), multiples.tolist(), strict=True):
        rows[target] += rows[source] if multiple == 1 else multiple * rows[source]


def _add_rows_in_scipy(targets: Ints, sources: Ints, multiples: Floats, table: Floats) -> None:
    flat = table.reshape(-1)
    scipy.sparse._sparsetools.coo_matmat_dense(len(targets), table.shape[1], targets, sources, multiples, flat, flat)


def _quickest() -> AddRows:
    """SciPy's sparse product, given one array as operand and result, is this loop compiled: ten times NumPy's speed.

    It is not public, so it is used only where it gives the right answer.
    """
    table = np.arange(8.0).reshape(4, 2)
    try:
        _add_rows_in_scipy(np.array([2, 1, 0]), np.array([3, 2, 1]), np.array([1.0, 2.0, -1.0]), table)
    except (AttributeError, TypeError, ValueError):
        return add_rows_in_python
    return _add_rows_in_scipy if table.tolist() == [[-22, -26], [22, 27], [10, 12], [6, 7]] else add_rows_in_python


add_rows = _quickest()
