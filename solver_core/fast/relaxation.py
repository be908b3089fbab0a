"""A lower bound: one master, converged with every scenario that a search can find."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cached_property

from solver_core.ccg import Round
from solver_core.fast.charge_cuts import ChargeCuts
from solver_core.fast.convergence import Separator, bring_in_caps, converge, tolerance
from solver_core.fast.master import Master, WarmStart
from solver_core.fast.point import Point
from solver_core.fast.second_stage import Subproblem
from solver_core.fast.whole_days import whole_day_bound
from solver_core.network.limits import LIMIT_TOLERANCE

# The share of the job's gap to which a relaxation is solved: before its first search, and in the end.
ROUGH, FINE = 3.0, 0.12
_MOST_SEARCHES = 30


@dataclass(frozen=True)
class Relaxed:
    """`bound` is in money."""

    master: Master
    point: Point
    bound: float

    @property
    def is_feasible(self) -> bool:
        return not (self.point.excess > LIMIT_TOLERANCE).any()

    @property
    def is_local(self) -> bool:
        """Whether the bound rests on a tangent of something that is not convex."""
        return bool(self.point.binding.local.any())

    @property
    def warm_start(self) -> WarmStart:
        return self.master.warm_start(self.point)

    @cached_property
    def strongest_bound(self) -> float:
        """`bound`, raised by what each battery must pay for running in whole steps, with whole starts."""
        return self.bound_at(1)

    def bound_at(self, fineness: int) -> float:
        """`strongest_bound`, with each battery's charge known so many times as closely."""
        premium = self.master.setting.cap_premium(self.point.by_step(self.point.controls))
        return max(self.bound, whole_day_bound(self.master, self.point, fineness) - premium)

    def with_charge_cuts(self) -> WarmStart:
        """The warm_start, for a master that is to look for lot-sizing cuts too."""
        return replace(
            self.warm_start, charge_cuts=self.master.charge_cuts or ChargeCuts.none(self.master.setting.problem.steps)
        )


Relaxing = Generator[Round, None, Relaxed | None]


def relax(master: Master, subproblem: Subproblem, accuracy: float = FINE, final: float = FINE) -> Relaxing:
    """Converge, at first to `accuracy`, search for scenarios that the point does not withstand, and repeat to `final`.

    Yields the bounds on the way. Returns None if the batteries cannot keep their charge, whatever the network.
    """
    setting, is_settled, was_feasible, searched_cost = master.setting, False, False, math.inf
    separator, missing = Separator(master), math.inf
    for attempt in range(_MOST_SEARCHES):
        if (converged := converge(master, accuracy, separator)) is None:
            return None
        point = converged.point
        relaxed = Relaxed(master, point, converged.bound - setting.cap_premium(point.by_step(point.controls)))
        # A cap's cuts are judged only where they were searched, so caps that have since moved are searched again.
        if relaxed.is_feasible and point.controls[setting.controls.trim].any():
            is_settled &= abs(point.cost - searched_cost) <= tolerance(setting, point, FINE)
        if (is_settled and was_feasible == relaxed.is_feasible) or attempt == _MOST_SEARCHES - 1:
            break
        # A local cut may yet prove too strict, and a bound that rests on one is no bound.
        has_local_cuts = bool(master.cuts.local.any())
        yield setting.round(relaxed.bound if relaxed.is_feasible and not has_local_cuts else -math.inf)
        allowed, known = tolerance(setting, point, FINE), len(setting.scenarios)
        # Where the last search found little more in losses, this one is for the limits alone.
        worthwhile = math.inf if missing < allowed / 2 and attempt % 4 else allowed / (3 * setting.problem.steps)
        missing, broken = subproblem.add_scenarios(setting, point, worthwhile)
        broken += bring_in_caps(master, point)
        # More scenarios would only add to an excess that no cap can take away.
        was_feasible, searched_cost = relaxed.is_feasible, point.cost
        is_beyond_help = not was_feasible and not len(setting.problem.curtailables)
        is_settled = is_beyond_help or (not broken and missing < 10 * allowed and (attempt > 0 or not has_local_cuts))
        if accuracy == final and len(setting.scenarios) == known and not broken and not has_local_cuts:
            break
        accuracy = final
    return relaxed


def finish(relaxing: Relaxing) -> Relaxed | None:
    """Run a relaxation without reporting its bounds, as when they hold for only a part of the problem."""
    while True:
        try:
            next(relaxing)
        except StopIteration as end:
            return end.value
