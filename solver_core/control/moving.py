"""The nearest set-points that hold the watched limits: reactive power and transfer first, the batteries last."""

from dataclasses import replace

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats
from solver_core.control.nearest import Constraints, nearest_point
from solver_core.control.watched import Watched, as_variables
from solver_core.devices import Dispatch, Fleet

# A terminal's move weighs this much beside a battery's. With a battery's as 1, a broken limit and a rating cost these.
_TERMINAL_WEIGHT, _LIMIT_PRICE, _LINK_PRICE, _RATING_PRICE = 1e-4, 1e2, 1e4, 1e5
# As shares of a rating: the room that the last balancing may need, and a move that is too small to make.
_ROOM, _NO_MOVE = 1e-3, 5e-4
# A limit that all the terminals together move by less than this (a share of a rating, or pu) is beyond their reach.
_LEAST_REACH = 1e-3


def nearest_setpoints(
    fleet: Fleet, limits: Watched, target: Dispatch, wanted_kw: Floats, cell_range_kw: Floats
) -> Dispatch:
    """For a fleet in one step, with a column for each case. The cells aim for `wanted_kw` (batteries, cases), and stay
    within `cell_range_kw` (2, batteries, cases). The terminals aim for the target's powers."""
    terminals, batteries = fleet.terminals, fleet.batteries
    on = np.broadcast_to(fleet.available, target.on.shape)
    of_device = 1.0 * (terminals.device == np.arange(len(fleet.ids))[:, None])
    reach_kw = 0.9 * of_device @ (terminals.rating_kva * fleet.available)
    links_kw = np.zeros((3, len(fleet.ids), on.shape[1]))
    links_kw[:, batteries.device] = [_link_kw(fleet, cell_kw) for cell_kw in (wanted_kw, *cell_range_kw)]
    may_idle = (cell_range_kw[0] <= fleet.idle_cell_kw) & (fleet.idle_cell_kw <= cell_range_kw[1])
    links_kw[2, batteries.device] = np.maximum(links_kw[2, batteries.device], np.where(may_idle, 0, -np.inf))
    links_kw[1:] = np.minimum(links_kw[1], reach_kw), np.maximum(links_kw[2], -reach_kw)
    # A terminal that is switched on draws its own no-load loss.
    centre_kva = target.power_kva - (on & ~target.on) * terminals.c0 * terminals.rating_kva
    power_kva = _solve(fleet, limits, of_device, centre_kva, links_kw)

    link_kw = (of_device @ (power_kva.real + terminals.loss_kw(on, power_kva)))[batteries.device]
    is_as_wanted = np.abs(link_kw - links_kw[0, batteries.device]) < _NO_MOVE * batteries.power_kw
    cell_kw = np.where(is_as_wanted, wanted_kw, np.clip(fleet.cell_kw_for(link_kw), *cell_range_kw))
    rests = (may_idle & (np.abs(link_kw) < _NO_MOVE * batteries.power_kw)) | (reach_kw[batteries.device] == 0)
    cell_kw = np.where(rests, fleet.idle_cell_kw, cell_kw)
    moved = replace(target, on=on, power_kva=power_kva, dcdc_on=cell_kw != fleet.idle_cell_kw, cell_kw=cell_kw)
    acts = of_device @ (np.abs(power_kva - centre_kva) > _NO_MOVE * terminals.rating_kva) > 0
    acts[batteries.device] |= cell_kw != target.cell_kw
    return either(fleet, acts, fleet.balanced(moved), target)


def either(fleet: Fleet, chosen: Bools, one: Dispatch, other: Dispatch) -> Dispatch:
    """The set-points of `one` for the chosen (devices, cases), and those of `other` for the rest."""
    of_terminals, of_batteries = chosen[fleet.terminals.device], chosen[fleet.batteries.device]
    return replace(
        other,
        on=np.where(of_terminals, one.on, other.on),
        power_kva=np.where(of_terminals, one.power_kva, other.power_kva),
        dcdc_on=np.where(of_batteries, one.dcdc_on, other.dcdc_on),
        cell_kw=np.where(of_batteries, one.cell_kw, other.cell_kw),
    )


def _link_kw(fleet: Fleet, cell_kw: Floats) -> Floats:
    """What each battery gives its DC link. Its DC-DC converter is off where the cells idle."""
    dcdc_kw = cell_kw - fleet.batteries.loss_kw(cell_kw)
    return np.where(cell_kw == fleet.idle_cell_kw, 0.0, dcdc_kw - fleet.dcdc.loss_kw(np.ones(1), dcdc_kw))


def _solve(fleet: Fleet, limits: Watched, of_device: Floats, centre_kva: Complexes, links_kw: Floats) -> Complexes:
    """`links_kw` is what each link should, and at least and at most may, give its terminals: (3, devices, cases)."""
    terminals, unit_kw = fleet.terminals, float(fleet.terminals.rating_kva.max())
    count, cases, usable = len(terminals), centre_kva.shape[1], np.tile(fleet.available[:, 0], 2)
    rating = terminals.rating_kva / unit_kw
    ranges = np.tile(rating[:, 0], 2) * usable * unit_kw

    # Circles, |slopes·x + centre| ≤ radius, as (|slopes·x + centre|² − radius²)/(2·mean radius).
    currents = np.abs(limits.kva_slopes) @ ranges > _LEAST_REACH * limits.radius_kva.mean(axis=1)
    slopes = np.vstack([limits.kva_slopes[currents] * usable, np.hstack([np.eye(count), 1j * np.eye(count)])])
    centre = np.vstack([limits.at_zero_kva[currents] / unit_kw, np.zeros((count, cases))]).T
    radius = np.vstack([limits.radius_kva[currents] / unit_kw, np.tile((1 - _ROOM) * rating, cases)]).T
    per_square = 1 / radius.mean(axis=0)
    square = (slopes.conj()[:, :, None] * slopes[:, None]).real * per_square[:, None, None]
    circle_constants = (np.abs(centre) ** 2 - radius**2) * per_square / 2

    # Half-planes, each with a slope of length 1, and then each link's two bounds.
    others = np.abs(limits.slopes) @ ranges > _LEAST_REACH
    lengths = np.linalg.norm(limits.slopes[others] * usable, axis=1, keepdims=True)
    links = np.hstack([of_device, 0 * of_device]) * usable
    planes = np.vstack([limits.slopes[others] * usable / lengths, -links, links])
    constants = np.hstack([circle_constants, (limits.at_zero[others] / (lengths * unit_kw)).T])
    prices = [_LIMIT_PRICE, _RATING_PRICE, _LIMIT_PRICE, _LINK_PRICE]
    rows = Constraints(
        np.concatenate([square, np.zeros((len(planes), 2 * count, 2 * count))]),
        np.hstack([(centre.conj()[..., None] * slopes).real * per_square[:, None], np.tile(planes, (cases, 1, 1))]),
        np.repeat(prices, [currents.sum(), count, others.sum(), 2 * len(links)]),
    )
    own_weight, start = _TERMINAL_WEIGHT / np.tile(rating[:, 0], 2), as_variables(centre_kva).T / unit_kw

    def as_powers(x: Floats) -> Complexes:
        return unit_kw * (x[:, :count] + 1j * x[:, count:]).T * fleet.available

    def terms_at(x: Floats) -> tuple[Floats, Floats]:
        wanted, least, most = (links_kw - of_device @ terminals.loss_kw(fleet.available, as_powers(x))) / unit_kw
        return -own_weight * start - wanted.T @ links, np.hstack([constants, least.T - 1e-7, -most.T - 1e-7])

    return as_powers(nearest_point(np.diag(own_weight) + links.T @ links, start, rows, terms_at))
