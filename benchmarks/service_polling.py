"""Poll and list times with 50 clients: workers idle and busy, and with few and with 100,000 stored jobs."""

import http.client
import os
import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from sqlalchemy import insert, select

from app.store import tables
from app.store.database import Store
from app.store.jobs import new_id
from benchmarks.service_support import available_modes, running
from solver_core import example_job
from tests.deployment import Service

CLIENTS = 50
MEAN_PAUSE_S = 0.4
FEW_JOBS = 200


def latencies_ms(api: Service, paths: list[str], seconds: float) -> tuple[float, float]:
    """The p50 and p99. Each client asks for a random path, pauses for a random time, and asks again."""

    def client(seed: int) -> list[float]:
        # httpx would cost the shared cores more than the server does.
        connection = http.client.HTTPConnection("127.0.0.1", api.http.base_url.port, timeout=30)
        chance, found, end = random.Random(seed), [], time.monotonic() + seconds
        while time.monotonic() < end:
            time.sleep(chance.uniform(0, 2 * MEAN_PAUSE_S))
            began = time.perf_counter()
            connection.request("GET", chance.choice(paths))
            reply = connection.getresponse()
            reply.read()
            found.append(1000 * (time.perf_counter() - began))
            assert reply.status == 200
        connection.close()
        return found

    with ThreadPoolExecutor(CLIENTS) as pool:
        times = [each for found in pool.map(client, range(CLIENTS)) for each in found]
    percentiles = statistics.quantiles(times, n=100)
    return percentiles[49], percentiles[98]


def copy_job(store: Store, job_id: str, numbers: range) -> list[str]:
    """Store older copies of a finished job, with its request and result."""
    with store.read() as connection:
        job = connection.execute(select(tables.jobs).where(tables.jobs.c.id == job_id)).one()._asdict()
        documents = {
            table: connection.scalar(select(table.c.document).where(table.c.job_id == job_id))
            for table in (tables.requests, tables.results)
        }
    ids = [new_id(job["created_at"] - timedelta(seconds=number + 1)) for number in numbers]
    for start in range(0, len(ids), 2000):
        batch = ids[start : start + 2000]
        with store.write() as connection:
            connection.execute(insert(tables.jobs), [job | {"id": copy} for copy in batch])
            for table, document in documents.items():
                connection.execute(insert(table), [{"job_id": copy, "document": document} for copy in batch])
    return ids


def measure(mode: str, many_jobs: int = 100_000, seconds: float = 8) -> dict[str, dict[str, tuple[float, float]]]:
    """By condition, the p50 and p99 of a poll and of a list, in ms."""
    with running(mode) as (deployment, api, _):
        original = api.finish(example_job("small"))["id"]

        def poll_and_list(ids: list[str]) -> dict[str, tuple[float, float]]:
            # Otherwise the disk is still busy with the gigabyte of copies, and that is what gets measured.
            os.sync()
            # Full pages from any depth, and a status that no job has, which would scan the table but for its index.
            pages = [f"/jobs?before={job_id}" for job_id in random.Random(0).sample(ids[:-50], 8)]
            polls, lists = (
                [f"/jobs/{job_id}" for job_id in ids],
                [*pages, "/jobs", "/jobs?status=failed", "/jobs?status=succeeded"],
            )
            return {"poll": latencies_ms(api, polls, seconds), "list": latencies_ms(api, lists, seconds)}

        ids = copy_job(deployment.store, original, range(FEW_JOBS))
        found = {f"{FEW_JOBS} jobs, idle": poll_and_list(ids)}
        ids += copy_job(deployment.store, original, range(FEW_JOBS, many_jobs))
        found[f"{many_jobs:,} jobs, idle"] = poll_and_list(ids)
        backlog = [api.submit(example_job("two-feeder")) for _ in range(round(20 * seconds))]
        found[f"{many_jobs:,} jobs, busy"] = poll_and_list(ids)
        assert api.state(backlog[-1])["status"] == "queued", "the worker ran out of jobs"
        return found


def main() -> None:
    for mode in available_modes():
        found = measure(mode)
        for condition, kinds in found.items():
            figures = "; ".join(f"{kind} p50 {p50:.1f} ms, p99 {p99:.1f} ms" for kind, (p50, p99) in kinds.items())
            print(f"{mode}, {condition}: {figures}")
        few, many, _ = found.values()
        growth = ", ".join(f"{kind} {many[kind][0] / few[kind][0]:.2f}×" for kind in few)
        print(f"{mode}, p50 with many jobs ÷ with few: {growth} (target: no growth)")


if __name__ == "__main__":
    main()
