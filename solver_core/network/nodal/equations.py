"""The network's linear equations, factorised once: modified nodal analysis.

The unknowns are each conductor's voltage and each series current. So an impedance near zero costs no precision.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import block_array, block_diag, csr_array, diags_array
from scipy.sparse.linalg import splu

from solver_core.arrays import Complexes, Floats, batches
from solver_core.network.nodal.elements import Part
from solver_core.schema.conductors import EARTH
from solver_core.schema.wiring import Node

# A linear form in the unknowns: (place, coefficient).
Form = list[tuple[int, complex]]
_BATCH_ENTRIES = 2_000_000


class Equations:
    """A *pin* is one node of one part. `trace_ms` ties each node to earth, so that none floats."""

    def __init__(self, parts: Sequence[Part], trace_ms: dict[str, complex]) -> None:
        pins = [node for part in parts for node in part.nodes]
        self._place = {node: at for at, node in enumerate(dict.fromkeys(pin for pin in pins if pin[1] != EARTH))}
        self._first_pin = np.cumsum([0, *(len(part.nodes) for part in parts)])
        self._first_series = np.cumsum([0, *(0 if part.impedance is None else len(part.impedance) for part in parts)])
        nodes, series = len(self._place), int(self._first_series[-1])
        self.size = nodes + series
        at_nodes = _matrix([[(self._place[pin], 1)] if pin[1] != EARTH else [] for pin in pins], nodes)
        through = _matrix([form for at, part in enumerate(parts) for form in self._series_forms(at, part)], series)
        shunts = _blocks([part.admittance for part in parts], self._first_pin)
        impedances = _blocks([part.impedance for part in parts], self._first_series)
        self._pin_currents = csr_array(block_array([[shunts @ at_nodes, through]]))
        trace = diags_array(np.array([trace_ms[bus] for bus, _ in self._place]))
        joints = at_nodes.T @ through
        self._matrix = block_array([[at_nodes.T @ shunts @ at_nodes + trace, joints], [joints.T, -impedances]]).tocsc()
        self._factors = splu(self._matrix)
        counted = np.array([part.counts_as_loss for part in parts], dtype=float)
        of_pins, of_series = (
            diags_array(np.repeat(counted, np.diff(at))) for at in (self._first_pin, self._first_series)
        )
        power = block_diag([at_nodes.T @ of_pins @ shunts @ at_nodes, of_series @ impedances])
        self._losses = csr_array((power + power.conj().T) / 2)

    def voltage(self, one: Node, other: Node, scale: float = 1.0) -> Form:
        """Between two nodes. As a column of `responses` it is a unit of current that is injected between them."""
        return [(self._place[node], sign * scale) for node, sign in ((one, 1), (other, -1)) if node in self._place]

    def current(self, part: int, pins: Iterable[int], scale: float = 1.0) -> Form:
        """Into some of a part's pins together."""
        matrix, form = self._pin_currents, list[tuple[int, complex]]()
        for row in self._first_pin[part] + np.array(pins):
            entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
            form += zip(matrix.indices[entries].tolist(), (scale * matrix.data[entries]).tolist(), strict=True)
        return form

    def held(self, part: int, kv: Complexes) -> Form:
        """As a column of `responses`: these voltages in series with a part, raising the second half of its nodes."""
        return [(len(self._place) + int(self._first_series[part]) + at, -each) for at, each in enumerate(kv.tolist())]

    def responses(self, rows: Sequence[Form], columns: Sequence[Form]) -> tuple[Complexes, Complexes]:
        """What each column adds to each row, and the matrix H for which columns of sizes x make the losses xᴴ·H·x."""
        read, given = _matrix(rows, self.size), _matrix(columns, self.size)
        found, losses = np.empty((len(rows), len(columns)), complex), np.empty((len(columns),) * 2, complex)
        for part in batches(len(columns), self.size, _BATCH_ENTRIES):
            unknowns = self._solve(given[part].toarray().T)
            found[:, part] = read @ unknowns
            losses[:, part] = given.conj() @ self._solve(self._losses @ unknowns, "H")
        return found, (losses + losses.conj().T) / 2

    def self_impedances(self, forms: Sequence[Form]) -> Floats:
        """The size of what each form reads, when its own conjugate is injected."""
        read, found = _matrix(forms, self.size), np.empty(len(forms))
        for part in batches(len(forms), self.size, _BATCH_ENTRIES):
            own = read[part].toarray().T
            found[part] = np.abs((own * self._factors.solve(own.conj())).sum(axis=0))
        return found

    def _solve(self, sides: Complexes, transposed: str = "N") -> Complexes:
        """With one round of refinement, since the impedances span many orders of size."""
        found = self._factors.solve(sides, transposed)
        matrix = self._matrix if transposed == "N" else self._matrix.conj().T
        return found + self._factors.solve(sides - matrix @ found, transposed)

    def _series_forms(self, at: int, part: Part) -> list[Form]:
        if part.impedance is None:
            return [[] for _ in part.nodes]
        return [[(own, sign)] for sign in (1, -1) for own in range(self._first_series[at], self._first_series[at + 1])]


def _matrix(forms: Sequence[Form], columns: int) -> csr_array:
    places = np.array([place for form in forms for place, _ in form], dtype=np.intp)
    values = np.array([value for form in forms for _, value in form], dtype=complex)
    rows = np.repeat(np.arange(len(forms)), [len(form) for form in forms])
    return csr_array((values, (rows, places)), shape=(len(forms), columns))


def _blocks(blocks: Sequence[Complexes | None], firsts: Floats) -> csr_array:
    """On a diagonal, each from its own first place."""
    forms: list[Form] = []
    for block, first, end in zip(blocks, firsts[:-1].tolist(), firsts[1:].tolist(), strict=True):
        rows = [[]] * (end - first) if block is None else block.tolist()
        forms += [list(enumerate(row, start=first)) for row in rows]
    return _matrix(forms, int(firsts[-1]))
