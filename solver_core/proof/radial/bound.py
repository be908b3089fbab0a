"""A bound on one reading over the whole set, which is exact where the worst case found is clearly the worst.

Around that case, the reading is its tangent plus a remainder. The remainder is at most a sum of charges, one for each
error, so what is left is a knapsack. docs/proof.md, "The bound", gives the argument.
"""

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.network.flow import Flow, solve_flow
from solver_core.proof.radial.box import Box
from solver_core.proof.radial.families import Bands, Buses, Drifts, Family, Shared
from solver_core.proof.radial.remainder import Remainder
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import ErrorSet

_GRADIENT_TOLERANCE = 1e-10
_MOST_REWEIGHTINGS = 8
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
    buses = Buses(errors, split, centre, spent, shared, slopes.per_demand)
    bands = Bands(errors, centre, slopes.per_held_u)
    weather = Shared(errors, split.steady, shared, slopes.per_demand) if len(shared) else None
    parts: list[Family] = [buses, weather] if weather else [buses]
    if split.drifting is not None and split.drift is not None:
        parts.append(Drifts(split.drifting, split.drift, slopes.per_demand))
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
