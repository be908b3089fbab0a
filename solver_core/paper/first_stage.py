"""The devices' constraints, (62) and (63). Each part's variables are in per unit of its own rating."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from solver_core.arrays import Floats
from solver_core.devices import Converters, DeviceLosses, Dispatch
from solver_core.paper.backend import Backend
from solver_core.problem import Problem


class FirstStage:
    """x, in a block of `model`. Every variable is indexed by part and step."""

    def __init__(self, model: pyo.ConcreteModel, problem: Problem, backend: Backend) -> None:
        self._problem, self._fleet, self._backend = problem, problem.fleet, backend
        self.x = model.x = pyo.Block()
        self.x.rows = pyo.ConstraintList()
        self.terminals = list(np.ndindex(len(self._fleet.terminals), problem.steps))
        self.batteries = list(np.ndindex(len(self._fleet.batteries), problem.steps))
        self._ac_dc_converters()
        self._dc_dc_converters()
        self._battery_losses()
        self._state_of_charge()
        self._power_balance()

    def _ac_dc_converters(self) -> None:
        """(5), (6) and (11)-(18). The ratings (48) and (49) follow from (11) and (15)."""
        x, parts = self.x, self.terminals
        x.p, x.q = pyo.Var(parts, bounds=(-1, 1)), pyo.Var(parts, bounds=(-1, 1))
        x.k1, x.k2 = pyo.Var(parts, bounds=(0, 1)), pyo.Var(parts, bounds=(0, 1))
        x.b = pyo.Var(parts, within=pyo.Binary)
        for at in parts:
            p, q, k1, k2, b = x.p[at], x.q[at], x.k1[at], x.k2[at], x.b[at]
            self._require(self._backend.cone((p, q), k1), p**2 + q**2 <= k2, k1 <= b, k2 <= b)
            # The cone implies these, but a solver meets them more exactly: a converter that is off carries nothing.
            self._require(p <= k1, -p <= k1, q <= k1, -q <= k1)
        self.terminal_loss_kw = {
            at: polynomial_kw(self._fleet.terminals, at[0], x.b[at], x.k1[at], x.k2[at]) for at in parts
        }

    def _dc_dc_converters(self) -> None:
        """(20), (23)-(26) and (50)."""
        x, parts = self.x, self.batteries
        x.p3 = pyo.Var(parts, bounds=(-1, 1))
        x.p3_abs, x.k3 = pyo.Var(parts, bounds=(0, 1)), pyo.Var(parts, bounds=(0, 1))
        x.b3 = pyo.Var(parts, within=pyo.Binary)
        for at in parts:
            p3, p3_abs, k3, b3 = x.p3[at], x.p3_abs[at], x.k3[at], x.b3[at]
            self._require(p3 <= p3_abs, -p3 <= p3_abs, p3**2 <= k3, p3_abs <= b3, k3 <= b3)
        self.dcdc_loss_kw = {
            at: polynomial_kw(self._fleet.dcdc, at[0], x.b3[at], x.p3_abs[at], x.k3[at]) for at in parts
        }

    def _battery_losses(self) -> None:
        """(28), (30) and (43)."""
        x, batteries = self.x, self._fleet.batteries
        x.p4, x.k4 = pyo.Var(self.batteries, bounds=(-1, 1)), pyo.Var(self.batteries, bounds=(0, 1))
        self.cell_kw, self.battery_loss_kw = {}, {}
        for at in self.batteries:
            power_kw, aux, c2 = (column.item(at[0]) for column in (batteries.power_kw, batteries.aux, batteries.c2))
            self._require(x.p4[at] ** 2 <= x.k4[at])
            self.cell_kw[at], self.battery_loss_kw[at] = power_kw * x.p4[at], power_kw * (aux + c2 * x.k4[at])

    def _state_of_charge(self) -> None:
        """(42), (44) and (45), in hours at full power.

        The battery's loss is paid once, in (46), and the day ends after its last step.
        """
        x, batteries, steps = self.x, self._fleet.batteries, self._problem.steps
        x.soc = pyo.Var(list(np.ndindex(len(batteries), steps + 1)))
        limits_kwh = (batteries.soc_min_kwh, batteries.soc_max_kwh, batteries.soc_initial_kwh, batteries.soc_final_kwh)
        for part, (lowest, highest, initial, final) in enumerate((np.hstack(limits_kwh) / batteries.power_kw).tolist()):
            soc = [x.soc[part, step] for step in range(steps + 1)]
            for charge in soc:
                charge.bounds = lowest, highest
            self._require(*(soc[t + 1] == soc[t] - self._problem.step_hours * x.p4[part, t] for t in range(steps)))
            self._require(soc[-1] == (soc[0] if np.isnan(final) else final))
            if not np.isnan(initial):
                self._require(soc[0] == initial)

    def _power_balance(self) -> None:
        """(46) and (47)."""
        fleet = self._fleet
        drawn_kw: dict[tuple[int, int], Any] = dict.fromkeys(np.ndindex(len(fleet.ids), self._problem.steps), 0)
        for part, step in self.terminals:
            p_kw = fleet.terminals.rating_kva.item(part) * self.x.p[part, step]
            drawn_kw[fleet.terminals.device.item(part), step] += p_kw + self.terminal_loss_kw[part, step]
        for at in self.batteries:
            rating_kw = fleet.dcdc.rating_kva.item(at[0])
            self._require(self.x.p3[at] == -(self.cell_kw[at] - self.battery_loss_kw[at]) / rating_kw)
            drawn_kw[fleet.dcdc.device.item(at[0]), at[1]] += rating_kw * self.x.p3[at] + self.dcdc_loss_kw[at]
        for (device, _), total_kw in drawn_kw.items():
            self._require(total_kw / float(fleet.terminals.rating_kva[fleet.terminals.device == device].max()) == 0)

    def _require(self, *relations: Any) -> None:
        for relation in relations:
            self.x.rows.add(relation)

    def cost(self) -> Any:
        """c·x: the first two terms of (31), in currency."""
        price, loss_price = self._problem.cell_price.tolist(), self._problem.loss_price.tolist()
        losses = (self.terminal_loss_kw, self.dcdc_loss_kw, self.battery_loss_kw)
        loss_cost = sum(loss_price[step] * loss_kw for table in losses for (_, step), loss_kw in table.items())
        return loss_cost - sum(price[step] * cell_kw for (_, step), cell_kw in self.cell_kw.items())

    def powers(self, step: int) -> tuple[list[Any], list[Any]]:
        """Each terminal's P (kW) and Q (kvar)."""
        ratings_kva = list(enumerate(self._fleet.terminals.rating_kva[:, 0].tolist()))
        return (
            [rating * self.x.p[part, step] for part, rating in ratings_kva],
            [rating * self.x.q[part, step] for part, rating in ratings_kva],
        )

    def dispatch(self) -> Dispatch:
        """The solution, with what the solver's tolerance left in parts that are off cleared away."""
        x, batteries = self.x, self._fleet.batteries
        on, dcdc_on = self._table(x.b.values()) > 0.5, self._table(x.b3.values()) > 0.5
        power = self._table(x.p.values()) + 1j * self._table(x.q.values())
        soc = np.array([pyo.value(charge) for charge in x.soc.values()]).reshape(-1, self._problem.steps + 1)
        return Dispatch(
            on=on,
            power_kva=(on * self._fleet.terminals.rating_kva * power).astype(complex),
            dcdc_on=dcdc_on,
            cell_kw=np.where(dcdc_on, self._table(x.p4.values()), batteries.idle_share) * batteries.power_kw,
            soc_kwh=np.clip(soc * batteries.power_kw, batteries.soc_min_kwh, batteries.soc_max_kwh),
            flexibility_kw=np.zeros((0, on.shape[1])),
            cap_kw=np.zeros((0, on.shape[1])),
        )

    def losses(self) -> DeviceLosses:
        """The losses that the solution believes in."""
        tables = (self.terminal_loss_kw, self.dcdc_loss_kw, self.battery_loss_kw)
        return DeviceLosses(*(self._table(table.values()) for table in tables))

    def _table(self, expressions: Iterable[Any]) -> Floats:
        return np.array([pyo.value(entry) for entry in expressions], dtype=float).reshape(-1, self._problem.steps)


def polynomial_kw(converters: Converters, part: int, on: Any, size: Any, square: Any) -> Any:
    """The loss (1), from per-unit stand-ins for b, S and S²."""
    rating_kva, c0, c1, c2 = (
        column.item(part) for column in (converters.rating_kva, converters.c0, converters.c1, converters.c2)
    )
    return rating_kva * (c0 * on + c1 * size + c2 * square)
