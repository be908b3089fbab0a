"""The report and the list of jobs, from the service and from the command line."""

import json
import uuid
from datetime import datetime, timedelta

import httpx
import pytest

from app.cli import main
from app.report.job_list import bounds_bars
from harness.deployment import until
from solver_core import Iteration
from tests.report.support import AS_BROWSER, Document
from tests.service.support import overloaded_job, problem, quick_job, slow_study, small_job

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


def test_until_a_job_ends_a_program_gets_a_problem_and_a_browser_its_progress(service):
    problem(service.http.get(f"/jobs/{uuid.uuid4()}/report"), 404)
    job_id = service.submit(slow_study())
    report = f"/jobs/{job_id}/report"
    try:
        for accept in ("*/*", "text/html, application/problem+json"):
            assert "until it ends" in problem(service.http.get(report, headers={"Accept": accept}), 409)["detail"]
        first = until(lambda: service.http.get(f"/jobs/{job_id}/iterations").json()["items"])[0]
        reply = service.http.get(report, headers=AS_BROWSER)
        paused = service.http.get(report, params={"refresh": False}, headers=AS_BROWSER)
    finally:
        after = service.http.post(f"{report}/cancel", follow_redirects=True)
    page = Document(reply.text)
    assert reply.status_code == 409 and page.sections["verdict"].startswith("Running")
    assert page.rows[-1][:2] == ["1", f"{first['lower']:.2f}"]
    assert ("http-equiv", "refresh") in page.attributes
    assert ("http-equiv", "refresh") not in Document(paused.text).attributes
    assert after.url.path == report and "Cancelled: there is no schedule" in after.text


def test_the_bars_of_the_bounds_share_one_scale():
    bounds = [(10, None), (10, 30), (19, 20)]
    log = [Iteration(iteration=1, lower=low, upper=high, gap=None, scenarios=1, seconds=1) for low, high in bounds]
    assert [(bar.start_percent, bar.end_percent) for bar in bounds_bars(log)] == [(45.5, 50), (5, 95), (5, 100)]
    (closed,) = bounds_bars([log[0].model_copy(update={"upper": 10.001})])
    assert closed.end_percent - closed.start_percent < 1


def test_the_list_filters_tells_kinds_apart_and_shows_an_unsafe_evaluation_in_red(service):
    name = f"{uuid.uuid4()} " + "long " * 150
    schedule = service.finish(small_job() | {"name": name})
    evaluation = {"name": name, "study": {"kind": "evaluation", "devices": schedule["result"]["devices"]}}
    service.finish(overloaded_job() | evaluation)
    service.finish(quick_job() | {"name": name + "er"})

    def listed(**filters):
        return Document(service.http.get("/", params={"name": name, "kind": "", "status": ""} | filters).text)

    page = listed()
    assert [row[1:3] for row in page.rows[1:]] == [["Study: evaluation", "not safe"], ["Schedule", "safe, proved"]]
    tones = [value for _, value in page.attributes if str(value).startswith("status ")]
    assert tones == ["status bad", "status good"]
    assert ("title", name) in page.attributes
    assert [row[0] for row in listed(kind="schedule").rows[1:]] == [f"{name[:23]}…{name[-24:]} {schedule['id']}"]
    assert "No job matches" in listed(status="failed").text

    too_late = service.http.post(f"/jobs/{schedule['id']}/report/cancel", params={"back": "list", "kind": "schedule"})
    assert too_late.next_request.url.raw_path == b"/?kind=schedule"
    assert service.state(schedule["id"])["status"] == "succeeded"


def test_a_browser_keeps_its_zone_and_a_program_does_not(service):
    job = service.finish(quick_job())
    sent = datetime.fromisoformat(job["created_at"])
    in_utc, in_tokyo = f"{sent:%F %T} UTC", f"{sent + timedelta(hours=9):%F %T} JST"
    with httpx.Client(base_url=service.url, trust_env=False, timeout=100) as http:
        assert in_tokyo in http.get("/?timezone=Asia/Tokyo").text and in_utc in http.get("/").text
        http.get("/?timezone=Asia/Tokyo", headers=AS_BROWSER)
        assert "15 Jan 2026 09:00 to" in http.get(f"/jobs/{job['id']}/report").text
        http.get("/?timezone=", headers=AS_BROWSER)
        assert in_utc in http.get("/").text
        assert in_utc in http.get("/", headers={"Cookie": "essop_timezone=Nowhere"}).text
        assert problem(http.get("/?timezone=Europe"), 422)["faults"][0]["field"] == "timezone"


def test_the_list_pages_back_through_older_jobs(service):
    older, newer = (service.finish(quick_job())["id"] for _ in range(2))
    first = service.http.get("/").text
    assert first.index(newer) < first.index(older)
    second = service.http.get("/", params={"before": newer}).text
    assert older in second and newer not in second
