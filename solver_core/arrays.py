"""Names for the kinds of array that the engine passes around, and a few ways to shape them."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

# NumPy's stubs lose track of precision in ordinary arithmetic, and the risk's random days use a lower one.
Floats = NDArray[Any]
Complexes = NDArray[Any]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Part = TypeVar("Part")

_LONG_ROW = 512


class Batch:
    """A dataclass of arrays whose last axis runs over the same cases."""

    def __len__(self) -> int:
        return int(self._parts()[0][1].shape[-1])

    def take(self, cases: np.ndarray | slice) -> Self:
        """Some of the cases."""
        return self._with({name: take_cases(part, cases) for name, part in self._parts()})

    def joined(self, *others: Self) -> Self:
        """These cases, then the others'."""
        every = (self, *others)
        return self._with(
            {name: np.concatenate([getattr(one, name) for one in every], -1) for name, _ in self._parts()}
        )

    def put(self, cases: np.ndarray | slice, other: Self) -> None:
        """Overwrite some of the cases."""
        for name, part in self._parts():
            part[..., cases] = getattr(other, name)

    def _parts(self) -> list[tuple[str, np.ndarray]]:
        own = vars(self)
        return [(name, own[name]) for name in self._field_names() if isinstance(own[name], np.ndarray)]

    def _with(self, parts: dict[str, np.ndarray]) -> Self:
        own = vars(self)
        return type(self)(*[parts[name] if name in parts else own[name] for name in self._field_names()])

    @classmethod
    @cache
    def _field_names(cls: Any) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls))


def take_cases(part: np.ndarray, cases: np.ndarray | slice) -> np.ndarray:
    """Indexing by an array would return the cases in memory order, which slows every later step."""
    if isinstance(cases, slice):
        return part[..., cases]
    return part.compress(cases, axis=-1) if cases.dtype == bool else part.take(cases, axis=-1)


def at_steps(table: np.ndarray, steps: Ints) -> np.ndarray:
    """One column for each case, of a table that has one for each step or one for all."""
    return table if table.shape[-1] == 1 else table.take(steps, axis=-1)


def in_steps(part: Part, steps: Ints, *names: str) -> Part:
    """A dataclass with some of its tables cut to these steps."""
    some: Any = part
    cut: Part = replace(some, **{name: at_steps(getattr(part, name), steps) for name in names})
    return cut


def by_step(series: Sequence[Any], steps: int, kind: type = float) -> np.ndarray:
    """(items, steps), from values that are each one number or one for each step."""
    table: np.ndarray = np.empty((len(series), steps), dtype=kind)
    if all(isinstance(values, int | float) for values in series):
        table[:] = np.array(series, dtype=kind)[:, None]
    else:
        for row, values in zip(table, series, strict=True):
            row[:] = values
    return table


def places_of(table: Bools) -> tuple[Ints, Ints]:
    """As `np.nonzero` of a table, which is ten times slower."""
    rows, columns = np.divmod(np.flatnonzero(table), max(table.shape[1], 1))
    return rows, columns


def where_cases(chosen: Bools, values: Floats, others: Floats | float) -> Floats:
    """As `np.where`, but with no copy if the cases are all on one side."""
    if chosen.all():
        return values
    return np.where(chosen, values, others) if chosen.any() or isinstance(others, float) else others


def in_each_case(combine: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Reduce over every axis but the last."""
    head, rest = _folded(values)
    return combine.reduce(np.vstack([combine.reduce(head).reshape(-1, rest.shape[1]), rest]) if len(head) else rest)


def dot_in_each_case(left: Floats, right: Floats) -> Floats:
    """The sum of their product over every axis but the last."""
    if left.shape != right.shape:
        return in_each_case(np.add, left * right)
    heads, rests = zip(_folded(left), _folded(right), strict=True)
    total = np.einsum("jc,jc->c", *rests)
    return total + np.einsum("jc,jc->c", *heads).reshape(-1, len(total)).sum(axis=0) if len(heads[0]) else total


def _folded(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Most of its rows, laid side by side, and the rest. NumPy takes ten times as long over short rows."""
    table = values.reshape(math.prod(values.shape[:-1]), cases := values.shape[-1])
    together = _LONG_ROW // max(cases, 1) if 0 < 4 * cases < _LONG_ROW < len(table) else 0
    rows = len(table) // together if together else 0
    return table[: rows * together].reshape(rows, together * cases), table[rows * together :]


def summing_matrix(targets: Ints, size: int) -> csr_array:
    """The matrix that adds row i of its operand to row targets[i] of the product."""
    order = np.argsort(targets, kind="stable")
    firsts = np.searchsorted(targets[order], np.arange(size + 1))
    return csr_array((np.ones(len(order), dtype=np.float32), order, firsts), shape=(size, len(order)))


def batches(cases: int, entries_each: int, most_entries: int = 400_000) -> list[slice]:
    """Runs of cases whose arrays stay small enough for the caches, whatever the network's size.

    A run of a few cases costs twice as much for each, and so does an odd count in a pass along a tree.
    """
    size = max(most_entries // max(entries_each, 1), 1)
    if 2 < size < cases:
        size = 2 * math.ceil(cases / round(cases / size) / 2)
    return [slice(first, min(first + size, cases)) for first in range(0, cases, size)]


def runs_of(counts: Ints, entries_each: int, most_entries: int) -> list[slice]:
    """As `batches`, for items that each have some count of cases."""
    ends = np.cumsum(counts)
    cuts = [part.stop for part in batches(int(counts.sum()), entries_each, most_entries)]
    stops = np.unique(np.searchsorted(ends, cuts) + 1).tolist()
    return [slice(first, stop) for first, stop in zip([0, *stops], stops, strict=False)]


def matches(keys: Ints, others: Ints) -> tuple[Ints, Ints]:
    """Every pair (i, j) with keys[i] == others[j], in the order of i."""
    order = np.argsort(others, kind="stable")
    first, last = np.searchsorted(others[order], keys), np.searchsorted(others[order], keys, side="right")
    own = np.repeat(np.arange(len(keys)), last - first)
    return own, order[first[own] + np.arange(len(own)) - np.searchsorted(own, own)]


def largest_of_each(keys: Ints, values: Floats) -> Ints:
    """For each distinct key, in rising order, the place of its largest value."""
    order = np.lexsort((-values, keys))
    return order[np.flatnonzero(np.diff(keys[order], prepend=-1))]
