"""Networks that are saved with their loops closed."""

import json
from datetime import date

import pandapower as pp
import pandapower.control as control
import pytest

import essop
from solver_core.formats.assembly import assemble_job
from solver_core.formats.inputs import ReadOptions
from solver_core.formats.networks import import_network
from tests.formats.support import CIRCUITS, ONE_STEP, file, flow_of, lines, refusal_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
PRICES = file(lines("time (UTC),price (GBP/MWh)", "{t},50", 2, minutes=720), "p.csv")
DAY = date(2026, 6, 10)
HOURS = " ".join(["{0}"] * 12 + ["{1}"] * 12)
RING = f"""function mpc = ring
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 1 0.2 0 0 1 1 0 11 1 1.1 0.9; 3 1 2 0 0 0 1 1 0 11 1 1.1 0.9
           4 1 0 0 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1 10 1 9 0];
mpc.branch = [1 2 .01 .01 0 0 0 0 0 0 1; 2 3 .01 .01 0 0 0 0 0 0 1; 1 3 .01 .01 0 0 0 0 0 0 1
              3 4 .01 .01 0 0 0 0 0 0 1];
mpc.demandP = [{HOURS.format(0, 0)}; {HOURS.format(0.5, 0.8)}; {HOURS.format(1, 3)}; {HOURS.format(0.1, 0.2)}];
mpc.demandQ = [{HOURS.format(0, 0)}; {HOURS.format(0.3, 0.1)}; {HOURS.format(0, 0.4)}; {HOURS.format(0, 0)}];
"""


def two_substations(angle_deg=0.0, shift_deg=150.0):
    """Each has its own grid, and a closed line joins their feeders."""
    net = pp.create_empty_network()
    grids, bars, ends = (pp.create_buses(net, 2, kv) for kv in (110, 20, 20))
    for grid, bar, end, angle in zip(grids, bars, ends, (0, angle_deg), strict=True):
        pp.create_ext_grid(net, grid, 1.02, angle)
        pp.create_transformer(net, grid, bar, "25 MVA 110/20 kV", tap_pos=-1)
        pp.create_line(net, bar, end, 4, "NA2XS2Y 1x185 RM/25 12/20 kV")
        pp.create_load(net, end, 1 + 2 * (end == ends[0]), 0.5)
    net.trafo.loc[1, "shift_degree"] = shift_deg
    pp.create_line(net, *ends, 3, "NA2XS2Y 1x185 RM/25 12/20 kV")
    return net


def test_angles_are_kept_only_where_they_could_drive_a_current():
    def angles(net, **flags):
        network = essop.from_pandapower(net, **flags)["network"]
        return [s.get("angle_deg") for s in network["sources"]] + [t.get("shift_deg") for t in network["transformers"]]

    assert angles(two_substations()) == angles(two_substations(30, 180)) == [None] * 4
    assert angles(two_substations(2)) == [None, 2, 150, 150]
    assert angles(two_substations(0, 153), open="line 2") == [None, None, 150, 153]


def test_tap_control_is_fixed_once_a_loop_is_closed():
    net = two_substations()
    control.ContinuousTapControl(net, 0, 1.01)
    radial = essop.from_pandapower(net, regulate_taps=True, open="line 2")
    assert radial["network"]["transformers"][0]["regulation"]["target_pu"] == 1.01
    closed = assemble_job([file(json.dumps(radial))], PRICES, DAY, options=ReadOptions(close=["line 2"])).job
    for job in (essop.from_pandapower(net, regulate_taps=True), closed):
        assert "regulation" not in job["network"]["transformers"][0]
        assert "these taps are fixed, and do not regulate: trafo 0 at 0.985" in " ".join(job["notes"])


def test_a_cases_own_demand_is_the_forecast_unless_a_column_replaces_it():
    def loads(*forecast):
        job = assemble_job([file(RING, "ring.m")], PRICES, DAY, forecast).job
        return {entry["bus"]: (entry["p_kw"], entry.get("q_kvar")) for entry in job["forecast"]["loads"]}

    assert loads() == {"2": ([500, 800], [300, 100]), "3": ([1000, 3000], [0, 400]), "4": ([100, 200], [0, 0])}
    spur = loads(file(lines("time (UTC),3-4 (kW)", "{t},70", 2, minutes=720)))
    assert (spur["2"][0], spur["4"][0]) == ([500, 800], [70, 70])
    assert "its own profiles need a day" in import_network([file(RING, "ring.m")]).notes[-1]


@pytest.mark.parametrize("kind", ["forecast", "history"])
def test_a_meter_in_a_loop_is_refused_by_name_until_it_is_opened_or_left_out(kind):
    table = [file(lines("time (UTC),1-2 (kW),4 (kW)", "{t},900,{k}", 12, "2026-06-05", 720))]

    def read(**options):
        return assemble_job([file(RING, "ring.m")], PRICES, DAY, options=ReadOptions(**options), **{kind: table}).job

    assert "'1-2' lies in a loop" in refusal_of(read)
    opened, without = read(open=["2-3"]), read(map=["1-2 (kW)="])
    if kind == "history":
        assert [row["buses"] for row in opened["uncertainty"]["history"]] == [["4"], ["2"]]
        assert [row["buses"] for row in without["uncertainty"]["history"]] == [["4"]]
    else:
        assert [{e["bus"]: e["p_kw"] for e in job["forecast"]["loads"]}["2"] for job in (opened, without)] == [
            [900, 900],
            [500, 800],
        ]


def coupled():
    """A rated coupler closes a second loop."""
    net = two_substations()
    pp.create_switch(net, 2, 3, "b", in_ka=1)
    return net


@pytest.mark.parametrize("make", [lambda: two_substations(2), lambda: two_substations(0, 153), coupled])
def test_the_flow_is_that_of_pandapower(make):
    net = make()
    flow = flow_of(import_network([file(pp.to_json(net))], ReadOptions(skip_unsupported=True)))
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert [flow.v_pu[str(bus)][0] for bus in net.bus.index] == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-7)
    currents_a = [flow.current_a[f"line {line}"][0] for line in net.line.index]
    assert currents_a == pytest.approx(1e3 * net.res_line.i_ka, rel=1e-5)


def test_a_cases_phase_shifter_drives_the_current_that_it_does_in_pandapower():
    rows = ("1 2 .01 .01 0 0 0 0 0 0 1", "2 3 .01 .01 0 0 0 0 0 0 1")
    case = RING.replace(rows[0], "1 2 .01 .01 0 0 0 0 0 0.5 1").replace(rows[1], "2 3 .01 .01 0 5 0 0 0 0 1")
    net = pp.create_empty_network()
    one, two, three = pp.create_buses(net, 3, 11)
    pp.create_ext_grid(net, one)
    pp.create_loads(net, [two, three], [1, 2], [0.2, 0])
    pp.create_transformer_from_parameters(net, one, two, 10, 11, 11, 1, 2**0.5, 0, 0, shift_degree=0.5)
    pp.create_lines_from_parameters(net, [two, one], [three, three], 1, 0.121, 0.121, 0, 1)
    pp.runpp(net, numba=False)
    flow = flow_of(import_network([file(case.split("mpc.demandP")[0])]))
    assert flow.current_a["2-3"][0] == pytest.approx(1e3 * net.res_line.i_ka[0], rel=1e-5)


def test_a_meshed_schedule_goes_back_to_pandapower_and_an_unbalanced_one_is_refused():
    def solved(network, buses):
        battery = {"power_kw": 30, "capacity_kwh": 60, "soc_initial_kwh": 50, "soc_final_kwh": 30}
        device = {"id": "sop", "terminals": [{"bus": bus, "rating_kva": 50} for bus in buses], "storage": battery}
        job = network | ONE_STEP | {"devices": [device], "options": {"risk_samples": 0}}
        return job, essop.solve(job)

    net = two_substations(2)
    job, result = solved(essop.from_pandapower(net), "45")
    essop.to_pandapower(result, net, 0, job)
    pp.runpp(net, numba=False)
    losses_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    assert net.sgen.p_mw.sum() > 0.01 and result.cost.network_losses == pytest.approx(50 * losses_mw, rel=1e-5)

    job, result = solved(import_network([file((CIRCUITS / "four-wire.dss").read_bytes())]).job_part(), ["a4", "b4"])
    assert "the network is unbalanced" in refusal_of(essop.to_pandapower, result, net, 0, job)
