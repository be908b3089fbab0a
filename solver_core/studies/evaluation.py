"""A given schedule under the job's forecast: is it still safe, and what does it cost?"""

import numpy as np

from solver_core.arrays import Complexes, Floats
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.problem import Problem
from solver_core.proof.audit import audit_proof
from solver_core.proof.certificate import certify, doubtful_limits
from solver_core.proof.survey import Survey
from solver_core.results.headroom import build_headroom
from solver_core.results.replay import device_faults, tolerance_kw
from solver_core.results.reporting import forecast_cost
from solver_core.results.risk import measure_risk, risk_warnings
from solver_core.results.violations import MOST_VIOLATIONS, find_violations
from solver_core.schema.result import Iteration, Notice
from solver_core.schema.study import Evaluation, GivenTerminal
from solver_core.schema.study_result import EvaluationResult
from solver_core.security.contingencies import secure
from solver_core.security.post_fault import listed_contingencies
from solver_core.security.verdicts import judge, security_warnings
from solver_core.studies.series import SolveSeries


def evaluate_schedule(series: SolveSeries, study: Evaluation) -> EvaluationResult:
    """The verdict is always completed. The random days are left out if the time limit strikes first."""
    problem, options = series.problem, series.job.options
    dispatch = given_dispatch(problem, study)
    survey, idle = Survey(problem.demand, problem.actions(dispatch)), Survey(problem.demand, problem.demand.idle())
    doubts, faults = doubtful_limits(survey), device_faults(problem, dispatch)
    violations, broken = find_violations(problem, survey, doubts) if doubts.broken.any() else ([], 0)

    certificate = worst_case_cost = None
    if not any(violation.limit == "voltage_collapse" for violation in violations):
        upper, loss_cost = problem.objective(dispatch, survey.forecast.loss_kw())
        slack_kw = options.gap * max(abs(upper), loss_cost) / (10 * problem.steps * problem.loss_price)
        certificate = certify(survey, doubts, slack_kw, problem.costs_forecast)
        worst_case_cost, _ = problem.objective(dispatch, certificate.loss_kw)
    charges_kwh = np.array([dispatch.soc_kwh[:, :-1]] * 2)
    post_faults = [secure(problem, each, charges_kwh, Clock(np.inf)) for each in listed_contingencies(problem)]
    contingencies = [judge(problem, fault, charges_kwh) for fault in post_faults]
    series.warn(security_warnings(post_faults, contingencies))
    is_secure = all(each.secure for each in contingencies if each.required)
    safe = certificate is not None and certificate.safe and not faults and is_secure
    proved = safe and certificate is not None and certificate.proved
    headroom = build_headroom(problem, survey, certificate.proved, idle.forecast) if certificate else None
    if safe:
        audit_proof(problem, dispatch, survey)
    seconds = series.clock.elapsed_s()
    series.log(Iteration(iteration=1, lower=None, upper=worst_case_cost, gap=None, scenarios=0, seconds=seconds))

    if safe and not proved:
        message = "No forecast error was found that breaks a limit, but the proof could not rule one out."
        series.warn([Notice(code="not_proved", message=message)])
    if broken > MOST_VIOLATIONS:
        message = f"There are {broken} violations. The worst {MOST_VIOLATIONS} are listed."
        series.warn([Notice(code="violations_left_out", message=message)])
    if np.isnan(problem.fleet.batteries.soc_initial_kwh).any():
        message = (
            "A battery has no soc_initial_kwh. The verdict holds only if it starts at the schedule's first charge."
        )
        series.warn([Notice(code="soc_initial_chosen", message=message)])
    risk = (
        measure_risk(problem, dispatch, options.seed, series.clock)
        if options.risk_samples and series.has_time()
        else None
    )
    series.warn(risk_warnings(problem, risk))
    return EvaluationResult(
        safe=safe,
        proved=proved,
        violations=violations,
        device_faults=faults,
        worst_case_cost=worst_case_cost,
        cost=None
        if survey.forecast.collapsed.any()
        else forecast_cost(problem, dispatch, survey.forecast, idle.forecast),
        headroom=headroom,
        risk=risk,
        timestamps=series.job.horizon.timestamps(problem.steps),
        evaluated_devices=problem.fleet.schedules(dispatch),
        evaluated_curtailment=problem.curtailables.schedules(dispatch.cap_kw),
        evaluated_flexibility=problem.offers.schedules(dispatch.flexibility_kw),
        contingencies=contingencies,
        **series.ending(),
    )


def given_dispatch(problem: Problem, study: Evaluation) -> Dispatch:
    """The schedule as arrays, in the job's order. Each charge follows from the measured one, if the job has it."""
    fleet, steps = problem.fleet, problem.steps
    by_id = {device.id: device for device in study.devices}
    terminals = [terminal for name in fleet.ids for terminal in by_id[name].terminals]
    stores = [store for name in fleet.ids if (store := by_id[name].storage)]

    legs = np.unique(fleet.leader, return_counts=True)[1].tolist()
    power_kva = np.vstack([np.zeros((0, steps), dtype=complex), *map(_legs_kva, terminals, legs)])
    on = fleet.together(power_kva != 0)
    for leader, terminal in zip(np.flatnonzero(fleet.is_leader), terminals, strict=True):
        on[fleet.leader == leader] = terminal.on or on[leader]

    cell_kw = np.array([store.p_kw for store in stores]).reshape(-1, steps)
    dcdc_on = np.abs(cell_kw - fleet.batteries.loss_kw(cell_kw)) > tolerance_kw(fleet.dcdc.rating_kva)
    initial_kwh = fleet.batteries.soc_initial_kwh.copy()
    for index, store in enumerate(stores):
        dcdc_on[index] = store.dcdc_on or dcdc_on[index]
        if store.soc_kwh and np.isnan(initial_kwh[index, 0]):
            initial_kwh[index] = store.soc_kwh[0]
    soc_kwh = np.hstack([initial_kwh, initial_kwh - problem.step_hours * cell_kw.cumsum(axis=1)])
    bought_kw = _in_order(problem.offers.ids, {offer.id: offer.kw for offer in study.flexibility}, steps, 0.0)
    cap_kw = _in_order(problem.curtailables.ids, {caps.id: caps.cap_kw for caps in study.curtailment}, steps, np.inf)
    return Dispatch(on, power_kva, dcdc_on, cell_kw, soc_kwh, bought_kw, cap_kw)


def _legs_kva(terminal: GivenTerminal, legs: int) -> Complexes:
    p_kw = np.array(terminal.phase_p_kw or [terminal.p_kw] * legs) / (1 if terminal.phase_p_kw else legs)
    q_kvar = np.array(terminal.phase_q_kvar or terminal.q_kvar or 0.0) / (1 if terminal.phase_q_kvar else legs)
    return p_kw + 1j * q_kvar


def _in_order(ids: tuple[str, ...], given: dict[str, list], steps: int, absent: float) -> Floats:
    table = np.array([given.get(name, [None] * steps) for name in ids], dtype=float).reshape(-1, steps)
    return np.where(np.isnan(table), absent, table)
