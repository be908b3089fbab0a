"""The result of a solve: the best schedule, replayed, with its costs, gaps and warnings."""

from collections.abc import Iterator
from importlib.metadata import version

import numpy as np

from solver_core.arrays import Floats
from solver_core.ccg import Candidate, Method, Progress, Termination
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.network.feeder import LIMIT_TOLERANCE, LOSSES, L, U
from solver_core.network.flow import Flow
from solver_core.problem import Problem
from solver_core.proof.enclosure import LARGEST_FEEDER
from solver_core.results.headroom import build_headroom
from solver_core.results.replay import device_faults, tolerance_kw
from solver_core.results.risk import sample_risk
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.result import Bounds, Cost, Gap, Notice, Result, SolverInfo
from solver_core.uncertainty.search import Search

_ESSOP_VERSION = version("essop")


def build_result(
    problem: Problem, method: Method, progress: Progress, termination: Termination, clock: Clock
) -> Result:
    """Raises SolveError if the schedule fails its replay."""
    best, job, search = progress.best, problem.job, Search(problem)
    assert best is not None
    dispatch, options = best.dispatch, job.options
    flows = [search.forecast(index, dispatch.power_kva) for index in range(len(problem.feeders))]
    _replay(problem, best, flows)
    idle = [
        loaded.flow(problem.no_power_kva, problem.all_steps) if len(loaded.terminals) else flow
        for loaded, flow in zip(problem.feeders, flows, strict=True)
    ]
    return Result(
        termination=termination,
        currency=job.prices.currency,
        timestamps=job.horizon.timestamps(problem.steps),
        devices=problem.fleet.schedules(dispatch),
        bounds=Bounds(lower=progress.lower, upper=best.upper, gap=progress.gap, proved=best.certificate.proved),
        cost=forecast_cost(problem, dispatch, flows, idle),
        headroom=build_headroom(problem, dispatch.power_kva, best.certificate, search, idle),
        relaxation_gaps=_relaxation_gaps(problem, best, flows),
        risk=sample_risk(problem, dispatch, options.risk_samples, options.seed) if options.risk_samples else None,
        warnings=[*_proof_warnings(problem, best), *method.warnings(), *_job_warnings(problem, dispatch)],
        solver=SolverInfo(
            name=method.solver,
            version=method.solver_version,
            essop_version=_ESSOP_VERSION,
            method=method.name,
            iterations=progress.iterations,
            seconds=clock.elapsed_s(),
        ),
    )


def forecast_cost(problem: Problem, dispatch: Dispatch, flows: list[Flow], idle: list[Flow]) -> Cost:
    """At market prices. `flows` and `idle` are each feeder's forecast flow with the schedule and with no device."""

    def loss_cost(of: list[Flow]) -> float:
        loss_kw = sum((flow.readings()[LOSSES] for flow in of), np.full(problem.steps, problem.grid.source_loss_kw))
        return float(problem.price @ loss_kw)

    network, devices = loss_cost(flows), float(problem.price @ problem.fleet.losses(dispatch).total_kw())
    arbitrage = 0.0 - float(problem.price @ dispatch.cell_kw.sum(axis=0))
    total = network + devices + arbitrage
    without = None if any(flow.collapsed.any() for flow in idle) else loss_cost(idle)
    return Cost(
        network_losses=network,
        device_losses=devices,
        arbitrage=arbitrage,
        total=total,
        without_devices=without,
        saving=None if without is None else without - total,
    )


def _replay(problem: Problem, best: Candidate, flows: list[Flow]) -> None:
    faults = device_faults(problem, best.dispatch)
    for flow in flows:
        if flow.collapsed.any() or not (flow.feeder.limits.excess(flow.readings()) <= LIMIT_TOLERANCE).all():
            faults.append(f"the forecast breaks a limit beyond {flow.feeder.name}")
    if not best.certificate.safe:
        faults.append("a forecast error in the set breaks a limit")
    if faults:
        message = f"The solver's schedule failed its replay, so it is withheld: {'; '.join(faults)}."
        raise SolveError(JobError(code="replay_failed", message=message))


def _relaxation_gaps(problem: Problem, best: Candidate, flows: list[Flow]) -> list[Gap]:
    """(84)-(88)."""
    exact, modelled = problem.fleet.losses(best.dispatch), best.model_losses
    terminals = np.abs(exact.terminals - modelled.terminals)
    first = np.diff(problem.fleet.terminals.device, prepend=-1) > 0
    currents_a = best.current_gaps_a
    if currents_a is None:
        currents_a = np.concatenate([np.zeros(0), *(_current_gaps_a(flow).ravel() for flow in flows)])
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


def _current_gaps_a(flow: Flow) -> Floats:
    """The fast method has no relaxed current, so this is its power flow's residual: (36) against (32) and (33)."""
    feeder, state = flow.feeder, flow.state
    p = feeder.tree.subtree_sums(flow.p_kw + feeder.r * state[L] + feeder.g * state[U])
    q = feeder.tree.subtree_sums(flow.q_kvar + feeder.x * state[L] - feeder.b * state[U])
    sending_u = feeder.tree.at_parents(state[U], feeder.source_u)
    return np.abs(np.sqrt(state[L]) - np.sqrt((p**2 + q**2) / sending_u)) * feeder.base_a


def _proof_warnings(problem: Problem, best: Candidate) -> Iterator[Notice]:
    for loaded, bounds in zip(problem.feeders, best.certificate.feeders, strict=True):
        feeder = loaded.feeder
        if bounds.enclosed.all() and bounds.doubts is None:
            continue
        if bounds.enclosed.all() and bounds.doubts is not None:
            element, step = feeder.limits.element[bounds.doubts.limits[0]], bounds.doubts.steps[0]
            reason = f"{element} in step {step} is closer to its limit than the proof can resolve"
        elif feeder.size > LARGEST_FEEDER:
            reason = f"the feeder beyond {feeder.name} has {feeder.size} buses, and the proof takes {LARGEST_FEEDER}"
        else:
            steps = ", ".join(map(str, np.flatnonzero(~bounds.enclosed)[:10]))
            reason = f"the feeder beyond {feeder.name} is too near voltage collapse for an enclosure (steps {steps})"
        message = f"The limits and bounds.upper rest on a search for the worst case, not on a proof: {reason}."
        yield Notice(code="not_proved", message=message)


def _job_warnings(problem: Problem, dispatch: Dispatch) -> Iterator[Notice]:
    batteries = problem.fleet.batteries
    outside = np.abs(batteries.outside_kwh(dispatch.soc_kwh)) > tolerance_kw(batteries.power_kw)
    for index, device in enumerate(batteries.device):
        name, start_kwh = problem.fleet.ids[device], dispatch.soc_kwh[index, 0]
        if np.isnan(batteries.soc_initial_kwh[index, 0]):
            message = f"{name} has no soc_initial_kwh. The schedule holds only if it starts at {start_kwh:.1f} kWh."
            yield Notice(code="soc_initial_chosen", message=message)
        elif batteries.starts_outside_kwh[index, 0]:
            steps = max(int(outside[index].sum()), 1)
            outcome = "cannot return within the horizon" if outside[index, -1] else f"is back after {steps} step(s)"
            message = f"{name} starts outside its limits, at {start_kwh:g} kWh. Steered back at once, it {outcome}."
            yield Notice(code="soc_initial_outside_limits", message=message)
    for bus in problem.job.network.buses:
        if (v_pu := problem.grid.source_v_pu.get(bus.id)) is not None and not bus.v_min_pu <= v_pu <= bus.v_max_pu:
            message = f"The source holds {bus.id} at {v_pu:g} pu, outside that bus's limits. No schedule changes it."
            yield Notice(code="source_outside_limits", message=message)
