"""Cuts that bound a feeder's losses from below, (64), in each of its scenarios."""

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.network.feeder import LOSSES
from solver_core.network.flow import Flow
from solver_core.robust.device_cuts import OFF
from solver_core.robust.master import Point
from solver_core.robust.scenarios import FeederScenarios, Tangents


class LossCuts:
    """The columns η that stand for a feeder's losses. Each is the mean over `group_size` scenarios of one step."""

    def __init__(self, scenarios: FeederScenarios, group_size: int) -> None:
        self._scenarios, self._master, self._group_size = scenarios, scenarios.master, group_size
        self._members = np.zeros((0, group_size), dtype=np.intp)
        self._numbers: dict[bytes, int] = {}
        self._idle_kw = np.zeros(0)
        self.columns = np.zeros(0, dtype=np.intp)

    def add(self, members: Ints, point: Point | None) -> Ints:
        """The number of each group (groups, group_size). A new one gets its tangents at no power and at the point."""
        known = len(self.columns)
        numbers = np.array([self._numbers.setdefault(row.tobytes(), len(self._numbers)) for row in members], np.intp)
        if len(new := np.arange(known, len(self._numbers))):
            self._members = np.vstack([self._members, members[numbers >= known]])
            self.columns = np.append(self.columns, self._master.add_columns(len(new)))
            scenarios = self._members[new].ravel()
            no_power = np.zeros((len(self._scenarios.loaded.terminals), len(scenarios)), dtype=complex)
            idle = self._mean_tangents(self._scenarios.flow(scenarios, no_power), no_power)
            self._idle_kw = np.append(self._idle_kw, idle.value)
            self._add_cuts(new, idle)
            if point is not None:
                self._add_cuts(new, self._mean_tangents(*self._flows_while_on(point, new)[:2]))
        return numbers

    def measure(self, point: Point) -> tuple[Floats, Tangents]:
        """Each group's losses at the point in kW, and their tangents."""
        flow, power, on = self._flows_while_on(point, np.arange(len(self.columns)))
        tangents = self._mean_tangents(flow, power)
        return on * tangents.value + (1 - on) * self._idle_kw, tangents

    def cut(self, where: Bools, tangents: Tangents) -> None:
        chosen = Tangents(tangents.value[where], tangents.at_zero[where], tangents.slope[:, where])
        self._add_cuts(np.flatnonzero(where), chosen)

    def _flows_while_on(self, point: Point, groups: Ints) -> tuple[Flow, Complexes, Floats]:
        """A feeder's only terminal, if partly on, counts as running at power/on for that share of the step."""
        scenarios, terminals = self._members[groups].ravel(), self._scenarios.loaded.terminals
        on = point.on[terminals[0], self._steps(groups)] if len(terminals) == 1 else np.ones(len(groups))
        power = self._scenarios.power(point, scenarios) / np.repeat(np.where(on > OFF, on, np.inf), self._group_size)
        return self._scenarios.flow(scenarios, power), power, on

    def _mean_tangents(self, flow: Flow, power: Complexes) -> Tangents:
        each = self._scenarios.tangents(flow, np.full(len(flow.reach), LOSSES), power)
        return Tangents(
            *(part.reshape(*part.shape[:-1], -1, self._group_size).mean(-1) for part in vars(each).values())
        )

    def _steps(self, groups: Ints) -> Ints:
        return self._scenarios.steps[self._members[groups, 0]]

    def _add_cuts(self, groups: Ints, tangents: Tangents) -> None:
        """η ≥ the tangent. With one terminal, η ≥ on·(the tangent at power/on) + (1 − on)·(the losses when off)."""
        master, steps, terminals = self._master, self._steps(groups), self._scenarios.loaded.terminals
        terms = [*self._scenarios.power_terms(steps, tangents.slope / master.unit_kw), (self.columns[groups], -1.0)]
        constant_kw = tangents.at_zero
        if len(terminals) == 1:
            constant_kw = self._idle_kw[groups]
            terms.append((master.on[terminals[0], steps], (tangents.at_zero - constant_kw) / master.unit_kw))
        master.add_rows(terms, -constant_kw / master.unit_kw)
