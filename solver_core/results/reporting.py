"""The result of a solve: the best schedule, replayed, with its costs, gaps and warnings."""

from importlib.metadata import version

import numpy as np

from solver_core.ccg import Candidate, Method, Progress, Termination
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.network.flow import Flow
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.problem import Problem
from solver_core.proof.audit import audit_proof
from solver_core.proof.survey import Survey
from solver_core.results.headroom import build_headroom
from solver_core.results.metering import Metering
from solver_core.results.notices import job_warnings, proof_warnings
from solver_core.results.replay import device_faults
from solver_core.results.risk import measure_risk, risk_warnings
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.result import Bounds, Cost, Gap, Result, Risk, SolverInfo

_ESSOP_VERSION = version("essop")


def build_result(
    problem: Problem,
    method: Method,
    progress: Progress,
    termination: Termination,
    clock: Clock,
    risk: Risk | None = None,
) -> Result:
    """Raises SolveError if the schedule fails its replay. The risk is measured unless it is given."""
    best, job = progress.best, problem.job
    assert best is not None and best.certificate.survey is not None
    dispatch, survey = best.dispatch, best.certificate.survey
    survey.clock = None
    # Solved afresh from the schedule as it is returned, with nothing taken from the proof.
    flow = Survey(problem.demand, problem.actions(dispatch)).forecast
    _replay(problem, best, flow)
    idle = method.idle.forecast
    headroom = build_headroom(problem, survey, best.certificate.proved, idle)
    audit_proof(problem, dispatch, survey)
    if risk is None and job.options.risk_samples:
        risk = measure_risk(problem, dispatch, job.options.seed, clock, forecast=flow)
    return Result(
        termination=termination,
        currency=job.prices.currency,
        timestamps=job.horizon.timestamps(problem.steps),
        devices=problem.fleet.schedules(dispatch),
        curtailment=problem.curtailables.schedules(dispatch.cap_kw),
        flexibility=problem.offers.schedules(dispatch.flexibility_kw),
        bounds=Bounds(
            lower=progress.lower,
            upper=best.upper,
            gap=progress.gap,
            proved=best.certificate.proved,
            objective="forecast" if problem.costs_forecast else "worst_case",
        ),
        cost=forecast_cost(problem, dispatch, flow, idle),
        headroom=headroom,
        relaxation_gaps=_relaxation_gaps(problem, best, flow),
        risk=risk,
        correction=Metering(problem).plan() if job.correction else None,
        warnings=[
            *proof_warnings(best.certificate, survey),
            *method.warnings(),
            *job_warnings(problem, dispatch),
            *risk_warnings(problem, risk),
        ],
        solver=SolverInfo(
            name=method.solver,
            version=method.solver_version,
            essop_version=_ESSOP_VERSION,
            method=method.name,
            iterations=progress.iterations,
            seconds=clock.elapsed_s(),
        ),
    )


def forecast_cost(problem: Problem, dispatch: Dispatch, flow: Flow, idle: Flow) -> Cost:
    """At market prices. `flow` and `idle` are the forecast's flows with the schedule and with none."""
    parts = {
        "network_losses": float(problem.price @ flow.loss_kw()),
        **problem.own_costs(dispatch),
        "curtailment": problem.curtailables.forecast_cost(dispatch.cap_kw),
    }
    total, without = (
        sum(parts.values()),
        None if idle.collapsed.any() else float(problem.price @ idle.loss_kw()),
    )
    return Cost(**parts, total=total, without_devices=without, saving=None if without is None else without - total)


def _replay(problem: Problem, best: Candidate, flow: Flow) -> None:
    faults = device_faults(problem, best.dispatch)
    if (
        flow.collapsed.any()
        or not (problem.grid.limits.excess(flow.readings(), problem.all_steps) <= LIMIT_TOLERANCE).all()
    ):
        faults.append("the forecast breaks a limit")
    if not best.certificate.safe:
        faults.append("a forecast error in the set breaks a limit")
    if faults:
        message = f"The solver's schedule failed its replay, so it is withheld: {'; '.join(faults)}."
        raise SolveError(JobError(code="replay_failed", message=message))


def _relaxation_gaps(problem: Problem, best: Candidate, flow: Flow) -> list[Gap]:
    """(84)-(88). A method that uses the exact losses has only the DC link's residual, given as its first terminal's."""
    exact = problem.fleet.losses(best.dispatch)
    modelled = best.model_losses or exact
    terminals = np.abs(exact.terminals - modelled.terminals)
    first = np.diff(problem.fleet.terminals.device, prepend=-1) > 0
    if best.model_losses is None:
        terminals[first] = np.abs(problem.fleet.link_imbalance_kw(best.dispatch))
    # The fast method has no relaxed current, so it gives its power flow's residual.
    currents_a = flow.grid.residuals_a(flow.demand, flow.state) if best.current_gaps_a is None else best.current_gaps_a
    parts = [
        ("first AC-DC converter's loss", terminals[first]),
        ("other AC-DC converters' losses", terminals[~first]),
        ("DC-DC converter's loss", np.abs(exact.dcdc - modelled.dcdc)),
        ("battery's loss", np.abs(exact.batteries - modelled.batteries)),
        ("branch current", currents_a),
    ]
    return [
        Gap(
            number=number,
            name=name,
            unit="A" if gaps is currents_a else "kW",
            mean=float(gaps.sum() / max(gaps.size, 1)),
            max=float(gaps.max(initial=0)),
        )
        for number, (name, gaps) in enumerate(parts, start=1)
    ]
