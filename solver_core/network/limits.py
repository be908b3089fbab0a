"""A network's limits, as rows on its meters' readings."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solver_core.arrays import Floats, Ints, at_steps, by_step, largest_of_each, places_of
from solver_core.schema.conductors import PhaseName

CURRENT, LOW_VOLTAGE, HIGH_VOLTAGE, TAP_RANGE = range(4)
LIMIT_KINDS = ("current", "low_voltage", "high_voltage", "tap_range")
# A limit exceeded by less than this (a share of a rating, or pu) counts as met: 0.02 mA in 200 A.
LIMIT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Limits:
    """The limits (40) and (41). `allowed`, `weight` and `threshold` are (limits, steps or 1), and the rest (limits,).

    A limit's *excess* is weight·(reading − threshold). It is positive where the limit is broken, and near the limit it
    is the overload as a share of the rating, or the overshoot in pu. A *group* is the limits of one kind on one
    circuit, which the same remedy tends to relieve.
    """

    element: tuple[str, ...]
    phase: tuple[PhaseName | None, ...]
    kind: Ints
    meter: Ints
    group: Ints
    allowed: Floats
    weight: Floats
    threshold: Floats

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def groups(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    def excess(self, readings: Floats, steps: Ints, limits: Ints | slice = slice(None)) -> Floats:
        """(limits, cases), from readings of shape (meters, cases)."""
        excess = readings.take(self.meter[limits], axis=0).astype(float, copy=False)
        excess -= at_steps(self.threshold[limits], steps)
        excess *= at_steps(self.weight[limits], steps)
        return excess

    def worst_excess(self, lowest: Floats, highest: Floats, steps: Ints) -> Floats:
        """(limits, cases), where the readings lie anywhere between two bounds."""
        excess = self.excess(lowest, steps)
        return np.maximum(excess, self.excess(highest, steps), out=excess)

    def each(self, limits: Ints, steps: Ints) -> tuple[Floats, Floats, Floats]:
        """The `allowed`, `weight` and `threshold` of one limit in each case."""
        at = limits, np.minimum(steps, self.allowed.shape[1] - 1)
        return self.allowed[at], self.weight[at], self.threshold[at]

    def worst_of_groups(self, excess: Floats, above: float) -> tuple[Ints, Ints]:
        """In each case, the limit of each group with the largest excess, if that is above a level: limits, cases."""
        limits, cases = places_of(excess > above)
        worst = largest_of_each(self.group[limits] * excess.shape[1] + cases, excess[limits, cases])
        return limits[worst], cases[worst]


class Limit(NamedTuple):
    """One row of Limits. Those of one kind with the same `circuit` make a group."""

    element: str
    kind: int
    meter: int
    circuit: Hashable
    allowed: float | Floats
    phase: PhaseName | None = None


def build_limits(rows: Sequence[Limit], steps: int) -> Limits:
    groups: dict[Hashable, int] = defaultdict(lambda: len(groups))
    varies = any(isinstance(row.allowed, np.ndarray) for row in rows)
    allowed = by_step([row.allowed for row in rows], steps if varies else 1)
    kind = np.array([row.kind for row in rows], dtype=np.intp)
    of_kind = [kind[:, None] == each for each in (CURRENT, LOW_VOLTAGE, HIGH_VOLTAGE)]
    divisor = np.where(allowed > 0, allowed, 1.0)
    return Limits(
        element=tuple(row.element for row in rows),
        phase=tuple(row.phase for row in rows),
        kind=kind,
        meter=np.array([row.meter for row in rows], dtype=np.intp),
        group=np.array([groups[row.kind, row.circuit, row.phase] for row in rows], dtype=np.intp),
        allowed=allowed,
        weight=np.select(of_kind, [0.5 / divisor**2, -0.5, 0.5], 0.5 / divisor),
        threshold=np.where(kind[:, None] == TAP_RANGE, 0.0, allowed**2),
    )
