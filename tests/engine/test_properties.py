"""What must hold on any network: seeded random ones, with generation and reverse flow, against enumeration."""

from itertools import product

import numpy as np
import pytest

from solver_core import InfeasibleError, parse_job, solve
from solver_core.clock import Clock
from solver_core.fast.convergence import curved_kw, loss_cuts
from solver_core.fast.second_stage import WorstCases
from solver_core.fast.start import start
from solver_core.linear.interface import open_solver
from solver_core.network.grid import LOSSES
from solver_core.problem import build_problem
from solver_core.proof.survey import Survey
from solver_core.uncertainty.demand import Errors
from tests.engine.physics import NodalModel, assert_physical, assert_safe
from tests.jobs import random_job, regulated, with_rich_errors


def varied_job(seed, **changes):
    job = random_job(seed, shunts=seed % 3 == 0)
    return job | {section: job[section] | values for section, values in changes.items()}


def rich_job(seed):
    job = with_rich_errors(random_job(seed, buses=5, steps=3, shunts=seed % 4 < 2), seed)
    job["uncertainty"]["budget"] = 1 + seed % 2
    return regulated(job, ("hv", "lv")[seed % 8 // 4], tap_ratio_max=1.05) if seed % 4 == 1 else job


def outcome(job):
    try:
        return solve(job)
    except InfeasibleError as failure:
        return failure.error


def errors_in_the_set(model, step, random):
    """Every vertex, and points between them: where ratings clip, the worst case spreads its budget thinly."""
    vertices = model.vertices(step)
    weights = random.dirichlet([0.5] * 4, 400)
    between = np.einsum("ck,ckb->cb", weights, random.choice(vertices, (400, 4)))
    theta, aligned = between[:, : len(model.index)], between.copy()
    aligned[:, : len(model.index)] = np.abs(theta) * random.choice([-1, 1], (400, 1))
    aligned[:, len(model.index) :] = random.choice(vertices, 400)[:, len(model.index) :]
    return np.vstack([vertices, between, aligned])


def point_of(model, causes):
    shared = {error.id: len(model.index) + at for at, error in enumerate(model.job.uncertainty.shared)}
    bands = {band[0]: len(model.index) + len(shared) + at for at, band in enumerate(model.bands)}
    point = np.zeros((1, model.width))
    for cause in causes:
        point[0, {"bus": model.index, "shared": shared}.get(cause.kind, bands)[cause.bus]] = cause.theta
    return point


def seeded(make, seeds):
    """The first six seeds hold every kind of job. CI runs the rest too."""
    return [pytest.param(make, seed, marks=pytest.mark.slow if seed >= 6 else ()) for seed in seeds]


JOBS = [*seeded(varied_job, range(12)), *seeded(rich_job, range(12))]


@pytest.mark.parametrize("from_anywhere", [False, True], ids=["from the worst case", "from any point"])
@pytest.mark.parametrize(("make", "seed"), JOBS)
def test_no_point_of_the_set_takes_a_reading_beyond_its_proved_bounds(make, seed, from_anywhere, monkeypatch):
    """The bound must hold whatever the search finds, or it would only repeat the search."""
    job, random = make(seed), np.random.default_rng(seed)
    problem, model = build_problem(parse_job(job)), NodalModel(job)

    def any_point(errors, forecast, meters, weights):
        point = Errors(*(random.choice([-1.0, 0.0, 1.0], (size, len(errors))) for size in problem.demand.error_sizes))
        point.theta[:] *= np.minimum(errors.budget / np.maximum(np.abs(point.theta).sum(axis=0), 1), 1)
        return point, errors.flow(point)

    if from_anywhere:
        monkeypatch.setattr("solver_core.proof.radial.bound._SHARES_OF_RIVAL", (0.5, 0.0))
        monkeypatch.setattr("solver_core.proof.branching._MOST_CUTS", 1)
        monkeypatch.setattr("solver_core.proof.branching.worst_errors", any_point)
    survey, grid = Survey(problem.demand, problem.demand.idle()), problem.grid
    assert survey.box.exists.all()
    meters, sides, steps = np.array(list(product(range(len(survey.forecast.readings())), (1, -1), problem.all_steps))).T
    slack = 2e-3 * np.abs(survey.forecast.readings()[meters, steps]) * np.where(meters == meters.max(), 1, 10)
    survey.readings(
        meters, steps, meters, 1.0 * sides, 0.0 * sides, goal=-np.inf, slack=slack * (sides > 0) + 1e9 * (sides < 0)
    )
    for step, (lowest, highest) in enumerate(np.transpose(survey.ranges, (2, 0, 1))):
        losses_kw, v_pu, currents_a = model.flows(step, errors_in_the_set(model, step, random))
        assert lowest[LOSSES] * (1 - 1e-9) <= losses_kw.min() and losses_kw.max() <= highest[LOSSES] * (1 + 1e-9)
        assert from_anywhere or highest[LOSSES] < (1.01 if make is varied_job else 1.3) * losses_kw.max()
        squares, nodes = v_pu[:, [model.index[bus] for bus in grid.node_of]] ** 2, list(grid.node_of.values())
        assert (lowest[nodes] - 1e-10 <= squares).all() and (squares <= highest[nodes] + 1e-10).all()
        for element, ends_a in currents_a.items():
            bound = max(highest[meter] for meter, (name, _) in grid.ammeters.items() if name == element)
            assert ends_a.max() ** 2 <= bound * (1 + 1e-9)


@pytest.mark.parametrize(("make", "seed"), [*JOBS, *seeded(varied_job, range(12, 24))])
def test_a_result_holds_at_every_vertex_and_so_does_a_reported_violation(make, seed):
    job = make(seed) | {"options": {"attach_least_violating": True, "risk_samples": 0, "gap": 0.03}}
    found = outcome(job)
    if hasattr(found, "bounds"):
        assert found.bounds.proved
        assert_safe(job, found)
        return
    assert_physical(job, found.unsafe_schedule.unsafe_devices)
    model, worst = NodalModel(job), found.violations[0]
    theta = point_of(model, worst.causes)
    _, v_pu, currents_a = model.flows(worst.step, theta, found.unsafe_schedule.unsafe_devices)
    value = currents_a[worst.element].max() if worst.limit == "current" else v_pu[0, model.index[worst.element]]
    assert value == pytest.approx(worst.worst_case, rel=1e-8)
    assert np.abs(theta[0, : len(model.index)]).sum() <= job["uncertainty"]["budget"] + 1e-9


# Those of the first seeds whose jobs are feasible at every budget below.
FEASIBLE_SEEDS = [0, 3, 6, 9, 10, 11, 12, 16]


@pytest.mark.parametrize("seed", FEASIBLE_SEEDS)
def test_a_lower_bound_never_exceeds_the_upper_bound_of_a_tighter_solve(seed):
    loose, tight = (solve(varied_job(seed, options={"gap": gap})) for gap in (0.02, 0.002))
    assert loose.bounds.lower <= tight.bounds.upper + 1e-9
    assert tight.bounds.lower <= loose.bounds.upper + 1e-9


@pytest.mark.parametrize("seed", [3, 6, 9, 11, 12, 16])
def test_the_optimum_does_not_fall_as_the_budget_grows(seed):
    bounds = [
        solve(varied_job(seed, uncertainty={"budget": budget}, options={"gap": 0.02})).bounds for budget in (0, 1, 3)
    ]
    assert all(larger.upper >= smaller.lower for index, smaller in enumerate(bounds) for larger in bounds[index:])
    assert bounds[-1].lower > bounds[0].upper


@pytest.mark.parametrize("seed", range(0, 60, 3))
def test_the_losses_less_their_curvature_lie_above_their_tangents(seed):
    assert_losses_lie_above_their_tangents(varied_job(seed), seed)


def assert_losses_lie_above_their_tangents(job, seed):
    problem, random = build_problem(parse_job(job)), np.random.default_rng(seed)
    setting, _ = start(
        problem, Survey(problem.demand, problem.demand.idle()), WorstCases(), open_solver("highs"), Clock(60)
    )
    scenarios, curvature, rating_kva = setting.scenarios, setting.curvature, problem.fleet.terminals.rating_kva
    cases = np.repeat(np.arange(len(scenarios)), 200)
    shape, steps = (2, len(rating_kva), len(cases)), scenarios.steps[cases]
    powers = rating_kva * np.sqrt(random.random(shape)) * np.exp(2j * np.pi * random.random(shape))
    here, there = np.concatenate([powers.real, powers.imag], axis=1)
    flows = [scenarios.flow(cases, controls) for controls in (here, there)]
    cuts = loss_cuts(setting, scenarios.tangents(cases, cases, here, flows[0], np.full(len(cases), LOSSES))[0], here)
    counts = np.all([flow.readings()[curvature.meters] <= curvature.highest[:, steps] for flow in flows], axis=(0, 1))
    cut_kw = cuts.at_zero + (cuts.slope * there).sum(axis=0) + curved_kw(setting, steps, there)
    assert counts.sum() > 50 and curvature.per_square.any()
    assert (flows[1].loss_kw() >= cut_kw - 1e-6)[counts].all()
