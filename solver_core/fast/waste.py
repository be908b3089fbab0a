"""Raising the lower bound where losing power would pay, as when a cap costs more than a converter's loss.

The master can then mix operating points that lie far apart, and so lose more than their mean does. A slice that does so
is cut at that mean, along one converter's size or angle of power, until no mixture within a slice loses much more.
"""

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.devices import Dispatch
from solver_core.fast.patterns import USED
from solver_core.fast.point import Point
from solver_core.fast.setting import Setting
from solver_core.fast.slices import ANGLE, HIGH, LOW, SIZE, Slices

# A cut keeps this share of a range from either end.
_INSIDE = 0.03
_WIDE = 0.9 * np.pi
# To lose power pays where the network gives this share of the losses' price to be rid of it.
_NEARLY = 0.95


def waste_values(setting: Setting, point: Point) -> Floats:
    """In money: the most that each device gains in each slice by losing more than its mean does: (devices, slices)."""
    fleet, count = setting.problem.fleet, len(setting.problem.fleet.terminals)
    power_kva, none = point.controls[setting.controls.p] + 1j * point.controls[setting.controls.q], np.zeros((0, 0))
    mean = Dispatch(point.on[:count] > USED, power_kva, point.on[count:] > USED, point.cell_kw, none, none, none)
    pays = np.zeros((len(fleet.ids), len(point.slices)), dtype=bool)
    np.logical_or.at(
        pays, fleet.terminals.device, mean.on & (point.prices.per_kva.real > _NEARLY * point.prices.loss_price)
    )
    return np.maximum(-fleet.link_imbalance_kw(mean), 0) * pays * point.share * setting.top_price


def cut_at_means(setting: Setting, point: Point, slices: Slices, chosen: Ints, devices: Ints) -> Slices:
    """Cut each chosen slice along the range in which its device could lose most beyond its mean."""
    fleet, layout, count = setting.problem.fleet, setting.controls, len(setting.problem.fleet.terminals)
    slices = slices.with_ranges(fleet, setting.problem.step_hours)
    assert slices.ranges is not None
    ranges, power_kva = (
        slices.ranges[..., chosen],
        (point.controls[layout.p] + 1j * point.controls[layout.q])[:, chosen],
    )
    low, high = ranges[:, LOW], ranges[:, HIGH]
    middles = (low + high) / 2
    angle = middles[ANGLE, :count] + np.angle(power_kva * np.exp(-1j * middles[ANGLE, :count]))
    means = np.array(
        [np.vstack([np.abs(power_kva), point.cell_kw[:, chosen]]), np.vstack([angle, 0 * high[0, count:]])]
    )
    losses = np.array([_by_size(setting, low[SIZE], high[SIZE], means[SIZE]), np.zeros(low[ANGLE].shape)])
    losses[ANGLE, :count] = _by_angle(setting, low[:, :count], high[:, :count], means[:, :count])
    losses *= (fleet.converters.device[:, None] == devices) & (point.on[:, chosen] > USED)
    kind, converter = np.divmod(losses.reshape(-1, len(chosen)).argmax(axis=0), losses.shape[1])
    at = kind, converter, np.arange(len(chosen))
    inside = _INSIDE * (high[at] - low[at])
    # Half a circle or more has mixtures far from a mean on its edge, so it is halved.
    is_wide = (kind == ANGLE) & (high[at] - low[at] > _WIDE)
    value = np.where(is_wide, middles[at], np.clip(means[at], low[at] + inside, high[at] - inside))
    return slices.cut(chosen, kind, converter, value)


def _by_size(setting: Setting, low: Floats, high: Floats, mean: Floats) -> Floats:
    """In kW: how far each converter's loss at the mean lies below its chord over the range."""
    fleet, count = setting.problem.fleet, len(setting.problem.fleet.terminals)

    def loss_kw(size: Floats) -> Floats:
        own_kw = fleet.converters.loss_kw(np.zeros(1), size)
        own_kw[count:] += fleet.batteries.loss_kw(size[count:])
        return own_kw

    mean = np.clip(mean, low, high)
    return loss_kw(low) + (loss_kw(high) - loss_kw(low)) * (mean - low) / np.maximum(high - low, 1e-12) - loss_kw(mean)


def _by_angle(setting: Setting, low: Floats, high: Floats, mean: Floats) -> Floats:
    """In kW: what each terminal would lose beyond its mean, by mixing powers along the two edges of its angles."""
    half, off_middle = (high[ANGLE] - low[ANGLE]) / 2, mean[ANGLE] - (high[ANGLE] + low[ANGLE]) / 2
    size_kva = np.minimum(mean[SIZE] * np.cos(off_middle) / np.maximum(np.cos(half), 1e-9), high[SIZE])
    loss_kw, off = setting.problem.fleet.terminals.loss_kw, np.zeros(1)
    return loss_kw(off, np.where(2 * half <= _WIDE, size_kva, high[SIZE])) - loss_kw(off, mean[SIZE])
