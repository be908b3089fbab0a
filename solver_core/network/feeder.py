"""A feeder as arrays, in per unit of 1 kVA, so that powers read as kW and kvar.

Branch j feeds node j. A power flow's *state* has shape (4, nodes, cases): the sending-end flows P and Q, the squared
current L and the squared voltage u, as in (32)-(36). Each node's base voltage follows the transformer ratios from the
source, so that no ideal transformer is left in the equations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Floats, Ints
from solver_core.network.tree import Tree
from solver_core.schema.result import LimitKind

P, Q, L, U = range(4)
CURRENT, LOW_VOLTAGE, HIGH_VOLTAGE = range(3)
LIMIT_KINDS: tuple[LimitKind, ...] = ("current", "low_voltage", "high_voltage")
# The last meter reads the feeder's losses.
LOSSES = -1
# A limit exceeded by less than this (a share of a rating, or pu) counts as met: 0.02 mA in 200 A.
LIMIT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Meters:
    """Everything that is read off a state, all of it linear in the state.

    The rows are each node's squared voltage (pu² of its bus), then the squared currents (A²) at the elements' ends,
    with the feeder's head first, then the losses (kW). `matrix` is (meters, 4·nodes) and `offset` (meters,).
    `nodes` gives each meter's node or branch (0 for the losses), and `elements` the element of each current.
    """

    matrix: csr_array
    offset: Floats
    nodes: Ints
    elements: tuple[str, ...]

    def read(self, state: Floats) -> Floats:
        """(meters, cases), in the state's precision."""
        readings = self.matrix.astype(state.dtype, copy=False) @ state.reshape(self.matrix.shape[1], -1)
        readings[self._with_offset] += self.offset[self._with_offset, None]
        return readings

    def spread(self, radius: Floats) -> Floats:
        """How far each reading can move, if each entry of the state can move this far."""
        return self._sizes @ radius.reshape(self.matrix.shape[1], -1)

    @cached_property
    def _sizes(self) -> csr_array:
        return abs(self.matrix)

    @cached_property
    def _with_offset(self) -> Ints:
        return np.flatnonzero(self.offset)


@dataclass(frozen=True)
class Limits:
    """The limits (40) and (41), each of shape (limits,).

    A limit's *excess* is weight·(reading − allowed²). It is positive where the limit is broken, and near the limit
    it is the overload as a share of the rating, or the voltage's overshoot in pu.
    """

    element: tuple[str, ...]
    kind: Ints
    meter: Ints
    allowed: Floats
    weight: Floats

    def excess(self, readings: Floats, limits: Ints | slice = slice(None)) -> Floats:
        """(limits, cases), from readings of shape (meters, cases)."""
        return self.weight[limits, None] * (readings[self.meter[limits]] - self.allowed[limits, None] ** 2)

    def worst_excess(self, lowest: Floats, highest: Floats) -> Floats:
        """(limits, cases), where the readings lie anywhere between two bounds."""
        return np.maximum(self.excess(lowest), self.excess(highest))

    def value(self, limit: int, excess: float) -> float:
        """The current (A) or voltage (pu) at which a limit has this excess."""
        return float(np.sqrt(max(self.allowed[limit] ** 2 + excess / self.weight[limit], 0.0)))


@dataclass(frozen=True)
class Feeder:
    """One subtree of a source. No other feeder's power flow depends on it.

    `r`, `x` (series), `g`, `b` (shunt) and `base_a` (the unit of current) have shape (nodes, 1), to broadcast over
    cases. `buses` is None at the open end of an energised element.
    `name` is the id of the element at the head, or of a bus switched to the source.
    """

    name: str
    buses: tuple[str | None, ...]
    tree: Tree
    source_u: float
    r: Floats
    x: Floats
    g: Floats
    b: Floats
    base_a: Floats
    meters: Meters
    limits: Limits

    @property
    def size(self) -> int:
        return self.tree.size

    @cached_property
    def has_shunts(self) -> bool:
        return bool(self.g.any() or self.b.any())


@dataclass(frozen=True)
class Grid:
    """The feeders, each source's voltage by bus id, and the constant loss in shunts on the sources' busbars."""

    feeders: tuple[Feeder, ...]
    source_v_pu: dict[str, float]
    source_loss_kw: float
