"""The fast method. `FastMethod.rounds` follows the list in docs/model.md."""

import heapq
import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.ccg import Progress, Round
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.fast.charge_cuts import ChargeCuts
from solver_core.fast.convergence import bring_in_caps, converge, margin, tolerance
from solver_core.fast.exactness import PatternSolver
from solver_core.fast.master import Legacy, Master
from solver_core.fast.patterns import USED, cheapest_pattern, used_pattern
from solver_core.fast.point import Point
from solver_core.fast.refutation import is_hopeless, unreachable_charges
from solver_core.fast.second_stage import Subproblem, WorstCases
from solver_core.fast.slices import Slices
from solver_core.fast.start import start
from solver_core.linear.interface import open_solver
from solver_core.network.grid import LIMIT_TOLERANCE
from solver_core.problem import Problem
from solver_core.schema.result import Notice

# The share of the job's gap to which a relaxation is solved: before its first search, and in the end.
_ROUGH, _FINE = 3.0, 0.12
_MOST_SEARCHES = 30
_MOST_SPLITS = 12
# Slicing goes on while each round of it closes this share of what is left of the gap.
_USEFUL_SPLIT = 0.05
# Per unit of a battery's power: how far behind its fastest return to its limits a schedule may fall in each step.
_RETURN_ALLOWANCE = 1e-3

_LOCAL = Notice(
    code="local_lower_bound",
    message="A high-voltage, reverse-current or tap limit, or a cap, shaped the schedule. These are not convex, so "
    "bounds.lower holds near this schedule only. Its safety and bounds.upper are not affected.",
)
_REPAIRED = Notice(
    code="relaxation_inexact",
    message="The convex model wasted power in losses that no converter has. The schedule was repaired and is physical, "
    "but bounds.lower still counts on that waste, so the gap may overstate its distance from the optimum.",
)


@dataclass(frozen=True)
class Relaxed:
    """A master that has converged, with every scenario that a search could find. `bound` is in money."""

    master: Master
    point: Point
    bound: float

    @property
    def is_feasible(self) -> bool:
        return not (self.point.excess > LIMIT_TOLERANCE).any()

    @property
    def legacy(self) -> Legacy:
        return self.master.legacy(self.point)


class FastMethod:
    name = "fast"

    def __init__(self, problem: Problem, solver_name: str, clock: Clock, subproblem: Subproblem | None = None) -> None:
        self._problem, self._clock, self._subproblem = problem, clock, subproblem or WorstCases()
        self._solver = open_solver(solver_name)
        self.solver, self.solver_version = self._solver.name, self._solver.version
        self.relaxed: Relaxed | None = None
        self._has_started = False
        # For each pattern that was tried: whether it has a schedule.
        self._tried: dict[bytes, bool] = {}
        self._notices: dict[str, Notice] = {}

    def raise_budget(self, problem: Problem) -> None:
        """Go on to the same job with no smaller a budget in any step, for which every scenario and cut still holds."""
        # A cap's cuts do not.
        self._problem, self._has_started = problem, self._has_started and not len(problem.curtailables)

    def rounds(self, progress: Progress) -> Iterator[Round]:
        # 1. Relax.
        relaxed = yield from self.relax()
        # 2 to 4. Choose a pattern, make it exact and prove it. 5. Slice the steps that are still mixed, and again.
        for _ in range(_MOST_SPLITS):
            if relaxed is None or not relaxed.is_feasible:
                return
            yield self._schedule(relaxed, progress)
            before, slices = relaxed.bound, self._sliced(relaxed.point)
            legacy = replace(
                relaxed.legacy, charge_cuts=relaxed.master.charge_cuts or ChargeCuts.none(self._problem.steps)
            )
            relaxed = self.relaxed = yield from self._relaxation(slices, legacy, _FINE)
            if relaxed and progress.best and relaxed.bound - before < _USEFUL_SPLIT * (progress.best.upper - before):
                break
        # 6. Branch.
        if relaxed is not None and relaxed.is_feasible:
            yield from self._branch_and_bound(relaxed, progress)

    def relax(self, accuracy: float = _FINE) -> Generator[Round, None, Relaxed | None]:
        """The first relaxation. None if the batteries cannot keep their charge, whatever the network."""
        if not self._has_started:
            self._setting, self._first = start(self._problem, self._subproblem, self._solver, self._clock)
            self._has_started, self._most_outside_kwh = True, self._setting.outside_kwh
        self._setting = replace(self._setting, problem=self._problem, outside_kwh=self._most_outside_kwh)
        self._tried.clear()
        if self._problem.fleet.batteries.starts_outside_kwh.any():
            self._setting = replace(self._setting, outside_kwh=self._fastest_return_kwh())
        self.relaxed = yield from self._relaxation(self._first.slices, self._first, _ROUGH, accuracy)
        if self.relaxed and self.relaxed.is_feasible:
            self._first = self.relaxed.legacy
        return self.relaxed

    def infeasibility_is_proved(self) -> bool:
        return self.relaxed is None or (
            not self.relaxed.is_feasible and is_hopeless(self.relaxed.master, self.relaxed.point)
        )

    def warnings(self) -> list[Notice]:
        return list(self._notices.values())

    def least_violating(self) -> Dispatch | None:
        """After `relax`: a physical schedule with about the least sum, over groups and steps, of the largest excess."""
        if self.relaxed is None:
            return None
        for pattern in (used_pattern(self.relaxed.point), self._first.slices.most_on()):
            if dispatch := self._pattern_solver(self.relaxed, pattern).least_violating():
                return dispatch
        return None

    def charge_faults(self) -> list[str]:
        """After a `relax` that gave None."""
        return unreachable_charges(Master(self._setting, self._first.slices, self._first))

    def _relaxation(self, slices: Slices, legacy: Legacy, *accuracies: float) -> Generator[Round, None, Relaxed | None]:
        """Converge, search for scenarios that the point does not withstand, and repeat until they add little."""
        setting, master = self._setting, Master(self._setting, slices, legacy)
        is_settled = was_feasible = False
        for attempt in range(_MOST_SEARCHES):
            accuracy = accuracies[min(attempt, len(accuracies) - 1)]
            if (converged := converge(master, accuracy)) is None:
                return None
            premium = setting.cap_premium(converged.point.by_step(converged.point.controls))
            relaxed = Relaxed(master, converged.point, converged.bound - premium)
            is_local = bool(master.cuts.local.any())
            if (is_settled and was_feasible == relaxed.is_feasible) or attempt == _MOST_SEARCHES - 1:
                break
            # A local cut may yet prove too strict, and a bound that rests on one is no bound.
            yield self._round(relaxed.bound if relaxed.is_feasible and not is_local else -math.inf)
            allowed = tolerance(setting, converged.point, accuracies[-1])
            known = len(setting.scenarios)
            missing, broken = self._subproblem.add_scenarios(
                setting, converged.point, allowed / (3 * setting.problem.steps)
            )
            broken += bring_in_caps(master, converged.point)
            # More scenarios would only add to an excess that no cap can take away.
            was_feasible = relaxed.is_feasible
            is_beyond_help = not was_feasible and not len(setting.problem.curtailables)
            is_settled = is_beyond_help or (not broken and missing < 10 * allowed and (attempt > 0 or not is_local))
            if accuracy == accuracies[-1] and len(setting.scenarios) == known and not broken and not is_local:
                break
        if relaxed.point.binding.local.any():
            self._notices[_LOCAL.code] = _LOCAL
        yield self._round(relaxed.bound if relaxed.is_feasible else -math.inf)
        return relaxed

    def _schedule(self, relaxed: Relaxed, progress: Progress) -> Round:
        """The best safe schedule with the cheapest pattern near a point, or else with more converters on."""
        to_beat = progress.best.upper if progress.best and progress.best.certificate.proved else math.inf
        for pattern in self._patterns(relaxed):
            if (key := pattern.tobytes()) in self._tried:
                if self._tried[key]:
                    return self._round()
                continue
            solver = self._pattern_solver(relaxed, pattern)
            candidate = solver.safe_schedule(to_beat)
            self._tried[key] = candidate is not None or solver.is_beaten
            if self._tried[key]:
                if solver.has_repaired:
                    self._notices[_REPAIRED.code] = _REPAIRED
                return replace(self._round(), candidate=candidate)
        return replace(self._round(), failed=True)

    def _pattern_solver(self, relaxed: Relaxed, pattern: Bools) -> PatternSolver:
        return PatternSolver(
            self._setting, self._subproblem, relaxed.legacy, pattern, margin(self._setting, relaxed.point)
        )

    def _patterns(self, relaxed: Relaxed) -> Iterator[Bools]:
        yield (pattern := cheapest_pattern(relaxed.master, relaxed.point))
        legacy, everything = relaxed.legacy, np.ones_like(pattern)
        wider = converge(Master(self._setting, legacy.slices.within(pattern, everything), legacy), _FINE)
        if wider is not None:
            yield used_pattern(wider.point)
        yield used_pattern(relaxed.point)
        yield legacy.slices.most_on()

    def _sliced(self, point: Point) -> Slices:
        """Each slice in which a converter is only partly on, cut along the one that stands to lose most by it."""
        stakes = self._stakes(point.on) * (point.share > 0)
        mixed = np.flatnonzero(stakes.any(axis=0))
        return point.slices.split(mixed, stakes[:, mixed].argmax(axis=0) if len(mixed) else mixed)

    def _branch_and_bound(self, root: Relaxed, progress: Progress) -> Iterator[Round]:
        """Fix one converter's state in one step either way, lowest bound first. Each node gives a schedule too."""
        order, settled = itertools.count(), math.inf
        nodes = [(root.bound, next(order), root.point, root.legacy)]
        yield self._schedule(root, progress)
        while nodes:
            bound, _, point, legacy = heapq.heappop(nodes)
            stakes = self._stakes(point.by_step(point.on))
            if not stakes.any() or (progress.best and bound >= progress.best.upper):
                settled = min(settled, bound)
                continue
            candidates, chosen = [], np.zeros(stakes.shape, dtype=bool)
            chosen.flat[stakes.argmax()] = True
            for must, may in ((chosen, np.ones_like(chosen)), (np.zeros_like(chosen), ~chosen)):
                child = finish(self._relaxation(legacy.slices.within(must, may), legacy, _FINE))
                if child is not None and child.is_feasible:
                    heapq.heappush(nodes, (max(child.bound, bound), next(order), child.point, child.legacy))
                    candidates.append(child)
            lower = min(settled, nodes[0][0] if nodes else math.inf)
            yield self._round(lower if lower < math.inf else -math.inf)
            for child in candidates:
                if progress.best is None or child.bound < progress.best.upper:
                    yield self._schedule(child, progress)

    def _stakes(self, on: Floats) -> Floats:
        """How much each converter's being partly on may flatter the bound."""
        fleet = self._problem.fleet
        idling_kw = fleet.converters.rating_kva * (fleet.converters.c0 + 1e-6)
        idling_kw[: len(fleet.terminals)] += fleet.start_cost / self._setting.typical_price
        return np.where((on > USED) & (on < 1 - USED), idling_kw * np.sqrt(np.abs(on * (1 - on))), 0.0)

    def _fastest_return_kwh(self) -> Floats:
        """How far outside its limits each battery must stay if it returns as fast as it safely can."""
        batteries, first = self._problem.fleet.batteries, self._first
        fastest = PatternSolver(
            self._setting, self._subproblem, first, first.slices.may, 10 * LIMIT_TOLERANCE
        ).safe_schedule()
        if fastest is None:
            return self._setting.outside_kwh
        outside_kwh = np.minimum.accumulate(np.abs(batteries.outside_kwh(fastest.dispatch.soc_kwh[:, 1:])), axis=1)
        allowance_kwh = _RETURN_ALLOWANCE * self._problem.step_hours * batteries.power_kw
        return np.minimum(outside_kwh + allowance_kwh * (outside_kwh > 1e-5 * allowance_kwh), self._setting.outside_kwh)

    def _round(self, lower: float = -math.inf) -> Round:
        return Round(len(self._setting.scenarios), lower)


def finish(rounds: Generator[Round, None, Relaxed | None]) -> Relaxed | None:
    """Run a relaxation without reporting its bounds, as when they hold for only a part of the problem."""
    while True:
        try:
            next(rounds)
        except StopIteration as end:
            return end.value
