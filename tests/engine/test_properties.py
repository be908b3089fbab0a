"""What must hold on any network: seeded random ones, with generation and reverse flow, against enumeration."""

import numpy as np
import pytest

from solver_core import InfeasibleError, parse_job, solve
from solver_core.clock import Clock
from solver_core.fast.loss_cuts import own_bend_kw
from solver_core.fast.master import Master
from solver_core.fast.scenarios import FeederScenarios
from solver_core.network.feeder import LOSSES
from solver_core.problem import build_problem
from solver_core.proof.branching import Targets, tightened_bounds
from solver_core.proof.certificate import Prover
from solver_core.uncertainty.search import Search
from tests.engine.physics import NodalModel, assert_physical, assert_safe
from tests.jobs import random_job


def varied_job(seed, **changes):
    job = random_job(seed, shunts=seed % 3 == 0)
    return job | {section: job[section] | values for section, values in changes.items()}


def outcome(job):
    try:
        return solve(job)
    except InfeasibleError as failure:
        return failure.error


def errors_in_the_set(model, step, random):
    """Every vertex, and points between them: nothing says that the worst case must be a vertex."""
    vertices = model.vertices(step)
    weights = random.dirichlet([0.5] * 3, 300)
    return np.vstack([vertices, np.einsum("ck,ckb->cb", weights, random.choice(vertices, (300, 3)))])


@pytest.mark.parametrize("seed", range(25))
def test_no_error_in_the_set_takes_a_reading_outside_its_proved_bounds(seed):
    job, random = varied_job(seed), np.random.default_rng(seed)
    problem, model = build_problem(parse_job(job)), NodalModel(job)
    certificate = Prover(problem).certify(problem.no_power_kva)
    for step in range(problem.steps):
        losses_kw, v_pu, currents_a = model.flows(step, errors_in_the_set(model, step, random))
        assert losses_kw.max() <= certificate.loss_kw[step] * (1 + 1e-9)
        assert certificate.loss_kw[step] < 1.1 * losses_kw.max()
        for loaded, bounds in zip(problem.feeders, certificate.feeders, strict=True):
            feeder, lowest, highest = loaded.feeder, bounds.lowest[:, step], bounds.highest[:, step]
            assert bounds.enclosed.all()
            squares = v_pu[:, [model.index[bus] for bus in feeder.buses]] ** 2
            assert (lowest[: feeder.size] - 1e-11 <= squares).all() and (
                squares <= highest[: feeder.size] + 1e-11
            ).all()
            for element in feeder.meters.elements:
                bound = highest[feeder.size : LOSSES][np.array(feeder.meters.elements) == element].max()
                assert currents_a[element].max() ** 2 <= bound * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_branching_removes_most_of_the_slack_and_stays_a_bound(seed):
    job = varied_job(seed, uncertainty={"deviation": 0.5})
    problem, model = build_problem(parse_job(job)), NodalModel(job)
    power_kva, steps = problem.no_power_kva, problem.all_steps
    exact_kw = np.array([model.worst(step)[0] for step in steps])
    worst = Search(problem).losses(power_kva).theta
    targets = Targets(steps, problem.budget, np.full(len(steps), LOSSES), np.ones(len(steps)), exact_kw, worst)
    tightened_kw = tightened_bounds(problem.feeders, power_kva, targets)
    plain_kw = Prover(problem).certify(power_kva).loss_kw
    assert (tightened_kw >= exact_kw * (1 - 1e-9)).all()
    assert (tightened_kw - exact_kw).sum() < 0.25 * (plain_kw - exact_kw).sum()


@pytest.mark.parametrize("seed", range(30))
def test_a_result_holds_at_every_vertex_and_so_does_a_reported_violation(seed):
    job = varied_job(seed, options={"attach_least_violating": True})
    found = outcome(job)
    if hasattr(found, "bounds"):
        assert found.bounds.proved
        assert_safe(job, found)
        return
    assert_physical(job, found.unsafe_schedule.unsafe_devices)
    model, worst = NodalModel(job), found.violations[0]
    theta = np.zeros((1, len(model.index)))
    for cause in worst.causes:
        theta[0, model.index[cause.bus]] = cause.theta
    _, v_pu, currents_a = model.flows(worst.step, theta, found.unsafe_schedule.unsafe_devices)
    value = currents_a[worst.element].max() if worst.limit == "current" else v_pu[0, model.index[worst.element]]
    assert value == pytest.approx(worst.worst_case, rel=1e-8)
    assert np.abs(theta).sum() <= job["uncertainty"]["budget"]


# Those of the first seeds whose jobs are feasible at every budget below.
FEASIBLE_SEEDS = [0, 1, 3, 6, 9, 10, 11, 12, 13, 15, 16, 17, 21]


@pytest.mark.parametrize("seed", FEASIBLE_SEEDS)
def test_a_lower_bound_never_exceeds_the_upper_bound_of_a_tighter_solve(seed):
    loose, tight = (solve(varied_job(seed, options={"gap": gap})) for gap in (0.02, 0.002))
    assert loose.bounds.lower <= tight.bounds.upper + 1e-9
    assert tight.bounds.lower <= loose.bounds.upper + 1e-9


@pytest.mark.parametrize("seed", FEASIBLE_SEEDS)
def test_the_optimum_does_not_fall_as_the_budget_grows(seed):
    bounds = [solve(varied_job(seed, uncertainty={"budget": budget})).bounds for budget in range(4)]
    assert all(larger.upper >= smaller.lower for index, smaller in enumerate(bounds) for larger in bounds[index:])
    assert bounds[-1].lower > bounds[0].upper


@pytest.mark.parametrize("seed", range(0, 60, 3))
def test_the_losses_less_their_bend_lie_above_their_tangents(seed):
    problem, random = build_problem(parse_job(varied_job(seed))), np.random.default_rng(seed)
    scenarios = FeederScenarios(Master(problem, "highs", Clock(60)), 0)
    numbers, idle = scenarios.add(problem.all_steps, np.zeros_like(scenarios.loaded.p_kw))
    cases = np.repeat(numbers, 200)
    bend_kw = own_bend_kw(idle, scenarios.loaded.terminal_nodes, scenarios.rating_kva)[:, cases]
    shape = (2, *bend_kw.shape)
    here, there = np.sqrt(random.random(shape)) * np.exp(2j * np.pi * random.random(shape))
    tangents = scenarios.tangents(scenarios.flow(cases, here), np.full(len(cases), LOSSES), here)
    cut_kw = tangents.at_zero + ((tangents.slope.conj() * there).real + bend_kw * np.abs(there - here) ** 2).sum(axis=0)
    assert (scenarios.flow(cases, there).readings()[LOSSES] >= cut_kw - 1e-6).all()
