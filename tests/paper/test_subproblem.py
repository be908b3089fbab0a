"""The dual subproblem against exact power flows at every vertex of the uncertainty set."""

from itertools import product

import numpy as np
import pytest

from solver_core import parse_job
from solver_core.clock import Clock
from solver_core.network.grid import LOSSES
from solver_core.paper import subproblem
from solver_core.paper.backend import Backend
from solver_core.paper.second_stage import SecondStage
from solver_core.paper.subproblem import DualSubproblem
from solver_core.problem import build_problem
from tests.paper.tiny_jobs import every_element, tiny

POWER_KVA = np.array([[120 + 60j, -50 + 100j], [-125 - 30j, 45 + 0j]])


def reverse_flow():
    """The first feeder exports in the light step, so that its worst errors have the other sign."""
    job = tiny()
    job["forecast"]["generation"] = [{"bus": "a2", "p_kw": [2000, 0], "deviation": 0.2}]
    return job


def stage_of(job):
    return SecondStage(build_problem(parse_job(job)))


def exact(stage, step, theta, aim):
    """The most over the columns of θ."""
    steps = np.full(theta.shape[1], step)
    readings = stage.flow(POWER_KVA, steps, theta).readings()
    return (readings[LOSSES] if aim == "losses" else stage.problem.grid.limits.excess(readings, steps)).max()


def enumerated(stage, step, budget, aim):
    vertices = np.array(list(product((-1.0, 0.0, 1.0), repeat=stage.grid.size)))
    return exact(stage, step, vertices[np.abs(vertices).sum(axis=1) <= budget].T, aim)


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
@pytest.mark.parametrize(
    ("job", "step", "budget", "aim"),
    [
        (tiny(), 1, 1, "losses"),
        (tiny(), 0, 2, "losses"),
        (reverse_flow(), 0, 2, "losses"),
        (every_element(), 1, 2, "losses"),
        (tiny(max_current_a=100), 1, 1, "limits"),
        (tiny(v_min_pu=0.97), 1, 2, "limits"),
        (every_element(), 1, 2, "limits"),
    ],
)
def test_its_value_is_that_of_the_worst_vertex(job, step, budget, aim, solver):
    stage = stage_of(job)
    worst = DualSubproblem(stage, POWER_KVA, step, budget, aim).solve(Backend(solver, Clock(100)), gap=1e-6)

    expected = enumerated(stage, step, budget, aim)
    assert expected > 1e-3
    assert worst.value == pytest.approx(expected, rel=1e-4)
    assert exact(stage, step, worst.theta[:, None], aim) == pytest.approx(expected, rel=1e-9)
    assert not worst.big_m_binds


def test_no_excess_is_found_where_every_limit_holds():
    subproblem = DualSubproblem(stage_of(tiny()), POWER_KVA, 1, 2, "limits")
    worst = subproblem.solve(Backend("scip", Clock(100)), gap=1e-6)
    assert worst.value == pytest.approx(0, abs=1e-6)


def test_a_big_m_that_binds_is_noticed_and_enlarged(monkeypatch):
    stage, backend = stage_of(tiny()), Backend("gurobi", Clock(100))
    problem, expected = DualSubproblem(stage, POWER_KVA, 1, 2, "losses"), enumerated(stage, 1, 2, "losses")

    enlarged = problem.solve(backend, gap=1e-6, big_m_margin=0.3)
    assert not enlarged.big_m_binds
    assert enlarged.value == pytest.approx(expected, rel=1e-4)

    monkeypatch.setattr(subproblem, "_BIG_M_ENLARGEMENTS", 0)
    cramped = problem.solve(backend, gap=1e-6, big_m_margin=0.3)
    assert cramped.big_m_binds
    assert cramped.value < 0.9 * expected
