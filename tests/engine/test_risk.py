"""The Monte Carlo risk, against a probability known in closed form and against a nodal power flow."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.jobs import substation
from solver_core import parse_job, solve
from solver_core.problem import build_problem
from solver_core.proof.survey import Survey
from solver_core.results.trial_step import TrialStep, replay_step
from solver_core.uncertainty.error_set import ErrorSet
from solver_core.uncertainty.sampling import RandomDays
from tests.engine.physics import NodalModel
from tests.jobs import random_job, two_lines, with_rich_errors


def one_load(theta_at_limit, samples, seed=0):
    """One load, whose cable reaches its limit at this θ in each of two steps."""
    job = two_lines((50, 70), devices=[], forecast={"loads": [{"bus": "a2", "p_kw": 1500}]})
    job["uncertainty"] = {"budget": 0, "deviation": 0.2}
    limit_a = NodalModel(job).flows(0, np.full((1, 5), theta_at_limit))[2]["s-a1"].max()
    job["network"]["branches"][0]["max_current_a"] = limit_a
    return job | {"options": {"risk_samples": samples, "seed": seed}}


def test_pocv_and_mean_cost_match_their_expectations():
    job = one_load(0.5, 20_000)
    risk = solve(job).risk
    assert risk.pocv == pytest.approx(1 - 0.75**2, abs=4 * 0.5 / np.sqrt(20_000))
    assert binom.cdf(round(risk.pocv * 20_000), 20_000, risk.pocv_upper_95) == pytest.approx(0.05)
    mean_kw = NodalModel(job).flows(0, np.linspace(-1, 1, 2001)[:, None] * np.ones(5))[0].mean()
    assert risk.mean_cost == pytest.approx(0.12 * mean_kw, rel=0.005)


def test_no_violation_still_leaves_a_confidence_bound():
    risk = solve(one_load(1.01, 1000)).risk
    assert (risk.pocv, risk.pocv_upper_95) == (0, pytest.approx(1 - 0.05 ** (1 / 1000)))


def test_the_seed_decides_the_days():
    first, again, other = (solve(one_load(0.5, 300, seed)).risk for seed in (1, 1, 2))
    assert first == again != other


def test_single_precision_decides_nothing_near_a_limit():
    job = one_load(0.5, 0)
    problem = build_problem(parse_job(job))
    theta = 0.5 + np.array([-0.9, -1e-3, -2e-6, 0, 2e-6, 1e-3, 0.4])
    errors = ErrorSet(problem.demand, problem.demand.idle(np.array([0])))
    demand = errors.net_demand(replace(problem.demand.no_errors(7), theta=np.tile(theta, (5, 1))))
    broken, loss_kw = replay_step(problem.grid, 0, demand, np.ones((1, 7)), errors.flow().state)
    assert broken.tolist() == [False] * 4 + [True] * 3
    assert loss_kw == pytest.approx(NodalModel(job).flows(0, theta[:, None] * np.ones(5))[0], rel=2e-5)


def test_a_day_that_collapses_is_a_violation_with_no_cost():
    job = two_lines((50,), devices=[], forecast={"loads": [{"bus": "a1", "p_kw": 20_000}]})
    job |= {"uncertainty": {"deviation": 0.5}, "options": {"risk_samples": 2000}}
    for bus in job["network"]["buses"]:
        bus["v_min_pu"] = 0
    nose_kw = 1e3 * 11**2 / (2 * (1.2 + np.hypot(1.2, 0.8)))
    risk = solve(job).risk
    assert risk.pocv == pytest.approx((30_000 - nose_kw) / 20_000, abs=0.04)
    assert 0 < risk.mean_cost < 0.05 * nose_kw


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(("days", "near_slope", "deviation"), [(1, 0.02, 0.2), (7, 0.02, 0.2), (1, 0.95, 0.02)])
def test_drawing_only_the_near_errors_changes_no_days_verdict(days, near_slope, deviation, correlated, monkeypatch):
    """With narrow errors the tangent is nearly exact, so the far ones decide some days."""
    monkeypatch.setattr("solver_core.results.trial_step._NEAR_SLOPE", near_slope)
    monkeypatch.setattr("solver_core.results.trial_step._BLOCK_NODES", 3)
    job = substation(1000) | {"devices": [], "uncertainty": {"deviation": deviation}}
    job["network"]["sources"][0]["v_deviation_pu"] = deviation / 100
    head = job["network"]["branches"][0]
    grid = (problem := build_problem(parse_job(job))).grid
    meter = next(meter for meter, (name, _) in grid.ammeters.items() if name == head["id"])
    forecast = Survey(problem.demand, problem.demand.idle()).forecast
    head["max_current_a"] = (1 + deviation / 70) * np.sqrt(forecast.readings()[meter].max())
    problem = build_problem(parse_job(job)).with_budget(1000)
    survey = Survey(problem.demand, problem.demand.idle())
    step = int(survey.excess().max(axis=0).argmax())
    trial, verdicts = TrialStep(survey, step, np.flatnonzero(survey.excess()[:, step] > 0), True), []
    runs = [range(3, 70), range(501, 1002)]
    for seed in range(200 // days):
        drawn = RandomDays(problem.demand, (seed,), days, correlated)
        whole, some = drawn.errors(step), drawn.errors(step, runs)
        assert (some.theta == whole.theta[np.concatenate(runs)]).all() and (some.bands == whole.bands).all()
        verdicts += trial.broken_on(drawn, np.arange(days)).tolist()
        assert verdicts[-days:] == trial.broken(whole).tolist()
    assert trial._near is not None and 10 < sum(verdicts) < 180


@pytest.mark.parametrize(("seed", "is_rich"), [*((seed, True) for seed in (0, 2, 3, 4, 5)), (2, False), (5, False)])
def test_the_screens_decide_each_day_as_a_nodal_power_flow_does(seed, is_rich):
    """The box clears limits and steps, and tangents clear days. Neither may change a verdict."""
    job = random_job(seed, shunts=seed % 2 == 0) | {"devices": []}
    job = with_rich_errors(job, seed) if is_rich else job
    job["uncertainty"]["budget"] = 99
    problem, model, counts = build_problem(parse_job(job)), NodalModel(job), []
    survey, nodes = Survey(problem.demand, problem.demand.idle()), [problem.grid.node_of[bus] for bus in model.index]
    for step in range(problem.steps):
        point = RandomDays(problem.demand, (seed,), 400).errors(step)
        _, v_pu, currents_a = model.flows(
            step, np.vstack([point.theta[nodes], point.shared, point.bands]).T.astype(float)
        )
        expected, limits = model.excess(step, v_pu, currents_a) > 0, np.flatnonzero(survey.excess()[:, step] > 0)
        for tangents in (False, True) if len(limits) else ():
            assert TrialStep(survey, step, limits, tangents).broken(point).tolist() == expected.tolist()
        assert len(limits) or not expected.any()
        counts.append(expected.sum())
    assert any(0 < count < 400 for count in counts)
