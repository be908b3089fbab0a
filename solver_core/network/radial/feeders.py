"""The whole network as one tree of arrays, in per unit of 1 kVA, so that powers read as kW and kvar.

Branch j feeds node j. Node 0 is the first source, and the others hang from it with no impedance. A power flow's
*state* has shape (4, nodes, cases): the sending-end flows P and Q, the squared current L and the squared voltage u, as
in (32)-(36). Each node's base voltage follows the transformer ratios from its source.

Every u is a held one, plus the rises between its node and the held node.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Complexes, Floats, Ints
from solver_core.network.grid import P, Q
from solver_core.network.radial.passes import L, Passes, U
from solver_core.network.radial.tree import Tree

POWERS = slice(P, Q + 1)
# Up to this many in a state, reading every meter is quicker than picking some out.
_QUICK_ENTRIES = 50_000


@dataclass(frozen=True)
class Meters:
    """Everything that is read off a state, all of it linear in the state.

    The rows of `matrix` (meters, 4·nodes) are each node's squared voltage (pu² of its bus), the squared currents (A²)
    at the elements' ends, one row for each end of a tap range, and the losses (kW). `nodes` gives each meter's node or
    branch.
    """

    matrix: csr_array
    nodes: Ints

    def read(self, state: Floats, meters: Ints | None = None) -> Floats:
        """(meters, cases), in the state's precision: of these meters, or of all."""
        matrix, table = (
            self._single if state.dtype == np.float32 else self.matrix,
            state.reshape(self.matrix.shape[1], -1),
        )
        if meters is None:
            return matrix @ table
        return matrix[meters] @ table if table.size > _QUICK_ENTRIES else (matrix @ table)[meters]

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

    def terms(self, meters: Ints, weights: Floats | float) -> tuple[Ints, Floats]:
        """Each case's weight·reading, as places in the flattened state and their coefficients."""
        matrix, count = self.matrix, len(meters)
        rows = meters % matrix.shape[0]
        lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
        cases = np.repeat(np.arange(count), lengths)
        entries = np.arange(len(cases)) + np.repeat(matrix.indptr[rows] - lengths.cumsum() + lengths, lengths)
        return matrix.indices[entries] * count + cases, matrix.data[entries] * np.broadcast_to(weights, count)[cases]

    @cached_property
    def _single(self) -> csr_array:
        return self.matrix.astype(np.float32)

    @cached_property
    def _sizes(self) -> csr_array:
        return abs(self.matrix)


@dataclass(frozen=True)
class BranchInlet:
    """An element's `from_bus` or `hv_bus`, where its current is `meter` and the power into it is

    `through`·(P + jQ − `series`·L, at `node`) + `shunt`·(u at `bus_node`).
    """

    meter: int
    node: int
    bus_node: int
    through: complex
    series: complex
    shunt: complex
    base_a: float

    def power_kva(self, state: Floats) -> Complexes:
        carried = state[P, self.node] + 1j * state[Q, self.node] - self.series * state[L, self.node]
        return self.through * carried + self.shunt * state[U, self.bus_node]

    def kva_per_a(self, state: Floats) -> Floats:
        return np.sqrt(state[U, self.bus_node]) / self.base_a


@dataclass(frozen=True)
class Feeders:
    """`r`, `x` (series), `g`, `b` (shunt) and `base_a` (the unit of current) are (nodes, 1), to broadcast over cases.

    For each node, `band` gives the held voltage that it follows, and `anchor` the node that has it.
    """

    tree: Tree
    r: Floats
    x: Floats
    g: Floats
    b: Floats
    base_a: Floats
    band: Ints
    anchor: Ints
    meters: Meters

    @property
    def size(self) -> int:
        return self.tree.size

    @cached_property
    def impedance(self) -> Floats:
        """(nodes,)."""
        return np.hypot(self.r, self.x)[:, 0]

    @cached_property
    def series(self) -> Floats:
        """What a unit of L draws, of P and of Q: (2, nodes, 1)."""
        return np.array([self.r, self.x])

    @cached_property
    def shunt(self) -> Floats:
        """What a unit of u draws, of P and of Q: (2, nodes, 1)."""
        return np.array([self.g, -self.b])

    def sending_u(self, state: Floats) -> Floats:
        return self.tree.at_parents(state[U])

    def ratio_per_reading(self, state: Floats, meters: Ints) -> Floats:
        """A tap's meter reads ±(ratio² − allowed²) times its inner u, with the sign of its coefficient there."""
        inner = self.meters.nodes[meters], np.arange(len(meters))
        return -np.sign(np.broadcast_to(self.meters.coefficients(meters)[U], state[U].shape)[inner]) / state[U][inner]

    @cached_property
    def passes(self) -> Passes:
        return Passes(self.tree, self.series[..., 0], self.shunt[..., 0], self.band, self.anchor, sizes=False)

    @cached_property
    def size_passes(self) -> Passes:
        return Passes(self.tree, self.series[..., 0], self.shunt[..., 0], self.band, self.anchor, sizes=True)
