"""The wheel, the pins and the compose file."""

import json
import re
import signal
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from app.settings import Settings, variable
from harness.deployment import is_alive, until
from tests.service.support import problem, quick_job, redirect_scheme

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


@pytest.mark.slow
def test_the_wheel_alone_migrates_and_runs_the_demo_until_ctrl_c(deploy, tmp_path, monkeypatch):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    # Ahead of the checkout, so that a file that the wheel lacks is missed.
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    where = "for name in ('essop', 'app', 'migrations', 'solver_core', 'worker'): print(__import__(name).__file__)"
    origins = subprocess.check_output([sys.executable, "-P", "-c", where], text=True).split()
    assert origins and all(Path(origin).is_relative_to(tmp_path) for origin in origins)

    deployment = deploy()
    service = deployment.serve("--demo")
    until(lambda: "Ctrl-C" in service.output())
    (job,) = service.http.get("/jobs").json()["items"]
    assert f"{service.state(job['id'])['result']['bounds']['upper']:.2f} GBP" in service.output()
    assert f"{service.url}/jobs/{job['id']}/report" in service.output()
    assert service.http.get(f"/jobs/{job['id']}/report").status_code == 200

    clash = deployment.run("serve", "--port", service.http.base_url.port)
    assert clash.returncode == 1 and "in use" in clash.stderr
    assert deployment.call("purge", "--older-than-days", "0").stdout == "Deleted 1 job.\n"

    family = service.family()
    service.popen.send_signal(signal.SIGINT)
    assert service.popen.wait(60) == 0
    until(lambda: not any(map(is_alive, family)), timeout_s=10)
    assert "Traceback" not in service.output()


def test_every_dependency_is_pinned_by_name_and_version_alone():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", line) for line in lines)
    pins = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        for requirement in map(Requirement, group):
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_operations_page_gives_every_setting_and_its_default():
    page = (ROOT / "docs/operations.md").read_text()
    documented = dict(re.findall(r"^\| `(ESSOP_\w+)` \| (.*?) \|", page, re.MULTILINE))
    assert set(documented) == set(map(variable, Settings.model_fields))
    for name, field in Settings.model_fields.items():
        if isinstance(field.default, int | float):
            assert documented[variable(name)].replace(",", "") == json.dumps(field.default)


def test_compose_has_no_default_password_and_publishes_only_the_api():
    assert [name for name, service in COMPOSE.items() if "ports" in service] == ["api"]
    assert {name for name, service in COMPOSE.items() if "healthcheck" not in service} == {"migrate"}
    uses = re.findall(r"\$\{\w*PASSWORD(..)", json.dumps(COMPOSE))
    assert len(uses) > 4 and set(uses) == {":?"}
    assert re.search(r"^USER [1-9]", (ROOT / "Dockerfile").read_text(), re.MULTILINE)


@pytest.mark.slow
def test_the_compose_commands_and_health_checks_work_as_plain_processes(deploy, monkeypatch):
    deployment = deploy("celery")
    # A part of loopback stands for Docker's network.
    proxies = COMPOSE["api"]["environment"]["FORWARDED_ALLOW_IPS"]
    monkeypatch.setenv("FORWARDED_ALLOW_IPS", proxies.replace("172.16.0.0/12", "127.16.0.0/12"))

    def arguments(name):
        program, *rest = COMPOSE[name]["command"]
        assert program == "essop"
        # Loopback under a spelling that the service takes for an outside address.
        return [word.replace("0.0.0.0", "127.1") for word in rest]

    def is_healthy(name, port=0):
        _, _, *words = (word.replace(":8000", f":{port}") for word in COMPOSE[name]["healthcheck"]["test"])
        return subprocess.call([sys.executable, *words], env=deployment.environment(), stderr=subprocess.DEVNULL) == 0

    assert "essop migrate" in deployment.run(*arguments("api"), "--port", 0).stderr
    assert deployment.run(*arguments("migrate")).returncode == 0
    key = deployment.call("keys", "create", "operator").stdout.strip()
    api = deployment.serve(*arguments("api")[1:])
    api.http.headers["Authorization"] = f"Bearer {key}"
    job_id = api.submit(quick_job())
    assert redirect_scheme(api, "127.17.0.1") == "https"
    assert is_healthy("api", api.http.base_url.port) and not is_healthy("worker")
    assert problem(api.http.get("/readyz"), 503)["workers"] == 0
    deployment.worker(*arguments("worker")[1:])
    assert api.finish(job_id)["status"] == "succeeded"
    assert is_healthy("worker") and api.http.get("/readyz").json()["broker"] == "ok"
