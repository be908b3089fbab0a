"""The store's guarantees, on SQLite and on PostgreSQL."""

import json
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from functools import cache

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import inspect, text

from app.http.intake import read_submission
from app.settings import Settings
from app.store import claims, jobs, keys, schema, tallies
from app.store.keys import Caller
from app.store.outcomes import Outcome
from app.store.tables import SCHEMA_VERSION, metadata
from solver_core import Iteration, solve
from tests.service.support import OPERATOR, job_with_levers, small_job

KEY, LANE = 1, "day-ahead"
FAILURE = Outcome.without_result("failed", "test", "It failed.")
LOG = [Iteration(iteration=n, lower=1.0, upper=None, gap=None, scenarios=n, seconds=0.1) for n in (1, 2, 3)]


@pytest.fixture
def store(empty):
    return empty.migrate().store


@cache
def success():
    """It has rows for every table of schedules. No one job does: an unbalanced network has no regulated busbar."""
    result = solve(job_with_levers())
    terminal = result.devices[0].terminals[0]
    terminal.phase_p_kw, terminal.phase_q_kvar = (
        [[kw / 3 for kw in total]] * 3 for total in (terminal.p_kw, terminal.q_kvar)
    )
    return Outcome("succeeded", result.model_dump_json())


def submit(store, idempotency_key=None, key_id=KEY, owner_id=None, max_queued=1000, **fields):
    submission = read_submission(json.dumps(small_job() | fields).encode(), Settings())
    return jobs.submit(store, Caller(key_id, owner_id or key_id), submission, idempotency_key, max_queued)[0].summary.id


def race(function, runners=8):
    with ThreadPoolExecutor(runners) as pool:
        return list(pool.map(function, range(runners)))


@pytest.mark.filterwarnings("ignore:.*expression-based index")
def test_migrations_from_empty_match_the_tables_even_when_they_race(empty):
    assert schema.version(empty.store) is None
    assert [done.returncode for done in race(lambda _: empty.run("migrate"), 2)] == [0, 0]
    with empty.store.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
        head = ScriptDirectory.from_config(schema.alembic_config(empty.store)).get_current_head()
        # Alembic's comparison leaves primary keys out.
        for name, table in metadata.tables.items():
            assert (
                inspect(connection).get_pk_constraint(name)["constrained_columns"] == table.primary_key.columns.keys()
            )
    # It also leaves out SQLite's indexes on an expression, which a batch migration drops.
    catalogue = (
        "SELECT indexname FROM pg_indexes" if "database_url" in empty.settings else "SELECT name FROM sqlite_master"
    )
    indexes = {index.name for table in metadata.tables.values() for index in table.indexes}
    assert indexes <= {name for (name,) in empty.sql(catalogue)}
    assert schema.version(empty.store) == head == SCHEMA_VERSION


def test_a_new_sqlite_file_that_another_process_is_setting_up_is_waited_for(deploy):
    store = deploy().store
    other = sqlite3.connect(store.engine.url.database, check_same_thread=False)
    other.execute("BEGIN IMMEDIATE")
    threading.Timer(0.2, other.close).start()
    assert schema.version(store) is None


def test_a_newer_schema_is_refused(store):
    with store.write() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(schema.WrongSchemaError, match="upgrade essop"):
        schema.migrate(store)


def test_one_of_many_racing_workers_gets_the_claim(store):
    submit(store)
    assert sum(won is not None for won in race(lambda _: claims.claim_next(store, LANE, 60))) == 1


def test_a_stale_worker_cannot_touch_a_newer_attempt(store):
    job_id = submit(store)
    stale = claims.claim_next(store, LANE, 0.01).claim
    assert claims.heartbeat(store, stale, 0.01, LOG)
    time.sleep(0.03)
    assert claims.expire_leases(store, max_attempts=3) == [stale]
    fresh = claims.claim_next(store, LANE, 60).claim

    assert not claims.heartbeat(store, stale, 60, LOG)
    assert not claims.finish(store, stale, FAILURE, LOG)
    assert not claims.hand_back(store, stale)
    assert not claims.abandon(store, stale, 1, "it died")
    assert claims.expire_leases(store, max_attempts=3) == []
    assert jobs.iterations(store, job_id) == []

    assert claims.finish(store, fresh, success(), LOG[:1])
    assert not claims.finish(store, fresh, FAILURE, LOG)
    state = jobs.state(store, KEY, job_id)
    assert (state.summary.status, state.summary.attempts, state.error) == ("succeeded", 2, None)
    assert state.result == success().document


def test_attempts_are_capped_but_a_hand_back_is_free(store):
    job_id = submit(store)
    for _ in range(3):
        assert claims.hand_back(store, claims.claim_next(store, LANE, 60).claim)
    for status in ("queued", "failed"):
        claims.claim_next(store, LANE, 0)
        time.sleep(0.01)
        claims.expire_leases(store, max_attempts=2)
        assert jobs.summary(store, KEY, job_id).status == status
    assert json.loads(jobs.state(store, KEY, job_id).error)["code"] == "worker_lost"


def test_a_heartbeat_renews_the_lease(store):
    submit(store)
    assert claims.heartbeat(store, claims.claim_next(store, LANE, 0).claim, 60, [])
    assert claims.expire_leases(store, max_attempts=3) == []


def test_an_unfinished_job_cannot_be_removed(store):
    job_id = submit(store)
    jobs.remove(store, job_id, OPERATOR)
    assert jobs.status_of(store, job_id) == "queued"


def test_a_repeated_heartbeat_stores_each_iteration_once(store):
    job_id = submit(store)
    claim = claims.claim_next(store, LANE, 60).claim
    for count in (2, 2, 3):
        claims.heartbeat(store, claim, 60, LOG[:count])
        assert jobs.iterations(store, job_id) == LOG[:count]
        assert jobs.summary(store, KEY, job_id).progress == LOG[count - 1]


def test_a_cancel_that_races_the_result_leaves_one_outcome(store):
    for _ in range(10):
        job_id = submit(store)
        claim = claims.claim_next(store, LANE, 60).claim
        rivals = [(jobs.cancel, job_id, OPERATOR), (claims.finish, claim, success(), LOG)]
        cancelled, finished = race(lambda n, rivals=rivals: rivals[n][0](store, *rivals[n][1:]), 2)
        state = jobs.state(store, KEY, job_id)
        assert cancelled != finished
        assert (state.result is not None, state.error is not None) == (finished, cancelled)
    assert sum(tally.jobs for (measure, *_), tally in tallies.finished(store).items() if measure == "outcome") == 10


def test_an_outcome_that_cannot_be_stored_leaves_no_part_behind(store):
    job_id = submit(store)
    result = json.loads(success().document)
    result["relaxation_gaps"][0]["mean"] = None
    with pytest.raises(Exception, match=r"(?i)not.null"):
        claims.finish(store, claims.claim_next(store, LANE, 60).claim, Outcome("succeeded", json.dumps(result)), LOG)
    state = jobs.state(store, KEY, job_id)
    assert (state.summary.status, state.result) == ("running", None)


def test_racing_submissions_share_one_job_for_each_key(store):
    assert len(set(race(lambda _: submit(store, "monday")))) == 1
    assert submit(store, "monday", key_id=2) != submit(store, "monday")
    with pytest.raises(jobs.IdempotencyConflictError):
        submit(store, "monday", name="another")


def test_the_queue_limit_holds_in_a_race_and_for_each_key_and_lane(store):
    def accepted(_):
        try:
            return bool(submit(store, max_queued=3))
        except jobs.QueueFullError:
            return False

    assert sum(race(accepted)) == 3
    assert submit(store, max_queued=3, key_id=2)
    assert submit(store, max_queued=3, key_id=3, owner_id=KEY)
    assert submit(store, max_queued=3, study={"kind": "loss_models"})


def test_only_overdue_jobs_are_announced_again(store):
    requeued, waiting = submit(store), submit(store)
    claims.hand_back(store, claims.claim_next(store, LANE, 60).claim)
    assert claims.overdue(store, "day-ahead", messages=0, after_s=60) == [requeued]
    assert claims.overdue(store, "day-ahead", messages=0, after_s=60) == []
    assert claims.overdue(store, "day-ahead", messages=2, after_s=0) == []
    assert claims.overdue(store, "day-ahead", messages=1, after_s=0) == [requeued]
    assert claims.overdue(store, "study", messages=0, after_s=0) == []
    assert claims.overdue(store, "day-ahead", messages=0, after_s=0) == [requeued, waiting]


def test_a_purge_takes_old_finished_jobs_with_all_their_rows(empty, store):
    old, queued = submit(store), submit(store)
    claims.finish(store, claims.claim_next(store, LANE, 60).claim, success(), LOG)
    children = [name for name, table in metadata.tables.items() if "job_id" in table.c]

    def tables_with_its_rows():
        return {name for name in children if empty.sql(f"SELECT 1 FROM {name} WHERE job_id = '{old}'")}

    assert jobs.purge(store, timedelta(minutes=5), OPERATOR) == 0
    assert tables_with_its_rows() == set(children) - {"errors"}
    assert jobs.purge(store, timedelta(0), OPERATOR) == 1
    assert tables_with_its_rows() == {"audit_trail"}
    assert [job.id for job in jobs.page(store, KEY).items] == [queued]
    assert tallies.finished(store)["outcome", "day-ahead", "succeeded"].jobs == 1


def test_keys_are_stored_hashed_and_a_revoked_name_is_free_again(empty, store):
    first = keys.create(store, "scada")
    assert first[6:] not in str(empty.sql("SELECT * FROM api_keys"))
    assert keys.create(store, "scada") is None
    assert keys.identify(store, first) and keys.revoke(store, "scada")
    assert keys.identify(store, first) is None and keys.any_exist(store)
    assert keys.identify(store, keys.create(store, "scada"))
