"""Algorithm 1, as rounds of the shared loop."""

from collections.abc import Iterator

import numpy as np

from solver_core.arrays import Complexes
from solver_core.ccg import Candidate, Progress, Round
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.paper.backend import Backend
from solver_core.paper.master import ConicMaster, MasterSolution, case_of
from solver_core.paper.repair import INVENTED, Repair, balanced
from solver_core.paper.second_stage import SecondStage
from solver_core.paper.subproblem import NEGLIGIBLE, DualSubproblem, WorstCase
from solver_core.problem import Problem
from solver_core.proof.certificate import Certificate, Prover
from solver_core.results.replay import device_faults
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.result import Notice
from solver_core.uncertainty.search import Search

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
        _refuse_charge_outside_limits(problem)
        self._problem, self._clock, self._backend = problem, clock, Backend(solver_name, clock)
        self.solver, self.solver_version = solver_name, self._backend.version()
        self._search = Search(problem)
        self._prover = Prover(problem, self._search)
        self._stages = [SecondStage(loaded, problem.fleet) for loaded in problem.feeders]
        self._master = ConicMaster(problem, self._stages, self._backend)
        self._gap, self._scale = _GAP_SHARE * problem.job.options.gap, 0.0
        self._infeasible = False
        self._notices: set[str] = set()

    def raise_budget(self, problem: Problem) -> None:
        """Go on to the same job with no smaller a budget in any step, for which every scenario still holds."""
        self._problem = self._master.problem = problem
        self._search = Search(problem)
        self._prover = Prover(problem, self._search)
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
            dispatch, certificate, candidate = self._examine(solution)
            # Adding scenarios takes time, which must not cost a bound or a schedule that is already in hand.
            yield Round(master.scenarios, outcome.lower, candidate)
            power_kva, scenarios = solution.dispatch.power_kva, master.scenarios
            self._add_worst_limits(power_kva)
            if master.scenarios == scenarios > 0 and not (candidate and self._is_exact(solution, candidate)):
                yield from self._repairs(solution, dispatch, certificate)
            self._add_worst_losses(power_kva)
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

    def _examine(self, solution: MasterSolution) -> tuple[Dispatch, Certificate, Candidate | None]:
        """The solution's balanced schedule, its certificate, and a candidate if it is physical and safe."""
        problem = self._problem
        dispatch = balanced(problem.fleet, solution.dispatch)
        certificate = self._prover.certify(dispatch.power_kva)
        if not certificate.safe or device_faults(problem, dispatch):
            return dispatch, certificate, None
        upper, loss_cost = problem.objective(dispatch, certificate.loss_kw)
        slack_kw = self._gap * max(abs(upper), loss_cost) / problem.steps / problem.loss_price
        certificate = self._prover.certify(dispatch.power_kva, loss_slack_kw=slack_kw)
        upper, loss_cost = problem.objective(dispatch, certificate.loss_kw)
        candidate = Candidate(dispatch, certificate, upper, loss_cost, solution.losses, solution.current_gaps_a)
        self._scale = min(self._scale or np.inf, candidate.scale)
        return dispatch, certificate, candidate

    def _is_exact(self, solution: MasterSolution, candidate: Candidate) -> bool:
        """Whether the master's own schedule was physical, and left the proof no doubt."""
        moved_kva = np.abs(candidate.dispatch.power_kva - solution.dispatch.power_kva)
        in_place = (moved_kva < INVENTED * self._problem.fleet.terminals.rating_kva).all()
        return bool(in_place) and not _has_doubts(candidate.certificate)

    def _add_worst_limits(self, power_kva: Complexes) -> None:
        """The subproblem for the limits, in each feeder and step that the proof does not clear."""
        certificate = self._prover.certify(power_kva, branch=False)
        for feeder, bounds in enumerate(certificate.feeders):
            if (doubts := bounds.doubts) is None:
                continue
            for step in np.unique(doubts.steps[doubts.excess > -10 * NEGLIGIBLE]).tolist():
                here = np.flatnonzero(doubts.steps == step)
                found = here[np.lexsort((-doubts.excess[here], doubts.reach[here]))[0]]
                worst = None
                # Where the voltage collapses, no excess makes the second stage feasible, and the dual is unbounded.
                if doubts.reach[found] == 1 and self._problem.budget[step]:
                    stages, budget = [self._stages[feeder]], int(self._problem.budget[step])
                    worst = self._worst(DualSubproblem(stages, power_kva, step, budget, "limits"))
                if worst and worst.value > NEGLIGIBLE:
                    self._master.add_flow(case_of(feeder, step, worst.theta[0]))
                if (worst is None or worst.cut_short) and doubts.broken[found]:
                    self._master.add_flow(case_of(feeder, step, doubts.theta[:, found]))

    def _add_worst_losses(self, power_kva: Complexes) -> None:
        """The subproblem for the losses, in each step."""
        problem = self._problem
        found = self._search.losses(power_kva)
        flows = [
            loaded.flow(power_kva, problem.all_steps, theta)
            for loaded, theta in zip(problem.feeders, found.theta, strict=True)
        ]
        for step, budget in enumerate(problem.budget.tolist()):
            theta = [errors[:, step] for errors in found.theta]
            if budget and not any(flow.collapsed[step] for flow in flows):
                worst = self._worst(DualSubproblem(self._stages, power_kva, step, budget, "losses"))
                if worst and (not worst.cut_short or worst.value > found.loss_kw[:, step].sum()):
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

    def _repairs(self, solution: MasterSolution, dispatch: Dispatch, certificate: Certificate) -> Iterator[Round]:
        """Restrict the master until its schedule is proved and, where the repair is local, its cost stops falling."""
        repair, best, usable = Repair(self._master, self._prover), np.inf, False
        for _ in range(_MOST_REPAIRS):
            repair.learn(solution, dispatch, certificate, usable)
            most_s = _MASTER_TIME_SHARE * self._clock.limit_s
            if (repaired := repair.solve(solution.dispatch, self._gap, self._scale, most_s).solution) is None:
                return
            solution = repaired
            dispatch, certificate, candidate = self._examine(solution)
            if repair.is_local:
                self._notices.add("relaxation_inexact")
            if candidate is None:
                usable = False
                continue
            yield Round(self._master.scenarios, candidate=candidate)
            if usable := not _has_doubts(certificate):
                if not repair.is_local or candidate.upper > best - self._gap * candidate.scale / 4:
                    return
                best = candidate.upper


def _has_doubts(certificate: Certificate) -> bool:
    return any(bounds.doubts for bounds in certificate.feeders)


def _refuse_charge_outside_limits(problem: Problem) -> None:
    batteries = problem.fleet.batteries
    for device in batteries.device[np.abs(batteries.outside_kwh(batteries.soc_initial_kwh))[:, 0] > 0]:
        message = (
            f"devices[{device}].storage.soc_initial_kwh lies outside the battery's limits, which the paper's model "
            "does not allow. Set options.method to 'fast', which steers it back."
        )
        raise SolveError(JobError(code="method_unsupported", message=message))
