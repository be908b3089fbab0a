"""The fast method: a linear master for the lower bound, rounded and made exact for the upper one."""

import itertools
import math
from collections.abc import Generator, Iterator
from typing import Protocol

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats
from solver_core.ccg import Candidate, Progress, Round
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.fast.master import Master, Point
from solver_core.fast.refinement import Refiner
from solver_core.fast.rounding import dive, rounded
from solver_core.fast.second_stage import ScenarioCuts, WorstCases
from solver_core.problem import Problem
from solver_core.proof.certificate import Certificate
from solver_core.schema.result import Notice

_MOST_SEARCHES = 30
_MOST_ATTEMPTS = 12
_MOST_RELINEARISATIONS = 3
# Per unit of a battery's power: how far behind its fastest return to its limits a schedule may fall in each step.
_RETURN_ALLOWANCE = 1e-3

_LOCAL = Notice(
    code="local_lower_bound",
    message="A high-voltage or reverse-current limit shaped the schedule. Such limits are not convex, so bounds.lower "
    "holds near this schedule only. Its safety and bounds.upper are not affected.",
)
_REPAIRED = Notice(
    code="relaxation_inexact",
    message="The convex model wasted power in losses that no converter has. The schedule was repaired and is physical, "
    "but bounds.lower still counts on that waste, so the gap may overstate its distance from the optimum.",
)


class Subproblem(Protocol):
    """What feeds the master with scenarios and judges its schedules. WorstCases is the robust one."""

    cuts: ScenarioCuts
    branches: bool

    def add_scenarios(self, point: Point | None, tolerance_kw: Floats) -> int: ...

    def set_margins(self, power_kva: Complexes) -> None: ...

    def finds_more(self, power_kva: Complexes) -> bool: ...

    def certify(self, power_kva: Complexes, loss_slack_kw: Floats) -> tuple[Certificate, bool]: ...


class FastMethod:
    name = "fast"

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem, self._cuts, self._master = subproblem, subproblem.cuts, subproblem.cuts.master
        self._refiner = Refiner(self._master, self._cuts)
        self.solver, self.solver_version = self._master.solver.name, self._master.solver.version
        self._tried: set[bytes] = set()
        self._relaxation_is_infeasible = False

    @classmethod
    def robust(cls, problem: Problem, solver_name: str, clock: Clock) -> "FastMethod":
        return cls(WorstCases(ScenarioCuts(Master(problem, solver_name, clock))))

    def raise_budget(self, problem: Problem) -> None:
        """Go on to the same job with no smaller a budget in any step, for which every scenario and cut still holds."""
        self._master.problem = problem
        self._subproblem = WorstCases(self._cuts)

    def rounds(self, progress: Progress) -> Iterator[Round]:
        self._tried.clear()
        self._subproblem.add_scenarios(None, np.zeros(self._master.problem.steps))
        self._limit_the_return()
        if (relaxed := (yield from self._relaxation())) is None:
            return
        self._subproblem.set_margins(relaxed.power_kva)
        yield self._round(candidate=self._schedule(rounded(relaxed), relaxed.power_kva))
        if self._master.on.size:
            relaxed = self._feasible_relaxation() or relaxed
            yield self._round(relaxed.bound, self._schedule(dive(self._master, relaxed), relaxed.power_kva))
            yield from self._close_the_gap(progress, relaxed)
        elif self._tighten_proof(relaxed.power_kva):
            yield self._round(candidate=self._schedule(rounded(relaxed), relaxed.power_kva))

    def infeasibility_is_proved(self) -> bool:
        """The verdict must stand once the cuts that hold only near their own point are made to hold everywhere."""
        if not self._relaxation_is_infeasible or not self._is_local():
            return self._relaxation_is_infeasible
        for cuts in self._cuts.limits:
            cuts.weaken_local_cuts()
        self._free_the_master()
        return self._master.solve() is None

    def warnings(self) -> list[Notice]:
        return [*([_LOCAL] if self._is_local() else []), *([_REPAIRED] if self._refiner.has_repaired else [])]

    def least_violating(self) -> Dispatch | None:
        """A physical schedule with the least sum, over feeders, kinds of limit and steps, of the largest excess."""
        self._free_the_master()
        with self._master.elastic():
            if (relaxed := self._converge_with_search()) is None:
                return None
            point = self._exact_point(rounded(relaxed))
            return None if point is None else self._master.dispatch(point)

    def _relaxation(self) -> Generator[Round, None, Point | None]:
        """The LP relaxation, with scenarios added until the search finds no more."""
        point = None
        for _ in range(_MOST_SEARCHES):
            if (point := self._feasible_relaxation()) is None:
                self._relaxation_is_infeasible = True
                return None
            added = self._subproblem.add_scenarios(point, self._refiner.tolerance_kw(point))
            yield self._round(lower=point.bound)
            if not added:
                break
        return point

    def _feasible_relaxation(self) -> Point | None:
        """A tangent that overstates its limit can make the master infeasible: renew it at the least-violating point."""
        self._free_the_master()
        point = self._refiner.converge()
        for _ in range(_MOST_RELINEARISATIONS):
            if point is not None or not self._relinearise():
                break
            point = self._refiner.converge()
        return point

    def _relinearise(self) -> bool:
        """True if some cut has been renewed."""
        retired = self._retired_cuts()
        if self._is_local():
            with self._master.elastic():
                self._refiner.converge()
        return self._retired_cuts() > retired

    def _close_the_gap(self, progress: Progress, relaxed: Point) -> Iterator[Round]:
        """Solve the MILP, and make each new pattern of binaries exact. When that adds nothing, tighten the proof."""
        refiner = self._refiner
        for attempt in itertools.count():
            self._free_the_master()
            retired = self._retired_cuts()
            point, lower = self._solve_whole(relaxed, progress.best, 0.9 / 2 ** min(attempt, 3))
            if point is None:
                self._relaxation_is_infeasible = lower == math.inf
                if self._relaxation_is_infeasible:
                    return
                yield self._round(lower=lower)
                continue
            refiner.separate(point)
            self._subproblem.add_scenarios(point, refiner.tolerance_kw(point))
            # A bound that rested on a cut which has just proved to be too strict is no bound.
            yield self._round(lower=lower if self._retired_cuts() == retired else -math.inf)
            pattern = point.on > 0.5
            if pattern.tobytes() not in self._tried:
                yield self._round(candidate=self._schedule(pattern, point.power_kva))
            elif self._tighten_proof(point.power_kva) | refiner.sharpen():
                pattern = _pattern(progress.best.dispatch) if progress.best else pattern
                yield self._round(candidate=self._schedule(pattern, point.power_kva))
            else:
                return

    def _solve_whole(self, relaxed: Point, best: Candidate | None, share: float) -> tuple[Point | None, float]:
        """The MILP, to a share of the part of the job's gap that the proof and the cuts have not used up."""
        master, start = self._master, None
        allowed = master.problem.job.options.gap * (best.scale if best else self._refiner.scale(relaxed))
        used = allowed / 2
        if best:
            master.fix_on(_pattern(best.dispatch))
            if start := master.solve():
                used = best.upper - start.cost
            master.release(master.on)
        return master.solve_whole(share * max(allowed - used, allowed / 4), start)

    def _tighten_proof(self, power_kva: Complexes) -> bool:
        """From now on, branch wherever the enclosure has slack. False if that was so already."""
        if self._subproblem.branches:
            return False
        self._subproblem.branches = True
        self._subproblem.set_margins(power_kva)
        return True

    def _schedule(self, pattern: Bools, near_kva: Complexes) -> Candidate | None:
        """The best safe schedule near these binaries. It keeps the proof's margins wherever there is room for them."""
        self._tried.add(pattern.tobytes())
        keep_margins, unproved = True, None
        for attempt in range(_MOST_ATTEMPTS):
            self._cuts.keep_margins(keep_margins)
            if (point := self._exact_point(pattern)) is None:
                if not keep_margins or not any(cuts.margins.any() for cuts in self._cuts.limits):
                    break
                keep_margins = self._tighten_proof(near_kva)
                continue
            if attempt < _MOST_ATTEMPTS // 2 and self._subproblem.finds_more(point.power_kva):
                continue
            candidate, learnt = self._assess(point)
            if candidate.certificate.proved:
                return candidate
            if candidate.certificate.safe:
                unproved = candidate
                if not learnt or not keep_margins:
                    break
        return unproved

    def _assess(self, point: Point) -> tuple[Candidate, bool]:
        master = self._master
        problem, dispatch = master.problem, master.dispatch(point)
        slack_kw = problem.job.options.gap * self._refiner.scale(point) / (4 * problem.steps * problem.loss_price)
        certificate, learnt = self._subproblem.certify(dispatch.power_kva, slack_kw)
        upper, loss_cost = problem.objective(dispatch, certificate.loss_kw)
        return Candidate(dispatch, certificate, upper, loss_cost, master.model_losses(point)), learnt

    def _exact_point(self, pattern: Bools) -> Point | None:
        """With these binaries if that is feasible, or else with the fewest more converters on, or else with all."""
        master, refiner = self._master, self._refiner
        master.set_penalty("outside", master.prohibitive(master.outside))
        for on in self._widening(pattern):
            master.fix_on(on)
            point = refiner.converge() or (refiner.converge() if self._relinearise() else None)
            if point := refiner.make_exact(point):
                return point
        return None

    def _widening(self, pattern: Bools) -> Iterator[Bools]:
        yield pattern
        self._master.confine(self._master.on, pattern.astype(float), 1.0)
        if (point := self._refiner.converge()) is not None:
            yield point.on > 1e-6
        if not pattern.all():
            yield np.ones_like(pattern)

    def _limit_the_return(self) -> None:
        """Find how fast a battery that starts outside its limits can safely return, and hold it to that."""
        master = self._master
        batteries = master.problem.fleet.batteries
        if not batteries.starts_outside_kwh.any():
            return
        master.release(master.outside)
        self._free_the_master()
        master.set_penalty("outside", master.prohibitive(master.outside))
        if (relaxed := self._converge_with_search()) is None:
            return
        self._subproblem.set_margins(relaxed.power_kva)
        if (fastest := self._schedule(np.ones(relaxed.on.shape, dtype=bool), relaxed.power_kva)) is not None:
            hours = np.abs(batteries.outside_kwh(fastest.dispatch.soc_kwh[:, 1:])) / batteries.power_kw
            hours = np.minimum.accumulate(hours, axis=1)
            allowance = _RETURN_ALLOWANCE * master.problem.step_hours * (hours > 1e-8)
            master.confine(master.outside, 0.0, hours + allowance)
        self._tried.clear()

    def _converge_with_search(self) -> Point | None:
        for _ in range(_MOST_SEARCHES):
            point = self._refiner.converge()
            if point is None or not self._subproblem.add_scenarios(point, self._refiner.tolerance_kw(point)):
                break
        return point

    def _free_the_master(self) -> None:
        """Undo all that makes the master more than a relaxation."""
        self._master.release(self._master.on)
        self._master.set_penalty("outside", [])
        self._cuts.keep_margins(False)

    def _is_local(self) -> bool:
        return any(cuts.has_local_cuts for cuts in self._cuts.limits)

    def _retired_cuts(self) -> int:
        return sum(cuts.retired for cuts in self._cuts.limits)

    def _round(self, lower: float = -math.inf, candidate: Candidate | None = None) -> Round:
        return Round(self._cuts.count, lower, candidate)


def _pattern(dispatch: Dispatch) -> Bools:
    return np.vstack([dispatch.on, dispatch.dcdc_on])
