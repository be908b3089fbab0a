"""The fast method's linear solver, on Gurobi."""

from collections.abc import Iterator
from contextlib import contextmanager

import gurobipy
import numpy as np
from gurobipy import GRB
from scipy.sparse import csc_array, csr_array

from solver_core.arrays import Floats, Ints
from solver_core.linear.interface import FEASIBILITY_TOLERANCE, LpSolution
from solver_core.schema.errors import OutOfTimeError, SolveError
from solver_core.schema.failure import JobError
from solver_core.solvers import gurobi_failure

_INFEASIBLE = (GRB.INFEASIBLE, GRB.INF_OR_UNBD)
_PARAMETERS = {"OutputFlag": 0, "Threads": 1, "FeasibilityTol": FEASIBILITY_TOLERANCE}


@contextmanager
def _explained_errors() -> Iterator[None]:
    try:
        yield
    except gurobipy.GurobiError as error:
        raise gurobi_failure(error) from None


class GurobiSolver:
    name = "gurobi"

    def __init__(self, environment: gurobipy.Env | None = None) -> None:
        self.version = ".".join(map(str, gurobipy.gurobi.version()))
        with _explained_errors():
            self._environment = environment or gurobipy.Env(params=_PARAMETERS)
            self._lp = gurobipy.Model(env=self._environment)
        self._columns: list[gurobipy.Var] = []
        self._rows: list[gurobipy.Constr] = []

    def another(self) -> "GurobiSolver":
        """It shares this one's licence."""
        return GurobiSolver(self._environment)

    def add_columns(self, costs: Floats, lower: Floats, upper: Floats, entries: csc_array | None = None) -> Ints:
        if entries is None:
            self._columns += self._lp.addMVar(len(costs), lb=lower, ub=upper, obj=costs).tolist()
        else:
            rows, values, starts = entries.indices.tolist(), entries.data.tolist(), entries.indptr.tolist()
            for cost, low, high, first, last in zip(costs, lower, upper, starts[:-1], starts[1:], strict=True):
                column = gurobipy.Column(values[first:last], [self._rows[row] for row in rows[first:last]])
                self._columns.append(self._lp.addVar(low, high, cost, column=column))
        return np.arange(len(self._columns) - len(costs), len(self._columns))

    def add_rows(self, matrix: csr_array, lower: Floats, upper: Floats) -> Ints:
        senses = np.where(lower == upper, GRB.EQUAL, GRB.LESS_EQUAL)
        columns = gurobipy.MVar.fromlist(self._columns[: matrix.shape[1]])
        self._rows += self._lp.addMConstr(matrix, columns, senses, upper).tolist()
        return np.arange(len(self._rows) - len(lower), len(self._rows))

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._set("Obj", self._columns, columns, costs)

    def set_row_uppers(self, rows: Ints, upper: Floats) -> None:
        self._set("RHS", self._rows, rows, upper)

    def solve_lp(self, seconds: float) -> LpSolution | None:
        if (status := _optimise(self._lp, seconds)) in _INFEASIBLE:
            return None
        if status == GRB.TIME_LIMIT:
            raise OutOfTimeError
        values, duals, reduced_costs = (np.array(self._lp.getAttr(name)) for name in ("X", "Pi", "RC"))
        return LpSolution(values, duals, reduced_costs, self._lp.ObjVal)

    def _set(self, attribute: str, members: list, indices: Ints, values: Floats) -> None:
        self._lp.update()
        self._lp.setAttr(attribute, [members[index] for index in indices], values.tolist())


def _optimise(model: gurobipy.Model, seconds: float) -> int:
    with _explained_errors():
        model.Params.TimeLimit = seconds
        model.optimize()
    # Gurobi catches Ctrl-C itself while it runs.
    if model.Status == GRB.INTERRUPTED:
        raise KeyboardInterrupt
    if model.Status not in (GRB.OPTIMAL, GRB.TIME_LIMIT, *_INFEASIBLE):
        message = f"Gurobi ended with its status {model.Status}. Check the job for a value of the wrong magnitude."
        raise SolveError(JobError(code="solver_error", message=message))
    return int(model.Status)
