"""From a valid job to its result, or to the reason that it has none."""

from collections.abc import Callable

from solver_core.ccg import Method, OnIteration, run_ccg
from solver_core.clock import Clock
from solver_core.fast.method import FastMethod
from solver_core.problem import Problem, build_problem
from solver_core.results.reporting import build_result
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.job import Job, Options
from solver_core.schema.result import Result
from solver_core.solvers import choose_solver
from solver_core.solving.infeasibility import explain_infeasibility

MethodFactory = Callable[[Problem, str, Clock], Method]


def method_factory(options: Options) -> MethodFactory:
    if options.method == "paper":
        from solver_core.paper.method import PaperMethod

        return PaperMethod
    return FastMethod.robust


def solve_job(job: Job, on_iteration: OnIteration | None = None) -> Result:
    solver_name, make_method = choose_solver(job.options), method_factory(job.options)
    clock = Clock(job.options.time_limit_s)
    problem = build_problem(job)
    return solve_problem(problem, make_method(problem, solver_name, clock), clock, on_iteration)


def solve_problem(problem: Problem, method: Method, clock: Clock, on_iteration: OnIteration | None = None) -> Result:
    """Raises InfeasibleError, or SolveError if time runs out before any safe schedule is found."""
    progress, termination = run_ccg(method, problem.job.options.gap, clock, on_iteration)
    if progress.best is not None:
        return build_result(problem, method, progress, termination, clock)
    if termination == "time_limit":
        message = (
            f"No safe schedule was found within the time limit of {clock.limit_s:g} s. The job has not been shown to "
            "be infeasible; raise options.time_limit_s."
        )
        raise SolveError(JobError(code="time_limit", message=message))
    raise explain_infeasibility(problem, method, clock)
