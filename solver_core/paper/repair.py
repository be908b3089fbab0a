"""From the master's solution to a schedule that is physical and proved safe.

The relaxation can invent a loss or a current wherever that eases a limit, and a schedule that merely touches a limit
leaves the proof no room. So the master is solved again under restrictions. Its value is then no lower bound.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import is_potentially_variable

from solver_core.arrays import Bools
from solver_core.devices import Dispatch
from solver_core.network.limits import HIGH_VOLTAGE
from solver_core.paper.first_stage import polynomial_kw
from solver_core.paper.master import Case, ConicMaster, MasterOutcome, MasterSolution, case_of
from solver_core.paper.second_stage import products
from solver_core.proof.certificate import doubtful_limits
from solver_core.proof.survey import Findings, Survey

# Per unit, well above the solvers' tolerances. It keeps room under the limits and the converters' ratings.
_ROOM = 1e-6
# Per unit. A larger difference between the master and the exact equations is invented, not rounded.
INVENTED = 1e-5


class Repair:
    """The restrictions that one solution of the master turns out to need."""

    def __init__(self, master: ConicMaster) -> None:
        self._master, self._problem = master, master.problem
        self._margins: dict[tuple[int, int], float] = {}
        self._tangents: dict[tuple[Case, int], list[Any]] = {}
        self._penalty_weight = np.zeros((len(self._problem.fleet.ids), self._problem.steps))
        self._room = _ROOM

    @property
    def is_local(self) -> bool:
        """Whether the relaxation was inexact, so that the restrictions depend on the schedule that they start from."""
        return bool(self._tangents or self._penalty_weight.any())

    def learn(self, solution: MasterSolution, dispatch: Dispatch, doubts: Findings, usable: bool) -> None:
        """Take note of what is wrong with a solution. `dispatch` and `doubts` are of its balanced schedule."""
        invented = self._invented_losses(solution)
        self._penalty_weight[invented] = np.maximum(3 * self._penalty_weight[invented], 1.0)
        if invented.any():
            # Balancing has moved the schedule, so its broken limits say little about the master's.
            dispatch = solution.dispatch
            doubts = doubtful_limits(Survey(self._problem.demand, self._problem.actions(dispatch)))
        elif not usable:
            self._room *= 2
        slack = np.where(np.isfinite(doubts.bound), doubts.bound - doubts.found, 0.0)
        for index, place in enumerate(zip(doubts.cases.tolist(), doubts.limits.tolist(), strict=True)):
            case = case_of(place[0], doubts.theta[:, index])
            self._margins[place] = max(self._margins.get(place, 0.0), 1.1 * float(slack[index]))
            if not self._master.add_flow(case) and doubts.found[index] > INVENTED - self._margins[place]:
                self._tangents.setdefault((case, place[1]), [])
        for (case, limit), tangents in self._tangents.items():
            # A voltage is concave in the injections: each tangent is safe by itself, and an old one only cramps.
            if self._problem.grid.limits.kind[limit] == HIGH_VOLTAGE:
                tangents.clear()
            tangents.append(self._exact_excess(case, limit, dispatch))

    def solve(self, around: Dispatch, gap: float, scale: float, most_s: float) -> MasterOutcome:
        """The restricted master. Unless the relaxation was inexact, it first tries the same converters."""
        with self._restrictions():
            if not self.is_local:
                with self._same_converters(around):
                    outcome = self._master.solve(gap / 4, scale, most_s)
                if not outcome.infeasible:
                    return outcome
            return self._master.solve(gap, scale, most_s, self._penalty(around))

    def _invented_losses(self, solution: MasterSolution) -> Bools:
        """(devices, steps)."""
        fleet, believed = self._problem.fleet, solution.losses
        exact, invented = fleet.losses(solution.dispatch), np.zeros(self._penalty_weight.shape, dtype=bool)
        for device, share in (
            (fleet.terminals.device, (believed.terminals - exact.terminals) / fleet.terminals.rating_kva),
            (fleet.dcdc.device, (believed.dcdc - exact.dcdc) / fleet.dcdc.rating_kva),
            (fleet.batteries.device, (believed.batteries - exact.batteries) / fleet.batteries.power_kw),
        ):
            np.logical_or.at(invented, device, share > _ROOM)
        return invented

    def _exact_excess(self, case: Case, limit: int, dispatch: Dispatch) -> Any:
        """The tangent at `dispatch` of a limit's excess in the exact power flow."""
        (step, theta), limits = case, self._problem.grid.limits
        flow = self._master.stage.flow(dispatch.power_kva, np.array([step]), np.array(theta)[:, None])
        per_p, per_q = flow.gradient(limits.meter[[limit]], limits.weight[limit]).per_demand
        p_kw, q_kvar = self._master.first_stage.powers(step)
        excess: Any = limits.excess(flow.readings(), np.array([step])).item(limit)
        for terminal, node in enumerate(self._problem.demand.injector_nodes.tolist()):
            now_kva = dispatch.power_kva.item(terminal, step)
            excess -= per_p.item(node) * (p_kw[terminal] - now_kva.real)
            excess -= per_q.item(node) * (q_kvar[terminal] - now_kva.imag)
        return excess

    def _penalty(self, around: Dispatch) -> Any:
        """A price on what each loss has above its tangent at `around`, which is at least what it has invented."""
        fleet, first_stage = self._problem.fleet, self._master.first_stage
        x, total = first_stage.x, 0
        weight = self._penalty_weight * max(np.abs(self._problem.price).max(), self._problem.loss_price.max())

        def above_tangent(size: Any, square: Any, on: Any, p: Any, q: Any, point: complex) -> tuple[Any, Any]:
            along = point.real * p + point.imag * q
            return size - along / (abs(point) or 1.0), square - 2 * along + abs(point) ** 2 * on

        shares = around.power_kva / fleet.terminals.rating_kva
        for at in first_stage.terminals:
            if price := weight.item(fleet.terminals.device[at[0]], at[1]):
                excesses = above_tangent(x.k1[at], x.k2[at], x.b[at], x.p[at], x.q[at], shares.item(at))
                total += price * polynomial_kw(fleet.terminals, at[0], 0, *excesses)
        link_shares, cell_shares = (
            -fleet.dcdc_kw(around) / fleet.dcdc.rating_kva,
            around.cell_kw / fleet.batteries.power_kw,
        )
        full_loss_kw = fleet.batteries.c2 * fleet.batteries.power_kw
        for at in first_stage.batteries:
            if price := weight.item(fleet.batteries.device[at[0]], at[1]):
                excesses = above_tangent(x.p3_abs[at], x.k3[at], x.b3[at], x.p3[at], 0, link_shares.item(at))
                total += price * polynomial_kw(fleet.dcdc, at[0], 0, *excesses)
                _, square = above_tangent(0, x.k4[at], 1, x.p4[at], 0, cell_shares.item(at))
                total += price * full_loss_kw.item(at[0]) * square
        return total

    @contextmanager
    def _restrictions(self) -> Iterator[None]:
        master = self._master
        rows = master.model.restrictions = pyo.ConstraintList()
        try:
            for size in master.first_stage.x.k1.values():
                rows.add(size <= 1 - self._room)
            for (step, limit), margin in self._margins.items():
                limits = master.stage.limits
                for y in (y for case, y in master.flows.items() if case[0] == step):
                    left = next(products(limits.matrix[[limit]], y))
                    rows.add(left <= limits.sides.item(limit) - margin - self._room)
            for (case, limit), tangents in self._tangents.items():
                for tangent in filter(is_potentially_variable, tangents):
                    rows.add(tangent <= -self._margins[case[0], limit] - self._room)
            yield
        finally:
            master.model.del_component(rows)

    @contextmanager
    def _same_converters(self, dispatch: Dispatch) -> Iterator[None]:
        x = self._master.first_stage.x
        for binaries, states in ((x.b, dispatch.on), (x.b3, dispatch.dcdc_on)):
            for at, binary in binaries.items():
                binary.bounds = (int(states[at]),) * 2
        try:
            yield
        finally:
            for binary in (*x.b.values(), *x.b3.values()):
                binary.bounds = 0, 1
