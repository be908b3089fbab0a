"""Every study over HTTP and from the command line, against the same study in this process."""

import json

import pytest

from app.cli import main
from solver_core import run, solve
from tests.studies.study_jobs import changed, congested

JOB = congested(risk_samples=100)


def timeless(value):
    if isinstance(value, dict):
        return {name: timeless(inner) for name, inner in value.items() if not name.endswith("seconds")}
    return [timeless(inner) for inner in value] if isinstance(value, list) else value


@pytest.fixture(scope="module")
def morning():
    return solve(JOB).model_dump(mode="json")


@pytest.fixture(params=["sweep", "loss-models", "stochastic", "evaluate", "auto-budget"])
def case(request, morning):
    """A study's job, and the arguments that make it from JOB."""
    section, fields, arguments = {
        "sweep": ("study", {"kind": "budget_sweep", "budgets": [0, 2]}, "--budgets 0 2"),
        "loss-models": ("study", {"kind": "loss_models", "storage_efficiency": 0.9}, "--storage-efficiency 0.9"),
        "stochastic": ("study", {"kind": "stochastic", "scenarios": [3], "runs": 2}, "--scenarios 3 --runs 2"),
        "evaluate": ("study", {"kind": "evaluation", "devices": morning["devices"]}, "morning.json"),
        "auto-budget": ("uncertainty", {"budget": "auto", "target_pocv": 0.3}, "--target-pocv 0.3"),
    }[request.param]
    return changed(JOB, **{section: fields}), ["study", request.param, "job.json", *arguments.split()]


@pytest.fixture
def files(tmp_path, monkeypatch, morning):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.json").write_text(json.dumps(JOB))
    (tmp_path / "morning.json").write_text(json.dumps(morning))
    return tmp_path


@pytest.mark.slow
def test_over_http(case, service):
    job, log = case[0], []
    expected, state = run(job, log.append), service.finish(job)

    assert state["status"] == "succeeded"
    assert timeless(state["result"]) == timeless(expected.model_dump(mode="json"))
    stored = service.http.get(f"/jobs/{state['id']}/iterations").json()["items"]
    assert timeless(stored) == timeless([iteration.model_dump() for iteration in log]) != []
    assert service.http.get(f"/jobs/{state['id']}/report").status_code == 200


def test_from_the_command_line(case, files, capsys):
    job, arguments = case
    assert main([*arguments, "-o", "out.json"]) == 0

    expected, printed = run(job), capsys.readouterr().out
    assert timeless(json.loads((files / "out.json").read_text())) == timeless(expected.model_dump(mode="json"))
    if "study" in job:
        table = expected.table()
        assert all(len(row) == len(table.headers) for row in table.rows)
        assert all(cell in printed for row in table.rows for cell in row[:5])
    else:
        assert "1, chosen for a risk" in printed


def test_an_unsafe_schedule_exits_3_and_may_come_as_a_jobs_state(files, morning, capsys):
    (files / "state.json").write_text(json.dumps({"status": "succeeded", "result": morning}))
    assert main(["study", "evaluate", "job.json", "state.json", "--budget", "2"]) == 3
    assert "grid-a1, step 1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate job.json failed.json", "holds no schedule"),
        ("evaluate job.json morning.json -o morning.json", "would be overwritten"),
        ("evaluate job.json cut.json", "cut.json: "),
        ("sweep job.json --budgets 1 -2", "study.budgets[1]"),
        ("stochastic job.json --runs 0", "study.runs"),
        ("loss-models job.json --converter-efficiency 97", "study.converter_efficiency"),
        ("auto-budget job.json", "uncertainty.target_pocv"),
    ],
)
def test_bad_input_exits_2(arguments, message, files, capsys):
    (files / "failed.json").write_text(json.dumps({"result": None, "error": {"code": "infeasible"}}))
    (files / "cut.json").write_text('{"devices": [')
    assert main(["study", *arguments.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_misspelt_field_is_refused_over_http(service):
    reply = service.http.post("/jobs", json=JOB | {"study": {"kind": "budget_sweep", "budget": [1]}})
    (fault,) = reply.json()["faults"]
    assert (reply.status_code, fault["field"]) == (422, "study.budget")
    assert "'budgets'" in fault["message"]
