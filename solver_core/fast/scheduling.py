"""An upper bound: from a relaxation to a safe schedule near it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.ccg import Candidate, Progress, Round
from solver_core.devices import Dispatch
from solver_core.fast.convergence import converge, margin
from solver_core.fast.descent import Solved, descended
from solver_core.fast.exactness import PatternSolver
from solver_core.fast.master import Master, WarmStart
from solver_core.fast.patterns import USED, Rounding, cheapest_pattern, rounded_pattern, used_pattern
from solver_core.fast.relaxation import FINE, Relaxed
from solver_core.fast.second_stage import Subproblem, add_findings
from solver_core.fast.setting import Setting
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.problem import Problem
from solver_core.proof.certificate import tighten

# Per unit of a battery's power: how far behind its fastest return to its limits a schedule may fall in each step.
_RETURN_ALLOWANCE = 1e-3
# A closer bound aims for this share of what the gap can spare, and is sought again once that has grown this much.
_SPARE_SHARE, _RETRY_GROWTH = 0.95, 1.5
_ROUNDS_TO_FULL_EFFORT = 24
# In gaps: a bound so loose that it is worth a closer look, whether or not that closes the gap.
_VERY_LOOSE = 5.0
# Each misses some optima that another finds.
_ROUNDINGS = (Rounding(False, 0.1), Rounding(True, USED), Rounding(False, 0.5), Rounding(False, USED))


class Scheduler:
    """Remembers the patterns that it has tried, and whether each has a schedule."""

    def __init__(self, subproblem: Subproblem, progress: Progress) -> None:
        self._subproblem, self._progress = subproblem, progress
        self._tried: dict[bytes, bool] = {}
        self._roundings = itertools.cycle(_ROUNDINGS)
        self.has_repaired = False
        # The proved schedule that is cheapest at the worst losses found, that cost, and the last try at its bound.
        self._likeliest: Candidate | None = None
        self._least_found, self._aimed_for, self._effort = math.inf, 0.0, 0.0
        # What that schedule came from, until a descent has begun there.
        self._unexplored: Solved | None = None

    def tightened(self, setting: Setting, is_last: bool) -> Round | None:
        """A closer bound on the likeliest schedule's losses, once that may be all that the gap still needs.

        Raising the lower bound may be the quicker way, so the effort grows with the rounds that have been spent on it.
        """
        if (likeliest := self._likeliest) is None:
            return None
        problem = setting.problem
        allowed, looseness = problem.allowed_gap(likeliest.scale), likeliest.upper - self._least_found
        spare = self._progress.lower + allowed - self._least_found
        if spare <= 0 and looseness > _VERY_LOOSE * allowed:
            spare = allowed / 4
        effort = 1.0 if is_last else min(self._progress.iterations / _ROUNDS_TO_FULL_EFFORT, 1.0)
        is_new = spare > _RETRY_GROWTH * self._aimed_for or effort > self._effort * (1 if is_last else 2)
        if not (is_new and 0 < spare < looseness):
            return None
        self._effort = effort
        certificate, missed = tighten(likeliest.certificate, problem.loss_price, _SPARE_SHARE * spare, effort)
        assert certificate.survey is not None
        add_findings(setting.scenarios, certificate.survey, missed)
        candidate = Candidate(
            likeliest.dispatch, certificate, *problem.objective(likeliest.dispatch, certificate.loss_kw)
        )
        self._likeliest, self._least_found, self._aimed_for = candidate, _found_cost(problem, candidate), spare
        return replace(setting.round(), candidate=candidate)

    def schedule(self, relaxed: Relaxed) -> Round:
        """The best safe schedule with the cheapest pattern near a point, or else with more converters on."""
        nothing_new = relaxed.master.setting.round()
        for pattern in _patterns(relaxed, next(self._roundings)):
            if (key := pattern.tobytes()) in self._tried:
                if self._tried[key]:
                    return nothing_new
                continue
            solver = _solver(relaxed, self._subproblem, pattern)
            candidate = self._safe_schedule(relaxed, solver)
            if candidate and (doubts := candidate.certificate.doubts):
                # The relaxation keeps no margin, so it may leave off a converter that only the proof needs.
                wider = np.where(
                    np.isin(np.arange(pattern.shape[1]), doubts.cases), relaxed.point.slices.most_on(), pattern
                )
                if (wider != pattern).any():
                    candidate = self._safe_schedule(relaxed, _solver(relaxed, self._subproblem, wider)) or candidate
            self._tried[key] = candidate is not None or solver.is_beaten
            if self._tried[key]:
                self.has_repaired |= solver.has_repaired
                return replace(relaxed.master.setting.round(), candidate=candidate)
        return replace(nothing_new, failed=True)

    def schedule_rounded(self, relaxed: Relaxed) -> Iterator[Round]:
        """`cheapest_pattern` takes one device at a time, and so misses what several do together."""
        if self._progress.best:
            yield from self._tried_once(relaxed, rounded_pattern(relaxed.master, relaxed.point))

    def schedule_nearby(self, root: Master, relaxed: Relaxed) -> Iterator[Round]:
        """With a cheaper pattern near the best so far."""
        if self._unexplored and (best := self._progress.best):
            to_save = best.upper - self._progress.lower - root.setting.problem.allowed_gap(best.scale)
            yield from self._tried_once(relaxed, descended(root, self._unexplored, to_save))
            self._unexplored = None

    def _tried_once(self, relaxed: Relaxed, pattern: Bools) -> Iterator[Round]:
        if (key := pattern.tobytes()) not in self._tried:
            candidate = self._safe_schedule(relaxed, solver := _solver(relaxed, self._subproblem, pattern))
            self._tried[key] = candidate is not None or solver.is_beaten
            if candidate:
                yield replace(relaxed.master.setting.round(), candidate=candidate)

    def schedule_within(self, relaxed: Relaxed) -> Round:
        """The best safe schedule within the ranges of each step's main slice."""
        setting, point, main = relaxed.master.setting, relaxed.point, relaxed.point.main_slices
        warm_start = replace(relaxed.warm_start, slices=point.slices.only(main))
        solver = PatternSolver(setting, self._subproblem, warm_start, point.on[:, main] > USED, margin(setting, point))
        candidate = self._safe_schedule(relaxed, solver)
        return replace(setting.round(), candidate=candidate)

    def _safe_schedule(self, relaxed: Relaxed, solver: PatternSolver) -> Candidate | None:
        """If the gap stays open, and the margins for the proof cost much of it, they are sought again."""
        problem, candidate = relaxed.master.setting.problem, solver.safe_schedule(to_beat=self._least_found)
        if candidate is None or not candidate.certificate.proved:
            return candidate
        found = _found_cost(problem, candidate)
        is_open = found - self._progress.lower > problem.allowed_gap(candidate.scale)
        if is_open and (narrower := solver.with_narrower_margins()):
            closer = narrower.safe_schedule(to_beat=found)
            if closer and closer.certificate.proved and _found_cost(problem, closer) < found:
                candidate, found = closer, _found_cost(problem, closer)
        if found < self._least_found:
            self._likeliest, self._least_found, self._aimed_for = candidate, found, 0.0
            self._unexplored = solver.last_safe
        return candidate


def _found_cost(problem: Problem, candidate: Candidate) -> float:
    found_kw = candidate.certificate.found_kw
    return candidate.upper if found_kw is None else problem.objective(candidate.dispatch, found_kw)[0]


def least_violating(relaxed: Relaxed, subproblem: Subproblem) -> Dispatch | None:
    """A physical schedule with about the least sum, over groups of limits and steps, of the largest excess."""
    for pattern in (used_pattern(relaxed.point), relaxed.point.slices.most_on()):
        if dispatch := _solver(relaxed, subproblem, pattern).least_violating():
            return dispatch
    return None


def fastest_return_kwh(setting: Setting, subproblem: Subproblem, warm_start: WarmStart) -> Floats:
    """How far outside its limits each battery must stay if it returns as fast as it safely can."""
    batteries = setting.problem.fleet.batteries
    if not batteries.starts_outside_kwh.any():
        return setting.outside_kwh
    if (fastest := _hurried(setting, subproblem, warm_start)) is None:
        return setting.outside_kwh
    outside_kwh = np.minimum.accumulate(np.abs(batteries.outside_kwh(fastest.soc_kwh[:, 1:])), axis=1)
    allowance_kwh = _RETURN_ALLOWANCE * setting.problem.step_hours * batteries.power_kw
    return np.minimum(outside_kwh + allowance_kwh * (outside_kwh > 1e-5 * allowance_kwh), setting.outside_kwh)


def nearest_final_kwh(setting: Setting, subproblem: Subproblem, warm_start: WarmStart) -> Floats | None:
    """Each final charge, with those that are free as near to their wishes as is safe, less a little room."""
    batteries = setting.problem.fleet.batteries
    if (nearest := _hurried(setting, subproblem, warm_start)) is None:
        return None
    missed_kwh = np.where(batteries.final_is_free, nearest.soc_kwh[:, -1:] - batteries.soc_final_kwh, 0.0)
    allowance_kwh = _RETURN_ALLOWANCE * setting.problem.step_hours * batteries.power_kw
    missed_kwh = np.where(
        np.abs(missed_kwh) > 1e-5 * allowance_kwh, missed_kwh + np.sign(missed_kwh) * allowance_kwh, 0
    )
    return np.clip(batteries.soc_final_kwh + missed_kwh, *batteries.corridor_kwh[..., -1:])


def _hurried(setting: Setting, subproblem: Subproblem, warm_start: WarmStart) -> Dispatch | None:
    """A safe schedule with every converter on, in which the batteries' charges come before any cost."""
    found = PatternSolver(setting, subproblem, warm_start, warm_start.slices.may, 10 * LIMIT_TOLERANCE).safe_schedule()
    return found.dispatch if found else None


def _solver(relaxed: Relaxed, subproblem: Subproblem, pattern: Bools) -> PatternSolver:
    setting = relaxed.master.setting
    return PatternSolver(setting, subproblem, relaxed.warm_start, pattern, margin(setting, relaxed.point))


def _patterns(relaxed: Relaxed, rounding: Rounding) -> Iterator[Bools]:
    yield (pattern := cheapest_pattern(relaxed.master, relaxed.point, rounding))
    warm_start = relaxed.warm_start
    wider = converge(
        Master(relaxed.master.setting, warm_start.slices.within(pattern, np.ones_like(pattern)), warm_start), FINE
    )
    if wider is not None:
        yield used_pattern(wider.point)
    yield used_pattern(relaxed.point)
    yield warm_start.slices.most_on()
