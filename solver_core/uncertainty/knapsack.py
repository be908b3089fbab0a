"""Sharing the budget Σ|θ| ≤ Γ among buses that each gain something from their own θ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver_core.arrays import Floats, Ints, in_each_case
from solver_core.network.radial.tree import Tree

# Each of a subtree's trial prices of the budget buys this many times the buses that the last one did.
_PRICE_LADDER = 1.5
# Two values of |θ| that differ by less are the same, but for rounding.
_NO_LENGTH = 1e-12


@dataclass(frozen=True)
class Knapsack:
    """A concave function of |θ| for each bus, that lies above its gain.

    It is `base` (buses, cases) at the least θ, `start`. Then it rises at each `rate` for a `length` of |θ|, towards a θ
    of that `sign`. Those three are (pieces, buses, cases). `length` is None where there is one piece, from 0 to 1.
    """

    base: Floats
    rate: Floats
    length: Floats | None
    sign: Floats
    start: Floats

    @classmethod
    def over(cls, gain: Floats, theta: Floats) -> "Knapsack":
        """The least such function above the `gain` (options, buses, cases) at each option's θ.

        The first three options are as near as they can be to θ = 0, 1 and −1.
        """
        rate = np.maximum(np.maximum(gain[1], gain[2]) - gain[0], 0)
        sign = np.where(gain[1] >= gain[2], 1.0, -1.0)
        # Nearly every bus has those three options alone, and so a single piece.
        has_more = (theta[0] != 0) | (theta[1] - theta[2] != 2) | theta[3:].any(axis=0)
        if not has_more.any():
            return cls(gain[0], rate[None], None, sign[None], np.zeros((1, 1)))
        theta, places = np.broadcast_to(theta, gain.shape), np.flatnonzero(np.broadcast_to(has_more, rate.shape))
        buses, cases = np.divmod(places, rate.shape[1])
        first, pieces = _concave_hull(gain[:, buses, cases], theta[:, buses, cases])
        base, table = gain[0].copy(), np.zeros((*pieces.shape[:2], *rate.shape))
        table[0, 0], table[1, 0], table[2, 0] = rate, 1.0, sign
        base[buses, cases], table[..., buses, cases] = first, pieces
        return cls(base, table[0], table[1], table[2], theta[0])

    def price(self, budget: Floats | Ints) -> Floats:
        """τ: the rate of the best piece that a budget (..., cases) cannot buy whole, or 0."""
        (rates, spent), budget = self._ranked, self._spare(budget)
        bought = np.floor(budget) if spent is None else (spent <= np.asarray(budget)[..., None] + 1e-12).sum(axis=-1)
        return rates[np.arange(len(rates)), np.minimum(bought, rates.shape[1] - 1).astype(np.intp)]

    def most(self, budget: Ints) -> Floats:
        """The largest total gain. For any τ ≥ 0 it is at most Γ·τ + Σ max(gain − τ·|θ|), and this τ is the best."""
        price = self.price(budget)
        return self._spare(budget) * price + in_each_case(np.add, self._profit(price))

    def most_in_subtrees(self, tree: Tree, budget: Ints) -> Floats:
        """For each node, a bound on the total gain in its subtree: the same inequality, at the best of a few τ."""
        most = tree.subtree_sums(self._profit(np.zeros(len(budget))))
        spread, usable = budget.astype(float), (self.rate > 0).any(axis=0).sum(axis=0)
        while (spread < usable).any():
            price = self.price(spread)
            np.minimum(most, tree.subtree_sums(self._profit(price), in_place=True) + budget * price, out=most)
            spread = np.where(budget > 0, np.ceil(spread * _PRICE_LADDER), np.inf)
        return most

    def best_theta(self, budget: Ints) -> Floats:
        """A θ (buses, cases) within the budget that comes close to `most`. Equal pieces go to the earlier bus."""
        price, length = self.price(budget), 1.0 if self.length is None else self.length
        taken = length * (self.rate > price)
        left = self._spare(budget) - in_each_case(np.add, taken)
        if (left * price).any():
            tied = (length * ((self.rate == price) & (price > 0))).reshape(-1, len(budget))
            taken += np.clip(left - (tied.cumsum(axis=0) - tied), 0, tied).reshape(taken.shape)
        sign = np.where(self.start == 0, self.sign[0], np.sign(self.start))
        for piece in range(1, len(taken)):
            sign = np.where(taken[piece] > 0, self.sign[piece], sign)
        return sign * np.minimum(np.abs(self.start) + taken.sum(axis=0), 1) + 0.0

    def _spare(self, budget: Floats | Ints) -> Floats:
        return budget - np.abs(self.start).sum(axis=0)

    def _profit(self, price: Floats) -> Floats:
        above = np.maximum(self.rate - price, 0)
        return self.base + (above[0] if self.length is None else (above * self.length).sum(axis=0))

    @cached_property
    def _ranked(self) -> tuple[Floats, Floats | None]:
        """Each case's rates from the highest down to a last 0, and the budget spent by the end of each piece."""
        pieces = self.rate.reshape(-1, self.rate.shape[-1])
        if self.length is None:
            rates = np.zeros((pieces.shape[1], len(pieces) + 1))
            rates[:, 1:] = pieces.T
            rates.sort(axis=1)
            return rates[:, ::-1], None
        rising = np.flatnonzero(pieces.any(axis=1))
        falling = np.zeros((pieces.shape[1], len(rising) + 1))
        np.negative(pieces[rising].T, out=falling[:, :-1])
        order = np.argsort(falling[:, :-1], axis=1)
        falling.sort(axis=1)
        lengths = self.length.reshape(pieces.shape).take(
            rising[order] * pieces.shape[1] + np.arange(len(order))[:, None]
        )
        return -falling, lengths.cumsum(axis=1)


def _concave_hull(gain: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """Of gains (options, items) over |θ|: its first value, and (rate or length or sign, pieces, items)."""
    cost = np.abs(theta)
    value, spent = np.where(cost == cost[0], gain, -np.inf).max(axis=0), cost[0]
    first, pieces = value, list[tuple[Floats, Floats, Floats]]()
    for _ in range(len(gain) - 1):
        # The steepest way on from here. An option that lies no further along gains nothing, since this is concave.
        rate, reached = np.zeros_like(value), spent
        for own_gain, own_cost, own_theta in zip(gain[1:], cost[1:], theta[1:], strict=True):
            further = own_cost - spent
            own_rate = (own_gain - value) * (further > _NO_LENGTH) / np.maximum(further, _NO_LENGTH)
            rate, reached = np.maximum(own_rate, rate), np.where(own_rate > rate, own_theta, reached)
        if pieces and not rate.any():
            break
        length = np.abs(reached) - spent
        pieces.append((rate, length, np.sign(reached)))
        value, spent = value + rate * length, spent + length
    return first, np.array(pieces).swapaxes(0, 1)
