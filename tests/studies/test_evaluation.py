"""A given schedule under a new forecast."""

from copy import deepcopy

import numpy as np
import pandapower
import pytest

from solver_core import InvalidJobError, solve
from tests.paper.tiny_jobs import tiny
from tests.studies.study_jobs import changed, codes, study


@pytest.fixture
def job():
    return changed(tiny(max_current_a=96), options={"risk_samples": 200})


@pytest.fixture
def morning(job):
    return solve(job)


@pytest.fixture
def devices(morning):
    return morning.model_dump(mode="json")["devices"]


def head_current_a(loads_kva, injection_kva):
    """The first feeder in pandapower."""
    net = pandapower.create_empty_network()
    buses = pandapower.create_buses(net, 3, 11)
    pandapower.create_ext_grid(net, buses[0])
    pandapower.create_lines_from_parameters(net, buses[:2], buses[1:], 1, [1.2, 1.5], [0.8, 1.0], 0, 1)
    net_mva = (np.array(loads_kva) - [0, injection_kva]) / 1e3
    pandapower.create_loads(net, buses[1:], net_mva.real, net_mva.imag)
    pandapower.runpp(net, numba=False)
    return 1e3 * net.res_line.i_ka[0]


def test_a_results_devices_get_that_results_figures(job, morning, devices):
    verdict = study(job, "evaluation", devices=devices)

    assert (verdict.safe, verdict.proved, verdict.violations, verdict.device_faults) == (True, True, [], [])
    assert verdict.cost.model_dump() == pytest.approx(morning.cost.model_dump() | {"device_value_reason": None})
    assert verdict.risk.model_dump() == pytest.approx(morning.risk.model_dump())
    assert morning.bounds.lower <= verdict.worst_case_cost <= morning.bounds.upper + 1e-9
    assert verdict.evaluated_devices[0].storage.soc_kwh == pytest.approx(devices[0]["storage"]["soc_kwh"])


def test_a_higher_forecast_gives_the_overload_that_pandapower_finds(job, morning, devices):
    job["forecast"]["loads"][0]["p_kw"] = [500, 1200]
    verdict = study(job, "evaluation", devices=devices)

    (violation,) = verdict.violations
    terminal = morning.devices[0].terminals[0]
    expected_a = head_current_a([1.1 * (1200 + 300j), 900 + 250j], complex(terminal.p_kw[1], terminal.q_kvar[1]))
    assert (verdict.safe, verdict.proved) == (False, False)
    assert (violation.element, violation.limit, violation.step) == ("grid-a1", "current", 1)
    assert violation.worst_case == pytest.approx(expected_a, rel=1e-6)
    assert verdict.risk.pocv > morning.risk.pocv
    assert ["Safe", "NO"] in verdict.table().rows


def test_powers_alone_are_enough(job, devices):
    (device,) = devices
    terminals = [{name: terminal[name] for name in ("bus", "p_kw", "q_kvar")} for terminal in device["terminals"]]
    bare = {"id": "sop", "terminals": terminals, "storage": {"p_kw": device["storage"]["p_kw"]}}
    verdict = study(job, "evaluation", devices=[bare])
    assert verdict.safe
    assert verdict.cost == study(job, "evaluation", devices=devices).cost


def test_a_measured_charge_overrides_the_schedules(job, devices):
    job["devices"][0]["storage"]["soc_initial_kwh"] = 390
    verdict = study(job, "evaluation", devices=devices)
    assert (verdict.safe, verdict.violations) == (False, [])
    assert [fault.split(" is off")[0] for fault in verdict.device_faults] == ["sop: charge limits"]


def test_with_no_measured_charge_the_schedules_is_taken_with_a_warning(job, devices):
    del job["devices"][0]["storage"]["soc_initial_kwh"]
    verdict = study(job, "evaluation", devices=devices)
    assert (verdict.safe, codes(verdict)) == (True, ["soc_initial_chosen"])


def test_power_from_nowhere_is_not_safe(job, devices):
    devices[0]["terminals"][0]["p_kw"][0] += 5
    verdict = study(job, "evaluation", devices=devices)
    assert not verdict.safe
    assert "DC link balance" in verdict.device_faults[0]


@pytest.mark.parametrize("p_kw", [-5e4, 1e12])
def test_a_collapse_has_no_cost(job, devices, p_kw):
    devices[0]["terminals"][0]["p_kw"][1] = p_kw
    verdict = study(job, "evaluation", devices=devices)
    assert verdict.violations[0].limit == "voltage_collapse"
    assert (verdict.safe, verdict.cost, verdict.worst_case_cost, verdict.risk.pocv) == (False, None, None, 1)
    assert verdict.model_validate_json(verdict.model_dump_json()) == verdict


def test_the_verdict_outlasts_the_time_limit(job, devices):
    verdict = study(changed(job, options={"time_limit_s": 1e-9}), "evaluation", devices=devices)
    assert (verdict.proved, verdict.risk, verdict.termination) == (True, None, "time_limit")


def test_a_schedule_that_does_not_fit_the_job_lists_every_fault(job, devices):
    stranger = deepcopy(devices[0]) | {"id": "other"}
    devices[0]["terminals"].reverse()
    devices[0]["terminals"][0]["p_kw"].pop()
    del devices[0]["storage"]
    job["devices"].append(job["devices"][0] | {"id": "forgotten"})
    with pytest.raises(InvalidJobError) as caught:
        study(job, "evaluation", devices=[*devices, stranger])
    assert [fault.field for fault in caught.value.faults] == [
        "study.devices[0].terminals",
        "study.devices[0].storage",
        "study.devices[0].terminals[0].p_kw",
        "study.devices[1].id",
        "study.devices",
    ]


@pytest.mark.parametrize("section", ["devices", "prices", "options", "uncertainty"])
def test_a_broken_job_with_a_study_still_gets_its_faults(job, devices, section):
    job[section] = [{"id": 3.5, "terminals": 7, "storage": 1}] if section == "devices" else 7
    with pytest.raises(InvalidJobError) as caught:
        study(job, "evaluation", devices=devices)
    assert all(fault.field.startswith(section) for fault in caught.value.faults)
