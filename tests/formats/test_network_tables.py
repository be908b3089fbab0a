"""Networks from tables of buses and branches."""

import csv
import io
import math
import zipfile

import pytest

from solver_core.formats.inputs import ReadOptions
from solver_core.formats.networks import import_network
from tests.formats.support import SAVED_AS, file, refusal_of, sample, workbook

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
    assert job["forecast"]["loads"][0] == {"bus": "Mühle", "p_kw": 1250.5, "q_kvar": 410}
    assert job["forecast"]["generation"] == [{"bus": "Farm", "p_kw": 400}]
    assert [(site.element, site.buses) for site in imported.candidate_sites] == [("Tie", ["Farm", "Depot"])]


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_way_of_saving_changes_nothing(form):
    assert read(SAVED_AS[form](BUSES), SAVED_AS[form](BRANCHES)).job_part() == read().job_part()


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
        ("150,no", "150,yes", "a loop is closed by"),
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
    assert import_network([book], ReadOptions(max_unzipped_bytes=size)).job_part() == read().job_part()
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
        (BUSES.replace(",generation_kw,generation_profile", "") + BRANCHES, "rows 1 and 7 each start a table"),
        (BUSES, "there are no branches"),
        (BRANCHES, "there are no buses"),
    ],
    ids=range(8),
)
def test_other_files_are_told_apart(data, cause):
    assert cause in refusal_of(import_network, [file(data)])
