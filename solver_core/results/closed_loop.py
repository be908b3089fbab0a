"""Days on which a schedule alone would break a limit, run again with the controller acting."""

from collections.abc import Callable

import numpy as np

from solver_core.arrays import Bools, Floats, Ints, batches
from solver_core.control.controller import StepController
from solver_core.devices import Dispatch
from solver_core.network.flow import Flow
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.problem import Problem
from solver_core.results.metering import Metering
from solver_core.schema.correction import CorrectionPlan

# For a step and some days: the net demand with the schedule, and the held voltages.
Conditions = Callable[[int, Ints], tuple[Floats, Floats]]
# The controller sees the meters this often in a step, while a limit is broken.
_ROUNDS = 3
_BATCH_ENTRIES = 150_000


class ClosedLoop:
    """The meters are exact. A step counts as the controller leaves it, not as it finds it."""

    def __init__(self, problem: Problem, dispatch: Dispatch, forecast: Flow) -> None:
        self._problem, self._dispatch, self._forecast, self._metering = problem, dispatch, forecast, Metering(problem)
        self._plan: CorrectionPlan = self._metering.plan()
        # The controller keeps the job's own reserve, and may spend any other.
        self._fleet = problem.stated_fleet()

    def still_broken(self, conditions: Conditions, days: Ints, first_step: int = 0) -> Bools:
        """For each of these days. None of them breaks a limit before `first_step`."""
        broken, ahead_kwh = np.zeros(len(days), dtype=bool), np.zeros((len(self._fleet.batteries), len(days)))
        for step in range(first_step, self._problem.steps):
            one, left = np.array([step]), np.flatnonzero(~broken)
            schedule = self._dispatch.in_steps(one)
            controller = StepController(self._plan, step, self._fleet.in_steps(one), schedule, self._problem.step_hours)
            for part in batches(len(left), self._problem.grid.footprint, _BATCH_ENTRIES):
                own = left[part]
                soc_kwh = schedule.soc_kwh[:, :1] + ahead_kwh[:, own]
                broken[own], cell_kw = self._run(controller, *conditions(step, days[own]), soc_kwh)
                ahead_kwh[:, own] -= self._problem.step_hours * (cell_kw - schedule.cell_kw)
        return broken

    def _run(self, controller: StepController, demand: Floats, held_u: Floats, soc_kwh: Floats) -> tuple[Bools, Floats]:
        schedule, count, steps = controller.schedule, demand.shape[-1], np.array([controller.step])
        power_kva, cell_kw = np.tile(schedule.power_kva, count), np.tile(schedule.cell_kw, count)
        flow = self._metering.flow(demand, held_u, 0 * power_kva, self._forecast.state[..., steps])
        broken, cases = self._breaks(flow, steps), np.arange(count)
        for _ in range(_ROUNDS):
            action = controller.act(self._metering.sensed(flow, power_kva[:, cases], soc_kwh[:, cases]))
            if not (action.corrects | action.recovers).any():
                break
            power_kva[:, cases], cell_kw[:, cases] = action.setpoints.power_kva, action.setpoints.cell_kw
            moved_kva = power_kva[:, cases] - schedule.power_kva
            flow = self._metering.flow(demand[..., cases], held_u[:, cases], moved_kva, flow.state)
            broken[cases] = self._breaks(flow, steps)
            if not (again := broken[cases] & ~action.unheld.any(axis=0) & (action.corrects | action.recovers)).any():
                break
            cases, flow = cases[again], flow.take(again)
        return broken, cell_kw

    def _breaks(self, flow: Flow, steps: Ints) -> Bools:
        excess = self._problem.grid.limits.excess(flow.readings(), steps)
        return flow.collapsed | ~(excess <= 10 * LIMIT_TOLERANCE).all(axis=0)
