"""What the paper's model has a place for. Any other field is refused, so that a new one cannot be ignored."""

from collections.abc import Iterator

import numpy as np
from pydantic import BaseModel

from solver_core.problem import Problem
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.network_checks import why_not_plain
from solver_core.schema.topology import trace

# By model: the fields that may differ from their defaults.
_SUPPORTED = {
    "Job": "name notes horizon network devices prices forecast uncertainty options study",
    "Horizon": "start step_minutes",
    "Prices": "per_mwh currency loss_floor_per_mwh",
    "Options": "gap gap_money time_limit_s solver method risk_samples seed attach_least_violating arbitrage",
    "Network": "buses sources branches transformers shunts switches",
    "Bus": "id vn_kv v_min_pu v_max_pu",
    "Source": "bus v_pu angle_deg",
    "Branch": "id from_bus to_bus r_ohm x_ohm b_us g_us max_current_a in_service",
    "Transformer": "id hv_bus lv_bus rating_kva vn_hv_kv vn_lv_kv vk_percent vkr_percent no_load_loss_kw "
    "no_load_current_percent tap_ratio tap_side max_loading_percent in_service shift_deg",
    "Shunt": "id bus q_kvar p_kw",
    "Switch": "id bus to_bus element closed",
    "Device": "id terminals storage",
    "Terminal": "bus rating_kva loss initially_on",
    "Storage": "power_kw capacity_kwh soc_min_kwh soc_max_kwh soc_initial_kwh soc_final_kwh soc_final_nearest "
    "dcdc_rating_kw dcdc_loss battery_loss",
    "ConverterLoss": "c0 c1 c2",
    "DcDcLoss": "c0 c1 c2",
    "BatteryLoss": "aux c2",
    "Forecast": "profiles loads generation",
    "PowerForecast": "bus p_kw q_kvar profile deviation id group",
    "Uncertainty": "budget deviation target_pocv history out_of_reach",
    "HistoryRow": "buses kind forecast_kw measured_kw first_day",
}
_CONSTANT_FIELDS = {"v_pu", "max_current_a", "max_loading_percent"}


def refuse_unsupported(problem: Problem) -> None:
    """Raises SolveError, naming the first field that only the fast method takes."""
    batteries = problem.fleet.batteries
    outside = batteries.device[batteries.starts_outside_kwh[:, 0] != 0]
    reasons = [f"devices[{device}].storage.soc_initial_kwh lies outside the battery's limits" for device in outside]
    if not problem.grid.is_plain:
        reasons.append(f"network {why_not_plain(problem.job.network, trace(problem.job.network))}")
    for reason in (*reasons, *_unsupported(problem.job, "")):
        message = f"{reason}, which the paper's model does not allow. Set options.method to 'fast'."
        raise SolveError(JobError(code="method_unsupported", message=message))


def _unsupported(part: BaseModel, path: str) -> Iterator[str]:
    supported = _SUPPORTED.get(type(part).__name__, "").split()
    for name, value in part:
        if name not in supported:
            if not _changes_nothing(part, name):
                yield f"{path}{name} is set"
        elif name in _CONSTANT_FIELDS and isinstance(value, list):
            yield f"{path}{name} is a list"
        elif isinstance(value, BaseModel) and name != "study":
            yield from _unsupported(value, f"{path}{name}.")
        elif isinstance(value, list) and value and isinstance(value[0], BaseModel):
            for index, item in enumerate(value):
                yield from _unsupported(item, f"{path}{name}[{index}].")


def _changes_nothing(part: BaseModel, name: str) -> bool:
    value, default = getattr(part, name), type(part).model_fields[name].get_default(call_default_factory=True)
    if isinstance(default, int | float):
        return bool(np.all(np.equal(value, default)))
    return bool(value == default) or (name, value) == ("objective", "worst_case")
