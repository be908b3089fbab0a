"""What a result, or an error, says of each contingency."""

from collections.abc import Iterator

import numpy as np

from solver_core.arrays import Floats
from solver_core.problem import Problem
from solver_core.results.replay import setpoint_faults
from solver_core.schema.contingency import ContingencyResult
from solver_core.schema.errors import InfeasibleError, SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.result import Notice
from solver_core.security.contingencies import PostFault
from solver_core.solving.infeasibility import in_words, remedies

_MOST_NAMED = 5
# As a share of its rating: a battery that does more than this after a fault is doing more than to idle.
_AT_WORK = 0.02


def judge(problem: Problem, fault: PostFault, reach_kwh: Floats) -> ContingencyResult:
    """`reach_kwh` (2, batteries, steps) bounds the charge at the start of each step: a schedule's own, or any."""
    if faults := setpoint_faults(fault.after, dispatch := fault.dispatch):
        message = f"The set-points after {fault.contingency.id} failed their replay: {'; '.join(faults)}."
        raise SolveError(JobError(code="replay_failed", message=message))
    short_kwh, violations = fault.shortfall_kwh(reach_kwh), fault.violations()
    uses_levers = dispatch.flexibility_kw.any(axis=0) | np.isfinite(dispatch.cap_kw).any(axis=0)
    kinds = [~fault.proved, short_kwh.any(axis=0), uses_levers, dispatch.on.any(axis=0)]
    reason = None
    if violations:
        reason = " ".join([f"Even the best response {in_words(violations[0])}.", *remedies(violations[:1])])
    elif not fault.proved.all():
        reason = f"No broken limit was found in step {fault.proved.argmin()}, but the proof could not rule one out."
    elif short_kwh.any():
        reason = _lack(fault, reach_kwh, *map(int, np.unravel_index(short_kwh.argmax(), short_kwh.shape)))
    return ContingencyResult(
        **fault.contingency.model_dump(),
        secure=reason is None,
        proved=reason is None,
        reason=reason,
        steps=np.select(kinds, ["unsafe", "short_of_charge", "levers", "devices"], "no_action").tolist(),
        lost_buses=fault.lost_buses,
        lost_kw=fault.lost_kw,
        violations=violations,
        devices=problem.fleet.setpoints(dispatch),
        curtailment=problem.curtailables.schedules(dispatch.cap_kw),
        flexibility=problem.offers.schedules(dispatch.flexibility_kw),
    )


def not_secured(verdicts: list[ContingencyResult]) -> InfeasibleError:
    """For required contingencies that are not secure."""
    first, others = verdicts[0], [each.id for each in verdicts[1:]]
    message = f"The required contingency {first.id!r} cannot be secured. {first.reason}"
    if first.lost_kw:
        message += f" It leaves {first.lost_kw:.0f} kW off supply, at {_named(first.lost_buses)}."
    message += f" Nor can {_named(others)}." if others else ""
    message += " Set its `required` to false for a schedule that only warns of it."
    violations = [violation for each in verdicts for violation in each.violations]
    return InfeasibleError(
        JobError(code="infeasible", message=message, violations=violations, proved=False, contingencies=verdicts)
    )


def security_warnings(faults: list[PostFault], verdicts: list[ContingencyResult]) -> Iterator[Notice]:
    if open_ones := [each for each in verdicts if not each.secure]:
        message = (
            f"Not secured: {_named([each.id for each in open_ones])}. After {open_ones[0].id}: {open_ones[0].reason}"
        )
        yield Notice(code="contingency_not_secured", message=message)
    if losing := [f"{each.id} ({each.lost_kw:.0f} kW)" for each in verdicts if each.lost_kw > 0]:
        yield Notice(code="supply_lost", message=f"Customers stay off supply after {_named(losing)}.")
    cut = [
        fault
        for fault, verdict in zip(faults, verdicts, strict=True)
        if verdict.secure and fault.window > 1 and at_work(fault)[:, -1].any()
    ]
    if cut:
        message = (
            f"After {_named([fault.contingency.id for fault in cut])}, a battery is still at work when the horizon "
            "ends, and no charge is kept for what follows. "
            f"Make the horizon {max(fault.window for fault in cut) - 1} steps longer."
        )
        yield Notice(code="reserve_cut_by_horizon", message=message)


def at_work(fault: PostFault) -> np.ndarray:
    """(batteries, steps)."""
    fleet = fault.after.fleet
    return np.abs(fault.dispatch.cell_kw - fleet.idle_cell_kw) > _AT_WORK * fleet.batteries.power_kw


def _lack(fault: PostFault, reach_kwh: Floats, battery: int, step: int) -> str:
    (low_kwh, high_kwh), (least_kwh, most_kwh) = fault.corridor_kwh[:, battery, step], reach_kwh[:, battery, step]
    name = fault.after.fleet.ids[fault.after.fleet.batteries.device[battery]]
    if low_kwh > most_kwh:
        lack = f"at least {low_kwh:.1f} kWh, and has at most {most_kwh:.1f} kWh"
    else:
        lack = f"at most {high_kwh:.1f} kWh, and has at least {max(least_kwh, low_kwh):.1f} kWh"
    return f"To last {fault.contingency.duration_minutes:g} minutes from the start of step {step}, {name} needs {lack}."


def _named(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
