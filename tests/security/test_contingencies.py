"""Security after a fault, against pandapower and the nodal model."""

import numpy as np
import pandapower
import pytest

from solver_core import InfeasibleError, InvalidJobError, SolveError, parse_job, run, solve
from solver_core.linear.highs import HighsSolver
from tests.security.days import SHAPE, evening_job

BACK_FEED = {"id": "head", "open": ["s-a1"], "close": ["tie"], "duration_minutes": 120}


def tied_job(peaks_kw=(900, 900), faults=(BACK_FEED,), **sections):
    job = evening_job(
        peaks_kw, correction=None, contingencies=list(faults), uncertainty={"budget": 2, "deviation": 0.1}
    )
    tie = {"id": "tie", "from_bus": "a2", "to_bus": "b2", "r_ohm": 0.4, "x_ohm": 0.3, "in_service": False}
    job["network"]["branches"].append(tie)
    return job | sections


def codes(result):
    return [notice.code for notice in result.warnings]


def worst_loading(job, fault, step):
    """With the two most harmful errors at their top, which on a single feeder are any two of its four buses'."""
    net = pandapower.create_empty_network()
    at = {bus["id"]: pandapower.create_bus(net, 11) for bus in job["network"]["buses"]}
    pandapower.create_ext_grid(net, at["s"])
    for line in job["network"]["branches"]:
        if line["id"] not in fault.open:
            ends, rating_ka = (at[line["from_bus"]], at[line["to_bus"]]), line.get("max_current_a", 1e6) / 1e3
            pandapower.create_line_from_parameters(net, *ends, 1, line["r_ohm"], line["x_ohm"], 0, rating_ka)
    for load in job["forecast"]["loads"]:
        factor = SHAPE[step] * (1.1 if load["bus"][0] == "a" else 1) / 1e3
        pandapower.create_load(net, at[load["bus"]], factor * load["p_kw"], factor * load["q_kvar"])
    for terminal in fault.devices[0].terminals:
        pandapower.create_sgen(net, at[terminal.bus], terminal.p_kw[step] / 1e3, terminal.q_kvar[step] / 1e3)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    return net.res_line.loading_percent.max() / 100


@pytest.mark.slow
def test_a_fault_from_any_step_is_ridden_through_in_pandapower_with_no_charge_to_spare():
    result = solve(job := tied_job((1000, 1000)))
    (fault,), soc_kwh = result.contingencies, result.devices[0].storage.soc_kwh
    assert (fault.secure, fault.proved, fault.lost_buses, result.termination) == (True, True, [], "optimal")
    loadings, cell_kw = [worst_loading(job, fault, step) for step in range(8)], np.array(fault.devices[0].storage.p_kw)
    left_kwh = [(soc_kwh[first] - cell_kw[first : first + 2].cumsum()).min() for first in range(8)]
    assert max(loadings) <= 1 + 1e-7 and -1e-3 < min(left_kwh) < 1
    assert cell_kw.max() > 100 and all(loading > 0.995 for loading, kw in zip(loadings, cell_kw, strict=True) if kw > 5)
    assert result.cost.security == pytest.approx(result.cost.total - solve(job | {"contingencies": []}).cost.total)
    assert result.cost.security > 1 and result.cost.device_value_reason == "unsafe_without_devices"
    assert result.prevented_violations[0].contingency == "head"


def test_a_fault_that_is_safe_with_the_devices_off_costs_no_solve(monkeypatch):
    job, solves, solve_lp = tied_job((1000, 1000), [BACK_FEED | {"rating_factor": 1.3}]), [], HighsSolver.solve_lp
    monkeypatch.setattr(HighsSolver, "solve_lp", lambda *given: solves.append(given[0]) or solve_lp(*given))
    job["options"]["solver"] = "highs"
    solve(job | {"contingencies": []})
    masters_alone = len(set(solves))
    result = solve(job)
    assert len(set(solves)) == 2 * masters_alone and result.cost.security == 0
    assert result.contingencies[0].secure and set(result.contingencies[0].steps) == {"no_action"}


def test_a_limit_that_cannot_be_held_is_named_with_its_fault_and_step():
    with pytest.raises(InfeasibleError, match=r"'head' cannot be secured.*current of s-b1.*in step 6") as raised:
        solve(tied_job((1200, 1200)))
    (fault,) = raised.value.error.contingencies
    assert [each.step for each in raised.value.error.violations] == [6, 5] and fault.steps[4:7] == [
        "devices",
        "unsafe",
        "unsafe",
    ]
    result = solve(tied_job((1200, 1200), [BACK_FEED | {"required": False}]))
    assert not result.contingencies[0].secure and "contingency_not_secured" in codes(result)


def small_battery(job):
    job["devices"][0]["storage"] |= {"capacity_kwh": 150, "soc_initial_kwh": 150}
    return job


@pytest.mark.slow
def test_a_battery_that_is_too_small_says_so_and_a_lever_then_helps_sparingly():
    with pytest.raises(InfeasibleError, match=r"from the start of step 5, sop needs at least 37\d"):
        solve(small_battery(tied_job((1000, 1000))))
    offer = {"id": "mill", "bus": "a1", "direction": "less_demand", "max_kw": 500, "price_per_mwh": 300}
    assert "levers" not in solve(tied_job((1000, 1000), flexibility=[offer])).contingencies[0].steps
    (fault,) = solve(small_battery(tied_job((1000, 1000), flexibility=[offer]))).contingencies
    assert fault.secure and fault.steps.count("levers") == 1


def test_a_second_battery_takes_what_the_first_cannot_hold():
    job = small_battery(tied_job((1000, 1000)))
    storage = {"power_kw": 300, "capacity_kwh": 600, "soc_initial_kwh": 300}
    job["devices"].append({"id": "store", "terminals": [{"bus": "b1", "rating_kva": 350}], "storage": storage})
    result = solve(job)
    assert result.contingencies[0].secure and "local_lower_bound" in codes(result)


def test_a_battery_that_starts_empty_floats_through_a_fault():
    job = tied_job((500, 500))
    job["devices"][0]["storage"]["soc_initial_kwh"] = 0
    assert solve(job).contingencies[0].secure


@pytest.mark.slow
def test_a_reserve_that_the_intact_network_does_not_let_it_reach_is_refused_or_given_up():
    job = tied_job((1000, 1000))
    job["devices"][0]["storage"]["soc_initial_kwh"] = 20
    job["devices"][0]["terminals"][1]["available"] = False
    job["network"]["branches"][0]["max_current_a"] = [*(58.4 * SHAPE[:5]), 100, 100, 100]
    with pytest.raises(InfeasibleError, match=r"'head' cannot be secured.*kWh of charge at the start of step 5"):
        solve(job)
    result = solve(job | {"contingencies": [BACK_FEED | {"required": False}]})
    assert result.bounds.proved and "short_of_charge" in result.contingencies[0].steps


def test_lost_supply_is_told_and_a_dead_terminal_is_off():
    result = solve(tied_job(faults=[{"id": "spur", "open": ["a1-a2"]}]))
    (fault,) = result.contingencies
    assert (fault.secure, fault.lost_buses, fault.lost_kw) == (True, ["a2"], 450) and "supply_lost" in codes(result)
    assert fault.devices[0].terminals[0].bus == "a2" and not any(fault.devices[0].terminals[0].on)


def test_a_need_at_the_horizons_end_is_warned_of():
    job = tied_job((1000, 1000))
    job["forecast"]["profiles"]["day"] = np.roll(SHAPE, 1).tolist()
    assert "reserve_cut_by_horizon" in codes(solve(job))


def test_auto_loses_each_head_and_device_and_its_list_can_be_pasted():
    found = solve(job := tied_job(contingencies="auto")).contingencies
    assert [(each.open, each.close, each.trip, each.required) for each in found] == [
        (["s-a1"], ["tie"], [], False),
        (["s-b1"], ["tie"], [], False),
        ([], [], ["sop"], False),
    ]
    fields = {"id", "open", "close", "trip", "rating_factor", "duration_minutes", "required"}
    assert solve(job | {"contingencies": [each.model_dump(include=fields) for each in found]}).contingencies == found


def test_an_evaluation_checks_the_contingencies_under_its_own_charge():
    job = tied_job((1000, 1000))
    ready, careless = (solve(each).model_dump()["devices"] for each in (job, job | {"contingencies": []}))
    assert run(job | {"study": {"kind": "evaluation", "devices": ready}}).proved
    verdict = run(job | {"study": {"kind": "evaluation", "devices": careless}})
    assert not verdict.safe and "short_of_charge" in verdict.contingencies[0].steps


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"open": ["nothing"]}, r"contingencies\[0\].open\[0\]: 'nothing' is not"),
        ({"open": ["tie"]}, "is open already"),
        ({"open": ["s-a1"], "close": ["s-a1"]}, r"close\[0\]: 's-a1' is in open too"),
        ({"trip": ["a1"]}, r"trip\[0\]: 'a1' is not one of the job's devices"),
        ({}, "changes nothing"),
        ({"open": [1.5], "duration_minutes": 0}, "duration_minutes"),
    ],
)
def test_switching_that_makes_no_sense_is_refused_by_field(fault, words):
    with pytest.raises(InvalidJobError, match=words):
        parse_job(tied_job(faults=[{"id": "x"} | fault]))


def test_what_cannot_take_contingencies_says_so():
    with pytest.raises(InvalidJobError, match="contingencies: is taken by no study"):
        parse_job(tied_job(study={"kind": "budget_sweep"}))
    with pytest.raises(SolveError, match="contingencies is set"):
        solve(tied_job(options={"method": "paper"}))


def test_correction_a_fault_and_an_envelope_share_one_reserve():
    job = tied_job((1000, 1000), correction={})
    job["uncertainty"] = evening_job((1000, 1000), history=True)["uncertainty"]
    result = solve(job | {"options": {"envelopes": True}})
    store = result.devices[0].storage
    assert result.contingencies[0].secure and result.correction and max(store.reserve_kwh) > 100
    assert (np.array(store.envelope.soc_min_kwh[1:]) >= np.array(store.reserve_kwh) - 1e-3).all()


def test_the_reserve_and_the_envelope_hold_a_secure_faults_charge_when_another_gives_way():
    job = tied_job((1000, 1000), options={"envelopes": True, "risk_samples": 0})
    job["devices"][0]["storage"]["soc_initial_kwh"] = 20
    job["devices"][0]["terminals"][1]["available"] = False
    job["network"]["branches"][0]["max_current_a"] = [*(58.4 * SHAPE[:5]), 100, 100, 100]
    job["prices"]["per_mwh"] = [50, 50, 50, 50, 50, 10, 50, 200]
    mild = BACK_FEED | {"id": "mild", "rating_factor": 1.1, "duration_minutes": 60}
    result = solve(job | {"contingencies": [BACK_FEED | {"required": False}, mild]})
    store, needed_kwh = result.devices[0].storage, result.contingencies[1].devices[0].storage.p_kw[6]
    assert [each.secure for each in result.contingencies] == [False, True] and needed_kwh > 60
    assert min(store.reserve_kwh[5], store.envelope.soc_min_kwh[6]) >= needed_kwh - 1e-6
