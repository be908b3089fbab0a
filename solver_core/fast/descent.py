"""A cheaper pattern near a known one, by planning one device's day afresh while the others keep theirs.

The prices are those of a real schedule, in which every limit is held by converters that are wholly on. So where a
limit binds, they say more than the relaxation's do.
"""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.fast.convergence import converge, tolerance
from solver_core.fast.master import Master
from solver_core.fast.patterns import DayPlanner
from solver_core.fast.point import Point

# The share of the job's gap to which a trial is solved, and which it must save.
_ACCURACY = 0.1
_TURNS_A_DEVICE, _TRIES_A_TURN = 2, 2


@dataclass(frozen=True)
class Solved:
    """A pattern, the master that holds its converters to it, and that master's optimum."""

    pattern: Bools
    master: Master
    point: Point


def descended(root: Master, best: Solved, to_save: float) -> Bools:
    """Until no device can do better, or so much money is saved. `root` has whole steps, and every converter free."""
    devices, enough, in_vain = len(root.setting.problem.fleet.ids), best.point.objective - to_save, 0
    planner = DayPlanner(root, best.point)
    for turn in range(_TURNS_A_DEVICE * devices):
        in_vain += 1
        if better := _with_another_day(root, planner, best, turn % devices):
            best, planner, in_vain = better, DayPlanner(root, better.point), 1
        if in_vain == devices or best.point.objective <= enough:
            break
    return best.pattern


def _with_another_day(root: Master, planner: DayPlanner, best: Solved, device: int) -> Solved | None:
    to_beat = best.point.objective - tolerance(root.setting, best.point, _ACCURACY)
    held = np.zeros(root.setting.problem.steps, dtype=bool)
    for _ in range(_TRIES_A_TURN):
        if ((pattern := planner.replanned(best.pattern, device, held)) == best.pattern).all():
            break
        warm_start = replace(best.master.warm_start(best.point), slices=root.slices)
        master = Master(root.setting, root.slices.within(pattern, pattern), warm_start, hurried=True)
        if (found := converge(master, _ACCURACY, cutoff=to_beat)) is None:
            break
        if found.point.objective < to_beat:
            return Solved(pattern, master, found.point)
        # A price understates what it costs to switch off a converter that a limit needs. Those steps keep theirs.
        is_dearer = (_relief_kw(root, found.point) > _relief_kw(root, best.point)) | found.point.excess.any(axis=0)
        if not (held := (best.pattern & ~pattern).any(axis=0) & is_dearer).any():
            break
    return None


def _relief_kw(root: Master, point: Point) -> Floats:
    """What is bought or capped in each step, to the watt."""
    return point.controls[root.setting.controls.powers.stop :].sum(axis=0).round(3)
