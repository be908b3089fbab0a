"""Stochastic programming, against a general-purpose optimiser and against order statistics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from solver_core import InvalidJobError, parse_job, solve
from solver_core.clock import Clock
from solver_core.network.grid import LOSSES
from solver_core.studies.series import SolveSeries
from solver_core.studies.stochastic import sampled_days, solve_for_days
from solver_core.uncertainty.error_set import ErrorSet
from tests.studies.study_jobs import changed, congested, study


def expected_cost_by_slsqp(problem, errors, step):
    """One step's least mean cost over the days, with both converters on and exact power flows."""
    steps, terminals = np.full(len(errors), step), problem.fleet.terminals

    def state(x):
        power_kva = np.repeat(100 * (x[:2] + 1j * x[2:])[:, None], problem.steps, axis=1)
        actions = replace(problem.demand.idle(steps), injection_kva=power_kva[:, steps])
        readings = ErrorSet(problem.demand, actions).flow(errors).readings()
        own_kw = terminals.loss_kw(True, power_kva)[:, step].sum()
        loss_kw, excess = own_kw + readings[LOSSES].mean(), problem.grid.limits.excess(readings, steps).ravel()
        room = np.append(-100 * excess, 1 - np.abs(power_kva[:, step]) / terminals.rating_kva[:, 0])
        return loss_kw, power_kva[:, step].real.sum() + own_kw, room

    constraints = [{"type": "eq", "fun": lambda x: state(x)[1]}, {"type": "ineq", "fun": lambda x: state(x)[2]}]
    best = minimize(lambda x: state(x)[0], [1, -1, 1, 1], method="SLSQP", constraints=constraints, tol=1e-8)
    assert best.success
    return problem.loss_price[step] * best.fun


def test_the_bounds_hold_the_optimum_that_slsqp_finds():
    job = congested()
    for terminal in job["devices"][0]["terminals"]:
        terminal["loss"] = {"c0": 0}
    series = SolveSeries(parse_job(job), None)
    steps, errors = sampled_days(series.problem, 7, run=0)
    progress = solve_for_days(series, steps, errors).progress

    optimum = sum(expected_cost_by_slsqp(series.problem, errors.take(steps == step), step) for step in range(2))
    assert progress.lower - 1e-6 <= optimum <= progress.best.upper + 1e-6
    assert progress.gap <= 0.001


@pytest.mark.slow
def test_the_mean_pocv_is_that_of_a_new_day_being_the_worst_so_far():
    """One limit binds in one step, so a schedule for N days fails on about 1 day in N + 1."""
    result = study(congested(100, risk_samples=300, gap=0.005), "stochastic", scenarios=[3, 30], runs=25)

    few, many = result.rows
    assert (few.scenarios, few.runs + few.infeasible_runs, many.scenarios) == (3, 25, 30)
    assert few.pocv_mean == pytest.approx(1 / 4, abs=0.1)
    assert many.pocv_mean == pytest.approx(1 / 31, abs=0.02)
    assert few.pocv_min < few.pocv_mean < few.pocv_max
    assert few.mean_cost < many.mean_cost


def test_the_robust_row_is_the_jobs_own_solve_and_the_seed_fixes_the_rest():
    def pocvs(seed):
        result = study(congested(seed=seed), "stochastic", scenarios=[2], runs=3)
        return result.robust.pocv_mean, result.rows[0].pocv_mean

    assert pocvs(1)[0] == solve(congested(seed=1)).risk.pocv
    assert pocvs(1) == pocvs(1)
    assert pocvs(1)[1] != pocvs(2)[1]


@pytest.mark.parametrize("terminal_bus", ["a2", "b1"])
def test_runs_with_no_schedule_are_counted_whether_or_not_the_feeder_has_a_terminal(terminal_bus):
    job = congested(70)
    job["devices"][0]["terminals"][0]["bus"] = terminal_bus
    result = study(job, "stochastic", scenarios=[2], runs=2)
    assert [(row.runs, row.infeasible_runs, row.pocv_mean) for row in (*result.rows, result.robust)] == [
        (0, 2, None),
        (0, 1, None),
    ]


def test_the_time_limit_covers_all_runs(monkeypatch):
    def run_out_at_the_second_row(iteration):
        if iteration.scenarios >= 100:
            monkeypatch.setattr(Clock, "elapsed_s", lambda clock: clock.limit_s)

    result = study(congested(), "stochastic", run_out_at_the_second_row, scenarios=[2, 50], runs=2)
    assert result.termination == "time_limit"
    assert [(row.runs, row.infeasible_runs) for row in result.rows] == [(2, 0), (0, 0)]


def test_every_reason_that_it_cannot_run_is_listed():
    job = changed(congested(method="paper", risk_samples=0), uncertainty={"budget": "auto", "target_pocv": 0.1})
    with pytest.raises(InvalidJobError) as caught:
        study(job | {"devices": []}, "stochastic")
    fields = {fault.field for fault in caught.value.faults}
    assert fields == {"uncertainty.budget", "options.risk_samples", "options.method", "devices"}
