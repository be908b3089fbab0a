"""One verdict for the list, the report and the terminal, and figures that say what they are about."""

import re
import uuid

import pytest

from app.report.job_list import bounds_bars, stage
from app.report.standing import error_standing
from app.report.wording import gap_in_words, warning_in_words
from app.terminal import print_outcome
from solver_core import Iteration, parse_job, run
from solver_core.schema.failure import JobError
from solver_core.schema.result import Notice
from tests.report.support import outcome, report, small_outcome, verdict_of
from tests.service.support import job_with_levers, small_job


def roomy_job():
    job = small_job()
    job["network"]["branches"][0]["max_current_a"] = 400
    return job


@pytest.mark.parametrize(
    ("uncertainty", "tone", "label", "headline"),
    [
        ({"budget": 1, "deviation": 0.05}, "good", "safe, proved", "Safe schedule, proved"),
        ({"budget": 0}, "caution", "safe for the forecast only", "Safe schedule, for the forecast only"),
    ],
)
def test_the_list_the_report_and_the_terminal_agree(service, capsys, uncertainty, tone, label, headline):
    name = uuid.uuid4().hex
    job = small_job() | {"name": f"Flexibility {name}", "uncertainty": uncertainty}
    job_id = service.finish(job)["id"]
    listed = service.http.get("/", params={"search": f"BILITY {name} ", "status": "safe"}).text
    assert f'<span class="status {tone}">{label}</span>' in listed and f'href="jobs/{job_id}/report"' in listed
    assert "No job matches" in service.http.get("/", params={"search": name, "status": "not safe"}).text
    assert f'<div class="verdict {tone}">\n<h2>{headline}</h2>' in service.http.get(f"/jobs/{job_id}/report").text
    print_outcome(run(parse_job(job)), parse_job(job))
    assert f"Result      {headline}\n" in capsys.readouterr().out


def test_a_job_with_no_errors_claims_no_figure_of_risk():
    job = roomy_job() | {"uncertainty": {}}
    job["forecast"]["generation"][0].pop("deviation")
    verdict = verdict_of(*outcome(job)[:2])
    assert "No errors were drawn" in verdict and " of 20" not in verdict


def test_the_report_leads_with_what_the_devices_are_worth():
    job, result, *_ = outcome(roomy_job())
    value = result.cost.device_value
    assert f"Value of the devices {value:.2f} GBP" in verdict_of(job, result).partition("Cost on the forecast")[0]
    unknown = result.cost.model_copy(update={"device_value": None, "device_value_reason": "time_limit"})
    assert "Not known: the time limit" in verdict_of(job, result.model_copy(update={"cost": unknown}))


def test_devices_that_are_needed_lead_with_the_violation_that_they_prevent():
    job, result, *_ = small_outcome()
    without = outcome(small_job() | {"devices": []})[2].violations[0]
    assert f"a current of {without.worst_case:.2f} A in town-cable" in verdict_of(job, result)
    assert f"{without.worst_case:.2f} A" in report(small_job()).sections["prevented"]


def test_the_tile_of_loading_names_the_loaded_element_and_not_its_feeder():
    job = roomy_job()
    beyond = next(branch for branch in job["network"]["branches"] if branch["to_bus"] == "estate")
    beyond["max_current_a"] = 60
    assert re.search(rf"Worst-case loading [\d.]+ % {beyond['id']},", verdict_of(*outcome(job)[:2]))


@pytest.mark.slow
def test_the_rows_of_a_study_of_loss_models_add_up():
    rows = report(job_with_levers() | {"study": {"kind": "loss_models"}}).rows
    costs = {row[0]: float(row[1].replace(",", "")) for row in rows if row[0].endswith("(GBP)")}
    total = costs.pop("Total (GBP)")
    assert costs["Flexibility (GBP)"] > 1 and sum(costs.values()) == pytest.approx(total, abs=0.005 * len(costs))


def test_a_gap_says_what_it_is_a_share_of():
    bounds = small_outcome()[1].bounds.model_copy(update={"lower": 9.98, "upper": 10.64})
    assert "of 66.00 GBP" in gap_in_words(bounds.model_copy(update={"gap": 0.01}), "GBP")
    assert "of the upper bound" in gap_in_words(bounds.model_copy(update={"gap": 0.66 / 10.64}), "GBP")


def test_a_risk_target_that_is_out_of_reach_is_not_called_the_lack_of_a_safe_schedule():
    error = JobError(code="infeasible", message="", proved=True, largest_feasible_budget=1)
    job = parse_job(small_job() | {"uncertainty": {"budget": "auto", "deviation": 0.1, "target_pocv": 0.05}})
    assert error_standing(job, error).headline == "Infeasible: the risk target cannot be met"


def test_warnings_name_no_field_of_the_json():
    warning = Notice(code="other", message="Give soc_initial_kwh. bounds.lower may be loose.")
    assert warning_in_words(warning) == "Give starting charge. The lower bound on the cost may be loose."


def test_iterations_with_no_bounds_are_told_in_words_and_not_as_dashes():
    log = [Iteration(iteration=1, lower=None, upper=None, gap=None, scenarios=3, seconds=1)]
    assert bounds_bars(log) == [] and "looking for a first safe schedule" in stage(log)
