"""Many keys on one service: whose turn it is, who sees what, and finding a job again."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import event, update

from app.store import claims, jobs, tables
from essop import JobState, run
from tests.service.support import OPERATOR, bearer, overloaded_job, problem, small_job

PAST, FUTURE = "2020-01-01T00:00:00Z", "2999-01-01T00:00:00Z"
STUDY = {"study": {"kind": "loss_models"}}


def test_keys_take_turns_and_priority_counts_only_within_a_key(room):
    flood = [room.send("planning", priority=9) for _ in range(4)]
    assert room.claim().job_id == flood[0]
    low, first, second, urgent = (room.send("scada", **q) for q in ({"priority": 0}, {}, {}, {"priority": 6}))
    assert room.order() == [urgent, flood[1], first, flood[2], second, flood[3], low]


def test_a_turn_outlives_its_job_and_each_lane_has_its_own(room):
    done, waiting, other = room.send("planning"), room.send("planning"), room.send("scada")
    assert room.claim().job_id == done
    jobs.cancel(room.store, done, OPERATOR)
    jobs.remove(room.store, done, OPERATOR)
    study = room.send("scada", small_job() | STUDY)
    assert room.claim("study").job_id == study
    assert room.order() == [other, waiting]


def test_a_job_that_is_not_started_in_time_expires_and_never_runs(room):
    late, timely = room.send("scada", expires_at=PAST, priority=9), room.send("scada", expires_at=FUTURE)
    assert room.order() == [timely]
    assert (jobs.expire(room.store), jobs.expire(room.store)) == ([late], [])
    state = JobState(**room.get("scada", f"/jobs/{late}").json())
    assert (state.status, state.error.code, state.attempts, state.priority) == ("failed", "expired", 0, 9)
    assert state.expires_at == datetime(2020, 1, 1, tzinfo=UTC)


def test_a_job_that_is_cancelled_just_as_it_expires_has_one_outcome(room, monkeypatch):
    job_id, write = room.send("scada", expires_at=PAST), room.store.write

    def cancel_first():
        monkeypatch.setattr(room.store, "write", write)
        jobs.cancel(room.store, job_id, OPERATOR)
        return write()

    monkeypatch.setattr(room.store, "write", cancel_first)
    assert (jobs.expire(room.store), jobs.status_of(room.store, job_id)) == ([], "cancelled")


def test_a_job_that_started_in_time_keeps_its_further_attempts(room):
    job_id, claim = room.send("scada", expires_at=FUTURE), room.claim()
    with room.store.write() as connection:
        connection.execute(update(tables.jobs).values(expires_at=datetime.fromisoformat(PAST)))
    assert jobs.expire(room.store) == []
    claims.abandon(room.store, claim, 3, "it died")
    assert (jobs.expire(room.store), room.order()) == ([], [job_id])


def test_a_bad_priority_time_or_filter_is_named(room):
    for field, values in {"priority": (-1, 10, "high"), "expires_at": ("2030-01-01T00:00", "60", "soon")}.items():
        for value in values:
            assert [fault["field"] for fault in problem(room.post("scada", **{field: value}), 422)["faults"]] == [field]
    for field, value in {"name": "\0", "kind": "study"}.items():
        assert problem(room.get("scada", "/jobs", **{field: value}), 422)["faults"][0]["field"] == field
    assert room.listed("scada") == []
    typed = room.http.post("/jobs?expires_at=2999-01-01T01:00:00+01:00", json=small_job(), headers=room.as_key("scada"))
    assert typed.json()["expires_at"] == FUTURE


def test_a_rotated_key_keeps_its_jobs_and_its_retries(room):
    retry = {"Idempotency-Key": "monday"}
    job_id, new = room.send("scada", None, retry), room.essop("keys", "rotate", "scada")
    problem(room.get("scada", "/jobs"), 401)
    assert (room.send(new, None, retry), room.listed(new), room.listed("planning")) == (job_id, [job_id], [])
    assert "no live key" in room.essop("keys", "rotate", "nobody", exit_code=2)


def test_an_old_secret_lasts_for_its_grace_but_not_past_a_revocation(room):
    def statuses(*secrets):
        return [room.get(secret, "/jobs").status_code for secret in secrets]

    second = room.essop("keys", "rotate", "scada", "--grace-minutes", "10")
    assert statuses("scada", second) == [200, 200]
    with room.store.write() as connection:
        until = connection.scalar(
            tables.api_keys.select().with_only_columns(tables.api_keys.c.previous_until).filter_by(name="scada")
        )
        assert abs(until - datetime.now(UTC) - timedelta(minutes=10)) < timedelta(minutes=1)
        connection.execute(update(tables.api_keys).values(previous_until=datetime.fromisoformat(PAST)))
    assert statuses("scada", second) == [401, 200]
    third = room.essop("keys", "rotate", "scada", "--grace-minutes", "10")
    assert statuses("scada", second, third) == [401, 200, 200]
    room.essop("keys", "revoke", "scada")
    assert statuses(second, third) == [401, 401]
    room.essop("keys", "rotate", "scada", exit_code=2)


def test_a_read_only_key_sees_the_shared_jobs_and_changes_nothing(room):
    queued, ended = room.send("scada"), room.send("scada")
    jobs.cancel(room.store, ended, OPERATOR)
    wall = room.essop("keys", "create", "wall", "--same-jobs-as", "scada", "--read-only")
    for method, path in [("POST", "/jobs"), ("POST", f"/jobs/{queued}/cancel"), ("DELETE", f"/jobs/{ended}")]:
        reply = room.http.request(method, path, content=json.dumps(small_job()), headers=bearer(wall))
        assert "read-only" in problem(reply, 403)["detail"]
    assert (room.listed(wall), room.listed(wall, status="queued")) == ([ended, queued], [queued])
    assert room.get(wall, f"/jobs/{queued}/request").status_code == 200
    assert room.essop("keys", "list").splitlines()[-1].split()[-2:] == ["read", "scada"]


def test_keys_that_share_jobs_share_retries_but_not_turns_or_fates(room):
    retry = {"Idempotency-Key": "monday"}
    first, second = room.send("scada", None, retry), room.send("scada")
    room.essop("keys", "create", "standby", "--same-jobs-as", "scada")
    third_hand = room.essop("keys", "create", "desk", "--same-jobs-as", "standby")
    assert room.send(third_hand, None, retry) == first
    own = room.send(third_hand)
    assert room.listed("scada") == [own, second, first]
    assert [room.claim().job_id for _ in range(2)] == [first, own]
    assert "Cancelled 2 " in room.essop("keys", "revoke", "scada", "--cancel-jobs")
    assert room.listed(third_hand, status="running") == [own]
    assert len(room.listed(room.essop("keys", "create", "scada", "--same-jobs-as", "scada"))) == 3
    assert "no key is named" in room.essop("keys", "create", "x", "--same-jobs-as", "nobody", exit_code=2)


def test_revoking_counts_the_unfinished_jobs_and_a_flag_cancels_them(room):
    ids, other = [room.send("planning") for _ in range(3)], room.send("scada")
    jobs.cancel(room.store, ids[2], OPERATOR)
    running = room.claim()
    assert "2 of its jobs are unfinished" in room.essop("keys", "revoke", "planning")
    assert claims.heartbeat(room.store, running, 60, [])
    assert "Cancelled 2 " in room.essop("keys", "revoke", "planning", "--cancel-jobs")
    assert not claims.heartbeat(room.store, running, 60, [])
    assert room.order() == [other]


def test_the_operator_lists_and_cancels_any_keys_jobs(room):
    solved, theirs, ours = room.solve("scada", small_job()), room.send("planning"), room.send("scada")

    def listed(*flags):
        return [line.split()[:2] for line in room.essop("jobs", "list", *flags).splitlines()[3:]]

    assert listed() == [[ours, "scada"], [theirs, "planning"], [solved, "scada"]]
    assert listed("--key", "scada", "--status", "queued") == listed("--limit", "1") == [[ours, "scada"]]
    assert listed("--name", "other") == listed("--kind", "evaluation") == []
    assert "succeeded" in room.essop("jobs", "cancel", solved, theirs, exit_code=1)
    assert "no job's id" in room.essop("jobs", "cancel", "0" * 32, exit_code=2)
    assert room.order() == [ours]


def test_the_latest_schedule_of_a_site_is_one_request(room):
    # Names that differ only beyond the part that is indexed.
    north, south = ({"name": "x" * 200 + site} for site in ("north", "south"))
    older, wanted = (room.solve("scada", small_job() | north) for _ in range(2))
    study, _ = room.solve("scada", small_job() | north | STUDY), room.solve("scada", small_job() | south)
    room.solve("planning", small_job() | north)
    queued = room.send("scada", small_job() | north)
    assert room.listed("scada", **north) == [queued, study, wanted, older]
    assert room.listed("scada", kind="loss_models") == [study]
    assert room.listed("scada", **north, kind="schedule", status="succeeded", before=wanted) == [older]
    latest = room.get("scada", "/jobs/latest", **north).json()
    assert [job["id"] for job in latest.pop("newer_without_schedule")] == [queued]
    assert latest == room.get("scada", f"/jobs/{wanted}").json()
    problem(room.get("planning", "/jobs/latest", **south), 404)
    assert room.listed("scada", name="") == []


def test_the_sql_example_finds_the_schedule_behind_a_study_of_the_same_name(room, request):
    page = (request.config.rootpath / "docs/operations.md").read_text()
    for fields in ({}, STUDY):
        room.solve("scada", small_job() | {"name": "two-feeder"} | fields)
    assert len(room.deployment.sql(page.split("```sql\n")[1].split("```")[0])) == 12


def test_lists_say_whether_an_evaluation_was_safe(room):
    study = {"study": {"kind": "evaluation", "devices": run(small_job()).model_dump()["devices"]}}
    for job in (small_job(), small_job() | study, overloaded_job() | study):
        room.solve("scada", job)
    listed = [(job["kind"], job["safe"]) for job in room.get("scada", "/jobs").json()["items"]]
    assert listed == [("evaluation", False), ("evaluation", True), ("schedule", None)]
    assert ["UNSAFE" in line for line in room.essop("jobs", "list").splitlines()[3:]] == [True, False, False]


@pytest.mark.parametrize(
    "filters", ["name", "kind", "status", "name_kind", "name_status", "kind_status", "name_kind_status"]
)
@pytest.mark.parametrize("length", [5, 300])
def test_each_filter_of_a_list_reads_only_its_own_index(deploy, filters, length):
    store, statements = deploy().migrate().store, []
    event.listen(store.engine, "before_cursor_execute", lambda *call: statements.append(call[2:4]))
    jobs.page(store, 1, **dict.fromkeys(filters.split("_"), "x" * length))
    with store.read() as connection:
        (step,) = connection.exec_driver_sql(f"EXPLAIN QUERY PLAN {statements[0][0]}", statements[0][1])
    assert f"USING INDEX ix_jobs_key_{filters} (" in step.detail and step.detail.count("=?") == filters.count("_") + 2
