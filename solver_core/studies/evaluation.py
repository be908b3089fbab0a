"""A given schedule under the job's forecast: is it still safe, and what does it cost?"""

import numpy as np

from solver_core.devices import Dispatch
from solver_core.problem import Problem
from solver_core.proof.certificate import Prover
from solver_core.results.headroom import build_headroom
from solver_core.results.replay import device_faults, tolerance_kw
from solver_core.results.reporting import forecast_cost
from solver_core.results.risk import sample_risk
from solver_core.schema.result import Iteration, Notice
from solver_core.schema.study import Evaluation
from solver_core.schema.study_result import EvaluationResult
from solver_core.solving.infeasibility import find_violations
from solver_core.studies.series import SolveSeries
from solver_core.uncertainty.search import Search

_MOST_VIOLATIONS = 200


def evaluate_schedule(series: SolveSeries, study: Evaluation) -> EvaluationResult:
    """The verdict is always completed. The random days are left out if the time limit strikes first."""
    problem, options = series.problem, series.job.options
    dispatch, search = given_dispatch(problem, study), Search(problem)
    power_kva, prover = dispatch.power_kva, Prover(problem, search)
    flows = [search.forecast(index, power_kva) for index in range(len(problem.feeders))]
    idle = [loaded.flow(problem.no_power_kva, problem.all_steps) for loaded in problem.feeders]
    violations, faults = find_violations(problem, power_kva), device_faults(problem, dispatch)

    certificate = worst_case_cost = None
    if not any(violation.limit == "voltage_collapse" for violation in violations):
        upper, loss_cost = problem.objective(dispatch, prover.certify(power_kva).loss_kw)
        slack_kw = options.gap * max(abs(upper), loss_cost) / (4 * problem.steps * problem.loss_price)
        certificate = prover.certify(power_kva, loss_slack_kw=slack_kw)
        worst_case_cost, _ = problem.objective(dispatch, certificate.loss_kw)
    safe = certificate is not None and certificate.safe and not violations and not faults
    proved = safe and certificate is not None and certificate.proved
    seconds = series.clock.elapsed_s()
    series.log(Iteration(iteration=1, lower=None, upper=worst_case_cost, gap=None, scenarios=0, seconds=seconds))

    if safe and not proved:
        message = "No forecast error was found that breaks a limit, but the proof could not rule one out."
        series.warn([Notice(code="not_proved", message=message)])
    if len(violations) > _MOST_VIOLATIONS:
        message = f"There are {len(violations)} violations. The worst {_MOST_VIOLATIONS} are listed."
        series.warn([Notice(code="violations_left_out", message=message)])
    if np.isnan(problem.fleet.batteries.soc_initial_kwh).any():
        message = (
            "A battery has no soc_initial_kwh. The verdict holds only if it starts at the schedule's first charge."
        )
        series.warn([Notice(code="soc_initial_chosen", message=message)])
    samples = options.risk_samples if options.risk_samples and series.has_time() else 0
    return EvaluationResult(
        safe=safe,
        proved=proved,
        violations=violations[:_MOST_VIOLATIONS],
        device_faults=faults,
        worst_case_cost=worst_case_cost,
        cost=None if any(flow.collapsed.any() for flow in flows) else forecast_cost(problem, dispatch, flows, idle),
        headroom=build_headroom(problem, power_kva, certificate, search, idle) if certificate else None,
        risk=sample_risk(problem, dispatch, samples, options.seed) if samples else None,
        timestamps=series.job.horizon.timestamps(problem.steps),
        evaluated_devices=problem.fleet.schedules(dispatch),
        **series.ending(),
    )


def given_dispatch(problem: Problem, study: Evaluation) -> Dispatch:
    """The schedule as arrays, in the job's order. Each charge follows from the measured one, if the job has it."""
    fleet, steps = problem.fleet, problem.steps
    by_id = {device.id: device for device in study.devices}
    terminals = [terminal for name in fleet.ids for terminal in by_id[name].terminals]
    stores = [store for name in fleet.ids if (store := by_id[name].storage)]

    power_kva = np.array([terminal.p_kw for terminal in terminals], dtype=complex).reshape(-1, steps)
    power_kva += 1j * np.array([terminal.q_kvar or [0.0] * steps for terminal in terminals]).reshape(-1, steps)
    on = power_kva != 0
    for index, terminal in enumerate(terminals):
        on[index] = terminal.on or on[index]

    cell_kw = np.array([store.p_kw for store in stores]).reshape(-1, steps)
    dcdc_on = np.abs(cell_kw - fleet.batteries.loss_kw(cell_kw)) > tolerance_kw(fleet.dcdc.rating_kva)
    initial_kwh = fleet.batteries.soc_initial_kwh.copy()
    for index, store in enumerate(stores):
        dcdc_on[index] = store.dcdc_on or dcdc_on[index]
        if store.soc_kwh and np.isnan(initial_kwh[index, 0]):
            initial_kwh[index] = store.soc_kwh[0]
    soc_kwh = np.hstack([initial_kwh, initial_kwh - problem.step_hours * cell_kw.cumsum(axis=1)])
    return Dispatch(on, power_kva, dcdc_on, cell_kw, soc_kwh)
