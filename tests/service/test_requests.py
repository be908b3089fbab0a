"""How a request may be sent: its query's spelling, and its body's encoding."""

import gzip
import json

import pytest

from app.http.api import openapi_document
from tests.service.support import problem, quick_job

JOB = json.dumps(quick_job()).encode()
GZIP = {"Content-Encoding": "gzip"}
LIMIT = 200_000


@pytest.fixture
def http(deploy):
    with deploy(max_body_bytes=LIMIT).migrate().api_alone() as client:
        yield client


def test_a_misspelt_parameter_is_refused_by_name_and_nothing_is_done(http):
    for request, given, meant in [
        ("POST /jobs?", "priorty", "priority"),
        ("POST /jobs?", "Priority", "priority"),
        ("POST /jobs?priority=1&", "expiresAt", "expires_at"),
        ("POST /jobs?", "expires", "expires_at"),
        ("GET /jobs?", "stauts", "status"),
        ("GET /jobs?", "limt", "limit"),
        ("GET /jobs/latest?name=x&", "At", "at"),
        ("GET /jobs/latest?name=x&", "att", "at"),
        ("GET /jobs/00000000-0000-7000-8000-000000000000?", "wiat", "wait"),
        ("GET /new?", "time_zone", "timezone"),
    ]:
        method, path = request.split()
        (fault,) = problem(http.request(method, f"{path}{given}=9", content=JOB), 422)["faults"]
        assert fault["field"] == given and fault["message"].endswith(f"did you mean {meant}?")
    assert http.get("/jobs").json()["items"] == []


def test_any_other_parameter_is_ignored_on_every_route(http):
    others = ("_", "t", "ts", "v", "cb", "rand", "nocache", "time", "timestamp", "utm_source", "api-version", "x" * 500)
    others += ("format", "state", "page", "date", "a", "dt", "")
    query = dict.fromkeys(others, "1")
    job_id = http.post("/jobs", content=JOB, params=query).raise_for_status().json()["id"]
    for path, operations in openapi_document()["paths"].items():
        if "get" in operations and not path.endswith("/report"):
            url, name = path.replace("{id}", job_id), {"name": "small"} if "latest" in path else {}
            reply = http.get(url, params=query | name)
            assert reply.status_code == http.get(url, params=name).status_code, reply.text


def test_a_packed_job_is_the_same_job(http):
    once = {"Idempotency-Key": "monday"}
    job_id = http.post("/jobs", content=JOB, headers=once).json()["id"]
    in_two_members = gzip.compress(JOB[:100]) + gzip.compress(JOB[100:])
    for body, encoding in [(gzip.compress(JOB), "gzip"), (in_two_members, "X-GZIP"), (JOB, "identity")]:
        assert http.post("/jobs", content=body, headers=once | {"Content-Encoding": encoding}).json()["id"] == job_id


def test_the_limit_holds_once_it_is_unpacked(http):
    assert http.post("/jobs", content=gzip.compress(JOB.ljust(LIMIT)), headers=GZIP).status_code == 202
    for size in (LIMIT + 1, 100 * LIMIT):
        refusal = problem(http.post("/jobs", content=gzip.compress(JOB.ljust(size), 1), headers=GZIP), 413)
        assert "Once unpacked" in refusal["detail"] and "ESSOP_MAX_BODY_BYTES" in refusal["detail"]


def test_a_body_that_is_not_what_its_header_says_is_refused(http):
    packed = gzip.compress(JOB)
    for body in (JOB, packed[:-9], packed[:-8] + bytes(8), packed + b"more", packed[:30] + bytes(40) + packed[70:]):
        assert "not whole gzip" in problem(http.post("/jobs", content=body, headers=GZIP), 400)["detail"]
    problem(http.post("/jobs", content=b"", headers=GZIP), 422)
    assert "gzip" in problem(http.post("/jobs", content=packed), 422)["detail"]
    for path, encoding, taken in [
        ("/jobs", "br", "gzip"),
        ("/jobs", "gzip, gzip", "gzip"),
        ("/new", "gzip", "identity"),
    ]:
        reply = http.post(path, content=packed, headers={"Content-Encoding": encoding})
        assert problem(reply, 415) and reply.headers["accept-encoding"] == taken
    assert http.get("/jobs").json()["items"] == []
