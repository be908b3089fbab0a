"""`correct`, in closed loop with an independent power flow. Every answer is held to the hardware's rules."""

import json
import subprocess
import sys
from collections import deque
from datetime import timedelta

import numpy as np
import pytest

from solver_core import InvalidJobError, correct, parse_job, solve
from solver_core.problem import build_problem
from solver_core.results.metering import Metering
from tests.engine.physics import NodalModel
from tests.jobs import random_job, regulated, two_lines
from tests.security.days import LIMIT_A, Plant, evening_job

PEAK = 6


@pytest.fixture(scope="module")
def day():
    job = evening_job()
    job["devices"][0]["storage"]["wear_per_mwh"] = 500
    return job, solve(job)


@pytest.fixture(scope="module")
def two_devices():
    job = evening_job()
    storage = {"power_kw": 200, "capacity_kwh": 400, "soc_initial_kwh": 200}
    job["devices"].append({"id": "store", "terminals": [{"bus": "a1", "rating_kva": 250}], "storage": storage})
    return job, solve(job)


@pytest.mark.parametrize("step", range(8))
def test_where_the_schedule_holds_the_answer_is_the_schedule(two_devices, step):
    answer = Plant(*two_devices, step).call()
    assert (answer.state, answer.unusable, answer.unheld) == ("scheduled", [], [])
    for order, planned in zip(answer.devices, two_devices[1].devices, strict=True):
        assert [(t.on, t.p_kw, t.q_kvar) for t in order.terminals] == [
            (t.on[step], t.p_kw[step], t.q_kvar[step]) for t in planned.terminals
        ]
        assert order.storage.p_kw == planned.storage.p_kw[step]


def test_the_converters_act_before_the_battery_and_hold_the_margin(day):
    plant = Plant(*day, PEAK, (1.25, 0.8))
    assert plant.currents_a()[0] > 1.05 * LIMIT_A
    answer = plant.settle()
    assert answer.state == "correcting" and plant.currents_a()[0] == pytest.approx(0.99 * LIMIT_A, abs=0.02)
    assert answer.devices[0].storage.p_kw == day[1].devices[0].storage.p_kw[PEAK]
    plant.factors["a"] = 1
    assert plant.call().state == "scheduled"


def test_the_battery_acts_where_both_feeders_are_full(day):
    plant = Plant(*day, PEAK, (1.2, 1.2))
    answer = plant.settle()
    assert answer.state == "correcting" and answer.devices[0].storage.p_kw > 100
    assert plant.currents_a() == pytest.approx([0.99 * LIMIT_A] * 2, abs=0.05)


def test_a_limit_that_cannot_be_held_is_named_and_the_charge_lasts(day):
    plant = Plant(*day, PEAK, (1.25, 1.25))
    plant.soc_kwh["sop"] = 50
    answer = plant.settle()
    assert (
        answer.state == "saturated" and answer.unheld and answer.devices[0].storage.p_kw == pytest.approx(50, abs=0.1)
    )
    late = plant.call(step=None, time=day[1].timestamps[PEAK] + timedelta(minutes=45))
    assert late.step == PEAK and late.devices[0].storage.p_kw == pytest.approx(200, abs=0.4)


def test_a_reverse_current_and_a_voltage_are_held(day):
    plant = Plant(*day, PEAK, (-1.2, 0.5))
    assert plant.settle().state == "correcting" and plant.currents_a()[0] == pytest.approx(0.99 * LIMIT_A, abs=0.05)
    job = evening_job()
    job["network"]["buses"][2]["v_min_pu"] = 0.991
    plant = Plant(job, solve(job), 1, (1.7, 1))
    assert plant.settle().state == "correcting"
    assert plant.meters()["buses"]["a2"]["v_pu"] == pytest.approx(0.993, abs=2e-5)


def test_the_charge_returns_to_plan_as_fast_as_the_limits_allow(day):
    plant = Plant(*day, 1)
    plant.soc_kwh["sop"] -= 100
    answer = plant.settle()
    assert answer.state == "recovering"
    assert answer.devices[0].storage.p_kw == pytest.approx(day[1].devices[0].storage.p_kw[1] - 100)
    plant = Plant(*day, PEAK, (1.07, 1.07))
    plant.soc_kwh["sop"] -= 300
    assert plant.settle().state == "recovering" and max(plant.currents_a()) < 0.9902 * LIMIT_A


@pytest.mark.parametrize(
    ("reading", "cause"),
    [
        (None, "missing"),
        ({"current_a": 90.0}, "missing"),
        ({"current_a": 10.0, "p_kw": 190.0, "q_kvar": 0.0, "age_s": 121}, "stale"),
        ({"current_a": 0.0, "p_kw": 1900.0, "q_kvar": 0.0}, "impossible"),
        ({"current_a": float("nan"), "p_kw": 1900.0, "q_kvar": 0.0}, "impossible"),
        ({"current_a": 9999.0, "p_kw": 190000.0, "q_kvar": 0.0}, "impossible"),
    ],
)
def test_an_unusable_reading_is_named_and_the_relief_is_kept(day, reading, cause):
    plant = Plant(*day, PEAK, (1.25, 0.8))
    plant.settle()
    readings = plant.meters()
    readings["elements"]["s-a1"] = reading
    answer = plant.call(readings)
    assert answer.state == "degraded"
    assert [(each.field, each.cause) for each in answer.unusable] == [("elements.s-a1", cause)]
    assert 0.98 * LIMIT_A < plant.currents_a()[0] < LIMIT_A


@pytest.mark.parametrize("soc_kwh", [None, -999, 1e6])
def test_a_battery_whose_charge_is_unknown_keeps_to_its_schedule(day, soc_kwh):
    plant = Plant(*day, PEAK, (1.1, 1.1))
    plant.soc_kwh["sop"] = soc_kwh
    answer = plant.settle()
    assert answer.unusable[0].field == "devices[0].soc_kwh"
    assert answer.devices[0].storage.p_kw == day[1].devices[0].storage.p_kw[PEAK]


@pytest.mark.parametrize("late_calls", [0, 1, 3])
def test_two_devices_on_one_limit_do_not_hunt_on_noisy_and_late_meters(two_devices, late_calls):
    plant, random = Plant(*two_devices, 4, (1.75, 1.2)), np.random.default_rng(late_calls)
    line, currents_a = deque([plant.meters()] * late_calls), []
    assert plant.currents_a()[0] > 1.05 * LIMIT_A
    for _ in range(50):
        line.append(plant.meters())
        readings, noise = line.popleft(), 1 + 0.002 * random.normal()
        elements = {
            name: {key: noise * value for key, value in own.items()} | {"age_s": 30 * late_calls}
            for name, own in readings["elements"].items()
        }
        answer = plant.call(readings | {"elements": elements})
        currents_a.append(plant.currents_a()[0])
        assert answer.state == "correcting"
    assert min(currents_a[25:]) > 0.98 * LIMIT_A and max(currents_a[25:]) < LIMIT_A
    assert min(currents_a) > 0.97 * LIMIT_A


@pytest.mark.parametrize("seed", range(4))
def test_any_readings_give_set_points_that_the_hardware_and_the_charge_allow(seed):
    random, job = np.random.default_rng(seed), evening_job((1300, 1300))
    job["devices"][0]["terminals"][0]["available"] = [True, False] * 4
    job["devices"][0]["terminals"][1]["available"] = [True, True, False, False] * 2
    job["devices"].append({"id": "link", "terminals": [{"bus": bus, "rating_kva": 150} for bus in ("a1", "b1")]})
    result = solve(job)
    for step in random.integers(8, size=40).tolist():
        plant = Plant(job, result, step, random.uniform(-2.5, 2.5, 2))
        plant.soc_kwh["sop"] = soc_kwh = float(random.choice([0, 1, 800, random.uniform(0, 800)]))
        assert -0.5 < soc_kwh - plant.settle(2).devices[0].storage.p_kw < 800.01


@pytest.mark.parametrize("side", [None, "hv", "lv"])
def test_each_meter_reads_its_elements_first_end(side):
    """Power and current are worked out apart, and must agree with each other and with the nodal model."""
    job = random_job(3, shunts=True)
    job = (regulated(job, side) if side else job) | {"devices": two_lines()["devices"]}
    for terminal, bus in zip(job["devices"][0]["terminals"], job["network"]["buses"][-2:], strict=True):
        terminal["bus"] = bus["id"]
    for index, branch in enumerate(job["network"]["branches"]):
        branch["max_current_a"] = 900
        if index % 2:
            branch |= {"from_bus": branch["to_bus"], "to_bus": branch["from_bus"]}
    model = NodalModel(job)
    job["correction"] = {"elements": [each.id for each in model.elements]}
    _, v_pu, currents_a = model.flows(0, np.zeros((1, model.width)))
    for spec, watched in zip(model.elements, Metering(build_problem(parse_job(job))).plan().elements, strict=True):
        at, current_a = model.index[getattr(spec, "from_bus", None) or spec.hv_bus], np.ravel(currents_a[spec.id])[0]
        assert watched.kva_per_a[0] == pytest.approx(3**0.5 * model.vn_kv[at] * v_pu[0, at])
        assert np.hypot(watched.p_kw[0], watched.q_kvar[0]) == pytest.approx(watched.kva_per_a[0] * current_a, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"step": 8}, "step"),
        ({"step": None}, "step"),
        ({"time": "2020-01-01T00:00:00Z", "step": None}, "time"),
        ({"devices": []}, "devices"),
        ({"devices": [{"id": "sop", "terminals": []}]}, "devices[0].terminals"),
        ({"element": {}}, "element"),
    ],
)
def test_a_malformed_call_is_refused_by_field(day, change, field):
    with pytest.raises(InvalidJobError) as raised:
        Plant(*day, 0).call(**change)
    assert [fault.field for fault in raised.value.faults] == [field]


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({"elements": ["nothing"]}, r"elements\[0\]: 'nothing' is not in"),
        ({"elements": ["a1-a2"]}, "no max_current_a"),
        ({"buses": ["a2", "a2"]}, r"buses\[1\]: 'a2' is listed twice"),
    ],
)
def test_a_meter_that_watches_nothing_is_refused(rule, words):
    with pytest.raises(InvalidJobError, match=words):
        parse_job(evening_job(correction=rule))


def test_a_result_with_no_correction_says_so():
    with pytest.raises(InvalidJobError, match="add `correction`"):
        correct(solve(two_lines()), {"step": 0, "devices": []})


def test_it_needs_the_stored_result_alone_and_loads_no_solver(day):
    plant = Plant(*day, PEAK, (1.25, 0.8))
    call = plant.meters() | {
        "step": PEAK,
        "devices": [{"id": "sop", "soc_kwh": 400, "terminals": plant.terminals["sop"]}],
    }
    script = """
import json, sys, essop
print(essop.correct(*json.load(sys.stdin)).state, {"highspy", "pyomo", "gurobipy", "pyscipopt"} & set(sys.modules))
"""
    text = json.dumps([day[1].model_dump(mode="json"), call])
    assert subprocess.check_output([sys.executable, "-c", script], input=text, text=True) == "correcting set()\n"
