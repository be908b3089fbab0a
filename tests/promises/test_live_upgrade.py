"""An upgrade while a release's own program is running, on SQLite and on PostgreSQL."""

from datetime import UTC, datetime

import pytest
from alembic import command

from app.store import claims, schema
from app.store.database import WrongSchemaError
from app.store.jobs import expire
from app.store.tables import SCHEMA_VERSION
from harness.deployment import until
from tests.promises.release_files import FIRST
from tests.service.support import bearer, overloaded_job, problem, quick_job, small_job, wait_for


def start(deployment, **settings):
    """The API, and the process that has the solver."""
    has_broker = "broker_url" in deployment.settings
    if has_broker:
        assert deployment.run("migrate").returncode == 0
    api = deployment.serve(**settings)
    worker = deployment.worker(**settings) if has_broker else api
    return api.wait_until_ready(), worker


@pytest.mark.slow
def test_a_live_release_bars_the_upgrade_and_after_a_forced_one_stores_nothing(release, empty):
    with release.running(empty):
        api, worker = start(empty, lease_s=2)
    done = api.finish(quick_job())["id"]
    (solver := worker.solver()).suspend()
    unfinished = [api.submit(quick_job()) for _ in range(3)]
    wait_for(api, unfinished[0], status="running")

    refused = empty.run("migrate")
    assert refused.returncode == 1 and "an older release of essop is still running" in refused.stderr
    assert schema.version(empty.store) == release.schema

    assert empty.run("migrate", "--force").returncode == 0
    solver.resume()
    assert api.http.post("/jobs", json=quick_job()).status_code >= 500
    # Its solve ends, and the outcome is refused.
    until(
        lambda: empty.sql(
            "SELECT id FROM jobs WHERE status = 'running' AND lease_expires_at < :now",
            now=datetime.now(UTC).isoformat(" "),
        )
    )
    assert empty.sql("SELECT count(*) FROM results") == [(1,)]
    api.kill()
    worker.kill()

    api, _ = start(empty, lease_s=2)
    states = [api.finish(job_id) for job_id in (done, *unfinished)]
    assert [(state["status"], state["proved"]) for state in states] == [("succeeded", True)] * 4
    assert empty.sql("SELECT count(*) FROM jobs") == empty.sql("SELECT count(*) FROM costs") == [(4,)]


@pytest.mark.slow
def test_an_api_with_no_worker_bars_it_too_until_it_has_stopped(release, deploy):
    deployment = deploy("celery")
    with release.running(deployment):
        assert deployment.run("migrate").returncode == 0
        api = deployment.serve()
    job_id = api.submit(quick_job())
    assert "from 127.0.0.1" in deployment.run("migrate").stderr
    api.stop()
    assert start(deployment)[0].finish(job_id)["status"] == "succeeded"


@pytest.mark.slow
def test_what_the_first_release_stored_after_an_earlier_migration_is_repaired(empty):
    with FIRST.running(empty):
        assert empty.run("migrate").returncode == 0
        key = empty.run("keys", "create", "scada").stdout.split()[0]
        api, worker = start(empty)
    api.http.headers.update(bearer(key))
    # It checks the schema at its first request, and never again.
    assert api.http.get("/jobs").json()["items"] == []
    command.upgrade(schema.alembic_config(empty.store, force=True), "0003")
    plan = api.finish(small_job())
    study = {"kind": "evaluation", "devices": plan["result"]["devices"]}
    unsafe = api.finish(overloaded_job() | {"study": study})
    assert empty.sql("SELECT kind, sender_id FROM jobs") == [("schedule", 0)] * 2, "the fault was not reproduced"
    assert empty.sql("SELECT * FROM costs") == []
    api.stop()
    worker.stop()

    with empty.migrate().api_alone() as http:
        http.headers.update(bearer(key))
        assert http.get("/jobs/latest", params={"name": plan["name"]}).json()["id"] == plan["id"]
        listed = [
            (job["id"], job["kind"], job["safe"], job["submitted_by"]) for job in http.get("/jobs").json()["items"]
        ]
    assert listed == [(unsafe["id"], "evaluation", False, "scada"), (plan["id"], "schedule", None, "scada")]
    assert empty.sql("SELECT total FROM costs") == [(plan["result"]["cost"]["total"],)]
    assert empty.sql("SELECT id FROM jobs WHERE sender_id != key_id") == []


def test_this_release_stops_writing_once_a_later_one_has_migrated(empty):
    with empty.migrate().api_alone() as http:
        job_id = http.post("/jobs", json=quick_job(), params={"expires_at": "2020-01-01T00:00:00Z"}).json()["id"]
        with empty.store.write() as connection:
            connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9000'")
        for reply in (http.post("/jobs", json=quick_job()), http.post(f"/jobs/{job_id}/cancel"), http.get("/readyz")):
            assert f"9000, and {SCHEMA_VERSION} is needed: upgrade essop" in problem(reply, 503)["detail"]
    for write in (lambda: expire(empty.store), lambda: claims.claim_next(empty.store, "day-ahead", 60)):
        with pytest.raises(WrongSchemaError):
            write()
    assert empty.sql("SELECT status FROM jobs") == [("queued",)]
