"""Per-phase devices and every other feature on meshed and unbalanced networks, against the reference models."""

import re
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from solver_core import InfeasibleError, SolveError, correct, parse_job, run, solve
from solver_core.schema.contingency import Contingency
from tests.engine.brute_force import optimum
from tests.engine.physics import NodalModel, assert_safe
from tests.jobs import two_lines
from tests.nodal.networks import streets
from tests.nodal.phases import PhaseModel
from tests.security.days import LIMIT_A, evening_job, row

TIE = {"id": "tie", "from_bus": "a2", "to_bus": "b2", "r_ohm": 1.5, "x_ohm": 1.0}


def refusal(job):
    with pytest.raises(InfeasibleError) as raised:
        solve(job)
    return raised.value.error


def test_a_per_phase_device_relieves_a_phase_that_a_plain_one_cannot():
    job = streets(limit_a=100)
    job["devices"][0]["terminals"][0] |= {"start_cost": 0.01, "rating_kva": 18}
    job["devices"][0]["terminals"][1] |= {"rating_kva": 9}
    result = solve(job)
    assert_safe(job, result, PhaseModel(job))
    first, second, third = np.array(result.devices[0].terminals[0].phase_p_kw)[:, 2]
    assert result.termination == "optimal" and first > 4 > 0 > max(second, third)
    assert result.cost.starts == pytest.approx(0.01)
    assert (result.prevented_violations[0].element, result.prevented_violations[0].phase) == ("s-a1", "1")
    for terminal in job["devices"][0]["terminals"]:
        terminal["per_phase"] = False
    error = refusal(job)
    assert (error.violations[0].phase, error.violations[0].step) == ("1", 2) and "s-a1 (phase 1)" in error.message


def test_a_neutral_is_held_to_its_rating():
    """A generator on one phase and a load on another load the neutral more than either phase."""
    forecast = {
        "loads": [{"bus": "a2", "phases": [1], "p_kw": 14}],
        "generation": [{"bus": "a1", "phases": [2], "p_kw": 14}],
    }
    job = streets(limit_a=80, devices=[], forecast=forecast)
    error = refusal(job)
    assert {(each.element, each.phase) for each in error.violations} == {("s-a1", "n")} and error.proved
    assert "s-a1 (neutral)" in error.message
    job["devices"] = streets()["devices"]
    result = solve(job)
    assert_safe(job, result, PhaseModel(job))
    assert "n" in [each.phase for each in result.headroom.feeders[1].phases]


def test_the_relief_of_a_phase_is_what_an_offer_at_that_bus_must_give():
    job = streets(limit_a=110, devices=[])
    relief = refusal(job).violations[0].relief
    offer = {"id": "shop", "bus": relief.bus, "direction": relief.direction, "price_per_mwh": 300}
    result = solve(offered := job | {"flexibility": [offer | {"max_kw": 1.01 * relief.kw}]})
    assert_safe(offered, result, PhaseModel(offered))
    assert result.flexibility[0].kw == pytest.approx([0, 0, relief.kw, 0], rel=0.01)


def test_a_single_phase_generator_is_capped_for_its_own_phases_voltage():
    job = streets(devices=[])
    job["forecast"]["generation"] = [
        {"id": "roof", "bus": "b2", "phases": [3], "p_kw": [0, 70, 20, 0], "curtailment": {"price_per_mwh": 90}}
    ]
    result = solve(job)
    assert_safe(job, result, PhaseModel(job))
    tight = result.headroom.tightest[0]
    assert (tight.element, tight.phase, tight.limit) == ("b2", "3", "high_voltage") and tight.headroom < 1e-3
    assert [cap is not None for cap in result.curtailment[0].cap_kw] == [False, True, False, False]
    assert result.headroom.phases[2].highest_pu.worst_case[1] == pytest.approx(1.1, abs=1e-3)


def test_the_risk_is_that_of_the_reference_model():
    job = streets(limit_a=122, devices=[], uncertainty={"budget": 0, "deviation": 0.2}, options={"risk_samples": 4000})
    model, random = PhaseModel(job), np.random.default_rng(1)
    broken = model.excess(2, *model.flows(2, random.uniform(-1, 1, (4000, len(model.index))))[1:]) > 0
    assert 0.1 < broken.mean() < 0.5 and solve(job).risk.pocv == pytest.approx(broken.mean(), abs=0.03)


def test_a_history_is_fitted_and_replayed_on_each_entrys_own_phases():
    job = streets(limit_a=125, options={"gap": 0.02})
    forecast_kw = np.tile(40 * np.array(job["forecast"]["profiles"]["day"]), (60, 1))
    factors = np.random.default_rng(0).normal(1, 0.07, forecast_kw.shape)
    job["uncertainty"] = {"history": [row(["a1", "a2"], forecast_kw, factors * forecast_kw)], "deviation": 1.0}
    model, points = PhaseModel(job), np.zeros((60, 6))
    points[:, 2:4] = factors[:, [2]] - 1
    broken = model.excess(2, *model.flows(2, points)[1:]) > 0
    assert 0 < solve(job | {"devices": []}).risk.pocv == broken.mean()
    job["uncertainty"] |= {"deviation": "auto", "budget": "auto", "target_pocv": 0.1}
    assert solve(job).risk.pocv < broken.mean()


def test_a_per_phase_schedule_is_evaluated_as_it_was_solved_and_fails_once_its_phases_are_evened():
    result = solve(job := streets(limit_a=105))
    devices = [device.model_dump() for device in result.devices]
    verdict = run(job | {"study": {"kind": "evaluation", "devices": devices}})
    assert verdict.proved and verdict.cost.total == pytest.approx(result.cost.total)
    for terminal in devices[0]["terminals"]:
        terminal["phase_p_kw"] = terminal["phase_q_kvar"] = None
    assert run(job | {"study": {"kind": "evaluation", "devices": devices}}).violations[0].phase == "1"


@pytest.mark.parametrize(
    "study", [{"kind": "loss_models"}, {"kind": "budget_sweep"}, {"kind": "stochastic", "scenarios": [2], "runs": 1}]
)
def test_each_study_runs_with_a_per_phase_device(study):
    found = run(streets(limit_a=110, study=study, options={"risk_samples": 50, "gap": 0.03}))
    assert found.rows if study["kind"] != "loss_models" else found.proposed.cost.device_losses > 0


@pytest.mark.parametrize("limit_a", [None, 64])
def test_the_bounds_on_a_mesh_hold_the_optimum_by_brute_force(limit_a):
    job = two_lines([60], storage=False, uncertainty={}, options={"gap": 0.002, "risk_samples": 0})
    job["network"]["branches"] += [TIE | {"r_ohm": 9, "x_ohm": 2}]
    job["network"]["branches"][0]["max_current_a"] = limit_a
    bounds, best = solve(job).bounds, optimum(job)
    assert bounds.lower <= best * (1 + 1e-5) and best * (1 - 1e-5) <= bounds.upper <= 1.002 * best


def assert_secure(job, result, model_class):
    parsed = parse_job(job)
    for fault in result.contingencies:
        switching = Contingency(id=fault.id, open=fault.open, close=fault.close)
        model = model_class(job | {"network": switching.switched(parsed.network).model_dump(), "contingencies": []})
        assert fault.secure and fault.proved and not fault.lost_buses
        assert max(model.worst(step, fault.devices, fault)[1] for step in range(model.steps)) <= 1.1e-7


def test_a_contingency_may_close_a_loop_in_a_radial_network():
    job = two_lines(contingencies=[{"id": "paralleled", "close": ["tie"], "duration_minutes": 60}])
    job["network"]["branches"].append(TIE | {"in_service": False, "max_current_a": 8})
    result = solve(job)
    assert result.bounds.objective == "worst_case" and set(result.contingencies[0].steps) == {"devices"}
    assert_secure(job, result, NodalModel)


def test_a_per_phase_device_holds_a_back_fed_street_and_auto_finds_the_tie():
    job = streets(limit_a=140, storage=True, contingencies="auto")
    result = solve(job)
    by_id = {each.id: each for each in result.contingencies}
    assert by_id["loss of t"].lost_kw == pytest.approx(63) and by_id["loss of s-a1"].close == ["a2-b2"]
    assert by_id["loss of s-a1"].steps[2] == "devices" and by_id["loss of s-a1"].devices[0].terminals[0].phase_p_kw
    assert_secure(job, SimpleNamespace(contingencies=[by_id["loss of s-a1"], by_id["loss of s-b1"]]), PhaseModel)


def test_every_mix_of_a_per_phase_envelope_is_safe():
    job = streets(limit_a=85, storage=True, options={"envelopes": True, "risk_samples": 0})
    job["network"]["branches"][1]["max_current_a"] = 30
    envelope, model = solve(job).devices[0].storage.envelope, PhaseModel(job)

    def mixed(share):
        terminals = [
            SimpleNamespace(
                bus=low.bus,
                **{
                    name: ((1 - share) * np.array(getattr(low, name)) + share * np.array(getattr(high, name))).tolist()
                    for name in ("phase_p_kw", "phase_q_kvar")
                },
            )
            for low, high in zip(envelope.at_min.terminals, envelope.at_max.terminals, strict=True)
        ]
        return [SimpleNamespace(terminals=terminals)]

    excess = {(step, share): model.worst(step, mixed(share))[1] for step, share in product(range(4), (0, 0.5, 1))}
    assert envelope.proved and max(excess.values()) <= 1.1e-7 and envelope.min_kw[0] < -14 and envelope.max_kw[0] > 14
    assert envelope.min_kw[2] > -14 and excess[2, 0] > -0.01


def test_the_controller_holds_a_feeder_head_in_a_mesh():
    job = evening_job((1800, 1400))
    job["network"]["branches"].append(TIE)
    result, step = solve(job), 6
    assert [each.id for each in result.correction.elements] == ["s-a1", "s-b1"]
    for load in job["forecast"]["loads"][:2]:
        load |= {"p_kw": 1.13 * load["p_kw"], "q_kvar": 1.13 * load["q_kvar"]}
    model, kv = NodalModel(job), 3**0.5 * 11
    orders = [
        {"bus": each.bus, "p_kw": each.p_kw[step], "q_kvar": each.q_kvar[step]} for each in result.devices[0].terminals
    ]
    currents_a = []
    for _ in range(5):
        terminals = [
            SimpleNamespace(**{name: [value] * 8 for name, value in each.items()} | {"bus": each["bus"]})
            for each in orders
        ]
        _, v_pu, ends_a = model.flows(step, np.zeros((1, 5)), [SimpleNamespace(terminals=terminals)])
        sent = {
            name: 11 * np.conj((11 - model.volts[0, model.index[name[2:]]]) / (0.4 + 0.3j)) * 1e3
            for name in ("s-a1", "s-b1")
        }
        elements = {
            name: {"current_a": abs(kva) / kv, "p_kw": kva.real, "q_kvar": kva.imag} for name, kva in sent.items()
        }
        buses = {bus: {"v_pu": v_pu[0, model.index[bus]]} for bus in ("a2", "b2")}
        devices = [{"id": "sop", "soc_kwh": result.devices[0].storage.soc_kwh[step], "terminals": orders}]
        answer = correct(result, {"step": step, "elements": elements, "buses": buses, "devices": devices})
        orders = [each.model_dump(exclude={"on"}) for each in answer.devices[0].terminals]
        currents_a.append(ends_a["s-a1"].max())
    assert currents_a[0] > 1.03 * LIMIT_A and 0.98 * LIMIT_A < currents_a[-1] < LIMIT_A


def test_the_papers_method_refuses_a_loop_by_name():
    job = two_lines(options={"method": "paper"})
    job["network"]["branches"].append(TIE)
    with pytest.raises(SolveError, match=r"network has a loop, through .*tie") as raised:
        solve(job)
    assert raised.value.error.code == "method_unsupported"


def test_the_manuals_example_runs():
    page = (Path(__file__).parents[2] / "docs" / "networks.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    first, second, third = np.ravel(names["result"].devices[0].terminals[0].phase_p_kw)
    assert first > 0 > max(second, third)
