"""Bad jobs: every fault at once, each with its field and its elements."""

import copy
import json

import pytest

from solver_core import InvalidJobError, Job, example_job, parse_job, solve
from tests.jobs import random_job, two_lines


def faults(job):
    with pytest.raises(InvalidJobError) as raised:
        parse_job(job)
    return {fault.field: fault for fault in raised.value.faults}


def changed(job, path, value):
    job = part = copy.deepcopy(job)
    *parents, last = path
    for key in parents:
        part = part[key]
    if value is KeyError:
        del part[last]
    else:
        part[last] = value
    return job


def test_faults_of_every_kind_are_reported_together():
    job = two_lines()
    network = job["network"]
    job["horizon"]["start"] = "2026-01-15T00:00:00"
    network["buses"] += [{"id": "a1", "vn_kv": 11}, {"id": "island", "vn_kv": 11}]
    network["branches"][0]["max_curent_a"] = 100
    network["branches"][1]["r_ohm"] = float("nan")
    network["branches"].append({"id": "tie", "from_bus": "a2", "to_bus": "b2", "r_ohm": 1})
    job["forecast"]["loads"] += [{"bus": "island", "p_kw": 5}, {"bus": "nowhere", "p_kw": [1, 2]}]
    job["devices"][0]["storage"]["soc_min_kwh"] = 900
    found = {field: (fault.message, fault.ids) for field, fault in faults(job).items()}
    assert found == {
        "network.branches[4].x_ohm": ("is required", ["tie"]),
        "horizon.start": ("has no UTC offset; add one, such as Z or +01:00", []),
        "network.branches[0].max_curent_a": ("is not a known field; did you mean 'max_current_a'?", ["s-a1"]),
        "network.branches[1].r_ohm": ("must be a finite number", ["a1-a2"]),
        "network.buses[5].id": ("duplicate id 'a1': network.buses[1] has it too", ["a1"]),
        "forecast.loads[4].bus": ("bus 'island' has no path in service to a source", ["island"]),
        "forecast.loads[5].bus": ("bus 'nowhere' is not in network.buses", ["nowhere"]),
        "forecast.loads[5].p_kw": ("expected 4 values, one for each price, but received 2", ["nowhere"]),
        "devices[0].storage.soc_min_kwh": ("900 kWh is above the highest permitted charge of 800 kWh", ["sop"]),
    }


@pytest.mark.parametrize(
    ("path", "value", "field", "words"),
    [
        (("horizon", "start"), 20260115, "horizon.start", "ISO 8601"),
        (("prices", "per_mwh"), [], "prices.per_mwh", "must not be empty"),
        (("prices", "per_mwh"), KeyError, "prices.per_mwh", "is required"),
        (("prices", "per_mwh", 2), float("inf"), "prices.per_mwh[2]", "finite"),
        (("prices", "loss_floor_per_mwh"), 0, "prices.loss_floor_per_mwh", "greater than 0"),
        (("uncertainty", "budget"), 1.5, "uncertainty.budget", "integer"),
        (("uncertainty", "budget"), [1, 2], "uncertainty.budget", "expected 4 values"),
        (("uncertainty", "deviation"), 10, "uncertainty.deviation", "less than or equal to 1"),
        (("network", "branches", 0, "r_ohm"), True, "network.branches[0].r_ohm", "valid number"),
        (("network", "branches", 1, "to_bus"), "a1", "network.branches[1].to_bus", "joins two buses"),
        (("network", "branches", 1, "in_service"), False, "devices[0].terminals[0].bus", "no path"),
        (("network", "buses", 2, "vn_kv"), 33, "network.branches[1]", "only a transformer"),
        (("network", "buses", 2, "v_min_pu"), 1.1, "network.buses[2].v_min_pu", "not below v_max_pu"),
        (("network", "sources"), [{"bus": "s"}, {"bus": "s"}], "network.sources", "hold one busbar"),
        (
            ("network", "switches"),
            [{"id": "x", "bus": "s", "element": "a1-a2"}],
            "network.switches[0].element",
            "end at",
        ),
        (("network", "branches", 1, "r_ohm"), None, "network.branches[1].r_ohm", "is required"),
        (("forecast", "loads", 0, "profile"), "homes", "forecast.loads[0].profile", "not in forecast.profiles"),
        (("devices", 0, "storage", "soc_max_kwh"), 801, "devices[0].storage.soc_max_kwh", "above the capacity"),
        (("devices", 0, "storage", "soc_final_kwh"), 801, "devices[0].storage.soc_final_kwh", "outside the limits"),
        (("devices", 0), {"id": "d", "terminals": [{"bus": "s", "rating_kva": 1}]}, "devices[0].terminals", "two or"),
        (("options", "solver"), "scip", "options.solver", "runs on highs or gurobi"),
        (("name",), "a\x00b", "name", "NUL"),
    ],
)
def test_each_fault_names_its_field_and_cause(path, value, field, words):
    assert words in faults(changed(two_lines(), path, value))[field].message


@pytest.mark.parametrize("initial_kwh", [0, 800])
def test_a_final_charge_is_refused_exactly_where_it_cannot_be_reached(initial_kwh):
    job = two_lines((50,), uncertainty={})
    job["devices"][0]["terminals"] = [{"bus": "s", "rating_kva": 200}]
    storage = job["devices"][0]["storage"] = {"power_kw": 300, "capacity_kwh": 800, "soc_initial_kwh": initial_kwh}
    storage["soc_final_kwh"] = 400
    reach_kwh = float(faults(job)["devices[0].storage.soc_final_kwh"].message.split()[-4])
    storage["soc_final_kwh"] = abs(initial_kwh - (reach_kwh - 0.01))
    assert abs(solve(job).devices[0].terminals[0].p_kw[0]) == pytest.approx(200, abs=0.02)
    storage["soc_final_kwh"] = abs(initial_kwh - (reach_kwh + 0.01))
    assert "cannot be reached" in faults(job)["devices[0].storage.soc_final_kwh"].message


def paths(value, path=()):
    members = value.items() if isinstance(value, dict) else enumerate(value[:1]) if isinstance(value, list) else ()
    for key, member in members:
        yield (*path, key)
        yield from paths(member, (*path, key))


def test_no_single_bad_value_crashes_the_checks():
    job = random_job(0, shunts=True) | {"devices": two_lines()["devices"]}
    job["devices"][0]["terminals"] = [{"bus": "n1", "rating_kva": 9}]
    job["network"]["switches"] = [{"id": "x", "bus": "n0", "element": "l1"}]
    schedule = {"id": "sop", "terminals": [{"bus": "n1", "p_kw": [0] * 4}], "storage": {"p_kw": [0] * 4}}
    job = parse_job(job | {"study": {"kind": "evaluation", "devices": [schedule]}}).model_dump(mode="json")
    refused = 0
    for path in paths(job):
        for value in (KeyError, None, [], {}, [None], "x", "\ud800", -1, 10**400):
            try:
                parse_job(changed(job, path, value))
            except InvalidJobError as error:
                assert all(fault.model_dump_json() for fault in error.faults)
                refused += 1
    assert refused > 500


def test_defaults_are_filled_in_and_survive_a_round_trip():
    job = parse_job(example_job("small"))
    storage = job.devices[0].storage
    assert (storage.soc_max_kwh, storage.soc_final_kwh, storage.dcdc_rating_kw) == (1000, 300, 250)
    assert (storage.dcdc_loss.c2, job.devices[0].terminals[0].loss.c2) == (0.012, 0.015)
    assert parse_job(json.loads(job.model_dump_json(exclude_none=True))) == job


def test_a_job_built_in_python_is_checked_too():
    job = Job.model_validate(changed(two_lines(), ("forecast", "loads", 0, "bus"), 7))
    with pytest.raises(InvalidJobError, match="bus '7' is not in"):
        solve(job)
