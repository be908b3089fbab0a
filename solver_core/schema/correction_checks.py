"""The checks on a job's `correction`. As in `consistency`, any value may be None."""

from collections.abc import Iterator

from solver_core.schema.failure import Fault
from solver_core.schema.job import Job
from solver_core.schema.network import Branch
from solver_core.schema.network_checks import BusIndex
from solver_core.schema.topology import Element, end_buses


def correction_faults(job: Job, buses: BusIndex, network_is_whole: bool) -> Iterator[Fault]:
    if (rule := job.correction) is None:
        return
    if not job.devices:
        yield Fault(field="correction", message="needs a device to correct; devices is empty")
    for name, ids in (("elements", rule.elements or []), ("buses", rule.buses or [])):
        for index, each in enumerate(ids):
            if each is not None and ids.index(each) < index:
                yield Fault(field=f"correction.{name}[{index}]", message=f"{each!r} is listed twice", ids=[each])
    for index, bus in enumerate(rule.buses or []):
        yield from buses.faults(f"correction.buses[{index}]", bus, needs_supply=True)
    if job.network and network_is_whole:
        every: list[Element] = [*job.network.branches, *job.network.transformers]
        elements = {element.id: element for element in every}
        opened = {switch.element for switch in job.network.switches if not switch.closed}
        for index, name in enumerate(rule.elements or []):
            if name is not None and (message := _unwatchable(elements.get(name), buses, name in opened)):
                yield Fault(field=f"correction.elements[{index}]", message=f"{name!r} {message}", ids=[name])


def _unwatchable(element: Element | None, buses: BusIndex, is_open: bool) -> str | None:
    if element is None:
        return "is not in network.branches or network.transformers"
    if isinstance(element, Branch) and element.max_current_a is None:
        return "has no max_current_a, so there is no limit to hold"
    if (
        is_open
        or not element.in_service
        or (buses.energised is not None and end_buses(element)[0] not in buses.energised)
    ):
        return "is switched out, so it carries no load"
    return None
