"""The nodal power flow and its slopes, against OpenDSS, pandapower, the radial sweep and finite differences."""

import numpy as np
import pandapower
import pytest

from solver_core import InvalidJobError, parse_job
from solver_core.network.flow import solve_flow
from solver_core.problem import build_problem
from solver_core.proof.survey import Survey
from tests.jobs import random_job, two_lines
from tests.nodal.networks import line, random_mesh, random_streets, streets, transformer, wires
from tests.nodal.phases import PhaseModel
from tests.snapshot import power_flow


def forecast_flow(job):
    problem = build_problem(parse_job(job))
    return Survey(problem.demand, problem.demand.idle()).forecast


def assert_as_opendss(job):
    flow, model = forecast_flow(job), PhaseModel(job)
    sizes = np.sqrt(flow.readings()[:, 0])
    losses_kw, v_pu, currents_a = model.flows(0, np.zeros((1, model.width)))
    assert flow.loss_kw()[0] == pytest.approx(losses_kw[0], rel=1e-6)
    assert {key: sizes[at] for key, at in flow.grid.voltmeters.items()} == pytest.approx(
        {key: pu[0] for key, pu in v_pu.items()}, abs=2e-7
    )
    ours = {}
    for meter, key in flow.grid.ammeters.items():
        ours[key] = max(ours.get(key, 0), sizes[meter])
    rated = {key: max(ends.values())[0] for key, ends in currents_a.items() if key[0] in {name for name, _ in ours}}
    assert ours == pytest.approx(rated, rel=1e-6, abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_four_wire_feeders_agree_with_opendss(seed):
    assert_as_opendss(random_streets(seed))


@pytest.mark.parametrize("group", ["Dyn1", "Dyn11", "YNyn0", "YNd1", "YNd11", "Dd0"])
@pytest.mark.parametrize("side", ["hv", "lv"])
def test_each_vector_group_agrees_with_opendss_behind_an_unbalanced_line(group, side):
    job = streets(devices=[])
    network, has_star = job["network"], "yn" in group
    network["buses"].append({"id": "far", "vn_kv": 11})
    network["sources"][0]["impedance"] = {name: wires(2, (1, 2, 3))[name] for name in ("r_ohm", "x_ohm")}
    network["transformers"] = [transformer("t", "far", "s", group, tap_ratio=1.025, tap_side=side)]
    network["branches"].append(line("grid", "far", max_current_a=50) | {"wires": wires(9, (1, 2, 3), 300)})
    network["shunts"] = [{"id": "bank", "bus": "a1", "q_kvar": 10}] * has_star
    if not has_star:
        for each in network["branches"][:-1]:
            each["wires"] = wires(0.08, (1, 2, 3), 5)
        for load in job["forecast"]["loads"]:
            load |= {"phases": [load["phases"][0], load["phases"][0] % 3 + 1], "connection": "delta"}
    job["forecast"]["loads"].append({"bus": "far", "phases": [2], "p_kw": 90})
    assert_as_opendss(job)


def test_a_zigzag_and_a_star_differ_in_their_zero_sequence_alone():
    def lowest_pu(group, ratio, balanced):
        job = streets(devices=[])
        job["network"]["transformers"] = [transformer("t", "grid", "s", group, zero_sequence_ratio=ratio)]
        job["forecast"]["loads"] = [{"bus": "s", "p_kw": 60, "q_kvar": 40} | ({} if balanced else {"phases": [1]})]
        flow = forecast_flow(job)
        return np.sqrt(flow.readings()[flow.grid.voltmeters["s", "1"], 0])

    groups = [("Yzn5", 0.1), ("Dyn11", 1), ("Yyn0", 5)]
    assert np.ptp([lowest_pu(*group, True) for group in groups]) < 1e-9
    # One phase's drop is (2·z + z0)/3 times its current: at 1 pu, 3·(60 + j40)/400 per unit.
    drops_pu = [(2 + ratio) * (0.011 * 60 + np.sqrt(0.045**2 - 0.011**2) * 40) / 400 for _, ratio in groups]
    assert [1.02 - lowest_pu(*group, False) for group in groups] == pytest.approx(drops_pu, rel=0.08)


def test_a_mesh_with_two_sources_and_a_phase_shifter_agrees_with_pandapower():
    job, net = two_lines(devices=[]), pandapower.create_empty_network()
    network = job["network"]
    network["buses"] += [{"id": "east", "vn_kv": 33}, {"id": "west", "vn_kv": 33}]
    network["sources"] = [{"bus": "east", "v_pu": 1.02}, {"bus": "west", "v_pu": 1.01, "angle_deg": -1.5}]
    network["branches"].append({"id": "tie", "from_bus": "a2", "to_bus": "b2", "r_ohm": 0.7, "x_ohm": 1.1})
    unit = {"rating_kva": 5000, "vn_hv_kv": 33, "vn_lv_kv": 11, "vk_percent": 8, "vkr_percent": 0.7}
    unit |= {"no_load_loss_kw": 4, "no_load_current_percent": 0.3}
    network["transformers"] = [
        unit | {"id": "t1", "hv_bus": "east", "lv_bus": "s", "shift_deg": 30},
        unit | {"id": "t2", "hv_bus": "west", "lv_bus": "b1", "shift_deg": 27},
    ]
    at = {bus["id"]: pandapower.create_bus(net, bus["vn_kv"]) for bus in network["buses"]}
    for each in network["sources"]:
        pandapower.create_ext_grid(net, at[each["bus"]], each["v_pu"], each.get("angle_deg", 0))
    for each in network["branches"]:
        each |= {"max_current_a": 300, "b_us": 100 * np.pi * 0.2}
        ends = at[each["from_bus"]], at[each["to_bus"]]
        pandapower.create_line_from_parameters(net, *ends, 1, each["r_ohm"], each["x_ohm"], 200, 1)
    for each in network["transformers"]:
        ends = at[each["hv_bus"]], at[each["lv_bus"]]
        pandapower.create_transformer_from_parameters(net, *ends, 5, 33, 11, 0.7, 8, 4, 0.3, each["shift_deg"])
    for each in job["forecast"]["loads"]:
        pandapower.create_load(net, at[each["bus"]], each["p_kw"] / 1e3, each["q_kvar"] / 1e3)
    pandapower.runpp(net, calculate_voltage_angles=True, tolerance_mva=1e-10, numba=False)
    ours = power_flow(parse_job(job))
    assert [ours.v_pu[bus][0] for bus in at] == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-9)
    assert [each[0] for each in ours.current_a.values()] == pytest.approx(
        [*1e3 * net.res_line.i_ka, *1e3 * net.res_trafo.i_lv_ka], rel=1e-7
    )
    assert ours.loss_kw[0] == pytest.approx(1e3 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()), rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("unbalanced", [False, True])
def test_a_radial_balanced_network_gives_what_the_sweep_does(seed, unbalanced, monkeypatch):
    """With switches, a branch of no impedance, and a cable that is open at one end."""
    job = random_job(seed, shunts=True)
    network = job["network"]
    network["buses"] += [{"id": "spare", "vn_kv": 11}, {"id": "stub", "vn_kv": 11}]
    network["branches"] += [
        {"id": "open", "from_bus": "n1", "to_bus": "n5", "r_ohm": 1, "x_ohm": 1, "b_us": 900},
        {"id": "short", "from_bus": "spare", "to_bus": "stub", "r_ohm": 0, "x_ohm": 0},
    ]
    network["switches"] = [
        {"id": "coupler", "bus": "n4", "to_bus": "spare"},
        {"id": "end", "bus": "n5", "element": "open", "closed": False},
    ]
    job["forecast"]["loads"].append({"bus": "stub", "p_kw": 200})
    for branch in network["branches"]:
        branch["max_current_a"] = 500
    radial = power_flow(parse_job(job))
    network["unbalanced"] = unbalanced
    for unit in network["transformers"] if unbalanced else ():
        unit["vector_group"] = "YNyn0"
    monkeypatch.setattr("solver_core.network.assembly.is_plain", lambda *_: False)
    nodal = power_flow(parse_job(job))
    np.testing.assert_allclose(nodal.loss_kw, radial.loss_kw, rtol=1e-6)
    for name, tolerance in (("v_pu", 1e-8), ("current_a", 1e-4)):
        ours, theirs = getattr(nodal, name), getattr(radial, name)
        np.testing.assert_allclose([ours[key] for key in theirs], list(theirs.values()), atol=tolerance)


@pytest.mark.parametrize("job", [random_streets(0), random_streets(1), random_mesh(4)])
def test_every_reading_has_the_slopes_of_finite_differences(job):
    flow, random = forecast_flow(job), np.random.default_rng(0)
    demand, held_u = 1e-3 * random.normal(size=flow.demand.shape), 1e-6 * random.normal(size=flow.held_u.shape)
    up, down = (solve_flow(flow.grid, flow.demand + side * demand, flow.held_u + side * held_u) for side in (1, -1))
    for meter, change in zip(
        [*range(len(flow.readings()) - 1), -1], (up.readings() - down.readings()) / 2, strict=True
    ):
        slopes = flow.gradient(np.full(len(flow), meter))
        foreseen = (slopes.per_demand * demand).sum(axis=(0, 1)) + (slopes.per_held_u * held_u).sum(axis=0)
        np.testing.assert_allclose(foreseen, change, rtol=1e-4, atol=1e-11)


def test_a_device_on_a_system_with_no_earth_is_joined_in_delta():
    job = streets(per_phase=False)
    job["network"]["transformers"] = [transformer("t", "grid", "s", "Dd0")]
    for each in job["network"]["branches"]:
        each["wires"] = wires(0.08, (1, 2, 3))
    job["forecast"]["loads"] = [{"bus": "a2", "p_kw": 50}, {"bus": "a1", "p_kw": 9, "phases": [1, 2]}]
    usual = forecast_flow(job)
    assert {pair for bus, pair in usual.grid.circuit.ports.pairs if bus == "b2"} == {(1, 2), (1, 3), (2, 3)}
    for load in job["forecast"]["loads"]:
        load["connection"] = "delta"
    np.testing.assert_allclose(usual.readings(), forecast_flow(job).readings())


def test_a_network_too_large_for_dense_matrices_is_refused(monkeypatch):
    monkeypatch.setattr("solver_core.network.nodal.assembly._MOST_ENTRIES", 500)
    with pytest.raises(InvalidJobError, match=r"network: is too large .* at least 15 ports"):
        forecast_flow(streets())
