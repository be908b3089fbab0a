"""What the fast method asks of a solver: one linear model that grows, and is solved again from where it stopped."""

from dataclasses import dataclass
from typing import Protocol

from scipy.sparse import csc_array, csr_array

from solver_core.arrays import Floats, Ints

# Tighter than the solvers' defaults, since a solution is used as a schedule and its charge must add up.
FEASIBILITY_TOLERANCE = 1e-9


@dataclass(frozen=True)
class LpSolution:
    """A column's reduced cost is its cost, less its entries times the rows' `duals`."""

    values: Floats
    duals: Floats
    reduced_costs: Floats
    objective: float


class LinearSolver(Protocol):
    """Minimises. Columns and rows are numbered in the order in which they are added."""

    name: str
    version: str

    def another(self) -> "LinearSolver":
        """A new, empty model."""

    def add_columns(self, costs: Floats, lower: Floats, upper: Floats, entries: csc_array | None = None) -> Ints:
        """Returns their numbers. `entries` are their coefficients in the first rows."""

    def add_rows(self, matrix: csr_array, lower: Floats, upper: Floats) -> Ints:
        """Returns their numbers. Each is an equality, or has no lower bound."""

    def set_costs(self, columns: Ints, costs: Floats) -> None: ...

    def set_row_uppers(self, rows: Ints, upper: Floats) -> None:
        """For rows with no lower bound."""

    def solve_lp(self, seconds: float) -> LpSolution | None:
        """None if the model is infeasible. Raises OutOfTimeError."""


def open_solver(name: str) -> LinearSolver:
    if name == "gurobi":
        from solver_core.linear.gurobi import GurobiSolver

        return GurobiSolver()
    from solver_core.linear.highs import HighsSolver

    return HighsSolver()
