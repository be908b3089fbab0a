"""Gurobi or SCIP, for mixed-integer second-order cone programs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from solver_core.clock import Clock
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.solvers import gurobi_failure

_OPTIONS: dict[str, dict[str, Any]] = {
    "gurobi": {"OutputFlag": 0, "FeasibilityTol": 1e-7, "IntFeasTol": 1e-7, "BarQCPConvTol": 1e-8},
    # SCIP holds the interpreter's lock, so output that filled Pyomo's pipe would block it for good.
    "scip": {
        "display/verblevel": 0,
        "numerics/feastol": 1e-7,
        "constraints/nonlinear/tightenlpfeastol": False,
        "nlpi/ipopt/optfile": str(Path(__file__).with_name("ipopt.opt")),
    },
}
_NO_SOLUTION = (TerminationCondition.provenInfeasible, TerminationCondition.infeasibleOrUnbounded)


@dataclass(frozen=True)
class SolveReport:
    """`value` is the objective of the solution that the model now holds, if any. `bound` is the solver's own."""

    value: float | None
    bound: float | None
    infeasible: bool
    cut_short: bool


class Backend:
    def __init__(self, name: str, clock: Clock) -> None:
        self.name, self.clock = name, clock

    def version(self) -> str:
        if self.name == "gurobi":
            import gurobipy

            return ".".join(map(str, gurobipy.gurobi.version()))
        import pyscipopt

        model = pyscipopt.Model()
        return f"{model.getMajorVersion()}.{model.getMinorVersion()}.{model.getTechVersion()}"

    def cone(self, entries: Sequence[Any], radius: Any) -> Any:
        """‖entries‖ ≤ radius, for a non-negative variable `radius`.

        Gurobi recognises the squared form. SCIP would apply its tolerance to the squares, and so miss the apex by
        that tolerance's root.
        """
        squares = sum(entry**2 for entry in entries)
        return squares <= radius**2 if self.name == "gurobi" else pyo.sqrt(squares) <= radius

    def solve(self, model: pyo.ConcreteModel, rel_gap: float, abs_gap: float, most_s: float = math.inf) -> SolveReport:
        """Stop at either gap, after `most_s`, or at the job's time limit."""
        if self.name == "scip":
            return self._solve(model, rel_gap, abs_gap, most_s)
        from gurobipy import GurobiError

        try:
            return self._solve(model, rel_gap, abs_gap, most_s)
        except GurobiError as error:
            raise gurobi_failure(error) from None

    def _solve(self, model: pyo.ConcreteModel, rel_gap: float, abs_gap: float, most_s: float) -> SolveReport:
        self.clock.remaining_s()
        solver = SolverFactory(f"{self.name}_persistent")
        # The model is handed over first, so that the time which that takes counts against the limit.
        solver.set_instance(model)
        for update in solver.config.auto_updates:
            solver.config.auto_updates[update] = False
        results = solver.solve(
            model,
            time_limit=min(most_s, self.clock.remaining_s()),
            rel_gap=rel_gap,
            abs_gap=abs_gap,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=_OPTIONS[self.name],
        )
        ending, bound = results.termination_condition, results.objective_bound
        if ending == TerminationCondition.interrupted:
            raise KeyboardInterrupt
        solved = results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible)
        infeasible, cut_short = ending in _NO_SOLUTION, ending == TerminationCondition.maxTimeLimit
        if not (solved or infeasible or cut_short):
            message = f"{self.name} stopped with no solution ({ending.name}). Try options.method 'fast'."
            raise SolveError(JobError(code="solver_error", message=message))
        if solved:
            results.solution_loader.load_vars()
        has_bound = not infeasible and bound is not None and abs(bound) < 1e19
        return SolveReport(
            results.incumbent_objective if solved else None, bound if has_bound else None, infeasible, cut_short
        )
