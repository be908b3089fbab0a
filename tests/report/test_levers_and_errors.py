"""Levers, regulation and the kinds of error on the page. Results are set by hand, so that each figure is known."""

import pytest

from app.report import render_report
from solver_core import Result, parse_job
from solver_core.schema.failure import JobError
from solver_core.schema.study_result import BudgetSweepResult, EvaluationResult
from tests.report.support import Document, has_line, has_steps, recorded_panels, small_outcome, verdict_of
from tests.service.support import small_job

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

# The solar farm's forecast is 360 and 300 kW in steps 2 and 3, of four hours each.
CAPS = [{"id": "pv", "bus": "farm", "cap_kw": [None, 50, 300, 280, None, None], "curtailed_kw": [0, 0, 60, 20, 0, 0]}]
PURCHASES = [{"id": "cold-store", "bus": "town", "kw": [0, 0, 0, 0, 75, 25]}]
BUSBAR = {
    "bus": "primary",
    "transformers": ["T1"],
    "lowest_pu": [1.01] * 6,
    "highest_pu": [1.03] * 6,
    "tap_ratio": [0.98, 0.98, 0.97, 0.97, 0.95, 0.97],
    "lowest_tap_ratio": [0.93] * 6,
    "highest_tap_ratio": [0.99] * 6,
}
RISK = {"samples": 200, "pocv": 0.01, "pocv_upper_95": 0.03, "mean_cost": 1}
HISTORY = [{"buses": ["town"], "forecast_kw": [[1] * 6], "measured_kw": [[1] * 6]}]


def job_with_every_lever():
    job = small_job()
    job["forecast"]["generation"][0] |= {"id": "pv", "curtailment": {"price_per_mwh": 50}}
    offer = {"id": "cold-store", "bus": "town", "direction": "less_demand", "max_kw": 100}
    job["flexibility"] = [offer | {"price_per_mwh": [0, 0, 0, 0, 200, 100]}]
    job["devices"][0]["terminals"][0] |= {"start_cost": 1, "available": [False] + [True] * 5}
    job["devices"][0]["storage"] |= {"wear_per_mwh": 5, "reserve_kwh": [0, 0, 200, 200, 0, 0]}
    network = job["network"]
    network["buses"].append({"id": "grid", "vn_kv": 33})
    network["sources"] = [{"bus": "grid", "v_pu": [1.0] * 5 + [1.01], "v_deviation_pu": 0.02}]
    network["branches"][0]["max_current_a"] = [115] * 5 + [130]
    regulation = {"target_pu": 1.02, "deadband_pu": 0.01, "tap_ratio_min": 0.9, "tap_ratio_max": 1.1}
    windings = {"hv_bus": "grid", "lv_bus": "primary", "vn_hv_kv": 33, "vn_lv_kv": 11, "regulation": regulation}
    network["transformers"] = [{"id": "T1", **windings, "rating_kva": 10_000, "vk_percent": 8, "vkr_percent": 0.5}]
    return job


def result_with(**fields):
    return Result.model_validate(small_outcome()[1].model_dump() | fields)


def page_of(job, result=None, error=None):
    return Document(render_report(parse_job(job), result, error))


@pytest.fixture(scope="module")
def levered():
    plain = small_outcome()[1].model_dump()
    plain["headroom"]["feeders"][0]["max_current_a_by_step"] = [115] * 5 + [130]
    plain["devices"][0]["storage"]["reserve_kwh"] = [0, 0, 200, 200, 0, 0]
    result = result_with(
        devices=plain["devices"],
        curtailment=CAPS,
        flexibility=PURCHASES,
        curtailed_energy={"with_devices_kwh": 320, "without_devices_kwh": 1500},
        cost=plain["cost"] | {"curtailment": 16, "flexibility": 70, "starts": 2, "wear": 3.5},
        headroom=plain["headroom"] | {"busbars": [BUSBAR]},
        risk=RISK | {"pocv_if_correlated": 0.165},
    )
    with recorded_panels() as panels:
        return page_of(job_with_every_lever(), result), panels


def test_caps_flexibility_and_each_cost_are_listed(levered):
    page, _ = levered
    for words in (
        "It relies on caps on 1 generator and flexibility from 1 offer.",
        "Curtailed 320 kWh",
        "Curtailed with no device 1,500 kWh The devices avoid 1,180 kWh",
        "Flexibility bought 400 kWh",
        "each source's voltage anywhere in its band (±0.02 pu)",
        "each regulated busbar's voltage anywhere in its band (±0.01 pu)",
    ):
        assert words in page.sections["verdict"]
    for row in (
        ["Curtailment", "16.00"],
        ["Flexibility", "70.00"],
        ["Converter starts", "2.00"],
        ["Battery wear", "3.50"],
        ["pv", "farm", "3 of 6", "50.0", "320.0", "16.00"],
        ["15 Jan 08:00", "2", "300.0"],
        ["cold-store", "town", "less demand", "75.0", "400.0", "70.00"],
        ["primary", "T1", "1.010 to 1.030", "0.930 to 0.990", "0.900 to 1.100"],
    ):
        assert row in page.rows
    assert "115.0 to 130.0" in page.sections["loading"] and "Not available" in page.sections["schedule"]


def test_caps_flexibility_taps_and_the_reserve_are_plotted(levered):
    _, panels = levered
    assert has_steps(panels["pv: forecast and cap"], CAPS[0]["cap_kw"])
    assert has_steps(panels["pv: forecast and cap"], [0, 30, 360, 300, 0, 0])
    assert has_steps(panels["cold-store: less demand"], PURCHASES[0]["kw"])
    assert has_steps(panels["T1: tap ratio"], BUSBAR["tap_ratio"])
    assert has_line(panels["T1: tap ratio"], [0, 1], [0.9, 0.9])
    assert set(panels["primary: voltage band"].collections[0].get_paths()[0].vertices[:, 1]) == {1.01, 1.03}
    assert has_line(panels["Charge"], range(1, 7), [0, 0, 200, 200, 0, 0])


def test_the_correlated_risk_stands_beside_the_independent_one(levered):
    verdict = levered[0].sections["verdict"]
    assert "Random days unsafe 2 of 200" in verdict and "If errors are correlated 16.5 %" in verdict
    assert "each bus errs by itself" in verdict and "a correlation of 0.3" in verdict


@pytest.mark.parametrize(("caps", "headline"), [(CAPS, "Safe schedule"), ([], "The network keeps its limits")])
def test_with_no_device_the_levers_are_the_schedule(caps, headline):
    page = page_of(job_with_every_lever() | {"devices": []}, result_with(devices=[], curtailment=caps))
    assert page.sections["verdict"].startswith(headline)
    assert ("No cap is set" in page.sections["curtailment"]) == (not caps)
    assert "Nothing is bought" in page.sections["flexibility"] and "Arbitrage" not in page.sections["costs"]


FITTED = {
    "uncertainty": {"deviation": 0.1, "shared": []},
    "forecast": {"loads": [{"bus": "town", "deviation_up": [0.2] * 6, "deviation_down": [0.15] * 6}], "generation": []},
}
CLOUD = {"id": "cloud", "applies_to": "generation", "deviation_down": 0.4}


@pytest.mark.parametrize(
    ("uncertainty", "solar", "fields", "words"),
    [
        ({"budget": 1}, {"deviation_up": 1.5}, {}, ["(at most +150 % or -30 %)"]),
        (
            {"budget": 0, "shared": [CLOUD]},
            {},
            {"risk": RISK | {"basis": "shared"}},
            ["proved Every current and voltage limit holds with the shared error cloud (+0 % or -40 %).", "move buses"],
        ),
        (
            {"budget": 1, "deviation": "auto", "history": HISTORY},
            {},
            {"fitted_uncertainty": FITTED, "risk": RISK | {"basis": "history"}},
            ["(+20 % or -15 %, fitted from the history)", "Past days unsafe 2 of 200"],
        ),
        ({"budget": 1}, {}, {"risk": RISK | {"basis": "history", "pocv_recent": 2 / 90}}, ["days unsafe 2 of 90"]),
        ({"budget": 3}, {"deviation_up": 0, "deviation_down": 0}, {}, ["for the forecast only"]),
    ],
)
def test_the_verdict_names_the_errors_that_were_checked(uncertainty, solar, fields, words):
    job = small_job() | {"uncertainty": uncertainty, "devices": []}
    job["forecast"]["generation"][0] |= solar
    verdict = verdict_of(parse_job(job), result_with(devices=[], **fields))
    assert [phrase for phrase in words if phrase not in verdict] == []


def test_an_infeasible_job_says_what_drives_each_violation_and_what_would_clear_it():
    cable = {"element": "town-cable", "limit": "current", "unit": "A", "allowed": 115, "worst_case": 125}
    taps = {"element": "T1", "limit": "tap_range", "unit": "pu", "allowed": 0.9, "worst_case": 0.88, "shortfall": 0.02}
    cable |= {
        "shortfall": 10,
        "relief": {"bus": "estate", "direction": "less_demand", "kw": 189.91},
        "within_reach": False,
    }
    cable["causes"] = [{"kind": "shared", "bus": "cold", "theta": 1}, {"bus": "town", "theta": -0.4}]
    taps["causes"] = [{"kind": "source", "bus": "grid", "theta": -1}, {"kind": "regulation", "bus": "bar", "theta": 1}]
    violations = [cable | {"step": 4}, taps | {"step": 1}]
    error = JobError(code="infeasible", message="", violations=violations, device_faults=["It cannot charge in time."])
    page = page_of(job_with_every_lever(), error=error)
    assert page.rows[1][-3:] == ["cold (shared) ↑, town ↓ 40 %", "190.0 kW less demand at estate", "no"]
    assert page.rows[2][1:3] == ["T1", "tap range"]
    assert page.rows[2][-3:] == ["source grid low, busbar bar high", "–", "–"]
    assert "190.0 kW" in page.sections["verdict"] and "It cannot charge in time." in page.sections["verdict"]


def test_an_evaluation_shows_its_caps_and_flexibility():
    study = EvaluationResult.model_validate(
        small_outcome()[1].model_dump()
        | {"termination": "complete", "seconds": 1, "safe": True, "proved": True, "worst_case_cost": 1}
        | {"violations": [], "device_faults": [], "evaluated_devices": []}
        | {"evaluated_curtailment": CAPS, "evaluated_flexibility": PURCHASES}
    )
    page = page_of(job_with_every_lever() | {"devices": []}, study)
    assert "It relies on caps on 1 generator and flexibility from 1 offer." in page.sections["verdict"]
    assert ["pv", "farm", "3 of 6", "50.0", "320.0", "16.00"] in page.rows and "75.0" in page.sections["flexibility"]


def test_a_sweep_plots_both_risks():
    rows = [{"budget": n, "status": "optimal", "risk": RISK | {"pocv_if_correlated": 0.2 / n}} for n in (1, 2)]
    with recorded_panels() as panels:
        page_of(
            small_job(), BudgetSweepResult(termination="complete", currency="GBP", warnings=[], seconds=1, rows=rows)
        )
    assert has_line(panels["Days with a violation (PoCV)"], [0, 1], [20, 10])


def test_a_result_that_an_earlier_release_stored_is_still_drawn():
    added = {"curtailment", "flexibility", "curtailed_energy", "fitted_uncertainty", "starts", "wear", "busbars"}
    added |= {"basis", "pocv_if_correlated", "pocv_recent", "missing_readings", "kind", "max_current_a_by_step"}

    def as_stored(data):
        if isinstance(data, dict):
            return {name: as_stored(value) for name, value in data.items() if name not in added}
        return list(map(as_stored, data)) if isinstance(data, list) else data

    page = page_of(small_job(), Result.model_validate(as_stored(small_outcome()[1].model_dump())))
    assert page.sections["verdict"].startswith("Safe schedule, proved")
    assert "correlated" not in page.text and "Curtail" not in page.text
