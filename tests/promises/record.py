"""Adds a release to releases/, by running it. From an untouched checkout of that release, with its environment:

    PYTHONPATH=. .venv/bin/python PATH/TO/record.py

The files are evidence of what users have, so they are never edited. Their API keys open only these databases.
"""

import gzip
import json
import lzma
import random
import sqlite3
import subprocess
import sys
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path

import surface

from harness.deployment import Deployment, celery_settings
from tests.service.support import job_with_levers, overloaded_job, small_job, wait_for

COMMIT = subprocess.check_output(["git", "rev-parse", "--short=7", "HEAD"], text=True).strip()
FOLDER = Path(__file__).parent / "releases" / COMMIT
PACKAGES = ("essop", "solver_core", "app", "worker", "migrations")


def save(name, content):
    (FOLDER / name).write_bytes(gzip.compress(content, mtime=0))


def job_with_shared_errors():
    job = small_job() | {"name": "shared errors"}
    job["forecast"]["generation"][0] |= {"id": "sun", "rated_kw": 400, "deviation_up": 0.5, "deviation_down": 0.9}
    job["network"]["branches"][0]["max_current_a"] = [130, 130, 125, 125, 125, 130]
    job["devices"][0]["storage"]["reserve_kwh"] = [0, 0, 100, 100, 0, 0]
    job["uncertainty"]["shared"] = [
        {"id": "cold", "applies_to": ["homes"], "deviation": 0.02},
        {"id": "cloud", "applies_to": "generation", "deviation_up": 0.1, "deviation_down": [0.3] * 6},
    ]
    return job


def job_with_history(**uncertainty):
    job, draw = small_job() | {"name": "history"}, random.Random(1)
    forecast_kw = [[2150 * share for share in job["forecast"]["profiles"]["homes"]]] * 40
    measured_kw = [[round(kw * draw.gauss(1, 0.02), 1) for kw in day] for day in forecast_kw]
    measured_kw[3][2] = None
    row = {"buses": ["town", "estate"], "forecast_kw": forecast_kw, "measured_kw": measured_kw}
    job["uncertainty"] |= {"history": [row], **uncertainty}
    return job


def fill(deployment):
    """Jobs in every state and of every kind. Returns what the service said of them."""
    api = deployment.migrate().serve()
    worker = deployment.worker() if "broker_url" in deployment.settings else api
    api.finish(small_job() | {"name": "from before any key"})
    keys = {name: deployment.create_key(name) for name in ("retired", "planning", "scada")}
    for name, *flags in [
        ("night shift", "--same-jobs-as", "scada"),
        ("wall", "--same-jobs-as", "scada", "--read-only"),
    ]:
        keys[name] = deployment.run("keys", "create", name, *flags).stdout.strip()
    keys["planning"] = deployment.run("keys", "rotate", "planning", "--grace-minutes", 1).stdout.strip()

    def use(name):
        api.http.headers["Authorization"] = f"Bearer {keys[name]}"

    use("retired")
    api.finish(small_job())
    deployment.run("keys", "revoke", "retired")
    use("planning")
    # The longest name allowed, which does not compress.
    name = "".join(map(chr, random.Random(0).sample(range(0x20000, 0x2A000), 1000)))
    devices = api.finish(small_job() | {"name": name})["result"]["devices"]
    for job, study in [
        (small_job(), {"kind": "budget_sweep", "budgets": [0, 1]}),
        (small_job(), {"kind": "loss_models"}),
        (small_job(), {"kind": "stochastic", "scenarios": [2], "runs": 2}),
        (small_job(), {"kind": "evaluation", "devices": devices}),
        (overloaded_job(), {"kind": "evaluation", "devices": devices}),
    ]:
        assert api.finish(job | {"study": study})["status"] == "succeeded"
    use("night shift")
    fitted = job_with_history(budget="auto", deviation="auto", target_pocv=0.1)
    for job in (job_with_levers() | {"name": "levers"}, job_with_shared_errors(), job_with_history(), fitted):
        assert (state := api.finish(api.submit(job, params={"priority": 8})))["status"] == "succeeded", state
    use("scada")
    repeat = {"job": small_job(), "id": api.submit(small_job(), headers={"Idempotency-Key": "monday"})}
    for job in (repeat["id"], overloaded_job(), small_job(time_limit_s=1e-6)):
        api.finish(job)
    worker.solver().suspend()
    wait_for(api, api.submit(small_job()), status="running")
    api.http.post(f"/jobs/{api.submit(small_job())}/cancel")
    api.finish(api.submit(small_job(), params={"expires_at": "2001-01-01T00:00:00Z"}))
    api.submit(job_with_levers(), params={"priority": 2, "expires_at": "2999-01-01T00:00:00Z"})

    replies = {}
    for name in ("planning", "scada", "wall"):
        use(name)
        paths = ["/jobs", "/jobs?status=succeeded", "/jobs?limit=2", "/jobs?kind=evaluation", "/jobs?name=history"]
        paths += ["/jobs/latest?name=history", "/jobs/latest?name=small"]
        for job in api.http.get("/jobs").json()["items"] if name != "wall" else ():
            paths += [f"/jobs/{job['id']}{part}" for part in ("", "/iterations", "/request", "/schedule.csv")]
        replies[name] = {path: [(reply := api.http.get(path)).status_code, reply.text] for path in paths}
    assert len(deployment.sql("SELECT DISTINCT status FROM jobs")) == 6
    openapi = api.http.get("/openapi.json").json()
    for process in deployment.processes:
        process.kill()
    return json.dumps({"keys": keys, "repeat": repeat, "replies": replies}).encode(), openapi


def record_client():
    """The modules that the released client loads."""
    listing = "import sys, app.client, app.schemas\n"
    listing += "print(*(getattr(module, '__file__', None) for module in sys.modules.values()), sep='\\n')"
    files = map(Path, subprocess.check_output([sys.executable, "-c", listing], text=True).splitlines())
    with zipfile.ZipFile(FOLDER / "client.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(files):
            if any(file.is_relative_to(Path.cwd() / package) for package in PACKAGES):
                archive.write(file, file.relative_to(Path.cwd()))


def record_program():
    """So that a test can keep the release running while it upgrades the database."""
    archive = subprocess.check_output(["git", "archive", "--format=tar", "HEAD", *PACKAGES])
    (FOLDER / "program.tar.xz").write_bytes(lzma.compress(archive))


def main(scratch):
    FOLDER.mkdir()
    with closing(Deployment(scratch / "sqlite")) as deployment:
        replies, openapi = fill(deployment)
        save("sqlite.json.gz", replies)
        with closing(sqlite3.connect(deployment.store.engine.url.database)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        save("sqlite.sqlite3.gz", Path(deployment.store.engine.url.database).read_bytes())
    with celery_settings() as settings, closing(Deployment(scratch / "postgresql", **settings)) as deployment:
        save("postgresql.json.gz", fill(deployment)[0])
        dump = ["pg_dump", "--inserts", "--no-owner", "--no-privileges", settings["database_url"]]
        save("postgresql.sql.gz", subprocess.check_output(dump))
    described = {"commands": surface.commands(), "settings": surface.settings(), "python": surface.python_names()}
    save("surface.json.gz", json.dumps(described | {"openapi": openapi}).encode())
    record_client()
    record_program()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        main(Path(directory))
