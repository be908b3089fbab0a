"""Tighter bounds than one enclosure gives, by cutting the uncertainty set along the θ that matter most."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Floats, Ints
from solver_core.problem import LoadedFeeder
from solver_core.proof.enclosure import enclosures
from solver_core.uncertainty.regions import Regions

# The effort of one call, in regions × nodes²: a second or two.
_MOST_WORK = 3e6
_MOST_ROUNDS = 60
_SPLITS_PER_ROUND = 6


@dataclass(frozen=True)
class Targets:
    """Quantities to bound, each weight·reading of one meter in one step, summed over some feeders.

    All are (targets,), but `worst_theta`: for each feeder, the (nodes, targets) errors of the worst case found. A
    target is settled once its bound is at most its `goal`.
    """

    steps: Ints
    budget: Ints
    meters: Ints
    weights: Floats
    goal: Floats
    worst_theta: Sequence[Floats]


def tightened_bounds(feeders: Sequence[LoadedFeeder], power_kva: Complexes, targets: Targets) -> Floats:
    """An upper bound on each target over the whole set.

    It is infinite where some region has no enclosure, or the work is too much.
    """
    count, sizes = len(targets.steps), [loaded.feeder.size for loaded in feeders]
    if not feeders:
        return np.zeros(count)
    worst = np.vstack([theta[f.uncertain_nodes] for f, theta in zip(feeders, targets.worst_theta, strict=True)]).T
    regions_left = int(_MOST_WORK / sum(size**2 + 100 for size in sizes))
    if not worst.size or count > regions_left:
        return np.full(count, np.inf)
    whole = Regions(-np.ones_like(worst), np.ones_like(worst), worst, targets.budget.astype(float))
    owner = np.arange(count)
    # Seen from the worst case itself, the bound on a concave reading, such as a high voltage, has no slack at all.
    from_worst, _ = _bound(feeders, power_kva, targets, whole, owner)
    regions = Regions(whole.low, whole.high, np.zeros_like(worst), whole.spare)
    bounds, bus_to_cut = _bound(feeders, power_kva, targets, regions, owner)
    bounds = np.minimum(bounds, from_worst)
    for _ in range(_MOST_ROUNDS):
        chosen = _loosest(bounds, owner, targets.goal)[: max(regions_left, 0) // 3]
        if not len(chosen):
            break
        pieces, parents = regions.take(chosen).split(bus_to_cut[chosen])
        piece_owner, kept = owner[chosen][parents], np.setdiff1d(np.arange(len(owner)), chosen)
        piece_bounds, piece_buses = _bound(feeders, power_kva, targets, pieces, piece_owner)
        regions_left -= len(parents)
        regions = _joined(regions.take(kept), pieces)
        bounds = np.concatenate([bounds[kept], np.minimum(piece_bounds, bounds[chosen][parents])])
        owner = np.concatenate([owner[kept], piece_owner])
        bus_to_cut = np.concatenate([bus_to_cut[kept], piece_buses])
    result = np.full(count, -np.inf)
    np.maximum.at(result, owner, bounds)
    return result


def _loosest(bounds: Floats, owner: Ints, goal: Floats) -> Ints:
    """Of each unsettled target's regions, the few with the highest bounds."""
    unsettled = np.flatnonzero(bounds > goal[owner])
    ordered = unsettled[np.lexsort((-bounds[unsettled], owner[unsettled]))]
    rank = np.arange(len(ordered)) - np.searchsorted(owner[ordered], owner[ordered])
    return ordered[rank < _SPLITS_PER_ROUND]


def _joined(one: Regions, other: Regions) -> Regions:
    return Regions(*(np.concatenate(pair) for pair in zip(vars(one).values(), vars(other).values(), strict=True)))


def _bound(
    feeders: Sequence[LoadedFeeder], power_kva: Complexes, targets: Targets, regions: Regions, owner: Ints
) -> tuple[Floats, Ints]:
    """Each region's bound on its owner, and the bus along which to cut it next."""
    at_base = np.zeros(len(owner))
    slope, bend, influence = np.zeros((3, *regions.low.shape))
    first, steps = 0, targets.steps[owner]
    for loaded in feeders:
        nodes = loaded.uncertain_nodes
        buses, first = slice(first, first + len(nodes)), first + len(nodes)
        theta, own = np.zeros((loaded.feeder.size, len(owner))), regions.on(buses)
        theta[nodes] = own.centre.T
        influence[:, buses] = _influence(loaded, steps)
        for cases, enclosure in enclosures(loaded.flow(power_kva, steps, theta), loaded.errors(steps), own):
            part, target = own.take(cases), owner[cases]
            bound = enclosure.upper_quadratic(targets.meters[target], targets.weights[target])
            # With θ = base + d: the value at the base, a new slope, and d·H·d ≤ Σ |d_i|·(the most that |H_i·d| is).
            offset = part.base - part.centre
            pull = (bound.curvature @ offset[..., None])[..., 0]
            value = bound.constant + ((bound.slope + pull) * offset).sum(axis=1)
            at_base[cases] += np.where(enclosure.exists, value, np.inf)
            slope[cases, buses] = bound.slope + 2 * pull
            sizes = np.abs(bound.curvature)
            bend[cases, buses] = part.best_gain(sizes, sizes)
    gain = regions.best_gain((bend + slope)[:, None], (bend - slope)[:, None])[:, 0]
    return at_base + gain, (influence * (regions.high - regions.low)).argmax(axis=1)


def _influence(loaded: LoadedFeeder, steps: Ints) -> Floats:
    """How far each bus's error bends the power flow: its size, by the root of its distance from the source."""
    feeder = loaded.feeder
    distance = feeder.tree.path_sums(np.hypot(feeder.r, feeder.x))
    return (np.hypot(loaded.dp_kw[:, steps], loaded.dq_kvar[:, steps]) * np.sqrt(distance))[loaded.uncertain_nodes].T
