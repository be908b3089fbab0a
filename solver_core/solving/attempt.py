"""The one way to solve a problem: every schedule, study and diagnosis goes through `solve_problem`."""

from dataclasses import dataclass

import numpy as np

from solver_core.ccg import Method, OnIteration, Progress, StopRule, Termination, run_ccg
from solver_core.clock import Clock
from solver_core.fast.method import FastMethod
from solver_core.problem import Problem
from solver_core.solvers import choose_solver

# A round's work grows with the steps, the devices and the network. This much of it may pass with no progress.
_IDLE_DEVICE_STEPS, _NODES_PER_DEVICE = 2400, 300
_LEAST_IDLE_ROUNDS, _MOST_IDLE_ROUNDS = 12, 120


@dataclass(frozen=True)
class Attempt:
    """One solve. It has a schedule if `progress.best` is set."""

    problem: Problem
    method: Method
    progress: Progress
    termination: Termination


def solve_problem(
    problem: Problem,
    clock: Clock,
    on_iteration: OnIteration | None = None,
    method: Method | None = None,
    any_will_do: bool = False,
) -> Attempt:
    """To the gap in the problem's options, or to the first proved schedule, by their method unless one is given."""
    method, options = method or choose_method(problem, clock), problem.job.options
    work = problem.steps * (max(len(problem.fleet.ids), 1) + problem.grid.size // _NODES_PER_DEVICE)
    idle_rounds = int(np.clip(_IDLE_DEVICE_STEPS / work, _LEAST_IDLE_ROUNDS, _MOST_IDLE_ROUNDS))
    rule = StopRule(np.inf if any_will_do else options.gap, options.gap_money, idle_rounds)
    return Attempt(problem, method, *run_ccg(method, rule, clock, on_iteration))


def choose_method(problem: Problem, clock: Clock) -> Method:
    solver_name = choose_solver(problem.job.options)
    if problem.job.options.method == "paper":
        from solver_core.paper.method import PaperMethod

        return PaperMethod(problem, solver_name, clock)
    return FastMethod(problem, solver_name, clock)


def fast_method(problem: Problem, clock: Clock) -> FastMethod:
    """For the solves that explain a result, which the fast method does whichever method the job names."""
    options = problem.job.options
    return FastMethod(problem, choose_solver(options) if options.method == "fast" else "highs", clock)
