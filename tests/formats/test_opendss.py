"""OpenDSS models: what is read from them, and what is refused."""

import json
import re
import shlex
from datetime import date
from functools import cache

import numpy as np
import pytest
from dss import DSS

import essop
from app.cli import main
from solver_core.formats.assembly import assemble_job
from solver_core.formats.inputs import ReadOptions
from solver_core.formats.networks import import_network
from tests.formats.support import CIRCUITS, advice_in, file, lines, refusal_of, zipped

SMALL = """Clear
New Circuit.c basekv=0.4 bus1=s
New Line.a bus1=s bus2=b length=0.01
New Load.one phases=1 bus1=b.1 kv=0.23 kw=6 kvar=2
New Load.two phases=1 bus1=b.2.3 conn=delta kv=0.4 kw=2 kvar=0
"""
PRICES = file(lines("time (UTC),price (GBP/MWh)", "{t},50", 4, minutes=360), "p.csv")
DAY = date(2026, 6, 10)


@cache
def imported(name):
    return import_network([file((CIRCUITS / f"{name}.dss").read_bytes(), f"{name}.dss")])


def by_id(entries):
    return {entry["id"]: entry for entry in entries}


def powers(job, field="p_kw"):
    forecast = job["forecast"]
    return {
        entry["id"]: np.ones(4) * entry.get(field, 0) * forecast["profiles"].get(entry.get("profile"), 1)
        for entry in forecast["loads"] + forecast["generation"]
    }


def test_later_statements_count():
    read = imported("four-wire")
    loads, branches = by_id(read.forecast["loads"]), by_id(read.network["branches"])
    assert loads["load.a_mill"] == {
        "id": "load.a_mill",
        "bus": "a3",
        "p_kw": 10.8,
        "q_kvar": 4.8,
        "phases": [1, 2, 3],
        "connection": "delta",
    }
    assert "load.gone" not in loads and "load.gone" in " ".join(read.notes)
    assert branches["line.a2"]["wires"]["r_ohm"][3][3] == pytest.approx(0.214 * 0.045)
    assert [(site.element, site.buses) for site in read.candidate_sites] == [("line.tie:2", ["a4", "b4"])]


def test_only_stated_ratings_are_limits_and_the_rest_is_noted():
    read = imported("overhead")
    ratings = {each["id"]: each["max_current_a"] for each in read.network["branches"] if "max_current_a" in each}
    assert ratings == {"line.main": 520, "line.spare": 520, "reactor.series": 90}
    assert [unit.get("max_loading_percent") for unit in read.network["transformers"]] == [120, *[None] * 4]
    assert [site.element for site in read.candidate_sites] == ["line.spare"]
    notes = " ".join(read.notes)
    for named in ("load.across, load.one: taken at constant", "regcontrol.ra", "capacitor.off", "4 of 7 branches"):
        assert named in notes


def test_a_split_phase_bus_is_rated_by_its_halves():
    read = imported("split-phase")
    assert by_id(read.network["buses"])["h1"]["vn_kv"] == pytest.approx(0.12 * 3**0.5)
    unit = read.network["transformers"][0]
    assert (unit["rating_kva"], unit["vn_lv_kv"], unit["single_phase"]) == (50, 0.24, True)


def test_what_cannot_be_modelled_is_named():
    model = SMALL + (
        "New Isource.i bus1=b amps=1\nNew Generator.held bus1=b kv=0.4 kw=5 model=3\nNew Fault.f bus1=b\n"
        "New Transformer.three windings=3 buses=[b x y] kvs=[0.4 0.4 0.4]\nNew Load.star bus1=b.1.2.3.4 kv=0.4\n"
        "New Load.vee phases=2 bus1=b.1.2.3 conn=delta kv=0.4\nNew Line.high phases=1 bus1=b.1 bus2=b.7\n"
    )
    names = ["isource.i", "generator.held", "fault.f", "transformer.three", "load.star", "load.vee", "line.high"]
    message = refusal_of(import_network, [file(model)])
    notes = " ".join(import_network([file(model)], ReadOptions(skip_unsupported=True)).notes)
    assert [name for name in names if name not in message or name not in notes] == []


def test_a_fault_names_its_file_and_line():
    model = zipped(
        {"m/Master.dss": SMALL + "Redirect parts/Lines.dss", "m/parts/lines.DSS": "!\nNew Line.b linecode=z"}
    )
    assert re.search(r"m/parts/lines.DSS, line 2: OpenDSS says: .*\"z\" not found", refusal_of(import_network, [model]))


def test_a_power_that_is_no_number_is_named():
    model = SMALL + "Edit Load.one kw=nan\n"
    assert "the power at bus 'b' is not a plausible number" in refusal_of(import_network, [file(model)])


def test_a_zip_of_several_models_needs_a_choice():
    members = {"a/Master.dss": "Redirect Circuit.dss\n", "a/Circuit.dss": SMALL, "a/Run.dss": "Compile Master.dss\n"}
    assert "a/Master.dss was taken" in import_network([zipped(members)]).notes[0]
    both = [zipped(members | {"b/Master.dss": SMALL.replace("kw=6", "kw=7")})]
    assert "a/Master.dss, b/Master.dss. Choose one, as with --master" in refusal_of(import_network, both)
    assert import_network(both, ReadOptions(master="b/master.dss")).forecast["loads"][0]["p_kw"] == 7


def test_the_advice_on_a_wider_folder_can_be_followed(tmp_path, capsys):
    (tmp_path / "feeder").mkdir()
    (tmp_path / "common.dss").write_text(SMALL)
    (tmp_path / "feeder/master.dss").write_text("Redirect ..\\Common.dss\nOpen Line.A 1\n")
    command = ["import", "network", str(tmp_path / "feeder/master.dss"), "--close", "Line.A"]
    assert main(command) == 2
    assert main(command + shlex.split(re.search("--root .*", capsys.readouterr().err)[0])) == 0
    assert json.loads(capsys.readouterr().out)["network"]["switches"][0]["closed"]


def test_shapes_give_the_mean_of_what_opendss_draws_in_each_step():
    model = SMALL + (
        "New Loadshape.day npts=8 interval=3 mult=[1 2 3 4 5 6 7 8] qmult=[1 1 1 1 0 0 2 2]\n"
        "New Loadshape.kw npts=4 interval=3 mult=[3 1 0 8] useactual=yes\n"
        "New Loadshape.sun npts=8 minterval=180 mult=[0 0.05 0.4 1 0.9 0.5 0 0]\n"
        "Edit Load.one daily=day\nEdit Load.two daily=kw\nNew Load.pf bus1=b kv=0.4 kw=1 pf=0.8 daily=kw\n"
        "New Load.fixed bus1=b kv=0.4 kw=4 daily=day status=fixed\n"
        "New Load.exempt bus1=b kv=0.4 kw=4 daily=sun status=exempt\n"
        "New Generator.g bus1=b kv=0.4 kw=10 kvar=1 daily=day\n"
        "New PVSystem.pv bus1=b kv=0.4 pmpp=12 kva=9 daily=sun\nSet loadmult=0.5 genmult=0.8\n"
    )
    job = assemble_job([file(model)], PRICES, DAY).job
    DSS.Text.Commands(model + "Set mode=daily stepsize=3h number=1 tolerance=1e-9")
    drawn = {name: [] for name in powers(job)}
    for _ in range(8):
        DSS.ActiveCircuit.Solution.Solve()
        for name, kva in drawn.items():
            DSS.ActiveCircuit.SetActiveElement(name)
            kva.append(complex(*DSS.ActiveCircuit.ActiveCktElement.TotalPowers) * (1 if "load" in name else -1))
    for name, kva in drawn.items():
        ours = powers(job)[name] + 1j * powers(job, "q_kvar")[name]
        assert ours == pytest.approx(np.reshape(kva, (4, 2)).mean(axis=1), abs=1e-4), name


def test_a_long_shape_is_read_at_the_day_and_one_with_hours_is_interpolated():
    model = SMALL + (
        f"New Loadshape.year npts=365 interval=24 mult={list(range(1, 366))}\nEdit Load.one yearly=year\n"
        "New Loadshape.ramp npts=3 interval=0 hour=[0 12 24] mult=[0 4 0]\nEdit Load.two daily=ramp\n"
    )
    found = powers(assemble_job([file(model)], PRICES, DAY).job)
    assert (found["load.one"].tolist(), found["load.two"].tolist()) == ([6 * 161] * 4, [2, 6, 6, 2])


@pytest.mark.parametrize("column", ["b load (kW)", "line.a (kW)"])
def test_a_forecast_by_bus_or_head_keeps_each_load_on_its_phases(column):
    forecast = file(lines(f"time (UTC),{column}", lambda n, t: f"{t},{4 * n + 4}", 4, minutes=360), "f.csv")
    one, two = assemble_job([file(SMALL)], PRICES, DAY, forecast).job["forecast"]["loads"]
    assert (one["id"], one["phases"], one["connection"]) == ("load.one", [1], "earth")
    assert (two["id"], two["phases"], two["connection"]) == ("load.two", [2, 3], "delta")
    assert (one["p_kw"], one["q_kvar"], two["p_kw"]) == ([3, 6, 9, 12], [1, 2, 3, 4], [1, 2, 3, 4])


def test_a_column_may_name_one_load_whose_name_is_another_bus():
    network = [file(json.dumps(import_network([file(SMALL.replace("Load.one", "Load.s"))]).job_part()))]

    def read(head, row, kind="forecast", **options):
        table = [file(lines(f"time (UTC),{head}", "{t}," + row, 24, "2026-06-05", 360), "f.csv")]
        return assemble_job(network, PRICES, DAY, options=ReadOptions(**options), **{kind: table}).job

    job = read("Load.S (kW),load.s kvar,line.a (kW)", "3,2,10")
    assert {name: kw[0] for name, kw in powers(job).items()} == {"load.s": 3, "load.two": 7}
    assert powers(job, "q_kvar")["load.s"][0] == 2
    assert "both 'load.s' and its bus 'b'" in refusal_of(read, "load.s (kW),b (kW)", "3,9")
    advice = advice_in(refusal_of(read, "load.s (kW)", "3", "history"))
    assert read("load.s (kW)", "3", "history", **advice)["uncertainty"]["history"][0]["buses"] == ["b"]


def test_python_reads_a_master_file_and_switches_it(tmp_path):
    (tmp_path / "p.csv").write_bytes(PRICES.data)
    given = {"network": CIRCUITS / "four-wire.dss", "prices": tmp_path / "p.csv", "day": DAY}
    network = essop.import_job(**given, close="line.tie", open="line.b4")["network"]
    assert network["switches"][0]["closed"] and not by_id(network["branches"])["line.b4"]["in_service"]
