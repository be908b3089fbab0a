"""The fast method's linear solver, on HiGHS."""

import highspy
import numpy as np
from highspy import HighsModelStatus, HighsStatus
from scipy.sparse import csr_array

from solver_core.arrays import Floats, Ints
from solver_core.linear.interface import FEASIBILITY_TOLERANCE, Solution
from solver_core.schema.errors import OutOfTimeError, SolveError
from solver_core.schema.failure import JobError

_INFEASIBLE = (HighsModelStatus.kInfeasible, HighsModelStatus.kUnboundedOrInfeasible)
_SETTLED = (HighsModelStatus.kOptimal, HighsModelStatus.kTimeLimit, *_INFEASIBLE)
_LP_OPTIONS = {
    "presolve": "off",
    "primal_feasibility_tolerance": FEASIBILITY_TOLERANCE,
    # Devex: exact steepest-edge weights would be worked out afresh after every batch of cuts.
    "simplex_dual_edge_weight_strategy": 1,
}
# The MILP starts from a good schedule, and is solved for its bound. HiGHS's own sub-MILPs would triple the time.
_MILP_OPTIONS = {
    "mip_rel_gap": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


class HighsSolver:
    name = "highs"

    def __init__(self) -> None:
        self._lp = _new_model(_LP_OPTIONS)
        self.version = str(self._lp.version())

    def add_columns(self, lower: Floats, upper: Floats) -> Ints:
        first = self._lp.getNumCol()
        _check(self._lp.addVars(len(lower), lower, upper))
        return np.arange(first, first + len(lower))

    def add_rows(self, matrix: csr_array, lower: Floats, upper: Floats) -> Ints:
        first = self._lp.getNumRow()
        _check(self._lp.addRows(len(lower), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data))
        return np.arange(first, first + len(lower))

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        _check(self._lp.changeColsBounds(len(columns), columns, lower, upper))

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        _check(self._lp.changeColsCost(len(columns), columns, costs))

    def set_row_uppers(self, rows: Ints, upper: Floats) -> None:
        for row, bound in zip(rows.tolist(), upper.tolist(), strict=True):
            _check(self._lp.changeRowBounds(row, -np.inf, bound))

    def solve_lp(self, seconds: float) -> Solution | None:
        lp = self._lp
        # The limit applies to the time of all solves together.
        lp.setOptionValue("time_limit", lp.getRunTime() + seconds)
        lp.run()
        if lp.getModelStatus() not in _SETTLED:
            # A warm start can leave the simplex method with a basis that it cannot clean up.
            lp.clearSolver()
            lp.setOptionValue("presolve", "on")
            lp.run()
            lp.setOptionValue("presolve", "off")
        if (status := _settled_status(lp)) in _INFEASIBLE:
            return None
        if status == HighsModelStatus.kTimeLimit:
            raise OutOfTimeError
        return Solution(np.array(lp.getSolution().col_value), lp.getObjectiveValue())

    def solve_milp(self, binaries: Ints, gap: float, start: Floats | None, seconds: float) -> Solution | None:
        # A copy, so that the LP keeps its basis.
        milp = _new_model(_MILP_OPTIONS | {"mip_abs_gap": gap, "time_limit": seconds})
        _check(milp.passModel(self._lp.getLp()))
        _check(milp.changeColsIntegrality(len(binaries), binaries, np.ones(len(binaries), dtype=np.uint8)))
        if start is not None:
            milp.setSolution(len(start), np.arange(len(start)), start)
        milp.run()
        if _settled_status(milp) in _INFEASIBLE:
            return None
        solution = milp.getSolution()
        return Solution(np.array(solution.col_value) if solution.value_valid else None, milp.getInfo().mip_dual_bound)


def _new_model(options: dict) -> highspy.Highs:
    model = highspy.Highs()
    for name, value in ({"output_flag": False, "threads": 1} | options).items():
        _check(model.setOptionValue(name, value))
    return model


def _settled_status(model: highspy.Highs) -> HighsModelStatus:
    if (status := model.getModelStatus()) not in _SETTLED:
        raise _failure(f"ended with the status '{model.modelStatusToString(status)}'")
    return status


def _check(status: HighsStatus) -> None:
    """HiGHS refuses a badly scaled row with nothing but this status to show for it."""
    if status == HighsStatus.kError:
        raise _failure("refused a part of the model")


def _failure(what: str) -> SolveError:
    message = f"HiGHS {what}. Check the job for a value of the wrong magnitude."
    return SolveError(JobError(code="solver_error", message=message))
