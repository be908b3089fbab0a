"""Submit jobs while everything is killed in turn, on private servers, and check that none is lost or stored twice.

`python -m tests.service.fault_run` is the full run: 2,000 jobs from two keys, 36 faults, and in their middle an
upgrade from the latest release.
"""

import argparse
import json
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import httpx
import psutil

from app.store import StoreUnavailableError
from harness.deployment import Deployment, until
from harness.servers import free_port, private_servers
from tests.promises.release_files import LATEST
from tests.service.support import bearer, problem, small_job

# Faults come far more often here than in service, so one job may well meet several.
SETTINGS = {"lease_s": 3, "max_attempts": 10, "database_timeout_s": 1}
LANE = ("--lane", "day-ahead")


class FaultRun:
    def __init__(self, deployment, postgres, broker, seed):
        self.deployment, self.postgres, self.broker, self.random = deployment, postgres, broker, random.Random(seed)
        self.port, self.frozen, self.ended_before_upgrade = free_port(), [], set()
        self.release = ExitStack()
        self.release.enter_context(LATEST.running(deployment))
        assert deployment.run("migrate").returncode == 0
        self.keys = [deployment.run("keys", "create", name).stdout.split()[0] for name in ("planning", "scada")]
        self.workers = [deployment.worker(*LANE) for _ in range(2)]
        self.api = self._serve().wait_until_ready(workers=2)
        self.url, self.posts, self.accepted_without_broker = self.api.url, [], []
        self.faults = [
            self.kill_solver,
            self.kill_lane,
            self.kill_whole_worker,
            self.kill_api,
            self.restart_postgres,
            self.restart_redis,
            self.broker.flush,
            self.freeze_postgres,
            self.freeze_redis,
        ]

    def kill_solver(self):
        self._kill(lambda worker: worker.solver())

    def kill_lane(self):
        self._kill(lambda worker: worker.lane())

    def kill_whole_worker(self):
        self.workers.pop(0).kill()
        self.workers.append(self.deployment.worker(*LANE))

    def kill_api(self):
        self.api.kill()
        self.api = self._serve()

    def restart_postgres(self):
        self.postgres.crash()
        self._see_the_database_gone()
        self.postgres.start()

    def freeze_postgres(self):
        with self.postgres.frozen():
            self._see_the_database_gone()

    def _see_the_database_gone(self):
        self._thaw()
        asked = [("GET", "/jobs"), ("POST", "/jobs"), ("GET", "/readyz")]
        with ThreadPoolExecutor() as pool:
            replies = list(pool.map(lambda request: self.api.http.request(*request, json=small_job()), asked))
        assert all(problem(reply, 503) and int(reply.headers["retry-after"]) > 0 for reply in replies)
        assert replies[-1].json()["database"] == "unreachable"
        assert self.api.http.get("/healthz").status_code == 200

    def restart_redis(self):
        self.broker.crash()
        self._see_the_broker_gone()
        self.broker.start()

    def freeze_redis(self):
        with self.broker.frozen():
            self._see_the_broker_gone()

    def _see_the_broker_gone(self):
        assert problem(self.api.http.get("/readyz"), 503)["broker"] == "unreachable"
        self.accepted_without_broker.append(self.api.submit(small_job()))
        # The jobs in hand end while it is down, so that their acknowledgements fail.
        self._thaw()
        until(lambda: not any(map(_has_job, self.workers)))

    def upgrade(self):
        """The worst way: by force, with the old release at work. Its processes are then killed."""
        self.release.close()
        assert "is still running" in self.deployment.run("migrate").stderr
        self._thaw()
        until(lambda: self.deployment.run("migrate", "--force").returncode == 0)
        self.ended_before_upgrade = {job_id for (job_id,) in self.deployment.sql("SELECT job_id FROM results")}
        for _ in range(len(self.workers)):
            self.kill_whole_worker()
        self.kill_api()
        # The next fault may freeze the solvers, and a worker takes no job until its own has started.
        for lane in [until(worker.lane) for worker in self.workers]:
            until(lambda pid=lane.pid: self.deployment.sql("SELECT id FROM workers WHERE pid = :pid", pid=pid))

    def run(self, jobs, rounds):
        """The ids of the accepted jobs. Each fault strikes with a batch of them on its way."""
        plan = [(n, fault) for n in range(rounds) for fault in self.random.sample(self.faults, len(self.faults))]
        plan.insert(len(plan) // 2, (0, self.upgrade))
        with ThreadPoolExecutor(2) as pool:
            for index, (round_number, fault) in enumerate(plan):
                # Even rounds strike a job that is held in mid-solve. Odd rounds strike at a random instant.
                held = round_number % 2 == 0
                if held:
                    self._freeze()
                self.posts += [pool.submit(self._post, number) for number in range(index, jobs - 2 * rounds, len(plan))]
                until(self._has_started_a_job)
                time.sleep(0 if held else self.random.uniform(0, 0.3))
                fault()
                self._thaw()
                self._work_down_to(3, "status = 'queued'")
                print(f"{fault.__name__}: {self._count('finished_at IS NOT NULL')} jobs have ended", flush=True)
            accepted = [post.result() for post in self.posts] + self.accepted_without_broker
        self._work_down_to(0, "finished_at IS NULL")
        return accepted

    def _work_down_to(self, most, condition):
        """Wait for the posts, and then for the workers. A busy machine may be slow, but it may not stand still."""
        for post in self.posts:
            post.result()
        while (left := self._count(condition)) > most:
            try:
                until(lambda: self._count(condition) < left, interval_s=0.2)
            except TimeoutError:
                stuck = self.deployment.sql("SELECT * FROM jobs WHERE finished_at IS NULL LIMIT 5")
                raise AssertionError([left, stuck, *(worker.output()[-2000:] for worker in self.workers)]) from None

    def _serve(self):
        api = self.deployment.serve(port=self.port)
        api.http.headers.update(bearer(self.keys[0]))
        return api

    def _post(self, number):
        """As a careful client would: one idempotency key until it is accepted. Both API keys use the same ones."""

        def attempt():
            with suppress(httpx.TransportError):
                headers = {"Idempotency-Key": str(number // 2)} | bearer(self.keys[number % 2])
                reply = client.post("/jobs", json=small_job(), headers=headers, params={"priority": number % 10})
                assert reply.status_code in (202, 503), reply.text
                return reply.json().get("id")

        with httpx.Client(base_url=self.url, timeout=30, trust_env=False) as client:
            return until(attempt, interval_s=0.2)

    def _count(self, condition):
        return until(lambda: self._try_count(condition))[0][0]

    def _try_count(self, condition):
        with suppress(StoreUnavailableError):
            return self.deployment.sql(f"SELECT count(*) FROM jobs WHERE {condition}")

    def _has_started_a_job(self):
        """Or has none left to start."""
        return self._count("status = 'running'") or (all(post.done() for post in self.posts) and self._drained())

    def _drained(self):
        return self._count("finished_at IS NULL") == 0

    def _kill(self, part):
        """The part of a worker that has a job in hand, if any has."""
        busy = [worker for worker in self.workers if _has_job(worker)]
        with suppress(psutil.NoSuchProcess):
            until(lambda: part((busy or self.workers)[0])).kill()

    def _freeze(self):
        # Remembered, since one that is frozen while it starts does not yet die with its worker.
        self.frozen = list(filter(None, (worker.solver() for worker in self.workers)))
        for solver in self.frozen:
            with suppress(psutil.NoSuchProcess):
                solver.suspend()

    def _thaw(self):
        while self.frozen:
            with suppress(psutil.NoSuchProcess):
                self.frozen.pop().resume()


def _has_job(worker):
    events = [record["message"] for record in worker.records() if record["logger"] == "essop.worker"]
    return events[-1:] == ["job started"]


def fault_run(directory, jobs, rounds, seed=0):
    """Raises AssertionError if a job was lost or stored twice. Returns the number of jobs by their attempts."""
    with private_servers() as (postgres, broker):
        urls = {"database_url": postgres.url.replace("@", ":a-password@"), "broker_url": broker.url}
        with closing(Deployment(directory, **urls, **SETTINGS)) as deployment:
            run = FaultRun(deployment, postgres, broker, seed)
            accepted = run.run(jobs, rounds)
            sql = deployment.sql
            assert len(set(accepted)) == jobs
            of_second_key = (jobs - 2 * rounds) // 2
            assert sql("SELECT count(*) FROM jobs GROUP BY key_id ORDER BY key_id") == [
                (jobs - of_second_key,),
                (of_second_key,),
            ]
            assert not (errors := sql("SELECT document FROM errors")), errors
            succeeded = [(job_id, "succeeded") for job_id in sorted(accepted)]
            assert sql("SELECT id::text, status FROM jobs ORDER BY id") == succeeded
            assert sql("SELECT bucket, jobs FROM tallies WHERE measure = 'outcome'") == [("succeeded", jobs)]
            results = {job_id: json.loads(document) for job_id, document in sql("SELECT job_id, document FROM results")}
            for of_one_release in (run.ended_before_upgrade, results.keys() - run.ended_before_upgrade):
                assert len({json.dumps(results[job_id]["devices"]) for job_id in of_one_release}) == 1
            rows_each = {"results": 1, "terminal_schedules": 12, "storage_schedules": 6, "costs": 1, "audit_trail": 1}
            for table, rows in rows_each.items():
                assert sql(f"SELECT count(*) FROM {table}") == [(jobs * rows,)], table
            iterations = sum(result["solver"]["iterations"] for result in results.values())
            assert sql("SELECT count(*) FROM iterations") == [(iterations,)]
            assert sql("SELECT count(*) FROM jobs WHERE proved AND submitted_by IS NOT NULL") == [(jobs,)]
            run.api.wait_until_ready(workers=2)
            for output in (process.output() for process in deployment.processes):
                assert not any(word in output for word in ("Traceback", "a-password", broker.password)), output
            return dict(sql("SELECT attempts, count(*) FROM jobs GROUP BY 1 ORDER BY 1"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2000)
    options = parser.parse_args()
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        by_attempts = fault_run(Path(scratch), options.jobs, rounds=4, seed=options.seed)
    print(
        f"{options.jobs} jobs succeeded once each in {time.monotonic() - began:.0f} s. Jobs by attempts: {by_attempts}"
    )
