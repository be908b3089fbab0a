"""Correction from meters, through the service."""

import json
import math
import time
from datetime import UTC, datetime

import pytest

from app.http.examples import EXAMPLE_MEASUREMENTS as OVERLOADED
from app.http.routes import schedules
from app.store import StoreUnavailableError, audit
from essop import Client, InvalidJobError, correct
from solver_core.schema.correction import Measurements
from tests.service.room import result_json
from tests.service.support import problem, small_job

JOB = small_job(risk_samples=0) | {"correction": {}}
on_sqlite = pytest.mark.parametrize("empty", ["embedded"], indirect=True)


def post(room, job_id, measurements, key="scada"):
    return room.http.post(f"/jobs/{job_id}/setpoints", content=json.dumps(measurements), headers=room.as_key(key))


def as_planned(result, step=0):
    """The forecast's readings, with the devices on their schedule."""
    (device,), plan = result["devices"], result["correction"]
    powers = [terminal[name][step] for name in ("p_kw", "q_kvar") for terminal in device["terminals"]]

    def reading(part, name, slopes):
        return part[name][step] + sum(slope * power for slope, power in zip(part[slopes][step], powers, strict=True))

    elements = {}
    for element in plan["elements"]:
        p_kw, q_kvar = reading(element, "p_kw", "p_slopes"), reading(element, "q_kvar", "q_slopes")
        current_a = math.hypot(p_kw, q_kvar) / element["kva_per_a"][step]
        elements[element["id"]] = {"current_a": current_a, "p_kw": p_kw, "q_kvar": q_kvar}
    terminals = [{"bus": t["bus"], "p_kw": t["p_kw"][step], "q_kvar": t["q_kvar"][step]} for t in device["terminals"]]
    return {
        "step": step,
        "elements": elements,
        "buses": {bus["id"]: {"v_pu": reading(bus, "v_pu", "slopes")} for bus in plan["buses"]},
        "devices": [{"id": device["id"], "soc_kwh": device["storage"]["soc_kwh"][step], "terminals": terminals}],
    }


def test_the_answer_is_the_librarys_and_all_but_the_schedule_are_recorded(room):
    job_id, result = room.solve("scada", JOB), json.loads(result_json(json.dumps(JOB)))
    wild = as_planned(result) | {"buses": {"estate": {"v_pu": math.nan}, "farm": {"v_pu": 1e308}}}
    calls = [as_planned(result), OVERLOADED, wild]
    answers = [post(room, job_id, call).raise_for_status().json() for call in calls]
    assert answers == [correct(result, call).model_dump(mode="json") for call in calls]
    assert [answer["state"] for answer in answers] == ["scheduled", "correcting", "degraded"]
    trail = [json.loads(line) for line in room.essop("audit", "--action", "setpoints", "--json").splitlines()]
    assert [(entry["actor"], entry["job_id"], entry["detail"]) for entry in trail] == [
        ("scada", job_id, answer) for answer in answers[1:]
    ]
    assert "setpoints: correcting in step 4" in room.essop("audit")


@on_sqlite
def test_what_cannot_be_answered_is_refused_by_name(room):
    job_id, plain = room.solve("scada", JOB), room.solve("scada", small_job())
    problem(post(room, job_id, OVERLOADED, key="planning"), 404)
    assert "queued" in problem(post(room, room.send("scada", JOB), OVERLOADED), 409)["detail"]
    for target, call, field in [
        (plain, OVERLOADED, "correction"),
        (job_id, OVERLOADED | {"step": 6}, "step"),
        (job_id, OVERLOADED | {"element": {}}, "element"),
        (job_id, OVERLOADED | {"devices": []}, "devices"),
        (job_id, [], ""),
    ]:
        assert problem(post(room, target, call), 422)["faults"][0]["field"] == field
    cut_short = room.http.post(f"/jobs/{job_id}/setpoints", content=b'{"step"', headers=room.as_key("scada"))
    assert "not valid JSON" in problem(cut_short, 422)["detail"]
    assert audit.entries(room.store, action="setpoints") == []


@on_sqlite
def test_a_trail_that_cannot_be_written_does_not_withhold_the_answer(room, monkeypatch, caplog):
    def fail(*_):
        raise StoreUnavailableError("the database's disk is full")

    monkeypatch.setattr(audit, "record_setpoints", fail)
    assert post(room, room.solve("scada", JOB), OVERLOADED).json()["state"] == "correcting"
    assert "not in the audit trail" in caplog.text and '"state":"correcting"' in caplog.text


@on_sqlite
@pytest.mark.slow
def test_a_large_result_is_corrected_in_a_helper_of_its_own(room, monkeypatch):
    job_id, services = room.solve("scada", JOB), room.http.app.state.services
    in_the_api = post(room, job_id, OVERLOADED).json()
    monkeypatch.setattr(schedules, "SMALL_BYTES", 0)
    uploads = [room.http.portal.start_task_soon(services.offload, time.sleep, 100) for _ in range(2)]
    assert post(room, job_id, OVERLOADED).json() == in_the_api
    assert problem(post(room, job_id, OVERLOADED | {"step": 6}), 422)["faults"][0]["field"] == "step"
    assert all(upload.cancel() for upload in uploads), "it waited for an upload to end"


def test_the_client_sends_a_time_and_gets_the_librarys_answer(keyed):
    call = OVERLOADED | {"time": datetime(2026, 1, 15, 17, tzinfo=UTC)}
    with Client(keyed.url, keyed.key) as client:
        plan = client.wait(client.submit(JOB).id)
        expected = correct(plan.result, call)
        assert client.setpoints(plan.id, call) == client.setpoints(plan.id, Measurements(**call)) == expected
        with pytest.raises(InvalidJobError, match="step"):
            client.setpoints(plan.id, OVERLOADED | {"step": 6})
