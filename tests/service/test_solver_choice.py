"""The solver `auto` through a Gurobi licence that comes and goes."""

import json

import gurobipy
import pytest

import solver_core.linear.gurobi  # noqa: F401  Its annotations need the real classes, which the tests replace.
from app.exits import EXIT_INTERRUPTED
from solver_core import SolveError, run, solve, solvers
from tests.service.support import small_job


@pytest.fixture
def licence(monkeypatch):
    """The wheel's licence, made to look like a full one, on a server that can be down."""

    class Licence:
        is_down, refusals = False, 0

    real = gurobipy.Env

    def environment(*arguments, **options):
        if Licence.is_down:
            Licence.refusals += 1
            raise gurobipy.GurobiError(gurobipy.GRB.Error.NO_LICENSE, "The token server does not answer")
        return real(*arguments, **options)

    monkeypatch.setattr(gurobipy, "Env", environment)
    monkeypatch.setattr(solvers, "_BEYOND_RESTRICTED_LICENCE", 2000)
    monkeypatch.setattr(solvers, "_next_probe_at", solvers._next_probe_at)
    solvers.gurobi_is_unrestricted.cache_clear()
    yield Licence
    solvers.gurobi_is_unrestricted.cache_clear()


def test_a_failed_probe_is_tried_again(licence):
    licence.is_down = True
    assert solve(small_job()).solver.name == "highs"
    licence.is_down = False
    assert solve(small_job()).solver.name == "gurobi"


def test_a_slow_probe_is_not_repeated_for_every_job(licence, monkeypatch):
    monkeypatch.setattr(solvers, "_QUICK_PROBE_S", 0)
    monkeypatch.setattr(solvers, "_PAUSE_PER_PROBE", 1e9)
    licence.is_down = True
    assert ([solve(small_job()).solver.name for _ in range(2)], licence.refusals) == (["highs"] * 2, 1)


def test_auto_falls_back_in_a_later_outage_but_a_named_solver_does_not(licence, monkeypatch):
    assert solve(small_job()).solver.name == "gurobi"

    def refuse(*_, **__):
        raise gurobipy.GurobiError(gurobipy.GRB.Error.NO_LICENSE, "The token server does not answer")

    monkeypatch.setattr(gurobipy, "Model", refuse)
    result = solve(small_job())
    assert (result.solver.name, result.termination) == ("highs", "optimal")
    assert len(run(small_job() | {"study": {"kind": "budget_sweep", "budgets": [0, 1]}}).rows) == 2
    with pytest.raises(SolveError, match="no valid licence"):
        solve(small_job(solver="gurobi"))


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_ctrl_c_under_gurobi_is_an_interruption(monkeypatch, essop, tmp_path, method):
    class Interrupted(gurobipy.Model):
        def optimize(self, *_):
            """What Gurobi's own handler of the signal does."""
            super().optimize(lambda model, _where: model.terminate())

    monkeypatch.setattr(gurobipy, "Model", Interrupted)
    (path := tmp_path / "job.json").write_text(json.dumps(small_job(solver="gurobi", method=method)))
    done = essop("solve", path)
    assert (done.returncode, done.stdout) == (EXIT_INTERRUPTED, "") and "magnitude" not in done.stderr
