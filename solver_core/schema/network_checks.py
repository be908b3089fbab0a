"""The checks that span a network's elements. As in `consistency`, any value may be None."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from solver_core.schema.conductors import PHASES
from solver_core.schema.failure import Fault
from solver_core.schema.network import Branch, Bus, Network, Source, Switch, Transformer
from solver_core.schema.topology import Element, Node, Topology, end_buses, is_plain, trace

# A winding rated further than this factor from its bus is on the wrong bus, or in the wrong unit.
_WINDING_MISMATCH = 1.5


def given(*values: object) -> bool:
    return all(value is not None for value in values)


def named(*names: str | None) -> list[str]:
    return [name for name in names if name is not None]


@dataclass
class BusIndex:
    """What is known of the buses. Each part is None until it can be trusted."""

    by_id: dict[str, Bus] | None = None
    energised: set[str] | None = None

    def faults(self, path: str, bus: str | None, owner: str | None = None, needs_supply: bool = False) -> list[Fault]:
        """What is wrong with one reference to a bus."""
        if bus is None or self.by_id is None:
            return []
        ids = [bus] if owner is None else [owner, bus]
        if bus not in self.by_id:
            return [Fault(field=path, message=f"bus {bus!r} is not in network.buses", ids=ids)]
        if needs_supply and self.energised is not None and bus not in self.energised:
            return [Fault(field=path, message=f"bus {bus!r} has no path in service to a source", ids=ids)]
        return []

    def kv(self, bus: str | None) -> float | None:
        return self.by_id[bus].vn_kv if self.by_id and bus in self.by_id else None


def network_faults(network: Network, buses: BusIndex, incomplete: Sequence[str]) -> list[Fault]:
    """Every inconsistency in the network. Fills `buses` on the way."""
    faults = [
        *duplicate_faults({"network.buses": network.buses}),
        *duplicate_faults({"network.branches": network.branches, "network.transformers": network.transformers}),
        *duplicate_faults({"network.shunts": network.shunts}),
        *duplicate_faults({"network.switches": network.switches}),
    ]
    if network.buses:
        buses.by_id = {bus.id: bus for bus in network.buses if bus.id is not None}
    for index, bus in enumerate(network.buses or []):
        if given(bus.id, bus.v_min_pu, bus.v_max_pu) and bus.v_min_pu >= bus.v_max_pu and not _is_source(network, bus):
            message = f"{bus.v_min_pu:g} pu is not below v_max_pu, {bus.v_max_pu:g} pu"
            faults.append(Fault(field=f"network.buses[{index}].v_min_pu", message=message, ids=[bus.id]))
    for index, source in enumerate(network.sources or []):
        faults += buses.faults(f"network.sources[{index}].bus", source.bus)
    for index, branch in enumerate(network.branches):
        faults += _branch_faults(branch, f"network.branches[{index}]", buses)
    for index, transformer in enumerate(network.transformers):
        faults += _transformer_faults(transformer, f"network.transformers[{index}]", buses)
    for index, shunt in enumerate(network.shunts):
        faults += buses.faults(f"network.shunts[{index}].bus", shunt.bus, shunt.id)
    elements: dict[str, Element] = {e.id: e for kind in (network.branches, network.transformers) for e in kind}
    for index, switch in enumerate(network.switches):
        path = f"network.switches[{index}]"
        if not {f"{path}.to_bus", f"{path}.element"} & set(incomplete):
            faults += _switch_faults(switch, path, buses, elements)
    if buses.by_id:
        faults += topology_faults(network, buses, buses.by_id)
    return faults


def duplicate_faults(lists: Mapping[str, Sequence[Any] | None]) -> Iterator[Fault]:
    """Ids that occur twice in lists which share one set of ids."""
    first_path: dict[str, str] = {}
    for name, items in lists.items():
        for index, item in enumerate(items or []):
            path = f"{name}[{index}]"
            if item.id is not None and first_path.setdefault(item.id, path) != path:
                message = f"duplicate id {item.id!r}: {first_path[item.id]} has it too"
                yield Fault(field=f"{path}.id", message=message, ids=[item.id])


def _is_source(network: Network, bus: Bus) -> bool:
    """A source's bus may have equal limits, since its voltage never moves."""
    return bus.v_min_pu == bus.v_max_pu and any(source.bus == bus.id for source in network.sources or [])


def _same_level_faults(path: str, owner: str, ends: tuple[str, str], buses: BusIndex) -> Iterator[Fault]:
    one, other = map(buses.kv, ends)
    if one and other and not math.isclose(one, other, rel_tol=1e-6):
        message = f"joins {ends[0]!r} at {one:g} kV to {ends[1]!r} at {other:g} kV; only a transformer can"
        yield Fault(field=path, message=message, ids=[name for name in (owner, *ends) if name])


def _branch_faults(branch: Branch, path: str, buses: BusIndex) -> Iterator[Fault]:
    yield from buses.faults(f"{path}.from_bus", branch.from_bus, branch.id)
    yield from buses.faults(f"{path}.to_bus", branch.to_bus, branch.id)
    if (
        given(branch.from_bus)
        and branch.from_bus == branch.to_bus
        and not (branch.wires and branch.wires.to_conductors)
    ):
        message = f"is {branch.to_bus!r}, as from_bus is; a branch joins two buses"
        yield Fault(field=f"{path}.to_bus", message=message, ids=named(branch.id, branch.to_bus))
    if branch.in_service:
        yield from _same_level_faults(path, branch.id, end_buses(branch), buses)


def _transformer_faults(transformer: Transformer, path: str, buses: BusIndex) -> Iterator[Fault]:
    ids = [transformer.id] if transformer.id else []
    for side in ("hv", "lv"):
        bus, rated_kv = getattr(transformer, f"{side}_bus"), getattr(transformer, f"vn_{side}_kv")
        yield from buses.faults(f"{path}.{side}_bus", bus, transformer.id)
        # A single-phase winding may lie between a phase and the earth.
        least = 1 / (_WINDING_MISMATCH * (math.sqrt(3) if transformer.single_phase else 1))
        if (bus_kv := buses.kv(bus)) and rated_kv and not least < rated_kv / bus_kv < _WINDING_MISMATCH:
            message = f"a winding of {rated_kv:g} kV cannot be on bus {bus!r}, which is at {bus_kv:g} kV"
            yield Fault(field=f"{path}.vn_{side}_kv", message=message, ids=[*ids, bus])
    if (transformer.vkr_percent or 0) > (transformer.vk_percent or math.inf):
        message = f"{transformer.vkr_percent:g} % is above vk_percent, {transformer.vk_percent:g} %"
        yield Fault(field=f"{path}.vkr_percent", message=message, ids=ids)
    if (rule := transformer.regulation) and (rule.tap_ratio_min or 0) > (rule.tap_ratio_max or math.inf):
        message = f"{rule.tap_ratio_min:g} is above tap_ratio_max, {rule.tap_ratio_max:g}"
        yield Fault(field=f"{path}.regulation.tap_ratio_min", message=message, ids=ids)


def _switch_faults(switch: Switch, path: str, buses: BusIndex, elements: dict[str, Element]) -> Iterator[Fault]:
    ids = [switch.id] if switch.id else []
    yield from buses.faults(f"{path}.bus", switch.bus, switch.id)
    if given(switch.to_bus) == given(switch.element):
        yield Fault(field=path, message="needs either to_bus or element, and not both", ids=ids)
    elif switch.to_bus is not None:
        yield from buses.faults(f"{path}.to_bus", switch.to_bus, switch.id)
        if switch.closed:
            yield from _same_level_faults(path, switch.id, (switch.bus, switch.to_bus), buses)
    elif switch.element not in elements:
        message = f"{switch.element!r} is neither a branch nor a transformer"
        yield Fault(field=f"{path}.element", message=message, ids=[*ids, str(switch.element)])
    elif given(switch.bus, *(ends := end_buses(elements[switch.element]))) and switch.bus not in ends:
        message = f"{switch.element!r} does not end at bus {switch.bus!r}"
        yield Fault(field=f"{path}.element", message=message, ids=[*ids, switch.element])


def topology_faults(network: Network, buses: BusIndex, known: dict[str, Bus]) -> Iterator[Fault]:
    """What cannot be joined as it is, among the elements whose ends are known."""

    def placed(element: Element) -> bool:
        return given(element.id, element.in_service) and all(bus in known for bus in end_buses(element))

    parts: dict[str, list[Any]] = {
        "buses": list(known.values()),
        "sources": [source for source in network.sources or [] if source.bus in known],
        "branches": list(filter(placed, network.branches)),
        "transformers": list(filter(placed, network.transformers)),
        "switches": [s for s in network.switches if s.bus in known and (s.to_bus is None or s.to_bus in known)],
    }
    topology = trace(network.model_copy(update=parts))
    # With an element left out, buses would seem cut off that are not.
    if parts["sources"] and all(len(parts[name]) == len(getattr(network, name)) for name in parts if name != "buses"):
        buses.energised = topology.energised
    yield from _shorted_source_faults(parts["sources"], topology)
    if not is_plain(network.model_copy(update=parts), topology):
        yield from _fixed_tap_faults(network, topology)
        return
    pending: list[Node] = list(topology.roots)
    while pending:
        node = pending.pop()
        pending += node.children
        yield from _regulation_faults(node, network)
        branches = [link.element for link in node.links if isinstance(link.element, Branch)]
        if len(node.links) > 1 and (shorts := [b.id for b in branches if b.r_ohm == b.x_ohm == 0]):
            ids = [link.element.id for link in node.links]
            message = f"{', '.join(ids)} run in parallel, so the impedance of {', '.join(shorts)} cannot be zero"
            yield Fault(field="network.branches", message=message, ids=ids)


def _shorted_source_faults(sources: list[Source], topology: Topology) -> Iterator[Fault]:
    """Two voltages cannot both be held where nothing lies between them."""
    for one, other, path in topology.paths_between_sources:
        ideal = [source for source in sources if source.bus in (one, other) and source.impedance is None]
        held = [phase for source in ideal for phase in source.phases or PHASES]
        if not path and len(set(held)) < len(held):
            message = f"the sources at {one!r} and {other!r} hold one busbar, with no impedance between them"
            yield Fault(field="network.sources", message=message, ids=[one, other])


def _fixed_tap_faults(network: Network, topology: Topology) -> Iterator[Fault]:
    why = f"the network {why_not_plain(network, topology)}"
    for index, unit in enumerate(network.transformers):
        if unit.regulation and unit.in_service and unit.hv_bus in topology.energised:
            message = f"is for a radial, balanced network, and {why}; leave it out, and give the tap as tap_ratio"
            yield Fault(field=f"network.transformers[{index}].regulation", message=message, ids=named(unit.id))


def why_not_plain(network: Network, topology: Topology) -> str:
    if network.unbalanced:
        return "is unbalanced"
    if topology.loops:
        return f"has a loop, through {', '.join(topology.loops[0])}"
    if topology.paths_between_sources:
        return "joins the sources at {!r} and {!r}".format(*topology.paths_between_sources[0][:2])
    return "has transformers in parallel whose shift_deg differ"


def _regulation_faults(node: Node, network: Network) -> Iterator[Fault]:
    """The elements that feed one bus must move together, and a regulated one must feed its low-voltage side."""
    units = [link.element for link in node.links if isinstance(link.element, Transformer) and link.element.regulation]
    if node.bus is None or not units:
        return
    ids = [link.element.id for link in node.links]
    names, field = ", ".join(ids), f"network.transformers[{network.transformers.index(units[0])}].regulation"

    def aim(unit: Transformer) -> tuple[object, ...]:
        assert unit.regulation is not None
        target = unit.regulation.target_pu
        steady = target[0] if isinstance(target, list) and len(set(target)) == 1 else target
        return steady, unit.regulation.deadband_pu, unit.tap_side

    if any(link.reversed for link in node.links if link.element in units):
        yield Fault(field=field, message=f"the source already holds the low-voltage side of {names}", ids=ids)
    elif len(units) < len(ids):
        yield Fault(field=field, message=f"{names} run in parallel, so all or none must be regulated", ids=ids)
    elif any(aim(unit) != aim(units[0]) for unit in units):
        message = f"{names} run in parallel, so their target_pu, deadband_pu and tap_side must be the same"
        yield Fault(field=field, message=message, ids=ids)
