"""The report and the list of jobs, from the service and from the command line."""

import json
import uuid

import pytest

from app.cli import main
from tests.report.support import Document
from tests.service.support import overloaded_job, problem, slow_study, small_job

JOBS = {
    "Safe schedule, proved": (small_job(), 0),
    "Infeasible": (overloaded_job(), 3),
    "Study complete": (small_job() | {"study": {"kind": "budget_sweep", "budgets": [0, 1]}}, 0),
}


@pytest.mark.parametrize("headline", JOBS)
def test_the_service_and_the_command_give_the_same_report(service, tmp_path, headline):
    job, exit_code = JOBS[headline]
    job_id = service.submit(job)
    (tmp_path / "job.json").write_text(json.dumps(job))
    assert main(["solve", str(tmp_path / "job.json"), "--report", str(tmp_path / "report.html")]) == exit_code
    service.finish(job_id)
    reply = service.http.get(f"/jobs/{job_id}/report").raise_for_status()
    assert reply.headers["content-type"] == "text/html; charset=utf-8"
    assert "default-src 'none'" in reply.headers["content-security-policy"]
    served, saved = Document(reply.text), Document((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert saved.sections["verdict"].startswith(headline)
    assert (served.sections["verdict"], served.plot_labels) == (saved.sections["verdict"], saved.plot_labels)
    assert any(link.endswith("schedule.csv") for link in served.links()) == headline.startswith("Safe")


def test_a_job_has_a_report_only_once_it_has_ended(service):
    problem(service.http.get(f"/jobs/{uuid.uuid4()}/report"), 404)
    job_id = service.submit(slow_study())
    try:
        assert "until it ends" in problem(service.http.get(f"/jobs/{job_id}/report"), 409)["detail"]
        listing = Document(service.http.get("/").text)
    finally:
        service.http.post(f"/jobs/{job_id}/cancel").raise_for_status()
    assert job_id in listing.text and f"jobs/{job_id}/report" not in listing.links()
    assert f"jobs/{job_id}/report" in Document(service.http.get("/").text).links()
    assert "Cancelled: there is no schedule" in service.http.get(f"/jobs/{job_id}/report").text


def test_the_list_pages_back_through_older_jobs(service):
    older, newer = (service.finish(small_job())["id"] for _ in range(2))
    first = service.http.get("/").text
    assert first.index(newer) < first.index(older)
    second = service.http.get("/", params={"before": newer}).text
    assert older in second and newer not in second
