"""What the fast method asks of a solver: one linear model that grows, and is solved again from where it stopped."""

from dataclasses import dataclass
from typing import Protocol

from scipy.sparse import csr_array

from solver_core.arrays import Floats, Ints

# Tighter than the solvers' defaults, since a solution is used as a schedule and must balance to within a watt.
FEASIBILITY_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Solution:
    """`bound` is a lower bound on the objective. A MILP that ran out of time may have no `values`."""

    values: Floats | None
    bound: float


class LinearSolver(Protocol):
    """Minimises. A solve returns None where the model is infeasible."""

    name: str
    version: str

    def add_columns(self, lower: Floats, upper: Floats) -> Ints:
        """Returns their numbers. They cost nothing."""

    def add_rows(self, matrix: csr_array, lower: Floats, upper: Floats) -> Ints:
        """Returns their numbers."""

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None: ...

    def set_costs(self, columns: Ints, costs: Floats) -> None: ...

    def set_row_uppers(self, rows: Ints, upper: Floats) -> None:
        """For rows with no lower bound."""

    def solve_lp(self, seconds: float) -> Solution | None:
        """Raises OutOfTimeError."""

    def solve_milp(self, binaries: Ints, gap: float, start: Floats | None, seconds: float) -> Solution | None:
        """`gap` is absolute, and `start` is a known solution. The model stays an LP afterwards."""


def open_solver(name: str) -> LinearSolver:
    if name == "gurobi":
        from solver_core.linear.gurobi import GurobiSolver

        return GurobiSolver()
    from solver_core.linear.highs import HighsSolver

    return HighsSolver()
