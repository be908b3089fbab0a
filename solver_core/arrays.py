"""Names for the kinds of array that the engine passes around, and a few ways to shape them."""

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

    def put(self, cases: np.ndarray, other: Self) -> None:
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
    for row, values in zip(table, series, strict=True):
        row[:] = values
    return table


def summing_matrix(targets: Ints, size: int) -> csr_array:
    """The matrix that adds row i of its operand to row targets[i] of the product."""
    order = np.argsort(targets, kind="stable")
    firsts = np.searchsorted(targets[order], np.arange(size + 1))
    return csr_array((np.ones(len(order), dtype=np.float32), order, firsts), shape=(size, len(order)))


def batches(cases: int, entries_each: int, most_entries: int = 400_000) -> list[slice]:
    """Runs of cases whose arrays stay small enough for the caches, whatever the network's size."""
    size = max(most_entries // max(entries_each, 1), 1)
    return [slice(first, min(first + size, cases)) for first in range(0, cases, size)]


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
