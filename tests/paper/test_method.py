"""The paper's algorithm against the fast one. Their lower bounds share no code."""

import pytest

from solver_core import InfeasibleError, SolveError, example_job, run, solve
from tests.paper.tiny_jobs import AGREEING, exporting, overloaded, tiny, using

CONE_SOLVERS = ["scip", pytest.param("gurobi", marks=pytest.mark.slow)]


def assert_overlap(one, other):
    rounding = 1e-6 * abs(one.upper)
    assert max(one.lower, other.lower) <= min(one.upper, other.upper) + rounding


@pytest.mark.parametrize("solver", CONE_SOLVERS)
@pytest.mark.parametrize("name", AGREEING)
def test_bounds_overlap_those_of_the_fast_method(name, solver):
    log = []
    paper = solve(using(AGREEING[name], "paper", solver), log.append)
    fast = solve(using(AGREEING[name], "fast", "highs"))

    assert (paper.termination, paper.bounds.proved, paper.warnings) == ("optimal", True, [])
    assert (paper.solver.name, paper.solver.method, paper.solver.iterations) == (solver, "paper", len(log))
    assert_overlap(paper.bounds, fast.bounds)
    assert log[0].scenarios == 0 < log[-1].scenarios
    assert max(gap.max for gap in paper.relaxation_gaps) < 0.01


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("binding current", "current"),
        ("binding low voltage", "low_voltage"),
        ("budget above 1", "current"),
        ("every element", "current"),
    ],
)
def test_the_limit_binds_in_the_jobs_that_are_meant_to_have_one(name, limit):
    tightest = solve(using(AGREEING[name], "paper", "gurobi")).headroom.tightest[0]
    assert tightest.limit == limit
    assert tightest.headroom == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("solver", CONE_SOLVERS)
def test_a_scenario_with_no_second_stage_proves_the_job_infeasible(solver):
    with pytest.raises(InfeasibleError) as caught:
        solve(using(overloaded(), "paper", solver))
    assert caught.value.error.proved
    assert caught.value.error.violations[0].element == "grid-a1"


def test_a_scenario_that_collapses_the_voltage_proves_the_job_infeasible():
    job = tiny(storage=False, v_min_pu=0)
    job["forecast"]["loads"][1] |= {"p_kw": [400, 8000], "deviation": 0.6}
    with pytest.raises(InfeasibleError) as caught:
        solve(using(job, "paper", "gurobi"))
    error = caught.value.error
    assert (error.proved, error.violations[0].limit, error.largest_feasible_budget) == (True, "voltage_collapse", 0)


def test_invented_losses_are_repaired_and_the_true_gap_is_shown():
    paper, fast = solve(using(exporting(), "paper", "gurobi")), solve(exporting())

    assert paper.bounds.proved
    assert paper.headroom.tightest[0].limit == "high_voltage"
    assert paper.bounds.upper == pytest.approx(fast.bounds.upper, rel=0.005)
    assert (paper.termination, [notice.code for notice in paper.warnings]) == ("stalled", ["relaxation_inexact"])
    assert paper.bounds.gap > 0.1


@pytest.mark.parametrize("solver", CONE_SOLVERS)
def test_a_job_with_no_device_and_a_job_with_no_feeder(solver):
    no_feeder = tiny()
    no_feeder["network"] |= {"buses": no_feeder["network"]["buses"][:1], "branches": []}
    no_feeder["devices"][0]["terminals"] = [{"bus": "grid", "rating_kva": 300}]
    for job in (tiny() | {"devices": []}, no_feeder | {"forecast": {}}):
        paper = solve(using(job, "paper", solver))
        assert paper.termination == "optimal"
        assert_overlap(paper.bounds, solve(job).bounds)


def test_a_sweep_keeps_its_scenarios_from_budget_to_budget():
    job = tiny(storage=False, max_current_a=102) | {"study": {"kind": "budget_sweep", "budgets": [0, 1, 2]}}
    log = []
    paper, fast = run(using(job, "paper", "gurobi"), log.append), run(job)

    for ours, theirs in zip(paper.rows, fast.rows, strict=True):
        assert ours.status == "optimal"
        assert_overlap(ours.bounds, theirs.bounds)
    assert [iteration.scenarios for iteration in log] == sorted(iteration.scenarios for iteration in log)


def test_the_time_limit_stops_a_job_that_is_too_large():
    with pytest.raises(SolveError) as caught:
        solve(example_job() | {"options": {"method": "paper", "solver": "scip", "time_limit_s": 1}})
    assert caught.value.error.code == "time_limit"


def test_a_charge_outside_its_limits_is_refused_with_the_remedy():
    job = tiny()
    job["devices"][0]["storage"]["soc_min_kwh"] = 150
    with pytest.raises(SolveError, match=r"devices\[0\].storage.soc_initial_kwh.*'fast'") as caught:
        solve(using(job, "paper", "scip"))
    assert caught.value.error.code == "method_unsupported"


@pytest.mark.slow
def test_over_http(service):
    job = using(AGREEING["no storage"], "paper", "scip")
    state = service.finish(job)
    assert (state["status"], state["result"]["solver"]["method"]) == ("succeeded", "paper")
    assert state["result"]["bounds"]["upper"] == pytest.approx(solve(AGREEING["no storage"]).bounds.upper, rel=0.002)
