"""Appraisals that solve: here, on a service, and stopped on the way."""

import json
import signal
import subprocess
import sys
import threading
from functools import cache

import psutil
import pytest

import essop
from essop.appraisal.days import DayJob
from essop.appraisal.designs import read_designs
from essop.appraisal.local import LocalSolver
from essop.appraisal.outcome import Outcome
from harness.deployment import ESSOP, is_alive, until
from tests.appraisal.season import day_job, designs, jobs, safe
from tests.service.support import wait_for


@cache
def totals_one_by_one():
    """With no device and then each design: each day's total, or None if it is infeasible."""

    def total(job):
        try:
            return essop.solve(job).cost.total
        except essop.InfeasibleError:
            return None

    fleets = [[], *(design["devices"] for design in designs())]
    return [[total(job | {"devices": devices}) for job in jobs()] for devices in fleets]


def assert_same_as_one_by_one(found):
    bare, *equipped = totals_one_by_one()
    assert [day.total for day in found.without_devices.days] == pytest.approx(bare)
    for design, totals in zip(found.designs, equipped, strict=True):
        assert [day.total for day in design.days] == pytest.approx(totals)
        assert [day.status for day in design.days] == ["infeasible" if total is None else "safe" for total in totals]
        assert design.value == pytest.approx(sum(bare[:2]) - sum(totals[:2]), abs=1e-6)
    small, large = found.designs
    assert [(each.id, each.days_made_safe, each.rank) for each in found.designs] == [("small", 0, 2), ("large", 1, 1)]
    assert small.payback_years is None and large.payback_years == pytest.approx(50_000 / (large.value / 2 * 365))
    assert (large.limits[0].limit, large.limits[0].days_broken, large.limits[0].days_binding) == ("current", 1, 1)


@pytest.fixture
def essop_command(deploy):
    return deploy().call


@pytest.fixture
def files(tmp_path):
    """The command's arguments."""
    (tmp_path / "days").mkdir()
    for number, job in enumerate(jobs()):
        (tmp_path / f"days/{number}.json").write_text(json.dumps(job))
    (tmp_path / "designs.json").write_text(json.dumps(designs()))
    return ["appraise", tmp_path / "days", "--designs", tmp_path / "designs.json", "-o", tmp_path / "out.json"]


def test_a_script_with_no_main_guard_gets_the_figures_of_single_solves(files, tmp_path):
    (tmp_path / "script.py").write_text(
        "import essop, glob\nprint(essop.appraise(sorted(glob.glob('days/*')), 'designs.json').model_dump_json())"
    )
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path)
    assert_same_as_one_by_one(essop.Appraisal.model_validate_json(printed))


@pytest.mark.slow
def test_celery_gives_the_same_figures_behind_other_work_and_solves_nothing_twice(deploy, files, tmp_path):
    deployment = deploy("celery").migrate()
    api = deployment.serve()
    command = [ESSOP, *files, "--url", api.url]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as stopped:
        try:
            until(lambda: deployment.sql("SELECT count(*) FROM jobs") == [(12,)])
            stopped.send_signal(signal.SIGINT)
            assert stopped.wait(30) == 130 and b"Repeat the command" in stopped.stderr.read()
        finally:
            stopped.kill()
    cancelled = api.http.get("/jobs").json()["items"][0]["id"]
    api.http.post(f"/jobs/{cancelled}/cancel").raise_for_status()
    tomorrow = api.submit(day_job(9, 200))
    deployment.worker("--lane", "day-ahead")
    subprocess.run(command, check=True)
    assert_same_as_one_by_one(essop.Appraisal.model_validate_json((tmp_path / "out.json").read_bytes()))
    wait_for(api, tomorrow, status="succeeded")
    started = deployment.sql("SELECT id::text FROM jobs WHERE started_at IS NOT NULL ORDER BY started_at")
    assert len(started) == 13 and started[0] == (tomorrow,)
    assert api.http.get("/jobs/latest", params={"name": "small"}).json()["id"] == tomorrow
    assert api.http.get("/jobs/latest", params={"name": "small", "at": "2026-01-15T12:00Z"}).status_code == 404


def test_a_service_that_refuses_a_job_fails_that_day_and_one_that_refuses_the_key_stops_it(keyed, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    too_long = day_job(1, 200) | {"options": {"time_limit_s": 1e6}}
    (design,) = essop.appraise([day_job(0, 200), too_long], designs()[:1], url=keyed.url, api_key=keyed.key).designs
    assert [day.status for day in design.days] == ["safe", "failed"] and "time_limit_s" in design.days[1].error
    with pytest.raises(essop.ServiceError, match="401"):
        essop.appraise(jobs(), designs(), url=keyed.url, api_key="wrong")


def test_only_what_failed_or_changed_is_solved_again(monkeypatch, tmp_path):
    solved, journal, days, listed = [], tmp_path / "journal", jobs(), designs()

    def solve(_self, _key, job):
        solved.append((job["horizon"]["start"][8:10], len(job["devices"])))
        return Outcome.of_failure("time_limit", "") if len(solved) == 12 else safe()

    def run():
        solved.clear()
        essop.appraise(days, listed, journal=journal, workers=1)
        return solved

    monkeypatch.setattr(LocalSolver, "solve", solve)
    assert len(run()) == 12 and run() == [("18", 1)] and run() == []
    journal.write_bytes(journal.read_bytes()[:-20])
    assert run() == [("18", 1)] and run() == []
    listed[0] |= {"id": "renamed", "capital_cost": 1}
    days[0] |= {"name": "renamed", "devices": []}
    assert run() == []
    days[1]["prices"]["per_mwh"][0] += 1
    assert run() == [("16", 0), ("16", 1), ("16", 1)]
    listed[1]["devices"][0]["storage"]["wear_per_mwh"] = 1
    assert run() == [(day, 1) for day in ("15", "16", "17", "18")]


@pytest.mark.slow
def test_a_solver_that_dies_or_runs_out_of_time_costs_one_day():
    solver, others = LocalSolver(), psutil.Process().children()
    job = day_job(0, 125)
    try:
        assert solver.solve("", job | {"options": {"time_limit_s": 1e-9}}).error.startswith("time_limit")
        (child,) = set(psutil.Process().children()) - set(others)
        child.suspend()
        threading.Timer(0.2, child.kill).start()
        assert solver.solve("", job).error.startswith("solver_died")
        assert solver.solve("", job).status == "safe"
        (child,) = set(psutil.Process().children()) - set(others)
    finally:
        solver.close()
    assert not is_alive(child)


@pytest.mark.slow
def test_the_command_writes_its_files_and_exits_1_if_a_day_failed(files, essop_command, tmp_path):
    (tmp_path / "days/0.json").write_text(json.dumps(day_job(0, 125) | {"options": {"time_limit_s": 1e-9}}))
    done = essop_command(*files, "--report", tmp_path / "page.html", "--workers", 1)
    assert done.returncode == 1 and "12 of 12 solves" in done.stderr and "time_limit" in done.stderr
    assert json.loads((tmp_path / "out.json").read_text())["designs"][1]["days"][0]["status"] == "failed"
    assert "Days that failed" in (tmp_path / "page.html").read_text() and "large" in done.stdout
    assert essop_command(*files[:-1], tmp_path / "designs.json").returncode == 2


def test_bad_input_is_refused_by_name_before_anything_is_solved(monkeypatch):
    monkeypatch.delattr(LocalSolver, "solve")
    good, (small, _) = day_job(0, 200), designs()
    astray = {"id": "sop", "terminals": [{"bus": bus, "rating_kva": 1} for bus in ("town", "nowhere")]}
    for days, listed, field in [
        ([], [small], "jobs"),
        (good, [small], "jobs"),
        ([good, good | {"prices": {}}], [small], "jobs[1]: prices.per_mwh"),
        ([good | {"study": {"kind": "budget_sweep"}}], [small], "jobs[0]: study"),
        ([good, good | {"prices": good["prices"] | {"currency": "EUR"}}], [small], "jobs[1]: prices.currency"),
        ([good], [], "designs"),
        ([good], small, "designs"),
        ([good], [small, small], "designs"),
        ([good], [small | {"capital_cots": 1}], "designs[0].capital_cots"),
        ([good], [small | {"capital_cost": -1}], "designs[0].capital_cost"),
        ([good], [small, {"id": "astray", "devices": [astray]}], "designs[1].devices[0].terminals[1].bus"),
    ]:
        with pytest.raises(essop.InvalidJobError) as refusal:
            essop.appraise(days, listed)
        assert [fault.field for fault in refusal.value.faults] == [field]


def test_a_job_with_correction_keeps_it_for_each_design():
    job, (_, large) = day_job(0, 200) | {"correction": {"margin_current": 0.02}}, designs()
    found = essop.appraise([essop.parse_job(job)], [large], workers=1)
    alone = essop.solve(job)
    assert alone.correction and found.without_devices.days_safe == 1
    assert (found.designs[0].days[0].total, found.designs[0].value) == (alone.cost.total, alone.cost.device_value)
    with pytest.raises(essop.InvalidJobError, match=r"correction\.buses"):
        essop.appraise([job | {"correction": {"buses": ["nowhere"]}}], [large])


def test_a_trip_of_the_jobs_own_device_is_a_trip_of_the_designs():
    job, listed = day_job(0, 200), read_designs(designs())
    job["options"]["envelopes"] = True
    job["contingencies"] = [{"id": "trip", "trip": ["es-sop"]}, {"id": "hot", "trip": ["es-sop"], "rating_factor": 0.9}]
    solved = [essop.parse_job(DayJob(job, "").with_design(design)[1]) for design in (None, *listed)]
    assert [{each.id: each.trip for each in one.contingencies} for one in solved] == [
        {"hot": []},
        {"trip": ["sop"], "hot": ["sop"]},
        {"trip": ["es-sop"], "hot": ["es-sop"]},
    ]
    found = essop.appraise([job], designs(), workers=1)
    assert [design.days_safe for design in found.designs] == [1, 1]
    assert found.designs[1].value == pytest.approx(essop.solve(job).cost.device_value)
