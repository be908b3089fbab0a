"""Who submitted, cancelled or deleted which job."""

import getpass
import json
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import update

from app.store import audit, jobs, tables
from tests.service.support import OPERATOR, problem, quick_job


def trail(room, *flags, fields=("action", "job_id", "actor")):
    entries = map(json.loads, room.essop("audit", "--json", *flags).splitlines())
    return [tuple(entry[name] for name in fields) for entry in entries]


def test_the_trail_names_the_key_that_acted_and_outlives_the_job_and_the_key(room):
    room.keys["desk"] = room.essop("keys", "create", "desk", "--same-jobs-as", "scada").split()[0]
    began, once = datetime.now(UTC), {"Idempotency-Key": "monday"}
    job_id = room.send("scada", headers=once)
    assert room.post("desk", headers=once).json()["submitted_by"] == "scada"
    problem(room.http.delete(f"/jobs/{job_id}", headers=room.as_key("desk")), 409)
    problem(room.http.post(f"/jobs/{job_id}/cancel", headers=room.as_key("planning")), 404)
    for _ in range(2):
        room.http.post(f"/jobs/{job_id}/cancel", headers=room.as_key("desk")).raise_for_status()
    room.http.delete(f"/jobs/{job_id}", headers=room.as_key("scada")).raise_for_status()
    room.essop("keys", "revoke", "desk")
    assert trail(room) == [("submitted", job_id, "scada"), ("cancelled", job_id, "desk"), ("deleted", job_id, "scada")]
    times = [datetime.fromisoformat(at) for (at,) in trail(room, fields=["at"])]
    assert began <= times[0] <= times[1] <= times[2] <= datetime.now(UTC)
    row = next(line for line in room.essop("audit").splitlines() if "cancelled" in line)
    assert row.split() == [f"{times[1]:%F}", f"{times[1]:%T}", "cancelled", "desk", job_id, "small"]


def test_commands_are_recorded_under_their_account_and_a_purge_keeps_the_trail(room):
    first, second = room.send("scada"), room.send("planning")
    room.essop("jobs", "cancel", first)
    room.essop("keys", "revoke", "planning", "--cancel-jobs")
    room.essop("purge", "--older-than-days", "0")
    found = trail(room, fields=("job_id", "action", "via", "actor"))[2:]
    assert sorted(found) == [
        (job_id, action, f"essop {command}", getpass.getuser())
        for job_id, cancelled_by in ((first, "jobs cancel"), (second, "keys revoke"))
        for action, command in (("cancelled", cancelled_by), ("deleted", "purge"))
    ]
    with room.store.write() as connection:
        submissions = update(tables.audit_trail).where(tables.audit_trail.c.action == "submitted")
        connection.execute(submissions.values(at=datetime.now(UTC) - timedelta(days=400)))
    assert "2 entries" in room.essop("purge", "--older-than-days", "0", "--audit-older-than-days", "365")
    assert len(trail(room)) == 4


def test_each_filter(room):
    north, south = (room.send(key, quick_job() | {"name": key[0]}) for key in ("scada", "planning"))
    jobs.cancel(room.store, north, OPERATOR)
    entries, between = trail(room), trail(room, fields=["at"])[1][0]
    for flags, kept in [
        (["--job", north.upper()], [0, 2]),
        (["--name", "p"], [1]),
        (["--key", "scada"], [0]),
        (["--key", OPERATOR.name], []),
        (["--action", "cancelled"], [2]),
        (["--since", between], [1, 2]),
        (["--until", between, "--since", "2020-01-01"], [0]),
        (["--limit", "2"], [1, 2]),
    ]:
        assert trail(room, *flags) == [entries[index] for index in kept], flags
    table = room.essop("audit", "--limit", "2")
    assert "--limit shows more" in table and table.count(north) == table.count(south) == 1


def test_nothing_is_done_that_cannot_be_recorded(room, monkeypatch):
    queued, ended = room.send("scada"), room.send("scada")
    jobs.cancel(room.store, ended, OPERATOR)
    before = room.get("scada", "/jobs").json()
    monkeypatch.setattr(audit, "record", lambda *_: 1 / 0)
    problem(room.post("scada"), 500)
    for change, job_id in ((jobs.cancel, queued), (jobs.remove, ended)):
        with pytest.raises(ZeroDivisionError):
            change(room.store, job_id, OPERATOR)
    assert room.get("scada", "/jobs").json() == before
