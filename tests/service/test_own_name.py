"""essop in a project that has its own `app/`, `worker.py` and `migrations/`."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

import app.client
import essop
import solver_core
from harness.deployment import ESSOP, Deployment, celery_settings
from tests.service.support import quick_job, small_job

PACKAGES = ("app/__init__.py", "app/cli.py", "app/client.py", "migrations/__init__.py", "migrations/env.py")
LIBRARIES = ("solver_core", "celery", "celeryconfig", "redis", "queue", "random", "signal", "json", "settings")


def make_project(directory, *more_modules):
    """Each of its modules leaves a mark when it is loaded."""
    for name in (*PACKAGES, "worker.py", *(f"{module}.py" for module in more_modules)):
        (directory / name).parent.mkdir(exist_ok=True)
        (directory / name).write_text(f"open({str(directory / 'loaded')!r}, 'a').write({name!r})\nMINE = True\n")
    return directory


def test_essop_has_every_public_name_and_the_first_imports_give_the_same_objects():
    for module in (solver_core, app.client):
        for name in module.__all__:
            assert name in essop.__all__ and getattr(essop, name) is getattr(module, name)
    assert all(hasattr(essop, name) and name in dir(essop) for name in essop.__all__)
    assert not hasattr(essop, "slove")


@pytest.mark.parametrize("first", ["", "import app, worker"], ids=["essop first", "the user's first"])
@pytest.mark.slow
def test_the_library_and_the_users_own_packages_both_work(tmp_path, service, first):
    script = f"""
{first}
from essop import *
job = parse_job({small_job()!r})
with Client({service.url!r}) as client:
    state = client.wait(client.submit(job).id)
assert isinstance(state, JobState) and state.result.devices == solve(job).devices
assert "es-sop" in render_report(job, state.result)
import app.client, migrations, worker
assert app.client.MINE and migrations.MINE and worker.MINE
"""
    (make_project(tmp_path) / "plan.py").write_text(script)
    environment = os.environ | {"no_proxy": "127.0.0.1"}
    done = subprocess.run([sys.executable, "plan.py"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_type_checker_sees_the_names_beside_the_users_app(tmp_path):
    (make_project(tmp_path) / "plan.py").write_text(
        "import essop\nreveal_type(essop.Client().get('').attempts)\nreveal_type(essop.solve({}).bounds.upper)\n"
        "essop.slove\n"
    )
    # Reading the libraries' own types would take most of the time. All of essop is still read.
    libraries = ("numpy", "scipy", "matplotlib", "pyomo", "highspy", "gurobipy", "httpx", "pydantic", "pydantic_core")
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\n[mypy-{','.join(f'{name}.*' for name in libraries)}]\n"
        "follow_imports = skip\nfollow_imports_for_stubs = true\n"
    )
    command = [sys.executable, "-m", "mypy", "--cache-dir", os.devnull, "plan.py"]
    lines = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout.splitlines()
    assert 'int"' in lines[0] and 'float"' in lines[1] and 'no attribute "slove"' in lines[2], lines
    assert "1 error" in lines[3]


@pytest.mark.parametrize("mode", ["embedded", "celery"])
@pytest.mark.slow
def test_the_command_and_its_children_load_none_of_the_users_modules(request, tmp_path, monkeypatch, mode):
    project = make_project(tmp_path, *LIBRARIES)
    with ExitStack() as stack:
        if mode == "celery":
            request.getfixturevalue("servers")
        settings = stack.enter_context(celery_settings()) if mode == "celery" else {}
        deployment = stack.enter_context(closing(Deployment(project, **settings)))
        monkeypatch.setenv("PYTHONPATH", ".")
        monkeypatch.setenv("CELERY_CONFIG_MODULE", "celeryconfig")
        monkeypatch.setenv("DJANGO_SETTINGS_MODULE", "settings")
        if mode == "celery":
            # The user's own Celery project, whose broker is not ours.
            monkeypatch.setenv("CELERY_BROKER_URL", "memory://")
            deployment.migrate().worker("--lane", "day-ahead")
        api = deployment.serve()
        state = api.finish(quick_job())
        assert state["status"] == "succeeded"
        # A helper process draws it.
        assert api.http.get(f"/jobs/{state['id']}/report").status_code == 200
    assert not (project / "loaded").exists(), (project / "loaded").read_text()


@pytest.mark.parametrize("command", [[ESSOP], [sys.executable, "-m", "essop"]], ids=["essop", "python -m essop"])
@pytest.mark.slow
def test_the_project_may_be_on_the_path_from_elsewhere(tmp_path, command):
    project = make_project(tmp_path, "solver_core")
    (project / "migrations/job.json").write_text(json.dumps(quick_job()))
    done = subprocess.run(
        [*command, "solve", "job.json"],
        cwd=project / "migrations",
        env=os.environ | {"PYTHONPATH": str(project)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "optimal" in done.stdout, done.stderr
    assert not (project / "loaded").exists()
