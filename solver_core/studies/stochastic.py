"""Two-stage stochastic programming beside the robust schedule: the paper's Tables VI and VII."""

from dataclasses import dataclass
from statistics import fmean

import numpy as np

from solver_core.arrays import Bools, Floats, Ints
from solver_core.fast.method import FastMethod
from solver_core.fast.point import Point
from solver_core.fast.scenarios import Scenarios
from solver_core.fast.setting import Setting
from solver_core.network.flow import Flow
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.problem import Problem
from solver_core.proof.certificate import Certificate
from solver_core.proof.survey import Findings, Survey
from solver_core.results.replay import device_faults
from solver_core.results.risk import measure_risk
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.result import Risk
from solver_core.schema.study import Stochastic
from solver_core.schema.study_result import RunSummary, StochasticResult, StochasticRow
from solver_core.solvers import choose_solver
from solver_core.solving.attempt import Attempt
from solver_core.studies.series import SolveSeries
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import ErrorSet

# With the job's seed, the scenario count and the run, this names a stream of random days that nothing else draws from.
_SCENARIO_STREAM = 2


class SampledDays:
    """The fast master's second stage as an expectation: the mean losses of some days, and their limits on each."""

    def __init__(self, steps: Ints, errors: Errors) -> None:
        self._steps, self._errors = steps, errors

    def first_scenarios(self, problem: Problem, idle: Survey) -> Scenarios:
        scenarios = Scenarios(problem, averaged=True)
        scenarios.add(self._steps, self._errors, idle.forecast.state.take(self._steps, axis=-1))
        return scenarios

    def add_scenarios(self, setting: Setting, point: Point, worthwhile: float) -> tuple[float, int]:
        """All of them are known from the start."""
        return 0.0, 0

    def doubts(self, setting: Setting, survey: Survey) -> tuple[Findings, Bools]:
        """Every day is replayed, so that nothing is left to prove."""
        flow = self._replay(survey)
        excess = survey.grid.limits.excess(flow.readings(), self._steps)
        limits, cases = survey.grid.limits.worst_of_groups(np.maximum(excess, flow.collapsed), LIMIT_TOLERANCE)
        found, errors = excess[limits, cases], self._errors.take(cases)
        doubts = Findings(
            limits, self._steps[cases], errors.theta, errors.shared, errors.bands, found, found, flow.reach[cases]
        )
        return doubts, np.zeros(len(cases), dtype=bool)

    def certify(self, setting: Setting, survey: Survey, doubts: Findings, loss_slack_kw: Floats) -> Certificate:
        loss_kw = np.bincount(self._steps, self._replay(survey).loss_kw()) / np.bincount(self._steps)
        return Certificate(loss_kw, safe=not len(doubts), proved=not len(doubts))

    def _replay(self, survey: Survey) -> Flow:
        return ErrorSet(survey.demand, survey.actions.take(self._steps)).flow(self._errors)


def sampled_days(problem: Problem, days: int, run: int) -> tuple[Ints, Errors]:
    """Each case's step and errors, drawn as the risk's random days are but from a stream of its own."""
    generator = np.random.default_rng([problem.job.options.seed, _SCENARIO_STREAM, days, run])
    nodes, shared, bands = problem.demand.error_sizes
    theta, places = (generator.uniform(-1, 1, (size, problem.steps * days)) for size in (nodes, bands))
    daily = np.tile(generator.uniform(-1, 1, (shared, days)), problem.steps)
    return np.repeat(problem.all_steps, days), Errors(theta, daily, places)


def solve_for_days(series: SolveSeries, steps: Ints, errors: Errors) -> Attempt:
    return series.attempt(
        series.problem,
        FastMethod(series.problem, choose_solver(series.job.options), series.clock, SampledDays(steps, errors)),
    )


@dataclass(frozen=True)
class _Run:
    risk: Risk
    gap: float
    seconds: float


def compare_with_stochastic(series: SolveSeries, study: Stochastic) -> StochasticResult:
    robust = _summary(series, None, 1)
    rows = [
        StochasticRow(scenarios=days, **dict(_summary(series, days, study.runs)))
        for days in sorted(set(study.scenarios))
    ]
    return StochasticResult(rows=rows, robust=robust, **series.ending())


def _summary(series: SolveSeries, days: int | None, runs: int) -> RunSummary:
    """Schedule for this many sampled days, or robustly for None, in as many of the runs as there is time for."""
    problem, options = series.problem, series.job.options
    done, infeasible = [], 0
    for run in range(runs):
        if not series.has_time():
            break
        began_s = series.clock.elapsed_s()
        attempt = series.attempt(problem) if days is None else solve_for_days(series, *sampled_days(problem, days, run))
        seconds = series.clock.elapsed_s() - began_s
        if (best := attempt.progress.best) is None:
            infeasible += attempt.termination != "time_limit"
            continue
        if faults := device_faults(problem, best.dispatch):
            message = f"A schedule failed its replay, so the study is withheld: {'; '.join(faults)}."
            raise SolveError(JobError(code="replay_failed", message=message))
        series.warn(attempt.method.warnings())
        risk = measure_risk(problem, best.dispatch, options.seed, series.clock, correlated=False)
        done.append(_Run(risk, attempt.progress.gap, seconds))
    if not done:
        return RunSummary(runs=0, infeasible_runs=infeasible)
    pocvs, costs = (
        [run.risk.pocv for run in done],
        [run.risk.mean_cost for run in done if run.risk.mean_cost is not None],
    )
    return RunSummary(
        runs=len(done),
        infeasible_runs=infeasible,
        pocv_mean=fmean(pocvs),
        pocv_min=min(pocvs),
        pocv_max=max(pocvs),
        mean_cost=fmean(costs) if costs else None,
        largest_gap=max(run.gap for run in done),
        mean_seconds=fmean(run.seconds for run in done),
    )
