"""One feeder's scenarios in the master: tangents of their exact losses and limits in the terminals' powers."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.network.feeder import CURRENT, HIGH_VOLTAGE, LIMIT_KINDS, LIMIT_TOLERANCE, LOSSES, P, Q
from solver_core.network.flow import Flow, solve_flow
from solver_core.network.sensitivity import demand_gradient
from solver_core.robust.device_cuts import OFF
from solver_core.robust.master import Master, Point, Term

# The master's excesses are in per cent, which brings a limit's row near the scale of the others.
_PER_CENT = 100.0
_FLOW_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Tangents:
    """reading ≈ at_zero + Σ (slope.real·p + slope.imag·q), in the terminals' per-unit powers.

    `value` and `at_zero` are (cases,), and `slope` is (terminals, cases).
    """

    value: Floats
    at_zero: Floats
    slope: Complexes


class FeederScenarios:
    """Forecast errors on one feeder, each for one step: `theta` is (nodes, scenarios) and `steps` (scenarios,)."""

    def __init__(self, master: Master, index: int) -> None:
        self.master, self.loaded = master, master.problem.feeders[index]
        self._rating_kva = master.converters.rating_kva[self.loaded.terminals]
        self.theta, self.steps = np.zeros((self.loaded.feeder.size, 0)), np.zeros(0, dtype=np.intp)
        self._states = np.zeros((4, self.loaded.feeder.size, 0))
        self._numbers: dict[tuple[int, bytes], int] = {}

    def __len__(self) -> int:
        return len(self.steps)

    def add(self, steps: Ints, theta: Floats) -> tuple[Ints, Flow]:
        """Each scenario's number, and the flows with no injection of those that are new, which come last."""
        known = len(self)
        keys = zip(steps.tolist(), (column.tobytes() for column in theta.T + 0.0), strict=True)
        numbers = np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys], dtype=np.intp)
        distinct, first = np.unique(numbers, return_index=True)
        new = first[distinct >= known]
        idle = self.loaded.flow(self.master.problem.no_power_kva, steps[new], theta[:, new], None, _FLOW_TOLERANCE)
        self.theta, self.steps = np.hstack([self.theta, theta[:, new]]), np.append(self.steps, steps[new])
        self._states = np.concatenate([self._states, idle.state], axis=2)
        return numbers, idle

    def power(self, point: Point, scenarios: Ints) -> Complexes:
        """The point's per-unit powers in these scenarios' steps: (terminals, cases)."""
        return point.power[self.loaded.terminals[:, None], self.steps[scenarios]]

    def flow(self, scenarios: Ints, power: Complexes) -> Flow:
        demand = self.loaded.demand(self.steps[scenarios], self.theta.take(scenarios, axis=1), self._rating_kva * power)
        flow = solve_flow(self.loaded.feeder, *demand, self._states.take(scenarios, axis=2), _FLOW_TOLERANCE)
        self._states[..., scenarios] = flow.state
        return flow

    def tangents(self, flow: Flow, meters: Ints, power: Complexes) -> Tangents:
        """Of one meter for each case. Where the voltage collapses, the tangent at the demand that the feeder could
        carry is extended to the whole demand: a convex reading lies above it there too."""
        per_p, per_q = demand_gradient(flow, meters)
        value = flow.readings()[meters, np.arange(len(meters))]
        value += (1 - flow.reach) * (per_p * flow.p_kw + per_q * flow.q_kvar).sum(axis=0)
        nodes = self.loaded.terminal_nodes
        slope = -self._rating_kva * (per_p[nodes] + 1j * per_q[nodes])
        return Tangents(value, value - (slope.conj() * power).real.sum(axis=0), slope)

    def power_terms(self, steps: Ints, slope: Complexes) -> list[Term]:
        terms: list[Term] = []
        for terminal, own in zip(self.loaded.terminals, slope, strict=True):
            terms += [(self.master.p[terminal, steps], own.real), (self.master.q[terminal, steps], own.imag)]
        return terms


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


@dataclass(frozen=True)
class _LimitRows:
    """Rows at_zero + slope·power + margin ≤ excess. `local` is true where the limit need not be convex."""

    rows: Ints
    scenarios: Ints
    limits: Ints
    at_zero: Floats
    slope: Complexes
    local: Bools

    def take(self, chosen: Bools) -> "_LimitRows":
        return _LimitRows(*(part[..., chosen] for part in vars(self).values()))

    def joined(self, other: "_LimitRows") -> "_LimitRows":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _LimitRows(*(np.concatenate(pair, axis=-1) for pair in pairs))


class LimitCuts:
    """A feeder's limits, (66), in each of its scenarios. `margins` (limits, steps) is the room that the proof needs."""

    def __init__(self, scenarios: FeederScenarios, index: int) -> None:
        self._scenarios, self._master = scenarios, scenarios.master
        self._limits, self._excess_columns = scenarios.loaded.feeder.limits, self._master.excess[index]
        self._of_kind = [rows for k in range(len(LIMIT_KINDS)) if len(rows := np.flatnonzero(self._limits.kind == k))]
        self.margins = np.zeros((len(self._limits.kind), self._master.problem.steps))
        self._keeps_margins = False
        none, no_slope = np.zeros(0, dtype=np.intp), np.zeros((len(scenarios.loaded.terminals), 0), dtype=complex)
        self._cuts = _LimitRows(none, none, none, np.zeros(0), no_slope, np.zeros(0, dtype=bool))
        self.retired = 0

    @property
    def has_local_cuts(self) -> bool:
        return bool(self._cuts.local.any())

    def watched(self) -> Bools:
        """The limits that have a cut: (limits, steps)."""
        watched = np.zeros(self.margins.shape, dtype=bool)
        watched[self._cuts.limits, self._scenarios.steps[self._cuts.scenarios]] = True
        return watched

    def keep_margins(self, keep: bool) -> None:
        """Move every row to its margin as it now stands, or back to the limit itself."""
        self._keeps_margins, cuts = keep, self._cuts
        if len(cuts.rows):
            self._master.set_row_uppers(cuts.rows, self._upper(cuts.scenarios, cuts.limits, cuts.at_zero))

    def require_a_terminal(self, idle: Flow) -> None:
        """For the newest scenarios: where a limit is broken with every terminal off, excess ≥ that·(1 − Σ on)."""
        steps = self._scenarios.steps[len(self._scenarios) - len(idle.reach) :]
        excess = self._limits.excess(idle.readings())
        for rows in self._of_kind:
            worst = excess[rows].max(axis=0)
            broken = worst > LIMIT_TOLERANCE
            at, size = steps[broken], _PER_CENT * worst[broken]
            terms: list[Term] = [
                (self._master.on[terminal, at], -size) for terminal in self._scenarios.loaded.terminals
            ]
            self._master.add_rows([*terms, (self._excess_columns[self._limits.kind[rows[0]], at], -1.0)], -size)

    def separate(self, point: Point) -> int:
        """In each scenario, cut off the most broken limit of each kind, and renew the cuts that overstate theirs."""
        scenarios = np.arange(len(self._scenarios))
        if not len(scenarios) or not self._of_kind:
            return 0
        power, steps = self._scenarios.power(point, scenarios), self._scenarios.steps
        flow = self._scenarios.flow(scenarios, power)
        excess = self._limits.excess(flow.readings())
        room = point.values[self._excess_columns][:, steps][self._limits.kind] / _PER_CENT
        if self._keeps_margins:
            room -= self.margins[:, steps]
        wanted = np.zeros(excess.shape, dtype=bool)
        for rows in self._of_kind:
            over = excess[rows] - room[rows]
            wanted[rows[over.argmax(axis=0)], scenarios] = (over.max(axis=0) > LIMIT_TOLERANCE) | flow.collapsed
        self._retire_overstatements(power, np.where(flow.collapsed, np.inf, excess), room, wanted)
        return self._add_cuts(flow, power, room, wanted) if wanted.any() else 0

    def drop_local_cuts(self) -> None:
        self._retire(self._cuts.local)

    def _retire_overstatements(self, power: Complexes, excess: Floats, room: Floats, wanted: Bools) -> None:
        """The tangent of a limit that is not convex can bind where the limit itself does not."""
        cuts = self._cuts
        at = (cuts.limits, cuts.scenarios)
        stated = cuts.at_zero + (cuts.slope.conj() * power[:, cuts.scenarios]).real.sum(axis=0)
        wrong = (stated > excess[at] + 10 * LIMIT_TOLERANCE) & (stated > room[at] - LIMIT_TOLERANCE)
        if wrong.any():
            wanted[cuts.limits[wrong], cuts.scenarios[wrong]] = True
            self._retire(wrong)

    def _retire(self, chosen: Bools) -> None:
        self._master.set_row_uppers(self._cuts.rows[chosen], np.full(chosen.sum(), np.inf))
        self._cuts = self._cuts.take(~chosen)
        self.retired += int(chosen.sum())

    def _add_cuts(self, flow: Flow, power: Complexes, room: Floats, wanted: Bools) -> int:
        table, (limits, scenarios) = self._limits, np.nonzero(wanted)
        flow = flow.take(scenarios)
        tangents = self._scenarios.tangents(flow, table.meter[limits], power[:, scenarios])
        weight, kind, steps = table.weight[limits], table.kind[limits], self._scenarios.steps[scenarios]
        excess, at_zero = (weight * (side - table.allowed[limits] ** 2) for side in (tangents.value, tangents.at_zero))
        # A collapse asks for every kind of limit, and only those that it breaks are of use.
        useful = ~flow.collapsed | ((excess > room[wanted] + LIMIT_TOLERANCE) & (kind != HIGH_VOLTAGE))
        local = (kind == HIGH_VOLTAGE) | ((kind == CURRENT) & _flows_backwards(flow, table.meter[limits]))
        local &= bool(len(power))
        slope = weight * tangents.slope
        terms = self._scenarios.power_terms(steps[useful], _PER_CENT * slope[:, useful])
        terms.append((self._excess_columns[kind, steps][useful], -1.0))
        rows = np.zeros_like(limits)
        rows[useful] = self._master.add_rows(terms, self._upper(scenarios, limits, at_zero)[useful])
        self._cuts = self._cuts.joined(_LimitRows(rows, scenarios, limits, at_zero, slope, local).take(useful))
        return int(useful.sum())

    def _upper(self, scenarios: Ints, limits: Ints, at_zero: Floats) -> Floats:
        return -_PER_CENT * (at_zero + self._keeps_margins * self.margins[limits, self._scenarios.steps[scenarios]])


def _flows_backwards(flow: Flow, meters: Ints) -> Bools:
    """Whether each case's metered branch carries power towards the source, so that more losses relieve it."""
    feeder, cases = flow.feeder, np.arange(len(meters))
    nodes = feeder.meters.nodes[meters]
    p, q = flow.state[P, nodes, cases], flow.state[Q, nodes, cases]
    return feeder.r.sum() * p + feeder.x.sum() * q < 0
