"""The command line, run as a user runs it."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest

from app.cli import main
from app.terminal import print_outcome
from harness.deployment import ESSOP
from solver_core import Result, solve
from tests.service.support import overloaded_job, small_job


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def save(job):
        (tmp_path / "job.json").write_text(json.dumps(job))
        return "job.json"

    return save


def modules_loaded_by(code):
    listing = subprocess.run(
        [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"], capture_output=True, text=True, check=True
    )
    return {name.partition(".")[0] for name in listing.stdout.split()}


def test_help_loads_no_library():
    loaded = modules_loaded_by("import essop.__main__; from app.cli import build_parser; build_parser().format_help()")
    assert loaded - modules_loaded_by("") - sys.stdlib_module_names == {"app", "essop"}


def test_the_api_loads_no_solver():
    loaded = modules_loaded_by("import app.http.server, app.http.demo, app.http.api; app.http.api.openapi_document()")
    assert "fastapi" in loaded and not loaded & {"pyomo", "highspy", "gurobipy", "pyscipopt", "worker"}


def test_solve_prints_a_summary_and_writes_its_files(save, tmp_path, capsys):
    assert main(["solve", save(small_job()), "-o", "r.json", "--csv", "s.csv", "--report", "r.html"]) == 0
    result, printed = Result.model_validate_json((tmp_path / "r.json").read_bytes()), capsys.readouterr()
    assert result.devices == solve(small_job()).devices
    assert f"{result.bounds.upper:.2f} GBP" in printed.out and "optimal" in printed.out
    assert f"{result.devices[0].terminals[0].p_kw[4]:.1f}" in printed.out
    assert printed.err == ""
    assert len((tmp_path / "s.csv").read_text().splitlines()) == 7
    assert "es-sop" in (tmp_path / "r.html").read_text()


def test_the_summary_shows_the_levers_in_use_and_their_costs(capsys):
    result = solve(small_job()).model_dump()
    result["cost"] |= {"curtailment": 1.25, "wear": 0.5}
    caps = {"bus": "a", "curtailed_kw": [0] * 6}
    result["curtailment"] = [
        caps | {"id": "farm", "cap_kw": [None] * 5 + [0]},
        caps | {"id": "idle", "cap_kw": [None] * 6},
    ]
    result["flexibility"] = [{"id": "cold-store", "bus": "a", "kw": [0] * 5 + [42.5]}]
    print_outcome(Result(**result))
    shown = capsys.readouterr().out
    assert ", curtailment 1.25, wear 0.50)" in shown and "farm" in shown and "idle" not in shown
    assert ["0.0", "42.5"] in [line.split()[2:] for line in shown.splitlines()]


def test_solve_works_in_a_pipe_and_takes_another_budget(deploy):
    done = deploy().run("solve", "-", "-o", "-", "--budget", "0", input=json.dumps(small_job()))
    expected = solve(small_job() | {"uncertainty": {"budget": 0, "deviation": 0.1}})
    assert json.loads(done.stdout)["bounds"] == expected.bounds.model_dump()


def test_solve_shows_progress_on_a_terminal(save):
    screen, terminal = pty.openpty()
    command = [ESSOP, "solve", save(small_job())]
    shown = b""
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        with suppress(OSError):
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    assert shown.index(b"iteration 1: ") < shown.index(b"Worst case")


def test_an_infeasible_job_exits_3_and_leaves_no_older_schedule(save, tmp_path, capsys):
    for name in ("r.json", "s.csv"):
        (tmp_path / name).write_text("yesterday's schedule")
    assert main(["solve", save(overloaded_job()), "-o", "r.json", "--csv", "s.csv"]) == 3
    assert "town-cable" in capsys.readouterr().err
    assert list(json.loads((tmp_path / "r.json").read_text())) == ["error"]
    assert (tmp_path / "s.csv").read_text() == ""


@pytest.mark.parametrize(
    ("job", "arguments", "words"),
    [
        (small_job(gapp=1, seed=-1), [], ["2 faults", "options.gapp", "options.seed"]),
        ([], ["--budget", "2"], ["must be an object"]),
        (small_job(), ["-o", "missing/r.json"], ["missing/r.json", "No such file"]),
        (small_job(), ["--report", "."], ["Is a directory"]),
        (small_job(), ["-o", "./job.json"], ["would overwrite"]),
    ],
)
def test_bad_input_exits_2_with_the_cause(save, tmp_path, capsys, job, arguments, words):
    assert main(["solve", save(job), *arguments]) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in words), message
    assert json.loads((tmp_path / "job.json").read_text()) == job


@pytest.mark.parametrize(
    ("job", "exit_code"),
    [(small_job(), 0), (overloaded_job(), 3), (small_job() | {"devices": 2 * small_job()["devices"]}, 2)],
)
def test_an_id_cannot_drive_the_terminal_or_forge_a_line(save, capsys, job, exit_code):
    forged, text = "[red]\x1b[2J\nResult\u202e\u2028\u2067", json.dumps(job)
    for name in ("es-sop", "town-cable", job["devices"][0]["terminals"][0]["bus"]):
        text = text.replace(json.dumps(name), json.dumps(name + forged))
    assert main(["solve", save(json.loads(text))]) == exit_code
    shown = "".join(capsys.readouterr())
    assert r"[red]\x1b[2J\nResult\u202e\u2028\u2067" in shown
    assert not set(shown) & set("\x1b\u202e\u2028\u2067")
    assert sum(line.strip().startswith("Result") for line in shown.splitlines()) == (exit_code == 0)


@pytest.mark.parametrize(
    ("name", "value", "command", "words"),
    [
        ("ESSOP_MAX_BUSES", "many", "migrate", "ESSOP_MAX_BUSES: must be a valid integer"),
        ("ESSOP_MAX_BUSSES", "5", "migrate", "did you mean ESSOP_MAX_BUSES"),
        ("ESSOP_DATABASE_URL", "mysql://user:secret@localhost/essop", "migrate", "must be postgresql://"),
        ("ESSOP_DATABASE_URL", "postgresql://user:top@secret@localhost/essop", "migrate", "percent-encode"),
        ("ESSOP_DATABASE_URL", "sqlite:///:memory:", "migrate", "sqlite:///FILE"),
        ("ESSOP_BROKER_URL", "redis://:secret/x@localhost", "migrate", "percent-encode"),
        ("ESSOP_BROKER_URL", "rediss://:secret@localhost?ssl_cert_reqs=true", "migrate", "must be required"),
        ("ESSOP_TRUSTED_PROXIES", "nginx", "migrate", "ESSOP_TRUSTED_PROXIES: must be * or IP addresses"),
        ("ESSOP_BROKER_URL", "", "worker", "set ESSOP_BROKER_URL"),
    ],
)
def test_a_wrong_setting_is_named_but_not_shown(monkeypatch, tmp_path, capsys, name, value, command, words):
    monkeypatch.setenv("ESSOP_DATA_DIR", str(tmp_path))
    monkeypatch.setenv(name, value)
    assert main([command]) == 2
    message = capsys.readouterr().err
    assert words in message and "secret" not in message
