"""Servers that hang, fill up, turn read-only or present a stranger's certificate. The fault run freezes them too."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import event, make_url

from app.process.broker import Broker
from app.settings import Settings
from app.store import StoreUnavailableError, schema
from harness.deployment import Deployment, is_alive, until
from harness.servers import Redis, find_program, free_port, missing_program, private_servers
from tests.service.support import problem, quick_job, wait_for

needs_server_programs = pytest.mark.skipif(bool(missing_program()), reason=str(missing_program()))


@contextmanager
def jobs_locked(deployment):
    with deployment.store.write(patience_s=60) as connection:
        if "database_url" in deployment.settings:
            connection.exec_driver_sql("LOCK TABLE jobs")
        yield


@pytest.mark.parametrize("mode", ["embedded", "celery"], ids=["sqlite", "postgresql"])
def test_a_locked_table_gives_503_until_it_is_free(deploy, mode):
    deployment = deploy(mode, database_timeout_s=0.2).migrate()
    with deployment.api_alone() as http:
        with jobs_locked(deployment):
            for reply in (http.post("/jobs", json=quick_job()), http.get("/readyz")):
                assert "the database is locked" in problem(reply, 503)["detail"]
            if mode == "celery":
                problem(http.get("/jobs"), 503)
        assert http.post("/jobs", json=quick_job()).status_code == 202
        assert http.get("/readyz").json()["database"] == "ok"


@needs_server_programs
@pytest.mark.slow
def test_a_frozen_server_ends_a_call_in_mid_transaction_and_a_new_one(tmp_path):
    with (
        private_servers() as (postgres, _),
        closing(Deployment(tmp_path, database_url=postgres.url, database_timeout_s=0.2)) as deployment,
    ):
        store = deployment.migrate().store
        with pytest.raises(StoreUnavailableError) as outage, store.write() as connection, postgres.frozen():
            connection.exec_driver_sql("SELECT 1")
        assert "no answer for 0.2 s" in outage.value.explanation
        assert schema.version(store)
        with postgres.frozen(), pytest.raises(StoreUnavailableError):
            schema.version(store)
        assert schema.version(store)


@pytest.mark.slow
def test_a_heartbeat_that_hangs_does_not_hold_up_the_deadline(deploy):
    deployment = deploy(database_timeout_s=600, deadline_grace_s=1)
    api = deployment.serve().wait_until_ready()
    solver = api.solver()
    solver.suspend()
    job_id = api.submit(quick_job(time_limit_s=2))
    wait_for(api, job_id, status="running")
    with jobs_locked(deployment):
        until(lambda: not is_alive(solver), timeout_s=30)
    assert api.finish(job_id)["error"]["code"] == "deadline"


def test_connections_to_a_standby_are_dropped(deploy):
    deployment = deploy("celery").migrate()
    url = deployment.settings["database_url"]
    with psycopg.connect(url, autocommit=True) as admin, deployment.api_alone() as http:
        admin.execute(f"ALTER DATABASE {make_url(url).database} SET default_transaction_read_only = on")
        deployment.store.close()
        assert "read-only" in problem(http.get("/readyz"), 503)["detail"]
        with deployment.store.read(), deployment.store.read(), deployment.store.read():
            assert deployment.store.engine.pool.checkedout() == 3
        # From now on a new connection finds a primary, while the pool's three stay read-only.
        admin.execute(f"ALTER DATABASE {make_url(url).database} RESET default_transaction_read_only")
        assert [http.post("/jobs", json=quick_job()).status_code for _ in range(4)] == [503, 202, 202, 202]


def test_a_full_database_is_not_ready_until_it_has_room(deploy):
    deployment = deploy().migrate()

    def forbid_growth(connection, _record):
        connection.execute("PRAGMA max_page_count = 1")

    event.listen(deployment.store.engine, "connect", forbid_growth)
    deployment.store.close()
    with deployment.api_alone() as http:
        refusal = until(lambda: (reply := http.post("/jobs", json=quick_job())).is_error and reply)
        for reply in (refusal, http.get("/readyz"), http.get("/readyz")):
            assert "disk is full" in problem(reply, 503)["detail"]
        assert reply.json()["database"] == "unreachable"
        event.remove(deployment.store.engine, "connect", forbid_growth)
        deployment.store.close()
        assert http.get("/readyz").json()["database"] == "ok"
    assert deployment.sql("SELECT * FROM write_probes") == []


def test_a_full_disk_is_seen_before_any_write_fails(deploy, monkeypatch):
    with deploy().migrate().api_alone() as http:
        usage = shutil.disk_usage(".")._replace(free=4096)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
        assert "disk is full" in problem(http.get("/readyz"), 503)["detail"]


@pytest.mark.slow
def test_a_job_expires_although_no_worker_is_alive(deploy):
    api = deploy("celery").migrate().serve()
    job_id = api.submit(quick_job(), params={"expires_at": "2020-01-01T00:00:00Z"})
    assert api.finish(job_id)["error"]["code"] == "expired"


@needs_server_programs
def test_a_brokers_certificate_is_verified_unless_the_url_opts_out(request, tmp_path, caplog):
    pem = tmp_path / "redis.pem"
    subject = ["-subj", "/CN=essop-test", "-addext", "subjectAltName=IP:127.0.0.1"]
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "-"]
    pem.write_bytes(subprocess.check_output(["openssl", "req", "-x509", *subject, *key], stderr=subprocess.DEVNULL))
    server = Redis(tmp_path, certificate=pem)
    request.addfinalizer(server.crash)
    server.start()

    def answers(url):
        return Broker(Settings(broker_url=url)).backlog("day-ahead") is not None

    # Each has its own database, since Celery would otherwise use one connection for all.
    assert answers(f"{server.url}?ssl_cert_reqs=none") and answers(f"{server.url}/1?ssl_ca_certs={pem}")
    assert "certificate" not in caplog.text
    assert not answers(f"{server.url}/2")
    assert "ssl_cert_reqs=none" in caplog.text and "ESSOP_BROKER_URL" in caplog.text
    assert not answers(f"{server.url.replace('127.0.0.1', 'localhost')}?ssl_ca_certs={pem}")


@needs_server_programs
def test_a_semicolon_in_the_brokers_password_works_and_is_never_logged(request, tmp_path, caplog):
    server = Redis(tmp_path, password="before;after")
    request.addfinalizer(server.crash)
    server.start()
    broker = Broker(Settings(broker_url=server.url))
    assert broker.send_job("7", "day-ahead") and broker.backlog("day-ahead") == 1
    server.crash()
    assert not broker.send_job("8", "day-ahead")
    assert "did not take" in caplog.text and "before" not in caplog.text and "after" not in caplog.text
    with_standby = "redis://127.0.0.1;redis://localhost"
    assert Settings(broker_url=with_standby).broker_url.get_secret_value() == with_standby


def test_a_sqlite_that_is_too_old_is_refused_at_the_start(deploy, monkeypatch):
    deployment = deploy()
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    done = deployment.call("jobs", "list")
    assert done.returncode == 1 and "SQLite 3.34.1, and essop needs 3.35" in done.stderr


@pytest.mark.parametrize("name", ["CELERY_BROKER_URL", "CELERY_BROKER_READ_URL", "CELERY_BROKER_WRITE_URL"])
def test_another_projects_celery_variables_are_ignored_aloud(monkeypatch, caplog, name):
    monkeypatch.setenv(name, "memory://")
    celery = Broker(Settings(broker_url="redis://127.0.0.1/7")).celery
    assert {celery.connection_for_read().virtual_host, celery.connection_for_write().virtual_host} == {"7"}
    assert f"ignoring {name}" in caplog.text


@contextmanager
def pgbouncer(database_url):
    """Transaction pooling, with fewer server connections than the store has. Yields its URL."""
    url, port = make_url(database_url), free_port()
    with psycopg.connect(database_url) as direct:
        target = f"host={direct.info.host} port={direct.info.port} user={direct.info.user}"
    with tempfile.TemporaryDirectory() as directory:
        Path(directory).chmod(0o755)
        (ini := Path(directory, "pgbouncer.ini")).write_text(
            f"[databases]\n{url.database} = {target} {f'password={url.password}' if url.password else ''}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
            "pool_mode = transaction\ndefault_pool_size = 2\n"
        )
        user, pooled = "nobody" if os.geteuid() == 0 else None, f"postgresql://any@127.0.0.1:{port}/{url.database}"

        def answers():
            with suppress(psycopg.OperationalError), psycopg.connect(pooled):
                return True

        with subprocess.Popen([find_program("pgbouncer"), "--quiet", ini], user=user) as process:
            try:
                until(answers, timeout_s=20)
                yield pooled
            finally:
                process.kill()


@pytest.mark.skipif(not find_program("pgbouncer"), reason="pgbouncer is not installed")
@pytest.mark.slow
def test_pgbouncers_transaction_pooling_works(deploy):
    direct = deploy("celery")
    with pgbouncer(direct.settings["database_url"]) as url:
        pooled = deploy(database_url=url, database_timeout_s=2)
        api = pooled.serve()
        ids = [api.submit(quick_job()) for _ in range(8)]
        assert {api.finish(job_id)["status"] for job_id in ids} == {"succeeded"}
        with jobs_locked(direct):
            problem(api.http.post("/jobs", json=quick_job()), 503)
        assert api.finish(quick_job())["status"] == "succeeded"


@pytest.mark.skipif(not find_program("pgbouncer"), reason="pgbouncer is not installed")
def test_no_setting_of_ours_reaches_another_client_of_pgbouncer(deploy):
    def settings_seen(client):
        names = ("lock_timeout", "enable_bitmapscan", "idle_in_transaction_session_timeout")
        return [client.execute(f"SHOW {name}").fetchone() for name in names]

    direct = deploy("celery").settings["database_url"]
    with pgbouncer(direct) as url, deploy(database_url=url).migrate().api_alone() as http:
        assert http.post("/jobs", json=quick_job()).status_code == 202 and http.get("/jobs").json()["items"]
        # Each holds a transaction open, so between them they have both of the pool's sessions.
        with psycopg.connect(url) as first, psycopg.connect(url) as second, psycopg.connect(direct) as fresh:
            assert settings_seen(first) == settings_seen(second) == settings_seen(fresh)
