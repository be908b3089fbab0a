"""From a valid job to its result: the reserves, the day's solve, and all that a result says beyond its schedule."""

from dataclasses import dataclass, field, replace

import numpy as np

from solver_core.arrays import Floats
from solver_core.ccg import Candidate, OnIteration
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.problem import FittedProblems, Problem
from solver_core.results.reporting import build_result, forecast_cost
from solver_core.schema.contingency import Contingency, ContingencyResult
from solver_core.schema.errors import OutOfTimeError, SolveError
from solver_core.schema.job import Job
from solver_core.schema.result import Notice, Result, Risk
from solver_core.security.contingencies import PostFault, secure, within_reach, without_devices
from solver_core.security.envelopes import find_envelopes
from solver_core.security.post_fault import listed_contingencies
from solver_core.security.reserves import needs_of_history, reachable_kwh, with_corridors, with_needs
from solver_core.security.verdicts import at_work, judge, not_secured, security_warnings
from solver_core.solving.attempt import Attempt, solve_problem
from solver_core.solving.device_value import add_device_value
from solver_core.solving.solve import failure, solve_day

# The shares of the reserve for corrections that are tried, until one has a schedule.
_RESERVE_SHARES = (1.0, 0.5, 0.0)
_SHARED = Notice(
    code="local_lower_bound",
    message="Several batteries share the work after a fault, and another split of it might cost less. So bounds.lower "
    "holds for these reserves only. The schedule's safety and bounds.upper are not affected.",
)


def solve_job(job: Job, on_iteration: OnIteration | None = None) -> Result:
    """Raises InfeasibleError, or SolveError if time runs out before any safe schedule is found."""
    planner = Planner(Clock(job.options.time_limit_s), on_iteration)
    problem, fitted = FittedProblems(job).at()
    if (day := planner.solve(problem)).best is None:
        raise planner.failure(day)
    result = planner.result(day)
    result.fitted_uncertainty = fitted
    return result


@dataclass(frozen=True)
class Day:
    """It has a schedule if its attempt has. `stated` is its problem with no reserve but the job's own.

    `unsecured` are the required contingencies that leave it none. Then there is no attempt.
    """

    stated: Problem
    attempt: Attempt | None
    faults: list[PostFault] = field(default_factory=list)
    unsecured: list[ContingencyResult] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)

    @property
    def best(self) -> Candidate | None:
        return self.attempt.progress.best if self.attempt else None

    @property
    def ran_out_of_time(self) -> bool:
        return self.attempt.termination == "time_limit" if self.attempt else not self.unsecured


class Planner:
    """For the problems of one job, which may differ in their sets."""

    def __init__(self, clock: Clock, on_iteration: OnIteration | None) -> None:
        self._clock, self._on_iteration = clock, on_iteration
        self._needs_kwh: Floats | None = None
        self._contingencies: list[Contingency] | None = None

    @staticmethod
    def needs_more_than_a_solve(problem: Problem) -> bool:
        return bool(problem.job.contingencies or problem.fleet.batteries.may_move_final.any())

    def solve(self, problem: Problem) -> Day:
        """With the charge for every contingency that can be secured. One that is not required gives way if it must."""
        if problem.job.options.method == "paper":
            return Day(problem, self._attempt(problem))
        reach_kwh = reachable_kwh(problem)
        self._contingencies = self._contingencies or listed_contingencies(problem)
        try:
            faults = [secure(problem, each, reach_kwh, self._clock) for each in self._contingencies]
        except OutOfTimeError:
            return Day(problem, None)
        kept = [fault for fault in faults if _fits(fault, reach_kwh)]
        if lost := [fault for fault in faults if fault.contingency.required and not _fits(fault, reach_kwh)]:
            return self._refused(problem, [judge(problem, fault, reach_kwh) for fault in lost])
        day = self._ready_for(problem, kept)
        if day.best or day.ran_out_of_time or not kept:
            return replace(day, faults=faults)
        try:
            return self._with_less(problem, faults, reach_kwh)
        except OutOfTimeError:
            return Day(problem, None)

    def failure(self, day: Day) -> SolveError:
        return not_secured(day.unsecured) if day.unsecured else failure(day.attempt, self._clock)

    def result(self, day: Day, risk: Risk | None = None) -> Result:
        attempt, best, clock = day.attempt, day.best, self._clock
        assert attempt is not None and best is not None
        result = build_result(attempt.problem, attempt.method, attempt.progress, attempt.termination, clock, risk)
        result.warnings += day.notices
        problem = attempt.problem
        if day.faults:
            held = self._add_security(result, day, best.dispatch)
            # The solve may not have been asked for every reserve that its schedule turns out to keep.
            problem = with_corridors(problem, [fault.corridor_kwh for fault in held])
            result.devices = problem.fleet.schedules(best.dispatch)
        if problem.job.options.envelopes:
            stores = [device.storage for device in result.devices if device.storage]
            for store, envelope in zip(stores, find_envelopes(problem, best), strict=True):
                store.envelope = envelope
        if not result.prevented_violations and result.cost.device_value_reason is None:
            add_device_value(result, attempt, clock)
        result.solver.seconds = clock.elapsed_s()
        return result

    def _ready_for(self, problem: Problem, faults: list[PostFault]) -> Day:
        return self._with_corrections(problem, with_corridors(problem, [fault.corridor_kwh for fault in faults]))

    def _with_less(self, problem: Problem, faults: list[PostFault], reach_kwh: Floats) -> Day:
        """No day keeps all their charges. So each asks, if it can, for no more than a day with no fault has.

        Of those that cannot and are not required, the half that ask most give way, again and again.
        """
        if (plain := self._ready_for(problem, [])).best is None:
            return plain
        charges_kwh = np.array([plain.best.dispatch.soc_kwh[:, :-1]] * 2)
        faults = [
            within_reach(fault, charges_kwh, self._clock) if _fits(fault, reach_kwh) else fault for fault in faults
        ]
        met = [fault for fault in faults if _fits(fault, charges_kwh)]
        unmet = [fault for fault in faults if _fits(fault, reach_kwh) and not _fits(fault, charges_kwh)]
        unmet.sort(key=lambda fault: (not fault.contingency.required, fault.shortfall_kwh(charges_kwh).sum()))
        required = sum(fault.contingency.required for fault in unmet)
        while unmet:
            if (day := self._ready_for(problem, met + unmet)).best or day.ran_out_of_time:
                return replace(day, faults=faults)
            if len(unmet) == required:
                if len(needed := [fault for fault in met if fault.contingency.required]) == len(met):
                    return Day(problem, None, unsecured=[_out_of_reach(problem, unmet[-1], reach_kwh)])
                met = needed
            unmet = unmet[: required + (len(unmet) - required) // 2]
        return replace(plain, faults=faults)

    def _with_corrections(self, stated: Problem, problem: Problem) -> Day:
        """A reserve for corrections is a wish: it never costs the job its schedule."""
        if not (problem.job.correction and problem.past and len(problem.fleet.batteries)):
            return Day(stated, self._attempt(problem))
        if self._needs_kwh is None:
            has_levers = len(problem.offers) or len(problem.curtailables)
            best = self._attempt(problem).progress.best if has_levers else None
            self._needs_kwh = needs_of_history(problem, best.dispatch if best else None)
        for share in _RESERVE_SHARES if self._needs_kwh.any() else (1.0,):
            attempt = self._attempt(with_needs(problem, share * self._needs_kwh))
            if attempt.progress.best or attempt.termination == "time_limit":
                break
        message = (
            f"No safe schedule keeps all the charge and room that the history asks for, up to "
            f"{np.max(self._needs_kwh):.0f} kWh. This one keeps {share:.0%} of it, and the risk allows for that."
        )
        return Day(stated, attempt, notices=[Notice(code="reserve_not_reached", message=message)] * (share < 1))

    def _refused(self, problem: Problem, unsecured: list[ContingencyResult]) -> Day:
        """A day that has no schedule even with no fault is told that first."""
        plain = solve_problem(problem, self._clock, any_will_do=True)
        is_hopeless = plain.progress.best is None and plain.termination != "time_limit"
        return (
            Day(problem, plain)
            if is_hopeless and not problem.fleet.batteries.may_move_final.any()
            else Day(problem, None, unsecured=unsecured)
        )

    def _add_security(self, result: Result, day: Day, dispatch: Dispatch) -> list[PostFault]:
        """Returns the faults that are secure."""
        result.contingencies = [
            judge(day.stated, fault, np.array([dispatch.soc_kwh[:, :-1]] * 2)) for fault in day.faults
        ]
        if unsecured := [each for each in result.contingencies if each.required and not each.secure]:
            raise not_secured(unsecured)
        result.warnings += security_warnings(day.faults, result.contingencies)
        held = [fault for fault, verdict in zip(day.faults, result.contingencies, strict=True) if verdict.secure]
        is_shared = len(dispatch.cell_kw) > 1 and any(at_work(fault).any() for fault in held)
        if is_shared and all(notice.code != _SHARED.code for notice in result.warnings):
            result.warnings.append(_SHARED)
        try:
            needed = (
                without_devices(fault, self._clock)
                for fault in held
                if fault.contingency.required and day.stated.job.devices
            )
            if violations := next(filter(None, needed), None):
                result.cost.device_value_reason, result.prevented_violations = "unsafe_without_devices", violations[:5]
        except OutOfTimeError:
            result.cost.device_value_reason = "time_limit"
        keeps_charge = any(fault.dispatch.dcdc_on.any() for fault in held)
        result.cost.security = self._cost_of_security(day, result.cost.total) if keeps_charge else 0.0
        return held

    def _cost_of_security(self, day: Day, total: float) -> float | None:
        quiet = Planner(self._clock, None)
        quiet._needs_kwh = self._needs_kwh
        if (free := quiet._with_corrections(day.stated, day.stated)).best is None or free.ran_out_of_time:
            return None
        survey = free.best.certificate.survey
        assert survey is not None
        return max(total - forecast_cost(day.stated, free.best.dispatch, survey.forecast, survey.forecast).total, 0.0)

    def _attempt(self, problem: Problem) -> Attempt:
        return solve_day(problem, self._clock, self._on_iteration)


def _fits(fault: PostFault, reach_kwh: Floats) -> bool:
    return bool(fault.proved.all()) and not fault.shortfall_kwh(reach_kwh).any()


def _out_of_reach(problem: Problem, fault: PostFault, reach_kwh: Floats) -> ContingencyResult:
    """Of a contingency whose charge the batteries could hold, but the intact network does not let them reach."""
    batteries, (low_kwh, high_kwh) = problem.fleet.batteries, fault.corridor_kwh
    asked_kwh = np.array([low_kwh - batteries.soc_min_kwh, batteries.soc_max_kwh - high_kwh])
    side, battery, step = np.unravel_index(asked_kwh.argmax(), asked_kwh.shape)
    reason = (
        "No safe schedule was found that keeps the charge and the room for it and the other required ones. "
        f"It asks most of {problem.fleet.ids[batteries.device[battery]]}: "
        f"{asked_kwh.max():.1f} kWh of {('charge', 'room')[side]} at the start of step {step}."
    )
    return judge(problem, fault, reach_kwh).model_copy(update={"secure": False, "proved": False, "reason": reason})
