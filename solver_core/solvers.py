"""Which solver runs a job."""

import math
import time
from functools import cache
from importlib.util import find_spec

from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.job import Options

_PACKAGES = {"highs": "highspy", "gurobi": "gurobipy", "scip": "pyscipopt"}
_OPEN_SOLVERS = {"fast": "highs", "paper": "scip"}
# One more variable than the licence in the gurobipy wheel allows.
_BEYOND_RESTRICTED_LICENCE = 2001
# A licence server that is down can take long to say so. The jobs then spend a tenth of their time on asking, at most.
_QUICK_PROBE_S, _PAUSE_PER_PROBE = 1.0, 9
_next_probe_at = -math.inf


class GurobiFailedError(SolveError):
    """Gurobi would not run, or stopped. Another solver may still succeed."""


def choose_solver(options: Options) -> str:
    """The name of an installed solver. Raises SolveError, saying what to do, if there is none."""
    name: str = options.solver
    if name == "auto":
        name = "gurobi" if _gurobi_is_usable() else open_solver(options)
    if find_spec(_PACKAGES[name]) is None:
        message = f"The solver {name} is not installed. Run `pip install {_PACKAGES[name]}` where the worker runs"
        raise SolveError(
            JobError(code="solver_unavailable", message=f"{message}, or choose another in options.solver.")
        )
    return name


def open_solver(options: Options) -> str:
    """The solver of the job's method that needs no licence."""
    return _OPEN_SOLVERS[options.method]


def _gurobi_is_usable() -> bool:
    global _next_probe_at
    if (began := time.monotonic()) < _next_probe_at:
        return False
    try:
        return gurobi_is_unrestricted()
    except GurobiFailedError:
        if (took_s := time.monotonic() - began) > _QUICK_PROBE_S:
            _next_probe_at = time.monotonic() + _PAUSE_PER_PROBE * took_s
        return False


@cache
def gurobi_is_unrestricted() -> bool:
    """Gurobi names no licence type, so try it on a model that is just too large for the restricted one.

    Any other failure may pass, as a licence server's outage does. It raises GurobiFailedError, which is not cached.
    """
    if find_spec("gurobipy") is None:
        return False
    import gurobipy

    try:
        with gurobipy.Env(params={"OutputFlag": 0}) as environment, gurobipy.Model(env=environment) as model:
            model.addVars(_BEYOND_RESTRICTED_LICENCE)
            model.optimize()
    except gurobipy.GurobiError as error:
        if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
            return False
        raise gurobi_failure(error) from None
    return True


def gurobi_failure(error: Exception) -> GurobiFailedError:
    """What to tell the user about a GurobiError. Its own text can hold licence details, so only its number is kept."""
    from gurobipy import GRB

    number = getattr(error, "errno", None)
    remedy = "Give the worker a full licence (see GRB_LICENSE_FILE), or set options.solver to 'auto'."
    if number == GRB.Error.SIZE_LIMIT_EXCEEDED:
        code, message = "licence_too_small", f"The model is too large for this Gurobi licence. {remedy}"
    elif number == GRB.Error.NO_LICENSE:
        code, message = "solver_unavailable", f"Gurobi found no valid licence. {remedy}"
    else:
        code, message = "solver_error", f"Gurobi stopped with its error {number}."
    return GurobiFailedError(JobError(code=code, message=message))
