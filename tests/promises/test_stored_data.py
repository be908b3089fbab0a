"""What each release stored opens whole, on SQLite and on PostgreSQL."""

import json
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command
from sqlalchemy import inspect

from app.store import schema
from app.store.tables import SCHEMA_VERSION
from essop import JobState
from tests.promises.release_files import FIRST, differences
from tests.service.support import bearer, problem, small_job


@pytest.fixture
def stored(release, empty):
    return release.restore(empty)


def test_a_released_migration_is_never_edited(release):
    with tarfile.open(release.folder / "program.tar.xz") as archive:
        names = [name for name in archive.getnames() if name.startswith("migrations/versions/0")]
        assert len(names) == int(release.schema)
        for name in names:
            assert (Path(__file__).parents[2] / name).read_bytes() == archive.extractfile(name).read(), name


def test_a_database_that_stopped_between_the_releases_opens_too(empty):
    stored = FIRST.restore(empty)
    command.upgrade(schema.alembic_config(empty.store), "0002")
    with empty.migrate().api_alone() as http:
        listed = http.get("/jobs", headers=bearer(stored["keys"]["scada"])).json()
    assert list(differences(json.loads(stored["replies"]["scada"]["/jobs"][1]), listed)) == []


def test_every_stored_value_survives_the_migration(empty, stored):
    with empty.store.read() as connection:
        columns = {table: found for (_, table), found in inspect(connection).get_multi_columns().items()}
    del columns["alembic_version"]
    columns.pop("write_probes", None)

    def contents():
        return {
            table: sorted(map(repr, empty.sql(f"SELECT {', '.join(column['name'] for column in found)} FROM {table}")))
            for table, found in columns.items()
        }

    before = contents()
    assert len(before) >= 11 and all(before.values())
    assert schema.version(empty.migrate().store) == SCHEMA_VERSION
    assert contents() == before


def test_the_replies_are_the_same(empty, stored):
    with empty.migrate().api_alone() as http:
        for name, replies in stored["replies"].items():
            for path, (status, text) in replies.items():
                reply = http.get(path, headers=bearer(stored["keys"][name]))
                assert reply.status_code == status, path
                if path.endswith(".csv") and status == 200:
                    assert reply.text == text
                else:
                    assert list(differences(json.loads(text), reply.json())) == [], path
        problem(http.get("/jobs", headers=bearer(stored["keys"]["retired"])), 401)

        headers = bearer(stored["keys"]["scada"]) | {"Idempotency-Key": "monday"}
        assert http.post("/jobs", json=stored["repeat"]["job"], headers=headers).json()["id"] == stored["repeat"]["id"]
        problem(http.post("/jobs", json=small_job(seed=1), headers=headers), 409)


def test_old_jobs_get_their_kind_verdict_and_sender(empty):
    stored = FIRST.restore(empty)
    with empty.migrate().api_alone() as http:
        http.headers.update(bearer(stored["keys"]["planning"]))
        items = http.get("/jobs").json()["items"]
        assert [(job["kind"], job["safe"]) for job in items] == [
            ("evaluation", False),
            ("evaluation", True),
            *((kind, None) for kind in ("stochastic", "loss_models", "budget_sweep", "schedule")),
        ]
        assert http.get("/jobs/latest", params={"name": items[-1]["name"]}).json()["id"] == items[-1]["id"]
    assert empty.sql("SELECT id FROM jobs WHERE sender_id != key_id") == []


def test_old_schedules_get_their_costs(empty):
    FIRST.restore(empty)
    results = {job_id: json.loads(document) for job_id, document in empty.sql("SELECT job_id, document FROM results")}
    expected = {job_id: (result["cost"]["total"], 0) for job_id, result in results.items() if "kind" not in result}
    rows = empty.migrate().sql("SELECT job_id, total, curtailment + flexibility + starts + wear FROM costs")
    assert {job_id: (total, levers) for job_id, total, levers in rows} == expected
    assert 0 < len(expected) < len(results)


@pytest.mark.slow
def test_serve_upgrades_by_itself_finishes_the_old_jobs_and_draws_every_report(release, deploy):
    deployment = deploy()
    stored = release.restore(deployment)
    api, statuses = deployment.serve(), []
    for name in ("scada", "planning"):
        api.http.headers.update(bearer(stored["keys"][name]))
        for job in json.loads(stored["replies"][name]["/jobs"][1])["items"]:
            statuses.append((job["status"], JobState(**api.finish(job["id"])).status))
            assert "</html>" in api.http.get(f"/jobs/{job['id']}/report").raise_for_status().text
    assert {("queued", "succeeded"), ("running", "succeeded")} <= set(statuses)

    if release.schema == SCHEMA_VERSION:
        return
    copy = deployment.settings["data_dir"] / f"essop.sqlite3.schema-{release.schema}.bak"
    assert str(copy) in api.output() and copy.stat().st_mode & 0o077 == 0
    with closing(sqlite3.connect(copy)) as kept:
        assert kept.execute("SELECT * FROM alembic_version").fetchall() == [(release.schema,)]
        assert kept.execute("SELECT count(*) FROM requests").fetchall() == deployment.sql("SELECT count(*) FROM jobs")
