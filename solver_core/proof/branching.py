"""The worst case and its bound together, with the set cut in two wherever a far-off rival keeps the bound loose."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Batch, Floats, Ints, largest_of_each
from solver_core.network.flow import Flow, solve_flow
from solver_core.proof.enclosure import Enclosure
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import ErrorSet, Region
from solver_core.uncertainty.search import worst_errors

_MOST_CUTS = 30
FEW_NODES = 25
# On a larger network, a bound is cut further only if two cuts have left it at most this share as loose.
_SLOW = 0.5
# A shared error's range raises every bus's charge, so it is cut before a θ that moves the reading ten times as much.
_OWN_ERROR_SHARE = 0.1


@dataclass(frozen=True)
class Targets(Batch):
    """weight·reading, for one meter in each case. A bound will do at the `goal`, or within `slack` of what is found.

    The set is cut only for a bound that is also `loose` above what is found, and into at most `most_parts` parts.
    With a `price` for each case's reading, one case may use the slack that another does not need.
    """

    meters: Ints
    weights: Floats
    goal: Floats
    slack: Floats
    price: Floats | None
    loose: float
    most_parts: int


def water_level(depths: Floats, total: float) -> float:
    """The level at which Σ min(depth, level) is the total. It is above every depth if they add up to less."""
    rising = np.sort(depths)
    return float(((total - (rising.cumsum() - rising)) / np.arange(len(rising), 0, -1)).max())


def examine(errors: ErrorSet, forecast: Flow, box: Enclosure, targets: Targets) -> tuple[Errors, Flow, Floats]:
    """The worst point found, its flow, and a bound on the whole set, which is the largest of its parts'."""
    owner, parts_left, slack = np.arange(len(errors)), targets.most_parts, targets.slack
    found, closed, bound = (np.full(len(owner), start) for start in (-np.inf, -np.inf, np.inf))
    looseness: list[Floats] = []
    may_be_cut = bool(parts_left and errors.model.shared_ids) and errors.grid.size > FEW_NODES
    for depth in range(_MOST_CUTS + 1):
        meters, weights = targets.meters[owner], targets.weights[owner]
        point, flow = worst_errors(errors, forecast.take(owner) if depth else forecast, meters, weights)
        flow = solve_flow(errors.grid, flow.demand, flow.held_u, flow.state)
        value = weights * flow.reading(meters)
        best = largest_of_each(owner, value)
        best = best[value[best] > found[owner[best]]]
        found[owner[best]] = value[best]
        if not depth:
            worst, worst_flow = point, flow
        else:
            worst.put(owner[best], point.take(best))
            worst_flow.put(owner[best], flow.take(best))
        enough = np.maximum(targets.goal, found + slack)[owner]
        own_box = box.take(owner) if depth else box
        latest, rival = own_box.upper_bound(errors, point, flow, meters, weights, enough, may_be_cut)
        bound = np.minimum(bound, latest)
        if (price := targets.price) is not None:
            highest = closed.copy()
            np.maximum.at(highest, owner, bound)
            spare = float(price @ targets.slack)
            slack = np.maximum(water_level(np.minimum(price * (highest - found), 2 * spare), spare) / price, slack)
            enough = np.maximum(targets.goal, found + slack)[owner]
        looseness.append(np.zeros(len(found)))
        np.maximum.at(looseness[depth], owner, bound - enough)
        is_loose = (
            (bound > np.maximum(enough, found[owner] + targets.loose)) & np.isfinite(bound) & (depth < _MOST_CUTS)
        )
        if depth > 1 and errors.grid.size > FEW_NODES and not len(point.shared):
            is_loose &= (looseness[depth] <= _SLOW * looseness[depth - 2])[owner]
        loose = np.flatnonzero(is_loose)
        loose = loose[np.argsort((enough - bound)[loose], kind="stable")][: parts_left // 2]
        if len(loose):
            slopes = flow.take(loose).gradient(meters[loose], weights[loose], 1e-3).per_demand
            cut, halves = _halves(errors.take(loose), point.take(loose), rival.take(loose), slopes)
            parents, loose = loose[cut], np.unique(loose[cut])
        np.maximum.at(closed, np.delete(owner, loose), np.delete(bound, loose))
        if not len(loose):
            break
        parts_left -= len(parents)
        errors, owner, bound = errors.take(parents).within(halves), owner[parents], bound[parents]
    return worst, worst_flow, closed


def _halves(errors: ErrorSet, point: Errors, rival: Errors, per_demand: Floats) -> tuple[Ints, Region]:
    """Halve the range of the error that can move the reading most, of the shared ones and the θ that are in play.

    A θ is in play where the point and its rival differ in it, or the budget runs out within its range.
    Returns the halves that the budget can reach, and the case of each.
    """
    moves = errors.moves_at(point.shared)
    in_play = (point.theta != rival.theta) | (rival.theta != moves.theta[:3]).all(axis=0)
    by_bus = _OWN_ERROR_SHARE * in_play * np.ptp((per_demand * moves.demand).sum(axis=1), axis=0)
    sizes = np.vstack([by_bus, np.ptp(errors.shared_gains(np.abs(per_demand), point), axis=0)])
    cut = np.flatnonzero(sizes.max(axis=0) > 0)
    chosen, region = np.arange(len(sizes))[:, None] == sizes.argmax(axis=0)[cut], errors.region.take(cut)
    middle = (region.low + region.high) / 2
    halves = Region(region.low, np.where(chosen, middle, region.high))
    halves, cut = halves.joined(Region(np.where(chosen, middle, region.low), region.high)), np.tile(cut, 2)
    reachable = np.abs(np.clip(0, halves.low, halves.high)[: len(by_bus)]).sum(axis=0) <= errors.budget[cut]
    return cut[reachable], halves.take(reachable)
