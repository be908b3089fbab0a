"""One contingency: its set-points in every step, and the charge that they need. docs/security.md has the method."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.problem import Problem
from solver_core.proof.audit import audit_proof
from solver_core.proof.certificate import doubtful_steps
from solver_core.proof.survey import Survey
from solver_core.results.replay import tolerance_kw
from solver_core.results.violations import violations_by_step
from solver_core.schema.contingency import Contingency
from solver_core.schema.violation import Violation
from solver_core.security.post_fault import after_fault, lost_supply
from solver_core.solving.steps import least_use

# Beside a battery's 1: the weight of a lever that is to be used last, or first, and of a battery that is to be spared.
_LEVERS_LAST, _LEVERS_FIRST, _SPARED = 200.0, 0.4, 20.0


@dataclass(frozen=True)
class PostFault:
    """`after` is the post-fault problem. By step: whether the network `needs_help`, and whether `dispatch` is `proved`.

    `counts` (batteries, 1) is false for a battery whose device has tripped.
    """

    contingency: Contingency
    after: Problem
    lost_buses: list[str]
    lost_kw: float
    dispatch: Dispatch
    needs_help: Bools
    proved: Bools
    counts: Bools

    @property
    def window(self) -> int:
        return max(math.ceil(self.contingency.duration_minutes / 60 / self.after.step_hours - 1e-9), 1)

    @cached_property
    def corridor_kwh(self) -> Floats:
        """The least and the most charge at the start of each step from which the set-points can be followed."""
        return self.corridor_for(self.dispatch.cell_kw)

    def corridor_for(self, cell_kw: Floats) -> Floats:
        """For cells' powers (..., batteries, steps): (2, ..., batteries, steps)."""
        batteries, steps = self.after.fleet.batteries, self.after.steps
        used_kwh = self.after.step_hours * cell_kw.cumsum(axis=-1)
        most_kwh, least_kwh = used_kwh.copy(), used_kwh.copy()
        for later in range(1, min(self.window, steps)):
            np.maximum(most_kwh[..., :-later], used_kwh[..., later:], out=most_kwh[..., :-later])
            np.minimum(least_kwh[..., :-later], used_kwh[..., later:], out=least_kwh[..., :-later])
        before_kwh = used_kwh - self.after.step_hours * cell_kw
        low_kwh, high_kwh = (
            batteries.soc_min_kwh + most_kwh - before_kwh,
            batteries.soc_max_kwh + least_kwh - before_kwh,
        )
        return np.array([np.where(self.counts, low_kwh, -np.inf), np.where(self.counts, high_kwh, np.inf)])

    def shortfall_kwh(self, reach_kwh: Floats, cell_kw: Floats | None = None) -> Floats:
        """How far the corridor lies from any charge within reach (2, batteries, steps): (..., batteries, steps)."""
        low_kwh, high_kwh = self.corridor_kwh if cell_kw is None else self.corridor_for(cell_kw)
        short_kwh = np.maximum(low_kwh, reach_kwh[0]) - np.minimum(high_kwh, reach_kwh[1])
        return np.where(short_kwh > 2 * tolerance_kw(self.after.fleet.batteries.power_kw), short_kwh, 0.0)

    def violations(self) -> list[Violation]:
        if self.proved.all():
            return []
        steps = np.flatnonzero(~self.proved)
        return self.violations_of(self.after.in_steps(steps), self.dispatch.in_steps(steps))

    def violations_of(self, part: Problem, dispatch: Dispatch) -> list[Violation]:
        found = violations_by_step(part, Survey(part.demand, part.actions(dispatch)))
        return [violation.model_copy(update={"contingency": self.contingency.id}) for violation in found]


def secure(problem: Problem, contingency: Contingency, reach_kwh: Floats, clock: Clock) -> PostFault:
    """A step that is safe with the devices off costs no solve. `reach_kwh` are the charges that the day can have."""
    after = after_fault(problem, contingency)
    dispatch, idle = after.at_rest(), Survey(after.demand, after.demand.idle(), clock)
    needs_help = doubtful_steps(idle)
    audit_proof(after, dispatch, idle, proved := ~needs_help)
    batteries = after.fleet.batteries
    if len(steps := np.flatnonzero(needs_help & (after.fleet.available.any(axis=0) | _has_levers(after)))):
        found = least_use(after, steps, clock, np.ones(len(batteries)), _LEVERS_LAST)
        dispatch, proved[steps] = dispatch.with_steps(steps, found.dispatch), found.proved
    counts = np.array([after.fleet.ids[device] not in contingency.trip for device in batteries.device], dtype=bool)
    fault = PostFault(contingency, after, *lost_supply(problem, after), dispatch, needs_help, proved, counts[:, None])
    return within_reach(fault, reach_kwh, clock) if proved.all() else fault


def within_reach(fault: PostFault, reach_kwh: Floats, clock: Clock) -> PostFault:
    """Where a battery falls short, the others take its place, and then the levers, in as few steps as will do."""
    for lever_weight in [_LEVERS_LAST] * min(len(fault.counts), 2) + [_LEVERS_FIRST] * _has_levers(fault.after):
        if not (is_short := fault.shortfall_kwh(reach_kwh) > 0).any():
            break
        spared = is_short.any(axis=1)
        steps = np.flatnonzero(
            np.convolve(is_short.any(axis=0), np.ones(min(fault.window, fault.after.steps)))[: fault.after.steps]
        )
        weights = np.where(spared & (lever_weight == _LEVERS_LAST) & ~spared.all(), _SPARED, 1.0)
        other = least_use(fault.after, steps, clock, weights, lever_weight)
        fault = _mixed(fault, steps[other.proved], other.dispatch.in_steps(np.flatnonzero(other.proved)), reach_kwh)
    return fault


def _has_levers(problem: Problem) -> bool:
    return bool(problem.offers.max_kw.any() or problem.curtailables.highest_kw.any())


def _mixed(fault: PostFault, steps: np.ndarray, other: Dispatch, reach_kwh: Floats) -> PostFault:
    """Take the other set-points in one step after another, each time where that lessens the shortfall most."""
    cell_kw, taken = fault.dispatch.cell_kw, list[int]()
    short_kwh = fault.shortfall_kwh(reach_kwh).sum()
    while short_kwh and len(steps):
        trials_kw = np.repeat(cell_kw[None], len(steps), axis=0)
        trials_kw[np.arange(len(steps)), :, steps] = other.cell_kw.T
        left_kwh = fault.shortfall_kwh(reach_kwh, trials_kw).sum(axis=(1, 2))
        if left_kwh[best := int(left_kwh.argmin())] >= short_kwh:
            break
        cell_kw, short_kwh, taken = trials_kw[best], left_kwh[best], [*taken, best]
    chosen = np.array(taken, dtype=np.intp)
    return replace(fault, dispatch=fault.dispatch.with_steps(steps[chosen], other.in_steps(chosen)))


def without_devices(fault: PostFault, clock: Clock) -> list[Violation]:
    """What this fault would break with the levers alone."""
    if not len(steps := np.flatnonzero(fault.needs_help)):
        return []
    bare = fault.after.without_devices()
    dispatch = bare.at_rest().in_steps(steps)
    if len(bare.offers) or len(bare.curtailables):
        dispatch = least_use(bare, steps, clock, np.zeros(0), 1.0).dispatch
    return fault.violations_of(bare.in_steps(steps), dispatch)
