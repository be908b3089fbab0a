"""Each mode's cheapest way to run at given prices: the device equations (1), (2), (46) and (47), solved exactly.

Give a kW on the DC link a value κ. Each converter's best power then has a closed form, and the link draws less as κ
rises, so a bisection balances it. At any κ, the cost plus the imbalance's value is a lower bound on the mode's cost.
"""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Batch, Bools, Complexes, Floats, Ints
from solver_core.fast.modes import Hardware, Modes
from solver_core.fast.slices import ANGLE, SIZE

_BISECTIONS = 11
_SECANTS = 4
# As shares of a price: the finest step of κ, how far it is sought, and one that no balance would need.
_FINEST, _FURTHEST, _BEYOND_ANY = 0.02, 30.0, 1e6


@dataclass(frozen=True)
class DevicePrices(Batch):
    """What the rest of the problem charges a device in each slice, in currency.

    `per_kva` (for a kW, plus j times that for a kvar), `per_on` and `curvature` are (terminals, slices); a terminal
    also pays the loss price on curvature·|power|². `per_cell_kw` and `per_connected` are (batteries + 1, slices), and
    `loss_price` (slices,). `wear` is 1 where wear counts, and 0 where only feasibility does.
    """

    per_kva: Complexes
    per_on: Floats
    curvature: Floats
    per_cell_kw: Floats
    per_connected: Floats
    loss_price: Floats
    wear: float = 1.0


@dataclass(frozen=True)
class OperatingPoints(Batch):
    """Ways to run one device in one slice, each with its DC link balanced. `on` and `power_kva` are (slots, points).

    `loss_kw` is the device's own, `curved_kw` its Σ curvature·|power|², and `discharge_kw` what wears the cells.
    Where the imbalance jumps with κ, as when wasting power pays, a point is a mixture of two exact ones.
    """

    device: Ints
    slice: Ints
    dcdc_on: Bools
    connected: Bools
    on: Floats
    power_kva: Complexes
    cell_kw: Floats
    discharge_kw: Floats
    loss_kw: Floats
    curved_kw: Floats


@dataclass(frozen=True)
class Quote:
    """For each mode: a point, its `cost` (infinite where the link cannot balance), and a cost that none is below."""

    points: OperatingPoints
    cost: Floats
    bound: Floats


def cheapest_points(hardware: Hardware, modes: Modes, prices: DevicePrices) -> Quote:
    response = _Response(hardware, modes, prices)
    loss_price, scale = response.loss_price, response.price_scale
    unit = _FINEST * np.maximum(loss_price, 1e-4 * scale)
    width = np.arcsinh(_FURTHEST * scale / unit)
    middle = np.zeros_like(width)
    for _ in range(_BISECTIONS):
        width /= 2
        middle += np.where(response.imbalance_kw(loss_price + unit * np.sinh(middle)) > 0, width, -width)
    ends = [loss_price + unit * np.sinh(middle + side * width) for side in (-1, 1)]
    low, high = map(response.table, ends)
    balances = (low[_IMBALANCE] >= -response.noise_kw) & (high[_IMBALANCE] <= response.noise_kw)
    bound = np.maximum(low[_BOUND], high[_BOUND])
    if modes.ranges is not None and not balances.all():
        # Narrow ranges may miss the balance by little, and then only a far larger κ shows that they do.
        bound = np.maximum(bound, response.table(np.sign(low[_IMBALANCE]) * _BEYOND_ANY * scale)[_BOUND])
    for _ in range(_SECANTS):
        # Where the two ends' bounds meet. That is exact at a jump, which no bisection reaches.
        apart_kw = np.maximum(low[_IMBALANCE] - high[_IMBALANCE], 1e-300)
        trial = response.table(np.clip(loss_price + (high[_COST] - low[_COST]) / apart_kw, low[_KAPPA], high[_KAPPA]))
        draws = trial[_IMBALANCE] > 0
        low, high, bound = np.where(draws, trial, low), np.where(draws, high, trial), np.maximum(bound, trial[_BOUND])
    share = np.clip(low[_IMBALANCE] / np.maximum(low[_IMBALANCE] - high[_IMBALANCE], 1e-300), 0, 1)
    mixed = low + share * (high - low)
    on, p_kw, q_kvar = mixed[_TERMINALS:].reshape(3, hardware.slots, -1)
    points = OperatingPoints(
        modes.device, modes.slice, modes.dcdc_on, modes.connected, on, p_kw + 1j * q_kvar, *mixed[_CELL:_TERMINALS]
    )
    return Quote(points, np.where(balances, mixed[_COST], np.inf), bound)


def cheapest_at_each(hardware: Hardware, modes: Modes, prices: list[DevicePrices]) -> list[Quote]:
    """`cheapest_points` at several prices with the same `wear`, in one pass, which takes little longer than one."""
    copies = [replace(modes, slice=modes.slice + at * len(prices[0])) for at in range(len(prices))]
    quote = cheapest_points(hardware, copies[0].joined(*copies[1:]), prices[0].joined(*prices[1:]))
    parts = [slice(at * len(modes), (at + 1) * len(modes)) for at in range(len(prices))]
    return [
        Quote(replace(quote.points.take(part), slice=modes.slice), quote.cost[part], quote.bound[part])
        for part in parts
    ]


# The rows of a response's table. The cells' four are as in OperatingPoints; then come each slot's on, P and Q.
_KAPPA, _IMBALANCE, _COST, _BOUND, _CELL, _TERMINALS = 0, 1, 2, 3, 4, 8


class _Response:
    """What each mode's parts do by themselves, at a value κ of the DC link's power."""

    def __init__(self, hardware: Hardware, modes: Modes, prices: DevicePrices) -> None:
        terminals, at, battery = hardware.fleet.terminals, (modes.terminal, modes.slice), modes.battery
        self._hardware, self._modes, self.loss_price = hardware, modes, prices.loss_price[modes.slice]
        rating_kva, c0, self._c1, c2 = (
            part[modes.terminal, 0] for part in (terminals.rating_kva, terminals.c0, terminals.c1, terminals.c2)
        )
        self._most_kva, self._c0_kw, self._c2 = rating_kva * modes.may, c0 * rating_kva, c2 / rating_kva
        self._per_kw, self._per_on, self._curvature = prices.per_kva.real[at], prices.per_on[at], prices.curvature[at]
        self._per_cell, self._wear = prices.per_cell_kw[battery, modes.slice], prices.wear * hardware.wear[battery]
        self._connection = modes.connected * prices.per_connected[battery, modes.slice]
        steepest = (np.abs(prices.per_kva[at]) * modes.may).max(axis=0) + np.abs(self._per_cell) * modes.dcdc_on
        self.price_scale = self.loss_price + steepest + self._wear + 1e-30
        # With no price on either power, a converter that is paid to waste some still needs a direction.
        self._per_kvar = prices.per_kva.imag[at] + 1e-15 * self.price_scale
        self._per_kvar_squared, self._per_square = self._per_kvar**2, self.loss_price * self._curvature
        self._net_per_kw, self._flat = self._per_kw - self.loss_price, 1e-12 * self.price_scale / rating_kva
        self._fixed_on, self._is_free = modes.must * 1.0, bool((modes.may & ~modes.must).any())
        self._has_batteries, self._wears = bool(modes.dcdc_on.any()), bool(self._wear.any())
        self._cell_price, self._aux_kw = self._per_cell + self.loss_price, hardware.aux_kw[battery]
        self._cell_c2, self._dcdc_c0_kw = hardware.cell_c2[battery], hardware.dcdc_c0_kw[battery] * modes.dcdc_on
        self._dcdc_c1, self._dcdc_c2 = hardware.dcdc_c1[battery], hardware.dcdc_c2[battery]
        ends = modes.lowest_cell_kw, modes.highest_cell_kw
        self._corners_kw = np.array([ends[0], np.clip(0, *ends), ends[1]])
        self._corner_links_kw = self._link_kw(self._corners_kw)
        self._corner_costs = self._cell_price * self._corners_kw + self._wear * np.maximum(self._corners_kw, 0)
        self.noise_kw = 1e-11 * (rating_kva.max(axis=0) + np.abs(ends[1]))

    def imbalance_kw(self, kappa: Floats) -> Floats:
        """What the terminals draw from the link, beyond what the battery gives it."""
        _, _, per_slope, slopes, loss_kw = self._terminals(kappa)
        return (loss_kw + per_slope * slopes[0]).sum(axis=0) - self._link_kw(self._cell_kw(kappa))

    def table(self, kappa: Floats) -> Floats:
        on, size_kva, per_slope, slopes, loss_kw = self._terminals(kappa)
        p_kw, q_kvar = per_slope * slopes[0], per_slope * slopes[1]
        cell_kw = self._cell_kw(kappa)
        link_kw, lost_kw, discharge_kw = self._link_kw(cell_kw), loss_kw.sum(axis=0), np.maximum(cell_kw, 0)
        imbalance_kw, curved_kw = p_kw.sum(axis=0) + lost_kw - link_kw, (self._curvature * size_kva**2).sum(axis=0)
        lost_kw += cell_kw - link_kw
        cost = self._connection + (self._per_kw * p_kw + self._per_kvar * q_kvar + self._per_on * on).sum(axis=0)
        cost += self.loss_price * (lost_kw + curved_kw) + self._per_cell * cell_kw + self._wear * discharge_kw
        bound = cost + (kappa - self.loss_price) * imbalance_kw
        return np.concatenate(
            [[kappa, imbalance_kw, cost, bound, cell_kw, discharge_kw, lost_kw, curved_kw], on, p_kw, q_kvar]
        )

    def _terminals(self, kappa: Floats) -> tuple[Floats, Floats, Floats, tuple[Floats, Floats], Floats]:
        """Each runs straight down its price's slope, until its loss costs as much, or as near to that as its ranges
        allow. Returns on, |power|, P and Q as one factor times a pair, and the loss."""
        slopes, per_square = (self._net_per_kw + kappa, self._per_kvar), kappa * self._c2 + self._per_square
        if (ranges := self._modes.ranges) is None:
            slope = np.sqrt(np.square(slopes[0]) + self._per_kvar_squared)
            gain, per_kva = slope - kappa * self._c1, -1 / slope
            size_kva = np.minimum(np.maximum(gain, 0) / (2 * np.maximum(per_square, self._flat)), self._most_kva)
        else:
            middle, (least_kva, most_kva) = ranges[ANGLE].mean(axis=0), ranges[SIZE] * self._modes.may
            downhill = middle + np.angle(-(slopes[0] + 1j * slopes[1]) * np.exp(-1j * middle))
            angle = np.clip(downhill, *ranges[ANGLE])
            gain = -slopes[0] * np.cos(angle) - slopes[1] * np.sin(angle) - kappa * self._c1
            slopes, per_kva = (np.cos(angle), np.sin(angle)), np.ones(1)
            at_an_end = np.where(gain > per_square * (least_kva + most_kva), most_kva, least_kva)
            inside = np.clip(gain / (2 * np.maximum(per_square, self._flat)), least_kva, most_kva)
            size_kva = np.where(per_square > self._flat, inside, at_an_end)
        on = self._fixed_on
        if self._is_free:
            pays = kappa * self._c0_kw + self._per_on + size_kva * (per_square * size_kva - gain) < 0
            on = np.maximum(on, pays & self._modes.may)
            size_kva *= on
        return on, size_kva, size_kva * per_kva, slopes, on * self._c0_kw + size_kva * (self._c1 + self._c2 * size_kva)

    def _cell_kw(self, kappa: Floats) -> Floats:
        """The link's power is concave in the cells', so they follow its slope if κ > 0, and go to a corner if not."""
        hardware, modes = self._hardware, self._modes
        if not self._has_batteries:
            return modes.lowest_cell_kw
        per_kappa = 1 / np.maximum(kappa, 1e-100)
        cell_kw = hardware.cell_at_slope(self._cell_price * per_kappa, modes.battery)
        if self._wears:
            worn_kw = hardware.cell_at_slope((self._cell_price + self._wear) * per_kappa, modes.battery)
            cell_kw = np.maximum(worn_kw, np.minimum(cell_kw, 0))
        cell_kw = np.minimum(np.maximum(cell_kw, modes.lowest_cell_kw), modes.highest_cell_kw)
        if len(wasting := np.flatnonzero(kappa <= 0)):
            costs = self._corner_costs[:, wasting] - kappa[wasting] * self._corner_links_kw[:, wasting]
            cell_kw[wasting] = self._corners_kw[costs.argmin(axis=0), wasting]
        return cell_kw

    def _link_kw(self, cell_kw: Floats) -> Floats:
        dcdc_kw = cell_kw - self._aux_kw - self._cell_c2 * cell_kw * cell_kw
        return dcdc_kw - self._dcdc_c0_kw - self._dcdc_c1 * np.abs(dcdc_kw) - self._dcdc_c2 * dcdc_kw * dcdc_kw
