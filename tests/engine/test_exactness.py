"""Jobs in which the convex relaxation gains by inventing a loss, and the replay that would catch one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from solver_core import InfeasibleError, SolveError, parse_job, solve
from solver_core.clock import Clock
from solver_core.fast.exactness import PatternSolver
from solver_core.problem import build_problem
from solver_core.results.replay import device_faults
from solver_core.solving.attempt import solve_problem
from tests.engine.physics import NodalModel, assert_physical, assert_safe
from tests.jobs import two_lines


def exporting(prices, v_max_pu, made_kw=(300, 2600, 2600, 300), **storage):
    """Solar at the end of both feeders, so that neither can take the other's surplus."""
    job = two_lines(prices, loads_kw=(200, 200))
    job["forecast"]["generation"] = [{"bus": bus, "p_kw": list(made_kw)} for bus in ("a2", "b2")]
    job["devices"][0]["storage"] |= storage
    for bus in job["network"]["buses"]:
        bus["v_max_pu"] = v_max_pu
    return job


@pytest.mark.parametrize("prices", [(0, 0, 0, 0), (-40, -70, -10, -55), (30, -60, 0, 90)])
@pytest.mark.parametrize("initial_kwh", [400, 800])
@pytest.mark.parametrize("v_max_pu", [1.1, 1.046])
def test_zero_and_negative_prices_with_reverse_flow_give_physical_schedules(prices, initial_kwh, v_max_pu):
    job = exporting(prices, v_max_pu, soc_initial_kwh=initial_kwh)
    job["options"]["gap"] = 5e-4
    result = solve(job)
    assert result.bounds.proved
    assert_safe(job, result)
    assert max(gap.max for gap in result.relaxation_gaps) < 1e-3
    assert (result.headroom.tightest[0].headroom < 1e-4) == (v_max_pu < 1.1)


def test_an_invented_loss_is_repaired_and_taken_out_of_the_bound_or_else_warned_of(monkeypatch):
    job = exporting((-40, -70, -10, -55), 1.0455, soc_initial_kwh=800)
    result = solve(job)
    assert (result.termination, [warning.code for warning in result.warnings]) == ("optimal", ["local_lower_bound"])
    assert_safe(job, result)
    monkeypatch.setattr("solver_core.fast.method._MOST_WASTE_CUTS", 0)
    loose = solve(job)
    assert "relaxation_inexact" in [warning.code for warning in loose.warnings]
    assert loose.bounds.lower < result.bounds.lower < assert_safe(job, loose)


@pytest.mark.parametrize("v_max_pu", [1.1, 1.046])
def test_zero_loss_coefficients_lose_nothing(v_max_pu):
    job, none = exporting((30, -60, 0, 90), v_max_pu), {"c0": 0, "c1": 0, "c2": 0}
    job["devices"][0]["storage"] |= {"dcdc_loss": none, "battery_loss": {"aux": 0, "c2": 0}}
    for terminal in job["devices"][0]["terminals"]:
        terminal["loss"] = none
    result = solve(job)
    assert (result.termination, result.cost.device_losses) == ("optimal", 0)
    assert_safe(job, result)


def test_a_limit_that_only_an_invented_loss_could_meet_is_not_met():
    """A full battery alone in one step can draw its own losses and no more; the relaxation could draw twice that."""
    job = two_lines((50,), uncertainty={}, forecast={"generation": [{"bus": "a2", "p_kw": 1000}]})
    job["devices"][0]["terminals"] = [{"bus": "a2", "rating_kva": 400}]
    job["network"]["branches"][1]["max_current_a"] = (
        0.991 * NodalModel(job).flows(0, np.zeros((1, 5)))[2]["a1-a2"].max()
    )
    job["options"]["attach_least_violating"] = True
    with pytest.raises(InfeasibleError) as raised:
        solve(job)
    error = raised.value.error
    assert (error.violations[0].element, error.proved) == ("a1-a2", False)
    assert_physical(job, error.unsafe_schedule.unsafe_devices)
    assert error.unsafe_schedule.safe is False and "devices" not in error.unsafe_schedule.model_dump()


def test_one_step_agrees_with_a_nonlinear_search_over_the_exact_equations():
    job = two_lines((80,), loads_kw=(2200, 300), storage=False, options={"gap": 1e-4, "risk_samples": 0})
    result, model = solve(job), NodalModel(job)
    trial = [result.devices[0].model_copy(deep=True)]

    def loss_kw(p_kw, q_kvar):
        return 400 * 0.003 + 0.005 * np.hypot(p_kw, q_kvar) + 0.015 * (p_kw**2 + q_kvar**2) / 400

    def cost(powers):
        for terminal, (p_kw, q_kvar) in zip(trial[0].terminals, powers.reshape(2, 2), strict=True):
            terminal.p_kw, terminal.q_kvar = [p_kw], [q_kvar]
        return 0.08 * (model.worst(0, trial)[0] + loss_kw(powers[::2], powers[1::2]).sum())

    balance = {"type": "eq", "fun": lambda powers: (powers[::2] + loss_kw(powers[::2], powers[1::2])).sum()}
    best = minimize(
        cost, [100, 50, -100, 10], constraints=[balance], method="SLSQP", options={"ftol": 1e-13, "eps": 1e-4}
    )
    assert result.termination == "optimal"
    assert result.bounds.lower <= best.fun <= result.bounds.upper + 1e-9 <= best.fun * (1 + 1e-4)


@pytest.mark.parametrize(
    ("field", "change", "fault"),
    [
        ("power_kva", lambda power: power + 0.01, "DC link balance"),
        ("power_kva", lambda power: power + 400j, "converter rating"),
        ("on", np.zeros_like, "converter rating"),
        ("dcdc_on", np.zeros_like, "DC-DC rating"),
        ("cell_kw", lambda cell: 3 * cell, "battery power"),
        ("cell_kw", lambda cell: cell * np.nan, "charge balance"),
        ("soc_kwh", lambda soc: soc + 1, "initial charge"),
        ("soc_kwh", lambda soc: soc + 900, "charge limits"),
        ("soc_kwh", lambda soc: soc + (np.arange(5) == 4), "final charge"),
    ],
)
def test_the_replay_catches_each_broken_equation(field, change, fault):
    problem, clock = build_problem(parse_job(two_lines())), Clock(60)
    dispatch = solve_problem(problem, clock).progress.best.dispatch
    assert device_faults(problem, dispatch) == []
    broken = replace(dispatch, **{field: change(getattr(dispatch, field))})
    assert any(fault in found for found in device_faults(problem, broken))


def test_the_replay_catches_an_outage_a_reserve_and_an_offers_range():
    job = two_lines(
        flexibility=[{"id": "offer", "bus": "a2", "direction": "less_demand", "max_kw": 50, "price_per_mwh": 900}]
    )
    problem, clock = build_problem(parse_job(job)), Clock(60)
    dispatch = solve_problem(problem, clock).progress.best.dispatch
    job["devices"][0]["terminals"][0]["available"] = False
    job["devices"][0]["storage"]["reserve_kwh"] = 390
    faults = device_faults(build_problem(parse_job(job)), replace(dispatch, flexibility_kw=np.full((1, 4), 51.0)))
    assert [fault.partition(" is off")[0] for fault in faults] == [
        "sop: availability",
        "sop: reserve",
        "offer: the offer's range",
    ]


def test_a_schedule_that_fails_its_replay_is_withheld(monkeypatch):
    honest = PatternSolver.physical_schedule

    def leaking(solver, unless_unsafe):
        exact = honest(solver)
        return replace(exact, dispatch=replace(exact.dispatch, power_kva=exact.dispatch.power_kva * 0.99))

    monkeypatch.setattr(PatternSolver, "physical_schedule", leaking)
    with pytest.raises(SolveError, match="DC link balance") as raised:
        solve(two_lines())
    assert raised.value.error.code == "replay_failed"
