"""The control room's day: the plan in force, and what it asks to be dispatched."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from app.store import claims, jobs
from app.store.outcomes import Outcome
from essop import Client, ServiceError, replan
from tests.service.room import result_json
from tests.service.support import job_with_levers, overloaded_job, problem, quick_job, rows_of, small_job

MONDAY = datetime(2026, 10, 23, 23, tzinfo=UTC)
DAY, HOUR = timedelta(days=1), timedelta(hours=1)


def starting(start, job=None):
    job = job or quick_job()
    return job | {"name": "north", "horizon": job["horizon"] | {"start": start.isoformat()}}


def in_force(room, at, key="scada"):
    """The ids of the schedule, and of the newer jobs that have none."""
    reply = room.get(key, "/jobs/latest", name="north", **({"at": at.isoformat()} if at else {}))
    body = reply.json() if reply.status_code == 200 else problem(reply, 404)
    return body.get("id"), [job["id"] for job in body["newer_without_schedule"]]


def end_as(room, status, job):
    job_id = room.send("scada", job)
    assert claims.finish(room.store, room.claim(), Outcome.without_result(status, status, "No."), [])
    return job_id


def test_tomorrows_plan_does_not_replace_todays(room):
    today, tomorrow = (room.solve("scada", starting(start)) for start in (MONDAY, MONDAY + DAY))
    tick = timedelta(microseconds=1)
    times = [MONDAY - tick, MONDAY, MONDAY + DAY - tick, MONDAY + DAY, MONDAY + 2 * DAY, None]
    assert [in_force(room, at)[0] for at in times] == [None, today, today, tomorrow, None, tomorrow]
    assert in_force(room, MONDAY, key="planning") == (None, [])
    # A client that leaves the + as it is sends a space.
    for text, expected in [("2026-10-25T00:30:00+02:00", today), ("2026-10-24T22:30:00-01:00", tomorrow)]:
        reply = room.http.get(f"/jobs/latest?name=north&at={text}", headers=room.as_key("scada"))
        assert reply.json()["id"] == expected and reply.json()["result"]["bounds"]["proved"]
    current = room.solve("scada", starting(datetime(2000, 1, 1, tzinfo=UTC)))
    assert in_force(room, MONDAY)[0] == today and in_force(room, None)[0] == current
    for text in ("2026-10-24T12:00", "2026-10-24", "17", "20261024", "", "9999-12-31T23:59:59-10:00"):
        assert problem(room.get("scada", "/jobs/latest", name="north", at=text), 422)["faults"][0]["field"] == "at"


def test_now_is_the_services_own_time(room):
    job_id = room.send("scada", starting(datetime.now(UTC) - HOUR))
    room.send("scada", starting(datetime.now(UTC) + HOUR))
    refusal = problem(room.get("scada", "/jobs/latest", name="north", at="now"), 404)
    assert [job["id"] for job in refusal["newer_without_schedule"]] == [job_id]
    assert f"{job_id}, has the status queued" in refusal["detail"]


def test_newer_jobs_that_gave_no_schedule_are_listed_beside_the_plan(room, monkeypatch):
    end_as(room, "failed", starting(MONDAY))
    plan = room.solve("scada", starting(MONDAY))
    from_noon = end_as(room, "infeasible", starting(MONDAY + 12 * HOUR))
    room.send("scada", starting(MONDAY, small_job()) | {"study": {"kind": "loss_models"}})
    room.send("scada", starting(MONDAY) | {"name": "south"})
    waiting = room.send("scada", starting(MONDAY))
    assert in_force(room, MONDAY + HOUR) == (plan, [waiting])
    assert in_force(room, MONDAY + 12 * HOUR) == (plan, [waiting, from_noon])
    assert in_force(room, MONDAY + DAY) == (None, [from_noon])
    monkeypatch.setattr(jobs, "_MOST_NEWER_JOBS", 1)
    assert in_force(room, MONDAY + 12 * HOUR) == (plan, [waiting])


def test_the_set_points_are_all_of_the_result(room):
    job = starting(MONDAY + DAY, job_with_levers())
    job["flexibility"][0]["id"] = 'Kühl, "haus";+1'
    job_id = room.solve("scada", job)
    result = room.get("scada", f"/jobs/{job_id}").json()["result"]
    reply = room.get("scada", f"/jobs/{job_id}/setpoints.csv", timezone="Europe/London")
    assert reply.content.startswith(b"\xef\xbb\xbfstart,end,kind,id,bus,on,p_kw,q_kvar,proved,target_met\r\n")
    rows, (device,), (caps,), (offer,) = (
        rows_of(reply.content),
        *(result[n] for n in ("devices", "curtailment", "flexibility")),
    )
    estate, farm, storage = *device["terminals"], device["storage"]
    capped, bought, blank = [cap is not None for cap in caps["cap_kw"]], [kw > 0 for kw in offer["kw"]], [None] * 6
    assert {*capped} == {*bought} == {True, False}
    expected = {
        ("terminal", "es-sop", "estate"): (estate["on"], estate["p_kw"], estate["q_kvar"]),
        ("terminal", "es-sop", "farm"): (farm["on"], farm["p_kw"], farm["q_kvar"]),
        ("storage", "es-sop", ""): (storage["dcdc_on"], storage["p_kw"], blank),
        ("cap", "'=sun", "farm"): (capped, caps["cap_kw"], blank),
        ("flexibility", 'Kühl, "haus";\'+1', "town"): (bought, offer["kw"], blank),
    }
    assert [(row["kind"], row["id"], row["bus"]) for row in rows] == [*expected] * 6
    for index, series in enumerate(expected.values()):
        for column, values in zip(("on", "p_kw", "q_kvar"), series, strict=True):
            cells = [float(row[column]) if row[column] else None for row in rows[index::5]]
            assert cells == pytest.approx([None if value is None else float(value) for value in values], abs=1e-6)
    assert {(row["proved"], row["target_met"]) for row in rows} == {("1", "")}
    # The clocks go back within the first step.
    assert (rows[0]["start"], rows[0]["end"]) == ("2026-10-25T00:00:00+01:00", "2026-10-25T03:00:00+00:00")
    assert [row["start"] for row in rows[5:]] == [row["end"] for row in rows[:-5]]
    assert rows[-1]["end"] == "2026-10-25T23:00:00+00:00"
    assert (
        rows_of(room.get("scada", f"/jobs/{job_id}/setpoints.csv").content)[0]["start"] == "2026-10-24T23:00:00+00:00"
    )
    assert "timezone" in problem(room.get("scada", f"/jobs/{job_id}/setpoints.csv", timezone="BST"), 422)["detail"]
    problem(room.get("planning", f"/jobs/{job_id}/setpoints.csv"), 404)


def test_a_schedule_that_is_not_proved_or_misses_its_target_says_so_in_every_row_and_list(room):
    result = json.loads(result_json(json.dumps(small_job())))
    result["bounds"]["proved"] = False
    result["budget_choice"] = {"budget": 0, "target_pocv": 0.1, "confirmation": result["risk"], "target_met": False}
    job_id = room.send("scada")
    assert claims.finish(room.store, room.claim(), Outcome("succeeded", json.dumps(result)), [])
    rows = rows_of(room.get("scada", f"/jobs/{job_id}/setpoints.csv").content)
    assert {(row["proved"], row["target_met"]) for row in rows} == {("0", "0")}
    sound = room.solve("scada", small_job())
    flags = {
        job["id"]: (job["proved"], job["covers_errors"], job["target_met"])
        for job in room.get("scada", "/jobs").json()["items"]
    }
    assert flags == {job_id: (False, False, False), sound: (True, True, None)}


def test_only_a_schedule_has_set_points(room):
    study = room.solve("scada", quick_job() | {"study": {"kind": "budget_sweep", "budgets": [0]}})
    for job_id, words in [(study, "a study"), (end_as(room, "infeasible", quick_job()), "infeasible")]:
        assert words in problem(room.get("scada", f"/jobs/{job_id}/setpoints.csv"), 409)["detail"]


def test_the_list_finds_any_part_of_a_name_and_what_is_not_safe(room):
    safe = room.solve("scada", quick_job() | {"name": "Große Straße 100%"})
    unsafe = room.solve("scada", overloaded_job() | {"name": "a_b", "devices": [], "study": {"kind": "evaluation"}})
    infeasible, failed = (end_as(room, status, quick_job() | {"name": None}) for status in ("infeasible", "failed"))
    for text, found in {" STRASSE ": [safe], "%": [safe], "_": [unsafe], "\\": [], " ": room.listed("scada")}.items():
        assert room.listed("scada", search=text) == found, text
    assert room.listed("scada", safe=False) == [infeasible, unsafe] and room.listed("scada", safe=True) == [safe]
    assert failed in room.listed("scada") and room.listed("planning", search="a") == []


def test_three_days_in_a_control_room(keyed):
    """Each day's plan is made the day before, and again at noon. The fourth day's job is infeasible."""
    key = keyed.deployment.create_key("three days")
    days = [starting(MONDAY + number * DAY, small_job(risk_samples=0)) for number in range(3)]
    days.append(starting(MONDAY + 3 * DAY, overloaded_job()))
    with Client(keyed.url, key) as client:

        def dispatched(at):
            plan = client.latest("north", at=at)
            assert plan.newer_without_schedule == [] and plan.submitted_by == "three days"
            rows = rows_of(client.setpoints_csv(plan.id))
            now = [
                row for row in rows if datetime.fromisoformat(row["start"]) <= at < datetime.fromisoformat(row["end"])
            ]
            assert [row["kind"] for row in now] == ["terminal", "terminal", "storage"]
            return plan, float(now[-1]["p_kw"])

        sent, charge_kwh = [client.wait(client.submit(days[0]).id)], 300
        for number, job in enumerate(days[:3]):
            midnight, day_ahead = MONDAY + number * DAY, sent[-1]
            for hour in range(0, 24, 4):
                if hour == 12:
                    charge_kwh -= 25  # The meter disagrees with the plan.
                    rest = replan(
                        job, client.latest("north", at=midnight), midnight + hour * HOUR, {"es-sop": charge_kwh}
                    )
                    sent += [client.wait(client.submit(each).id) for each in (rest, days[number + 1])]
                plan, cells_kw = dispatched(midnight + hour * HOUR + HOUR)
                assert plan.id == (day_ahead if hour < 12 else sent[-2]).id
                charge_kwh -= 4 * cells_kw
            assert charge_kwh == pytest.approx(300, abs=1e-3), "each day ends where the next one's plan begins"

        assert sent[-1].status == "infeasible"
        with pytest.raises(ServiceError, match=f"{sent[-1].id}, has the status infeasible") as refusal:
            client.latest("north", at=MONDAY + 3 * DAY)
        assert refusal.value.status == 404
        assert [job.id for job in client.latest("north").newer_without_schedule] == [sent[-1].id]
    trail = keyed.deployment.call("audit", "--key", "three days", "--json").stdout.splitlines()
    assert [json.loads(line)["job_id"] for line in trail] == [state.id for state in sent]
