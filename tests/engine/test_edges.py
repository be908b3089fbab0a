"""Unusual jobs, each with its right answer."""

import copy
import itertools

import numpy as np
import pytest

from solver_core import InfeasibleError, SolveError, example_job, parse_job, solve
from solver_core.clock import Clock
from tests.engine.physics import NodalModel, assert_physical, assert_safe
from tests.jobs import two_lines
from tests.snapshot import power_flow


def solve_safely(job):
    result = solve(job)
    assert (result.termination, result.bounds.proved) == ("optimal", True)
    assert_safe(job, result)
    return result


def refuse(job):
    with pytest.raises(InfeasibleError) as raised:
        solve(job)
    return raised.value.error


def codes(result):
    return {warning.code for warning in result.warnings}


def same_optimum(one, other):
    return one.bounds.lower <= other.bounds.upper + 1e-9 and other.bounds.lower <= one.bounds.upper + 1e-9


def with_storage(job, **storage):
    job["devices"][0]["storage"] |= storage
    return job


def worst_head_current_a(job):
    model = NodalModel(job)
    return max(model.flows(step, model.vertices(step))[2]["s-a1"].max() for step in range(model.steps))


@pytest.mark.parametrize(
    ("initial_kwh", "prices", "expected_kwh"),
    [(0, (500, 500, 500, 20, 20), [0, 300, 600]), (1500, (-50, -50, -50, 200, 200), [1500, 1200, 900])],
)
def test_a_charge_outside_its_limits_returns_at_full_power_whatever_the_price(initial_kwh, prices, expected_kwh):
    limits = {"capacity_kwh": 1500, "soc_min_kwh": 700, "soc_max_kwh": 800, "dcdc_rating_kw": 400}
    result = solve_safely(with_storage(two_lines(prices), soc_initial_kwh=initial_kwh, **limits))
    soc_kwh = result.devices[0].storage.soc_kwh
    assert soc_kwh[:3] == pytest.approx(expected_kwh, abs=1e-3)
    assert all(700 - 1e-3 <= value <= 800 + 1e-3 for value in soc_kwh[3:])
    assert soc_kwh[-1] == pytest.approx(np.clip(initial_kwh, 700, 800), abs=1e-3)
    assert "soc_initial_outside_limits" in codes(result)


def test_a_measured_charge_below_zero_is_accepted():
    soc_kwh = solve_safely(with_storage(two_lines(), soc_initial_kwh=-2)).devices[0].storage.soc_kwh
    assert (soc_kwh[0], soc_kwh[-1]) == pytest.approx((-2, 0), abs=1e-6) and min(soc_kwh[1:]) > -1e-6


def test_a_gap_of_zero_ends_with_the_gap_that_was_reached():
    result = solve(two_lines((50,), storage=False, options={"gap": 0}))
    assert result.termination == "stalled" and 0 < result.bounds.gap < 1e-5


def test_the_return_to_the_limits_yields_to_the_network():
    job = with_storage(two_lines((50,) * 8, loads_kw=(1500, 1500)), soc_initial_kwh=0, soc_min_kwh=600)
    for branch in job["network"]["branches"][::2]:
        branch["max_current_a"] = 96
    result = solve_safely(job)
    soc_kwh = result.devices[0].storage.soc_kwh
    assert 0 < soc_kwh[1] < 290
    assert soc_kwh[-1] == pytest.approx(600, abs=1e-3)
    assert NodalModel(job).worst(0, result.devices)[1] == pytest.approx(0, abs=2e-4)


def test_a_return_that_outlasts_the_horizon_says_so():
    job = with_storage(two_lines((50,)), soc_initial_kwh=0, soc_min_kwh=700, dcdc_rating_kw=400)
    result = solve_safely(job)
    assert result.devices[0].storage.soc_kwh == pytest.approx([0, 300], abs=1e-3)
    assert "cannot return within the horizon" in result.warnings[0].message


@pytest.mark.parametrize("budget", [0, 2])
def test_a_limit_exceeded_by_rounding_noise_is_met_and_one_exceeded_by_more_is_not(budget):
    job = two_lines(devices=[], uncertainty={"budget": budget, "deviation": 0.1})
    worst_a = worst_head_current_a(job)
    job["network"]["branches"][0]["max_current_a"] = worst_a * (1 - 1e-10)
    assert solve_safely(job).headroom.tightest[0].headroom == pytest.approx(0, abs=1e-7)
    job["network"]["branches"][0]["max_current_a"] = worst_a * (1 - 1e-6)
    assert refuse(job).violations[0].shortfall == pytest.approx(worst_a * 1e-6, rel=1e-3)


def test_a_load_beyond_collapse_is_infeasible_and_says_how_much_can_be_carried():
    job = two_lines(devices=[], uncertainty={}, forecast={"loads": [{"bus": "a1", "p_kw": [100, 100, 50_000, 100]}]})
    error = refuse(job)
    # The nose of one line that feeds a resistive load: V² / 2(r + |z|).
    nose_kw = 1e3 * 11**2 / (2 * (1.2 + np.hypot(1.2, 0.8)))
    [violation] = error.violations
    assert (violation.limit, violation.element, violation.step) == ("voltage_collapse", "s-a1", 2)
    assert violation.allowed == pytest.approx(nose_kw / 50_000, rel=0.02)
    assert (error.proved, error.forecast_feasible) == (True, False)


def test_a_collapse_is_infeasible_with_a_device_too():
    error = refuse(two_lines(loads_kw=(60_000, 500)))
    assert {violation.limit for violation in error.violations} == {"voltage_collapse"}


def test_a_device_can_hold_up_a_feeder_that_would_collapse_without_it():
    job = two_lines(storage=False, forecast={"loads": [{"bus": "a2", "p_kw": 14_000}]}, uncertainty={})
    job["devices"][0]["terminals"] = [{"bus": bus, "rating_kva": 15_000} for bus in ("a2", "s")]
    result = solve_safely(job)
    assert result.cost.without_devices is None and result.cost.saving is None
    assert result.headroom.lowest_voltage_pu.without_devices == [None] * 4


def test_near_collapse_there_is_no_proof_and_a_warning_says_why():
    job = two_lines(devices=[], forecast={"loads": [{"bus": "a1", "p_kw": 14_000, "q_kvar": -14_000}]})
    job["uncertainty"] = {"budget": 1, "deviation": 0.7}
    for bus in job["network"]["buses"]:
        bus["v_min_pu"] = 0.3
    result = solve(job)
    assert not result.bounds.proved
    assert "too near voltage collapse" in result.warnings[0].message
    assert assert_safe(job, result) == pytest.approx(result.bounds.upper, rel=1e-9)


def test_zero_impedance_branches_change_nothing():
    plain = two_lines()
    job = copy.deepcopy(plain)
    job["network"]["buses"] += [{"id": bus, "vn_kv": 11} for bus in ("busbar", "joint")]
    job["network"]["branches"][0]["from_bus"] = "busbar"
    job["devices"][0]["terminals"][0]["bus"] = "joint"
    for one, other in (("s", "busbar"), ("a2", "joint")):
        link = {"id": other, "from_bus": one, "to_bus": other, "r_ohm": 0, "x_ohm": 0, "max_current_a": 500}
        job["network"]["branches"].append(link)
    result = solve(job)
    assert result.bounds.proved and same_optimum(result, solve(plain))
    result.devices[0].terminals[0].bus = "a2"
    assert_safe(plain, result)


def test_a_terminal_on_a_source_bus_moves_power_and_no_reactive_power():
    job = two_lines(storage=False, loads_kw=(2200, 0))
    job["devices"][0]["terminals"][1]["bus"] = "s"
    on_feeder, on_source = solve_safely(job).devices[0].terminals
    assert min(on_feeder.p_kw) > 0 > max(on_source.p_kw)
    assert np.abs(on_source.q_kvar).max() < 0.1 * np.abs(on_source.p_kw).min()


def test_both_terminals_on_one_feeder_bypass_the_branch_between_them():
    job = two_lines(storage=False)
    job["devices"][0]["terminals"][1]["bus"] = "a1"
    job["network"]["branches"][1]["max_current_a"] = 30
    result = solve_safely(job)
    assert min(result.devices[0].terminals[0].p_kw) > 200
    assert (result.headroom.tightest[0].element, result.headroom.tightest[0].limit) == ("a1-a2", "current")


def test_with_no_devices_the_job_is_a_robust_check_of_the_network():
    job = two_lines(devices=[])
    result = solve_safely(job)
    assert result.devices == [] and result.cost.saving == 0
    assert result.bounds.lower == pytest.approx(assert_safe(job, result), rel=1e-9)
    job["network"]["branches"][0]["max_current_a"] = 0.99 * worst_head_current_a(job)
    assert refuse(job).largest_feasible_budget == 1


def test_a_network_of_one_bus_leaves_arbitrage_alone():
    job = two_lines((20, 200), network={"buses": [{"id": "s", "vn_kv": 11}], "sources": [{"bus": "s"}]}, forecast={})
    job["devices"][0]["terminals"] = [{"bus": "s", "rating_kva": 400}]
    result = solve(with_storage(job, dcdc_rating_kw=400))
    assert_physical(job, result.devices)
    assert result.devices[0].storage.p_kw == pytest.approx([-300, 300], abs=1e-3)
    assert result.cost.arbitrage == pytest.approx(-0.3 * 180, abs=1e-3)


def test_a_job_with_nothing_to_lose_costs_nothing():
    result = solve(two_lines(devices=[], forecast={}))
    assert (result.termination, result.bounds.upper, result.bounds.gap) == ("optimal", 0, 0)


def test_one_step_leaves_the_charge_where_it_is():
    storage = solve_safely(two_lines((50,))).devices[0].storage
    assert storage.p_kw == pytest.approx([0], abs=1e-3)
    assert storage.dcdc_on == [True], "the battery's own loss must come from the network"


def test_a_week_costs_what_its_days_do():
    def job(days):
        return two_lines([50 + 30 * np.sin(hour / 24 * 2 * np.pi) for hour in range(24)] * days, storage=False)

    day, week = solve_safely(job(1)), solve_safely(job(7))
    assert len(week.timestamps) == 168
    assert week.bounds.lower <= 7 * day.bounds.upper and 7 * day.bounds.lower <= week.bounds.upper


def test_a_budget_and_a_deviation_can_vary_by_step():
    job = two_lines(devices=[], uncertainty={"budget": [0, 1, 99, 2], "deviation": [0.3, 0.3, 0.1, 0]})
    job["forecast"]["loads"][0]["deviation"] = [0.5, 0.05, 0.2, 0]
    result, model = solve_safely(job), NodalModel(job)
    exact_a = [model.flows(step, model.vertices(step))[2]["s-a1"].max() for step in range(4)]
    current_a = result.headroom.feeders[0].current_a
    assert current_a.worst_case == pytest.approx(exact_a, rel=1e-4)
    assert [current_a.worst_case[step] - current_a.forecast[step] for step in (0, 3)] == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.parametrize("factor", [2000 / 120, 1e5])
def test_the_optimum_scales_with_the_prices(factor):
    usual, dear = (solve_safely(two_lines(np.array([40, 60, 120, 50]) * scale)) for scale in (1.0, factor))
    assert dear.bounds.upper == pytest.approx(factor * usual.bounds.upper, abs=0.005 * factor * 20)


def test_a_price_spike_empties_the_battery_at_full_power():
    result = solve_safely(two_lines((40, 45, 2000, 42)))
    assert result.devices[0].storage.p_kw[2] == pytest.approx(300, abs=1e-3)


@pytest.mark.parametrize(("vn_kv", "power"), [(0.4, 0.02), (33, 20)])
def test_another_voltage_level_gives_the_same_schedule_in_per_unit(vn_kv, power):
    usual = two_lines()
    usual["network"]["branches"][0]["max_current_a"] = 75
    job = copy.deepcopy(usual)
    for bus in job["network"]["buses"]:
        bus["vn_kv"] = vn_kv
    for branch, name in itertools.product(job["network"]["branches"], ("r_ohm", "x_ohm")):
        branch[name] *= (vn_kv / 11) ** 2 / power
    job["network"]["branches"][0]["max_current_a"] *= power * 11 / vn_kv
    for part in (*job["forecast"]["loads"], *job["devices"][0]["terminals"], job["devices"][0]["storage"]):
        part |= {name: value * power for name, value in part.items() if name not in ("bus", "id")}
    scaled, expected = solve_safely(job), solve_safely(usual)
    assert scaled.bounds.lower / power <= expected.bounds.upper and expected.bounds.lower <= scaled.bounds.upper / power
    assert scaled.headroom.tightest[0].headroom == pytest.approx(0, abs=1e-4)


def test_a_time_limit_before_any_schedule_is_a_failure_and_not_an_infeasibility():
    with pytest.raises(SolveError, match="not been shown to be infeasible") as raised:
        solve(two_lines(options={"time_limit_s": 1e-9}))
    assert type(raised.value) is SolveError and raised.value.error.code == "time_limit"


def test_a_time_limit_mid_solve_gives_the_best_safe_schedule_so_far(monkeypatch):
    job = example_job("small") | {"options": {"gap": 1e-9}}

    def run_out_once_there_is_a_schedule(iteration):
        if iteration.upper is not None:
            monkeypatch.setattr(Clock, "elapsed_s", lambda clock: clock.limit_s + 1)

    result = solve(job, run_out_once_there_is_a_schedule)
    assert (result.termination, result.bounds.proved) == ("time_limit", True)
    assert result.bounds.gap > 1e-9
    assert_safe(job, result)


def test_a_source_outside_its_own_limits_is_warned_of():
    job = two_lines()
    job["network"]["buses"][0]["v_max_pu"] = 0.99
    assert "source_outside_limits" in codes(solve(job))


def test_a_dead_bus_with_no_load_is_left_out():
    job = two_lines()
    job["network"]["buses"].append({"id": "spare", "vn_kv": 11})
    assert "spare" not in power_flow(parse_job(job)).v_pu
    assert same_optimum(solve(job), solve(two_lines()))
