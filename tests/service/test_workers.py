"""Real workers under faults, embedded and on PostgreSQL, Redis and Celery.

A solver that is suspended stands for one that hangs: its job stays `running` for as long as a test needs.
"""

import time
from contextlib import ExitStack, closing
from dataclasses import dataclass

import pytest

from solver_core import example_job
from tests.deployment import Deployment, Process, Service, celery_settings, is_alive, until
from tests.service.support import slow_job, slow_study, small_job, wait_for

SETTINGS = {"lease_s": 2, "max_attempts": 2, "deadline_grace_s": 30, "shutdown_grace_s": 2}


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
        assert self.api.finish(small_job())["status"] == "succeeded"
        solver = self.worker.solver()
        solver.suspend()
        job_id = self.api.submit(job or small_job())
        wait_for(self.api, job_id, status="running")
        return job_id, solver

    def outcome(self, job_id):
        state = self.api.finish(job_id)
        return state["status"], state["attempts"]


@pytest.fixture(scope="module", params=["embedded", "celery"])
def running(request, tmp_path_factory):
    """Each test leaves it with a working worker."""
    with ExitStack() as stack:
        settings = dict(SETTINGS)
        if request.param == "celery":
            request.getfixturevalue("servers")
            settings |= stack.enter_context(celery_settings())
        yield Running.start(stack.enter_context(closing(Deployment(tmp_path_factory.mktemp("essop"), **settings))))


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

    running.api.finish(small_job())
    solver = running.worker.solver()
    running.api.finish(small_job())
    assert running.worker.solver() == solver
    assert not any("URL" in name for name in solver.environ() if name.startswith("ESSOP_"))
    if hasattr(solver, "memory_maps"):
        assert [loads_highs(p) for p in (running.api.family()[0], running.worker.lane(), solver)] == [0, 0, 1]


def test_iterations_appear_while_a_job_runs_and_cancel_stops_it(running):
    api, job_id = running.api, running.api.submit(slow_job())
    behind = api.submit(small_job())
    until(lambda: api.http.get(f"/jobs/{job_id}/iterations").json()["items"])
    assert api.state(job_id)["status"] == "running"
    assert 'essop_jobs_queued{lane="day-ahead"} 1.0' in api.http.get("/metrics").text
    solver = running.worker.solver()
    for cancelled in (behind, job_id, job_id):
        assert api.http.post(f"/jobs/{cancelled}/cancel").json()["status"] == "cancelled"
    until(lambda: not is_alive(solver), timeout_s=2)
    assert running.outcome(api.submit(small_job())) == ("succeeded", 1)
    assert (running.outcome(job_id), running.outcome(behind)) == (("cancelled", 1), ("cancelled", 0))


def test_studies_do_not_hold_up_a_day_ahead_job(running):
    studies = [running.api.submit(slow_study()) for _ in range(2)]
    wait_for(running.api, studies[0], status="running")
    assert running.outcome(running.api.submit(small_job())) == ("succeeded", 1)
    assert [running.api.state(study)["status"] for study in studies] == ["running", "queued"]
    for study in reversed(studies):
        running.api.http.post(f"/jobs/{study}/cancel").raise_for_status()


def test_heartbeats_keep_a_job_past_its_lease_and_a_dead_solver_is_replaced(running):
    job_id, solver = running.hang()
    time.sleep(SETTINGS["lease_s"] + 1)
    assert (running.api.state(job_id)["attempts"], is_alive(solver)) == (1, True)
    solver.kill()
    assert running.outcome(job_id) == ("succeeded", 2)


def test_a_job_that_keeps_killing_its_solver_fails_with_the_reason(running):
    job_id = running.api.submit(slow_job())
    for attempt in (1, 2):
        wait_for(running.api, job_id, status="running", attempts=attempt)
        until(running.worker.solver).kill()
    assert running.outcome(job_id) == ("failed", 2)
    error = running.api.state(job_id)["error"]
    assert error["code"] == "solver_died" and "signal 9" in error["message"]


def test_the_solver_dies_with_its_worker_and_the_job_is_run_again(running):
    job_id, solver = running.hang()
    running.worker.lane().kill()
    until(lambda: not is_alive(solver), timeout_s=10)
    assert running.outcome(job_id) == ("succeeded", 2)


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


def test_sigterm_hands_back_a_job_that_will_not_finish_and_finishes_one_that_will(running):
    job_id, _ = running.hang()
    family = running.worker.family()
    assert running.worker.stop() == 0
    assert not any(map(is_alive, family))
    assert running.deployment.sql(f"SELECT status, attempts FROM jobs WHERE id = '{job_id}'") == [("queued", 0)]
    assert running.deployment.sql("SELECT * FROM workers") == []

    running.replace_worker(shutdown_grace_s=60)
    assert running.outcome(job_id) == ("succeeded", 1)
    job_id, solver = running.hang()
    behind = running.api.submit(small_job())
    running.worker.popen.terminate()
    until(lambda: running.worker.lane("study") is None)
    solver.resume()
    assert running.worker.popen.wait(60) == 0
    statuses = running.deployment.sql(f"SELECT status FROM jobs WHERE id IN ('{job_id}', '{behind}') ORDER BY id")
    assert statuses == [("succeeded",), ("queued",)]
    running.replace_worker()
    assert running.outcome(behind) == ("succeeded", 1)


def test_jobs_survive_sigkill_of_everything_and_a_restart(running):
    job_id, _ = running.hang()
    behind = running.api.submit(small_job())
    running.worker.kill()
    running.replace_worker()
    assert (running.outcome(job_id), running.outcome(behind)) == (("succeeded", 2), ("succeeded", 1))


def test_no_process_outlives_a_supervisor_that_was_killed(deploy):
    api = deploy(**SETTINGS).serve().wait_until_ready()
    api.http.post("/jobs", content=" " * 100_000)
    family = api.family()
    api.popen.kill()
    until(lambda: not any(map(is_alive, family)), timeout_s=20)


def test_a_hung_solve_is_stopped_at_its_deadline(deploy):
    running = Running.start(deploy(deadline_grace_s=0.5))
    job_id, solver = running.hang(small_job(time_limit_s=0.5))
    assert running.outcome(job_id) == ("failed", 1)
    assert running.api.state(job_id)["error"]["code"] == "deadline"
    assert not is_alive(solver)


def test_a_solve_is_stopped_at_the_memory_limit(deploy):
    state = deploy(max_memory_mb=30).serve().finish(slow_job())
    assert (state["status"], state["attempts"], state["error"]["code"]) == ("failed", 1, "memory_limit")
    assert "30 MB (ESSOP_MAX_MEMORY_MB)" in state["error"]["message"]


def test_a_busy_celery_worker_leaves_the_queue_to_the_others(deploy):
    deployment = deploy("celery", lease_s=600).migrate()
    running = Running(deployment, None, deployment.worker("--lane", "day-ahead"))
    running.api = deployment.serve()
    running.hang()
    waiting = [running.api.submit(small_job()) for _ in range(3)]
    deployment.worker("--lane", "day-ahead")
    assert [running.outcome(job_id) for job_id in waiting] == [("succeeded", 1)] * 3
    assert running.api.http.get("/readyz").json()["study_workers"] == 0
