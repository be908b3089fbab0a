"""What the page says for each kind of outcome."""

import csv
import io
import re

import matplotlib
import pytest

from app.report import render_report
from solver_core import parse_job
from solver_core.formats.schedule_csv import schedule_csv
from solver_core.schema.failure import JobError
from solver_core.schema.violation import Violation
from tests.report.support import AWKWARD, Document, awkward, outcome, report, small_outcome, verdict_of
from tests.service.support import overloaded_job, small_job

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def page():
    return Document(render_report(*small_outcome()))


@pytest.fixture(scope="module")
def awkward_outcome():
    return outcome(awkward(small_job()))


def test_the_verdict_and_costs_come_first(page):
    result = small_outcome()[1]
    assert list(page.sections)[1:] == [
        "verdict",
        "prevented",
        "costs",
        "schedule",
        "loading",
        "voltage",
        "network",
        "solver",
    ]
    assert page.sections["verdict"].startswith("Safe schedule, proved")
    assert "Γ = 2 buses" in page.sections["verdict"] and "±10 % to ±30 %" in page.sections["verdict"]
    cost, peak = result.cost, max(max(feeder.loading.worst_case) for feeder in result.headroom.feeders)
    assert "Value of the devices Needed for safety" in page.sections["verdict"]
    assert "Saving" not in page.sections["verdict"]
    for label, value in (("on the forecast", cost.total), ("case cost", result.bounds.upper)):
        assert f"{label} {value:.2f} GBP" in page.sections["verdict"]
    assert f"loading {100 * peak:.1f} % town-cable, 15 Jan 16:00" in page.sections["verdict"]
    parts = (cost.network_losses, cost.device_losses, cost.arbitrage, cost.total, cost.without_devices)
    labels = ("Network losses", "Device losses", "Arbitrage", "Total", "With no device (not safe)")
    assert page.rows[3:8] == [[label, f"{part:.2f}"] for label, part in zip(labels, parts, strict=True)]


def test_the_set_points_are_the_results(page):
    device = small_outcome()[1].devices[0]
    rows = [row for row in page.rows if row[0].startswith("15 Jan")]
    assert [row[0] for row in rows] == [f"15 Jan {hour:02}:00" for hour in range(0, 24, 4)]
    for column, terminal in zip((3, 5), device.terminals, strict=True):
        for offset, values in enumerate((terminal.p_kw, terminal.q_kvar)):
            expected = [f"{value:z.1f}" if on else "off" for value, on in zip(values, terminal.on, strict=True)]
            assert [row[column + offset] for row in rows] == expected
    assert [row[-1] for row in rows] == [f"{charge:z,.1f}" for charge in device.storage.soc_kwh[1:]]


def test_the_page_refers_to_nothing_outside_itself(page):
    ids = {value for name, value in page.attributes if name == "id"}
    references = [value for name, value in page.attributes if name in ("src", "href", "xlink:href")]
    references += re.findall(r"url\((.*?)\)", page.html)
    assert {reference.removeprefix("#") for reference in references} - ids == {"data:,"}
    assert "script" not in page.tags and "://" not in page.html


def test_the_users_matplotlib_settings_change_nothing(page):
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "font.size": 30}):
        assert render_report(*small_outcome()) == page.html
        assert matplotlib.rcParams["font.size"] == 30


def test_a_result_that_is_not_proved_or_not_finished_says_so():
    job, result, _, log = small_outcome()
    changes = {"termination": "time_limit", "bounds": result.bounds.model_copy(update={"proved": False})}
    page = Document(render_report(job, result.model_copy(update=changes), None, log))
    assert page.sections["verdict"].startswith("Safe schedule by search, but not proved")
    assert "The time limit struck" in page.sections["verdict"]
    assert ("class", "verdict caution") in page.attributes


@pytest.mark.parametrize(
    ("uncertainty", "words"),
    [
        ({"budget": 0, "deviation": 0.1}, "Safe schedule, for the forecast only"),
        ({"budget": [0, 0, 1, 1, 2, 0], "deviation": 0.1}, "Γ = 0 to 2 buses, by step"),
        ({"budget": "auto", "deviation": 0.1, "target_pocv": 0.2}, "Γ was chosen for a violation on at most 20.00 %"),
    ],
)
def test_the_verdict_claims_only_what_the_job_asked_for(uncertainty, words):
    assert words in verdict_of(*outcome(small_job(risk_samples=200) | {"uncertainty": uncertainty})[:2])


def test_an_infeasible_job_shows_where_and_when_and_never_its_unsafe_schedule():
    job, _, error, log = outcome(overloaded_job())
    page, worst = Document(render_report(job, None, error, log)), error.violations[0]
    assert page.sections["verdict"].startswith("Infeasible: no safe schedule")
    figures = [f"{value:.2f} A" for value in (60, worst.worst_case, worst.worst_case - 60)]
    assert page.rows[1][:8] == ["1", "town-cable", "current", "15 Jan 16:00", "4", *figures]
    assert {"town-cable", "current"} <= set(page.plot_labels)
    assert error.unsafe_schedule and "schedule" not in page.sections
    assert render_report(job, None, error.model_copy(update={"unsafe_schedule": None}), log) == page.html


@pytest.mark.parametrize(("code", "headline"), [("time_limit", "Failed"), ("cancelled", "Cancelled")])
def test_a_job_with_no_result_gives_its_reason(code, headline):
    job, _, _, log = small_outcome()
    page = Document(render_report(job, error=JobError(code=code, message="The reason."), iterations=log[:1]))
    assert page.sections["verdict"].startswith(f"{headline}: there is no schedule The reason.")
    assert list(page.sections)[1:] == ["verdict", "solver"]


def test_a_report_needs_exactly_one_outcome():
    job, result, _, _ = small_outcome()
    for arguments in ((), (result, JobError(code="infeasible", message=""))):
        with pytest.raises(ValueError, match="either"):
            render_report(job, *arguments)


@pytest.mark.parametrize(
    ("study", "label"),
    [
        ({"kind": "budget_sweep", "budgets": [0, 2]}, "Budget Γ, buses"),
        ({"kind": "loss_models"}, "Arbitrage"),
        ({"kind": "stochastic", "scenarios": [1, 2], "runs": 1}, "Scenarios"),
    ],
)
def test_a_study_shows_its_table_and_plot(study, label):
    job, result, _, log = outcome(awkward(small_job(gap=0.05)) | {"study": study})
    page, table = Document(render_report(job, result, None, log)), result.table()
    assert page.rows == [table.headers, *table.rows]
    assert label in page.plot_labels and any(text.endswith(AWKWARD["currency"]) for text in page.plot_labels)


def test_a_sweep_with_no_feasible_budget_is_still_drawn():
    page = report(overloaded_job() | {"study": {"kind": "budget_sweep", "budgets": [0, 1]}})
    assert "No safe schedule" in page.sections["study"]


@pytest.mark.parametrize(
    ("load_share", "headline", "has_violations", "has_loading"),
    [(0.9, "is safe, proved", False, True), (1.2, "is not safe", True, True), (40, "is not safe", True, False)],
)
def test_an_evaluation_says_whether_the_schedule_is_safe(load_share, headline, has_violations, has_loading):
    job = small_job() | {"study": {"kind": "evaluation", "devices": small_outcome()[1].model_dump()["devices"]}}
    for load in job["forecast"]["loads"]:
        load["p_kw"] *= load_share
    page = report(job)
    assert page.sections["verdict"].startswith(f"The given schedule {headline}")
    assert ("violations" in page.sections, "loading" in page.sections) == (has_violations, has_loading)
    assert ("(not safe)" in page.sections["schedule"]) == has_violations


def test_one_bus_one_step_and_no_device():
    network = {"buses": [{"id": "only", "vn_kv": 11}], "sources": [{"bus": "only"}]}
    page = report(small_job() | {"network": network, "devices": [], "prices": {"per_mwh": [0]}, "forecast": {}})
    assert page.sections["verdict"].startswith("The network keeps its limits")
    assert "1 step of 240 min · 1 bus · no device" in page.text and "only" in page.plot_labels


def test_times_are_in_the_offset_of_the_jobs_start():
    _, result, _, log = small_outcome()
    job = parse_job(small_job() | {"horizon": {"start": "2026-01-15T00:00:00+05:30", "step_minutes": 240}})
    page = Document(render_report(job, result, None, log))
    assert "Thu 15 Jan 2026 00:00 to Fri 16 Jan 2026 00:00 (UTC+05:30)" in page.text
    assert "UTC+05:30" in page.plot_labels and "UTC" not in page.plot_labels


@pytest.mark.parametrize(("hours", "warned"), [(23, True), (24, False), (25, True), (1, False), (169, True)])
def test_a_day_with_a_clock_change_is_warned_of(hours, warned):
    horizon = {"start": "2026-10-25T00:00:00+01:00", "step_minutes": 10 * hours}
    html = render_report(parse_job(small_job() | {"horizon": horizon}), error=JobError(code="cancelled", message=""))
    assert ("an hour off the wall clock" in html) == warned


def test_a_small_shortfall_never_reads_as_none():
    limit = {"element": "farm", "limit": "low_voltage", "step": 1, "unit": "pu", "causes": []}
    violation = Violation(**limit, allowed=0.94, worst_case=0.93999, shortfall=1e-5)
    error = JobError(code="infeasible", message="", violations=[violation], proved=False)
    verdict = Document(render_report(parse_job(small_job()), error=error)).sections["verdict"]
    assert verdict.startswith("Infeasible: no safe schedule was found") and "Shortfall < 0.0001 pu" in verdict


def test_names_and_ids_stay_text(page, awkward_outcome):
    odd = Document(render_report(*awkward_outcome))
    assert set(odd.tags) == set(page.tags)
    assert all(text in odd.text for text in AWKWARD.values())
    assert {AWKWARD["estate"], AWKWARD["farm"], AWKWARD["town"], "Price, $<u>$/MWh"} <= set(odd.plot_labels)


def test_names_and_ids_stay_text_in_an_infeasible_job(page):
    odd = report(awkward(overloaded_job()))
    assert set(odd.tags) <= set(page.tags)
    assert AWKWARD["town-cable"] in odd.plot_labels and AWKWARD["town-cable"] in odd.sections["verdict"]


def test_invisible_characters_are_spelt_out():
    job = parse_job(small_job() | {"name": "a\nb\x1b\u202ec"})
    html = render_report(job, error=JobError(code="cancelled", message=""))
    assert r"<h1>a\nb\x1b\u202ec</h1>" in html


@pytest.mark.parametrize("device_id", [AWKWARD["es-sop"], "+1", "-1", "@SUM(1)", "\t=1", " =1", "a;=1", 'a\r\n"=1'])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_of_the_csv_is_a_formula(awkward_outcome, device_id, delimiter):
    result = awkward_outcome[1]
    result = result.model_copy(update={"devices": [result.devices[0].model_copy(update={"id": device_id})]})
    rows = list(csv.reader(io.StringIO(schedule_csv(result).decode("utf-8-sig"), newline=""), delimiter=delimiter))
    headings = [cell for row in rows[: -len(result.timestamps)] for cell in row]
    assert any("p_kw" in cell for cell in headings)
    assert not [cell for cell in headings if cell.lstrip().startswith(tuple("=+-@"))]
