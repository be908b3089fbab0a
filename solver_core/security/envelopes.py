"""What a trader may do with each battery, whatever the others do. docs/security.md has the method.

Each battery's mix of its two ends is one more shared error, so the proof of a schedule covers every mix at once.
"""

from dataclasses import replace

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.ccg import Candidate
from solver_core.devices import Dispatch
from solver_core.network.limits import CURRENT
from solver_core.problem import Problem
from solver_core.proof.audit import audit_proof
from solver_core.proof.certificate import doubts_by_step
from solver_core.proof.survey import Findings, Survey
from solver_core.results.replay import setpoint_faults
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.schedule import Envelope
from solver_core.security.widening import Widening
from solver_core.uncertainty.error_set import ErrorSet

# The room that an end keeps for the proof: a share of a rating, and pu.
_CURRENT_MARGIN, _VOLTAGE_MARGIN = 3e-3, 3e-4
# Rounds of cuts. After them, a step that is still not proved shrinks towards the schedule by these shares.
_MOST_ROUNDS, _SHRINKINGS = 14, (0.97, 0.8, 0.5)


def find_envelopes(problem: Problem, best: Candidate) -> list[Envelope]:
    """A step in which nothing wider is proved has the schedule at both ends."""
    schedule, widening = best.dispatch, Widening(problem.fleet, best.dispatch)
    ends, steps = [schedule, schedule], problem.all_steps
    for attempt in range(_MOST_ROUNDS + len(_SHRINKINGS)):
        if attempt < _MOST_ROUNDS:
            trial = widening.ends()
        else:
            share, none = _SHRINKINGS[attempt - _MOST_ROUNDS], np.zeros(schedule.cell_kw.shape, dtype=bool)
            trial = [widening.physical(end, share * widening.moves_kva[end], none) for end in (0, 1)]
        box = _Box(problem.in_steps(steps), [end.in_steps(steps) for end in trial], widening.owns)
        proved, doubts = box.verdict()
        ends = [
            end.with_steps(steps[proved], new.in_steps(steps[proved])) for end, new in zip(ends, trial, strict=True)
        ]
        if proved.all():
            break
        if len(doubts):
            widening.add_cuts(*box.cuts(doubts, steps))
        steps = steps[~proved]
    if faults := [fault for end in ends for fault in setpoint_faults(problem, end)]:
        raise SolveError(JobError(code="replay_failed", message=f"An envelope failed its replay: {'; '.join(faults)}."))
    return _described(problem, best, *ends)


class _Box:
    """Some steps, with each battery's device anywhere between two ends."""

    def __init__(self, problem: Problem, ends: list[Dispatch], owns: Bools) -> None:
        self._problem, self._owns = problem, owns
        self._middle = replace(ends[0], power_kva=(ends[0].power_kva + ends[1].power_kva) / 2)
        # A mix of 1 adds to the demand, so it is the end of least power.
        self._swings_kva: Complexes = owns[..., None] * (ends[1].power_kva - ends[0].power_kva) / 2
        demand = problem.demand.with_swings(self._swings_kva)
        self._survey = Survey(demand, problem.actions(self._middle), affordable=_CURRENT_MARGIN / 2)

    def verdict(self) -> tuple[Bools, Findings]:
        """The steps that are proved, and the limits that keep the others from it."""
        is_doubtful, doubts = doubts_by_step(self._survey)
        audit_proof(self._problem, self._middle, self._survey, ~is_doubtful, self._swings_kva)
        return ~is_doubtful, doubts

    def cuts(self, doubts: Findings, steps: Ints) -> tuple[Ints, Ints, Complexes, Floats]:
        """As `Widening.add_cuts` takes them, where this box has these steps of the day."""
        survey, table = self._survey, self._problem.grid.limits
        flow = ErrorSet(survey.demand, survey.actions.take(doubts.cases)).flow(doubts.errors, tolerance=1e-8)
        weights = table.each(doubts.limits, doubts.cases)[1]
        per_demand = flow.gradient(table.meter[doubts.limits], weights, 1e-4).per_demand
        slopes = survey.demand.per_injection(per_demand)[: self._owns.shape[1]]
        ends = (self._owns.T @ doubts.shared[-len(self._owns) :] < 0).astype(np.intp)
        margin = np.where(table.kind[doubts.limits] == CURRENT, _CURRENT_MARGIN, _VOLTAGE_MARGIN)
        excess = np.where(np.isfinite(doubts.bound) & ~doubts.broken, doubts.bound + margin / 3, doubts.found + margin)
        return ends, steps[doubts.cases], slopes, np.maximum(excess, 1 - doubts.reach)


def _described(problem: Problem, best: Candidate, lowest: Dispatch, highest: Dispatch) -> list[Envelope]:
    """The corridor is one backward pass: from each charge in it, the range must reach the next."""
    fleet, soc_kwh = problem.fleet, best.dispatch.soc_kwh
    own_kwh = np.array([fleet.batteries.soc_min_kwh, fleet.batteries.soc_max_kwh])
    # The contingencies were judged from the first charge as it is.
    first_kwh = np.array([soc_kwh[:, :1]] * 2) if problem.job.contingencies else own_kwh
    low_kwh, high_kwh = np.concatenate([first_kwh, fleet.batteries.corridor_kwh], axis=2)
    low_kwh, high_kwh = np.minimum(low_kwh, soc_kwh), np.maximum(high_kwh, soc_kwh)
    for step in reversed(range(problem.steps)):
        low_kwh[:, step] = np.maximum(
            low_kwh[:, step], low_kwh[:, step + 1] + problem.step_hours * lowest.cell_kw[:, step]
        )
        high_kwh[:, step] = np.minimum(
            high_kwh[:, step], high_kwh[:, step + 1] + problem.step_hours * highest.cell_kw[:, step]
        )
    at_min, at_max = fleet.setpoints(lowest), fleet.setpoints(highest)
    return [
        Envelope(
            min_kw=lowest.cell_kw[index].tolist(),
            max_kw=highest.cell_kw[index].tolist(),
            at_min=at_min[device],
            at_max=at_max[device],
            soc_min_kwh=low_kwh[index].tolist(),
            soc_max_kwh=high_kwh[index].tolist(),
            proved=best.certificate.proved,
        )
        for index, device in enumerate(fleet.batteries.device)
    ]
