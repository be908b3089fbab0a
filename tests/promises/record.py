"""Writes release/, by running release 57cb56e. From a checkout of that release, with its environment:

    PYTHONPATH=. .venv/bin/python PATH/TO/record.py

The files are evidence of what users have, so they are never edited. Their API keys open only these databases.
"""

import gzip
import json
import random
import sqlite3
import subprocess
import sys
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path

import surface
from tests.deployment import Deployment, celery_settings

from tests.service.support import overloaded_job, small_job, wait_for

RELEASE = Path(__file__).parent / "release"


def save(name, content):
    (RELEASE / name).write_bytes(gzip.compress(content, mtime=0))


def fill(deployment):
    """Jobs in every state and of every kind. Returns what the service said of them."""
    api = deployment.migrate().serve()
    worker = deployment.worker() if "broker_url" in deployment.settings else api
    api.finish(small_job() | {"name": "from before any key"})
    keys = {name: deployment.create_key(name) for name in ("retired", "planning", "scada")}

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
    use("scada")
    repeat = {"job": small_job(), "id": api.submit(small_job(), headers={"Idempotency-Key": "monday"})}
    for job in (repeat["id"], overloaded_job(), small_job(time_limit_s=1e-6)):
        api.finish(job)
    worker.solver().suspend()
    wait_for(api, api.submit(small_job()), status="running")
    api.http.post(f"/jobs/{api.submit(small_job())}/cancel")
    api.submit(small_job())

    replies = {}
    for name in ("planning", "scada"):
        use(name)
        paths = ["/jobs", "/jobs?status=succeeded", "/jobs?limit=2"]
        for job in api.http.get("/jobs").json()["items"]:
            paths += [f"/jobs/{job['id']}{part}" for part in ("", "/iterations", "/request", "/schedule.csv")]
        replies[name] = {path: [(reply := api.http.get(path)).status_code, reply.text] for path in paths}
    assert len(deployment.sql("SELECT DISTINCT status FROM jobs")) == 6
    openapi = api.http.get("/openapi.json").json()
    for process in deployment.processes:
        process.kill()
    return json.dumps({"keys": keys, "repeat": repeat, "replies": replies}).encode(), openapi


def record_client():
    """The modules that the released client loads."""
    listing = "import sys, app.client; print(*(getattr(m, '__file__', None) for m in sys.modules.values()), sep='\\n')"
    files = map(Path, subprocess.check_output([sys.executable, "-c", listing], text=True).splitlines())
    with zipfile.ZipFile(RELEASE / "client.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(files):
            if any(file.is_relative_to(Path.cwd() / package) for package in ("app", "solver_core")):
                archive.write(file, file.relative_to(Path.cwd()))


def main(scratch):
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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        main(Path(directory))
