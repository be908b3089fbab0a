"""The controller's rule for one step, for many cases at once. docs/correction.md describes it."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.control.moving import nearest_setpoints
from solver_core.control.watched import Sensed, as_variables, watch
from solver_core.devices import Dispatch, Fleet
from solver_core.schema.correction import CorrectionPlan

# A share of a rating, or pu: what rounding may add to a reading that is on its limit.
_ON_LIMIT = 1e-6
# Beyond its aim by this much, and by its margin, a limit is not held.
_UNHELD = 1e-4
# A charge is on plan within this share of the battery's range. It returns at no more than this share of its power.
ON_PLAN, RECOVERY_SHARE = 0.005, 0.5
# No return is made faster than this, so that the noise of a charge's meter moves the power little.
_LEAST_RECOVERY_HOURS = 0.25
_ROUNDING_KW = 2e-3


@dataclass(frozen=True)
class Action:
    """Each array has a column for each case. `unheld` has a row for each of `limit_ids`."""

    setpoints: Dispatch
    corrects: Bools
    recovers: Bools
    limit_ids: list[str]
    unheld: Bools


@dataclass(frozen=True)
class StepController:
    """`fleet`, `schedule` and `hours_left` are those of `step` alone, so the schedule has two charges."""

    plan: CorrectionPlan
    step: int
    fleet: Fleet
    schedule: Dispatch
    hours_left: float

    def act(self, sensed: Sensed) -> Action:
        """The schedule, wherever it holds every watched limit and the charge is on plan."""
        cases, scheduled = sensed.terminal_kva.shape[1], as_variables(self.schedule.power_kva)
        limits, setpoints = (
            watch(self.plan, self.step, sensed, scheduled),
            self.schedule.in_steps(np.zeros(cases, np.intp)),
        )
        wanted_kw, range_kw = self._cell_powers(sensed.soc_kwh)
        corrects = (limits.excess(scheduled) > _ON_LIMIT).any(axis=0)
        recovers, unheld = (wanted_kw != setpoints.cell_kw).any(axis=0), np.zeros((len(limits.ids), cases), dtype=bool)
        if len(acting := np.flatnonzero(corrects | recovers)):
            aims = limits.aims(as_variables(sensed.terminal_kva)).take(acting)
            target = setpoints.in_steps(acting)
            moved = nearest_setpoints(self.fleet, aims, target, wanted_kw[:, acting], range_kw[..., acting])
            for name in ("on", "power_kva", "dcdc_on", "cell_kw"):
                getattr(setpoints, name)[:, acting] = getattr(moved, name)
            unheld[:, acting] = aims.excess(as_variables(moved.power_kva)) > limits.margins * limits.gains + _UNHELD
        return Action(setpoints, np.asarray(corrects), recovers, limits.ids, unheld)

    def _cell_powers(self, soc_kwh: Floats) -> tuple[Floats, Floats]:
        """The cells' power that returns the charge to plan, and the least and the most that the charge allows.

        A battery whose charge is unknown keeps to its schedule.
        """
        batteries, planned_kw, last_kwh = self.fleet.batteries, self.schedule.cell_kw, self.schedule.soc_kwh[:, 1:]
        # The job's own reserve stays whole. A schedule that is outside the limits is on its way back.
        floor_kwh, ceiling_kwh = batteries.corridor_kwh
        ends_kwh = np.array([np.maximum(ceiling_kwh, last_kwh), np.minimum(floor_kwh, last_kwh)])
        least_kw, most_kw = (soc_kwh - ends_kwh) / self.hours_left
        slowest_kw, fastest_kw = -RECOVERY_SHARE * batteries.power_kw, RECOVERY_SHARE * batteries.power_kw
        range_kw = np.clip(
            [np.minimum(least_kw, fastest_kw), np.maximum(most_kw, slowest_kw)], *self.fleet.cell_range_kw
        )
        ahead_kwh = soc_kwh - last_kwh - planned_kw * self.hours_left
        is_off = np.abs(ahead_kwh) > ON_PLAN * (batteries.soc_max_kwh - batteries.soc_min_kwh)
        extra_kw = np.clip(ahead_kwh / max(self.plan.step_minutes / 60, _LEAST_RECOVERY_HOURS), slowest_kw, fastest_kw)
        wanted_kw = np.clip(planned_kw + is_off * extra_kw, *range_kw)
        keeps_plan = ~(np.abs(wanted_kw - planned_kw) > _ROUNDING_KW / min(self.hours_left, 1))
        return np.where(keeps_plan, planned_kw, wanted_kw), np.where(np.isnan(soc_kwh), planned_kw, range_kw)


def least_cell_power_kw(plan: CorrectionPlan, step: int, fleet: Fleet, sensed: Sensed) -> tuple[Floats, Bools]:
    """For devices that are off in these readings: the cells' power beyond idling that holds the watched limits, once
    the converters have done all that they can. (batteries, cases), positive discharging.

    With it come the cases in which no power does.
    """
    now = as_variables(sensed.terminal_kva)
    limits, needed_kw = watch(plan, step, sensed, now), np.zeros((len(fleet.batteries), now.shape[1]))
    is_hopeless = np.zeros(now.shape[1], dtype=bool)
    if len(acting := np.flatnonzero((limits.excess(now) > _ON_LIMIT).any(axis=0))):
        off = fleet.at_rest().in_steps(0 * acting)
        range_kw = fleet.cell_range_kw + 0 * off.cell_kw
        moved = nearest_setpoints(fleet, limits.aims(now).take(acting), off, off.cell_kw, range_kw)
        needed_kw[:, acting] = moved.cell_kw - off.cell_kw
        is_hopeless[acting] = (limits.take(acting).excess(as_variables(moved.power_kva)) > _UNHELD).any(axis=0)
    return needed_kw, is_hopeless
