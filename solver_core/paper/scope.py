"""What the paper's model has no place for."""

from collections.abc import Iterator

import numpy as np
from pydantic import BaseModel

from solver_core.problem import Problem
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError

# Each is refused unless it is absent, empty or 0.
_FIELDS = {
    *("deviation_up", "deviation_down", "rated_kw", "shared", "curtailment", "flexibility"),
    *("v_deviation_pu", "regulation", "start_cost", "wear_per_mwh", "reserve_kwh"),
}
_CONSTANT_FIELDS = {"v_pu", "max_current_a", "max_loading_percent"}


def refuse_unsupported(problem: Problem) -> None:
    """Raises SolveError, naming the first field that only the fast method takes."""
    batteries = problem.fleet.batteries
    outside = batteries.device[batteries.starts_outside_kwh[:, 0] != 0]
    reasons = [f"devices[{device}].storage.soc_initial_kwh lies outside the battery's limits" for device in outside]
    for reason in (*reasons, *_unsupported(problem.job, "")):
        message = f"{reason}, which the paper's model does not allow. Set options.method to 'fast'."
        raise SolveError(JobError(code="method_unsupported", message=message))


def _unsupported(part: BaseModel, path: str) -> Iterator[str]:
    for name, value in part:
        if (name in _FIELDS and value) or (name == "available" and not np.all(value)):
            yield f"{path}{name} is set"
        elif name in _CONSTANT_FIELDS and isinstance(value, list):
            yield f"{path}{name} is a list"
        elif isinstance(value, BaseModel):
            yield from _unsupported(value, f"{path}{name}.")
        elif isinstance(value, list) and value and isinstance(value[0], BaseModel):
            for index, item in enumerate(value):
                yield from _unsupported(item, f"{path}{name}[{index}].")
