"""The master's columns for caps. A grid may have a hundred generators, and few are ever worth a cap in any one step.

So a *trim* enters the linear program only once the duals show that it would pay, which leaves the optimum as it is.
"""

import numpy as np
from scipy.sparse import csc_array, csr_array

from solver_core.arrays import Bools, Floats, Ints
from solver_core.fast.formulation import Formulation, sparse_entries
from solver_core.fast.setting import Setting
from solver_core.linear.interface import LinearSolver

# In the LP's units: a reduced cost that the solvers would take for 0.
_NO_GAIN = 1e-7
# Beside the trim that gains most for each kW in a slice, those enter that gain this share as much.
_RUNNER_UP = 0.2


class Trims:
    """Tables are (generators, slices). A trim is per unit of its `highest_kw`, and its column is −1 until it enters."""

    def __init__(self, setting: Setting, lp: Formulation, solver: LinearSolver, steps: Ints, counts_money: float):
        self._lp, self._solver, self._is_part = lp, solver, np.bincount(steps)[steps] > 1
        self.highest_kw = setting.controls.highest[setting.controls.trim][:, steps]
        self._costs = counts_money * setting.cap_price[:, steps] * self.highest_kw
        self.columns = np.full(self.highest_kw.shape, -1)

    def values(self, solution: Floats) -> Floats:
        return np.where(self.columns < 0, 0.0, solution[self.columns])

    def cost(self, solution: Floats) -> float:
        """In money."""
        return float((self._costs * self.values(solution)).sum())

    def worthwhile(self, slices: Ints, coefficients: Floats, duals: Floats) -> Bools:
        """Those that should enter, given some cuts' slices, coefficients (generators, cuts) and duals."""
        gain = -self._costs / self._lp.money
        np.add.at(gain.T, slices, (coefficients * duals).T)
        per_kw = np.where((gain > _NO_GAIN) & (self.columns < 0), gain / np.maximum(self.highest_kw, 1e-9), 0.0)
        return (per_kw > 0) & (per_kw >= _RUNNER_UP * per_kw.max(axis=0, initial=0))

    def add(self, chosen: Bools, slices: Ints, coefficients: Floats, rows: Ints) -> None:
        """With their entries in the rows of the cuts so far. In a part of a step, trim ≤ share."""
        if not (count := int(chosen.sum())):
            return
        places = np.cumsum(chosen).reshape(chosen.shape) - 1
        generator, cut = np.nonzero(chosen[:, slices] & (np.abs(coefficients) > 1e-9))
        at = rows[cut], places[generator, slices[cut]]
        entries = csc_array((coefficients[generator, cut], at), shape=(rows.max(initial=0) + 1, count))
        costs = self._costs[chosen] / self._lp.money
        self.columns[chosen] = self._solver.add_columns(costs, np.zeros(count), np.ones(count), entries)
        generator, where = np.nonzero(chosen & self._is_part)
        if count := len(where):
            columns = np.array([self.columns[generator, where], self._lp.share[where]])
            entries = sparse_entries(columns, np.ones(columns.shape) * [[1], [-1]])
            matrix = csr_array(entries, shape=(count, int(columns.max()) + 1))
            self._solver.add_rows(matrix, np.full(count, -np.inf), np.zeros(count))
