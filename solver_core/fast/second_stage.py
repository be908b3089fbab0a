"""The robust subproblem: it finds the master's scenarios, and judges its schedules."""

from typing import Protocol

import numpy as np

from solver_core.arrays import Bools, Floats, Ints, matches
from solver_core.fast.convergence import EXCESS_ACCURACY, curved_kw, margin
from solver_core.fast.point import Point
from solver_core.fast.scenarios import Scenarios
from solver_core.fast.setting import Setting
from solver_core.problem import Problem
from solver_core.proof.certificate import Certificate, certify, costed_losses, doubtful_limits
from solver_core.proof.survey import Findings, Survey
from solver_core.uncertainty.demand import Actions

# As a share of each control's range: a move that leaves the worst cases as they were. The proof has the last word.
_NEAR, _NEAR_AT_A_LIMIT = 0.02, 0.002


class Subproblem(Protocol):
    """WorstCases is the robust one."""

    def first_scenarios(self, problem: Problem, idle: Survey) -> Scenarios:
        """At least one for each step."""

    def add_scenarios(self, setting: Setting, point: Point, worthwhile: float) -> tuple[float, int]:
        """Those that the point does not withstand. Returns the cost of the losses that they add, and how many of them
        break a limit. Losses count in a step where they cost more than `worthwhile`, which may be infinite."""

    def doubts(self, setting: Setting, survey: Survey) -> tuple[Findings, Bools]:
        """The limits that a schedule is not proved to keep, and which of their worst cases are new to the master."""

    def certify(self, setting: Setting, survey: Survey, doubts: Findings, loss_slack_kw: Floats) -> Certificate: ...


class WorstCases:
    def __init__(self) -> None:
        self._searched: tuple[Problem, Ints, Floats] | None = None

    def first_scenarios(self, problem: Problem, idle: Survey) -> Scenarios:
        scenarios, limits = Scenarios(problem), idle.searched
        losses = costed_losses(idle, problem.costs_forecast, briefly=True)
        add_findings(scenarios, idle, losses.joined(limits.take(limits.broken)))
        return scenarios

    def add_scenarios(self, setting: Setting, point: Point, worthwhile: float) -> tuple[float, int]:
        problem, live = setting.problem, self._unsearched(setting, point)
        if not len(live):
            return 0.0, 0
        actions: Actions = setting.controls.actions(point.slices.steps[live], point.controls[:, live])
        survey, steps = Survey(problem.demand, actions, setting.clock), actions.steps
        # Where a cap moves, so does the worst case of a limit that it holds, even if that limit has room to spare.
        watched = point.binding.take(np.isin(point.binding.slice, live[np.isfinite(actions.cap_kw).any(axis=0)]))
        watching = np.array([watched.limit, np.searchsorted(live, watched.slice)])
        wanted, first = np.unique(np.hstack([watching, survey.suspects()]), axis=1, return_index=True)
        limits = survey.limits(*wanted)
        room = point.excess[problem.grid.limits.group[limits.limits], live[limits.cases]]
        broken = limits.broken & (
            (limits.found > (1 + EXCESS_ACCURACY) * room + margin(setting, point) / 4)
            | (room == 0)
            | (limits.reach < 1)
        )
        new = add_findings(setting.scenarios, survey, limits.take(chosen := broken | (first < len(watched))))
        count = int(broken[chosen] @ (1 * new))
        if worthwhile == np.inf:
            return 0.0, count
        losses = costed_losses(survey, problem.costs_forecast)
        missing_kw = losses.found - curved_kw(setting, steps, point.controls[:, live]) - point.network_kw[live]
        missing = missing_kw * problem.loss_price[steps] * point.share[live]
        short = missing > worthwhile
        return float(missing[short] @ add_findings(setting.scenarios, survey, losses.take(short))), count

    def doubts(self, setting: Setting, survey: Survey) -> tuple[Findings, Bools]:
        doubts = doubtful_limits(survey)
        return doubts, add_findings(setting.scenarios, survey, doubts)

    def certify(self, setting: Setting, survey: Survey, doubts: Findings, loss_slack_kw: Floats) -> Certificate:
        return certify(survey, doubts, loss_slack_kw, setting.problem.costs_forecast)

    def _unsearched(self, setting: Setting, point: Point) -> Ints:
        """The live slices whose controls are not near any that were searched in their step, which they now join."""
        problem, live = setting.problem, point.live
        steps, highest = point.slices.steps[live], setting.controls.highest
        controls = point.controls[:, live] / np.maximum(highest[:, steps], 1e-9)
        if self._searched is None or self._searched[0] is not problem:
            self._searched = problem, steps, controls
            return live
        _, old_steps, old_controls = self._searched
        own, old = matches(steps, old_steps)
        distance = np.abs(controls[:, own] - old_controls[:, old]).max(axis=0, initial=0)
        is_near = distance <= np.where(point.is_limited[steps[own]], _NEAR_AT_A_LIMIT, _NEAR)
        new = np.delete(np.arange(len(live)), own[is_near])
        self._searched = problem, np.append(old_steps, steps[new]), np.hstack([old_controls, controls[:, new]])
        return live[new]


def add_findings(scenarios: Scenarios, survey: Survey, findings: Findings) -> Bools:
    near = survey.forecast.state.take(findings.cases, axis=-1)
    return scenarios.add(survey.actions.steps[findings.cases], findings.errors, near)
