"""`essop submit`, and the examples in docs/client.md."""

import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from app.cli import main
from harness.deployment import ESSOP
from solver_core import Result
from tests.service.support import overloaded_job, quick_job, slow_study, small_job

MANUAL = Path(__file__).parents[2] / "docs" / "client.md"


@pytest.fixture
def submit(tmp_path, monkeypatch, capsys):
    """Gives the exit code, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def submit(job, *arguments):
        Path("job.json").write_text(json.dumps(job))
        return main(["submit", "job.json", *arguments]), *capsys.readouterr()

    return submit


def examples(language):
    return re.findall(rf"^```{language}\n(.*?)^```", MANUAL.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
def test_the_shell_examples_run_as_printed(keyed, tmp_path):
    if not (shutil.which("curl") and shutil.which("jq")):
        pytest.skip("curl or jq is not on the PATH")
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", "\n".join(examples("sh"))],
        env=os.environ | {"PATH": f"{Path(ESSOP).parent}{os.pathsep}{os.environ['PATH']}"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    state = json.loads((tmp_path / "state.json").read_bytes())
    for words in ('"proved": true', '{"iteration":1,', "twon", "\ncancelled\n", f"{state['id']}\tsucceeded\tsmall"):
        assert words in done.stdout
    assert (
        Result.model_validate_json((tmp_path / "result.json").read_bytes()).cost.total
        == state["result"]["cost"]["total"]
    )
    assert (tmp_path / "day.csv").read_bytes() == (tmp_path / "schedule.csv").read_bytes()
    for name in ("report.html", "day.html"):
        assert "The bounds at each iteration" in (tmp_path / name).read_text(encoding="utf-8")


def test_the_python_example_runs_as_printed(capsys):
    (example,) = examples("python")
    exec(example, {})
    assert capsys.readouterr().out.startswith("succeeded [")


def test_the_summary_or_the_json_goes_to_standard_output(submit, keyed, monkeypatch):
    monkeypatch.setenv("ESSOP_URL", "overridden")
    code, out, err = submit(quick_job(), "--url", keyed.url)
    assert code == 0 and "keeps its limits, proved" in out and f"{keyed.url}/jobs/" in err
    code, out, _ = submit(quick_job(), "--url", f"{keyed.url}/", "-o", "-")
    assert code == 0 and Result.model_validate_json(out).bounds.proved


def test_an_infeasible_job_exits_3_and_leaves_no_old_schedule(submit):
    Path("day.csv").write_text("yesterday")
    code, _, err = submit(overloaded_job(), "--csv", "day.csv", "--report", "day.html")
    assert code == 3 and "town-cable" in err
    assert Path("day.csv").read_text() == "" and "Where and when" in Path("day.html").read_text(encoding="utf-8")


def test_a_job_that_outlasts_the_wait_goes_on_and_can_be_rejoined(submit, keyed):
    code, _, err = submit(slow_study(), "--timeout", "0.1", "-o", "result.json")
    assert code == 1 and json.loads(Path("result.json").read_bytes())["error"]["code"] == "still_running"
    rejoin = err.split()[-2:]
    code, out, _ = submit(slow_study(), "--no-wait", *rejoin)
    assert code == 0 and f"/jobs/{out.strip()}" in err
    keyed.http.post(f"/jobs/{out.strip()}/cancel").raise_for_status()
    code, _, err = submit(slow_study(), *rejoin)
    assert code == 1 and "cancelled" in err


def test_ctrl_c_leaves_the_job_running(keyed, tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(slow_study()))
    with subprocess.Popen([ESSOP, "submit", "job.json"], cwd=tmp_path, stderr=subprocess.PIPE) as run:
        job_id = run.stderr.readline().decode().strip().rpartition("/")[2]
        run.send_signal(signal.SIGINT)
        assert run.wait(60) == 130 and b"--idempotency-key" in run.stderr.read()
    assert keyed.state(job_id)["status"] in ("queued", "running")
    keyed.http.post(f"/jobs/{job_id}/cancel").raise_for_status()


def test_an_outage_and_a_missing_key_are_explained(submit, proxy, monkeypatch):
    proxy.afterwards = (503, {})
    code, _, err = submit(small_job(), "--url", proxy.url, "--retry-for", "0")
    assert code == 1 and "answered 503" in err and proxy.requests[0][1] in err
    monkeypatch.delenv("ESSOP_API_KEY")
    code, _, err = submit(small_job())
    assert code == 1 and "ESSOP_API_KEY" in err


@pytest.mark.parametrize(
    ("job", "arguments", "words"),
    [
        (small_job(gap=-1), [], "options.gap"),
        (small_job(risk_samples=10**9), [], "options.risk_samples"),
        (small_job(), ["--url", "127.0.0.1:8000"], "http://"),
        (small_job(), ["--idempotency-key", "é"], "idempotency key"),
        (small_job(), ["--no-wait", "-o", "result.json"], "--no-wait"),
        (small_job(), ["-o", "missing/result.json"], "No such file"),
    ],
)
def test_bad_input_exits_2_and_queues_nothing(submit, jobs_named, job, arguments, words):
    code, _, err = submit(job | {"name": "bad input"}, *arguments)
    assert code == 2 and words in err
    assert jobs_named("bad input") == []


def test_the_examples_of_a_days_work_run(keyed):
    examples = re.findall(r"^```python\n(.*?)^```", MANUAL.with_name("daily.md").read_text(), re.DOTALL | re.MULTILINE)
    names = {}
    exec("\n".join(examples), names)
    with names["client"]:
        assert names["afternoon"].result.devices[0].storage.soc_kwh[0] == pytest.approx(610)
