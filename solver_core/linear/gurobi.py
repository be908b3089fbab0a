"""The fast method's linear solver, on Gurobi."""

from collections.abc import Iterator
from contextlib import contextmanager

import gurobipy
import numpy as np
from gurobipy import GRB
from scipy.sparse import csr_array

from solver_core.arrays import Floats, Ints
from solver_core.linear.interface import FEASIBILITY_TOLERANCE, Solution
from solver_core.schema.errors import OutOfTimeError, SolveError
from solver_core.schema.failure import JobError
from solver_core.solvers import gurobi_failure

_INFEASIBLE = (GRB.INFEASIBLE, GRB.INF_OR_UNBD)


@contextmanager
def _explained_errors() -> Iterator[None]:
    try:
        yield
    except gurobipy.GurobiError as error:
        raise gurobi_failure(error) from None


class GurobiSolver:
    name = "gurobi"

    def __init__(self) -> None:
        self.version = ".".join(map(str, gurobipy.gurobi.version()))
        with _explained_errors():
            environment = gurobipy.Env(params={"OutputFlag": 0, "Threads": 1, "FeasibilityTol": FEASIBILITY_TOLERANCE})
            self._lp = gurobipy.Model(env=environment)
        self._columns: list[gurobipy.Var] = []
        self._rows: list[gurobipy.Constr] = []

    def add_columns(self, lower: Floats, upper: Floats) -> Ints:
        self._columns += self._lp.addMVar(len(lower), lb=lower, ub=upper).tolist()
        return np.arange(len(self._columns) - len(lower), len(self._columns))

    def add_rows(self, matrix: csr_array, lower: Floats, upper: Floats) -> Ints:
        """Each row is an equality, or has one bound."""
        senses = np.where(lower == upper, GRB.EQUAL, np.where(np.isinf(lower), GRB.LESS_EQUAL, GRB.GREATER_EQUAL))
        columns = gurobipy.MVar.fromlist(self._columns[: matrix.shape[1]])
        self._rows += self._lp.addMConstr(matrix, columns, senses, np.where(np.isinf(lower), upper, lower)).tolist()
        return np.arange(len(self._rows) - len(lower), len(self._rows))

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._set("LB", self._columns, columns, lower)
        self._set("UB", self._columns, columns, upper)

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._set("Obj", self._columns, columns, costs)

    def set_row_uppers(self, rows: Ints, upper: Floats) -> None:
        self._set("RHS", self._rows, rows, upper)

    def solve_lp(self, seconds: float) -> Solution | None:
        if (status := _optimise(self._lp, seconds)) in _INFEASIBLE:
            return None
        if status == GRB.TIME_LIMIT:
            raise OutOfTimeError
        return Solution(np.array(self._lp.getAttr("X")), self._lp.ObjVal)

    def solve_milp(self, binaries: Ints, gap: float, start: Floats | None, seconds: float) -> Solution | None:
        self._lp.update()
        with self._lp.copy() as milp:
            milp.Params.MIPGap, milp.Params.MIPGapAbs = 0.0, gap
            columns = milp.getVars()
            chosen = [columns[index] for index in binaries]
            milp.setAttr("VType", chosen, [GRB.INTEGER] * len(chosen))
            if start is not None:
                milp.setAttr("Start", columns, start.tolist())
            if _optimise(milp, seconds) in _INFEASIBLE:
                return None
            return Solution(np.array(milp.getAttr("X")) if milp.SolCount else None, milp.ObjBound)

    def _set(self, attribute: str, members: list, indices: Ints, values: Floats) -> None:
        self._lp.update()
        self._lp.setAttr(attribute, [members[index] for index in indices], values.tolist())


def _optimise(model: gurobipy.Model, seconds: float) -> int:
    with _explained_errors():
        model.Params.TimeLimit = seconds
        model.optimize()
    if model.Status not in (GRB.OPTIMAL, GRB.TIME_LIMIT, *_INFEASIBLE):
        message = f"Gurobi ended with its status {model.Status}. Check the job for a value of the wrong magnitude."
        raise SolveError(JobError(code="solver_error", message=message))
    return int(model.Status)
