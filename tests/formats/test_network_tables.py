"""Networks from tables of buses and branches."""

import csv
import io
import math
import zipfile

import pytest

from solver_core.formats.inputs import ReadOptions
from solver_core.formats.networks import import_network
from tests.formats.support import SAVED_AS, file, less_notes, refusal_of, sample, workbook

BUSES, BRANCHES = sample("buses.csv"), sample("branches.csv")


def read(buses=BUSES, branches=BRANCHES):
    return import_network([file(branches, "branches.csv"), file(buses, "buses.csv")])


def sheets():
    return {"Buses": list(csv.reader(io.StringIO(BUSES))), "Lines": list(csv.reader(io.StringIO(BRANCHES)))}


def test_the_samples_are_read_as_written():
    imported = read()
    job = imported.job_part()
    assert job["network"]["sources"] == [{"bus": "Grid"}]
    assert job["network"]["branches"][1] == {
        "id": "L2",
        "from_bus": "Mühle",
        "to_bus": "Farm",
        "r_ohm": 1.125,
        "x_ohm": 0.6,
        "max_current_a": 150,
    }
    assert job["forecast"]["loads"][0] == {"bus": "Mühle", "p_kw": 1250.5, "q_kvar": 410, "group": "homes"}
    assert job["forecast"]["generation"] == [{"bus": "Farm", "p_kw": 400, "group": "solar"}]
    assert [(site.element, site.buses) for site in imported.candidate_sites] == [("Tie", ["Farm", "Depot"])]


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_way_of_saving_changes_nothing(form):
    assert less_notes(read(SAVED_AS[form](BUSES), SAVED_AS[form](BRANCHES)).job_part()) == less_notes(read().job_part())


def test_other_names_units_and_sheets():
    imported = import_network(
        [
            workbook(
                Cover=[["Drawn in 2026"]],
                Nodes=[
                    ["Name", "Bus", "Voltage", "Type"],
                    [None, None, "kV"],
                    ["Main", 1, 33, "Slack"],
                    ["A", 2, 11],
                    ["B", 3.0, 11],
                ],
                Cables=[
                    ["From", "To", "R (Ω/km)", "X (ohm/km)", "Length (m)", "Rating (MVA)"],
                    [2, "3.0", 0.2, 0.1, 1500, 4],
                ],
                Units=[["HV bus", "LV bus", "Sn (MVA)", "vk (%)", "vkr (%)", "Tap ratio"], [1, 2, 10, 8, 0.5, 0.975]],
                Loads=[["Bus", "Load (MW)", "Power factor"], [3, 1.2, 0.8], [3, 0.1, 1]],
            )
        ]
    )
    assert imported.network["sources"] == [{"bus": "1"}]
    assert imported.network["branches"] == [
        {
            "id": "2-3",
            "from_bus": "2",
            "to_bus": "3",
            "r_ohm": 0.3,
            "x_ohm": 0.15,
            "max_current_a": pytest.approx(4000 / math.sqrt(3) / 11),
        }
    ]
    transformer = imported.network["transformers"][0]
    assert [transformer[name] for name in ("rating_kva", "vn_hv_kv", "vn_lv_kv", "tap_ratio")] == [10000, 33, 11, 0.975]
    assert imported.forecast["loads"] == [{"bus": "3", "p_kw": 1200, "q_kvar": 900}, {"bus": "3", "p_kw": 100}]
    assert "sheet 'Cover' was not used" in imported.notes[0]
    assert "not used: 'Name'" in imported.notes[1]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("r_ohm", "R", "column 'R' has no unit"),
        ("r_ohm", "r_pu", "column 'r_pu' is in a unit that is not read"),
        ("p_kw", "P (W)", "column 'P (W)' is in a unit that is not read"),
        ("max_current_a", "max_curent_a", "name it 'max_current_a'"),
        ("max_current_a", "parallel", "column 'parallel' is not read"),
        ("q_kvar", "load_mw", "both give p_kw"),
        ("x_ohm", "colour", "the column x_ohm is missing"),
        ("0.42", "", "row 2, column 'r_ohm': the value is missing"),
        ("1250.5", "", "row 3, column 'p_kw': the value is missing"),
        ("L1,Grid", "L1,GRID", "did you mean 'Grid'?"),
        ("0.42", "-0.42", "branches, 'L1', r_ohm: must be greater"),
        ("0.315,240", "0.315,#N/A", "'#N/A' is not a number"),
        ("150,no", "150,maybe", "'maybe' is neither yes nor no"),
        ("L2,Mühle", "L2,Mill", "row 3, column 'from_bus': bus 'Mill' is not in the bus table"),
        ("Grid,11,yes", "Grid,11,", "no bus is a source"),
        ("Farm,11", "Farm,33", "only a transformer can"),
        ("L3,", "L1,", "duplicate id 'L1'"),
        ("0.45,150,yes", "0.45,150,open", "cannot model the load at bus Depot (no path in service to a source)"),
    ],
)
def test_a_refusal_names_its_cause(old, new, cause):
    assert cause in refusal_of(read, BUSES.replace(old, new), BRANCHES.replace(old, new))


def test_every_bad_row_is_named_at_once():
    lines = refusal_of(
        read, BUSES.replace("320", "lots"), BRANCHES.replace("0.8", "?").replace("0.28", "")
    ).splitlines()
    assert [line.split(",")[0] for line in lines] == ["buses.csv: row 4", "branches.csv: row 4", "branches.csv: row 5"]


def test_a_workbook_is_refused_above_its_unzipped_size():
    book = workbook(**sheets())
    size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(book.data)).infolist())
    assert less_notes(import_network([book], ReadOptions(max_unzipped_bytes=size)).job_part()) == less_notes(
        read().job_part()
    )
    assert "max_unzipped_bytes" in refusal_of(import_network, [book], ReadOptions(max_unzipped_bytes=size - 1))


def test_a_workbook_cannot_understate_its_size():
    buffer = io.BytesIO(workbook(**sheets()).data)
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", " " * 1_000_000)
        archive.getinfo("xl/padding.xml").file_size = 10
    assert "damaged" in refusal_of(import_network, [file(buffer.getvalue())], ReadOptions(max_unzipped_bytes=100_000))


def test_a_sheet_of_gaps_counts_against_the_size():
    book = workbook(Wide=[{"XFD": 1}] * 10)
    assert "spans more cells" in refusal_of(import_network, [book], ReadOptions(max_unzipped_bytes=100_000))


def test_a_formula_with_no_stored_value_is_not_an_empty_cell():
    tables = sheets()
    tables["Buses"][2][3] = "=2*600"
    assert "formula in cell D3 has no stored value" in refusal_of(import_network, [workbook(**tables)])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (b"\x80\x04pickle", "never opened"),
        (b'{"buses": []}', "not a pandapower network"),
        (b"hello", "A bus table needs"),
        (b"0, 100.00, 33, 0, 1, 50.00 / made today\n\n\n1,'A',11,3\n", "PSS/E raw"),
        (b'<?xml version="1.0"?><rdf:RDF xmlns:rdf="urn:r"></rdf:RDF>', "CIM"),
        (b"New Line.a bus1=x bus2=y\n", "line 1: OpenDSS says"),
        (b'{"bus": {}, "line": {}, "ext_grid": {}}', "pandapower 1.x"),
        (BUSES.replace(",generation_kw,generation_profile", "") + BRANCHES, "rows 1 and 7 each start a table"),
        (BUSES, "there are no branches"),
        (BRANCHES, "there are no buses"),
    ],
    ids=range(12),
)
def test_other_files_are_told_apart(data, cause):
    assert cause in refusal_of(import_network, [file(data)])


def with_sheet(title, rows, **options):
    return import_network([workbook(**sheets(), **{title: rows})], ReadOptions(**options)).job_part()


POWERS = [["Bus", "P (MW)", "Q (Mvar)"], ["Depot", 2.5, 0]]


@pytest.mark.parametrize(
    ("title", "rows", "options", "part"),
    [
        ("DG", POWERS, {}, "generation"),
        ("CHP units", POWERS, {}, "generation"),
        ("Sheet3", [["Embedded generators"], *POWERS], {}, "generation"),
        ("Sheet3", POWERS, {"map": ["Sheet3=generation"]}, "generation"),
        ("Windsor loads", POWERS, {}, "loads"),
        ("Sheet3", [["Bus", "Load (MW)"], ["Depot", 2.5]], {}, "loads"),
    ],
)
def test_a_sheet_of_powers_is_read_as_what_it_says(title, rows, options, part):
    expected = read().job_part()["forecast"]
    expected[part].append({"bus": "Depot", "p_kw": 2500})
    assert with_sheet(title, rows, **options)["forecast"] == expected


def test_a_sheet_of_capacitors_gives_shunts():
    job = with_sheet("Capacitors", [["Bus", "Q (Mvar)"], ["Depot", 0.3]])
    assert (job["network"]["shunts"][0]["q_kvar"], job["forecast"]) == (300, read().job_part()["forecast"])


@pytest.mark.parametrize(
    ("title", "rows"),
    [
        ("Kraftwerke", POWERS),
        ("Loads and DG", POWERS),
        ("Compensation", [["Bus", "Q (Mvar)"], ["Depot", 0.3]]),
        ("Loads", [["Bus", "P (MW)", "Type"], ["Depot", 1, "PV"]]),
        ("Units", [["Bus", "P (MW)", "Type"], ["Depot", 1, "PV"], ["Farm", 1, "house"]]),
    ],
)
def test_a_sheet_that_may_hold_anything_is_never_read_as_load(title, rows):
    assert "may hold loads, generators or capacitors" in refusal_of(with_sheet, title, rows)


def test_the_only_table_of_powers_is_the_loads():
    buses = "\n".join(",".join(line.split(",")[:3]) for line in BUSES.splitlines())
    imported = import_network([file(buses), file(BRANCHES), file("bus,p_kw\nFarm,7", "p.csv")])
    assert imported.forecast["loads"] == [{"bus": "Farm", "p_kw": 7}]
    assert "read as the network's loads" in imported.notes[0]


def test_limits_regulation_and_errors_have_their_columns():
    tables = (
        "id,vn_kv,source,source_v_deviation_pu,v_min_pu,v_max_pu\nH,33,yes,0.02,,\nL,11,,,0.9,1.1\nM,11,,,,",
        "from_bus,to_bus,r_ohm,x_ohm,Rating (kA),Rating (MVA)\nL,M,1,1,0.1,9",
        "hv_bus,lv_bus,rating_kva,vk_percent,vkr_percent,max_loading_percent,target_pu,Deadband (%),tap_ratio_min,"
        "tap_ratio_max\nH,L,9000,8,0.5,80,1.02,1.25,0.9,1.1",
        "bus,load_kw,rated_kw,Deviation (%),error_group,generation_kw,generation_rated_kw,generation_deviation_down,"
        "curtailment_price_per_mwh\nM,10,20,15,homes,30,40,1,60",
    )
    imported = import_network([file(text) for text in tables])
    network, unit = imported.network, imported.network["transformers"][0]
    assert network["sources"] == [{"bus": "H", "v_deviation_pu": 0.02}]
    assert network["buses"][1] == {"id": "L", "vn_kv": 11, "v_min_pu": 0.9, "v_max_pu": 1.1}
    assert (network["branches"][0]["max_current_a"], unit["max_loading_percent"]) == (100, 80)
    assert unit["regulation"] == {"target_pu": 1.02, "deadband_pu": 0.0125, "tap_ratio_min": 0.9, "tap_ratio_max": 1.1}
    assert imported.forecast == {
        "loads": [{"bus": "M", "p_kw": 10, "rated_kw": 20, "deviation": 0.15, "group": "homes"}],
        "generation": [
            {
                "bus": "M",
                "p_kw": 30,
                "rated_kw": 40,
                "deviation_down": 1,
                "id": "generator M",
                "curtailment": {"price_per_mwh": 60},
            }
        ],
    }


def test_a_ukgds_workbook_is_per_unit_and_in_megawatts():
    def sheet(names, *rows):
        return [
            ["Parameter", "Symbol", "Commentary"],
            *([name, "X", "What it is"] for name in names.split(",")),
            ["Parameter", *names.split(",")],
            ["Symbol", "X"],
            ["Values", *rows[0]],
            *([None, *row] for row in rows[1:]),
        ]

    tables = {
        "System": [["Parameter", "Symbol", "Value"], ["System MVA Base", "SMB", 100]],
        "Buses": sheet(
            "Number,Base Voltage,Bus Type,Target Voltage Magnitude,Minimum Voltage,Maximum Voltage",
            [1, 10, "Slack", 1.03],
            [2, 10, "PQ", 1, 0.97, 1.04],
        ),
        "Loads": sheet("Load Bus Number,Real Power,Reactive Power,Status", [2, 0.8, 0.2, 1], [2, 5, 5, 0]),
        "Generators": sheet("Generator Bus Number,Real Power,Reactive Power", [1, 0, 0], [2, 0.3, 0]),
        "Branches": sheet(
            "From Bus,To Bus,Positive and Negative Sequence Resistance,Positive Sequence Reactance,Rating One",
            [1, 2, 0.5, 0.3, 5],
        ),
    }
    job = import_network([workbook(**tables)]).job_part()
    branch = job["network"]["branches"][0]
    assert [branch[name] for name in ("r_ohm", "x_ohm", "max_current_a")] == pytest.approx(
        [0.5, 0.3, 500 / math.sqrt(3)]
    )
    assert job["network"]["sources"] == [{"bus": "1", "v_pu": 1.03}]
    assert job["network"]["buses"][1] == {"id": "2", "vn_kv": 10, "v_min_pu": 0.97, "v_max_pu": 1.04}
    assert job["forecast"] == {
        "loads": [{"bus": "2", "p_kw": 800, "q_kvar": 200}],
        "generation": [{"bus": "2", "p_kw": 300}],
    }
    assert "cannot model sheet 'Motors'" in refusal_of(import_network, [workbook(**tables, Motors=sheet("Bus", [2]))])

    tables["Shunts"] = sheet("Bus Number,Shunt Resistance,Shunt Reactance", [2, 0, 200])
    tables["Loads"] = sheet("Load Bus Number,Real Power,Reactive Power,Profile Type", [2, 0.8, 0.2, 3])
    tables["Buses"] += [[None, 3, 0.4, "PQ", 1.02]]
    tables["Transformers"] = sheet(
        "From Bus,To Bus,Resistance,Reactance,Rating One,Starting Tap Ratio,Maximum Tap Position,"
        "Minimum Tap Position,Tap Positions,Controlled Bus",
        [2, 3, 1, 5, 1, 0.98, 1.05, 0.85, 21, 0],
    )
    saved = import_network([workbook(**tables)])
    assert saved.network["shunts"] == [{"id": "shunt 2", "bus": "2", "q_kvar": 500, "p_kw": 0}]
    assert saved.forecast["loads"][0]["profile"] == "load type 3"
    assert "regulation" not in saved.network["transformers"][0] and "--regulate-taps reads it" in " ".join(saved.notes)
    (unit,) = import_network([workbook(**tables)], ReadOptions(regulate_taps=True)).network["transformers"]
    assert unit["regulation"] == {"target_pu": 1.02, "deadband_pu": 0.005, "tap_ratio_min": 0.85, "tap_ratio_max": 1.05}


def test_switching_needs_no_editing():
    ring = BRANCHES.replace(",no", ",yes")
    assert read(branches=ring).candidate_sites == []
    opened = import_network([file(BUSES), file(ring)], ReadOptions(open=["L2"]))
    assert [(site.element, site.buses) for site in opened.candidate_sites] == [("L2", ["Mühle", "Farm"])]
    files = [file(BUSES), file(BRANCHES)]
    moved = import_network(files, ReadOptions(open=["L4"], close=["Tie"]))
    assert [site.element for site in moved.candidate_sites] == ["L4"]
    assert "did you mean 'Tie'?" in refusal_of(import_network, files, ReadOptions(open=["tie"]))


def test_matpowers_tables_need_their_base():
    bus = "bus_i,type,Pd,Qd,baseKV\n1,3,0,0,22\n2,1,0.4,0.1,22\n"
    files = [file(bus), file("fbus,tbus,r,x,rateA\n1,2,0.002,0.003,10\n")]
    assert "give the case's baseMVA with --base-mva" in refusal_of(import_network, files)
    lone_limit = [file(bus.replace("baseKV", "baseKV,Vmax").replace("22\n", "22,1.05\n")), files[1]]
    assert "both Vmin and Vmax" in refusal_of(import_network, lone_limit, ReadOptions(base_mva=10))
    imported = import_network(files, ReadOptions(base_mva=10))
    assert imported.forecast["loads"] == [{"bus": "2", "p_kw": 400, "q_kvar": 100}]
    assert imported.network["branches"][0]["r_ohm"] == pytest.approx(0.002 * 22**2 / 10)


def test_pypsas_tables_are_read_once_they_are_renamed_as_advised():
    tables = {
        "buses.csv": ("name,v_nom,x,y", "id,vn_kv,x,y,source", "A,20,7.9,48,yes\nB,20,7.91,48.01"),
        "lines.csv": (
            "name,bus0,bus1,length,x,r,s_nom",
            "id,from_bus,to_bus,length_km,x_ohm,r_ohm,rating (MVA)",
            "L,A,B,2,0.37,0.3,7.2",
        ),
        "loads.csv": ("name,bus,peak_load", "id,bus,load (MW)", "D,B,0.31"),
        "generators.csv": ("name,bus,p_nom", "id,bus,generation (MW)", "G,B,0.05"),
    }
    files = [file(f"{head}\n{rows.replace(',yes', '')}", name) for name, (head, _, rows) in tables.items()]
    assert "this is a table of PyPSA, eDisGo or ding0" in refusal_of(import_network, files)
    imported = import_network([file(f"{head}\n{rows}", name) for name, (_, head, rows) in tables.items()])
    (line,) = imported.network["branches"]
    assert (line["r_ohm"], line["x_ohm"], round(line["max_current_a"])) == (0.3, 0.37, 208)
    assert imported.forecast == {"loads": [{"bus": "B", "p_kw": 310}], "generation": [{"bus": "B", "p_kw": 50}]}


def test_a_workbook_of_too_many_cells_is_refused_before_it_is_parsed(monkeypatch):
    book = workbook(buses=[[1] * 100] * 100)
    monkeypatch.setattr("openpyxl.load_workbook", None)
    assert "has over 9,999 cells" in refusal_of(import_network, [book], ReadOptions(max_unzipped_bytes=399_999))
