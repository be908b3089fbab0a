"""The checks on a job's contingencies. As in `consistency`, any value may be None."""

from collections.abc import Iterator

from solver_core.schema.contingency import Contingency
from solver_core.schema.failure import Fault
from solver_core.schema.job import Job
from solver_core.schema.network import Network
from solver_core.schema.network_checks import BusIndex, duplicate_faults, topology_faults
from solver_core.schema.phase_checks import broken_conductors
from solver_core.schema.topology import Element


def contingency_faults(job: Job, network_is_sound: bool) -> Iterator[Fault]:
    if not isinstance(job.contingencies, list):
        return
    yield from duplicate_faults({"contingencies": job.contingencies})
    is_closed: dict[str, set[bool]] = {}
    if network_is_sound:
        elements: list[Element] = [*job.network.branches, *job.network.transformers]
        for element in elements:
            is_closed.setdefault(element.id, set()).add(element.in_service)
        for switch in job.network.switches:
            is_closed.setdefault(switch.id, set()).add(switch.closed)
    for index, each in enumerate(job.contingencies):
        path, devices = f"contingencies[{index}]", {device.id for device in job.devices}
        for place, name in enumerate(each.trip):
            if name not in devices:
                yield Fault(
                    field=f"{path}.trip[{place}]", message=f"{name!r} is not one of the job's devices", ids=[name]
                )
        if not (each.open or each.close or each.trip) and each.rating_factor == 1:
            yield Fault(field=path, message="changes nothing; give open, close, trip or rating_factor", ids=[each.id])
        if network_is_sound:
            faults = list(_id_faults(each, path, is_closed))
            yield from faults or switching_faults(each, job.network, path)


def switching_faults(contingency: Contingency, network: Network, path: str = "") -> list[Fault]:
    """What is wrong with the network that it leaves, such as a tap changer in a loop, or a bus with a phase missing."""
    after = contingency.switched(network)
    if broken := next(broken_conductors(network, after), None):
        message = f"after this switching, {broken}; open all that feeds it, or none"
        return [Fault(field=f"{path}.open", message=message, ids=contingency.open)]
    faults = topology_faults(after, BusIndex(), {bus.id: bus for bus in network.buses}) if contingency.close else ()
    return [
        Fault(field=f"{path}.close", message=f"after this switching, {_subject(each)}{each.message}", ids=each.ids)
        for each in faults
    ]


def _subject(fault: Fault) -> str:
    return f"{fault.field} " if fault.message.startswith("is ") else ""


def _id_faults(contingency: Contingency, path: str, is_closed: dict[str, set[bool]]) -> Iterator[Fault]:
    for field, closes in (("open", False), ("close", True)):
        for place, name in enumerate(getattr(contingency, field)):
            if name not in is_closed:
                message = "is not a branch, a transformer or a switch of the network"
            elif closes and name in contingency.open:
                message = "is in open too"
            elif is_closed[name] == {closes}:
                message = f"is {'closed' if closes else 'open'} already"
            else:
                continue
            yield Fault(field=f"{path}.{field}[{place}]", message=f"{name!r} {message}", ids=[name])
