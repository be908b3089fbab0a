"""The charge and the room that the batteries keep, for corrections and for faults, and how much can be had."""

from dataclasses import replace

import numpy as np

from solver_core.arrays import Bools, Floats, batches
from solver_core.control.controller import RECOVERY_SHARE, least_cell_power_kw
from solver_core.control.watched import Sensed, as_variables, watch
from solver_core.devices import Dispatch, Fleet
from solver_core.problem import Problem
from solver_core.results.metering import Metering
from solver_core.schema.correction import CorrectionPlan
from solver_core.uncertainty.error_set import ErrorSet

# The share of the past days whose needs the reserve covers.
_COVERED = 0.99
_BATCH_ENTRIES = 150_000
# A reserve is asked for no faster than the cells can charge at this share of their power.
_REACH = 0.8


def needs_of_history(problem: Problem, levers: Dispatch | None) -> Floats:
    """The charge and the room that corrections need at the end of each step: (2, batteries, steps), in kWh.

    Each past day's needs are summed backwards, and never fall below 0. A day that the batteries could not have saved
    even when full asks for nothing. The caps and the flexibility of `levers` are in force.
    """
    past, batteries, metering = problem.past, problem.fleet.batteries, Metering(problem)
    assert past is not None
    plan, actions = metering.plan(), problem.demand.idle()
    if levers is not None:
        actions = problem.actions(replace(levers, power_kva=0 * levers.power_kva))
    needs_kwh, is_lost = np.zeros((problem.steps + 1, 2, len(batteries), past.count)), np.zeros(past.count, dtype=bool)
    for step in reversed(range(problem.steps)):
        errors = ErrorSet(problem.demand, actions.take(slice(step, step + 1)))
        for days in batches(past.count, problem.grid.footprint, _BATCH_ENTRIES):
            off = np.zeros((len(problem.fleet.terminals), days.stop - days.start), dtype=complex)
            flow = metering.flow(past.net_demand(errors, days), errors.held_u(0 * off.real[:1]), off, None)
            needed_kw, is_hopeless = _needs_of_step(plan, step, problem.fleet, metering.sensed(flow, off, np.zeros(0)))
            needs_kwh[step, ..., days] = np.maximum(needs_kwh[step + 1, ..., days] + problem.step_hours * needed_kw, 0)
            is_lost[days] |= is_hopeless
    is_lost |= needs_kwh.sum(axis=2).max(axis=(0, 1)) > (batteries.soc_max_kwh - batteries.soc_min_kwh).sum()
    return np.moveaxis(np.quantile(needs_kwh[1:] * ~is_lost, _COVERED, axis=-1, method="higher"), 0, -1)


def _needs_of_step(plan: CorrectionPlan, step: int, whole: Fleet, sensed: Sensed) -> tuple[Floats, Bools]:
    """The least that the cells must give, and must take: (2, batteries, days). Where the limits leave the controller
    free to restore the charge, that counts against it. With it come the days that no power saves."""
    fleet = whole.in_steps(np.array([step]))
    carries_kva = (
        (fleet.terminals.device[:, None] == fleet.batteries.device) * fleet.available * fleet.terminals.rating_kva
    )
    total_kva = carries_kva.sum(axis=0)[:, None]
    restored_kw = np.minimum(RECOVERY_SHARE * fleet.batteries.power_kw, total_kva)
    charging = as_variables(-carries_kva @ (restored_kw / np.maximum(total_kva, 1e-9)) + 0j)
    limits = watch(plan, step, sensed, as_variables(sensed.terminal_kva))
    can_restore = np.array([(limits.excess(side * charging) <= 0).all(axis=0) for side in (1, -1)])
    given_kw, is_hopeless = least_cell_power_kw(plan, step, fleet, sensed)
    needed_kw = np.array([given_kw, -given_kw])
    return np.where(can_restore[:, None] & (needed_kw <= 0), -restored_kw, needed_kw), is_hopeless


def with_needs(problem: Problem, needs_kwh: Floats) -> Problem:
    """As much of these needs as fits between the stated limits, and as each battery's power can reach in time.

    They come on top of the job's own reserve. Where charge and room do not both fit, each gives up the same share.
    """
    batteries, stated = problem.fleet.batteries, problem.stated_fleet().batteries
    (floor_kwh, ceiling_kwh), (low_kwh, high_kwh) = stated.corridor_kwh, batteries.corridor_kwh
    needs_kwh = needs_kwh * np.minimum(1, 0.95 * (ceiling_kwh - floor_kwh) / np.maximum(needs_kwh.sum(axis=0), 1e-9))
    step_kwh, steps = (
        _REACH * problem.step_hours * np.abs(problem.fleet.cell_range_kw).min(axis=0),
        np.arange(1, problem.steps + 1),
    )
    from_start, to_end = step_kwh * steps, step_kwh * (problem.steps - steps)
    most_kwh = np.fmin(batteries.soc_initial_kwh + from_start, batteries.soc_final_kwh + to_end)
    least_kwh = np.fmax(batteries.soc_initial_kwh - from_start, batteries.soc_final_kwh - to_end)
    reserve_kwh = np.fmin(np.minimum(floor_kwh + needs_kwh[0], high_kwh), most_kwh)
    top_kwh = np.fmax(np.maximum(ceiling_kwh - needs_kwh[1], low_kwh), least_kwh)
    return problem.with_batteries(
        replace(
            batteries,
            reserve_kwh=np.maximum(batteries.reserve_kwh, reserve_kwh * (needs_kwh[0] > 0)),
            ceiling_kwh=np.minimum(batteries.ceiling_kwh, np.where(needs_kwh[1] > 0, top_kwh, np.inf)),
        )
    )


def reachable_kwh(problem: Problem) -> Floats:
    """The least and the most charge at the start of each step that each battery's own limits and power allow."""
    fleet, hours = problem.fleet, problem.step_hours
    bounds_kwh = fleet.batteries.soc_bounds_kwh()
    is_connected = (fleet.batteries.device[:, None] == fleet.terminals.device) @ fleet.available
    least_kwh, most_kwh = hours * np.where(is_connected, fleet.cell_range_kw, fleet.idle_cell_kw)
    low_kwh, high_kwh = bounds_kwh
    for step in range(problem.steps):
        low_kwh[:, step + 1] = np.maximum(low_kwh[:, step + 1], low_kwh[:, step] - most_kwh[:, step])
        high_kwh[:, step + 1] = np.minimum(high_kwh[:, step + 1], high_kwh[:, step] - least_kwh[:, step])
    for step in range(problem.steps - 1, 0, -1):
        low_kwh[:, step] = np.maximum(low_kwh[:, step], low_kwh[:, step + 1] + least_kwh[:, step])
        high_kwh[:, step] = np.minimum(high_kwh[:, step], high_kwh[:, step + 1] + most_kwh[:, step])
    return np.sort(bounds_kwh[..., :-1], axis=0)


def with_corridors(problem: Problem, corridors_kwh: list[Floats]) -> Problem:
    """Each bounds the charge at the start of every step. A day that chooses its first charge ends with that one."""
    if not corridors_kwh:
        return problem
    batteries, (low_kwh, high_kwh) = (
        problem.fleet.batteries,
        np.roll(np.array(corridors_kwh).swapaxes(0, 1), -1, axis=-1),
    )
    has_bound = np.isnan(batteries.soc_final_kwh) | (problem.all_steps < problem.steps - 1)
    low_kwh, high_kwh = np.where(has_bound, low_kwh.max(axis=0), 0), np.where(has_bound, high_kwh.min(axis=0), np.inf)
    reserve_kwh = np.maximum(batteries.reserve_kwh, np.where(low_kwh > batteries.soc_min_kwh, low_kwh, 0))
    ceiling_kwh = np.minimum(batteries.ceiling_kwh, np.where(high_kwh < batteries.soc_max_kwh, high_kwh, np.inf))
    return problem.with_batteries(replace(batteries, reserve_kwh=reserve_kwh, ceiling_kwh=ceiling_kwh))
