"""What saves time on a network of many buses and generators must leave its answers as they are."""

import gc
from dataclasses import replace

import numpy as np
import pytest

from solver_core import parse_job
from solver_core.clock import Clock
from solver_core.fast.master import Master
from solver_core.fast.method import FastMethod
from solver_core.fast.patterns import Rounding, cheapest_pattern
from solver_core.fast.relaxation import finish
from solver_core.problem import build_problem
from solver_core.proof.branching import water_level
from solver_core.proof.certificate import certify, doubtful_limits, tighten
from solver_core.proof.survey import Survey
from solver_core.results import headroom
from tests.engine.physics import NodalModel
from tests.jobs import two_lines


def balanced_feeders(seed=0, steps=6, buses=12, generation=1.0):
    """Three chains of alike loads, each with a rated generator, so that net flows are small and worst cases tie."""
    random, names = np.random.default_rng(seed), [f"{feeder}{index}" for feeder in "abc" for index in range(buses)]
    branches = [
        {"id": name, "from_bus": names[at - 1] if at % buses else "s", "to_bus": name, "r_ohm": 0.2, "x_ohm": 0.1}
        for at, name in enumerate(names)
    ]
    network = {"buses": [{"id": name, "vn_kv": 11} for name in ("s", *names)], "branches": branches}
    loads = [{"bus": name, "p_kw": random.uniform(90, 110, steps).tolist(), "q_kvar": 20} for name in names]
    made_kw = generation * random.uniform(20, 160, steps) * random.uniform(0.8, 1.2, (len(names), 1))
    generators = [
        {"id": name, "bus": name, "p_kw": own_kw.tolist(), "rated_kw": 1.1 * own_kw.max()}
        for name, own_kw in zip(names, made_kw, strict=True)
    ]
    shared = [
        {"id": "cold", "applies_to": "loads", "deviation": 0.06},
        {"id": "wind", "applies_to": "generation", "deviation": 0.2},
    ]
    return two_lines(
        random.uniform(30, 90, steps).tolist(),
        network=network | {"sources": [{"bus": "s", "v_deviation_pu": 0.01}]},
        forecast={"loads": loads, "generation": generators},
        uncertainty={"budget": 4, "deviation": 0.3, "shared": shared},
    )


def idle_survey(job):
    problem = build_problem(parse_job(job))
    return problem, Survey(problem.demand, problem.demand.idle())


def test_errors_that_only_change_places_along_a_feeder_leave_the_bound_close():
    """With moves up and down charged as if they added up, it lies 1.3 % above on average."""
    job = balanced_feeders(generation=0.2, buses=30)
    job["uncertainty"] = {"budget": 10, "deviation": 0.3}
    _, survey = idle_survey(job)
    losses = survey.losses(np.zeros(6))
    assert (losses.found <= losses.bound).all() and np.mean(losses.bound / losses.found) < 1.01


@pytest.mark.parametrize("seed", [1, 2])
def test_a_closer_look_reaches_its_sum_and_no_point_of_the_set_is_beyond_it(seed):
    problem, survey = idle_survey(job := balanced_feeders(seed))
    first = certify(survey, doubtful_limits(survey), np.zeros(problem.steps))
    affordable = problem.loss_price @ (first.loss_kw - first.found_kw) / 3
    closer, _ = tighten(first, problem.loss_price, affordable)
    assert 0 < problem.loss_price @ (closer.loss_kw - closer.found_kw) <= affordable * (1 + 1e-9)
    model, random, worst = NodalModel(job), np.random.default_rng(seed), survey.losses()
    order = [problem.grid.node_of[bus] for bus in model.index]
    for step in range(problem.steps):
        # The worst case found, with its errors moved about and on either side, under any shared errors.
        theta = np.tile(worst.theta[order, step], (300, 1)) * random.choice([-1, 1], (300, 1))
        for point in theta[1:]:
            pair = random.choice(len(point), 2)
            point[pair] = point[pair[::-1]]
        rest = random.choice([-1, -0.5, 0, 0.5, 1], (300, model.width - len(order)), p=[0.4, 0.05, 0.1, 0.05, 0.4])
        most_kw = model.flows(step, np.hstack([theta, rest]))[0].max()
        assert 0.97 * closer.found_kw[step] < most_kw <= closer.loss_kw[step] * (1 + 1e-9)


@pytest.mark.parametrize(("total", "level"), [(3.0, 1.0), (5.0, 2.0), (7.0, 4.0), (0.0, 0.0)])
def test_the_water_level_holds_its_total(total, level):
    assert water_level(np.array([4.0, 1.0, 2.0]), total) == level


def test_a_master_that_takes_caps_as_they_pay_has_the_optimum_of_one_with_them_all():
    job = balanced_feeders(generation=2.0)
    for at, entry in enumerate(job["forecast"]["generation"]):
        entry["curtailment"] = {"price_per_mwh": 60 + 40 * (at % 7)}
    job["network"]["branches"][0]["max_current_a"] = 60
    root = finish(FastMethod(build_problem(parse_job(job)), "highs", Clock(60)).first_relaxation())
    setting, warm_start = root.master.setting, root.warm_start
    every = np.ones_like(warm_start.trimmed)
    # With all but the cheapest in at the start, the limit holds, and only a small saving brings the rest in.
    dear = every & (np.arange(len(every)) % 7 > 0)[:, None]
    starts = (replace(warm_start, trimmed=each) for each in (every, dear, None))
    whole, *lazy = (Master(setting, warm_start.slices, each).solve() for each in starts)
    assert 5 < (whole.controls[setting.controls.trim] > 0).sum() < every.size / 3 and whole.penalty == 0
    for point in lazy:
        assert (point.objective, point.cost) == pytest.approx((whole.objective, whole.objective), rel=1e-9)


def test_a_pattern_keeps_on_a_converter_that_a_limit_needs_for_a_moment():
    job = two_lines((50, 50), storage=False, uncertainty={})
    for branch in job["network"]["branches"]:
        branch |= {"r_ohm": 0.01, "x_ohm": 0.01}
    job["network"]["branches"][0]["max_current_a"] = 0.995 * np.hypot(1500, 500) / (np.sqrt(3) * 11)
    root = finish(FastMethod(build_problem(parse_job(job)), "highs", Clock(60)).first_relaxation())
    assert 0 < root.point.on.max() < 0.5
    assert cheapest_pattern(root.master, root.point, Rounding(False, 0.5)).all()


def test_a_brief_search_is_kept_to_feeders_far_from_their_rating(monkeypatch):
    job = balanced_feeders() | {"devices": []}
    for head, max_current_a in zip(job["network"]["branches"][::12], (52, 100, 100), strict=True):
        head["max_current_a"] = max_current_a
    problem, survey = idle_survey(job)

    def loading():
        feeders = headroom.build_headroom(problem, survey, False, survey.forecast).feeders
        return np.array([feeder.loading.worst_case for feeder in feeders])

    whole = loading()
    monkeypatch.setattr(headroom, "_FEW_ENTRIES", 0)
    differences = np.abs(loading() - whole)
    assert (whole > 0.85).sum() > 3 and differences[whole > 0.85].max() < 1e-9 < differences.max() < 0.005


@pytest.mark.parametrize("was_on", [True, False])
def test_building_a_problem_leaves_the_garbage_collector_as_it_was(was_on):
    (gc.enable if was_on else gc.disable)()
    try:
        build_problem(parse_job(two_lines()))
        assert gc.isenabled() == was_on
    finally:
        gc.enable()
