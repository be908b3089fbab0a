"""The fast method's linear solver, on HiGHS."""

import highspy
import numpy as np
from highspy import HighsModelStatus, HighsStatus
from scipy.sparse import csc_array, csr_array

from solver_core.arrays import Floats, Ints
from solver_core.linear.interface import FEASIBILITY_TOLERANCE, LpSolution
from solver_core.schema.errors import OutOfTimeError, SolveError
from solver_core.schema.failure import JobError

_INFEASIBLE = (HighsModelStatus.kInfeasible, HighsModelStatus.kUnboundedOrInfeasible)
_SETTLED = (HighsModelStatus.kOptimal, HighsModelStatus.kTimeLimit, *_INFEASIBLE)
_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "solver": "simplex",
    "parallel": "off",
    "presolve": "off",
    "primal_feasibility_tolerance": FEASIBILITY_TOLERANCE,
    # Devex: exact steepest-edge weights would be worked out afresh after every batch of cuts.
    "simplex_dual_edge_weight_strategy": 1,
    "simplex_strategy": 1,
}
# A warm start can leave a basis that the dual simplex method cannot clean up, and so can limits that are broken many
# times over. Each of these starts afresh: with presolve, without it, and by the primal method.
_OTHER_WAYS: tuple[tuple[str, float | str], ...] = (("presolve", "on"), ("presolve", "off"), ("simplex_strategy", 4))


class HighsSolver:
    name = "highs"

    def __init__(self) -> None:
        self._lp = highspy.Highs()
        for name, value in _OPTIONS.items():
            _check(self._lp.setOptionValue(name, value))
        self.version = str(self._lp.version())

    def another(self) -> "HighsSolver":
        return HighsSolver()

    def add_columns(self, costs: Floats, lower: Floats, upper: Floats, entries: csc_array | None = None) -> Ints:
        first, count = self._lp.getNumCol(), len(costs)
        if entries is None:
            packed = np.zeros(count, dtype=np.int32), np.zeros(0, dtype=np.int32), np.zeros(0)
        else:
            packed = entries.indptr[:-1], entries.indices, entries.data
        _check(self._lp.addCols(count, costs, lower, upper, len(packed[2]), *packed))
        return np.arange(first, first + count)

    def add_rows(self, matrix: csr_array, lower: Floats, upper: Floats) -> Ints:
        first = self._lp.getNumRow()
        _check(self._lp.addRows(len(lower), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data))
        return np.arange(first, first + len(lower))

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        _check(self._lp.changeColsCost(len(columns), columns, costs))

    def set_row_uppers(self, rows: Ints, upper: Floats) -> None:
        for row, bound in zip(rows.tolist(), upper.tolist(), strict=True):
            _check(self._lp.changeRowBounds(row, -np.inf, bound))

    def solve_lp(self, seconds: float) -> LpSolution | None:
        lp = self._lp
        # The limit applies to the time of all solves together.
        lp.setOptionValue("time_limit", lp.getRunTime() + seconds)
        _run(lp)
        for name, value in _OTHER_WAYS:
            if lp.getModelStatus() not in _SETTLED:
                lp.clearSolver()
                lp.setOptionValue(name, value)
                _run(lp)
                lp.setOptionValue(name, _OPTIONS[name])
        if (status := _settled_status(lp)) in _INFEASIBLE:
            return None
        if status == HighsModelStatus.kTimeLimit:
            raise OutOfTimeError
        solution = lp.getSolution()
        values, duals, reduced_costs = map(np.array, (solution.col_value, solution.row_dual, solution.col_dual))
        return LpSolution(values, duals, reduced_costs, lp.getObjectiveValue())


def _run(model: highspy.Highs) -> None:
    """HiGHS keeps its first thread count and refuses any other. So use the caller's, or leave none behind."""
    callers = model.getThreadSchedulerNumThreads()
    model.setOptionValue("threads", callers or 1)
    try:
        model.run()
    finally:
        if not callers:
            model.resetThreadScheduler(True)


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
