"""The ways to choose which converters are on, against trying every choice."""

from itertools import product

import numpy as np
import pytest

from solver_core import parse_job
from solver_core.clock import Clock
from solver_core.fast.convergence import converge
from solver_core.fast.descent import Solved, descended
from solver_core.fast.master import Master
from solver_core.fast.method import FastMethod
from solver_core.fast.patterns import rounded_pattern
from solver_core.fast.relaxation import finish
from solver_core.problem import build_problem
from tests.jobs import two_lines


def two_sops(demands_kw, start_cost):
    """Either can relieve the first line, which carries 1,600 kW at most. So can an offer, at a far higher price."""
    job = two_lines([50] * len(demands_kw), storage=False, uncertainty={})
    job["devices"] = [
        {"id": one, "terminals": [{"bus": bus, "rating_kva": kva, "start_cost": start_cost} for bus in (one, other)]}
        for one, other, kva in (("a2", "b2", 1000), ("a1", "b1", 600))
    ]
    job["forecast"] = {"loads": [{"bus": "a2", "p_kw": list(demands_kw)}]}
    job["flexibility"] = [{"id": "f", "bus": "a2", "direction": "less_demand", "max_kw": 500, "price_per_mwh": 300}]
    for branch in job["network"]["branches"]:
        branch |= {"r_ohm": 0.05, "x_ohm": 0.05}
    job["network"]["branches"][0]["max_current_a"] = 1600 / (np.sqrt(3) * 11)
    return finish(FastMethod(build_problem(parse_job(job)), "highs", Clock(60)).first_relaxation())


def solved(root, pattern):
    master = Master(root.master.setting, root.master.slices.within(pattern, pattern), root.warm_start)
    return Solved(pattern, master, converge(master, 0.02).point)


def least_cost(root):
    steps = root.master.setting.problem.steps
    every = (np.reshape(on, (2, steps)).repeat(2, axis=0) for on in product((False, True), repeat=2 * steps))
    return min(solved(root, pattern).point.objective for pattern in every)


@pytest.mark.parametrize(("demands_kw", "start_cost"), [((1000, 1900, 1000), 0), ((1900, 1000, 1800), 2)])
def test_a_descent_from_all_on_keeps_only_what_pays(demands_kw, start_cost):
    root = two_sops(demands_kw, start_cost)
    first, least = solved(root, np.ones((4, 3), dtype=bool)), least_cost(root)
    assert first.point.objective > 1.05 * least
    assert solved(root, descended(root.master, first, np.inf)).point.objective == pytest.approx(least, rel=0.005)


def test_a_descent_switches_on_a_converter_where_that_is_cheaper_than_an_offer():
    root = two_sops((1000, 1900, 1000), 2)
    found = descended(root.master, solved(root, np.zeros((4, 3), dtype=bool)), np.inf)
    assert found.sum(axis=0).tolist() == [0, 2, 0]


def test_rounding_keeps_a_converter_that_a_limit_needs():
    root = two_sops((1000, 1900, 1000), 2)
    assert solved(root, rounded_pattern(root.master, root.point)).point.cost < 1.1 * least_cost(root)
