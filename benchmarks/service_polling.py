"""Poll and list times with 50 clients: workers idle and busy, and with few and with 100,000 stored jobs."""

import http.client
import os
import random
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from sqlalchemy import insert, select

from app.store import tables
from app.store.database import Store
from app.store.jobs import new_id
from benchmarks.service_support import available_modes, running
from harness.deployment import Deployment, Service
from solver_core import example_job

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


def fill(deployment: Deployment, api: Service, jobs: int) -> dict[str, list[str]]:
    """Store this many jobs. Returns the paths of the polls and of the lists."""
    ids = copy_job(deployment.store, api.finish(example_job("small"))["id"], range(jobs))
    # Otherwise the disk is still busy with the gigabyte of copies, and that is what gets measured.
    os.sync()
    # Full pages from any depth, and filters, which would each scan the table but for their index.
    pages = [f"/jobs?before={job_id}" for job_id in random.Random(0).sample(ids[:-50], 8)]
    lists = [*pages, "/jobs", "/jobs?status=failed", "/jobs?status=succeeded"]
    lists += ["/jobs?name=small", "/jobs?name=elsewhere", "/jobs?kind=evaluation", "/jobs/latest?name=small"]
    return {"poll": [f"/jobs/{job_id}" for job_id in ids], "list": lists}


def growth(few: tuple[Service, list[str]], many: tuple[Service, list[str]], requests: int = 300) -> float:
    """The median time with many jobs ÷ with few. The two take turns, so that the machine's moods reach both alike."""
    chance, times = random.Random(0), []
    for _ in range(requests):
        for api, paths in (few, many):
            began = time.perf_counter()
            api.http.get(chance.choice(paths)).raise_for_status()
            times.append(time.perf_counter() - began)
    return statistics.median(times[1::2]) / statistics.median(times[::2])


def measure(mode: str, many_jobs: int = 100_000, seconds: float = 8) -> Iterator[str]:
    with running(mode) as (small, small_api, _), running(mode) as (large, api, _):
        few, many = fill(small, small_api, FEW_JOBS), fill(large, api, many_jobs)

        def crowd(service: Service, paths: dict[str, list[str]]) -> str:
            found = {kind: latencies_ms(service, paths[kind], seconds) for kind in paths}
            return "; ".join(f"{kind} p50 {p50:.1f} ms, p99 {p99:.1f} ms" for kind, (p50, p99) in found.items())

        ratios = ", ".join(f"{kind} {growth((small_api, few[kind]), (api, many[kind])):.2f}×" for kind in few)
        yield f"one client, {many_jobs:,} jobs ÷ {FEW_JOBS}: {ratios} (target: no growth)"
        yield f"{FEW_JOBS} jobs, idle: {crowd(small_api, few)}"
        yield f"{many_jobs:,} jobs, idle: {crowd(api, many)}"
        backlog = [api.submit(example_job("two-feeder")) for _ in range(round(20 * seconds))]
        yield f"{many_jobs:,} jobs, busy: {crowd(api, many)}"
        assert api.state(backlog[-1])["status"] == "queued", "the worker ran out of jobs"


def main() -> None:
    for mode in available_modes():
        for line in measure(mode):
            print(f"{mode}, {line}", flush=True)


if __name__ == "__main__":
    main()
