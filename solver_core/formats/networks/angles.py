"""Transformers' phase shifts and sources' angles, which a job needs only where they could drive a current round."""

import math
from collections import defaultdict
from collections.abc import Mapping

from solver_core.formats.inputs import Entry
from solver_core.formats.tables.numerals import tidy

_Step = tuple[str | None, str, float]

_SAME_ANGLE_DEG = 1e-9


def add_angles(network: Mapping[str, list[Entry]], shifts: Mapping[str, float], angles: Mapping[str, float]) -> None:
    """In degrees, by a transformer's id and by a source's bus. Every open point is counted, as one may be closed."""
    # The bus None is the reference of all angles. Each step leads to a bus that lags by so much.
    steps: list[_Step] = [(None, source["bus"], -angles.get(source["bus"], 0)) for source in network["sources"]]
    steps += [(unit["hv_bus"], unit["lv_bus"], shifts.get(unit["id"], 0)) for unit in network["transformers"]]
    steps += [(branch["from_bus"], branch["to_bus"], 0) for branch in network["branches"]]
    steps += [(switch["bus"], switch["to_bus"], 0) for switch in network["switches"] if "to_bus" in switch]
    if _cancel_round_every_loop(steps):
        return
    for part, key, field, given in (
        ("sources", "bus", "angle_deg", angles),
        ("transformers", "id", "shift_deg", shifts),
    ):
        for entry in (entry for entry in network[part] if given.get(entry[key])):
            entry[field] = tidy(math.remainder(given[entry[key]], 360))


def _cancel_round_every_loop(steps: list[_Step]) -> bool:
    neighbours: dict[str | None, list[tuple[str | None, float]]] = defaultdict(list)
    for near, far, lag in steps:
        neighbours[near].append((far, lag))
        neighbours[far].append((near, -lag))
    lags: dict[str | None, float] = {None: 0}
    pending: list[str | None] = [None]
    for bus in pending:
        for other, lag in neighbours[bus]:
            if other not in lags:
                lags[other] = lags[bus] + lag
                pending.append(other)
            elif abs(math.remainder(lags[bus] + lag - lags[other], 360)) > _SAME_ANGLE_DEG:
                return False
    return True
