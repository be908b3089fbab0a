"""The parts into which a change of demand is split, by kind: what each gains on the tangent, and what it is charged.

A *way* is up or down. Two moves in opposite ways cancel in the branches that they share, so each way has its own sizes
and charges. docs/proof.md, "The bound", gives the argument.
"""

from abc import ABC, abstractmethod

import numpy as np

from solver_core.arrays import Floats
from solver_core.network.flow import Flow
from solver_core.uncertainty.entries import Entries
from solver_core.uncertainty.error_set import SIDES, ErrorSet, Split
from solver_core.uncertainty.knapsack import Knapsack

_LEAST_WEIGHT = 1e-7
# It stands in for the size of a part that cannot move that way.
_LEAST_SIZE = 1e-100


def _by_way(values: Floats) -> Floats:
    """max(value, 0) and max(−value, 0): (ways, ...)."""
    ways = np.array([values, -values])
    return np.maximum(ways, 0, out=ways)


class Family(ABC):
    """Errors of one kind, each with a few options. `gain` (options, errors, cases) is the tangent's at each option.

    An error's size a is the largest of its options' moves δ, each times a weight. An option is charged Y·δ²/a, so its
    charge falls as its weight rises, and the other errors' charges rise.
    """

    def __init__(self, gain: Floats, regret: Floats) -> None:
        """`regret` is how far each option falls short of the centre, on the tangent."""
        self._gain, self._regret, self._weight = gain, regret, np.ones(gain.shape)
        self._total = gain

    @abstractmethod
    def sizes(self) -> Floats:
        """The sum of its parts' sizes: (ways, P or Q, nodes, cases), or for the bands (bands, cases)."""

    @abstractmethod
    def most(self, charges: Floats) -> Floats:
        """The most that its errors gain together, given Y for the last `sizes`. It then chooses new weights."""

    def _reweigh(self, charge: Floats) -> None:
        """Given each option's Y·|δ|, its weight falls as far as its regret can pay for."""
        self._weight = np.clip(charge / np.maximum(self._regret, 1e-300), _LEAST_WEIGHT, 1.0)


class Buses(Family):
    def __init__(
        self, errors: ErrorSet, split: Split, centre: Flow, spent: Floats, shared: Floats, per_demand: Floats
    ) -> None:
        """`spent` is what each bus takes of the budget at the centre."""
        self._theta, self._budget = split.moves.theta, errors.budget
        moved = centre.demand - errors.base - (errors.shared_move(split.steady, shared) if len(shared) else 0.0)
        change = split.moves.demand - moved
        self._moves, gain = _by_way(change), np.einsum("kijc,ijc->kjc", change, per_demand)
        # Midway between the last bus in the budget and the first one out, both have some regret.
        price = Knapsack.over(gain, self._theta).price(np.array([np.maximum(self._budget - 1e-6, 0), self._budget]))
        price = np.where(self._budget > 0, price.mean(axis=0), 1e100)
        super().__init__(gain, price * (np.abs(self._theta) - spent) - gain)

    def rival(self) -> Floats:
        """The errors at which the last bound was reached."""
        return self._knapsack.best_theta(self._budget)

    def sizes(self) -> Floats:
        self._sizes: Floats = (self._moves * self._weight[:, None]).max(axis=1)
        return self._sizes

    def most(self, charges: Floats) -> Floats:
        per_square = charges / np.maximum(self._sizes, _LEAST_SIZE)
        total = self._gain + np.einsum("wkijc,wkijc,wijc->kjc", self._moves, self._moves, per_square)
        self._knapsack = Knapsack.over(total, self._theta)
        self._reweigh(np.einsum("wkijc,wijc->kjc", self._moves, charges))
        return self._knapsack.most(self._budget)


class Bands(Family):
    def __init__(self, errors: ErrorSet, centre: Flow, per_held_u: Floats) -> None:
        change = errors.held_u(SIDES) - centre.held_u
        self._moves = np.abs(change)
        super().__init__(per_held_u * change, -per_held_u * change)

    def rival(self) -> Floats:
        return SIDES.ravel()[self._total.argmax(axis=0)]

    def sizes(self) -> Floats:
        return (self._moves * self._weight).max(axis=0)

    def most(self, charges: Floats) -> Floats:
        self._total = self._gain + charges * self._moves**2 / np.maximum(self.sizes(), _LEAST_SIZE)
        self._reweigh(charges * self._moves)
        return self._total.max(axis=0).sum(axis=0)


class Shared(Family):
    """Each shared error is one part of every steady entry that it touches."""

    def __init__(self, errors: ErrorSet, steady: Floats, shared: Floats, per_demand: Floats) -> None:
        self._errors, self._entries = errors, errors.model.entries
        # As an error rises, a load's factor rises and a generator's falls. These are the demands' moves, by way.
        self._rising = _by_way(steady * self._entries.raises.take(errors.actions.steps, axis=-1))
        self._falling = self._rising[::-1]
        change = errors.shares(errors.shared_sides) - errors.shares(shared)[:, None]
        # (the error rises or falls, loads or generators, options, errors, cases).
        self._moves = _by_way(np.array([change[0], -change[1]]))
        per_factor = (per_demand.take(self._entries.nodes, axis=1) * steady).sum(axis=0)
        gain = (change * errors.by_shared_error(per_factor)[:, None]).sum(axis=0)
        super().__init__(gain, -gain)

    def rival(self) -> Floats:
        return np.take_along_axis(self._errors.shared_sides, self._total.argmax(axis=0)[None], 0)[0]

    def sizes(self) -> Floats:
        self._sizes: Floats = (self._moves * self._weight).max(axis=(1, 2))
        rise, fall = self._entries.touches @ self._sizes
        return self._entries.at_nodes(self._rising * rise + self._falling * fall)

    def most(self, charges: Floats) -> Floats:
        own = charges.take(self._entries.nodes, axis=2)
        by_entry = (np.einsum("wijc,wijc->jc", own, moves) for moves in (self._rising, self._falling))
        charge = np.array([self._errors.by_shared_error(each) for each in by_entry])[:, :, None] * self._moves
        share_of_size = self._moves / np.maximum(self._sizes, _LEAST_SIZE)[:, None, None]
        self._total = self._gain + (charge * share_of_size).sum(axis=(0, 1))
        self._reweigh(charge.sum(axis=(0, 1)))
        return self._total.max(axis=0).sum(axis=0)


class Drifts(Family):
    """Each entry's drift is a part of its own. It gains nothing with none of it, and `gain` with all."""

    def __init__(self, entries: Entries, drift: Floats, per_demand: Floats) -> None:
        self._entries, self._moves = entries, _by_way(drift)
        gain = np.einsum("ijc,ijc->jc", per_demand.take(entries.nodes, axis=1), drift)
        super().__init__(gain, -gain)

    def sizes(self) -> Floats:
        return self._entries.at_nodes(self._moves * self._weight)

    def most(self, charges: Floats) -> Floats:
        charge = np.einsum("wijc,wijc->jc", charges.take(self._entries.nodes, axis=2), self._moves)
        total = self._gain + charge / self._weight
        self._reweigh(charge)
        return np.maximum(total, 0).sum(axis=0)
