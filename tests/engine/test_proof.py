"""The verdict: what may be called proved, and what the proof's parts must hold."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from solver_core import InfeasibleError, SolveError, parse_job, run, solve
from solver_core.fast.exactness import PatternSolver
from solver_core.network.grid import LOSSES
from solver_core.network.radial.tree import Tree
from solver_core.problem import build_problem
from solver_core.proof import branching, survey
from solver_core.proof.audit import audit_proof
from solver_core.proof.certificate import certify, doubtful_limits
from solver_core.proof.survey import Survey
from solver_core.uncertainty.knapsack import Knapsack
from tests.engine.physics import NodalModel
from tests.jobs import random_job, two_lines


def surveyed(job):
    problem = build_problem(parse_job(job))
    return Survey(problem.demand, problem.demand.idle())


def with_rating(job, share_of_worst, branch=0):
    model, line = NodalModel(job), job["network"]["branches"][branch]
    worst_a = max(model.flows(step, model.vertices(step))[2][line["id"]].max() for step in range(model.steps))
    line["max_current_a"] = share_of_worst * worst_a
    return job


@pytest.fixture
def blind_search(monkeypatch):
    """A search that never leaves the forecast."""

    def at_forecast(errors, forecast, meters, weights, briefly=False):
        return errors.model.no_errors(len(errors)), forecast

    for module in (branching, survey):
        monkeypatch.setattr(module, "worst_errors", at_forecast)


def test_a_broken_limit_that_the_search_misses_is_never_proved(blind_search):
    found = surveyed(with_rating(two_lines(devices=[]), 0.99))
    certificate = certify(found, doubtful_limits(found), np.zeros(4))
    assert (certificate.safe, certificate.proved) == (True, False)
    with pytest.raises(SolveError, match=r"independent check.*breaks the limit of s-a1"):
        solve(with_rating(two_lines(devices=[]), 0.99))


def test_every_limit_of_a_group_is_proved_and_not_only_the_most_suspect(monkeypatch):
    monkeypatch.setattr(Survey, "suspects", lambda _: (np.zeros(0, dtype=int),) * 2)
    assert doubtful_limits(surveyed(with_rating(two_lines(devices=[]), 0.999, branch=1))).broken.any()


@pytest.mark.parametrize("side", ["v_min_pu", "v_max_pu"])
def test_a_voltage_limit_between_the_forecast_and_the_worst_case_is_broken(side):
    model = NodalModel(job := two_lines([50], devices=[]))
    v_pu = model.flows(0, model.vertices(0))[1][:, model.index["a2"]]
    job["network"]["buses"][2][side] = v_pu.min() + 1e-5 if side == "v_min_pu" else v_pu.max() - 1e-5
    assert doubtful_limits(surveyed(job)).broken.any()


def test_the_upper_bound_is_the_proofs_and_not_the_searchs(blind_search):
    job = two_lines(devices=[])
    model = NodalModel(job)
    worst = np.dot(job["prices"]["per_mwh"], [model.worst(step)[0] for step in range(4)]) / 1e3
    assert worst <= solve(job).bounds.upper <= 1.05 * worst


def test_a_schedule_with_a_broken_limit_is_not_safe_and_is_withheld(monkeypatch):
    job = with_rating(two_lines(devices=[]), 0.99)
    found = surveyed(job)
    assert not certify(found, doubtful_limits(found), np.zeros(4)).safe
    honest = PatternSolver.safe_schedule

    def unsafe(solver, to_beat):
        candidate = honest(solver)
        return replace(candidate, certificate=replace(candidate.certificate, safe=False))

    monkeypatch.setattr(PatternSolver, "safe_schedule", unsafe)
    with pytest.raises(SolveError, match="error in the set breaks a limit"):
        solve(two_lines())


def test_the_replay_checks_the_forecast_itself_whatever_the_proof_says(monkeypatch):
    job, honest = with_rating(two_lines(loads_kw=(1500, 1500)), 1.02), PatternSolver.safe_schedule

    def reversed_kvar(solver, to_beat):
        candidate = honest(solver)
        power_kva = candidate.dispatch.power_kva.real - 1j * np.sqrt(400**2 - candidate.dispatch.power_kva.real**2)
        return replace(candidate, dispatch=replace(candidate.dispatch, power_kva=power_kva))

    monkeypatch.setattr(PatternSolver, "safe_schedule", reversed_kvar)
    job["uncertainty"] = {}
    with pytest.raises(SolveError, match="the forecast breaks a limit"):
        solve(with_rating(job, 1.02))


def test_the_errors_of_a_negative_load_add_to_its_neighbours():
    """Net, they are 100 kW. Each may be a fifth off, so the line may carry 100 + 200 + 180."""
    loads = [{"bus": "a1", "p_kw": 1000}, {"bus": "a1", "p_kw": -900}]
    job = two_lines((50,), devices=[], forecast={"loads": loads}, uncertainty={"budget": 1, "deviation": 0.2})
    job["network"]["branches"][0]["max_current_a"] = 200 / (np.sqrt(3) * 11)
    with pytest.raises(InfeasibleError) as raised:
        solve(job)
    assert raised.value.error.violations[0].worst_case == pytest.approx(480 / (np.sqrt(3) * 11), rel=0.01)


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_transformer_is_held_to_its_loading_in_each_step_and_winding(side):
    job = random_job(0, shunts=True) | {"devices": []}
    for bus in job["network"]["buses"]:
        bus |= {"v_min_pu": 0.5, "v_max_pu": 1.5}
    for line in job["network"]["branches"]:
        line.pop("max_current_a", None)
    unit = job["network"]["transformers"][0]
    job["network"]["transformers"] = [unit | {"tap_side": "hv", "tap_ratio": 0.95 if side == "hv" else 1.05}]
    model, rated_a = NodalModel(job), 8000 / (np.sqrt(3) * np.array([33, 11]))
    loading = np.array([(model.flows(step, model.vertices(step))[2]["t0"] / rated_a).max(axis=0) for step in range(4)])
    assert (loading.argmax(axis=1) == (side == "lv")).all()
    job["network"]["transformers"][0]["max_loading_percent"] = (100.1 * loading.max(axis=1)).tolist()
    assert solve(job).bounds.proved
    job["network"]["transformers"][0]["max_loading_percent"][2] *= 0.99
    with pytest.raises(InfeasibleError) as raised:
        solve(job)
    assert [(found.element, found.step) for found in raised.value.error.violations] == [("t0", 2)]


@pytest.mark.parametrize("b_us", [-4000, 4000])
def test_a_line_is_held_to_its_rating_at_whichever_end_carries_more(b_us):
    job = two_lines(devices=[])
    job["network"]["branches"][0]["b_us"] = b_us
    assert solve(with_rating(job, 1.001)).bounds.proved
    with pytest.raises(InfeasibleError):
        solve(with_rating(job, 0.999))


def test_an_evaluation_that_breaks_only_a_devices_rule_is_neither_safe_nor_proved():
    job = two_lines(storage=False)
    devices = solve(job).model_dump()["devices"]
    job["devices"][0]["terminals"][0]["available"] = False
    verdict = run(job | {"study": {"kind": "evaluation", "devices": devices}})
    assert (verdict.safe, verdict.proved, verdict.violations) == (False, False, [])
    assert "availability" in verdict.device_faults[0]


def test_a_feeder_of_thousands_of_buses_is_proved_close_to_its_worst_case():
    random, names = np.random.default_rng(0), [f"n{index}" for index in range(3500)]
    parents = ["s", *(names[index - 1 if index % 35 else 0] for index in range(1, len(names)))]
    network = {
        "buses": [{"id": name, "vn_kv": 11} for name in ("s", *names)],
        "sources": [{"bus": "s"}],
        "branches": [
            {"id": name, "from_bus": parent, "to_bus": name, "r_ohm": 0.01 if parent == "s" else 0.2, "x_ohm": 0.01}
            for name, parent in zip(names, parents, strict=True)
        ],
    }
    loads = [{"bus": name, "p_kw": random.uniform(2, 20)} for name in names]
    job = two_lines((50,), network=network, devices=[], forecast={"loads": loads})
    found = surveyed(job | {"uncertainty": {"budget": 100, "deviation": 0.2}})
    certificate, worst_kw = certify(found, doubtful_limits(found), np.zeros(1)), found.losses().found
    assert certificate.proved and found.forecast.loss_kw() < worst_kw <= certificate.loss_kw < 1.001 * worst_kw


@pytest.mark.parametrize("seed", range(10))
def test_the_knapsack_is_the_linear_program_over_its_options(seed):
    random, buses, options = np.random.default_rng(seed), 6, 3 + seed % 3
    theta = np.concatenate(
        [np.tile([[[0.0]], [[1.0]], [[-1.0]]], (1, buses, 1)), random.uniform(-1, 1, (options - 3, buses, 1))]
    )
    gain, budget = random.normal(size=theta.shape), np.array([1 + seed % 4])

    def best(within):
        costs, one_each = np.abs(theta[:, within]).reshape(1, -1), np.tile(np.eye(len(within)), options)
        return -linprog(-gain[:, within].ravel(), costs, budget, one_each, np.ones(len(within))).fun

    knapsack, tree = Knapsack.over(gain, theta), Tree(np.array([-1, 0, 1, 1, 0, 4]))
    assert knapsack.most(budget) == pytest.approx(best(range(buses)))
    assert np.abs(knapsack.best_theta(budget)).sum() <= budget + 1e-12
    exact, bounds = (
        [best(range(node, tree.end[node])) for node in range(buses)],
        knapsack.most_in_subtrees(tree, budget),
    )
    assert bounds[0] == pytest.approx(exact[0]) and (bounds[:, 0] >= np.array(exact) - 1e-9).all()


def test_the_bound_reaches_across_a_rating_from_a_centre_at_which_the_generator_is_clipped(monkeypatch):
    """At its rating the line carries 100 kW back. With the wind down it carries 900 kW, which no tangent shows."""
    forecast = {"loads": [{"bus": "a2", "p_kw": 1000}], "generation": [{"bus": "a2", "p_kw": 1000, "rated_kw": 1100}]}
    wind = {"id": "wind", "applies_to": "generation", "deviation": 0.9}
    job = two_lines((50,), devices=[], forecast=forecast, uncertainty={"budget": 0, "shared": [wind]})

    def windy(errors, *_):
        point = replace(errors.model.no_errors(1), shared=-np.ones((1, 1)))
        return point, errors.flow(point)

    monkeypatch.setattr(branching, "worst_errors", windy)
    monkeypatch.setattr(branching, "_MOST_CUTS", 0)
    monkeypatch.setattr("solver_core.proof.radial.bound._SHARES_OF_RIVAL", (0.0,))
    losses, worst_kw = surveyed(job).losses(np.zeros(1)), NodalModel(job).worst(0)[0]
    assert 50 * losses.found[0] < worst_kw <= losses.bound[0]


@pytest.mark.parametrize("end", [0, 1], ids=["lowest", "highest"])
def test_the_audit_catches_a_range_that_is_too_narrow_at_either_end(end):
    problem = build_problem(parse_job(two_lines(devices=[])))
    found = Survey(problem.demand, problem.demand.idle())
    audit_proof(problem, problem.at_rest(), found)
    found.ranges[end][:] = found.forecast.readings()
    with pytest.raises(SolveError, match="outside its proved bounds"):
        audit_proof(problem, problem.at_rest(), found)


def test_slopes_that_have_not_settled_are_marked_so(monkeypatch):
    flow, losses = surveyed(two_lines(devices=[])).forecast, np.full(4, LOSSES)
    assert flow.gradient(losses).converged.all()
    monkeypatch.setattr("solver_core.network.radial.sensitivity.MOST_SWEEPS", 2)
    assert not flow.gradient(losses).converged.any()
