"""Imported networks against pandapower's own power flow."""

import copy
import json
import math
from functools import cache

import pandapower as pp
import pandapower.control as control
import pandapower.networks as pn
import pandas as pd
import pytest
import simbench
from pandapower.io_utils import to_dict_of_dfs

from solver_core import example_job, parse_job, solve
from solver_core.formats.inputs import ReadOptions
from solver_core.formats.networks import import_network
from tests.formats.support import file, flow_of, less_notes, refusal_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
SKIP, REGULATE = ReadOptions(skip_unsupported=True), ReadOptions(regulate_taps=True)


@cache
def _published(name):
    if name == "simbench":
        net = simbench.get_simbench_net("1-MV-rural--0-sw")
        del net["profiles"]  # A year of quarter hours, which takes seconds to write.
        return net
    return {
        "oberrhein": pn.mv_oberrhein,
        "oberrhein-generation": lambda: pn.mv_oberrhein("generation"),
        "cigre": pn.create_cigre_network_mv,
        "cigre-der": lambda: pn.create_cigre_network_mv("all"),
    }[name]()


def published(name):
    return copy.deepcopy(_published(name))


def saved(net):
    return [file(pp.to_json(net), "net.json")]


def assert_matches_pandapower(net, imported):
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    flow = flow_of(imported)
    expected = {str(bus): value for bus, value in net.res_bus.vm_pu.dropna().items()}
    assert {bus: values[0] for bus, values in flow.v_pu.items()} == pytest.approx(expected, abs=1e-8)
    for index, current_ka in net.res_line.i_ka.dropna().items():
        assert flow.current_a.get(f"line {index}", [0])[0] == pytest.approx(1e3 * current_ka, abs=1e-4)
    losses_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    return flow.loss_kw[0], 1e3 * losses_mw


@pytest.mark.parametrize("name", ["oberrhein", "oberrhein-generation", "cigre", "cigre-der", "simbench"])
@pytest.mark.slow
def test_published_grids_match_pandapower(name):
    net = published(name)
    ours_kw, theirs_kw = assert_matches_pandapower(net, import_network(saved(net)))
    assert ours_kw == pytest.approx(theirs_kw, rel=1e-6)


# At their saved peak, CIGRE's transformer is overloaded and its voltage is 0.92 pu, so the day stays below that.
@pytest.mark.parametrize(("name", "sites", "peak"), [("oberrhein", 6, 0.9), ("cigre", 3, 0.7), ("simbench", 6, 0.9)])
def test_a_device_on_an_open_point_gets_a_proved_schedule(name, sites, peak):
    imported = import_network(saved(published(name)))
    assert len(imported.candidate_sites) == sites
    job = imported.job_part()
    job["forecast"]["profiles"] = {"day": [peak * share for share in (0.5, 0.8, 1, 0.7)]}
    for entry in job["forecast"]["loads"] + job["forecast"]["generation"]:
        entry["profile"] = "day"
    terminals = [{"bus": bus, "rating_kva": 1000} for bus in imported.candidate_sites[0].buses]
    storage = {"power_kw": 500, "capacity_kwh": 3000, "soc_initial_kwh": 1000}
    job |= {
        "horizon": example_job("small")["horizon"] | {"step_minutes": 360},
        "prices": {"per_mwh": [30, 60, 120, 50]},
        "devices": [{"id": "sop", "terminals": terminals, "storage": storage}],
        "uncertainty": {"budget": 3, "deviation": 0.1},
        "options": {"risk_samples": 0},
    }
    result = solve(parse_job(job))
    assert (result.termination, result.bounds.proved) == ("optimal", True)
    assert result.cost.saving > 0


@cache
def _small():
    net = pp.create_empty_network(f_hz=60)
    for kv in (110, 20, 20, 20, 20):
        pp.create_bus(net, kv)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=-3)
    for ends in ((1, 2), (2, 3), (1, 4)):
        pp.create_line(net, *ends, 2.5, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, 3, 3, 1, scaling=0.8)
    pp.create_load(net, 4, 2, 0.5)
    return net


def small():
    return copy.deepcopy(_small())


def change(table, **values):
    def apply(net):
        for column, value in values.items():
            net[table].loc[0, column] = value

    return apply


def line_to_a_dead_bus(net):
    bus = pp.create_bus(net, 20, in_service=False)
    pp.create_line(net, 3, bus, 9, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, bus, 1)


def switch_with_impedance(net):
    bus = pp.create_bus(net, 20)
    pp.create_switch(net, 3, bus, "b", z_ohm=0.5)
    pp.create_load(net, bus, 1)


def spare_transformer(net):
    pp.create_switch(net, 1, pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV"), "t", closed=False)


def slack_generator(net):
    net.ext_grid.in_service = False
    pp.create_gen(net, 0, 0, vm_pu=1.01, slack=True)


def coupled_source(net, **values):
    bus = pp.create_bus(net, 110)
    pp.create_ext_grid(net, bus, **{"vm_pu": 1.02} | values)
    pp.create_switch(net, 0, bus, "b")


def rated_coupler(net):
    bus = pp.create_bus(net, 20)
    pp.create_switch(net, 3, bus, "b", in_ka=0.2)
    pp.create_load(net, bus, 1)


def warm_lines(net):
    net.line["temperature_degree_celsius"], net.line["alpha"] = [80.0, 0.0, 50.0], [0.004, 0.0039, math.nan]
    pp.set_user_pf_options(net, consider_line_temperature=True, max_iteration=20)


def limited_generator(net):
    pp.create_sgen(net, 3, 6, -1, scaling=0.9, max_p_mw=4, min_q_mvar=-0.5)
    pp.set_user_pf_options(net, enforce_p_lims=True, enforce_q_lims=True)


def other_saved_options(net):
    switch_with_impedance(net)
    change("load", const_z_p_percent=30.0)(net)
    pp.set_user_pf_options(net, switch_rx_ratio=0.5, voltage_depend_loads=False)


@pytest.mark.parametrize(
    "edit",
    [
        change("line", parallel=2, g_us_per_km=3.0),
        change("trafo", parallel=2),
        change("trafo", tap_side="lv", vn_lv_kv=21.0),
        change("trafo", tap_step_degree=30.0),
        change("trafo", tap_changer_type="Ideal", tap_step_percent=math.nan, tap_step_degree=2.0),
        change("trafo", tap_changer_type=None),
        change("load", in_service=False),
        lambda net: pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV", tap_pos=-1),
        lambda net: pp.create_shunt(net, 3, q_mvar=-0.4, p_mw=0.002, vn_kv=21, step=2, max_step=3),
        lambda net: pp.create_ward(net, 2, 0.3, 0.1, 0.05, 0.2),
        lambda net: pp.create_motor(net, 2, 0.5, 0.85, efficiency_percent=92, loading_percent=70),
        lambda net: pp.create_sgen(net, 3, 6, -1, scaling=0.9),
        line_to_a_dead_bus,
        switch_with_impedance,
        spare_transformer,
        slack_generator,
        coupled_source,
        rated_coupler,
        warm_lines,
        limited_generator,
        other_saved_options,
        lambda net: pp.create_asymmetric_load(net, 3, 0.1, 0.2, 0.4, q_b_mvar=0.1, scaling=0.9),
        lambda net: pp.create_asymmetric_sgen(net, 3, 0.1, 0.2, q_c_mvar=0.1),
    ],
)
def test_each_kind_of_element_matches_pandapower(edit):
    net = small()
    edit(net)
    assert_matches_pandapower(net, import_network(saved(net)))


def test_limits_follow_derating_parallel_lines_and_permitted_loading():
    net = small()
    change("line", parallel=2, df=0.5, max_loading_percent=80.0)(net)
    change("bus", min_vm_pu=0.9, max_vm_pu=1.1)(net)
    network = import_network(saved(net)).network
    assert [branch["max_current_a"] for branch in network["branches"]] == pytest.approx([362 * 0.8, 362, 362])
    assert network["buses"][:2] == [
        {"id": "0", "vn_kv": 110, "v_min_pu": 0.9, "v_max_pu": 1.1},
        {"id": "1", "vn_kv": 20},
    ]


@pytest.mark.parametrize(("values", "percent"), [({}, 100), ({"max_loading_percent": 80.0, "df": 0.5}, 40)])
def test_a_transformer_keeps_its_permitted_loading(values, percent):
    net = small()
    change("trafo", parallel=2, **values)(net)
    unit = import_network(saved(net)).network["transformers"][0]
    assert (unit["rating_kva"], unit["max_loading_percent"]) == (50_000, percent)


def test_pandapowers_own_stand_ins_are_no_voltage_limits():
    net = small()
    change("bus", min_vm_pu=0.0, max_vm_pu=2.0)(net)
    assert import_network(saved(net)).network["buses"][0] == {"id": "0", "vn_kv": 110}


def test_a_switch_on_the_high_voltage_side_limits_that_winding():
    net = small()
    pp.create_switch(net, 0, 0, "t", in_ka=0.1)
    percent = import_network(saved(net)).network["transformers"][0]["max_loading_percent"]
    assert percent == pytest.approx(100 * 100 / (25_000 / 110 / math.sqrt(3)))


def test_a_tap_that_counts_downwards_has_the_same_range():
    net = small()
    change("trafo", tap_step_percent=-1.5)(net)
    control.ContinuousTapControl(net, 0, 1)
    regulation = import_network(saved(net), REGULATE).network["transformers"][0]["regulation"]
    assert (regulation["tap_ratio_min"], regulation["tap_ratio_max"]) == (0.865, 1.135)


def test_storage_is_a_fixed_load():
    net = small()
    pp.create_storage(net, 3, -0.5, 1)
    assert import_network(saved(net)).forecast["loads"][-1] == {
        "id": "storage 0",
        "bus": "3",
        "p_kw": -500,
        "deviation": 0,
    }


def test_what_cannot_be_modelled_is_named_whether_refused_or_skipped():
    net = small()
    pp.create_gen(net, 2, 1)
    pp.create_dcline(net, 3, 4, 1, 1, 0.01, 1, 1)
    pp.create_svc(net, 4, 1, -10, 1, 130)
    change("load", const_z_p_percent=30.0)(net)
    pp.create_load(net, pp.create_bus(net, 20), 1)
    names = ["gen 0", "dcline 0", "svc 0", "load 0", "the load at bus 5"]
    message, notes = refusal_of(import_network, saved(net)), " ".join(import_network(saved(net), SKIP).notes)
    assert [name for name in names if name not in message or name not in notes] == []


def test_an_open_ring_is_a_site():
    net = small()
    tie = pp.create_line(net, 3, 4, 1, "NA2XS2Y 1x185 RM/25 12/20 kV")
    assert import_network(saved(net)).candidate_sites == []
    for bus in (3, 4):
        pp.create_switch(net, bus, tie, "l", closed=False)
    assert [(site.element, site.buses) for site in import_network(saved(net)).candidate_sites] == [
        ("switch 0", ["3", "4"])
    ]


def test_no_class_or_path_in_the_file_is_ever_used(tmp_path):
    marker = tmp_path / "built"
    data = json.loads(pp.to_json(small()))
    data["_object"]["extra"] = {"_module": "os", "_class": "mkdir", "_object": str(marker)}
    assert len(import_network([file(json.dumps(data))]).network["buses"]) == 5
    assert not marker.exists()
    marker.write_text(data["_object"]["bus"]["_object"])
    data["_object"]["bus"]["_object"] = str(marker)
    assert "table bus: not valid JSON" in refusal_of(import_network, [file(json.dumps(data))])


def test_a_lost_value_is_named():
    net = small()
    change("line", length_km=math.nan)(net)
    assert refusal_of(import_network, saved(net)) == "net.json: line 0 has no value for length_km"


def test_the_workbook_gives_the_same_network_as_the_json(tmp_path):
    net = small()
    for edit in (
        warm_lines,
        line_to_a_dead_bus,
        spare_transformer,
        lambda net: control.DiscreteTapControl(net, 0, 0.99, 1.02),
    ):
        edit(net)
    net.line.loc[3, "temperature_degree_celsius"] = 20.0
    # As pandapower.to_excel does, which would need one more library.
    with pd.ExcelWriter(tmp_path / "net.xlsx", engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)
    from_workbook = import_network([file((tmp_path / "net.xlsx").read_bytes())], REGULATE)
    assert less_notes(from_workbook.job_part()) == less_notes(import_network(saved(net), REGULATE).job_part())
    assert from_workbook.network["transformers"][0]["regulation"]["target_pu"] == 1.005


def test_a_switch_limits_what_it_is_in_series_with():
    net = small()
    for bus, element, kind, rating_ka in ((1, 0, "l", 0.63), (2, 1, "l", 0.2), (1, 0, "t", 0.4)):
        pp.create_switch(net, bus, element, kind, in_ka=rating_ka)
    rated_coupler(net)
    pp.create_switch(net, 4, pp.create_bus(net, 20), "b", z_ohm=0.1, in_ka=0.1)
    network = import_network(saved(net)).network
    limits_a = {branch["id"]: branch["max_current_a"] for branch in network["branches"]}
    assert limits_a == {"line 0": 362, "line 1": 200, "line 2": 362, "switch 3": 200, "switch 4": 100}
    assert network["transformers"][0]["max_loading_percent"] == pytest.approx(100 * 400 / (25_000 / 20 / math.sqrt(3)))


def test_a_rated_coupler_between_parallel_transformers_is_named():
    net = small()
    pp.create_transformer(net, 0, bus := pp.create_bus(net, 20), "25 MVA 110/20 kV")
    pp.create_switch(net, 1, bus, "b", in_ka=2)
    assert "cannot model switch 0 (rating on a coupler" in refusal_of(import_network, saved(net))
    assert_matches_pandapower(net, import_network(saved(net), SKIP))


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda net: coupled_source(net, vm_pu=1.0), "hold one busbar"),
        (lambda net: coupled_source(net, va_degree=5), "hold one busbar"),
        (lambda net: pp.set_user_pf_options(net, trafo_model="pi"), "cannot model trafo_model = 'pi'"),
        (lambda net: pp.set_user_pf_options(net, tdpf=True), "cannot model tdpf"),
        (lambda net: net.load.rename(columns={"p_mw": "p_kw", "sn_mva": "sn_kva"}, inplace=True), "pandapower 1.x"),
        (lambda net: control.DiscreteTapControl(net, 0, 0.99, 1.02, side="hv"), "holds the high-voltage side"),
        (lambda net: [control.ContinuousTapControl(net, 0, v_pu) for v_pu in (1, 1.01)], "controllers that disagree"),
    ],
)
def test_a_refusal_names_its_cause(edit, cause):
    net = small()
    edit(net)
    assert cause in refusal_of(import_network, saved(net), REGULATE)


def test_a_generator_keeps_a_rating_that_it_stays_within():
    net = small()
    for values in ({"sn_mva": 2, "scaling": 0.5}, {"max_p_mw": 1.5}, {"sn_mva": 0.5}, {}):
        pp.create_sgen(net, 3, 1, **values)
    change("load", sn_mva=3.2)(net)
    forecast = import_network(saved(net)).forecast
    assert [entry.get("rated_kw") for entry in forecast["generation"]] == [2000, 1500, None, None]
    assert "rated_kw" not in forecast["loads"][0]


RANGE = {"tap_ratio_min": 0.865, "tap_ratio_max": 1.135}


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (lambda net: control.ContinuousTapControl(net, [0], 1.01), {"target_pu": 1.01, "deadband_pu": 0, **RANGE}),
        (
            lambda net: control.ContinuousTapControl(net, 0, 1, check_tap_bounds=False),
            {"target_pu": 1, "deadband_pu": 0},
        ),
        (
            lambda net: control.DiscreteTapControl(net, 0, 0.99, 1.02),
            {"target_pu": 1.005, "deadband_pu": 0.015, **RANGE},
        ),
        (
            lambda net: control.DiscreteTapControl.from_tap_step_percent(net, 0, 1),
            {"target_pu": 1, "deadband_pu": 0.0085, **RANGE},
        ),
        (
            change("trafo", autoTap=1, autoTapSide="lv", autoTapSetp=1.025),
            {"target_pu": 1.025, "deadband_pu": 0.0075, **RANGE},
        ),
        (change("trafo", autoTap=0, autoTapSetp=1.025), None),
        (lambda net: control.DiscreteTapControl(net, 0, 0.99, 1.02, in_service=False), None),
    ],
)
def test_tap_control_becomes_regulation_when_asked(edit, expected):
    net = small()
    change("trafo", tap_side="lv", tap_pos=0)(net)
    edit(net)
    unit, frozen = import_network(saved(net), REGULATE).network["transformers"][0], import_network(saved(net))
    assert (unit.get("regulation"), unit["tap_side"]) == (expected, "lv" if expected else "hv")
    assert "regulation" not in frozen.network["transformers"][0]
    assert ("--regulate-taps" in " ".join(frozen.notes)) == bool(expected)


def test_auto_tap_with_no_set_point_stays_fixed_and_is_noted():
    net = small()
    change("trafo", tap_side="lv", tap_pos=0, autoTap=1, autoTapSide="lv")(net)
    imported = import_network(saved(net), REGULATE)
    assert "regulation" not in imported.network["transformers"][0] and "no autoTapSetp" in " ".join(imported.notes)


def with_a_tap_controller():
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 110), pp.create_bus(net, 20)
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV")
    pp.create_load(net, low, 10, 4)
    return net, control.DiscreteTapControl.from_tap_step_percent(net, 0, 1.03)


def test_a_controller_cannot_move_a_tap_with_no_changer_type():
    net, _ = with_a_tap_controller()
    net.trafo["tap_changer_type"] = None
    imported = import_network(saved(net), REGULATE)
    assert_matches_pandapower(net, imported)
    assert "trafo 0 has no tap_changer_type" in " ".join(imported.notes)


def test_a_set_point_that_follows_the_load_is_not_taken_as_fixed():
    net, controller = with_a_tap_controller()
    curve = control.Characteristic(net, [0, 20], [1.0, 1.05])
    control.VmSetTapControl(net, controller.index, characteristic_index=curve.index)
    assert_matches_pandapower(net, import_network(saved(net)))
    assert "whose set point another controller moves" in refusal_of(import_network, saved(net), REGULATE)
