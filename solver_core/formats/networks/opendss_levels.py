"""The nominal voltage of each bus of an OpenDSS circuit, which a script need not state."""

import math
import re
from collections import Counter, defaultdict
from typing import Any

from solver_core.formats.networks.draft import Draft, joined_buses
from solver_core.formats.refusal import listing, refusal
from solver_core.schema.conductors import PHASES

Record = dict[str, Any]

_SQRT3 = math.sqrt(3)
# A base further than this factor from what feeds the bus is only the nearest of a list that lacks the right one.
_FURTHEST_BASE = 1.15
_DIGITS = 9


def numbers(array: str) -> list[float]:
    return [float(word) for word in re.findall(r"[^\s,\[\]]+", array)]


def source_phase_kv(source: Record) -> float:
    """Its base lies between neighbouring phases, unless it has only one."""
    phases = source["phases"]
    return float(source["basekv"]) / (2 * math.sin(math.pi / phases) if phases > 1 else 1)


def nominal_voltages(circuit: Record, elements: list[Record], draft: Draft) -> dict[str, float]:
    """Between lines, in kV. Buses that lines join share one: the script's base, if it suits what feeds them."""
    passive = [each for each in elements if "admittance" in each]
    buses = list(dict.fromkeys(bus for each in elements for bus in _buses(each)))
    lines = [each for each in passive if each["class"] in ("line", "reactor", "capacitor") and len(_buses(each)) == 2]
    level_of = joined_buses(buses, [(each["buses"][0], each["buses"][1]) for each in lines if each["enabled"]])
    fed_at = _feeding_voltages(passive, {bus: level[0] for bus, level in level_of.items()})
    kv: dict[str, float] = {}
    unstated = []
    for first, feeding_kv in fed_at.items():
        if not 0 < feeding_kv < math.inf:
            raise refusal(draft.where, f"what feeds bus {first} has a rated voltage of {feeding_kv:g} kV", [first])
        stated = Counter(_SQRT3 * circuit["phase_kv"].get(bus, 0) for bus in level_of[first])
        listed = sorted(circuit["voltage_bases_kv"], key=lambda base: abs(base - feeding_kv))
        bases = [base for base, _ in stated.most_common() if listed or len(stated) > 1] + listed
        base = next((each for each in bases if 1 / _FURTHEST_BASE < each / feeding_kv < _FURTHEST_BASE), None)
        unstated += [] if base else [f"{feeding_kv:.4g} kV at {first}"]
        kv |= dict.fromkeys(level_of[first], float(f"{base or feeding_kv:.{_DIGITS}g}"))
    if unstated:
        cause = "no voltage base of the script suits these buses, so the rating of what feeds them was taken"
        draft.note(f"{cause}: {listing(unstated, 5)}.")
    # What nothing feeds takes the voltage beyond a disabled line, so that the line can be closed.
    while reached := [(a, b) for e in lines for a, b in (e["buses"], e["buses"][::-1]) if a in kv and b not in kv]:
        for near, far in reached:
            kv |= dict.fromkeys(level_of[far], kv[near])
    return {bus: kv.get(bus) or next(iter(kv.values()), 1.0) for bus in buses}


def _buses(element: Record) -> list[str]:
    """A second terminal that is all earthed is on no bus."""
    ends = zip(element["buses"], element["nodes"], strict=True)
    is_line = element["class"] in ("line", "transformer", "autotrans")
    return list(dict.fromkeys(bus for end, (bus, nodes) in enumerate(ends) if is_line or not end or any(nodes)))


def _feeding_voltages(passive: list[Record], level_of: dict[str, str]) -> dict[str, float]:
    """By level: the rated voltage of its source, or else of the first winding that is met on the way from one."""
    sources = sorted((each for each in passive if each["class"] == "vsource"), key=lambda each: each["enabled"])
    found = {level_of[source["buses"][0]]: _SQRT3 * source_phase_kv(source) for source in sources}
    neighbours: dict[str, list[tuple[str, float]]] = defaultdict(list)
    for unit in (each for each in passive if each["class"] in ("transformer", "autotrans")):
        windings = []
        for bus, nodes, kv in zip(unit["buses"], unit["nodes"], numbers(unit["kvs"]), strict=True):
            to_neutral = unit["phases"] == 1 and not set(nodes[:2]) <= set(PHASES)
            windings.append((level_of[bus], kv * (_SQRT3 if to_neutral else 1)))
        for level, _ in windings:
            neighbours[level] += windings
    pending = list(found)
    for level in pending:
        for other, kv in neighbours[level]:
            if other not in found:
                found[other] = kv
                pending.append(other)
    return {level: kv for own in neighbours.values() for level, kv in own} | found
