"""Small jobs on which a proof, a cost or a message is easy to get wrong. They are data, in faults/."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from solver_core import InfeasibleError, SolveError, run, solve
from solver_core.uncertainty.entries import Entries
from tests.engine.physics import NodalModel
from tests.jobs import two_lines


def case(name):
    return json.loads((Path(__file__).parent / "faults" / f"{name}.json").read_text())


def codes(result):
    return [notice.code for notice in result.warnings]


@pytest.mark.parametrize(("name", "worst_a"), [("false-proof-at-rating", 54.9), ("false-proof-at-zero", 104.1)])
def test_errors_that_add_up_to_exactly_a_bound_are_not_lost(name, worst_a):
    with pytest.raises(InfeasibleError) as raised:
        solve(case(name))
    assert raised.value.error.violations[0].worst_case == pytest.approx(worst_a, abs=0.06)


def test_a_cap_does_not_erase_what_a_generator_draws():
    verdict = run(case("cap-erases-consumption"))
    assert not verdict.safe and verdict.violations[0].worst_case == pytest.approx(52.7, abs=0.06)


def round_job(seed):
    """Ratings that equal a sum of errors, and errors that add up to 100 %."""
    random = np.random.default_rng(seed)
    own, shared = random.choice([0.1, 0.2, 0.3, 0.5, 0.7], 2).tolist()
    forecast = {"loads": [], "generation": []}
    for bus in ("a1", "a2"):
        kw = int(random.choice([300, 500, 750, 1000]))
        entry = {"bus": bus, "p_kw": kw, "deviation": float(random.choice([own, round(1 - shared, 1)]))}
        rated_kw = round(kw * (1 + random.choice([0, own, shared, own + shared])))
        forecast[random.choice(list(forecast))].append(entry | {"rated_kw": rated_kw, "group": "all"})
    uncertainty = {"budget": 1 + seed % 2, "shared": [{"id": "weather", "applies_to": ["all"], "deviation": shared}]}
    return two_lines([50], devices=[], forecast=forecast, uncertainty=uncertainty)


@pytest.mark.parametrize("seed", range(40))
def test_with_round_numbers_the_verdict_turns_where_enumeration_says(seed):
    model, grid = NodalModel(job := round_job(seed)), np.linspace(-1, 1, 11)
    places = [model.index["a1"], model.index["a2"], len(model.index)]
    points = np.zeros((11**3, len(model.index) + 1))
    points[:, places] = list(product(grid, repeat=3))
    points = points[np.abs(points[:, places[:2]]).sum(axis=1) <= job["uncertainty"]["budget"] + 1e-9]
    worst_a = np.max(model.flows(0, points)[2]["s-a1"])
    job["network"]["branches"][0]["max_current_a"] = 0.999 * worst_a
    with pytest.raises(InfeasibleError):
        solve(job)
    job["network"]["branches"][0]["max_current_a"] = 1.05 * worst_a
    assert solve(job).bounds.proved


def test_a_set_that_is_built_wrongly_is_caught_by_the_audit(monkeypatch):
    own_error = Entries.own_error.func
    monkeypatch.setattr(Entries, "own_error", property(lambda self: own_error(self) / 2))
    generation = [{"bus": "a2", "p_kw": 1000, "deviation": 0.5}]
    with pytest.raises(SolveError, match="independent check"):
        solve(two_lines([50], devices=[], forecast={"loads": [{"bus": "b2", "p_kw": 1}], "generation": generation}))


def test_an_offer_that_is_dearer_than_a_cap_is_not_bought():
    job = case("cap-premium-buys-flexibility")
    assert solve(job).bounds.upper == pytest.approx(solve(job | {"flexibility": []}).bounds.upper, rel=1e-4)


def test_a_device_that_stays_off_costs_nothing():
    job = case("useless-device-raises-cost")
    assert solve(job).bounds.upper <= 1.0001 * solve(job | {"devices": job["devices"][:1]}).bounds.upper


@pytest.mark.parametrize(
    ("name", "most"),
    [
        pytest.param("proof-slack-triples-cost", 60, marks=pytest.mark.slow),
        ("optimal-not-proved", 4.1),
        pytest.param("stalled-not-proved", 0.61, marks=pytest.mark.slow),
    ],
)
def test_a_loose_proof_is_cut_and_not_paid_for(name, most):
    result = solve(case(name))
    assert result.bounds.proved and result.bounds.upper <= most
    assert result.termination == "optimal" or name == "proof-slack-triples-cost"


@pytest.mark.slow
def test_a_bound_does_not_count_on_losses_that_no_converter_has():
    """Here a kW that is lost saves a kW of a dear cap."""
    result = solve(case("one-step-stall"))
    assert result.termination == "optimal" and "relaxation_inexact" not in codes(result)
    assert result.bounds.upper == pytest.approx(14.95, abs=0.02)


def test_a_bound_that_withholds_a_free_cap_says_that_it_is_local():
    result = solve(case("free-cap-false-lower"))
    assert result.curtailment[0].cap_kw == [None] and "local_lower_bound" in codes(result)


def test_an_empty_battery_in_an_outage_is_told_its_cause_and_the_remedy_works():
    with pytest.raises(InfeasibleError, match=r"auxiliary load draws 0\.45 kWh.*soc_initial_kwh"):
        solve(job := case("empty-battery-outage"))
    job["devices"][0]["storage"]["soc_initial_kwh"] = 0.46
    assert solve(job).bounds.proved


def test_a_start_that_only_feeds_the_auxiliary_load_is_named_and_the_remedy_works():
    (notice,) = solve(job := case("start-for-self-discharge")).warnings
    assert notice.code == "start_for_self_discharge" and "soc_final_kwh to 298.6500," in notice.message
    job["devices"][0]["storage"]["soc_final_kwh"] = 298.65
    result = solve(job)
    assert result.cost.starts == 0 and not result.warnings


def test_the_devices_value_is_measured_against_a_safe_day_without_them():
    offer = {"id": "store", "bus": "a2", "direction": "less_demand", "max_kw": 500, "price_per_mwh": 300}
    job = two_lines(flexibility=[offer])
    job["network"]["branches"][0]["max_current_a"] = 85
    result, bare = solve(job), solve(job | {"devices": []})
    assert result.cost.device_value == pytest.approx(bare.cost.total - result.cost.total, rel=0.01)
    assert result.cost.device_value > result.cost.saving + 100
    needed = solve(job | {"flexibility": []})
    assert (needed.cost.device_value, needed.cost.device_value_reason) == (None, "unsafe_without_devices")
    assert needed.prevented_violations[0].element == "s-a1"


def test_the_forecast_objective_bounds_the_forecasts_cost_and_keeps_the_whole_set():
    job = two_lines(options={"objective": "forecast", "risk_samples": 0})
    job["network"]["branches"][0]["max_current_a"] = 85
    result, model = solve(job), NodalModel(job)
    assert result.bounds.objective == "forecast" and result.bounds.upper == pytest.approx(result.cost.total)
    assert max(model.worst(step, result.devices, result)[1] for step in range(4)) <= 1.1e-7


def test_an_operator_that_may_not_trade_leaves_the_battery_to_its_losses():
    result = solve(two_lines(options={"arbitrage": False, "risk_samples": 0}))
    assert result.cost.arbitrage == 0 and np.ptp(result.devices[0].storage.soc_kwh) < 300
    assert np.ptp(solve(two_lines()).devices[0].storage.soc_kwh) > 500


def test_limits_that_are_broken_many_times_over_get_a_diagnosis():
    with pytest.raises(InfeasibleError, match="beyond its limit"):
        solve(case("overloaded-twentyfold"))
