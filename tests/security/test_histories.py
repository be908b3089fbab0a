"""Histories as they really are: faulty meters, loads that pass through zero, and targets that are out of reach."""

import numpy as np
import pytest

from solver_core import InfeasibleError, SolveError, parse_job, solve
from solver_core.problem import build_problem
from tests.security.days import LIMIT_A, SHAPE, Plant, evening_job, history_kw, row


def with_row(measured_kw, forecast_kw=None, **fields):
    job = evening_job(history=True)
    forecast_kw = history_kw(1650)[0] if forecast_kw is None else forecast_kw
    job["uncertainty"]["history"][0] = row(["a1", "a2"], forecast_kw, measured_kw, **fields)
    return job


def past_of(job):
    return build_problem(parse_job(job)).past


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda kw: 0 * kw, "dead meter"),
        (lambda kw: 0 * kw + 1234.5, "stuck meter"),
        (lambda kw: -kw, "sign reversed"),
        (lambda kw: 1000 * kw, "wrong scale"),
        (lambda kw: kw / 10, "wrong scale"),
        (lambda kw: np.where(np.arange(8) == 3, -9999, kw), "sentinel"),
        (lambda kw: np.where(np.arange(8) == 3, 25000, kw), "far beyond"),
    ],
)
def test_a_faulty_meter_is_named_with_its_dates_and_left_out(fault, words):
    good_kw = history_kw(1650)[1]
    measured_kw = good_kw.copy()
    measured_kw[20:23] = fault(good_kw[20:23])
    past = past_of(with_row(measured_kw, first_day="2026-01-01"))
    (notice,) = past.notices
    assert notice.code == "history_suspect" and "history[0]" in notice.message and words in notice.message
    assert "2026-01-21 to 2026-01-23" in notice.message
    assert (np.isnan(past.error_kw[0]) == (measured_kw != good_kw)).all()


def test_a_real_peak_and_a_calm_stay_in():
    measured_kw = history_kw(1650)[1]
    measured_kw[20] *= 2.5
    measured_kw[30, 6] *= 4
    assert not past_of(with_row(measured_kw)).notices
    measured_kw[40:43] = 0
    job = with_row(measured_kw, kind="generation")
    job["forecast"]["generation"] = [{"bus": "a1", "p_kw": 1650, "profile": "day"}]
    assert not past_of(job).notices


def test_forecasts_that_were_made_from_a_dead_meter_go_with_it():
    forecast_kw, measured_kw = history_kw(1650)
    measured_kw[20:23], forecast_kw[21:24] = 0, forecast_kw[21:24] / 2
    assert np.flatnonzero(np.isnan(past_of(with_row(measured_kw, forecast_kw)).error_kw[0, :, 0])).tolist() == [
        20,
        21,
        22,
        23,
    ]


@pytest.mark.parametrize("forecast", [1, 0])
def test_a_meter_that_reads_nothing_gives_no_risk_at_all(forecast):
    forecast_kw, measured_kw = history_kw(1650)
    with pytest.raises(SolveError, match=r"history\[0\].*dead meter") as raised:
        solve(with_row(0 * measured_kw, forecast * forecast_kw))
    assert raised.value.error.code == "history_unusable"


def test_a_load_that_passes_through_zero_is_fitted_and_replayed_in_kw():
    net_kw = 1000 * np.array([1, 0.5, 0.001, -0.6, -0.8, 0, 0.7, 1])
    errors_kw = np.random.default_rng(0).uniform(-100, 100, (60, 8))
    job = with_row(net_kw + errors_kw, np.tile(net_kw, (60, 1))) | {"correction": None}
    job["forecast"]["loads"][:2] = [{"bus": bus, "p_kw": (net_kw / 2).tolist()} for bus in ("a1", "a2")]
    assert np.allclose(past_of(job).error_kw[0], errors_kw)
    fitted = solve(job).fitted_uncertainty
    entry, shared = fitted.forecast.loads[0], [each for each in fitted.uncertainty.shared if each.id != "row-1"]
    reach_kw = (
        2
        * entry.deviation_base_kw
        * (np.array(entry.deviation_up) + sum(np.array(each.deviation_up) for each in shared))
    )
    assert ((reach_kw > 85) & (reach_kw < 170)).all()


def test_shared_errors_with_no_schedule_are_not_blamed_on_the_forecast():
    shared = [{"id": "cold", "applies_to": "loads", "deviation": 0.6}]
    with pytest.raises(InfeasibleError, match="forecast alone has a safe schedule") as raised:
        solve(evening_job(uncertainty={"shared": shared}))
    assert raised.value.error.forecast_feasible


def wild_job(**fields):
    job = evening_job(history=True, correction=None)
    job["uncertainty"]["history"] = [row([f"{name}1", f"{name}2"], *history_kw(1650, spread=0.25)) for name in "ab"]
    job["uncertainty"] |= fields
    return job


def test_a_target_out_of_reach_names_the_option_that_gives_the_best_schedule():
    with pytest.raises(SolveError, match="out_of_reach set to 'best'"):
        solve(wild_job())
    result = solve(wild_job(out_of_reach="best"))
    assert result.bounds.proved and result.risk.pocv > 0.1 and not result.budget_choice.target_met
    assert {"target_not_met", "fitted_set_shrunk"} <= {notice.code for notice in result.warnings}


def test_the_best_never_shrinks_what_the_job_states():
    with pytest.raises(InfeasibleError):
        solve(wild_job(out_of_reach="best", shared=[{"id": "cold", "applies_to": "loads", "deviation": 0.6}]))


@pytest.mark.slow
def test_the_reserve_is_kept_and_the_risk_is_that_of_running_the_controller():
    job = evening_job((1750, 1750), history=True)
    result, fixed = solve(job), job | {"uncertainty": {}}
    store = result.devices[0].storage
    assert max(store.reserve_kwh) > 200 and (np.array(store.soc_kwh[1:]) >= np.array(store.reserve_kwh) - 1e-3).all()
    assert (np.array(solve(fixed).devices[0].storage.soc_kwh[1:]) < np.array(store.reserve_kwh) - 100).any()
    broken = np.zeros((2, 60), dtype=bool)
    for day, factors in enumerate(history_kw(1750)[1] / (1750 * SHAPE)):
        soc_kwh = store.soc_kwh[0]
        for step, factor in enumerate(factors):
            plant = Plant(fixed, result, step, (factor, factor))
            plant.soc_kwh["sop"], is_over = soc_kwh, max(plant.currents_a()) > LIMIT_A
            soc_kwh -= plant.settle(1 + is_over).devices[0].storage.p_kw
            broken[:, day] |= [is_over, max(plant.currents_a()) > LIMIT_A]
    assert [result.risk.pocv_uncorrected, result.risk.pocv] == pytest.approx(broken.mean(axis=1))
    assert result.risk.pocv < 0.1 < 0.25 < result.risk.pocv_uncorrected


def test_on_random_days_too_the_controller_lowers_the_risk():
    job = evening_job((1750, 1750), uncertainty={"deviation": 0.1}, options={"risk_samples": 100, "gap": 0.03})
    risk, without = (
        solve(job).risk,
        solve(job | {"correction": None, "options": job["options"] | {"objective": "forecast"}}).risk,
    )
    assert risk.pocv < risk.pocv_uncorrected == without.pocv and without.pocv_uncorrected is None
