"""Two-stage stochastic programming beside the robust schedule: the paper's Tables VI and VII."""

from dataclasses import dataclass
from statistics import fmean

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats
from solver_core.fast.master import Master, Point
from solver_core.fast.method import FastMethod
from solver_core.fast.second_stage import ScenarioCuts
from solver_core.network.feeder import LIMIT_TOLERANCE, LOSSES
from solver_core.problem import Problem
from solver_core.proof.certificate import Certificate
from solver_core.results.replay import device_faults
from solver_core.results.risk import sample_risk
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.result import Risk
from solver_core.schema.study import Stochastic
from solver_core.schema.study_result import RunSummary, StochasticResult, StochasticRow
from solver_core.studies.series import Attempt, SolveSeries

# With the job's seed, the scenario count and the run, this names a stream of random days that nothing else draws from.
_SCENARIO_STREAM = 2
# Cuts are met only to the limits' own tolerance.
_MARGIN = 10 * LIMIT_TOLERANCE


class SampledDays:
    """The fast master's second stage as an expectation: the mean losses of some days, and their limits on each."""

    branches = True

    def __init__(self, master: Master, theta: list[Floats]) -> None:
        """theta[f] is (nodes, steps, days)."""
        self._problem = problem = master.problem
        self._days = theta[0].shape[2] if theta else 1
        self._theta = [errors.reshape(len(errors), -1) for errors in theta]
        self._steps = np.repeat(problem.all_steps, self._days)
        self.cuts = ScenarioCuts(master, group_size=self._days)

    def add_scenarios(self, point: Point | None, tolerance_kw: Floats) -> int:
        """All of them are known from the start."""
        if point is not None:
            return 0
        loss_kw, broken = self._replay(self._problem.no_power_kva)
        self.cuts.add_loss_rows(self._problem.all_steps, self._theta, loss_kw, None)
        # The rows of losses bring no scenario of a feeder that has no terminal.
        for index, cases in enumerate(broken):
            if cases.any():
                self.cuts.add_limit_scenarios(index, self._steps[cases], self._theta[index][:, cases])
        return len(self._steps)

    def set_margins(self, power_kva: Complexes) -> None:
        for loaded, cuts in zip(self._problem.feeders, self.cuts.limits, strict=True):
            cuts.margins[:] = _MARGIN if len(loaded.terminals) else 0.0

    def finds_more(self, power_kva: Complexes) -> bool:
        """The master holds every sampled day from the start."""
        return False

    def certify(self, power_kva: Complexes, loss_slack_kw: Floats) -> tuple[Certificate, bool]:
        """Every day is replayed, so that nothing is left to prove."""
        loss_kw, broken = self._replay(power_kva)
        safe = not any(cases.any() for cases in broken)
        return Certificate((), loss_kw.sum(axis=0) + self._problem.grid.source_loss_kw, safe, safe), False

    def _replay(self, power_kva: Complexes) -> tuple[Floats, list[Bools]]:
        """The mean losses (feeders, steps), and for each feeder which cases break a limit."""
        loss_kw, broken = np.zeros((len(self._theta), self._problem.steps)), []
        for index, (loaded, theta) in enumerate(zip(self._problem.feeders, self._theta, strict=True)):
            flow = loaded.flow(power_kva, self._steps, theta)
            readings = flow.readings()
            loss_kw[index] = readings[LOSSES].reshape(-1, self._days).mean(axis=1)
            broken.append(flow.collapsed | (loaded.feeder.limits.excess(readings) > LIMIT_TOLERANCE).any(axis=0))
        return loss_kw, broken


def sampled_errors(problem: Problem, days: int, run: int) -> list[Floats]:
    """For each feeder, θ (nodes, steps, days), drawn as the risk's days are but from a stream of its own."""
    generator = np.random.default_rng([problem.job.options.seed, _SCENARIO_STREAM, days, run])
    return [generator.uniform(-1, 1, (loaded.feeder.size, problem.steps, days)) for loaded in problem.feeders]


def solve_for_days(series: SolveSeries, theta: list[Floats]) -> Attempt:
    master = Master(series.problem, series.solver_name, series.clock)
    return series.attempt(series.problem, FastMethod(SampledDays(master, theta)))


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
        if days is None:
            attempt = series.attempt(problem, series.method(problem))
        else:
            attempt = solve_for_days(series, sampled_errors(problem, days, run))
        seconds = series.clock.elapsed_s() - began_s
        if (best := attempt.progress.best) is None:
            infeasible += attempt.termination != "time_limit"
            continue
        if faults := device_faults(problem, best.dispatch):
            message = f"A schedule failed its replay, so the study is withheld: {'; '.join(faults)}."
            raise SolveError(JobError(code="replay_failed", message=message))
        series.warn(attempt.method.warnings())
        risk = sample_risk(problem, best.dispatch, options.risk_samples, options.seed)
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
