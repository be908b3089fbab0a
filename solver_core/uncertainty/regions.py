"""The uncertainty set (57), and parts of it, as the proof sees them: by how large a linear form can get there.

Coefficients have shape (cases, forms, buses).
"""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Floats, Ints


@dataclass(frozen=True)
class WholeSet:
    """|θ| ≤ 1 and Σ|θ| ≤ budget (cases,), seen from θ = 0."""

    budget: Ints

    def take(self, cases: slice) -> "WholeSet":
        return WholeSet(self.budget[cases])

    def span(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The least and greatest value of each form: the sum of its Γ largest |coefficients|, either way."""
        buses = coefficients.shape[2]
        most = min(int(self.budget.max()), buses)
        sizes = np.abs(coefficients)
        sizes.partition(buses - most, axis=2)
        largest = sizes[..., buses - most :]
        if self.budget.min() < most:
            largest.sort(axis=2)
        counted = np.arange(most, 0, -1) <= self.budget[:, None]
        reach = (largest @ counted[..., None].astype(float))[..., 0]
        return -reach, reach


@dataclass(frozen=True)
class Regions:
    """For each case: low ≤ θ ≤ high, seen from `centre`, each (cases, buses).

    `spare` (cases,) is the budget that is left once every θ is at its `base`, the value nearest to 0.
    """

    low: Floats
    high: Floats
    centre: Floats
    spare: Floats

    @property
    def base(self) -> Floats:
        return np.clip(0.0, self.low, self.high)

    def take(self, cases: np.ndarray | slice) -> "Regions":
        return Regions(self.low[cases], self.high[cases], self.centre[cases], self.spare[cases])

    def on(self, buses: slice) -> "Regions":
        """The same regions, for some of the buses."""
        return replace(self, low=self.low[:, buses], high=self.high[:, buses], centre=self.centre[:, buses])

    def span(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The least and greatest value of each form in θ − centre."""
        at_base = (coefficients @ (self.base - self.centre)[..., None])[..., 0]
        falling = -coefficients
        return at_base - self.best_gain(falling, coefficients), at_base + self.best_gain(coefficients, falling)

    def best_gain(self, per_rise: Floats, per_fall: Floats) -> Floats:
        """The most that moves away from the base can gain, at these rates: a fractional knapsack."""
        room_up, room_down = (self.high - self.base)[:, None], (self.base - self.low)[:, None]
        per_rise, per_fall = per_rise * (room_up > 0), per_fall * (room_down > 0)
        rate = np.maximum(np.maximum(per_rise, per_fall), 0)
        # A bus that can move both ways has the same room on each side.
        room = np.maximum(room_up, room_down)
        if (room == 1).all():
            rate = np.sort(rate, axis=2)[..., ::-1]
        else:
            order = np.argsort(-rate, axis=2)
            rate, room = np.take_along_axis(rate, order, 2), np.take_along_axis(room, order, 2)
        used = np.clip(self.spare[:, None, None] - (room.cumsum(axis=2) - room), 0, room)
        return (rate * used).sum(axis=2)

    def split(self, buses: Ints) -> tuple["Regions", Ints]:
        """Cut each case's region along one bus. Returns the pieces that meet the set, and the case of each.

        An interval around 0 is cut in three, so that the middle piece is again symmetric; any other is halved.
        """
        cases = np.arange(len(buses))
        low, high = self.low[cases, buses], self.high[cases, buses]
        straddles, middle = (low < 0) & (high > 0), (low + high) / 2
        first, second = np.where(straddles, low / 2, middle), np.where(straddles, high / 2, middle)
        parents = np.concatenate([cases, cases, cases[straddles]])
        pieces = self.take(parents)
        cut = (np.arange(len(parents)), buses[parents])
        spent = np.abs(pieces.base[cut])
        pieces.low[cut] = np.concatenate([low, second, first[straddles]])
        pieces.high[cut] = np.concatenate([first, high, second[straddles]])
        spare = pieces.spare + spent - np.abs(pieces.base[cut])
        # No θ can move further from its base than the spare budget.
        base, reach = pieces.base, np.maximum(spare, 0)[:, None]
        low, high = np.maximum(pieces.low, base - reach), np.minimum(pieces.high, base + reach)
        inside = np.flatnonzero(spare >= 0)
        return Regions(low, high, (low + high) / 2, spare).take(inside), parents[inside]


def best_split(curves: list[Floats], budget: Ints) -> tuple[Floats, Ints]:
    """Share each step's budget among the feeders so that the sum of their values is largest.

    curves[f][k, t] is feeder f's value with k buses in error. Returns the sums (steps,) and
    the shares (feeders, steps).
    """
    steps = np.arange(len(budget))
    if (budget >= sum(len(curve) - 1 for curve in curves)).all():
        shares = np.array([np.full(len(steps), len(curve) - 1) for curve in curves], dtype=np.intp)
        return sum((curve[-1] for curve in curves), np.zeros(len(steps))), shares.reshape(-1, len(steps))
    best, choices = np.zeros((int(budget.max()) + 1, len(steps))), []
    for curve in curves:
        before, best, choice = best, best + curve[0], np.zeros(best.shape, dtype=np.int32)
        for share in range(1, min(len(curve), len(best))):
            value = before[:-share] + curve[share]
            choice[share:][value > best[share:]] = share
            np.maximum(best[share:], value, out=best[share:])
        choices.append(choice)
    shares, left = np.zeros((len(curves), len(steps)), dtype=np.intp), budget.copy()
    for index in reversed(range(len(curves))):
        shares[index] = choices[index][left, steps]
        left -= shares[index]
    return best[budget, steps], shares
