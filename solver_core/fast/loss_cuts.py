"""Cuts that bound a feeder's losses from below, (64), in each of its scenarios."""

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.fast.device_cuts import OFF
from solver_core.fast.master import Point
from solver_core.fast.scenarios import FeederScenarios, Tangents
from solver_core.network.feeder import LOSSES, U
from solver_core.network.flow import Flow

# Held back, for the curvature that the terminals share through the voltage.
_BEND_SHARE = 0.9


def own_bend_kw(idle: Flow, nodes: Ints, rating_kva: Floats) -> Floats:
    """With several terminals: for each, a d such that the losses less Σ d·|power|² are still convex.

    The master counts that part by each converter's k, which knows that one half on runs twice as hard. d comes
    from the branches that carry no other terminal's power. A rise in voltage flattens their losses, by about
    its sixth power, so d allows for the highest rise that the terminals could cause.
    """
    feeder, branches = idle.feeder, np.arange(idle.feeder.size)
    if len(nodes) == 1:
        return np.zeros((1, len(idle.reach)))
    carries = (branches <= nodes[:, None]) & (nodes[:, None] < feeder.tree.end)
    own_r = (carries & (carries.sum(axis=0) == 1)) @ np.maximum(feeder.r, 0)
    rise = feeder.tree.path_sums(2 * np.hypot(feeder.r, feeder.x) * (carries.T @ rating_kva))
    highest_u = np.maximum((idle.state[U] + rise).max(axis=0), feeder.source_u)
    return _BEND_SHARE * own_r * rating_kva**2 / feeder.source_u * (feeder.source_u / highest_u) ** 3


class LossCuts:
    """The columns η that stand for a feeder's losses. Each is the mean over `group_size` scenarios of one step."""

    def __init__(self, scenarios: FeederScenarios, group_size: int) -> None:
        self._scenarios, self._master, self._group_size = scenarios, scenarios.master, group_size
        self._members = np.zeros((0, group_size), dtype=np.intp)
        self._numbers: dict[bytes, int] = {}
        self._idle_kw = np.zeros(0)
        self._bend_kw = np.zeros((len(scenarios.loaded.terminals), 0))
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
            flow = self._scenarios.flow(scenarios, no_power)
            bend_kw = own_bend_kw(flow, self._scenarios.loaded.terminal_nodes, self._scenarios.rating_kva)
            self._bend_kw = np.hstack([self._bend_kw, self._mean(bend_kw)])
            idle = self._mean_tangents(flow, no_power, new)
            self._idle_kw = np.append(self._idle_kw, idle.value)
            self._add_cuts(new, idle)
            if point is not None:
                self._add_cuts(new, self._mean_tangents(*self._flows_while_on(point, new)[:2], new))
        return numbers

    def measure(self, point: Point) -> tuple[Floats, Tangents]:
        """Each group's losses at the point in kW, and their tangents."""
        groups = np.arange(len(self.columns))
        flow, power, on = self._flows_while_on(point, groups)
        tangents = self._mean_tangents(flow, power, groups)
        squares = point.k[self._scenarios.loaded.terminals[:, None], self._steps(groups)]
        return on * tangents.value + (1 - on) * self._idle_kw + (self._bend_kw * squares).sum(axis=0), tangents

    def largest_bend_kw(self) -> Floats:
        """(terminals, 1)."""
        return self._bend_kw.max(axis=1, keepdims=True)

    def cut(self, where: Bools, tangents: Tangents) -> None:
        chosen = Tangents(tangents.value[where], tangents.at_zero[where], tangents.slope[:, where])
        self._add_cuts(np.flatnonzero(where), chosen)

    def _flows_while_on(self, point: Point, groups: Ints) -> tuple[Flow, Complexes, Floats]:
        """A feeder's only terminal, if partly on, counts as running at power/on for that share of the step."""
        scenarios, terminals = self._members[groups].ravel(), self._scenarios.loaded.terminals
        on = point.on[terminals[0], self._steps(groups)] if len(terminals) == 1 else np.ones(len(groups))
        power = self._scenarios.power(point, scenarios) / np.repeat(np.where(on > OFF, on, np.inf), self._group_size)
        return self._scenarios.flow(scenarios, power), power, on

    def _mean_tangents(self, flow: Flow, power: Complexes, groups: Ints) -> Tangents:
        """Of the losses less their bend."""
        each = self._scenarios.tangents(flow, np.full(len(flow.reach), LOSSES), power)
        bend_kw, power = self._bend_kw[:, groups], self._mean(power)
        bent_kw = (bend_kw * np.abs(power) ** 2).sum(axis=0)
        slope = self._mean(each.slope) - 2 * bend_kw * power
        return Tangents(self._mean(each.value) - bent_kw, self._mean(each.at_zero) + bent_kw, slope)

    def _mean(self, by_scenario: np.ndarray) -> np.ndarray:
        return by_scenario.reshape(*by_scenario.shape[:-1], -1, self._group_size).mean(axis=-1)

    def _steps(self, groups: Ints) -> Ints:
        return self._scenarios.steps[self._members[groups, 0]]

    def _add_cuts(self, groups: Ints, tangents: Tangents) -> None:
        """η ≥ the tangent + Σ d·k. With one terminal, η ≥ on·(the tangent at power/on) + (1 − on)·(idle losses)."""
        master, steps, terminals = self._master, self._steps(groups), self._scenarios.loaded.terminals
        terms = [*self._scenarios.power_terms(steps, tangents.slope / master.unit_kw), (self.columns[groups], -1.0)]
        constant_kw = tangents.at_zero
        if len(terminals) == 1:
            constant_kw = self._idle_kw[groups]
            terms.append((master.on[terminals[0], steps], (tangents.at_zero - constant_kw) / master.unit_kw))
        else:
            bends = zip(terminals, self._bend_kw[:, groups] / master.unit_kw, strict=True)
            terms += [(master.k[terminal, steps], bend) for terminal, bend in bends]
        master.add_rows(terms, -constant_kw / master.unit_kw)
