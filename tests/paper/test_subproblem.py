"""The dual subproblem against exact power flows at every vertex of the uncertainty set."""

from itertools import product

import numpy as np
import pytest

from solver_core import parse_job
from solver_core.clock import Clock
from solver_core.network.feeder import LOSSES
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


def stages_of(job):
    problem = build_problem(parse_job(job))
    return [SecondStage(loaded, problem.fleet) for loaded in problem.feeders]


def exact(stages, step, theta, aim):
    flows = [
        stage.loaded.flow(POWER_KVA, np.array([step]), errors[:, None])
        for stage, errors in zip(stages, theta, strict=True)
    ]
    if aim == "losses":
        return sum(flow.readings()[LOSSES, 0] for flow in flows)
    return max(flow.feeder.limits.excess(flow.readings()).max() for flow in flows)


def enumerated(stages, step, budget, aim):
    ends = np.cumsum([stage.loaded.feeder.size for stage in stages])
    vertices = [np.array(signs) for signs in product((-1.0, 0.0, 1.0), repeat=ends[-1])]
    return max(
        exact(stages, step, np.split(vertex, ends[:-1]), aim) for vertex in vertices if np.abs(vertex).sum() <= budget
    )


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
    stages = stages_of(job) if aim == "losses" else stages_of(job)[:1]
    worst = DualSubproblem(stages, POWER_KVA, step, budget, aim).solve(Backend(solver, Clock(100)), gap=1e-6)

    expected = enumerated(stages, step, budget, aim)
    assert expected > 1e-3
    assert worst.value == pytest.approx(expected, rel=1e-4)
    assert exact(stages, step, worst.theta, aim) == pytest.approx(expected, rel=1e-9)
    assert not worst.big_m_binds


def test_no_excess_is_found_where_every_limit_holds():
    subproblem = DualSubproblem(stages_of(tiny())[:1], POWER_KVA, 1, 2, "limits")
    worst = subproblem.solve(Backend("scip", Clock(100)), gap=1e-6)
    assert worst.value == pytest.approx(0, abs=1e-6)


def test_a_big_m_that_binds_is_noticed_and_enlarged(monkeypatch):
    stages, backend = stages_of(tiny()), Backend("gurobi", Clock(100))
    problem, expected = DualSubproblem(stages, POWER_KVA, 1, 2, "losses"), enumerated(stages, 1, 2, "losses")

    enlarged = problem.solve(backend, gap=1e-6, big_m_margin=0.3)
    assert not enlarged.big_m_binds
    assert enlarged.value == pytest.approx(expected, rel=1e-4)

    monkeypatch.setattr(subproblem, "_BIG_M_ENLARGEMENTS", 0)
    cramped = problem.solve(backend, gap=1e-6, big_m_margin=0.3)
    assert cramped.big_m_binds
    assert cramped.value < 0.9 * expected
