"""Caps, flexibility, starts, outages, wear and reserves: against brute force, and each by its own rule."""

import copy

import numpy as np
import pytest

from solver_core import InfeasibleError, InvalidJobError, example_job, parse_job, run, solve
from tests.engine.brute_force import optimum
from tests.engine.physics import NodalModel, assert_safe
from tests.jobs import two_lines

OFFER = {"id": "store", "bus": "a2", "direction": "less_demand", "max_kw": 500, "price_per_mwh": 200}


def tiny(prices=(40, 160), device="sop", rating_a=None, loads_kw=(1500, 1500), **sections):
    """One load on a2, with a converter to the source's bus or a battery, or with no device."""
    job = two_lines(prices, storage=device == "battery", forecast={"loads": [{"bus": "a2", "p_kw": list(loads_kw)}]})
    job["devices"][0]["terminals"][1]["bus"] = "s"
    if device == "battery":
        del job["devices"][0]["terminals"][1]
    if rating_a:
        job["network"]["branches"][0]["max_current_a"] = rating_a
    job["options"]["gap"] = 5e-4
    return (
        job | {"devices": job["devices"] if device else [], "uncertainty": {"budget": 1, "deviation": 0.1}} | sections
    )


def exporting(device, price_per_mwh=60, **uncertainty):
    job = tiny(device=device, rating_a=70, loads_kw=(100, 100))
    rule = {"curtailment": {"price_per_mwh": price_per_mwh}}
    job["forecast"]["generation"] = [
        {"id": "farm", "bus": "a2", "p_kw": [1300, 300], "deviation": 0.3, "rated_kw": 1600} | rule,
        {"id": "roofs", "bus": "a1", "p_kw": [400, 100], "curtailment": {"price_per_mwh": 2 * price_per_mwh + 1}},
    ]
    job["uncertainty"] |= {"budget": 2} | uncertainty
    return job


def with_terminals(job, **fields):
    for terminal in job["devices"][0]["terminals"]:
        terminal |= fields
    return job


def with_storage(job, **fields):
    job["devices"][0]["storage"] |= fields
    return job


TINY = {
    "flexibility alone": tiny(
        device=None,
        rating_a=80,
        loads_kw=(1000, 1500),
        flexibility=[OFFER, OFFER | {"id": "cheap", "max_kw": [0, 60], "price_per_mwh": 90}],
    ),
    "flexibility and a device": tiny((80,), rating_a=58, loads_kw=(1500,), flexibility=[OFFER]),
    "caps alone": exporting(None),
    "caps and a battery": exporting("battery", 30),
    "starts that are worth it": with_terminals(tiny(loads_kw=(600, 1800)), start_cost=0.3),
    "starts that are not": with_terminals(tiny(loads_kw=(600, 1800)), start_cost=3),
    "already on": with_terminals(tiny(loads_kw=(300, 1800)), start_cost=3, initially_on=True),
    "an outage": with_terminals(tiny(), available=[True, False]),
    "wear": with_storage(tiny(device="battery"), wear_per_mwh=100),
    "a reserve": with_storage(tiny((160, 40), device="battery"), reserve_kwh=[250, 0]),
}


@pytest.mark.parametrize("name", TINY)
def test_the_optimum_agrees_with_brute_force(name):
    job = TINY[name]
    result, best = solve(job), optimum(job)
    assert (result.termination, result.bounds.proved) == ("optimal", True)
    assert_safe(job, result)
    assert result.bounds.lower - 1e-4 * abs(best) <= best <= result.bounds.upper + 1e-5 * abs(best)


def test_each_cost_is_on_the_forecast_and_part_of_the_total():
    job = with_storage(with_terminals(exporting("battery"), start_cost=0.5), wear_per_mwh=10)
    job["flexibility"] = [OFFER | {"direction": "more_demand", "max_kw": 50, "price_per_mwh": 20}]
    job["network"]["branches"][0]["max_current_a"] = 45
    result = solve(job)
    cost, cap_kw, cell_kw = result.cost, result.curtailment[0].cap_kw[0], result.devices[0].storage.p_kw
    assert cap_kw < 1300 and cost.curtailment == pytest.approx(0.06 * (1300 - cap_kw))
    assert (cost.flexibility, cost.starts, cost.wear) == pytest.approx((1.0, 0.5, 0.01 * cell_kw[1]))
    parts = (
        cost.network_losses,
        cost.device_losses,
        cost.arbitrage,
        cost.curtailment,
        cost.flexibility,
        cost.starts,
        cost.wear,
    )
    assert cost.total == pytest.approx(sum(parts))
    bare = solve(job | {"devices": []})
    assert result.curtailed_energy.with_devices_kwh == pytest.approx(1300 - cap_kw)
    assert result.curtailed_energy.without_devices_kwh == pytest.approx(
        bare.curtailed_energy.with_devices_kwh, rel=1e-3
    )
    assert bare.curtailed_energy.with_devices_kwh > result.curtailed_energy.with_devices_kwh + 200


@pytest.mark.parametrize("price_per_mwh", [0, 60])
@pytest.mark.parametrize("budget", [0, 1, 2])
def test_no_cap_is_set_where_no_limit_needs_it(price_per_mwh, budget):
    job = exporting(None, price_per_mwh, budget=budget)
    result = solve(job)
    assert_safe(job, result)
    assert [[cap is None for cap in each.cap_kw] for each in result.curtailment] == [[False, True], [True, True]]
    assert result.termination == "optimal" and NodalModel(job).worst(0, (), result)[1] > -2e-4


NO_DEVICE_VALUE = dict.fromkeys(["device_value", "device_value_tolerance", "device_value_reason"])


def test_an_evaluation_takes_a_results_caps_and_flexibility_as_they_are():
    job = exporting("battery") | {
        "flexibility": [OFFER | {"direction": "more_demand", "max_kw": 50, "price_per_mwh": 20}]
    }
    result = solve(job)
    given = result.model_dump(include={"devices", "curtailment", "flexibility"}) | {"kind": "evaluation"}
    verdict = run(job | {"study": given})
    assert verdict.proved and verdict.evaluated_curtailment == result.curtailment
    assert verdict.cost == result.cost.model_copy(update=NO_DEVICE_VALUE)
    assert verdict.worst_case_cost == pytest.approx(result.bounds.upper, rel=1e-4)
    assert not any(run(job | {"study": given | {lever: []}}).safe for lever in ("curtailment", "flexibility"))
    given["flexibility"][0]["kw"][1] = 51
    assert "offer's range" in run(job | {"study": given}).device_faults[0]
    given["curtailment"][0]["id"] = "mill"
    with pytest.raises(InvalidJobError, match=r"study.curtailment\[0\].id: 'mill'"):
        run(job | {"study": given})


def test_start_costs_stop_a_converter_from_chattering():
    job = two_lines((50,) * 12, storage=False, forecast={"loads": [{"bus": "a2", "p_kw": [1500, 300] * 6}]})
    changes = [
        np.diff(solve(with_terminals(job, start_cost=cost)).devices[0].terminals[0].on).sum() for cost in (0, 0.3)
    ]
    assert changes == [11, 1]


@pytest.mark.parametrize(
    ("direction", "job"), [("less_demand", tiny(device=None, rating_a=80)), ("more_demand", exporting(None))]
)
def test_a_violations_relief_clears_it_and_a_little_less_does_not(direction, job):
    job = copy.deepcopy(job)
    for generator in job["forecast"].get("generation", []):
        del generator["curtailment"]
    with pytest.raises(
        InfeasibleError, match=f"kW {direction.replace('_', ' ')} at bus a1.*no terminal reaches"
    ) as raised:
        solve(job)
    relief = raised.value.error.violations[0].relief
    offer = OFFER | {"bus": relief.bus, "direction": relief.direction, "max_kw": relief.kw}
    assert solve(job | {"flexibility": [offer]}).bounds.proved
    with pytest.raises(InfeasibleError):
        solve(job | {"flexibility": [offer | {"max_kw": 0.99 * relief.kw}]})


def test_a_violation_says_whether_a_terminal_reaches_it():
    job = two_lines(loads_kw=(2200, 500))
    job["devices"][0]["terminals"][1]["bus"] = "s"
    for line in job["network"]["branches"][::2]:
        line["max_current_a"] = 25
    with pytest.raises(InfeasibleError) as raised:
        solve(job)
    assert {(found.element, found.within_reach) for found in raised.value.error.violations} == {
        ("s-a1", True),
        ("s-b1", False),
    }


def test_a_reserve_that_cannot_be_reached_names_the_battery_and_the_step():
    job = with_terminals(with_storage(two_lines(), reserve_kwh=[0, 750, 0, 0]), available=[False, True, True, True])
    with pytest.raises(
        InfeasibleError, match="even with no network limit: sop needs 750 kWh at the end of step 1"
    ) as raised:
        solve(job)
    assert (raised.value.error.proved, raised.value.error.violations, len(raised.value.error.device_faults)) == (
        True,
        [],
        1,
    )


def test_a_final_charge_that_only_an_overload_reaches_blames_the_line_and_not_the_battery():
    with pytest.raises(InfeasibleError) as raised:
        solve(with_storage(tiny(device="battery", rating_a=95), soc_final_kwh=800))
    assert (raised.value.error.violations[0].element, raised.value.error.device_faults) == ("s-a1", [])


def test_planning_again_at_noon_from_the_measured_state_keeps_the_rest_of_the_days_cost():
    job = with_terminals(example_job("small"), start_cost=0.2) | {"options": {"gap": 1e-3, "risk_samples": 0}}
    morning, noon = solve(job).devices[0], len(job["prices"]["per_mwh"]) // 2
    job["prices"]["per_mwh"] = job["prices"]["per_mwh"][noon:]
    job["forecast"]["profiles"] = {name: values[noon:] for name, values in job["forecast"]["profiles"].items()}
    with_storage(job, soc_initial_kwh=morning.storage.soc_kwh[noon], soc_final_kwh=morning.storage.soc_kwh[-1])
    for spec, got in zip(job["devices"][0]["terminals"], morning.terminals, strict=True):
        spec["initially_on"] = got.on[noon - 1]
    rest = morning.model_dump(exclude={"storage": {"soc_kwh"}})
    for part in (*rest["terminals"], rest["storage"]):
        part |= {name: values[noon:] for name, values in part.items() if isinstance(values, list)}
    kept = run(job | {"study": {"kind": "evaluation", "devices": [rest]}})
    assert kept.proved and solve(job).bounds.upper == pytest.approx(
        kept.worst_case_cost, abs=0.003 * abs(kept.worst_case_cost) + 0.05
    )


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        (
            lambda job: job["forecast"]["generation"][0].pop("id"),
            "forecast.generation[0].id",
            "required with curtailment",
        ),
        (lambda job: job["forecast"]["generation"][1].update(id="farm"), "forecast.generation[1].id", "duplicate"),
        (
            lambda job: job["forecast"]["loads"][0].update(curtailment={"price_per_mwh": 1}),
            "forecast.loads[0].curtailment",
            "for generators",
        ),
        (
            lambda job: job["forecast"]["generation"][0].update(rated_kw=1200),
            "forecast.generation[0].rated_kw",
            "1300 kW in step 0",
        ),
        (lambda job: job.update(flexibility=[OFFER | {"bus": "x"}]), "flexibility[0].bus", "not in network.buses"),
        (lambda job: job.update(flexibility=[OFFER | {"max_kw": [1]}]), "flexibility[0].max_kw", "expected 2 values"),
        (lambda job: with_terminals(job, available=[True]), "devices[0].terminals[0].available", "expected 2 values"),
        (lambda job: with_storage(job, reserve_kwh=900), "devices[0].storage.reserve_kwh", "above the highest"),
        (lambda job: with_storage(job, reserve_kwh=500), "devices[0].storage.soc_final_kwh", "reserve_kwh"),
    ],
)
def test_each_fault_in_a_lever_names_its_field_and_cause(change, field, words):
    change(job := exporting("battery"))
    with pytest.raises(InvalidJobError, match=words) as raised:
        parse_job(job)
    assert [fault.field for fault in raised.value.faults] == [field]
