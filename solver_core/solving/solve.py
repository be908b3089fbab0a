"""From a valid job to its result, or to the reason that it has none."""

import math
from collections.abc import Callable

from solver_core.ccg import Method, OnIteration, run_ccg
from solver_core.clock import Clock
from solver_core.fast.method import FastMethod
from solver_core.problem import Problem, build_problem
from solver_core.results.reporting import build_result
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.job import Job, Options
from solver_core.schema.result import CurtailedEnergy, Result
from solver_core.solvers import choose_solver
from solver_core.solving.infeasibility import explain_infeasibility
from solver_core.uncertainty.fitting import fit_uncertainty

MethodFactory = Callable[[Problem, str, Clock], Method]


def method_factory(options: Options) -> MethodFactory:
    if options.method == "paper":
        from solver_core.paper.method import PaperMethod

        return PaperMethod
    return FastMethod


def solve_job(job: Job, on_iteration: OnIteration | None = None) -> Result:
    """Raises InfeasibleError, or SolveError if time runs out before any safe schedule is found."""
    solver_name, make_method = choose_solver(job.options), method_factory(job.options)
    clock = Clock(job.options.time_limit_s)
    job, fitted = fit_uncertainty(job)
    problem = build_problem(job)
    method = make_method(problem, solver_name, clock)
    progress, termination = run_ccg(method, job.options.gap, job.options.gap_money, clock, on_iteration)
    if progress.best is not None:
        result = build_result(problem, method, progress, termination, clock)
        result.fitted_uncertainty = fitted
        return with_curtailed_energy(result, problem, clock)
    if termination == "time_limit":
        message = (
            f"No safe schedule was found within the time limit of {clock.limit_s:g} s. The job has not been shown to "
            "be infeasible; raise options.time_limit_s."
        )
        raise SolveError(JobError(code="time_limit", message=message))
    raise explain_infeasibility(problem, method, clock)


def with_curtailed_energy(result: Result, problem: Problem, clock: Clock) -> Result:
    """Add what the caps take from the forecast, beside what they would take with no device, if there is time."""
    if not result.curtailment:
        return result
    with_kwh = problem.step_hours * sum(sum(caps.curtailed_kw) for caps in result.curtailment)
    without_kwh: float | None = with_kwh
    if problem.job.devices:
        bare = build_problem(problem.job.model_copy(update={"devices": []})).with_budget(problem.budget)
        best = run_ccg(FastMethod(bare, result.solver.name, clock), math.inf, 0.0, clock)[0].best
        without_kwh = (
            None if best is None else problem.step_hours * bare.curtailables.curtailed_kw(best.dispatch.cap_kw).sum()
        )
    result.curtailed_energy = CurtailedEnergy(with_devices_kwh=with_kwh, without_devices_kwh=without_kwh)
    result.solver.seconds = clock.elapsed_s()
    return result
