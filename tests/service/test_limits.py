"""Each limit admits a job at its value, and names itself when it refuses one."""

import json
import socket
from contextlib import closing
from http.client import HTTPResponse

import openpyxl
import pytest

from app.http.intake import read_submission
from app.settings import Settings
from harness.deployment import Deployment
from solver_core import InvalidJobError
from tests.service.support import problem, small_job, wait_for

SWEEP = {"study": {"kind": "budget_sweep", "budgets": [0, 1, 2]}}
STOCHASTIC = {"study": {"kind": "stochastic", "scenarios": [7, 2], "runs": 4}}
OFFER_AND_ERRORS = {
    "flexibility": [{"id": "cold store", "bus": "town", "direction": "less_demand", "max_kw": 50, "price_per_mwh": 90}],
    "uncertainty": {
        "shared": [{"id": "weather", "applies_to": "loads", "deviation": 0.05}],
        "history": [{"buses": ["town"], "forecast_kw": [[100] * 6] * 30, "measured_kw": [[101] * 6] * 30}],
    },
}
TWO_DEVICES = {"devices": [small_job()["devices"][0] | {"id": name} for name in "ab"]}


@pytest.mark.parametrize(
    ("setting", "size", "fields"),
    [
        ("max_buses", 5, {}),
        ("max_steps", 6, {}),
        ("max_bus_steps", 30, {}),
        ("max_elements", 20, {}),
        ("max_elements", 23, OFFER_AND_ERRORS),
        ("max_devices", 2, TWO_DEVICES),
        ("max_samples", 20, {}),
        ("max_time_limit_s", 300, {}),
        ("max_study_solves", 3, SWEEP),
        ("max_study_solves", 8, STOCHASTIC),
        ("max_study_scenarios", 7, STOCHASTIC),
    ],
)
def test_a_size_limit(setting, size, fields):
    body = json.dumps(small_job() | fields).encode()
    assert read_submission(body, Settings(**{setting: size})).name == "small"
    with pytest.raises(InvalidJobError, match=rf"{size} .* limit of {size - 1} \(ESSOP_{setting.upper()}\)"):
        read_submission(body, Settings(**{setting: size - 1}))


def test_an_oversized_job_is_refused_before_it_is_validated():
    job = small_job()
    job["network"]["buses"] = [None] * 20_001
    with pytest.raises(InvalidJobError) as refusal:
        read_submission(json.dumps(job).encode(), Settings())
    assert [fault.field for fault in refusal.value.faults] == ["network.buses"]


def test_a_flood_of_faults_is_cut_short_and_says_so():
    job = small_job()
    job["forecast"]["profiles"]["sun"] = ["dark"] * 10_010
    with pytest.raises(InvalidJobError) as refusal:
        read_submission(json.dumps(job).encode(), Settings())
    assert len(refusal.value.faults) == 10_001 and "more faults" in refusal.value.faults[-1].message


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    limits = {"max_body_bytes": 10_000, "max_json_depth": 8, "max_buses": 5, "max_queued_jobs": 2}
    with closing(Deployment(tmp_path_factory.mktemp("essop"), **limits)) as deployment:
        yield deployment.serve()


@pytest.mark.parametrize("path", ["/jobs", "/imports/network"])
@pytest.mark.parametrize("declared", [True, False], ids=["Content-Length", "chunked"])
@pytest.mark.slow
def test_a_large_body_is_refused_before_it_has_all_arrived(limited, path, declared):
    start = b'--x\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n'.ljust(0x3000)
    length, body = ("Content-Length: 10001", b"") if declared else ("Transfer-Encoding: chunked", b"3000\r\n" + start)
    head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: multipart/form-data; boundary=x\r\n{length}\r\n"
    with socket.create_connection(("127.0.0.1", limited.http.base_url.port), timeout=30) as connection:
        connection.sendall(f"{head}\r\n".encode() + body)
        reply = HTTPResponse(connection)
        reply.begin()
        assert reply.status == 413
        assert "10000 bytes (ESSOP_MAX_BODY_BYTES)" in json.load(reply)["detail"]


@pytest.mark.slow
def test_limits_reach_the_client_as_problems(limited):
    too_deep = problem(limited.http.post("/jobs", content="[" * 9 + "]" * 9), 422)["detail"]
    assert "8 levels" in too_deep and "(ESSOP_MAX_JSON_DEPTH)" in too_deep
    job = small_job()
    job["network"]["buses"].append({"id": "sixth", "vn_kv": 11})
    assert "ESSOP_MAX_BUSES" in problem(limited.http.post("/jobs", json=job), 422)["detail"]
    problem(limited.http.post("/jobs", content=b"x", headers={"Content-Encoding": "br"}), 415)


@pytest.mark.slow
def test_a_workbook_over_its_limit_names_the_setting_by_route_and_by_command(deploy, tmp_path):
    openpyxl.Workbook().save(book := tmp_path / "grid.xlsx")
    deployment = deploy(max_unzipped_bytes=1000).migrate()
    with deployment.api_alone() as http:
        reply = http.post("/imports/network", files={"file": (book.name, book.read_bytes())})
    assert "(ESSOP_MAX_UNZIPPED_BYTES)" in problem(reply, 422)["detail"]
    assert "above the limit of 1,000" in reply.json()["faults"][0]["message"]
    assert "(ESSOP_MAX_UNZIPPED_BYTES)" in deployment.call("import", "network", book).stderr


@pytest.mark.slow
def test_a_full_queue_gets_429_but_a_repeat_is_still_answered(limited):
    limited.finish(small_job())
    limited.solver().suspend()
    wait_for(limited, limited.submit(small_job()), status="running")
    queued = [limited.submit(small_job(), headers={"Idempotency-Key": key}) for key in "ab"]
    reply = limited.http.post("/jobs", json=small_job())
    assert "ESSOP_MAX_QUEUED_JOBS" in problem(reply, 429)["detail"]
    assert int(reply.headers["retry-after"]) > 0
    assert limited.submit(small_job(), headers={"Idempotency-Key": "b"}) == queued[1]
    limited.http.post(f"/jobs/{queued[0]}/cancel")
    assert limited.submit(small_job())
