"""Tap changers, source bands and series ratings, against pandapower's controllers and a nodal model."""

import numpy as np
import pandapower
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl

from solver_core import InfeasibleError, InvalidJobError, SolveError, parse_job, solve
from tests.engine.physics import NodalModel, assert_safe
from tests.jobs import random_job, regulated, two_lines
from tests.snapshot import power_flow

UNIT = {
    "rating_kva": 10_000,
    "vk_percent": 12,
    "vkr_percent": 0.5,
    "no_load_loss_kw": 9,
    "no_load_current_percent": 0.3,
}
LEVELS_KV, STEP_PERCENT = {"grid": 110, "mv": 20, "end": 20, "lv": 0.4}, 1.25


def substation(side, deadband_pu=0.0, load_kw=6000, **rule):
    """110 kV to 20 kV, a line, and a second regulated transformer to 0.4 kV at its end."""
    units = [
        UNIT | {"id": "primary", "hv_bus": "grid", "lv_bus": "mv", "vn_hv_kv": 110, "vn_lv_kv": 20},
        UNIT | {"id": "local", "hv_bus": "end", "lv_bus": "lv", "vn_hv_kv": 20, "vn_lv_kv": 0.4, "rating_kva": 2000},
    ]
    for unit, target_pu in zip(units, (1.02, 0.99), strict=True):
        unit |= {"tap_side": side, "regulation": {"target_pu": target_pu, "deadband_pu": deadband_pu} | rule}
    network = {
        "buses": [{"id": bus, "vn_kv": kv, "v_min_pu": 0.9} for bus, kv in LEVELS_KV.items()],
        "sources": [{"bus": "grid", "v_pu": 1.01}],
        "branches": [{"id": "line", "from_bus": "mv", "to_bus": "end", "r_ohm": 2, "x_ohm": 1.5}],
        "transformers": units,
    }
    loads = [{"bus": "end", "p_kw": load_kw, "q_kvar": 2000}, {"bus": "lv", "p_kw": 1200, "q_kvar": 500}]
    return two_lines((50,), network=network, devices=[], forecast={"loads": loads}, uncertainty={})


def in_pandapower(job, controller):
    net, network = pandapower.create_empty_network(), job["network"]
    at = {bus: pandapower.create_bus(net, kv) for bus, kv in LEVELS_KV.items()}
    pandapower.create_ext_grid(net, at["grid"], network["sources"][0]["v_pu"])
    pandapower.create_line_from_parameters(net, at["mv"], at["end"], 1, 2, 1.5, 0, 1)
    for load in job["forecast"]["loads"]:
        pandapower.create_load(net, at[load["bus"]], load["p_kw"] / 1e3, load["q_kvar"] / 1e3)
    for unit in network["transformers"]:
        taps = {"tap_neutral": 0, "tap_pos": 0, "tap_min": -15, "tap_max": 15, "tap_step_percent": STEP_PERCENT}
        ratings = unit["rating_kva"] / 1e3, unit["vn_hv_kv"], unit["vn_lv_kv"], 0.5, 12, 9, 0.3
        index = pandapower.create_transformer_from_parameters(
            net,
            at[unit["hv_bus"]],
            at[unit["lv_bus"]],
            *ratings,
            tap_side=unit["tap_side"],
            tap_changer_type="Ratio",
            **taps,
        )
        controller(net, index, unit["regulation"])
    pandapower.runpp(net, run_control=True, numba=False, tolerance_mva=1e-11, max_iter=200)
    return net, {bus: net.res_bus.vm_pu[index] for bus, index in at.items()}


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_cascade_agrees_with_pandapowers_continuous_controller(side):
    job = substation(side)
    net, v_pu = in_pandapower(job, lambda net, at, rule: ContinuousTapControl(net, at, rule["target_pu"], tol=1e-10))
    flow, result = power_flow(parse_job(job)), solve(job)
    assert {bus: values[0] for bus, values in flow.v_pu.items()} == pytest.approx(v_pu, abs=1e-8)
    assert flow.loss_kw[0] == pytest.approx(1e3 * (net.res_trafo.pl_mw.sum() + net.res_line.pl_mw.sum()), rel=1e-6)
    assert result.headroom.feeders[0].current_a.forecast[0] == pytest.approx(1e3 * net.res_trafo.i_hv_ka[0], rel=1e-6)
    assert flow.current_a["primary"][0] == pytest.approx(1e3 * net.res_trafo.i_lv_ka[0], rel=1e-6)
    ratios = [busbar.tap_ratio[0] for busbar in result.headroom.busbars]
    assert ratios == pytest.approx((1 + net.trafo.tap_pos * STEP_PERCENT / 100).tolist(), abs=1e-7)


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize("load_kw", [-4000, 1000, 7000])
def test_a_discrete_controller_settles_inside_the_proved_voltages(side, load_kw):
    job = substation(side, deadband_pu=0.008, load_kw=load_kw)

    def discrete(net, at, rule):
        DiscreteTapControl(net, at, rule["target_pu"] - 0.008, rule["target_pu"] + 0.008)

    (net, v_pu), result = in_pandapower(job, discrete), solve(job)
    proved = {(tight.element, tight.limit): tight.worst_case for tight in result.headroom.tightest}
    for bus in ("mv", "end", "lv"):
        assert proved[bus, "low_voltage"] <= v_pu[bus] <= proved[bus, "high_voltage"]
        assert proved[bus, "high_voltage"] - proved[bus, "low_voltage"] == pytest.approx(0.016, rel=0.08)
    for busbar, position in zip(result.headroom.busbars, net.trafo.tap_pos, strict=True):
        assert busbar.lowest_tap_ratio[0] <= 1 + position * STEP_PERCENT / 100 <= busbar.highest_tap_ratio[0]


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize("seed", range(3))
def test_unequal_units_in_parallel_agree_with_a_nodal_model_in_every_winding(seed, side):
    job = regulated(random_job(seed, shunts=True), side)
    job["network"]["transformers"][1] |= {"rating_kva": 5000, "vk_percent": 6, "no_load_loss_kw": 12}
    for unit in job["network"]["transformers"]:
        unit["vn_hv_kv"] = 11 if side == "hv" else 33
    # The larger of a unit's two currents is the one that is read, so make each winding's the larger in turn.
    job["network"]["buses"][-1]["vn_kv"] = job["network"]["transformers"][0]["vn_hv_kv"]
    job["network"]["sources"][0]["v_pu"] = 0.95
    flow, model = power_flow(parse_job(job)), NodalModel(job)
    losses_kw, v_pu, currents_a = model.flows(1, np.zeros((1, 1)))
    assert flow.loss_kw[1] == pytest.approx(losses_kw[0], rel=1e-8)
    assert [flow.v_pu[bus][1] for bus in model.index] == pytest.approx(v_pu[0], abs=1e-10)
    assert [flow.current_a[name][1] for name in currents_a] == pytest.approx(
        [a.max() for a in currents_a.values()], rel=1e-7
    )


@pytest.mark.parametrize(("side", "end"), [("hv", "tap_ratio_min"), ("lv", "tap_ratio_max")])
def test_a_tap_beyond_its_range_is_a_violation_with_the_ratio_that_it_would_need(side, end):
    job = substation(side, deadband_pu=0.005)
    model = NodalModel(job)
    model.flows(0, model.vertices(0))
    needed = model.taps["mv"].min() if side == "hv" else model.taps["mv"].max()
    room = 1e-4 if side == "lv" else -1e-4
    job["network"]["transformers"][0]["regulation"][end] = needed + room
    assert solve(job).bounds.proved
    job["network"]["transformers"][0]["regulation"][end] = needed - room
    with pytest.raises(InfeasibleError, match="tap ratio of primary") as raised:
        solve(job)
    [found] = raised.value.error.violations
    assert (found.limit, found.worst_case) == ("tap_range", pytest.approx(needed, abs=1e-8))
    assert ("regulation", "mv", 1.0) in [(cause.kind, cause.bus, cause.theta) for cause in found.causes]


def test_a_device_keeps_a_tap_within_its_range():
    job = substation("hv", tap_ratio_min=0.96)
    job["network"]["transformers"][1]["regulation"].pop("tap_ratio_min")
    with pytest.raises(InfeasibleError):
        solve(job)
    job["devices"] = [{"id": "sop", "terminals": [{"bus": bus, "rating_kva": 3000} for bus in ("mv", "grid")]}]
    result = solve(job)
    assert_safe(job, result)
    assert result.termination == "optimal" and result.headroom.busbars[0].tap_ratio[0] == pytest.approx(0.96, abs=2e-4)


def test_a_sources_band_and_voltages_and_ratings_by_step_all_bind():
    job = two_lines(loads_kw=(2000, 300))
    job["network"]["sources"] = [{"bus": "s", "v_pu": [1.0, 0.984, 1.02, 1.0], "v_deviation_pu": 0.01}]
    job["network"]["branches"][0]["max_current_a"] = [200, 200, 200, 108]
    result, model = solve(job), NodalModel(job)
    assert_safe(job, result)
    assert [model.worst(step, result.devices)[1] > -1e-4 for step in range(4)] == [False, True, False, True]
    assert result.headroom.feeders[0].max_current_a_by_step == [200, 200, 200, 108]
    assert ("source", "s", -1) in [(cause.kind, cause.bus, cause.theta) for cause in result.headroom.tightest[0].causes]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"regulation": None}, "all or none"),
        ({"regulation": {"target_pu": 1.03, "deadband_pu": 0.005}}, "must be the same"),
        ({"tap_side": "lv"}, "must be the same"),
    ],
)
def test_contradictory_regulation_is_a_fault_that_names_the_units(change, words):
    job = regulated(random_job(0, shunts=True))
    job["network"]["transformers"][1] |= change
    with pytest.raises(InvalidJobError, match=words) as raised:
        parse_job(job)
    assert raised.value.faults[0].ids == ["t0", "t1"]


def test_regulating_the_sources_own_side_is_a_fault():
    job = substation("hv")
    job["network"]["sources"] = [{"bus": "mv"}]
    with pytest.raises(InvalidJobError, match="already holds the low-voltage side of primary"):
        parse_job(job)


def test_the_papers_method_names_the_field_that_it_cannot_take():
    with pytest.raises(SolveError, match=r"network.transformers\[0\].regulation") as raised:
        solve(substation("hv") | {"options": {"method": "paper"}})
    assert raised.value.error.code == "method_unsupported"
