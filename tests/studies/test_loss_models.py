"""The loss-model comparison, on a battery whose best schedule can be worked out by hand."""

import pytest

from solver_core import InfeasibleError, solve
from tests.paper.tiny_jobs import overloaded, tiny
from tests.studies.study_jobs import codes, study


def battery_at_the_source(prices, dcdc_rating_kw=250):
    """No schedule changes the network's losses. The battery starts empty, and fills in one step."""
    job = tiny(budget=0, prices=prices)
    job["options"]["gap"] = 1e-6
    job["forecast"] = {"loads": [{"bus": "a2", "p_kw": 500}]}
    storage = {"power_kw": 200, "capacity_kwh": 200, "soc_initial_kwh": 0, "dcdc_rating_kw": dcdc_rating_kw}
    job["devices"] = [{"id": "battery", "terminals": [{"bus": "grid", "rating_kva": 400}], "storage": storage}]
    return job


def true_loss_kw(terminal_kw, cell_kw):
    battery_kw = 200 * (0.0015 + 0.02 * (cell_kw / 200) ** 2)
    terminal, dcdc = abs(terminal_kw) / 400, abs(cell_kw - battery_kw) / 250
    converters_kw = 400 * (0.003 + 0.005 * terminal + 0.015 * terminal**2)
    return battery_kw + converters_kw + 250 * (0.003 + 0.005 * dcdc + 0.012 * dcdc**2)


def test_the_benchmark_and_its_recosting_match_a_calculation_by_hand():
    job = battery_at_the_source([20, 60, 100])
    result = study(job, "loss_models", converter_efficiency=0.99, storage_efficiency=0.98)

    converter, storage = 1 / 0.99 - 1, 1 / 0.98 - 1
    drawn_kw, given_kw = 200 * (1 + storage) / (1 - converter), 200 * (1 - storage) / (1 + converter)
    believed = (20 * (drawn_kw - 200) + 100 * (200 - given_kw)) / 1e3
    true = (20 * true_loss_kw(drawn_kw, -200) + 60 * 200 * 0.0015 + 100 * true_loss_kw(given_kw, 200)) / 1e3
    benchmark, recosted, proposed = result.benchmark, result.benchmark_recosted, result.proposed
    assert benchmark.cost.arbitrage == recosted.cost.arbitrage == pytest.approx(-16)
    assert benchmark.cost.device_losses == pytest.approx(believed, rel=1e-5)
    assert recosted.cost.device_losses == pytest.approx(true, rel=1e-5)
    assert recosted.cost.saving == pytest.approx(16 - true, rel=1e-5)
    assert result.loss_underestimate == pytest.approx(1 - believed / true, rel=1e-4)
    assert benchmark.energised_share == proposed.energised_share == pytest.approx(2 / 3)
    assert proposed.cost.total == pytest.approx(solve(job).cost.total)
    assert result.saving_increase == pytest.approx(proposed.cost.saving / recosted.cost.saving - 1)
    assert codes(result) == []


def test_by_default_the_benchmark_has_each_parts_full_load_efficiency():
    job = battery_at_the_source([20, 60, 100])
    storage_loss_kw = 200 * (0.0015 + 0.02) + 250 * (0.003 + 0.005 * 0.8 + 0.012 * 0.8**2)
    spelt_out = {"converter_efficiency": 1 / 1.023, "storage_efficiency": 200 / (200 + storage_loss_kw)}
    default, explicit = study(job, "loss_models"), study(job, "loss_models", **spelt_out)
    assert default.benchmark.cost.device_losses == pytest.approx(explicit.benchmark.cost.device_losses)


def test_the_benchmark_takes_a_trade_that_does_not_cover_the_real_losses():
    result = study(battery_at_the_source([50, 53]), "loss_models", converter_efficiency=0.99, storage_efficiency=0.99)

    assert result.benchmark.cost.arbitrage == pytest.approx(-0.6)
    # The proposed schedule only buys what the battery's management system draws, in one of the two steps.
    assert (result.benchmark.energised_share, result.proposed.energised_share) == (1, 0.5)
    assert result.benchmark_recosted.cost.saving < result.proposed.cost.saving < result.benchmark.cost.saving
    assert result.saving_increase is None


def test_a_benchmark_that_overloads_a_converter_is_pointed_out():
    result = study(battery_at_the_source([20, 100], dcdc_rating_kw=200), "loss_models")
    assert codes(result) == ["benchmark_exceeds_rating"]


def test_an_infeasible_job_names_the_model():
    with pytest.raises(InfeasibleError, match=r"^With constant efficiencies: No schedule"):
        study(overloaded(), "loss_models")
