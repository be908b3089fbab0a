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
from tests.formats.support import file, lines, refusal_of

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
