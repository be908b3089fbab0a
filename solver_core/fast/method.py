"""The fast method. `FastMethod.rounds` follows the list in docs/model.md."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.ccg import Candidate, Progress, Round
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.fast.convergence import margin
from solver_core.fast.exactness import PatternSolver
from solver_core.fast.master import Master, WarmStart
from solver_core.fast.premium import with_least_premium, withholds_a_saving
from solver_core.fast.refutation import is_hopeless, unreachable_charges
from solver_core.fast.relaxation import FINE, ROUGH, Relaxed, Relaxing, finish, relax
from solver_core.fast.scheduling import Scheduler, fastest_return_kwh, least_violating, nearest_final_kwh
from solver_core.fast.second_stage import Subproblem, WorstCases
from solver_core.fast.setting import Setting
from solver_core.fast.start import start
from solver_core.fast.tightening import branch_and_bound, finer_bounds, sliced, without_waste
from solver_core.linear.interface import open_solver
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.problem import Problem
from solver_core.proof.survey import Survey
from solver_core.schema.result import Notice

_MOST_SLICINGS, _MOST_WASTE_CUTS = 12, 60
# False losses are cut away while this many rounds of it halve the gap.
_HALVING_CUTS = 8
# Slicing goes on while each round of it closes this share of what is left of the gap.
_USEFUL_SLICING = 0.05
# And each is solved only to this share of it.
_SLICING_ACCURACY = 0.15

_LOCAL = Notice(
    code="local_lower_bound",
    message="A high-voltage, reverse-current or tap limit, or a cap, shaped the schedule, or a cap that no limit needs "
    "might save losses. So bounds.lower holds near this schedule only. Its safety and bounds.upper are not affected.",
)
_LOCAL_IN_NODAL = Notice(
    code="local_lower_bound",
    message="A limit or a cap shaped the schedule, on a meshed or unbalanced network. So bounds.lower holds near this "
    "schedule only. Its safety and bounds.upper are not affected.",
)
_INEXACT = Notice(
    code="relaxation_inexact",
    message="bounds.lower counts on converters losing more power than they can, which would pay in this job. So the "
    "gap may overstate how far the schedule is from the optimum. Its safety and bounds.upper are not affected.",
)


class FastMethod:
    """`relaxed` is the latest relaxation of the whole job: None if the batteries cannot keep their charge."""

    name = "fast"

    def __init__(self, problem: Problem, solver_name: str, clock: Clock, subproblem: Subproblem | None = None) -> None:
        self._problem, self._clock, self._subproblem = problem, clock, subproblem or WorstCases()
        self._solver = open_solver(solver_name)
        self.solver, self.solver_version = self._solver.name, self._solver.version
        self.relaxed: Relaxed | None = None
        # What a solve at a larger budget goes on from.
        self._start: tuple[Setting, WarmStart] | None = None
        self._is_local = self._is_inexact = False

    @cached_property
    def idle(self) -> Survey:
        return Survey(self._problem.demand, self._problem.demand.idle(), self._clock)

    def rounds(self, progress: Progress) -> Iterator[Round]:
        scheduler = Scheduler(self._subproblem, progress)
        for latest in chain(self._search(scheduler, progress), [None]):
            if latest:
                yield latest
            # A closer bound on a new schedule can wait for the next round, which may raise the lower one for less.
            setting = self._start[0] if self._start and not (latest and latest.candidate) else None
            if setting and (closer := scheduler.tightened(replace(setting, problem=self._problem), not latest)):
                yield closer

    def _search(self, scheduler: Scheduler, progress: Progress) -> Iterator[Round]:
        def schedule(relaxed: Relaxed) -> Round:
            latest = scheduler.schedule(relaxed)
            self._is_inexact |= scheduler.has_repaired
            return latest

        # 1. Relax.
        root = relaxed = yield from self.first_relaxation()
        for _ in range(_MOST_SLICINGS):
            if root is None or relaxed is None or not relaxed.is_feasible:
                return
            # 2 to 4. Choose a pattern, make it exact and prove it.
            yield schedule(relaxed)
            # 5. Tighten.
            yield relaxed.master.setting.round(relaxed.strongest_bound)
            yield from scheduler.schedule_rounded(relaxed)
            if relaxed is not root:
                yield from scheduler.schedule_nearby(root.master, relaxed)
            before, left = relaxed, progress.best.upper - relaxed.bound if progress.best else 0.0
            gaps_left = left / max(self._problem.allowed_gap(before.point.scale), 1e-300)
            accuracy = min(max(_SLICING_ACCURACY * gaps_left, FINE), ROUGH)
            relaxed = self.relaxed = yield from self._relax(sliced(before), accuracy)
            if relaxed and progress.best:
                gain = max(relaxed.bound - before.bound, relaxed.point.cost - before.point.cost)
                if gain < _USEFUL_SLICING * left:
                    break
        if relaxed is not None and relaxed.is_feasible:
            # 6. Take away what the converters could not lose.
            yield from self._without_waste(relaxed, scheduler, progress)
            # 7. Branch.
            yield from scheduler.schedule_rounded(relaxed)
            yield from finer_bounds(relaxed, progress)
            yield from branch_and_bound(relaxed, lambda master: finish(self._relax(master)), schedule, progress)

    def _without_waste(self, relaxed: Relaxed | None, scheduler: Scheduler, progress: Progress) -> Iterator[Round]:
        gaps = list[float]()
        for _ in range(_MOST_WASTE_CUTS):
            if relaxed is None or not relaxed.is_feasible:
                return
            gaps.append(progress.best.upper - relaxed.bound if progress.best else math.inf)
            if len(gaps) > _HALVING_CUTS and gaps[-1] > gaps[-1 - _HALVING_CUTS] / 2:
                return
            allowed = self._problem.allowed_gap(relaxed.point.scale)
            left = progress.best.upper - progress.lower if progress.best else 0.0
            if (master := without_waste(relaxed, max(allowed, left) / 4)) is None:
                if relaxed.point.slices.ranges is None:
                    return
                # The point is nearly physical, and may beat the best schedule by much.
                yield scheduler.schedule_within(relaxed)
                if (master := without_waste(relaxed, allowed / 4)) is None:
                    self._is_inexact = False
                    return
            if (relaxed := finish(self._relax(master))) and relaxed.is_feasible:
                self._is_inexact = progress.best is None or progress.best.upper - relaxed.bound > allowed
                yield master.setting.round(relaxed.bound)

    def first_relaxation(self) -> Relaxing:
        setting, warm_start = self._start = self._start or start(
            self._problem, self.idle, self._subproblem, self._solver, self._clock
        )
        current = replace(setting, problem=self._problem)
        current = replace(current, outside_kwh=fastest_return_kwh(current, self._subproblem, warm_start))
        self._is_local |= withholds_a_saving(current)
        relaxed = yield from relax(Master(current, warm_start.slices, warm_start), self._subproblem, ROUGH)
        if relaxed and relaxed.is_feasible and (cheaper := with_least_premium(current, relaxed.point)):
            relaxed = yield from relax(Master(cheaper, warm_start.slices, relaxed.warm_start), self._subproblem)
        self.relaxed = yield from self._reported(relaxed)
        if self.relaxed and self.relaxed.is_feasible:
            self._start = setting, self.relaxed.warm_start
        return self.relaxed

    def raise_budget(self, problem: Problem) -> None:
        """Go on to the same job with no smaller a budget in any step. Scenarios and cuts still hold, but for caps."""
        self._problem, self._start = problem, None if len(problem.curtailables) else self._start
        vars(self).pop("idle", None)

    def infeasibility_is_proved(self) -> bool:
        return self.relaxed is None or (
            not self.relaxed.is_feasible and is_hopeless(self.relaxed.master, self.relaxed.point)
        )

    def warnings(self) -> list[Notice]:
        local = _LOCAL if self._problem.grid.is_plain else _LOCAL_IN_NODAL
        return [local] * self._is_local + [_INEXACT] * self._is_inexact

    def least_violating(self) -> Dispatch | None:
        return least_violating(self.relaxed, self._subproblem) if self.relaxed else None

    def nearest_final_kwh(self) -> Floats | None:
        """For a problem with free final charges: the nearest that a safe schedule reaches, if any does."""
        setting, warm_start = start(self._problem, self.idle, self._subproblem, self._solver, self._clock)
        return nearest_final_kwh(setting, self._subproblem, warm_start)

    def with_all_on(self) -> tuple[Candidate | Dispatch | None, Bools]:
        """The cheapest safe schedule with every converter on, or else a physical one that breaks the limits least.

        With it come the steps in which a relaxation breaks a limit.
        """
        setting, warm_start = start(self._problem, self.idle, self._subproblem, self._solver, self._clock)
        on = warm_start.slices.may
        relaxed = finish(relax(Master(setting, warm_start.slices.within(on, on), warm_start), self._subproblem, ROUGH))
        if relaxed is None:
            return None, np.ones(self._problem.steps, dtype=bool)
        solver = PatternSolver(setting, self._subproblem, relaxed.warm_start, on, margin(setting, relaxed.point))
        is_broken: Bools = relaxed.point.by_step(relaxed.point.excess).max(axis=0, initial=0) > LIMIT_TOLERANCE
        if not is_broken.any() and (candidate := solver.safe_schedule()):
            return candidate, is_broken
        exact = solver.physical_schedule()
        return exact.dispatch if exact else None, is_broken

    def charge_faults(self) -> list[str]:
        if self._start is None:
            return []
        setting, warm_start = self._start
        return unreachable_charges(Master(setting, warm_start.slices, warm_start))

    def _relax(self, master: Master, accuracy: float = FINE) -> Relaxing:
        return (yield from self._reported((yield from relax(master, self._subproblem, accuracy, accuracy))))

    def _reported(self, relaxed: Relaxed | None) -> Relaxing:
        if relaxed is not None:
            self._is_local |= relaxed.is_local
            yield relaxed.master.setting.round(relaxed.bound if relaxed.is_feasible else -math.inf)
        return relaxed
