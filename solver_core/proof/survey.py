"""One schedule's network over the whole set: a screen of every limit, and a closer look at any reading."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self, TypeVar

import numpy as np

from solver_core.arrays import Batch, Bools, Floats, Ints, batches, largest_of_each
from solver_core.clock import Clock
from solver_core.network.flow import Flow
from solver_core.network.grid import LOSSES
from solver_core.network.limits import LIMIT_TOLERANCE, LOW_VOLTAGE
from solver_core.proof.branching import FEW_NODES, Targets, examine
from solver_core.proof.enclosure import Enclosure, enclose_set
from solver_core.uncertainty.demand import Actions, Demand, Errors
from solver_core.uncertainty.error_set import ErrorSet
from solver_core.uncertainty.search import worst_errors


class _Joinable(Protocol):
    def joined(self, *others: Self) -> Self: ...


SomeBatch = TypeVar("SomeBatch", bound=_Joinable)

_CORNER_TOLERANCE = 1e-5
# Nodes × cases: in a batch, and in all the parts that a closer look at a batch's losses may cut.
_BATCH_ENTRIES, _CLOSER_ENTRIES = 100_000, 300_000
_SMALL_NETWORK_PARTS = 4000
# A bound that is nearer than this to its worst case costs less as a margin than as further proof. With fewer
# nodes × cases than the second, proof is cheaper in proportion.
_LOOSE_EXCESS, _QUICK_ENTRIES = 1e-3, 1000


@dataclass(frozen=True)
class Findings(Batch):
    """The worst case found for one limit, or for the losses, in each of a survey's `cases`.

    `found` is the excess there, or the losses in kW. `bound` is proved to be no less anywhere in the set, and is
    infinite if it was not sought or not found. `reach` is below 1 where the voltage collapses, as in Flow.
    """

    limits: Ints
    cases: Ints
    theta: Floats
    shared: Floats
    bands: Floats
    found: Floats
    bound: Floats
    reach: Floats

    @property
    def errors(self) -> Errors:
        return Errors(self.theta, self.shared, self.bands)

    @property
    def broken(self) -> Bools:
        return ~((self.found <= LIMIT_TOLERANCE) & (self.reach == 1))

    def note(self, part: slice, point: Errors, found: Floats, reach: Floats) -> None:
        self.errors.put(part, point)
        self.found[part], self.reach[part] = found, reach


class Survey:
    """With a clock, work that outlasts the time limit raises OutOfTimeError.

    `affordable` is a margin under the limits that the caller would rather keep than wait for a closer proof.
    A search that is made `briefly` will do where a closer one follows.
    `witnesses` are the worst points that proofs have met in each case: one for the losses, and one for the limits.
    """

    def __init__(
        self,
        demand: Demand,
        actions: Actions,
        clock: Clock | None = None,
        affordable: float = 0.0,
        forecast: Flow | None = None,
    ) -> None:
        self._affordable = affordable
        self.demand, self.actions, self.grid, self.clock = demand, actions, demand.grid, clock
        self._parts = batches(len(actions), self.grid.footprint, _BATCH_ENTRIES)
        self.forecast = forecast or _joined([self._set(part).flow() for part in self._parts])
        self._witnesses: dict[bool, tuple[Errors, Floats]] = {}

    @property
    def witnesses(self) -> list[Errors]:
        return [point for point, _ in self._witnesses.values()]

    @cached_property
    def box(self) -> Enclosure:
        return _joined([enclose_set(self._set(part), self.forecast.take(part)) for part in self._parts])

    @cached_property
    def ranges(self) -> tuple[Floats, Floats]:
        """The lowest and highest of each reading, (meters, cases) each.

        They are proved where the box exists, and elsewhere the extremes found. A closer look improves them.
        """
        return self.box.meter_bounds()

    def excess(self) -> Floats:
        """The most that `ranges` allow each limit's: (limits, cases). Where a range is no number, it is infinite."""
        excess = self.grid.limits.worst_excess(*self.ranges, self.actions.steps)
        excess[np.isnan(excess)] = np.inf
        return excess

    def suspicion(self) -> Floats:
        """`excess`, and where there is no box an estimate, from every error at once to each side."""
        excess, limits = self.excess(), self.grid.limits
        if len(unboxed := np.flatnonzero(~self.box.exists)):
            errors = self._set(unboxed)
            for side in (1.0, -1.0):
                theta, shared, bands = (np.full((size, len(unboxed)), side) for size in self.demand.error_sizes)
                corner = errors.flow(Errors(theta * (errors.budget > 0), shared, -bands), None, _CORNER_TOLERANCE)
                estimate = limits.excess(corner.readings(), errors.actions.steps)
                estimate += (limits.kind == LOW_VOLTAGE)[:, None] * corner.collapsed
                excess[:, unboxed] = np.maximum(excess[:, unboxed], estimate + 2e-3)
        return excess

    def suspects(self) -> tuple[Ints, Ints]:
        """In each group and case, the limit that is most likely to be broken, if any may be: limits, cases."""
        return self.grid.limits.worst_of_groups(self.suspicion(), LIMIT_TOLERANCE)

    @cached_property
    def searched(self) -> Findings:
        """The `suspects`, searched."""
        return self.limits(*self.suspects())

    def limits(
        self, limits: Ints, cases: Ints, goal: float | None = None, slack: Floats | float = LIMIT_TOLERANCE / 2
    ) -> Findings:
        """Search these limits. With a `goal` for their excess, bound them too, as in `readings`."""
        table = self.grid.limits
        _, weights, threshold = table.each(limits, self.actions.steps[cases])
        return self.readings(limits, cases, table.meter[limits], weights, weights * threshold, goal, slack)

    def losses(self, slack_kw: Floats | None = None, briefly: bool = False) -> Findings:
        """Search each case's losses. With `slack_kw`, bound them too, if possible that near to what is found."""
        cases = np.arange(len(self.actions))
        every, ones = np.full(len(cases), LOSSES), np.ones(len(cases))
        if slack_kw is None:
            return self._searched(every, cases, every, ones, 0 * ones, briefly)
        most_parts = _SMALL_NETWORK_PARTS // 10 if self.grid.size <= FEW_NODES else 0
        return self._bounded(every, cases, 0 * ones, Targets(every, ones, 0 * ones, slack_kw, None, 0.0, most_parts))

    def closer_losses(self, cases: Ints, price: Floats, slack: float, effort: float) -> Findings:
        """Cut the set until these cases' bounds cost a mean `slack` too much, or that share of the effort is spent.

        On a network of more than a few buses, that helps only where there are shared errors to cut.
        """
        every, ones = np.full(len(cases), LOSSES), np.ones(len(cases))
        most_parts = int(effort * _CLOSER_ENTRIES / self.grid.footprint) if self.demand.shared_ids else 0
        most_parts = _SMALL_NETWORK_PARTS if self.grid.size <= FEW_NODES else most_parts
        targets = Targets(every, ones, 0 * ones, slack / price, price, 0.0, most_parts)
        return self._bounded(every, cases, 0 * ones, targets)

    def readings(
        self,
        labels: Ints,
        cases: Ints,
        meters: Ints,
        weights: Floats,
        offsets: Floats,
        goal: Floats | float | None,
        slack: Floats | float = 0.0,
    ) -> Findings:
        """Of weight·reading − offset. A bound is good enough at the `goal`, or within `slack` of what is found."""
        if goal is None:
            return self._searched(labels, cases, meters, weights, offsets)
        each_slack = np.broadcast_to(slack, len(cases))
        targets = Targets(meters, weights, offsets + goal, each_slack, None, *self._effort(goal))
        return self._bounded(labels, cases, offsets, targets)

    def _searched(
        self, labels: Ints, cases: Ints, meters: Ints, weights: Floats, offsets: Floats, briefly: bool = False
    ) -> Findings:
        findings = self._nothing_found(labels, cases)
        for part in batches(len(cases), self.grid.footprint, _BATCH_ENTRIES):
            own = self._set(cases[part]), self.forecast.take(cases[part]), meters[part], weights[part]
            worst, flow = worst_errors(*own, briefly)
            findings.note(part, worst, weights[part] * flow.reading(meters[part]) - offsets[part], flow.reach)
        return findings

    def _bounded(self, labels: Ints, cases: Ints, offsets: Floats, targets: Targets) -> Findings:
        findings = self._nothing_found(labels, cases)
        for part in batches(len(cases), self.grid.footprint, _BATCH_ENTRIES):
            own, aims = cases[part], targets.take(part)
            worst, flow, proved = examine(self._set(own), self.forecast.take(own), self.box.take(own), aims)
            findings.note(part, worst, aims.weights * flow.reading(aims.meters) - offsets[part], flow.reach)
            findings.bound[part] = self._narrow(own, aims.meters, aims.weights, proved, flow) - offsets[part]
        if len(cases):
            self._keep_worst(findings)
        return findings

    def _nothing_found(self, labels: Ints, cases: Ints) -> Findings:
        none, (found, bound, reach) = self.demand.no_errors(len(cases)), np.full((3, len(cases)), np.inf)
        return Findings(labels, cases, none.theta, none.shared, none.bands, found, bound, reach)

    def _keep_worst(self, findings: Findings) -> None:
        if (of_losses := LOSSES in findings.limits) not in self._witnesses:
            self._witnesses[of_losses] = self.demand.no_errors(len(self.actions)), np.full(len(self.actions), -np.inf)
        (points, found), worst = self._witnesses[of_losses], largest_of_each(findings.cases, findings.found)
        worst = worst[findings.found[worst] > found[findings.cases[worst]]]
        points.put(findings.cases[worst], findings.errors.take(worst))
        found[findings.cases[worst]] = findings.found[worst]

    def _effort(self, goal: Floats | float) -> tuple[float, int]:
        """For a limit's Targets. On a network of more than a few buses, cutting helps only in a near tie."""
        if self.grid.size <= FEW_NODES:
            return self._affordable, _SMALL_NETWORK_PARTS
        loose = _LOOSE_EXCESS * min(self.grid.size * len(self.actions) / _QUICK_ENTRIES, 1)
        # A verdict that no margin can change is worth any closer look.
        is_final = not self._affordable and np.all(goal == 0)
        return 0.0 if is_final else max(loose, self._affordable), _BATCH_ENTRIES // self.grid.footprint

    def _narrow(self, cases: Ints, meters: Ints, weights: Floats, proved: Floats, flow: Flow) -> Floats:
        """Improve `ranges` by bounds on weight·reading and by the readings found. Returns the better bounds."""
        (lowest, highest), at, boxed = self.ranges, (meters, cases), self.box.exists[cases]
        np.minimum.at(highest, at, np.where(weights > 0, proved / weights, np.inf))
        np.maximum.at(lowest, at, np.where(weights < 0, proved / weights, -np.inf))
        if not boxed.all():
            readings = flow.take(~boxed).readings()
            np.minimum.at(lowest.T, cases[~boxed], readings.T)
            np.maximum.at(highest.T, cases[~boxed], readings.T)
        return np.where(boxed, np.maximum(weights * lowest[at], weights * highest[at]), np.inf)

    def _set(self, cases: Ints | slice) -> ErrorSet:
        if self.clock:
            self.clock.remaining_s()
        return ErrorSet(self.demand, self.actions.take(cases))


def _joined(parts: list[SomeBatch]) -> SomeBatch:
    return parts[0].joined(*parts[1:]) if len(parts) > 1 else parts[0]
