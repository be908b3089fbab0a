"""The whole network as one tree of arrays, in per unit of 1 kVA, so that powers read as kW and kvar.

Branch j feeds node j. Node 0 is the first source, and the others hang from it with no impedance. A power flow's
*state* has shape (4, nodes, cases): the sending-end flows P and Q, the squared current L and the squared voltage u, as
in (32)-(36). Each node's base voltage follows the transformer ratios from its source.

A source or a tap changer *holds* a voltage. Every u is a held one, plus the rises between its node and the held node.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Complexes, Floats, Ints, at_steps, in_steps, largest_of_each, summing_matrix
from solver_core.network.tree import Tree

P, Q, L, U = range(4)
POWERS = slice(P, Q + 1)
CURRENT, LOW_VOLTAGE, HIGH_VOLTAGE, TAP_RANGE = range(4)
LIMIT_KINDS = ("current", "low_voltage", "high_voltage", "tap_range")
# The last meter reads the network's losses.
LOSSES = -1
# A limit exceeded by less than this (a share of a rating, or pu) counts as met: 0.02 mA in 200 A.
LIMIT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Meters:
    """Everything that is read off a state, all of it linear in the state.

    The rows of `matrix` (meters, 4·nodes) are each node's squared voltage (pu² of its bus), the squared currents (A²)
    at the elements' ends, one row for each end of a tap range, and the losses (kW). `nodes` gives each meter's node or
    branch, and `elements` the element of each current.
    """

    matrix: csr_array
    nodes: Ints
    elements: tuple[str, ...]

    @property
    def currents(self) -> slice:
        first = self.matrix.shape[1] // 4
        return slice(first, first + len(self.elements))

    def read(self, state: Floats) -> Floats:
        """(meters, cases), in the state's precision."""
        return self.matrix.astype(state.dtype, copy=False) @ state.reshape(self.matrix.shape[1], -1)

    def spread(self, radius: Floats) -> Floats:
        """How far each reading can move, if each entry of the state can move this far."""
        return self._sizes @ radius.reshape(self.matrix.shape[1], -1)

    def coefficients(self, meters: Ints) -> Floats:
        """Each case's own meter, as coefficients of the state: (4, nodes, cases), or one column if all are the same."""
        matrix = self.matrix
        distinct, of_case = np.unique(meters % matrix.shape[0], return_inverse=True)
        rows = np.zeros((matrix.shape[1], len(distinct)))
        for column, meter in enumerate(distinct):
            entries = slice(matrix.indptr[meter], matrix.indptr[meter + 1])
            rows[matrix.indices[entries], column] = matrix.data[entries]
        return (rows if len(distinct) == 1 else rows.take(of_case, axis=1)).reshape(4, len(rows) // 4, -1)

    @cached_property
    def _sizes(self) -> csr_array:
        return abs(self.matrix)


@dataclass(frozen=True)
class Limits:
    """The limits (40) and (41). `allowed`, `weight` and `threshold` are (limits, steps or 1), and the rest (limits,).

    A limit's *excess* is weight·(reading − threshold). It is positive where the limit is broken, and near the limit it
    is the overload as a share of the rating, or the overshoot in pu. A *group* is the limits of one kind on one
    circuit, which the same remedy tends to relieve.
    """

    element: tuple[str, ...]
    kind: Ints
    meter: Ints
    group: Ints
    allowed: Floats
    weight: Floats
    threshold: Floats

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def groups(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    def excess(self, readings: Floats, steps: Ints, limits: Ints | slice = slice(None)) -> Floats:
        """(limits, cases), from readings of shape (meters, cases)."""
        excess = readings[self.meter[limits]] - at_steps(self.threshold[limits], steps)
        excess *= at_steps(self.weight[limits], steps)
        return excess

    def worst_excess(self, lowest: Floats, highest: Floats, steps: Ints) -> Floats:
        """(limits, cases), where the readings lie anywhere between two bounds."""
        return np.maximum(self.excess(lowest, steps), self.excess(highest, steps))

    def each(self, limits: Ints, steps: Ints) -> tuple[Floats, Floats, Floats]:
        """The `allowed`, `weight` and `threshold` of one limit in each case."""
        at = limits, np.minimum(steps, self.allowed.shape[1] - 1)
        return self.allowed[at], self.weight[at], self.threshold[at]

    def worst_of_groups(self, excess: Floats, above: float) -> tuple[Ints, Ints]:
        """In each case, the limit of each group with the largest excess, if that is above a level: limits, cases."""
        limits, cases = np.nonzero(excess > above)
        worst = largest_of_each(self.group[limits] * excess.shape[1] + cases, excess[limits, cases])
        return limits[worst], cases[worst]


@dataclass(frozen=True)
class Band:
    """A held voltage: anywhere within `half_pu` of `middle_pu` (steps,). `to_base` turns those into base pu."""

    kind: Literal["source", "regulation"]
    bus: str
    middle_pu: Floats
    half_pu: float
    to_base: float


@dataclass(frozen=True)
class TapChanger:
    """Parallel transformers that hold one band. A unit's tap ratio is its own at rest, times √(outer u / inner u).

    `ratio_range` is the first unit's.
    """

    band: int
    ratios_at_rest: dict[str, float]
    ratio_range: tuple[float, float]
    outer_node: int
    inner_node: int


@dataclass(frozen=True)
class Head:
    """An element that leaves a source, or a source's transformer's far busbar. `node` has all that it feeds.

    `in_parallel` names it and every element that runs beside it.
    """

    element: str
    meter: int
    node: int
    in_parallel: tuple[str, ...]


@dataclass(frozen=True)
class Inlet:
    """An element's `from_bus` or `hv_bus`, where its current is `meter` and the power into it is

    `through`·(P + jQ − `series`·L, at `node`) + `shunt`·(u at `bus_node`).
    """

    meter: int
    node: int
    bus_node: int
    through: complex
    series: complex
    shunt: complex

    def power_kva(self, state: Floats) -> Complexes:
        carried = state[P, self.node] + 1j * state[Q, self.node] - self.series * state[L, self.node]
        return self.through * carried + self.shunt * state[U, self.bus_node]


@dataclass(frozen=True)
class Grid:
    """`r`, `x` (series), `g`, `b` (shunt) and `base_a` (the unit of current) are (nodes, 1), to broadcast over cases.

    `buses` is None inside a tap changer and at the open end of an energised element. For each node, `band` gives the
    held voltage that it follows, `anchor` the node that has it, and `feeders` the name of its subtree of a source.
    """

    buses: tuple[str | None, ...]
    feeders: tuple[str, ...]
    tree: Tree
    r: Floats
    x: Floats
    g: Floats
    b: Floats
    base_a: Floats
    bands: tuple[Band, ...]
    band: Ints
    anchor: Ints
    tap_changers: tuple[TapChanger, ...]
    heads: tuple[Head, ...]
    inlets: dict[str, Inlet]
    meters: Meters
    limits: Limits

    @property
    def size(self) -> int:
        return self.tree.size

    @cached_property
    def has_shunts(self) -> bool:
        return bool(self.g.any() or self.b.any())

    @cached_property
    def node_of(self) -> dict[str, int]:
        return {bus: node for node, bus in enumerate(self.buses) if bus is not None}

    @cached_property
    def series(self) -> Floats:
        """What a unit of L draws, of P and of Q: (2, nodes, 1)."""
        return np.array([self.r, self.x])

    @cached_property
    def shunt(self) -> Floats:
        """What a unit of u draws, of P and of Q: (2, nodes, 1)."""
        return np.array([self.g, -self.b])

    def in_steps(self, steps: Ints) -> "Grid":
        limits = in_steps(self.limits, steps, "allowed", "weight", "threshold")
        return replace(self, limits=limits, bands=tuple(in_steps(band, steps, "middle_pu") for band in self.bands))

    def held_u(self, steps: Ints, places: Floats | float = 0.0) -> Floats:
        """(bands, cases), with each band at its place between −1 and 1."""
        middle, half = self._band_voltages
        return np.square(middle.take(steps, axis=1) + half * places)

    def voltages(self, rise: Floats, held_u: Floats, sizes: bool = False) -> Floats:
        """(34): u, in place of each branch's rise in u. With `sizes`, every coefficient counts as positive."""
        if len(self.bands) == 1:
            rise[0] += held_u[0]
            return self.tree.path_sums(rise, in_place=True)
        u = self.tree.path_sums(rise, in_place=True)
        if self.tap_changers:
            u -= u[self.anchor]
            if sizes:
                u *= self._downstream
        u += held_u[self.band]
        return u

    def voltages_transposed(self, per_u: Floats, sizes: bool = False) -> tuple[Floats, Floats]:
        """From weights on each u, those on each rise and on each held u."""
        per_held = self._to_bands @ per_u if len(self.bands) > 1 else per_u.sum(axis=0, keepdims=True)
        if self.tap_changers:
            per_u = per_u * self._downstream if sizes else per_u
            per_u = per_u - self._to_anchors @ per_u
        return self.tree.subtree_sums(per_u), per_held

    @cached_property
    def _band_voltages(self) -> tuple[Floats, Floats]:
        middles = np.array([band.middle_pu * band.to_base for band in self.bands])
        return middles, np.array([[band.half_pu * band.to_base] for band in self.bands])

    @cached_property
    def _downstream(self) -> Floats:
        """−1 behind a high-voltage tap, where u is found from the held busbar below it."""
        return np.where(self.anchor > np.arange(self.size), -1.0, 1.0)[:, None]

    @cached_property
    def _to_bands(self) -> csr_array:
        return summing_matrix(self.band, len(self.bands))

    @cached_property
    def _to_anchors(self) -> csr_array:
        return summing_matrix(self.anchor, self.size)
