"""What the devices are worth: the figure that the report and the terminal lead with."""

from collections.abc import Callable

from app.report.blocks import Tile
from app.report.words import ABSENT, LIMIT_NAMES, after_fault, bus_name, money, quantity, shortened, with_phase
from solver_core import Result
from solver_core.schema.result import Cost
from solver_core.schema.violation import Violation

_LABEL = "Value of the devices"


def states_device_value(cost: Cost) -> bool:
    """A study's cost does not, nor one that an earlier release stored."""
    return cost.device_value is not None or cost.device_value_reason is not None


def worth_of_devices(result: Result, time_of: Callable[[int], str]) -> Tile | None:
    cost = result.cost
    if not result.devices or not states_device_value(cost):
        return None
    if cost.device_value is not None:
        return Tile(_LABEL, money(cost.device_value, result.currency), "Against the cheapest safe schedule with none")
    if cost.device_value_reason == "time_limit":
        return Tile(_LABEL, ABSENT, "Not known: the time limit struck before the job was solved without them")
    # With caps or offers to choose, that is the finding of a search.
    has_levers = result.curtailment or result.flexibility
    detail = "No safe schedule was found without them" if has_levers else "The network is not safe without them"
    if result.prevented_violations:
        worst = result.prevented_violations[0]
        detail += f". In the worst case they prevent {_violation(worst, time_of)}{after_fault(worst.contingency)}"
    return Tile(_LABEL, "Needed for safety", detail)


def _violation(worst: Violation, time_of: Callable[[int], str]) -> str:
    element, when = shortened(worst.element, 30), time_of(worst.step)
    if worst.limit == "voltage_collapse":
        return f"a voltage collapse beyond {element} on {when}"
    reached, allowed = (quantity(value, worst.unit) for value in (worst.worst_case, worst.allowed))
    where = f"at {bus_name(element)}" if worst.limit.endswith("_voltage") else f"in {element}"
    where = with_phase(where, worst.phase)
    what = "tap ratio" if worst.limit == "tap_range" else LIMIT_NAMES[worst.limit]
    return f"a {what} of {reached} {where} ({allowed} allowed) on {when}"
