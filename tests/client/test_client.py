"""The Python client, against a real service."""

import socket
import time

import pytest

from essop.client import Client, ServiceError, UnreachableError
from solver_core import InvalidJobError, Result, parse_job
from solver_core.schema.study_result import BudgetSweepResult
from tests.service.support import overloaded_job, quick_job, slow_study, small_job


@pytest.fixture
def client():
    with Client() as client:
        yield client


@pytest.fixture
def through_proxy(proxy):
    with Client(proxy.url) as client:
        yield client


def test_a_job_goes_from_submission_to_a_typed_result(client):
    seen = []
    state = client.wait(client.submit(parse_job(small_job())).id, on_progress=seen.append)
    assert state.status == "succeeded" and isinstance(state.result, Result) and state.result.bounds.proved
    assert client.get(state.id) == state
    assert seen[-1] == client.iterations(state.id)[-1]
    assert client.schedule_csv(state.id).startswith(b"step,timestamp,")
    assert "Safe schedule, proved" in client.report(state.id)
    with pytest.raises(ServiceError, match="already ended") as refusal:
        client.cancel(state.id)
    assert refusal.value.status == 409


def test_a_study_and_an_infeasible_job_are_returned_too(client):
    study = client.submit(quick_job() | {"study": {"kind": "budget_sweep", "budgets": [0]}})
    state = client.wait(client.submit(overloaded_job()).id)
    assert (state.status, state.result, state.error.violations[0].element) == ("infeasible", None, "town-cable")
    assert isinstance(client.wait(study.id).result, BudgetSweepResult)


def test_waiting_can_time_out_and_cancelling_survives_a_lost_reply(through_proxy, proxy):
    job_id = through_proxy.submit(slow_study()).id
    with pytest.raises(TimeoutError, match=job_id):
        through_proxy.wait(job_id, timeout_s=0.2)
    proxy.script = ["lose the reply"]
    assert through_proxy.cancel(job_id).status == "cancelled"
    assert through_proxy.wait(job_id, timeout_s=0).error.code == "cancelled"


def test_a_bad_job_raises_with_every_fault_and_is_not_retried(through_proxy, proxy):
    with pytest.raises(InvalidJobError) as refusal:
        through_proxy.submit(small_job(gap=-1, seed="x"))
    assert {fault.field for fault in refusal.value.faults} == {"options.gap", "options.seed"}
    assert len(proxy.requests) == 1


def test_lost_replies_and_outages_never_double_a_job(through_proxy, proxy, jobs_named):
    proxy.script = [(503, {}), "lose the reply", (502, {}), "lose the reply", (429, {"Retry-After": "soon"})]
    state = through_proxy.submit(quick_job() | {"name": "sent six times"})
    assert len(proxy.requests) == 6 and len(set(proxy.requests)) == 1
    assert jobs_named("sent six times") == [state.id]
    proxy.script = ["lose the reply", (504, {})]
    assert through_proxy.wait(state.id).status == "succeeded"


def test_two_submissions_of_one_job_are_two_jobs_unless_they_share_a_key(client):
    assert client.submit(quick_job()).id != client.submit(quick_job()).id
    assert len({client.submit(quick_job(), idempotency_key="shared").id for _ in range(2)}) == 1
    with pytest.raises(ServiceError, match="different job"):
        client.submit(quick_job(seed=1), idempotency_key="shared")


def test_after_giving_up_the_errors_key_finds_the_job(client, proxy, jobs_named):
    job, proxy.afterwards = quick_job() | {"name": "given up"}, "lose the reply"
    with Client(proxy.url, retry_for_s=0.2) as impatient, pytest.raises(UnreachableError) as failure:
        impatient.submit(job)
    assert [client.submit(job, idempotency_key=failure.value.idempotency_key).id] == jobs_named("given up")


def test_retry_after_is_obeyed(through_proxy, proxy, monkeypatch):
    pauses = []
    monkeypatch.setattr(time, "sleep", pauses.append)
    proxy.script = [(429, {"Retry-After": "7"})]
    through_proxy.submit(quick_job())
    assert len(pauses) == 1 and 7 <= pauses[0] < 8
    for too_long in ("3600", "Fri, 31 Dec 2999 23:59:59 GMT"):
        proxy.script = [(503, {"Retry-After": too_long})]
        with pytest.raises(UnreachableError, match="503"):
            through_proxy.submit(quick_job())
    assert len(pauses) == 1


@pytest.mark.parametrize(
    ("reply", "words"),
    [((500, {}), "answered 500"), ((301, {"Location": "/new"}), "moved to /new"), ((200, {}), "not essop's")],
)
def test_other_replies_are_errors_at_once(through_proxy, proxy, reply, words):
    proxy.afterwards = reply
    with pytest.raises(ServiceError, match=words):
        through_proxy.submit(small_job())
    assert len(proxy.requests) == 1


@pytest.mark.parametrize("listens", [False, True])
def test_a_port_that_refuses_or_never_answers_is_unreachable(listens, caplog):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        url = f"http://user:secret@127.0.0.1:{port.getsockname()[1]}"
        with Client(url, timeout_s=0.05, retry_for_s=0.1) as client, pytest.raises(UnreachableError) as failure:
            client.get("any")
    assert "trying again" in caplog.text and "secret" not in f"{caplog.text}{failure.value}"


def test_a_tls_error_is_not_retried(keyed, caplog):
    with Client(keyed.url.replace("http", "https")) as client, pytest.raises(UnreachableError, match="SSL"):
        client.get("any")
    assert "trying again" not in caplog.text


@pytest.mark.parametrize(("key", "job_id", "status"), [("wrong", "any", 401), (None, "any?x#y", 404)])
def test_a_refusal_carries_its_status(key, job_id, status):
    with Client(api_key=key) as client, pytest.raises(ServiceError) as refusal:
        client.get(job_id)
    assert refusal.value.status == status


def test_a_large_job_is_packed_until_the_service_refuses_that(proxy):
    large = quick_job() | {"notes": ["x" * 1000] * 100}
    with Client(proxy.url) as client:
        sent = [client.submit(quick_job()), client.submit(large)]
        proxy.script = [(415, {})]
        sent += [client.submit(large), client.submit(large)]
    assert proxy.encodings == [None, "gzip", "gzip", None, None]
    assert len({state.id for state in sent}) == 4
