"""No traceback or secret reaches a log or a client."""

import json
import logging

from app.process.logs import LineFormatter
from app.store import StoreUnavailableError, claims
from tests.service.support import problem
from worker import runner

KEY = "essop_" + "k" * 43


def test_a_record_is_one_line_without_traceback_or_secret():
    try:
        raise ValueError(f"redis://:hunter2@cache password=hunter2 {KEY}\nsecond line")
    except ValueError as error:
        message = "lost postgresql://essop:hunter2@db\nTraceback (most recent call last):\n  File"
        record = logging.makeLogRecord({"msg": message, "exc_info": (None, error, None), "job_id": "7", "path": KEY})
    for as_json in (False, True):
        line = LineFormatter(as_json).format(record)
        assert not any(text in line for text in ("hunter2", KEY, "Traceback", "\n"))
    fields = json.loads(line)
    assert (fields["job_id"], fields["message"]) == ("7", "lost postgresql://***@db")
    assert fields["error"].startswith("ValueError: redis://***@cache") and "test_logs.py:" in fields["error"]


def test_an_unforeseen_error_is_a_plain_500_whose_cause_is_in_the_log(embedded, service):
    def execute(statement):
        with embedded.store.write() as connection:
            connection.exec_driver_sql(statement)

    execute("INSERT INTO tallies VALUES ('solving', 'study', '+Inf', 'a-stray-word', 0)")
    reply = service.http.get("/metrics")
    execute("DELETE FROM tallies WHERE jobs = 'a-stray-word'")
    assert "TypeError" not in str(problem(reply, 500))
    assert [record["error"] for record in service.records() if record["level"] == "error"][-1].startswith("TypeError")
    assert "Traceback" not in service.output()


def test_a_worker_says_once_why_it_cannot_write(deploy, monkeypatch, caplog):
    deployment, failures = deploy().migrate(), [StoreUnavailableError("the database is unavailable", "disk error")] * 3

    def claim_next(*_):
        if failures:
            raise failures.pop()

    monkeypatch.setattr(claims, "claim_next", claim_next)
    monkeypatch.setattr(runner, "_RETRY_S", 0)
    assert not runner.Runner(deployment.resolved, deployment.store, "study").run_next() and not failures
    assert caplog.messages == ["trying again, since the database is unavailable: disk error"]
