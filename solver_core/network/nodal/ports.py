"""A *port* is a pair of a bus's conductors with a power between them. This maps a demand's rows to the ports."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from solver_core.arrays import Complexes, Floats, Ints
from solver_core.network.grid import Connection
from solver_core.schema.conductors import EARTH, NEUTRAL
from solver_core.schema.wiring import Wiring

Pair = tuple[int, int]


class Ports:
    """They are in the order of their `nodes`, and each has a `slot` among its bus's.

    The rows P and Q are a bus's whole demand, and each further pair is the part of it that lies on one slot. The rest
    is `spread` equally over the bus's usual ports: in star, or in delta on an `unearthed` bus.
    """

    def __init__(self, connections: Sequence[Connection], wiring: Wiring | None, unearthed: set[str]) -> None:
        self._wiring, self._unearthed = wiring, unearthed
        self._pairs = {each.bus: self._joined(Connection(each.bus)) for each in connections}
        usual = [len(pairs) for pairs in self._pairs.values()]
        for each in connections:
            self._pairs[each.bus] += [pair for pair in self._joined(each) if pair not in self._pairs[each.bus]]
        self.buses = tuple(self._pairs)
        self.pairs = [(bus, pair) for bus, pairs in self._pairs.items() for pair in pairs]
        counts = [len(pairs) for pairs in self._pairs.values()]
        self.nodes, self.firsts = np.repeat(np.arange(len(counts)), counts), np.cumsum([0, *counts[:-1]])
        self._slots = np.arange(len(self.nodes)) - self.firsts[self.nodes]
        self._spread = ((self._slots < np.repeat(usual, counts)) / np.repeat(usual, counts))[:, None]
        self._row_pairs = 1 + max(counts) * (wiring is not None)

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def rows(self) -> int:
        return 2 * self._row_pairs

    def placements(self, connections: Sequence[Connection]) -> Floats:
        shares = np.zeros((self._row_pairs, len(connections)))
        shares[0] = 1
        for column, each in enumerate(connections):
            if (pairs := self._joined(each)) != self._joined(Connection(each.bus)):
                shares[[1 + self._pairs[each.bus].index(pair) for pair in pairs], column] = 1 / len(pairs)
        return shares

    def powers(self, demand: Floats) -> Complexes:
        """From (..., rows, nodes, cases) to each port's kVA: (..., ports, cases)."""
        kva = _as_complex(demand)
        if self._row_pairs == 1:
            return kva[..., 0, :, :]
        rest = (kva[..., 0, :, :] - kva[..., 1:, :, :].sum(axis=-3)).take(self.nodes, axis=-2)
        return kva[..., 1 + self._slots, self.nodes, :] + self._spread.astype(demand.dtype) * rest

    def largest_powers(self, sizes: Floats) -> Floats:
        """The most that each port's kVA can be, where each of a demand's rows is within ± these."""
        kva = np.abs(_as_complex(sizes))
        if self._row_pairs == 1:
            return kva[0]
        return kva[1 + self._slots, self.nodes] + self._spread * kva.sum(axis=0)[self.nodes]

    def item_powers(self, rows: Floats, nodes: Ints) -> tuple[Ints, Ints, Complexes]:
        """For items (rows, items, cases) at these nodes, each of their ports: its item, its place and its kVA."""
        counts = np.bincount(self.nodes)[nodes]
        item = np.repeat(np.arange(len(nodes)), counts)
        port = self.firsts[nodes][item] + np.arange(len(item)) - np.searchsorted(item, item)
        kva = _as_complex(rows)
        if self._row_pairs == 1:
            return item, port, kva[0]
        return item, port, kva[1 + self._slots[port], item] + self._spread[port] * (kva[0] - kva[1:].sum(axis=0))[item]

    def slopes(self, per_kva: Complexes) -> Floats:
        """The transpose of `powers`: from each port's slope in P, plus j times that in Q, to (rows, nodes, cases)."""
        by_pair = per_kva[None]
        if self._row_pairs > 1:
            by_pair = np.zeros((self._row_pairs, len(self.buses), per_kva.shape[-1]), dtype=complex)
            by_pair[0] = np.add.reduceat(self._spread * per_kva, self.firsts)
            by_pair[1 + self._slots, self.nodes] = per_kva
            by_pair[1:] -= by_pair[0]
        return np.stack([by_pair.real, by_pair.imag], axis=1).reshape(self.rows, *by_pair.shape[1:])

    def _joined(self, connection: Connection) -> list[Pair]:
        if self._wiring is None:
            return [(1, EARTH)]
        bus, kind = connection.bus, connection.kind
        phases = sorted(connection.phases or self._wiring.phases(bus))
        if kind == "delta" or (kind is None and bus in self._unearthed and len(phases) > 1):
            return list(combinations(phases, 2))
        return [
            (phase, NEUTRAL if kind != "earth" and self._wiring.is_live(bus, NEUTRAL) else EARTH) for phase in phases
        ]


def _as_complex(rows: Floats) -> Complexes:
    kva = np.empty(rows[..., ::2, :, :].shape, dtype=np.result_type(rows.dtype, np.complex64))
    kva.real, kva.imag = rows[..., ::2, :, :], rows[..., 1::2, :, :]
    return kva
