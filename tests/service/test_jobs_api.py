"""A job's life over HTTP, on the embedded service."""

import csv
import io
import json
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from importlib.metadata import version

import pytest
from prometheus_client.parser import text_string_to_metric_families

from essop.replies import JobState
from solver_core import InfeasibleError, parse_job, solve
from tests.service.support import overloaded_job, problem, quick_job, small_job


@pytest.fixture(scope="module")
def solved(service):
    return service.finish(small_job())


def test_a_job_is_accepted_and_gives_the_engines_own_result(service):
    reply = service.http.post("/jobs", json=small_job())
    assert reply.status_code == 202
    assert (reply.json()["status"], reply.json()["result"]) == ("queued", None)
    state = JobState.model_validate_json(service.http.get(reply.headers["location"], params={"wait": 100}).text)
    assert (state.status, state.name, state.error, state.attempts) == ("succeeded", "small", None, 1)
    assert state.created_at <= state.started_at <= state.finished_at
    expected = solve(small_job())
    assert state.result.model_dump(exclude={"solver"}) == expected.model_dump(exclude={"solver"})
    assert (state.result.solver.essop_version, state.result.solver.version) == (version("essop"), version("highspy"))


def test_the_same_job_and_seed_give_the_same_result_whatever_ran_between(service, solved):
    service.finish(small_job(seed=5) | {"uncertainty": {"budget": 1, "deviation": 0.05}})
    assert service.finish(small_job())["result"] | {"solver": None} == solved["result"] | {"solver": None}


def test_the_iteration_log_ends_at_the_results_bounds(service, solved):
    log = service.http.get(f"/jobs/{solved['id']}/iterations").json()["items"]
    assert [entry["iteration"] for entry in log] == list(range(1, solved["result"]["solver"]["iterations"] + 1))
    assert log[-1] == solved["progress"]
    assert log[-1]["upper"] == pytest.approx(solved["result"]["bounds"]["upper"])


def test_the_request_comes_back_with_its_defaults(service, solved):
    request = service.http.get(f"/jobs/{solved['id']}/request").json()
    assert request["options"]["gap"] == 0.005
    assert request["devices"][0]["storage"]["dcdc_rating_kw"] == 250
    assert parse_job(request) == parse_job(small_job())


def test_the_csv_holds_the_schedule(service, solved):
    reply = service.http.get(f"/jobs/{solved['id']}/schedule.csv")
    assert reply.headers["content-type"].startswith("text/csv")
    rows, device = list(csv.DictReader(io.StringIO(reply.text))), solved["result"]["devices"][0]
    assert [row["timestamp"] for row in rows] == solved["result"]["timestamps"]
    for column, values in {
        "terminal_0.on": device["terminals"][0]["on"],
        "terminal_1.q_kvar": device["terminals"][1]["q_kvar"],
        "storage.p_kw": device["storage"]["p_kw"],
        "storage.soc_end_kwh": device["storage"]["soc_kwh"][1:],
    }.items():
        assert [float(row[f"es-sop.{column}"]) for row in rows] == pytest.approx(list(map(float, values)), abs=1e-6)


@pytest.mark.parametrize("name", ["=1+1", " @SUM(A1)", "a;-2", 'b,"+3'])
def test_an_id_cannot_become_a_formula_in_a_spreadsheet(service, name):
    job = small_job()
    job["devices"][0]["id"] = name
    text = service.http.get(f"/jobs/{service.finish(job)['id']}/schedule.csv").text
    for delimiter in ",;":
        header = next(csv.reader(io.StringIO(text), delimiter=delimiter))
        assert not any(cell.lstrip(' "').startswith(tuple("=+-@")) for cell in header)
    assert next(csv.reader(io.StringIO(text)))[2].replace("'", "") == f"{name}.terminal_0.on"


def test_an_infeasible_job_keeps_its_whole_error_and_has_no_schedule(embedded, service):
    state = service.finish(overloaded_job())
    with pytest.raises(InfeasibleError) as direct:
        solve(overloaded_job())
    assert (state["status"], state["result"]) == ("infeasible", None)
    assert state["error"] == direct.value.error.model_dump(mode="json")
    assert state["error"]["violations"][0]["element"] == "town-cable" and state["error"]["unsafe_schedule"]
    assert "infeasible" in problem(service.http.get(f"/jobs/{state['id']}/schedule.csv"), 409)["detail"]
    assert embedded.sql("SELECT * FROM terminal_schedules WHERE job_id = :id", id=state["id"]) == []


def test_a_study_has_a_result_but_no_schedule(embedded, service):
    state = service.finish(small_job() | {"study": {"kind": "budget_sweep", "budgets": [0, 1]}})
    assert [row.budget for row in JobState(**state).result.rows] == [0, 1]
    assert "study" in problem(service.http.get(f"/jobs/{state['id']}/schedule.csv"), 409)["detail"]
    assert embedded.sql("SELECT * FROM terminal_schedules WHERE job_id = :id", id=state["id"]) == []


def test_an_automatic_budget_is_a_day_ahead_job(embedded, service):
    state = service.finish(
        small_job(risk_samples=200) | {"uncertainty": {"budget": "auto", "deviation": 0.1, "target_pocv": 0.2}}
    )
    assert state["result"]["budget_choice"]["target_pocv"] == 0.2
    assert embedded.sql("SELECT lane FROM jobs WHERE id = :id", id=state["id"]) == [("day-ahead",)]


@pytest.mark.parametrize("padding", [0, 100_000], ids=["in a thread", "in a helper process"])
def test_a_bad_job_gets_every_fault_and_is_not_stored(service, padding):
    job = small_job(gapp=0.1)
    job["network"]["branches"][1]["to_bus"] = "nowhere"
    newest = service.http.get("/jobs?limit=1").json()["items"]
    faults = problem(service.http.post("/jobs", content=json.dumps(job) + " " * padding), 422)["faults"]
    assert {"options.gapp", "network.branches[1].to_bus"} <= {fault["field"] for fault in faults}
    assert service.http.get("/jobs?limit=1").json()["items"] == newest


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b"null", b"\xff\xfe\x00", b'{"name": "\\u0000"}', b'{"name": NaN}'])
def test_a_body_that_is_no_job_is_refused(service, body):
    assert problem(service.http.post("/jobs", content=body), 422)["faults"]


def test_a_job_saved_on_windows_is_read_as_curl_sends_it(service):
    body = json.dumps(quick_job() | {"name": "Tŷ Gwyn"}, ensure_ascii=False).encode("utf-16")
    reply = service.http.post("/jobs", content=body, headers={"Content-Type": "application/x-www-form-urlencoded"})
    assert service.finish(reply.json()["id"])["name"] == "Tŷ Gwyn"


def test_racing_posts_with_one_idempotency_key_give_one_job(service):
    headers = {"Idempotency-Key": str(uuid.uuid4())}
    with ThreadPoolExecutor(8) as pool:
        (job_id,) = set(pool.map(lambda _: service.submit(quick_job(), headers=headers), range(8)))
    finished = service.finish(job_id)
    assert service.http.post("/jobs", content=json.dumps(quick_job(), indent=2), headers=headers).json() == finished
    problem(service.http.post("/jobs", json=quick_job(seed=1), headers=headers), 409)


def test_the_list_is_newest_first_paged_and_filtered(service):
    ids = [service.finish(job)["id"] for job in (quick_job(), overloaded_job(), quick_job())]
    first = service.http.get("/jobs", params={"limit": 2}).json()
    second = service.http.get("/jobs", params={"limit": 1, "before": first["next"]}).json()
    assert [item["id"] for item in first["items"] + second["items"]] == ids[::-1]
    infeasible = service.http.get("/jobs", params={"status": "infeasible", "limit": 500}).json()
    assert (infeasible["items"][0]["id"], infeasible["next"]) == (ids[1], None)
    assert {item["status"] for item in infeasible["items"]} == {"infeasible"}


@pytest.mark.parametrize("query", ["limit=0", "limit=many", "status=done", "before=yesterday"])
def test_a_bad_parameter_is_named(service, query):
    (fault,) = problem(service.http.get(f"/jobs?{query}"), 422)["faults"]
    assert fault["field"] == query.partition("=")[0]


@pytest.mark.parametrize("path", [f"/jobs/{uuid.UUID(int=1)}", "/jobs/%00", "/jobs/x/iterations", "/nowhere"])
def test_what_does_not_exist_is_a_404(service, path):
    problem(service.http.get(path), 404)


def test_a_finished_job_cannot_be_cancelled_but_can_be_deleted(service):
    path = f"/jobs/{service.finish(quick_job())['id']}"
    problem(service.http.post(f"{path}/cancel"), 409)
    assert service.http.get(path).json()["status"] == "succeeded"
    assert service.http.delete(path).status_code == 204
    problem(service.http.get(path), 404)
    problem(service.http.delete(path), 404)


def test_many_waiting_polls_hold_up_nothing_and_all_hear_of_the_end(service, solved):
    solver = service.solver()
    solver.suspend()
    try:
        path = f"/jobs/{service.submit(quick_job())}"
        assert service.http.get(path, params={"wait": 0.05}).json()["finished_at"] is None
        problem(service.http.delete(path), 409)
        # More than the API has threads or database connections.
        with ThreadPoolExecutor(60) as pool:
            polls = [pool.submit(service.http.get, path, params={"wait": 100}) for _ in range(60)]
            time.sleep(0.5)
            assert service.state(solved["id"]) == solved
            assert not any(poll.done() for poll in polls)
            solver.resume()
            assert {poll.result().json()["status"] for poll in polls} == {"succeeded"}
    finally:
        solver.resume()


@pytest.mark.slow
def test_a_large_job_is_parsed_outside_the_api_process(service):
    job = small_job()
    job["forecast"]["loads"] += [{"bus": "town", "p_kw": [0.001] * 6}] * 50_000 + [{"bus": "nowhere", "p_kw": 1}]
    api = service.family()[0]

    def cpu_s(processes):
        return sum(process.cpu_times().user for process in processes)

    before = cpu_s([api]), cpu_s(api.children())
    assert "nowhere" in problem(service.http.post("/jobs", json=job), 422)["detail"]
    assert cpu_s([api]) - before[0] < (cpu_s(api.children()) - before[1]) / 2


def test_metrics_count_outcomes_and_times(service):
    def read():
        families = text_string_to_metric_families(service.http.get("/metrics").text)
        return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}

    service.finish(quick_job())
    before, state, after = read(), service.finish(quick_job()), read()
    created, started, finished = (datetime.fromisoformat(state[f"{n}_at"]) for n in ("created", "started", "finished"))
    for metric, growth in {
        ("essop_jobs_finished_total", "day-ahead", "succeeded"): 1,
        ("essop_jobs_finished_total", "day-ahead", "failed"): 0,
        ("essop_job_solving_seconds_bucket", "+Inf", "day-ahead"): 1,
        ("essop_job_solving_seconds_sum", "day-ahead"): (finished - started).total_seconds(),
        ("essop_job_waiting_seconds_sum", "day-ahead"): (started - created).total_seconds(),
    }.items():
        assert after[metric] - before[metric] == pytest.approx(growth)
    assert (after["essop_workers", "day-ahead"], after["essop_jobs_queued", "day-ahead"]) == (1, 0)


def test_the_log_follows_a_job_by_its_id(service, solved):
    service.finish(quick_job())
    messages = {record["message"] for record in service.records() if record.get("job_id") == solved["id"]}
    assert messages == {"job accepted", "job started", "job finished"}


def test_readiness_names_each_part(service):
    assert service.http.get("/healthz").json() == {"status": "ok"}
    state = service.wait_until_ready().http.get("/readyz").json()
    assert (state["database"], state["broker"], state["workers"]) == ("ok", "not_used", 1)
    assert state["schema_version"] == state["expected_schema_version"]
