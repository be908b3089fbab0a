"""Raising the lower bound where converters are only partly on, or lose too much: by slicing, and by branching."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.ccg import Progress, Round
from solver_core.fast.master import Master
from solver_core.fast.patterns import USED
from solver_core.fast.relaxation import Relaxed
from solver_core.fast.setting import Setting
from solver_core.fast.slices import Slices
from solver_core.fast.waste import cut_at_means, waste_values

_FINENESSES, _USEFUL_FINENESS = (2, 4), 0.03


def sliced(relaxed: Relaxed) -> Master:
    """Each slice in which a converter is only partly on, cut along the one that stands to lose most by it."""
    return Master(relaxed.master.setting, _split_where_mixed(relaxed)[0], relaxed.with_charge_cuts())


def without_waste(relaxed: Relaxed, worthwhile: float) -> Master | None:
    """The same, and each other slice that gains by losing power cut too. None unless they gain `worthwhile` in all."""
    setting, point = relaxed.master.setting, relaxed.point
    slices, mixed = _split_where_mixed(relaxed)
    if (values := waste_values(setting, point)).sum() <= worthwhile and (point.slices.ranges is None or not len(mixed)):
        return None
    values[:, mixed] = 0
    if len(chosen := np.flatnonzero(values.sum(axis=0) > worthwhile / setting.problem.steps)):
        slices = cut_at_means(setting, point, slices, chosen, values[:, chosen].argmax(axis=0))
    return Master(setting, slices, relaxed.with_charge_cuts()) if len(slices) > len(point.slices) else None


def _split_where_mixed(relaxed: Relaxed) -> tuple[Slices, Ints]:
    setting, point = relaxed.master.setting, relaxed.point
    stakes = _stakes(setting, point.on) * (point.share > 0)
    mixed = np.flatnonzero(stakes.any(axis=0))
    chosen = np.arange(len(stakes))[:, None] == (stakes[:, mixed].argmax(axis=0) if len(mixed) else mixed)
    return point.slices.split(mixed, setting.problem.fleet.together(chosen)), mixed


def finer_bounds(relaxed: Relaxed, progress: Progress) -> Iterator[Round]:
    """From each battery's whole day on finer grids of charge, while that closes a fair share of what is left."""
    bound = relaxed.strongest_bound
    for fineness in _FINENESSES:
        before, bound = bound, relaxed.bound_at(fineness)
        yield relaxed.master.setting.round(bound)
        if progress.best is None or bound - before < _USEFUL_FINENESS * (progress.best.upper - before):
            return


def branch_and_bound(
    root: Relaxed, relax: Callable[[Master], Relaxed | None], schedule: Callable[[Relaxed], Round], progress: Progress
) -> Iterator[Round]:
    """Fix one converter's state in one step either way, lowest bound first. Each node gives a schedule too."""
    setting, order, settled = root.master.setting, itertools.count(), math.inf
    nodes = [(root.strongest_bound, next(order), root.point, root.warm_start)]
    yield schedule(root)
    while nodes:
        bound, _, point, warm_start = heapq.heappop(nodes)
        stakes = _stakes(setting, point.by_step(point.on))
        if not stakes.any() or (progress.best and bound >= progress.best.upper):
            settled = min(settled, bound)
            continue
        children, chosen = [], np.zeros(stakes.shape, dtype=bool)
        chosen.flat[stakes.argmax()] = True
        chosen = setting.problem.fleet.together(chosen)
        for must, may in ((chosen, np.ones_like(chosen)), (np.zeros_like(chosen), ~chosen)):
            child = relax(Master(setting, warm_start.slices.within(must, may), warm_start))
            if child is not None and child.is_feasible:
                heapq.heappush(nodes, (max(child.strongest_bound, bound), next(order), child.point, child.warm_start))
                children.append(child)
        lower = min(settled, nodes[0][0] if nodes else math.inf)
        yield setting.round(lower if lower < math.inf else -math.inf)
        for child in children:
            if progress.best is None or child.strongest_bound < progress.best.upper:
                yield schedule(child)


def _stakes(setting: Setting, on: Floats) -> Floats:
    """How much each converter's being partly on may flatter the bound."""
    fleet = setting.problem.fleet
    idling_kw = fleet.converters.rating_kva * (fleet.converters.c0 + 1e-6)
    idling_kw[: len(fleet.terminals)] += fleet.start_cost / setting.typical_price
    idling_kw[: len(fleet.terminals), 0] *= np.bincount(fleet.leader)[fleet.leader]
    return np.where((on > USED) & (on < 1 - USED), idling_kw * np.sqrt(np.abs(on * (1 - on))), 0.0)
