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
    value = weights * centre.reading(meters)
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


def _ways(values: Floats) -> Floats:
    """The size of each value that is positive, and of each that is negative: (2, ...)."""
    ways = np.array([values, -values])
    return np.maximum(ways, 0, out=ways)


class _Family:
    """Errors of one kind, each with a few options. `gain` (options, errors, cases) is the tangent's at each option.

    An option's size is its move times its weight, so its charge falls as its weight rises, and the others' rise.
    """

    def __init__(self, gain: Floats, regret: Floats) -> None:
        """`regret` is how far each option falls short of the centre, on the tangent."""
        self._gain, self._regret, self._weight = gain, regret, np.ones(gain.shape)
        self._total = gain

    def rival(self) -> Floats:
        """The errors at which the last bound was reached."""
        return SIDES.ravel()[self._total.argmax(axis=0)]

    def _reweigh(self, charge: Floats) -> None:
        """Given each option's charge at weight 1, its weight falls as far as its regret can pay for."""
        self._weight = np.clip(charge / np.maximum(self._regret, 1e-300), _LEAST_WEIGHT, 1.0)


class _Buses(_Family):
    def __init__(
        self, errors: ErrorSet, split: Split, centre: Flow, spent: Floats, shared: Floats, per_demand: Floats
    ) -> None:
        """`spent` is what each bus takes of the budget at the centre."""
        self._theta, self._budget = split.moves.theta, errors.budget
        moved = centre.demand - errors.base - (errors.shared_move(split.steady, shared) if len(shared) else 0.0)
        change = split.moves.demand - moved
        self._moves = _ways(change)
        gain = (per_demand * change).sum(axis=1)
        # Midway between the last bus in the budget and the first one out, both have some regret.
        price = Knapsack.over(gain, self._theta).price(np.array([np.maximum(self._budget - 1e-6, 0), self._budget]))
        price = np.where(self._budget > 0, price.mean(axis=0), 1e100)
        super().__init__(gain, price * (np.abs(self._theta) - spent) - gain)

    def rival(self) -> Floats:
        return Knapsack.over(self._total, self._theta).best_theta(self._budget)

    def sizes(self) -> Floats:
        self._sizes = (self._moves * self._weight[:, None]).max(axis=1)
        return self._sizes

    def most(self, per_demand: Floats) -> Floats:
        self._total = self._gain + np.einsum(
            "wkijc,wkijc,wijc->kjc", self._moves, self._moves, per_demand / np.maximum(self._sizes, 1e-100)
        )
        self._reweigh(np.einsum("wkijc,wijc->kjc", self._moves, per_demand))
        return Knapsack.over(self._total, self._theta).most(self._budget)


class _Bands(_Family):
    def __init__(self, errors: ErrorSet, centre: Flow, per_held_u: Floats) -> None:
        change = errors.held_u(SIDES) - centre.held_u
        self._moves = np.abs(change)
        super().__init__(per_held_u * change, -per_held_u * change)

    def sizes(self) -> Floats:
        return (self._moves * self._weight).max(axis=0)

    def most(self, per_band: Floats) -> Floats:
        self._total = self._gain + per_band * self._moves**2 / np.maximum(self.sizes(), 1e-100)
        self._reweigh(per_band * self._moves)
        return self._total.max(axis=0).sum(axis=0)


class _Shared(_Family):
    """Each shared error is one part of every steady entry that it touches."""

    def __init__(self, errors: ErrorSet, steady: Floats, shared: Floats, per_demand: Floats) -> None:
        self._errors, self._entries = errors, errors.model.entries
        # As an error rises, a load's factor rises and a generator's falls.
        self._rising = _ways(steady * self._entries.raises.take(errors.actions.steps, axis=-1))
        change = errors.shares(errors.shared_sides) - errors.shares(shared)[:, None]
        self._moves = _ways(change * np.array([1, -1])[:, None, None, None])
        per_factor = (per_demand.take(self._entries.nodes, axis=1) * steady).sum(axis=0)
        gain = (change * errors.by_shared_error(per_factor)[:, None]).sum(axis=0)
        super().__init__(gain, -gain)

    def rival(self) -> Floats:
        return np.take_along_axis(self._errors.shared_sides, self._total.argmax(axis=0)[None], 0)[0]

    def sizes(self) -> Floats:
        self._sizes = (self._moves * self._weight).max(axis=(1, 2))
        rise, fall = self._entries.touches @ self._sizes
        return self._entries.at_nodes(self._rising * rise + self._rising[::-1] * fall)

    def most(self, per_demand: Floats) -> Floats:
        own = per_demand.take(self._entries.nodes, axis=2)
        per_move = np.array(
            [
                self._errors.by_shared_error(np.einsum("wijc,wijc->jc", own, ways))
                for ways in (self._rising, self._rising[::-1])
            ]
        )
        charges = per_move[:, :, None] * self._moves
        self._total = self._gain + (charges * self._moves / np.maximum(self._sizes, 1e-100)[:, None, None]).sum(
            axis=(0, 1)
        )
        self._reweigh(charges.sum(axis=(0, 1)))
        return self._total.max(axis=0).sum(axis=0)


class _Drifts(_Family):
    """Each entry's drift is a part of its own, with two options: none of it, and all."""

    def __init__(self, entries: Entries, drift: Floats, per_demand: Floats) -> None:
        self._entries, self._moves = entries, _ways(drift)
        gain = np.einsum("ijc,ijc->jc", per_demand.take(entries.nodes, axis=1), drift)
        super().__init__(gain, -gain)

    def sizes(self) -> Floats:
        return self._entries.at_nodes(self._moves * self._weight)

    def most(self, per_demand: Floats) -> Floats:
        charge = np.einsum("wijc,wijc->jc", per_demand.take(self._entries.nodes, axis=2), self._moves)
        total = self._gain + charge / self._weight
        self._reweigh(charge)
        return np.maximum(total, 0).sum(axis=0)
