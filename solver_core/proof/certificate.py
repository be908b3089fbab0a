"""The subproblem, by proof: bounds on a schedule's currents, voltages and losses over the whole uncertainty set."""

import math
from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.clock import Clock
from solver_core.network.feeder import LIMIT_TOLERANCE, LOSSES
from solver_core.problem import Problem
from solver_core.proof.branching import Targets, tightened_bounds
from solver_core.proof.enclosure import budget_curve, enclosures
from solver_core.uncertainty.regions import WholeSet, best_split
from solver_core.uncertainty.search import LimitCases, Search


@dataclass(frozen=True)
class FeederBounds:
    """One feeder's `lowest` and `highest` readings, each (meters, steps).

    They are proved in the steps where `enclosed` is true, and elsewhere the extremes that a search found.
    `loss_curve[k]` bounds the losses with k buses in error. `doubts` holds the worst case found for each limit that
    the bounds do not clear.
    """

    lowest: Floats
    highest: Floats
    enclosed: Bools
    loss_curve: Floats
    doubts: LimitCases | None = None


@dataclass(frozen=True)
class Certificate:
    """What is known of one schedule. `loss_kw` (steps,) bounds the network's losses.

    `safe` means that no error was found that breaks a limit, and `proved` that there is none.
    """

    feeders: tuple[FeederBounds, ...]
    loss_kw: Floats
    safe: bool
    proved: bool


class Prover:
    """Remembers each feeder's last bounds, so that one with no terminal is proved once."""

    def __init__(self, problem: Problem, search: Search | None = None, clock: Clock | None = None) -> None:
        """With a clock, a proof that outlasts the time limit raises OutOfTimeError."""
        self._problem, self._search, self._clock = problem, search or Search(problem), clock or Clock(math.inf)
        self._known: dict[int, tuple[Complexes, bool, FeederBounds]] = {}

    def certify(self, power_kva: Complexes, branch: bool = True, loss_slack_kw: Floats | None = None) -> Certificate:
        """Bound a schedule's injections (terminals, steps).

        With `branch`, limits that only the enclosure's slack leaves in doubt are tightened; on a feeder with no
        terminal they always are. With `loss_slack_kw` (steps,), so are the losses, until they lie that near the
        worst case found.
        """
        problem = self._problem
        feeders = tuple(self._feeder(index, power_kva, branch) for index in range(len(problem.feeders)))
        loss_kw, _ = best_split([bounds.loss_curve for bounds in feeders], problem.budget)
        enclosed = np.all([np.ones(problem.steps, dtype=bool), *(bounds.enclosed for bounds in feeders)], axis=0)
        if loss_slack_kw is not None or not enclosed.all():
            found = self._search.losses(power_kva)
            found_kw = found.loss_kw.sum(axis=0)
            loss_kw = np.where(enclosed, loss_kw, found_kw)
            if loss_slack_kw is not None and len(loose := np.flatnonzero(loss_kw > found_kw + loss_slack_kw)):
                meters, weights, goal = np.full(len(loose), LOSSES), np.ones(len(loose)), found_kw + loss_slack_kw
                worst = [theta[:, loose] for theta in found.theta]
                targets = Targets(loose, problem.budget[loose], meters, weights, goal[loose], worst)
                loss_kw[loose] = np.minimum(loss_kw[loose], tightened_bounds(problem.feeders, power_kva, targets))
        doubts = [bounds.doubts for bounds in feeders if bounds.doubts]
        safe = not any(cases.broken.any() for cases in doubts)
        return Certificate(feeders, loss_kw + problem.grid.source_loss_kw, safe, bool(enclosed.all()) and not doubts)

    def slack(self, index: int, power_kva: Complexes, cases: LimitCases, branch: bool) -> Floats:
        """How far the proved bound on each of these excesses lies above it; 0 where there is no enclosure."""
        limits = self._problem.feeders[index].feeder.limits
        steps, position = np.unique(cases.steps, return_inverse=True)
        bounds = self._enclose(index, power_kva, steps)
        excess = limits.worst_excess(bounds.lowest, bounds.highest)[cases.limits, position]
        if branch:
            goal = cases.excess + np.maximum((excess - cases.excess) / 20, LIMIT_TOLERANCE)
            excess = np.minimum(excess, self._tightened(index, power_kva, cases, goal))
        return np.where(bounds.enclosed[position], np.maximum(excess - cases.excess, 0), 0.0)

    def _feeder(self, index: int, power_kva: Complexes, branch: bool) -> FeederBounds:
        own_kva = power_kva[self._problem.feeders[index].terminals]
        branch, known = branch or not len(own_kva), self._known.get(index)
        if known is None or known[1] != branch or not np.array_equal(known[0], own_kva):
            bounds = self._enclose(index, power_kva, self._problem.all_steps)
            known = self._known[index] = own_kva, branch, self._examine(index, power_kva, bounds, branch)
        return known[2]

    def _enclose(self, index: int, power_kva: Complexes, steps: Ints) -> FeederBounds:
        loaded, budget = self._problem.feeders[index], self._problem.budget[steps]
        forecast = self._search.forecast(index, power_kva).take(steps)
        most = min(int(budget.max()), len(loaded.uncertain_nodes))
        lowest, highest = forecast.readings(), forecast.readings()
        curve, enclosed = np.tile(lowest[LOSSES], (most + 1, 1)), ~forecast.collapsed
        uncertain = np.flatnonzero(budget * most)
        enclosed[uncertain] = False
        errors = loaded.errors(steps[uncertain]), WholeSet(budget[uncertain])
        for part, enclosure in enclosures(forecast.take(uncertain), *errors):
            self._clock.remaining_s()
            cases = uncertain[part]
            enclosed[cases], proved = enclosure.exists, cases[enclosure.exists]
            lowest[:, proved], highest[:, proved] = (side[:, enclosure.exists] for side in enclosure.meter_bounds())
            losses = enclosure.upper_quadratic(np.full(len(cases), LOSSES), np.ones(len(cases)))
            curve[:, proved] = budget_curve(losses, most)[:, enclosure.exists]
        return FeederBounds(lowest, highest, enclosed, curve)

    def _examine(self, index: int, power_kva: Complexes, bounds: FeederBounds, branch: bool) -> FeederBounds:
        """Search the limits that the bounds leave in doubt, and clear those that branching can."""
        loaded = self._problem.feeders[index]
        limits = loaded.feeder.limits
        doubtful = limits.worst_excess(bounds.lowest, bounds.highest) > LIMIT_TOLERANCE
        if not bounds.enclosed.all():
            doubtful |= self._search.near_limits(index, power_kva, None) & ~bounds.enclosed
            self._widen_by_search(index, power_kva, bounds, doubtful)
        if not doubtful.any():
            return bounds
        cases = self._search.limits(index, power_kva, doubtful)
        if branch and not cases.broken.any() and bounds.enclosed.all():
            excess = self._tightened(index, power_kva, cases, np.full(len(cases.steps), LIMIT_TOLERANCE))
            weight, at = limits.weight[cases.limits], (limits.meter[cases.limits], cases.steps)
            reading = limits.allowed[cases.limits] ** 2 + excess / weight
            np.minimum.at(bounds.highest, at, np.where(weight > 0, reading, np.inf))
            np.maximum.at(bounds.lowest, at, np.where(weight < 0, reading, -np.inf))
            if (excess <= LIMIT_TOLERANCE).all():
                return bounds
        return replace(bounds, doubts=cases)

    def _widen_by_search(self, index: int, power_kva: Complexes, bounds: FeederBounds, doubtful: Bools) -> None:
        """In the steps with no enclosure, take the readings' range over the worst cases of the nearest limits."""
        loaded = self._problem.feeders[index]
        limits = loaded.feeder.limits
        excess = limits.excess(bounds.highest)
        wanted = doubtful.copy()
        for kind in np.unique(limits.kind):
            rows = np.flatnonzero(limits.kind == kind)
            wanted[rows[excess[rows].argmax(axis=0)], self._problem.all_steps] = True
        cases = self._search.limits(index, power_kva, wanted & ~bounds.enclosed)
        readings = loaded.flow(power_kva, cases.steps, cases.theta).readings().T
        np.minimum.at(bounds.lowest.T, cases.steps, readings)
        np.maximum.at(bounds.highest.T, cases.steps, readings)
        doubtful[cases.limits[cases.broken], cases.steps[cases.broken]] = True

    def _tightened(self, index: int, power_kva: Complexes, cases: LimitCases, goal: Floats) -> Floats:
        """Bounds on these limits' excesses, by branching until each is at most its goal."""
        loaded = self._problem.feeders[index]
        limits = loaded.feeder.limits
        weights = limits.weight[cases.limits]
        at_limit = weights * limits.allowed[cases.limits] ** 2
        budget, meters = self._problem.budget[cases.steps], limits.meter[cases.limits]
        targets = Targets(cases.steps, budget, meters, weights, goal + at_limit, [cases.theta])
        return tightened_bounds([loaded], power_kva, targets) - at_limit
