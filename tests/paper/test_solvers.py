"""Real Gurobi under the licence in its wheel, and what a user is told when a solver cannot run."""

import json
import os
import subprocess
import sys

import pytest

from solver_core import InfeasibleError, SolveError, example_job, solve, solvers
from solver_core.schema.job import Options
from tests.paper.tiny_jobs import AGREEING, exporting, overloaded, tiny, using

restricted_licence = pytest.mark.skipif(solvers.gurobi_is_unrestricted(), reason="Gurobi has a full licence here")


@pytest.fixture
def solve_elsewhere(tmp_path):
    """Runs a job in a new process, since Gurobi reads its licence once, and gives the result or error as a dict."""

    def run(job, prelude="", **environment):
        (tmp_path / "job.json").write_text(json.dumps(job))
        script = (
            f"import sys\n{prelude}\nfrom app.cli import main\nsys.exit(main(['solve', 'job.json', '-o', 'out.json']))"
        )
        command = [sys.executable, "-c", script]
        done = subprocess.run(command, cwd=tmp_path, env=os.environ | environment, capture_output=True, text=True)
        assert "Traceback" not in done.stderr
        return json.loads((tmp_path / "out.json").read_text())

    return run


@pytest.mark.parametrize("job", [*AGREEING.values(), exporting(), example_job("small") | {"options": {}}])
def test_the_fast_method_gives_the_same_bounds_on_gurobi_and_highs(job):
    gurobi, highs = (solve(using(job, "fast", solver)) for solver in ("gurobi", "highs"))

    assert (gurobi.solver.name, gurobi.termination, gurobi.bounds.proved) == ("gurobi", "optimal", True)
    assert max(gurobi.bounds.lower, highs.bounds.lower) <= min(gurobi.bounds.upper, highs.bounds.upper) + 1e-6


def test_gurobi_explains_an_infeasible_job():
    with pytest.raises(InfeasibleError) as caught:
        solve(using(overloaded(), "fast", "gurobi"))
    assert (caught.value.error.proved, caught.value.error.violations[0].element) == (True, "grid-a1")


@restricted_licence
@pytest.mark.parametrize(("method", "open_solver"), [("fast", "highs"), ("paper", "scip")])
def test_auto_takes_gurobi_only_under_an_unrestricted_licence(method, open_solver, monkeypatch):
    assert solvers.choose_solver(Options(method=method)) == open_solver
    # With a probe that the wheel's licence allows, that licence looks like a full one.
    monkeypatch.setattr(solvers, "_BEYOND_RESTRICTED_LICENCE", 2000)
    monkeypatch.setattr(solvers, "gurobi_is_unrestricted", solvers.gurobi_is_unrestricted.__wrapped__)
    assert solvers.choose_solver(Options(method=method)) == "gurobi"


@restricted_licence
@pytest.mark.parametrize("method", ["fast", "paper"])
def test_a_model_too_large_for_the_licence_says_what_to_do(method):
    job = example_job("small")
    job["prices"]["per_mwh"] *= 40
    job["forecast"]["profiles"] = {name: values * 40 for name, values in job["forecast"]["profiles"].items()}
    with pytest.raises(SolveError, match=r"GRB_LICENSE_FILE.*'auto'") as caught:
        solve(job | {"options": {"method": method, "solver": "gurobi"}})
    assert caught.value.error.code == "licence_too_small"


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_a_bad_licence_file_says_what_to_do(method, solve_elsewhere, tmp_path):
    outcome = solve_elsewhere(using(tiny(), method, "gurobi"), GRB_LICENSE_FILE=str(tmp_path / "absent.lic"))
    assert outcome["error"]["code"] == "solver_unavailable"
    assert "GRB_LICENSE_FILE" in outcome["error"]["message"]


@pytest.mark.parametrize(
    ("method", "solver", "package"),
    [("fast", "gurobi", "gurobipy"), ("paper", "gurobi", "gurobipy"), ("paper", "scip", "pyscipopt")],
)
def test_a_missing_solver_says_what_to_install(method, solver, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(SolveError, match=f"pip install {package}") as caught:
        solve(using(tiny(), method, solver))
    assert caught.value.error.code == "solver_unavailable"


def test_the_default_job_needs_neither_gurobi_nor_scip(solve_elsewhere):
    outcome = solve_elsewhere(tiny(), prelude="sys.modules.update(gurobipy=None, pyscipopt=None)")
    assert (outcome["termination"], outcome["solver"]["name"]) == ("optimal", "highs")
