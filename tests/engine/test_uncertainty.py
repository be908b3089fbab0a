"""Shared errors, ratings and histories: risks known in closed form, and past days replayed in the nodal model."""

import copy

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from solver_core import InfeasibleError, InvalidJobError, SolveError, parse_job, run, solve
from solver_core.clock import Clock
from solver_core.schema import forecast_checks
from tests.engine.physics import NodalModel, assert_safe
from tests.jobs import two_lines

SAMPLES = 6000
NOISE = 4 * 0.5 / np.sqrt(SAMPLES)


def codes(result):
    return {warning.code for warning in result.warnings}


def head_a(job, loads_kw):
    """The current into feeder a with these loads on a1 and a2."""
    loads = [{"bus": bus, "p_kw": kw} for bus, kw in zip(("a1", "a2"), loads_kw, strict=True)]
    return (
        NodalModel(job | {"forecast": {"loads": loads}, "uncertainty": {}}).flows(0, np.zeros((1, 1)))[2]["s-a1"].max()
    )


def one_feeder(limit_kw, steps=2, **uncertainty):
    """500 kW on a1 and on a2, and a head that is at its limit when they draw `limit_kw` together."""
    loads = [{"bus": bus, "p_kw": 500} for bus in ("a1", "a2")]
    job = two_lines((50,) * steps, devices=[], forecast={"loads": loads}, options={"risk_samples": SAMPLES})
    job["network"]["branches"][0]["max_current_a"] = head_a(job, (limit_kw / 2,) * 2)
    return job | {"uncertainty": uncertainty}


def evaluated(job):
    return run(job | {"study": {"kind": "evaluation"}})


def test_a_shared_error_is_outside_the_budget_and_named_among_the_causes():
    job = one_feeder(1150, budget=1, deviation=0.2, shared=[{"id": "cold", "applies_to": "loads", "deviation_up": 0.1}])
    with pytest.raises(InfeasibleError) as raised:
        solve(job)
    found = raised.value.error.violations[0]
    assert {(cause.kind, cause.bus, cause.theta) for cause in found.causes} == {("bus", "a2", 1), ("shared", "cold", 1)}
    assert found.worst_case == pytest.approx(head_a(job, (550, 650)))
    assert raised.value.error.largest_feasible_budget == 0


def test_a_shared_error_keeps_its_value_through_a_sampled_day():
    risk = evaluated(one_feeder(1100, steps=6, shared=[{"id": "cold", "applies_to": "loads", "deviation": 0.2}])).risk
    assert (risk.basis, risk.pocv_if_correlated) == ("shared", None)
    assert risk.pocv == pytest.approx(0.25, abs=NOISE)


def test_a_rating_holds_in_the_set_and_in_the_sample():
    job = one_feeder(1190, budget=2, deviation=0.5)
    assert not evaluated(job).safe
    job["forecast"]["loads"][0] |= {"rated_kw": 600}
    job["forecast"]["loads"][1] |= {"deviation_up": 0.15}
    result = solve(job)
    assert_safe(job, result)
    assert result.risk.pocv == 0 and result.headroom.tightest[0].worst_case == pytest.approx(head_a(job, (600, 575)))


def test_the_budget_left_by_an_entry_at_its_rating_goes_to_another_bus():
    """Half a θ takes each load to its rating, so a budget of 1 takes both there, which no vertex does."""
    job = one_feeder(1150, budget=1, deviation=0.4)
    for load in job["forecast"]["loads"]:
        load["rated_kw"] = 600
    assert NodalModel(job).worst(0)[1] < 0
    found = evaluated(job).violations[0]
    assert [cause.theta for cause in found.causes] == pytest.approx([0.5, 0.5])
    assert found.worst_case == pytest.approx(head_a(job, (600, 600)))


def test_pocv_if_correlated_is_that_of_two_errors_with_a_correlation_of_three_tenths():
    """Each load has a line of its own, which it overloads where its θ is above 0.4."""
    job = two_lines((50,), devices=[], forecast={"loads": [{"bus": bus, "p_kw": 1000} for bus in ("a1", "b1")]})
    for line in job["network"]["branches"][::2]:
        line["max_current_a"] = head_a(job, (1080, 0))
    risk = solve(job | {"uncertainty": {"deviation": 0.2}, "options": {"risk_samples": 10 * SAMPLES}}).risk
    correlation = 2 * np.sin(np.pi * 0.3 / 6)
    expected = 1 - multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf([norm.ppf(0.7)] * 2)
    assert (risk.basis, risk.pocv, risk.pocv_if_correlated) == (
        "independent",
        *(pytest.approx(p, abs=NOISE / 3) for p in (0.51, expected)),
    )


def test_auto_warns_where_it_meets_its_target_only_under_independence():
    names = [f"n{index}" for index in range(30)]
    job = one_feeder(1065, steps=1, budget="auto", target_pocv=0.01, deviation=0.2)
    job["network"]["buses"] += [{"id": name, "vn_kv": 11} for name in names]
    job["network"]["switches"] = [{"id": name, "bus": "a1", "to_bus": name} for name in names]
    job["forecast"]["loads"] = [{"bus": name, "p_kw": 1000 / 30} for name in names]
    result = solve(job)
    assert result.risk.pocv < 0.01 < 0.1 < result.risk.pocv_if_correlated and "target_assumes_independence" in codes(
        result
    )


def test_the_time_limit_cuts_the_sample_short_and_keeps_the_schedule(monkeypatch):
    def run_out_once_there_is_a_schedule(iteration):
        if iteration.upper is not None:
            monkeypatch.setattr(Clock, "elapsed_s", lambda clock: clock.limit_s + 1)

    result = solve(
        one_feeder(1100, deviation=0.2) | {"options": {"risk_samples": 10**9}}, run_out_once_there_is_a_schedule
    )
    assert result.termination == "optimal" and "risk_samples_cut_short" in codes(result)
    assert 0 < result.risk.samples < 10**6 and result.risk.pocv == pytest.approx(1 - 0.875**2, abs=0.02)


def with_history(job, measured_kw, forecast_kw=1000, buses=("a1", "a2")):
    measured_kw = np.array(measured_kw, dtype=object)
    row = {"buses": list(buses), "forecast_kw": (np.ones(measured_kw.shape) * forecast_kw).tolist()}
    job["uncertainty"].setdefault("history", []).append(row | {"measured_kw": measured_kw.tolist()})
    return job


def test_a_past_day_with_todays_forecast_is_replayed_as_it_was_measured():
    days_kw = [[1000, 1101], [1099, 900], [1200, 1300], [None, 1050], [None, None]]
    job = with_history(one_feeder(1100), days_kw)
    result = solve(job)
    risk = result.risk
    assert (risk.basis, risk.samples, risk.pocv, risk.missing_readings, risk.pocv_if_correlated) == (
        "history",
        4,
        0.5,
        3,
        None,
    )
    assert codes(result) == {"history_has_gaps"}
    losses_kw = [
        NodalModel(
            job | {"forecast": {"loads": [{"bus": bus, "p_kw": (kw or 1000) / 2} for bus in ("a1", "a2")]}}
        ).worst(0)[0]
        for day in days_kw[:4]
        for kw in day
    ]
    assert risk.mean_cost == pytest.approx(0.05 * sum(losses_kw) / 4, rel=1e-4)


@pytest.mark.parametrize("level", [0.1, 1, 7])
def test_a_past_error_is_scaled_by_its_feeders_forecast_on_its_own_day_and_step(level):
    """a1 is 90 kW over on a feeder forecast of 1000 and of 800: 90 and 112.5 at today's 1000."""
    job = with_history(
        one_feeder(1100, steps=1), level * np.array([[190], [690]]), level * np.array([[100], [600]]), ["a1"]
    )
    with_history(job, level * np.array([[900], [200]]), level * np.array([[900], [200]]), ["a2"])
    assert solve(job).risk.pocv == 0.5


def test_a_load_with_no_row_keeps_its_forecast_and_is_warned_of():
    result = solve(with_history(one_feeder(1100, steps=1), [[590], [610]], 500, ["a1"]))
    assert result.risk.pocv == 0.5 and "50.0%" in result.warnings[0].message


def weathered(days, target_pocv=0.1, rating_kva=400, heads_only=False, **uncertainty):
    """A device relieves feeder a, whose two loads share a tenth's swing and each have a twentieth of their own."""
    random = np.random.default_rng(0)
    shares = 1 + 0.1 * random.normal(size=(days, 1)) + 0.05 * random.normal(size=(2, days, 2))
    job = one_feeder(1000, budget="auto", target_pocv=target_pocv, **{"deviation": 0.3} | uncertainty)
    job["devices"] = [{"id": "sop", "terminals": [{"bus": bus, "rating_kva": rating_kva} for bus in ("a2", "s")]}]
    if heads_only:
        return with_history(job, 500 * shares.sum(axis=0))
    return with_history(with_history(job, 500 * shares[0], 500, ["a1"]), 500 * shares[1], 500, ["a2"])


def test_auto_takes_the_smallest_budget_that_the_history_accepts():
    job = weathered(59)
    result = solve(job)
    chosen = result.budget_choice.budget
    smaller = solve(job | {"uncertainty": job["uncertainty"] | {"budget": chosen - 1, "target_pocv": None}})
    assert (59 * result.risk.pocv + 1) / 60 <= 0.1 < (59 * smaller.risk.pocv + 1) / 60
    assert result.budget_choice.confirmation == result.risk and "history_too_short" not in codes(result)


def test_the_budget_that_a_history_chooses_is_solved_to_the_jobs_own_gap():
    job = weathered(29)
    result = solve(job | {"options": job["options"] | {"gap": 2e-4}})
    assert result.termination == "optimal" and result.bounds.gap <= 2e-4


def test_tomorrow_counts_as_a_day_that_breaks_a_limit():
    """One bad day in nine is 11 %, and with tomorrow 20 %."""
    job = with_history(
        one_feeder(1100, steps=1, budget="auto", target_pocv=0.2, deviation=0.01), [[1000]] * 8 + [[1200]]
    )
    assert solve(job).budget_choice.budget == 0
    job["uncertainty"]["target_pocv"] = 0.19
    with pytest.raises(SolveError, match=r"1 of 9 past days.*outside the set") as raised:
        solve(job)
    assert raised.value.error.code == "target_out_of_reach"


def with_a_stormy_season(recent, rating_kva=400):
    """Six days in 200 are 20 % over the forecast, which meets 5 % in all. Each unit of budget covers 15 %."""
    days_kw = [[1200]] * 6 + [[950]] * 194
    job = one_feeder(1010, steps=1, budget="auto", target_pocv=0.05, deviation=0.3)
    job["devices"] = [{"id": "sop", "terminals": [{"bus": bus, "rating_kva": rating_kva} for bus in ("a2", "s")]}]
    # So that the device runs only as far as a limit needs it.
    job["devices"][0]["terminals"][0]["loss"] = {"c0": 0.003, "c1": 0.2, "c2": 0.015}
    return with_history(job, days_kw[::-1] if recent else days_kw)


@pytest.mark.parametrize(("recent", "budget", "pocv"), [(False, 0, 0.03), (True, 2, 0)])
def test_the_last_season_must_meet_the_target_too(recent, budget, pocv):
    result = solve(with_a_stormy_season(recent))
    assert (result.budget_choice.budget, result.risk.pocv, result.risk.pocv_recent) == (budget, pocv, 0)
    assert codes(result) == set()


def test_a_last_season_beyond_the_device_is_warned_of_and_buys_no_useless_budget():
    result = solve(with_a_stormy_season(recent=True, rating_kva=250))
    assert (result.budget_choice.budget, result.risk.pocv, result.risk.pocv_recent) == (0, 0.03, 6 / 90)
    assert codes(result) == {"recent_days_miss_target"} and "6 of the last 90" in result.warnings[0].message


def test_too_few_days_for_the_target_is_said():
    result = solve(weathered(8, target_pocv=0.05))
    [warning] = (notice for notice in result.warnings if notice.code == "history_too_short")
    assert result.risk.pocv == 0 and "takes 19 days" in warning.message


def test_a_target_beyond_the_device_says_where_it_fails():
    with pytest.raises(InfeasibleError, match=r"past days.*At budget 1.*s-a1"):
        solve(weathered(59, rating_kva=60))


@pytest.mark.parametrize("heads_only", [False, True])
def test_the_fitted_set_finds_the_shared_error_and_pasted_gives_the_same_schedule(heads_only):
    job = weathered(400, target_pocv=0.05, heads_only=heads_only, deviation="auto")
    result = solve(job)
    fitted = result.model_dump()["fitted_uncertainty"]
    [shared] = fitted["uncertainty"]["shared"]
    # Nine in ten of a normal error's values lie below 1.28 of its standard deviations.
    assert shared["deviation_up"] + shared["deviation_down"] == pytest.approx(
        [1.28 * np.hypot(0.1, 0.05 / 2**0.5)] * 4, rel=0.2
    )
    later = copy.deepcopy(job) | {"uncertainty": fitted["uncertainty"] | {"budget": result.budget_choice.budget}}
    for entry, fields in zip(later["forecast"]["loads"], fitted["forecast"]["loads"], strict=True):
        entry |= fields
    again = solve(later)
    assert again.devices == result.devices and again.risk.basis == "shared" and result.risk.pocv < 0.05
    assert_safe(later, again)


def test_the_fit_keeps_what_the_job_gives_and_finds_no_shared_error_in_independent_rows():
    random, job = np.random.default_rng(1), one_feeder(2000, deviation="auto", budget=1)
    job["forecast"]["loads"][0]["deviation_down"] = 0.02
    for bus in ("a1", "a2"):
        with_history(job, 500 * random.uniform(0.9, 1.3, (300, 2)) - 50, 500, [bus])
    fitted = evaluated(job).fitted_uncertainty
    assert fitted.uncertainty.shared == [] and fitted.forecast.loads[0].deviation_down == [0.02] * 2
    assert fitted.forecast.loads[1].deviation_up + fitted.forecast.loads[1].deviation_down == pytest.approx(
        [0.2] * 4, abs=0.01
    )


@pytest.mark.parametrize("kind", ["budget_sweep", "loss_models", "stochastic"])
def test_every_study_takes_a_history_a_fit_and_levers(kind):
    job = weathered(30, deviation="auto")
    job["uncertainty"] |= {"budget": 1, "target_pocv": None}
    job["flexibility"] = [{"id": "shed", "bus": "a1", "direction": "less_demand", "max_kw": 50, "price_per_mwh": 1}]
    result = run(job | {"study": {"kind": kind} | ({"runs": 1, "scenarios": [3]} if kind == "stochastic" else {})})
    assert result.termination == "complete" and result.fitted_uncertainty.uncertainty.shared
    if kind == "loss_models":
        assert result.benchmark_recosted.cost.flexibility == pytest.approx(0.1)
    else:
        pocv = result.rows[0].risk.pocv if kind == "budget_sweep" else result.rows[0].pocv_mean
        assert 30 * pocv == pytest.approx(round(30 * pocv))


def row(job, index=0):
    return job["uncertainty"]["history"][index]


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        (lambda job: row(job, 1)["measured_kw"].pop(), "uncertainty.history[1].measured_kw", "expected 3 days"),
        (lambda job: row(job)["forecast_kw"][2].pop(), "uncertainty.history[0].forecast_kw[2]", "expected 2 values"),
        (lambda job: row(job)["buses"].append("x"), "uncertainty.history[0].buses[1]", "not in network.buses"),
        (
            lambda job: row(job, 1)["buses"].append("a1"),
            "uncertainty.history[1].buses[1]",
            r"also at uncertainty.history\[0\]",
        ),
        (lambda job: row(job).update(kind="generation"), "uncertainty.history[0].buses", "forecast.generation"),
        (lambda job: row(job).update(measured_kw=[[None] * 2] * 3), "uncertainty.history[0].measured_kw", "no reading"),
        (
            lambda job: job["uncertainty"].update(history=[], deviation="auto"),
            "uncertainty.deviation",
            "needs uncertainty.history",
        ),
        (
            lambda job: job["uncertainty"].update(shared=[{"id": "x", "applies_to": "loads"}]),
            "uncertainty.shared[0].deviation",
            "is required",
        ),
        (
            lambda job: job["uncertainty"].update(shared=[{"id": "x", "applies_to": ["pv"], "deviation": 0.1}]),
            "uncertainty.shared[0].applies_to",
            "'pv'",
        ),
    ],
)
def test_each_fault_in_the_uncertainty_names_its_row_and_cause(change, field, words):
    change(job := weathered(3))
    with pytest.raises(InvalidJobError, match=words) as raised:
        parse_job(job)
    assert [fault.field for fault in raised.value.faults] == [field]


def test_a_history_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(forecast_checks, "MOST_READINGS", 12)
    parse_job(weathered(3))
    with pytest.raises(InvalidJobError, match="2 rows × 4 days × 2 steps"):
        parse_job(weathered(4))
