"""The network as the fast master sees it: scenarios (64)-(67), kept as cuts, and the subproblem that finds them."""

import numpy as np

from solver_core.arrays import Complexes, Floats, Ints
from solver_core.fast.limit_cuts import LimitCuts
from solver_core.fast.loss_cuts import LossCuts
from solver_core.fast.master import Master, Point, Term
from solver_core.fast.scenarios import FeederScenarios
from solver_core.network.feeder import LIMIT_TOLERANCE
from solver_core.proof.certificate import Certificate, Prover
from solver_core.uncertainty.search import LimitCases, Search

_LIMITS_PER_KIND = 4
# A limit with more room than this seldom needs a margin.
_USUAL_SLACK = 3e-4
# The proof's slack moves a little with the schedule, and cuts are met only to their tolerance.
_MARGIN_FACTOR = 1.05
_LEAST_MARGIN = 10 * LIMIT_TOLERANCE


class ScenarioCuts:
    """Scenarios in the master. Each row of losses says that a step's are at least the sum of its feeders'.

    A feeder's losses in a row are the mean over `group_size` scenarios: 1 for a worst case, more for an expectation.
    """

    def __init__(self, master: Master, group_size: int = 1) -> None:
        self.master = master
        self.scenarios = [FeederScenarios(master, index) for index in range(len(master.problem.feeders))]
        self.limits = [LimitCuts(scenarios, index) for index, scenarios in enumerate(self.scenarios)]
        # The losses of a feeder with no terminal are a constant of each row.
        self._losses = {
            index: LossCuts(scenarios, group_size)
            for index, scenarios in enumerate(self.scenarios)
            if len(scenarios.loaded.terminals)
        }
        self._group_size = group_size
        self._row_steps, self._row_constants_kw = np.zeros(0, dtype=np.intp), np.zeros(0)
        self._row_groups = np.zeros((len(self._losses), 0), dtype=np.intp)
        self.bend_kw = np.zeros((len(master.converters), 1))
        self.count = 0

    def add_loss_rows(self, steps: Ints, theta: list[Floats], loss_kw: Floats, point: Point | None) -> None:
        """One row for each entry of `steps`.

        theta[f] is (nodes, rows·group_size), with each row's scenarios side by side. Of `loss_kw` (feeders, rows),
        only the feeders with no terminal are read.
        """
        master, groups = self.master, np.zeros((len(self._losses), len(steps)), dtype=np.intp)
        terms: list[Term] = [(master.network_loss[steps], -1.0)]
        for position, (index, cuts) in enumerate(self._losses.items()):
            members = self._add_scenarios(index, np.repeat(steps, self._group_size), theta[index])
            groups[position] = cuts.add(members.reshape(len(steps), self._group_size), point)
            self.bend_kw[self.scenarios[index].loaded.terminals] = cuts.largest_bend_kw()
            terms.append((cuts.columns[groups[position]], 1.0))
        constant_kw = np.delete(loss_kw, list(self._losses), axis=0).sum(axis=0) + master.problem.grid.source_loss_kw
        master.add_rows(terms, -constant_kw / master.unit_kw)
        self._row_steps = np.append(self._row_steps, steps)
        self._row_constants_kw = np.append(self._row_constants_kw, constant_kw)
        self._row_groups = np.hstack([self._row_groups, groups])
        self.count += len(steps) * self._group_size

    def add_limit_scenarios(self, index: int, steps: Ints, theta: Floats) -> int:
        """Hold one feeder to its limits under these errors (nodes, cases). Returns how many were new."""
        known = len(self.scenarios[index])
        self._add_scenarios(index, steps, theta)
        self.count += len(self.scenarios[index]) - known
        return len(self.scenarios[index]) - known

    def separate_limits(self, point: Point) -> int:
        return sum(cuts.separate(point) for cuts in self.limits)

    def separate_losses(self, point: Point, tolerance_kw: Floats) -> int:
        """Cut where a row's exact losses exceed its step's by more than the tolerance (steps,) for each feeder."""
        unit_kw, steps, added = self.master.unit_kw, self._row_steps, 0
        measured = [cuts.measure(point) for cuts in self._losses.values()]
        short = (
            self._row_losses_kw([loss_kw for loss_kw, _ in measured])
            > (unit_kw * point.values[self.master.network_loss] + len(measured) * tolerance_kw)[steps]
        )
        for cuts, (loss_kw, tangents), groups in zip(self._losses.values(), measured, self._row_groups, strict=True):
            missing_kw = loss_kw - unit_kw * point.values[cuts.columns]
            chosen = np.zeros(len(loss_kw), dtype=bool)
            chosen[groups[short & (missing_kw[groups] > tolerance_kw[steps])]] = True
            cuts.cut(chosen, tangents)
            added += int(chosen.sum())
        return added

    def known_losses_kw(self, point: Point) -> Floats:
        """Each step's largest exact losses among its rows, at the point's powers whatever its binaries."""
        known_kw = np.full(self.master.problem.steps, -np.inf)
        losses_kw = [cuts.measure(point.all_on())[0] for cuts in self._losses.values()]
        np.maximum.at(known_kw, self._row_steps, self._row_losses_kw(losses_kw))
        return known_kw

    def keep_margins(self, keep: bool) -> None:
        for cuts in self.limits:
            cuts.keep_margins(keep)

    def _row_losses_kw(self, losses_kw: list[Floats]) -> Floats:
        by_row = (loss_kw[groups] for loss_kw, groups in zip(losses_kw, self._row_groups, strict=True))
        return sum(by_row, self._row_constants_kw)

    def _add_scenarios(self, index: int, steps: Ints, theta: Floats) -> Ints:
        numbers, idle = self.scenarios[index].add(steps, theta)
        self.limits[index].require_a_terminal(idle)
        return numbers


class WorstCases:
    """The robust subproblem: it feeds the cuts with scenarios, and sets the margins that the proof needs."""

    def __init__(self, cuts: ScenarioCuts) -> None:
        self.cuts, self._problem = cuts, cuts.master.problem
        self._search = Search(self._problem)
        self._prover = Prover(self._problem, self._search, cuts.master.clock)
        self._searched: set[int] = set()
        self.branches = False

    def add_scenarios(self, point: Point | None, tolerance_kw: Floats) -> int:
        """Search at the point, or with no device at all, and add what the master lacks. Returns how many."""
        problem, cuts = self._problem, self.cuts
        power_kva = problem.no_power_kva if point is None else point.power_kva
        found = self._search.losses(power_kva)
        steps = problem.all_steps
        if point is not None:
            total_kw = found.loss_kw.sum(axis=0) + problem.grid.source_loss_kw
            steps = np.flatnonzero(total_kw > cuts.known_losses_kw(point) + tolerance_kw)
        if added := len(steps):
            cuts.add_loss_rows(steps, [theta[:, steps] for theta in found.theta], found.loss_kw[:, steps], point)
        for index, loaded in enumerate(problem.feeders):
            if len(loaded.terminals) or index not in self._searched:
                self._searched.add(index)
                near = self._search.near_limits(index, power_kva, _LIMITS_PER_KIND)
                added += self._add_broken(index, self._search.limits(index, power_kva, near))
        return added

    def set_margins(self, power_kva: Complexes) -> None:
        """Give each limit that has a cut the margin that the proof needs near these injections."""
        for index, cuts in enumerate(self.cuts.limits):
            if len(self._problem.feeders[index].terminals) and (watched := cuts.watched()).any():
                cuts.margins[:] = 0
                self._widen_margins(index, power_kva, self._search.limits(index, power_kva, watched))

    def finds_more(self, power_kva: Complexes) -> bool:
        """Whether a search shows the master a limit that would fail the proof. It is far cheaper than proving."""
        found = False
        for index, loaded in enumerate(self._problem.feeders):
            if not len(loaded.terminals):
                continue
            near = self._search.near_limits(index, power_kva, _LIMITS_PER_KIND)
            cases = self._search.limits(index, power_kva, near)
            found |= self._add_broken(index, cases) > 0
            lacks_margin = self.cuts.limits[index].margins[cases.limits, cases.steps] == 0
            if (close := lacks_margin & (cases.excess > -_USUAL_SLACK)).any():
                found |= self._widen_margins(index, power_kva, cases.take(close))
        return found

    def certify(self, power_kva: Complexes, loss_slack_kw: Floats) -> tuple[Certificate, bool]:
        """The certificate, and whether the master has learnt something from it that could clear its doubts."""
        certificate = self._prover.certify(power_kva, self.branches, loss_slack_kw if self.branches else None)
        learnt = False
        for index, bounds in enumerate(certificate.feeders):
            if bounds.doubts is not None:
                learnt |= self._add_broken(index, bounds.doubts) > 0
                if len(self._problem.feeders[index].terminals):
                    learnt |= self._widen_margins(index, power_kva, bounds.doubts)
        return certificate, learnt

    def _add_broken(self, index: int, cases: LimitCases) -> int:
        broken = cases.broken
        return self.cuts.add_limit_scenarios(index, cases.steps[broken], cases.theta[:, broken]) if broken.any() else 0

    def _widen_margins(self, index: int, power_kva: Complexes, cases: LimitCases) -> bool:
        margins, at = self.cuts.limits[index].margins, (cases.limits, cases.steps)
        needed = _MARGIN_FACTOR * self._prover.slack(index, power_kva, cases, self.branches) + _LEAST_MARGIN
        wider = needed > margins[at]
        margins[at] = np.maximum(margins[at], needed)
        inside = cases.excess + margins[at] > LIMIT_TOLERANCE
        new = self.cuts.add_limit_scenarios(index, cases.steps[inside], cases.theta[:, inside])
        return bool(new or (wider & inside).any())
