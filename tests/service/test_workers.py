"""Real workers under faults, embedded and on PostgreSQL, Redis and Celery.

A solver that is suspended stands for one that hangs: its job stays `running` for as long as a test needs.
"""

import time
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import pytest

from harness.deployment import Deployment, Process, Service, celery_settings, is_alive, until
from solver_core import example_job
from tests.service.support import quick_job, slow_job, slow_study, wait_for

SETTINGS = {"lease_s": 2, "max_attempts": 2, "deadline_grace_s": 0.5, "shutdown_grace_s": 0.5}


@dataclass
class Running:
    deployment: Deployment
    api: Service
    worker: Process

    @classmethod
    def start(cls, deployment, **settings):
        if "broker_url" not in deployment.settings:
            api = deployment.serve(**settings)
            return cls(deployment, api, api)
        worker = deployment.migrate().worker(**settings)
        return cls(deployment, deployment.serve(), worker)

    def replace_worker(self, **settings):
        if self.worker is self.api:
            self.api = self.worker = self.deployment.serve(**settings)
        else:
            self.worker = self.deployment.worker(**settings)

    def hang(self, job=None):
        """A running job, and the suspended solver that has it."""
        assert self.api.finish(quick_job())["status"] == "succeeded"
        solver = self.worker.solver()
        solver.suspend()
        job_id = self.api.submit(job or quick_job())
        wait_for(self.api, job_id, status="running")
        return job_id, solver

    def outcome(self, job_id):
        state = self.api.finish(job_id)
        return state["status"], state["attempts"]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """Embedded. The fault run does to Celery what the tests that use only this fixture do."""
    with closing(Deployment(tmp_path_factory.mktemp("essop"), **SETTINGS)) as deployment:
        yield Running.start(deployment)


@pytest.fixture(scope="module")
def on_celery(servers, tmp_path_factory):
    directory = tmp_path_factory.mktemp("essop")
    with celery_settings() as urls, closing(Deployment(directory, **SETTINGS, **urls)) as deployment:
        yield Running.start(deployment, shutdown_grace_s=30)


@pytest.fixture(params=["alone", pytest.param("on_celery", marks=pytest.mark.slow)])
def running(request):
    """Each test leaves it with a working worker."""
    return request.getfixturevalue(request.param)


def test_the_example_goes_from_post_to_rows_that_sql_can_read(running):
    state = running.api.finish(example_job("two-feeder"))
    result, sql = state["result"], running.deployment.sql
    assert (state["status"], result["termination"]) == ("succeeded", "optimal")
    assert result["bounds"]["lower"] <= 106.53 and result["bounds"]["upper"] >= 106.48
    terminal, storage = result["devices"][0]["terminals"][1], result["devices"][0]["storage"]
    where = f"WHERE job_id = '{state['id']}'"
    assert sql(f"SELECT is_on, p_kw, q_kvar FROM terminal_schedules {where} AND terminal = 1 ORDER BY starts_at") == [
        *zip(terminal["on"], terminal["p_kw"], terminal["q_kvar"], strict=True)
    ]
    assert sql(f"SELECT p_kw, soc_end_kwh FROM storage_schedules {where} ORDER BY step") == [
        *zip(storage["p_kw"], storage["soc_kwh"][1:], strict=True)
    ]
    assert sql(f"SELECT max FROM relaxation_gaps {where} ORDER BY number") == [
        (gap["max"],) for gap in result["relaxation_gaps"]
    ]
    assert sql(f"SELECT count(*) FROM iterations {where}") == [(result["solver"]["iterations"],)]


def test_the_solver_is_kept_warm_and_only_it_loads_a_solver_library(running):
    def loads_highs(process):
        return any("highspy" in region.path for region in process.memory_maps())

    running.api.finish(quick_job())
    solver = running.worker.solver()
    running.api.finish(quick_job())
    assert running.worker.solver() == solver
    assert not any("URL" in name for name in solver.environ() if name.startswith("ESSOP_"))
    if hasattr(solver, "memory_maps"):
        assert [loads_highs(p) for p in (running.api.family()[0], running.worker.lane(), solver)] == [0, 0, 1]


def test_iterations_appear_while_a_job_runs_and_cancel_stops_it(running):
    api, job_id = running.api, running.api.submit(slow_job())
    behind = api.submit(quick_job())
    until(lambda: api.http.get(f"/jobs/{job_id}/iterations").json()["items"])
    assert api.state(job_id)["status"] == "running"
    assert 'essop_jobs_queued{lane="day-ahead"} 1.0' in api.http.get("/metrics").text
    solver = running.worker.solver()
    for cancelled in (behind, job_id, job_id):
        assert api.http.post(f"/jobs/{cancelled}/cancel").json()["status"] == "cancelled"
    # A solver that is left to finish stays alive for the next job.
    until(lambda: not is_alive(solver), timeout_s=20)
    assert running.outcome(api.submit(quick_job())) == ("succeeded", 1)
    assert (running.outcome(job_id), running.outcome(behind)) == (("cancelled", 1), ("cancelled", 0))


def test_workers_honour_priority_and_expiry(running):
    api, (held, solver) = running.api, running.hang()
    low, usual, high = (api.submit(quick_job(), params={"priority": priority}) for priority in (0, 5, 9))
    late = api.submit(quick_job(), params={"priority": 9, "expires_at": datetime.now(UTC) + timedelta(seconds=0.3)})
    assert api.finish(late)["error"]["code"] == "expired"
    solver.resume()
    starts = [api.finish(job_id)["started_at"] for job_id in (held, high, usual, low)]
    assert starts == sorted(starts)


def test_studies_do_not_hold_up_a_day_ahead_job(running):
    studies = [running.api.submit(slow_study()) for _ in range(2)]
    wait_for(running.api, studies[0], status="running")
    assert running.outcome(running.api.submit(quick_job())) == ("succeeded", 1)
    assert [running.api.state(study)["status"] for study in studies] == ["running", "queued"]
    for study in reversed(studies):
        running.api.http.post(f"/jobs/{study}/cancel").raise_for_status()


def test_heartbeats_keep_a_job_past_its_lease_and_a_dead_solver_is_replaced(alone):
    job_id, solver = alone.hang()
    time.sleep(SETTINGS["lease_s"] + 1)
    assert (alone.api.state(job_id)["attempts"], is_alive(solver)) == (1, True)
    solver.kill()
    assert alone.outcome(job_id) == ("succeeded", 2)


def test_a_job_that_keeps_killing_its_solver_fails_with_the_reason(running):
    job_id = running.api.submit(slow_job())
    for attempt in (1, 2):
        wait_for(running.api, job_id, status="running", attempts=attempt)
        until(running.worker.solver).kill()
    assert running.outcome(job_id) == ("failed", 2)
    error = running.api.state(job_id)["error"]
    assert error["code"] == "solver_died" and "signal 9" in error["message"]


@pytest.mark.slow
def test_the_solver_dies_with_its_worker_and_the_job_is_run_again(alone):
    job_id, solver = alone.hang()
    alone.worker.lane().kill()
    until(lambda: not is_alive(solver), timeout_s=10)
    assert alone.outcome(job_id) == ("succeeded", 2)


@pytest.mark.slow
def test_a_worker_that_wakes_after_its_lease_stores_nothing(running):
    job_id, solver = running.hang()
    frozen = running.worker.lane()
    # Not in mid-heartbeat, when it would hold a lock that takes far longer than the lease to break.
    with running.deployment.store.write() as connection:
        connection.exec_driver_sql(f"UPDATE jobs SET attempts = attempts WHERE id = '{job_id}'")
        frozen.suspend()
    solver.resume()
    wait_for(running.api, job_id, status="queued")
    frozen.resume()
    assert running.outcome(job_id) == ("succeeded", 2)


@pytest.mark.slow
def test_sigterm_lets_the_job_in_hand_finish_and_takes_no_other(on_celery):
    job_id, solver = on_celery.hang()
    behind = on_celery.api.submit(quick_job())
    on_celery.worker.popen.terminate()
    until(lambda: on_celery.worker.lane("study") is None)
    solver.resume()
    assert on_celery.worker.popen.wait(60) == 0
    assert [on_celery.api.state(job)["status"] for job in (job_id, behind)] == ["succeeded", "queued"]
    on_celery.replace_worker()
    assert on_celery.outcome(behind) == ("succeeded", 1)


@pytest.mark.slow
def test_sigterm_hands_back_a_job_that_will_not_finish(running):
    job_id, _ = running.hang()
    family = running.worker.family()
    assert running.worker.stop() == 0
    until(lambda: not any(map(is_alive, family)), timeout_s=10)
    assert running.deployment.sql(f"SELECT status, attempts FROM jobs WHERE id = '{job_id}'") == [("queued", 0)]
    assert running.deployment.sql("SELECT * FROM workers") == []
    running.replace_worker()
    assert running.outcome(job_id) == ("succeeded", 1)


def test_jobs_survive_sigkill_of_everything_and_a_restart(alone):
    job_id, _ = alone.hang()
    behind = alone.api.submit(quick_job())
    alone.worker.kill()
    alone.replace_worker()
    assert (alone.outcome(job_id), alone.outcome(behind)) == (("succeeded", 2), ("succeeded", 1))


def test_a_hung_solve_is_stopped_at_its_deadline(alone):
    job_id, solver = alone.hang(quick_job(time_limit_s=0.5))
    assert alone.outcome(job_id) == ("failed", 1)
    assert alone.api.state(job_id)["error"]["code"] == "deadline"
    assert not is_alive(solver)


def test_the_memory_limit_stops_a_solve_and_nothing_outlives_a_killed_api(deploy):
    api = deploy(max_memory_mb=60).serve()
    state = api.finish(slow_job())
    assert (state["status"], state["attempts"], state["error"]["code"]) == ("failed", 1, "memory_limit")
    assert "60 MB (ESSOP_MAX_MEMORY_MB)" in state["error"]["message"]
    family = api.family()
    api.popen.kill()
    until(lambda: not any(map(is_alive, family)), timeout_s=20)
