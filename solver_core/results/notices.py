"""The warnings that a schedule's proof, its batteries and its sources call for."""

from collections.abc import Iterator

import numpy as np

from solver_core.devices import Dispatch
from solver_core.problem import Problem
from solver_core.proof.certificate import Certificate
from solver_core.proof.survey import Survey
from solver_core.results.replay import tolerance_kw
from solver_core.schema.result import Notice


def proof_warnings(certificate: Certificate, survey: Survey) -> Iterator[Notice]:
    if certificate.proved:
        return
    if doubts := certificate.doubts:
        element, step = survey.grid.limits.element[doubts.limits[0]], doubts.cases[0]
        reason = f"{element} in step {step} is closer to its limit than the proof can resolve"
    else:
        steps = ", ".join(map(str, np.flatnonzero(~survey.box.exists)[:10]))
        reason = f"the network is too near voltage collapse for an enclosure (steps {steps})"
    message = f"The limits and bounds.upper rest on a search for the worst case, not on a proof: {reason}."
    yield Notice(code="not_proved", message=message)


def job_warnings(problem: Problem, dispatch: Dispatch) -> Iterator[Notice]:
    yield from _charge_warnings(problem, dispatch)
    yield from _top_up_warnings(problem, dispatch)
    yield from _source_warnings(problem)
    yield from problem.past.notices if problem.past else ()


def _charge_warnings(problem: Problem, dispatch: Dispatch) -> Iterator[Notice]:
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
        storage, final_kwh = problem.job.devices[device].storage, batteries.soc_final_kwh[index, 0]
        if storage and storage.soc_final_kwh is not None and abs(final_kwh - storage.soc_final_kwh) > 1e-3:
            message = (
                f"No safe schedule was found that leaves {name} at {storage.soc_final_kwh:g} kWh. It ends at "
                f"{final_kwh:.1f} kWh, the nearest that was."
            )
            yield Notice(code="soc_final_moved", message=message)


def _top_up_warnings(problem: Problem, dispatch: Dispatch) -> Iterator[Notice]:
    """Of a device that pays for a start, and whose battery never discharges nor ends with more than it began with."""
    fleet, batteries = problem.fleet, problem.fleet.batteries
    starts = dispatch.on & ~np.hstack([fleet.initially_on, dispatch.on[:, :-1]])
    idle_kw, noise_kw = batteries.idle_share * batteries.power_kw, tolerance_kw(batteries.power_kw)
    for index, device in enumerate(batteries.device):
        own, soc_kwh, cell_kw = fleet.terminals.device == device, dispatch.soc_kwh[index], dispatch.cell_kw[index]
        paid, drain_kwh = (fleet.start_cost * starts)[own].sum(), idle_kw[index, 0] * problem.step_hours * problem.steps
        only_charges = (cell_kw <= idle_kw[index] + noise_kw[index]).all() and dispatch.dcdc_on[index].any()
        runs_for_it = (dispatch.on[own].sum(axis=0) <= dispatch.dcdc_on[index]).all()
        can_rest = soc_kwh[0] - drain_kwh >= batteries.corridor_kwh[0, index].max()
        if paid and drain_kwh and only_charges and runs_for_it and soc_kwh[-1] <= soc_kwh[0] + noise_kw[index, 0]:
            remedy = f"set storage.soc_final_kwh to {soc_kwh[0] - drain_kwh:.4f}" if can_rest else "start it fuller"
            message = (
                f"{fleet.ids[device]} starts a converter, for {paid:g} {problem.job.prices.currency}, and its battery "
                f"only makes up the {drain_kwh:.3g} kWh that its auxiliary load draws. To let it rest, {remedy}, or "
                "set storage.battery_loss.aux to 0 if that load has a supply of its own."
            )
            yield Notice(code="start_for_self_discharge", message=message)


def _source_warnings(problem: Problem) -> Iterator[Notice]:
    sources = {band.bus: band for band in problem.grid.bands if band.kind == "source"}
    for bus in problem.job.network.buses:
        if band := sources.get(bus.id):
            low_pu, high_pu = band.middle_pu.min() - band.half_pu, band.middle_pu.max() + band.half_pu
            if (is_low := low_pu < bus.v_min_pu) or high_pu > bus.v_max_pu:
                v_pu = low_pu if is_low else high_pu
                message = (
                    f"The source holds {bus.id} at {v_pu:g} pu, outside that bus's limits. No schedule changes it."
                )
                yield Notice(code="source_outside_limits", message=message)
