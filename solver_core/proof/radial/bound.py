"""A bound on one reading over the whole set, which is exact where the worst case found is clearly the worst.

Around that case, the reading is its tangent plus a remainder. The remainder is at most a sum of charges, one for each
error, so what is left is a knapsack. docs/proof.md, "The bound", gives the argument.
"""

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.network.flow import Flow, solve_flow
from solver_core.proof.radial.box import Box
from solver_core.proof.radial.remainder import Remainder
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.entries import Entries
from solver_core.uncertainty.error_set import SIDES, ErrorSet, Split
from solver_core.uncertainty.knapsack import Knapsack

_GRADIENT_TOLERANCE = 1e-10
_MOST_REWEIGHTINGS = 8
_LEAST_WEIGHT = 1e-7
# Another reweighting is worth its cost while the last one took this share off the distance to the goal.
_PROGRESS = 0.15
_SHARES_OF_RIVAL = (0.4, 0.25, 0.2, 0.15, 0.0)
_ROUNDING = 1e-11


def upper_bound(
    errors: ErrorSet,
    box: Box,
    point: Errors,
    centre: Flow,
    meters: Ints,
    weights: Floats,
    goal: Floats,
    briefly: bool,
) -> tuple[Floats, Errors]:
    """As `Enclosure.upper_bound`.

    Any centre gives a bound. Where another point comes close to the worst, one between the two gives a better bound,
    so the centre moves towards each rival in turn, until the bound is down to its `goal`. `briefly`, it moves once.
    """
    bound, spent = np.full(len(meters), np.inf), np.abs(point.theta)
    cases = np.arange(len(meters))
    first_rival, hopeful = point.take(cases), box.exists & ~centre.collapsed
    for share in (_SHARES_OF_RIVAL[0], 0.0) if briefly else _SHARES_OF_RIVAL:
        if not hopeful.any():
            break
        if not hopeful.all():
            cases, errors, box, centre = cases[hopeful], errors.take(hopeful), box.take(hopeful), centre.take(hopeful)
            spent, point = spent[:, hopeful], point.take(hopeful)
        latest, rival = _bound_about(errors, box, centre, spent, point, meters[cases], weights[cases], goal[cases])
        if share == _SHARES_OF_RIVAL[0]:
            first_rival.put(cases, rival)
        bound[cases] = np.minimum(bound[cases], latest)
        if not share or not (hopeful := bound[cases] > goal[cases]).any():
            break
        rivals = errors.net_demand(rival), errors.held_u(rival.bands), np.abs(rival.theta), rival.theta, rival.shared
        ends = zip((centre.demand, centre.held_u, spent, point.theta, point.shared), rivals, strict=True)
        demand, held_u, spent, theta, shared = (here + share * (there - here) for here, there in ends)
        point = Errors(theta, shared, point.bands)
        centre = solve_flow(errors.grid, demand, held_u, centre.state)
        hopeful &= ~centre.collapsed
    return bound, first_rival


def _bound_about(
    errors: ErrorSet,
    box: Box,
    centre: Flow,
    spent: Floats,
    point: Errors,
    meters: Ints,
    weights: Floats,
    goal: Floats,
) -> tuple[Floats, Errors]:
    """The bound, and the point at which it is reached. Any positive weights on the errors give one."""
    slopes = centre.gradient(meters, weights, _GRADIENT_TOLERANCE)
    value = weights * centre.readings()[meters, np.arange(len(meters))]
    value += _ROUNDING * np.abs(value)
    remainder = Remainder(centre, box, slopes.per_remainder)
    split, shared = errors.split(slopes.per_demand, point), point.shared
    buses = _Buses(errors, split, centre, spent, shared, slopes.per_demand)
    bands = _Bands(errors, centre, slopes.per_held_u)
    weather = _Shared(errors, split.steady, shared, slopes.per_demand) if len(shared) else None
    parts: list[_Buses | _Shared | _Drifts] = [buses, weather] if weather else [buses]
    if split.drifting is not None and split.drift is not None:
        parts.append(_Drifts(split.drifting, split.drift, slopes.per_demand))
    bound = np.full(len(meters), np.inf)
    for _ in range(_MOST_REWEIGHTINGS):
        sizes = sum((part.sizes() for part in parts[1:]), buses.sizes())
        per_demand, per_band, found = remainder.charges(sizes, bands.sizes())
        latest = value + bands.most(per_band) + sum(part.most(per_demand) for part in parts)
        # The identity behind the bound needs the exact slopes.
        found &= slopes.converged & np.isfinite(latest)
        before, bound = bound, np.minimum(bound, np.where(found, latest, np.inf))
        if not (found & (bound > goal) & (bound - goal < (1 - _PROGRESS) * (before - goal))).any():
            break
    return bound, Errors(buses.rival(), weather.rival() if weather else shared, bands.rival())


class _Family:
    """Errors of one kind, each with a few options. `gain` (options, errors, cases) is the tangent's at each option.

    An error's size is its range times its weight, so its charge falls as its weight rises, and the others' rise.
    """

    def __init__(self, gain: Floats, regret: Floats) -> None:
        """`regret` is how far each option falls short of the centre, on the tangent."""
        self._gain, self._regret, self._weight = gain, regret, np.ones(gain.shape[1:])
        self._total = gain

    def rival(self) -> Floats:
        """The errors at which the last bound was reached."""
        return SIDES.ravel()[self._total.argmax(axis=0)]

    def _charged(self, charge: Floats) -> Floats:
        """Each option's gain, given its charge at weight 1. Each weight then falls as far as the regret can pay for."""
        self._total = self._gain + charge / self._weight
        affordable = charge / np.maximum(self._regret, 1e-6 * charge.max(axis=0) + 1e-300)
        self._weight = np.clip(affordable.max(axis=0), _LEAST_WEIGHT, 1.0)
        return self._total


class _Buses(_Family):
    def __init__(
        self, errors: ErrorSet, split: Split, centre: Flow, spent: Floats, shared: Floats, per_demand: Floats
    ) -> None:
        """`spent` is what each bus takes of the budget at the centre."""
        self._theta, self._budget = split.moves.theta, errors.budget
        moved = centre.demand - errors.base - (errors.shared_move(split.steady, shared) if len(shared) else 0.0)
        change = split.moves.demand - moved
        self._range = np.abs(change).max(axis=0)
        self._squares = np.square(change) / np.maximum(self._range, 1e-100)
        gain = (per_demand * change).sum(axis=1)
        # Midway between the last bus in the budget and the first one out, both have some regret.
        price = Knapsack.over(gain, self._theta).price(np.array([np.maximum(self._budget - 1e-6, 0), self._budget]))
        price = np.where(self._budget > 0, price.mean(axis=0), 1e100)
        super().__init__(gain, price * (np.abs(self._theta) - spent) - gain)

    def rival(self) -> Floats:
        return Knapsack.over(self._total, self._theta).best_theta(self._budget)

    def sizes(self) -> Floats:
        return self._range * self._weight

    def most(self, per_demand: Floats) -> Floats:
        charged = self._charged(np.einsum("kijc,ijc->kjc", self._squares, per_demand))
        return Knapsack.over(charged, self._theta).most(self._budget)


class _Bands(_Family):
    def __init__(self, errors: ErrorSet, centre: Flow, per_held_u: Floats) -> None:
        change = errors.held_u(SIDES) - centre.held_u
        self._range = np.abs(change).max(axis=0)
        self._squares = np.square(change) / np.maximum(self._range, 1e-100)
        super().__init__(per_held_u * change, -per_held_u * change)

    def sizes(self) -> Floats:
        return self._range * self._weight

    def most(self, per_band: Floats) -> Floats:
        return self._charged(per_band * self._squares).max(axis=0).sum(axis=0)


class _Shared(_Family):
    """Each shared error is one part of every steady entry that it touches."""

    def __init__(self, errors: ErrorSet, steady: Floats, shared: Floats, per_demand: Floats) -> None:
        self._sizes = np.abs(steady)
        self._errors, self._entries, self._range = errors, errors.model.entries, errors.shared_sizes.sum(axis=0)
        change = errors.shares(errors.shared_sides) - errors.shares(shared)[:, None]
        self._squares = np.square(change) / np.maximum(self._range, 1e-100)
        gain = self._summed(change, per_demand, steady)
        super().__init__(gain, -gain)

    def rival(self) -> Floats:
        return np.take_along_axis(self._errors.shared_sides, self._total.argmax(axis=0)[None], 0)[0]

    def sizes(self) -> Floats:
        factors = self._entries.touches @ (self._range * self._weight)
        return self._entries.at_nodes(self._sizes * factors)

    def most(self, per_demand: Floats) -> Floats:
        charge = self._summed(self._squares, per_demand, self._sizes)
        return self._charged(charge).max(axis=0).sum(axis=0)

    def _summed(self, factors: Floats, per_demand: Floats, demand: Floats) -> Floats:
        """`factors` is (loads or generators, options, shared errors, cases)."""
        per_factor = (per_demand.take(self._entries.nodes, axis=1) * demand).sum(axis=0)
        return (factors * self._errors.by_shared_error(per_factor)[:, None]).sum(axis=0)


class _Drifts(_Family):
    """Each entry's drift is a part of its own, with two options: none of it, and all."""

    def __init__(self, entries: Entries, drift: Floats, per_demand: Floats) -> None:
        self._entries, self._sizes = entries, np.abs(drift)
        gain = self._by_entry(per_demand, drift)
        super().__init__(gain, -gain)

    def sizes(self) -> Floats:
        return self._entries.at_nodes(self._sizes * self._weight)

    def most(self, per_demand: Floats) -> Floats:
        return np.maximum(self._charged(self._by_entry(per_demand, self._sizes))[0], 0).sum(axis=0)

    def _by_entry(self, per_demand: Floats, demand: Floats) -> Floats:
        return np.einsum("ijc,ijc->jc", per_demand.take(self._entries.nodes, axis=1), demand)[None]
