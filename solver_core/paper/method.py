"""Algorithm 1, as rounds of the shared loop."""

from collections.abc import Iterator

import numpy as np

from solver_core.ccg import Candidate, Progress, Round
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.paper.backend import Backend
from solver_core.paper.master import ConicMaster, MasterSolution, case_of
from solver_core.paper.repair import INVENTED, Repair
from solver_core.paper.scope import refuse_unsupported
from solver_core.paper.second_stage import SecondStage
from solver_core.paper.subproblem import NEGLIGIBLE, DualSubproblem, WorstCase
from solver_core.problem import Problem
from solver_core.proof.certificate import certify, doubtful_limits
from solver_core.proof.survey import Findings, Survey
from solver_core.results.replay import device_faults
from solver_core.schema.result import Notice

# The master, the subproblem and the proof each take this share of the job's gap.
_GAP_SHARE = 0.25
_MOST_TIGHTENINGS = 2
_MOST_REPAIRS = 25
# No solve may take all the time, or a job that is too large would end with no safe schedule at all.
_MASTER_TIME_SHARE = 0.3
_SUBPROBLEMS_TIME_SHARE = 0.2

_NOTICES = {
    "big_m_binding": "A big-M of the subproblem still bound after it was enlarged, so the bounds may be further "
    "apart than they need be. They and the limits do not rest on it.",
    "subproblem_unfinished": "The solver did not finish some subproblems. A search supplied their scenarios.",
    "relaxation_inexact": "The relaxation invented a loss or a current, and the schedule was repaired. The lower "
    "bound is the relaxation's, and may lie below the cost of any physical schedule.",
}


class PaperMethod:
    """The lower bound comes from the MISOCP master alone. The upper bound and the limits come from the proof."""

    name = "paper"

    def __init__(self, problem: Problem, solver_name: str, clock: Clock) -> None:
        refuse_unsupported(problem)
        self._problem, self._clock, self._backend = problem, clock, Backend(solver_name, clock)
        self.solver, self.solver_version = solver_name, self._backend.version()
        self._stage = SecondStage(problem)
        self._master = ConicMaster(problem, self._stage, self._backend)
        self._gap, self._scale = _GAP_SHARE * problem.job.options.gap, 0.0
        self._infeasible = False
        self._notices: set[str] = set()

    @property
    def idle(self) -> Survey:
        return Survey(self._problem.demand, self._problem.demand.idle())

    def raise_budget(self, problem: Problem) -> None:
        """Go on to the same job with no smaller a budget in any step, for which every scenario still holds."""
        self._problem = self._master.problem = problem
        self._gap = _GAP_SHARE * problem.job.options.gap

    def rounds(self, progress: Progress) -> Iterator[Round]:
        master, tightenings, time_share = self._master, 0, _MASTER_TIME_SHARE
        while True:
            outcome = master.solve(self._gap, self._scale, time_share * self._clock.limit_s)
            if outcome.infeasible:
                self._infeasible = True
                return
            if (solution := outcome.solution) is None:
                time_share = 1.0
                yield Round(master.scenarios, outcome.lower)
                continue
            dispatch, doubts, candidate = self._examine(solution)
            # Adding scenarios takes time, which must not cost a bound or a schedule that is already in hand.
            yield Round(master.scenarios, outcome.lower, candidate)
            survey, scenarios = self._survey(solution.dispatch), master.scenarios
            self._add_worst_limits(survey)
            if master.scenarios == scenarios > 0 and not (candidate and self._is_exact(solution, candidate)):
                yield from self._repairs(solution, dispatch, doubts)
            self._add_worst_losses(survey)
            if master.scenarios > scenarios:
                continue
            if outcome.cut_short:
                time_share = 1.0
            elif progress.best and tightenings < _MOST_TIGHTENINGS:
                tightenings, self._gap = tightenings + 1, self._gap / 4
            else:
                return

    def infeasibility_is_proved(self) -> bool:
        return self._infeasible

    def warnings(self) -> list[Notice]:
        return [Notice(code=code, message=message) for code, message in _NOTICES.items() if code in self._notices]

    def _survey(self, dispatch: Dispatch) -> Survey:
        return Survey(self._problem.demand, self._problem.actions(dispatch))

    def _examine(self, solution: MasterSolution) -> tuple[Dispatch, Findings, Candidate | None]:
        """The solution's balanced schedule, its doubtful limits, and a candidate if it is physical and safe."""
        problem = self._problem
        survey = self._survey(dispatch := problem.fleet.balanced(solution.dispatch))
        if (doubts := doubtful_limits(survey)).broken.any() or device_faults(problem, dispatch):
            return dispatch, doubts, None
        upper, loss_cost = problem.objective(dispatch, survey.forecast.loss_kw())
        slack_kw = self._gap * max(abs(upper), loss_cost) / (4 * problem.steps * problem.loss_price)
        if not (certificate := certify(survey, doubts, slack_kw)).safe:
            return dispatch, doubts, None
        upper, loss_cost = problem.objective(dispatch, certificate.loss_kw)
        candidate = Candidate(dispatch, certificate, upper, loss_cost, solution.losses, solution.current_gaps_a)
        self._scale = min(self._scale or np.inf, candidate.scale)
        return dispatch, doubts, candidate

    def _is_exact(self, solution: MasterSolution, candidate: Candidate) -> bool:
        """Whether the master's own schedule was physical, and left the proof no doubt."""
        moved_kva = np.abs(candidate.dispatch.power_kva - solution.dispatch.power_kva)
        in_place = (moved_kva < INVENTED * self._problem.fleet.terminals.rating_kva).all()
        return bool(in_place) and not candidate.certificate.doubts

    def _add_worst_limits(self, survey: Survey) -> None:
        """The subproblem for the limits, in each step that the proof does not clear."""
        doubts, power_kva = doubtful_limits(survey), survey.actions.injection_kva
        for step in np.unique(doubts.cases[doubts.found > -10 * NEGLIGIBLE]).tolist():
            here = np.flatnonzero(doubts.cases == step)
            found, worst = here[np.lexsort((-doubts.found[here], doubts.reach[here]))[0]], None
            # Where the voltage collapses, no excess makes the second stage feasible, and the dual is unbounded.
            if doubts.reach[found] == 1 and (budget := int(self._problem.budget[step])):
                worst = self._worst(DualSubproblem(self._stage, power_kva, step, budget, "limits"))
            if worst and worst.value > NEGLIGIBLE:
                self._master.add_flow(case_of(step, worst.theta))
            if (worst is None or worst.cut_short) and doubts.broken[found]:
                self._master.add_flow(case_of(step, doubts.theta[:, found]))

    def _add_worst_losses(self, survey: Survey) -> None:
        """The subproblem for the losses, in each step."""
        losses, power_kva = survey.losses(), survey.actions.injection_kva
        for step, budget in enumerate(self._problem.budget.tolist()):
            theta = losses.theta[:, step]
            if budget and losses.reach[step] == 1:
                worst = self._worst(DualSubproblem(self._stage, power_kva, step, budget, "losses"))
                if worst and (not worst.cut_short or worst.value > losses.found[step]):
                    theta = worst.theta
            self._master.add_scenario(step, theta)

    def _worst(self, subproblem: DualSubproblem) -> WorstCase | None:
        most_s = _SUBPROBLEMS_TIME_SHARE * self._clock.limit_s / self._problem.steps
        worst = subproblem.solve(self._backend, self._gap, most_s)
        if worst is None or worst.cut_short:
            self._notices.add("subproblem_unfinished")
        elif worst.big_m_binds:
            self._notices.add("big_m_binding")
        return worst

    def _repairs(self, solution: MasterSolution, dispatch: Dispatch, doubts: Findings) -> Iterator[Round]:
        """Restrict the master until its schedule is proved and, where the repair is local, its cost stops falling."""
        repair, best, usable = Repair(self._master), np.inf, False
        for _ in range(_MOST_REPAIRS):
            repair.learn(solution, dispatch, doubts, usable)
            most_s = _MASTER_TIME_SHARE * self._clock.limit_s
            if (repaired := repair.solve(solution.dispatch, self._gap, self._scale, most_s).solution) is None:
                return
            solution = repaired
            dispatch, doubts, candidate = self._examine(solution)
            if repair.is_local:
                self._notices.add("relaxation_inexact")
            if candidate is None:
                usable = False
                continue
            yield Round(self._master.scenarios, candidate=candidate)
            if usable := not len(doubts):
                if not repair.is_local or candidate.upper > best - self._gap * candidate.scale / 4:
                    return
                best = candidate.upper
