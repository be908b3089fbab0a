"""Cuts that hold a feeder to its limits, (66), in each of its scenarios."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.fast.master import Point, Term
from solver_core.fast.scenarios import FeederScenarios
from solver_core.network.feeder import CURRENT, HIGH_VOLTAGE, LIMIT_KINDS, LIMIT_TOLERANCE, LOW_VOLTAGE, P, Q
from solver_core.network.flow import Flow

# The master's excesses are in per cent, which brings a limit's row near the scale of the others.
_PER_CENT = 100.0


@dataclass(frozen=True)
class _Planes:
    """For the rows at_zero + slope·power + margin ≤ excess. `local` is true where the limit need not be convex."""

    scenarios: Ints
    limits: Ints
    at_zero: Floats
    slope: Complexes
    local: Bools

    def take(self, chosen: Bools) -> "_Planes":
        return _Planes(*(part[..., chosen] for part in vars(self).values()))

    def joined(self, other: "_Planes") -> "_Planes":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Planes(*(np.concatenate(pair, axis=-1) for pair in pairs))


class LimitCuts:
    """A feeder's limits, (66), in each of its scenarios. `margins` (limits, steps) is the room that the proof needs."""

    def __init__(self, scenarios: FeederScenarios, index: int) -> None:
        self._scenarios, self._master = scenarios, scenarios.master
        self._limits, self._excess_columns = scenarios.loaded.feeder.limits, self._master.excess[index]
        self._of_kind = [rows for k in range(len(LIMIT_KINDS)) if len(rows := np.flatnonzero(self._limits.kind == k))]
        self.margins = np.zeros((len(self._limits.kind), self._master.problem.steps))
        self._keeps_margins = False
        none, no_slope = np.zeros(0, dtype=np.intp), np.zeros((len(scenarios.loaded.terminals), 0), dtype=complex)
        self._cuts = _Planes(none, none, np.zeros(0), no_slope, np.zeros(0, dtype=bool))
        self._rows = none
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
        self._keeps_margins = keep
        if len(self._rows):
            self._master.set_row_uppers(self._rows, self._upper(self._cuts))

    def require_a_terminal(self, idle: Flow) -> None:
        """For the newest scenarios: where a limit is broken with every terminal off, excess ≥ that·(1 − Σ on)."""
        steps = self._scenarios.steps[len(self._scenarios) - len(idle.reach) :]
        excess = self._limits.excess(idle.readings())
        # A collapse is a low voltage, however low its limit.
        low = np.ix_(self._limits.kind == LOW_VOLTAGE, idle.collapsed)
        excess[low] = np.maximum(excess[low], 1 - idle.reach[idle.collapsed])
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

    def weaken_local_cuts(self) -> None:
        """Replace each local cut by a plane that provably lies below its limit for all powers within the ratings."""
        pairs = np.unique([self._cuts.limits[self._cuts.local], self._cuts.scenarios[self._cuts.local]], axis=1)
        self._retire(self._cuts.local)
        table = self._limits
        for cases, enclosure in self._scenarios.enclose_all_powers(pairs[1]):
            limits, scenarios = pairs[:, cases]
            at_zero, slope = enclosure.lower_plane(table.meter[limits], table.weight[limits])
            at_zero -= table.weight[limits] * table.allowed[limits] ** 2
            local = np.zeros(len(limits), dtype=bool)
            self._add(
                _Planes(scenarios, limits, at_zero, slope.T[::2] + 1j * slope.T[1::2], local).take(enclosure.exists)
            )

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
        self._master.set_row_uppers(self._rows[chosen], np.full(chosen.sum(), np.inf))
        self._cuts, self._rows = self._cuts.take(~chosen), self._rows[~chosen]
        self.retired += int(chosen.sum())

    def _add_cuts(self, flow: Flow, power: Complexes, room: Floats, wanted: Bools) -> int:
        table, (limits, scenarios) = self._limits, np.nonzero(wanted)
        flow = flow.take(scenarios)
        tangents = self._scenarios.tangents(flow, table.meter[limits], power[:, scenarios])
        weight, kind = table.weight[limits], table.kind[limits]
        excess, at_zero = (weight * (side - table.allowed[limits] ** 2) for side in (tangents.value, tangents.at_zero))
        # A collapse asks for every kind of limit, and only those that it breaks are of use.
        useful = ~flow.collapsed | ((excess > room[wanted] + LIMIT_TOLERANCE) & (kind != HIGH_VOLTAGE))
        local = (kind == HIGH_VOLTAGE) | ((kind == CURRENT) & _flows_backwards(flow, table.meter[limits]))
        local &= bool(len(power))
        self._add(_Planes(scenarios, limits, at_zero, weight * tangents.slope, local).take(useful))
        return int(useful.sum())

    def _add(self, cuts: _Planes) -> None:
        steps = self._scenarios.steps[cuts.scenarios]
        terms = self._scenarios.power_terms(steps, _PER_CENT * cuts.slope)
        terms.append((self._excess_columns[self._limits.kind[cuts.limits], steps], -1.0))
        self._rows = np.append(self._rows, self._master.add_rows(terms, self._upper(cuts)))
        self._cuts = self._cuts.joined(cuts)

    def _upper(self, cuts: _Planes) -> Floats:
        margins = self.margins[cuts.limits, self._scenarios.steps[cuts.scenarios]]
        return -_PER_CENT * (cuts.at_zero + self._keeps_margins * margins)


def _flows_backwards(flow: Flow, meters: Ints) -> Bools:
    """Whether each case's metered branch carries power towards the source, so that more losses relieve it."""
    feeder, cases = flow.feeder, np.arange(len(meters))
    nodes = feeder.meters.nodes[meters]
    p, q = flow.state[P, nodes, cases], flow.state[Q, nodes, cases]
    return feeder.r.sum() * p + feeder.x.sum() * q < 0
