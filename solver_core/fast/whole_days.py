"""A lower bound from each battery's whole day, which sees what the master's mixtures hide.

A converter that is a third on for an hour pays a third of a start. But at the master's prices for the network, the
devices are independent, and a dynamic program finds the least that each must pay with whole states: a Lagrangian
bound.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from solver_core.arrays import Bools, Floats, Ints
from solver_core.fast.master import Master
from solver_core.fast.modes import Modes
from solver_core.fast.operating_points import DevicePrices, cheapest_points
from solver_core.fast.point import Point

# The charge's range is cut into this many cells, and a step at full power crosses no more than the second.
_CELLS, _MOST_MOVES = 600, 80
# As a multiple of a step's prices: one so steep that a battery runs flat out.
_STEEP = 30.0
_REFINEMENTS = 4


def whole_day_bound(master: Master, point: Point, fineness: int = 1) -> float:
    """No schedule within the master's slices has a smaller objective. `fineness` times the cells take its square
    times as long."""
    problem, hardware, modes, steps = master.setting.problem, master.setting.hardware, master.modes, point.slices.steps
    batteries, at = problem.fleet.batteries, (modes.device, modes.slice)
    if not len(batteries):
        return -np.inf
    # A slice with no share costs more than its step does. Each device is credited with its part of that.
    saving = np.zeros_like(point.device_costs)
    np.maximum.at(saving, at, point.device_costs[at] - cheapest_points(hardware, modes, point.prices).bound)
    credit = point.slice_costs * (saving + 1e-300) / (saving + 1e-300).sum(axis=0)
    most_saved = np.zeros((problem.steps, len(saving)))
    np.maximum.at(most_saved, steps, (saving - credit).T)
    gains = -most_saved.sum(axis=0)
    prices = replace(point.prices, per_on=0 * point.prices.per_on, per_connected=0 * point.prices.per_connected)
    planes = _planes_below(master, prices)
    planes[0] += (credit - point.device_costs)[at]
    for battery in np.flatnonzero((batteries.starts_outside_kwh[:, 0] == 0) & ~batteries.final_is_free[:, 0]).tolist():
        device = batteries.device[battery]
        own = np.flatnonzero(modes.device == device)
        day = _Day(master, point, battery, fineness)
        gains[device] = max(gains[device], day.least_cost(modes.take(own), planes[..., own]) - day.masters_cost())
    return point.objective + float(gains.sum())


def _planes_below(master: Master, prices: DevicePrices) -> Floats:
    """Lines below each mode's cost as its cells' power varies: (value at 0 or slope, lines, modes).

    The least of cost − slope·power is such a line's value at 0. Each new slope is a secant's, between two points met.
    """
    hardware, modes = master.setting.hardware, master.modes
    moving = np.flatnonzero(modes.highest_cell_kw > modes.lowest_cell_kw)

    def touch(chosen: Ints, slopes: Floats) -> Floats:
        tried = modes.take(np.tile(chosen, len(slopes)))
        tilted, cases = prices.take(tried.slice), np.arange(len(tried))
        tilted.per_cell_kw[tried.battery, cases] -= slopes.ravel()
        quote = cheapest_points(hardware, replace(tried, slice=cases), tilted)
        return np.array([quote.bound, slopes.ravel(), quote.points.cell_kw]).reshape(3, *slopes.shape)

    level = touch(np.arange(len(modes)), np.zeros((1, len(modes))))
    size = prices.loss_price + np.abs(prices.per_kva).max(axis=0) + np.abs(prices.per_cell_kw).max(axis=0)
    steep = _STEEP * (size[modes.slice] + hardware.wear[modes.battery])[moving]
    met = np.concatenate([level[..., moving], touch(moving, np.array([-steep, steep]))], axis=1)
    for _ in range(_REFINEMENTS):
        at_zero, slope, cell_kw = np.take_along_axis(met, np.argsort(met[1], axis=0)[None], axis=1)
        secants = np.diff(at_zero + slope * cell_kw, axis=0) / np.maximum(np.diff(cell_kw, axis=0), 1e-6)
        met = np.concatenate([met, touch(moving, np.clip(secants, slope[:-1], slope[1:]))], axis=1)
    planes = np.repeat(level[:2], met.shape[1], axis=1)
    planes[..., moving] = met[:2]
    return planes


class _Day:
    """One battery's device. Its charge is known only to within a cell, on a grid that drifts as an idle battery does.

    Every cost is the least within its cell, so the result is a bound. Energy is bought and sold at the master's price
    for it, which cancels over any true day, and leaves little to be gained from a cell's width.
    """

    def __init__(self, master: Master, point: Point, battery: int, fineness: int) -> None:
        self._problem, self._point, self._battery = master.setting.problem, point, battery
        fleet, hours, hardware = self._problem.fleet, self._problem.step_hours, master.setting.hardware
        self._terminals = np.flatnonzero(fleet.terminals.device == fleet.batteries.device[battery])
        self._per_kw = point.prices.per_cell_kw[battery, point.main_slices] + self._problem.cell_price
        self._idle_kw, bounds_kwh = hardware.idle_kw[battery], fleet.batteries.soc_bounds_kwh()[:, battery]
        self._is_cyclic = bool(np.isnan(fleet.batteries.soc_final_kwh[battery, 0]))
        if self._is_cyclic:
            bounds_kwh[:, -1] = bounds_kwh[:, 0]
        self._bounds_kwh = bounds_kwh
        full_kwh = hours * (max(-hardware.lowest_kw[battery], hardware.highest_kw[battery]) + self._idle_kw)
        range_kwh = np.ptp(bounds_kwh) + hours * self._idle_kw * self._problem.steps + 1e-3 * full_kwh
        self._cell_kwh = max(range_kwh / _CELLS, min(full_kwh, range_kwh) / _MOST_MOVES) / fineness
        self._moves = int(min(full_kwh, range_kwh) / self._cell_kwh) + 2

    def masters_cost(self) -> float:
        """What the master's own mixtures cost, on the scale of `least_cost`."""
        point, own, battery = self._point, self._terminals, self._battery
        running = (point.prices.per_on[own] * point.on[own]).sum(axis=0) @ point.share
        running += point.prices.per_connected[battery, point.main_slices] @ point.connected[battery]
        running += self._per_kw @ point.by_step(point.cell_kw)[battery]
        return float((self._problem.fleet.start_cost * point.starts)[own].sum() - running)

    def least_cost(self, modes: Modes, planes: Floats) -> float:
        """Over every way through the day. A *state* says which of the terminals that cost something to start are on."""
        fleet, slots, moves = self._problem.fleet, len(self._terminals), self._moves
        start_cost = fleet.start_cost[self._terminals, 0]
        # A terminal that its mode leaves free pays no start here.
        counts = (start_cost > 0) & (modes.must == modes.may)[:slots].all(axis=1)
        states, state = np.unique(modes.must[:slots] & counts[:, None], axis=1, return_inverse=True)
        costs = np.full((self._problem.steps, states.shape[1], 2 * moves + 1), np.inf)
        np.minimum.at(costs, (self._point.slices.steps[modes.slice], state.ravel()), self._move_costs(modes, planes))

        def starts(before: Bools) -> Floats:
            return np.einsum("i,ijk->jk", start_cost, states[:, :, None] & ~before[:, None])[..., None]

        holding, switching = self._holding_costs(), starts(states)
        value = starts(fleet.initially_on[self._terminals])[:, 0] + holding[0]
        padded = np.full((len(value), value.shape[1] + 2 * moves), np.inf)
        # Discharging by m cells reaches cell i from cell i + m.
        windows = sliding_window_view(padded, value.shape[1], axis=1)
        for step, step_costs in enumerate(costs):
            padded[:, moves:-moves] = (value + switching).min(axis=1) if step else value
            for row, (ways, own) in enumerate(zip(windows, step_costs, strict=True)):
                used = np.flatnonzero(own < np.inf)
                span = slice(used[0], used[-1] + 1) if len(used) else slice(1)
                value[row] = (ways[span] + own[span, None]).min(axis=0) + holding[step + 1]
        return float(value.min()) if np.isfinite(value.min()) else -np.inf

    def _move_costs(self, modes: Modes, planes: Floats) -> Floats:
        """(modes, moves). To move by m cells, the charge changes by between m − 1 and m + 1 cells' worth."""
        moves, cell_kw = np.arange(-self._moves, self._moves + 1), self._cell_kwh / self._problem.step_hours
        low_kw = np.maximum(self._idle_kw + (moves - 1) * cell_kw, modes.lowest_cell_kw[:, None])
        high_kw = np.minimum(self._idle_kw + (moves + 1) * cell_kw, modes.highest_cell_kw[:, None])
        costs = np.full(low_kw.shape, -np.inf)
        for at_zero, slope in zip(*planes[..., None], strict=True):
            np.maximum(costs, at_zero + slope * np.where(slope > 0, low_kw, high_kw), out=costs)
        return np.where(np.where(modes.dcdc_on[:, None], low_kw <= high_kw, moves == 0), costs, np.inf)

    def _holding_costs(self) -> Floats:
        """(steps + 1, cells): what takes the price of energy back out, and infinity outside the charge's limits."""
        hours, (floor_kwh, ceiling_kwh) = self._problem.step_hours, self._bounds_kwh[..., None]
        drift_kwh = hours * self._idle_kw * np.arange(self._problem.steps + 1)[:, None]
        # Cells are open below, and the first charge lies just under a top, so any gain at all changes the cell.
        origin_kwh = self._bounds_kwh[1, 0] + 1e-6 * self._cell_kwh
        first, last = (np.ceil((end + drift_kwh - origin_kwh) / self._cell_kwh) for end in (floor_kwh, ceiling_kwh))
        cells = np.arange(first.min(), last.max() + 1)
        top_kwh = origin_kwh + cells * self._cell_kwh - drift_kwh
        # A day that ends as it began may put any price on the difference between the two charges.
        beyond = (self._per_kw[0] + self._per_kw[-1]) / 2 * self._is_cyclic
        per_kwh = -np.diff(self._per_kw, prepend=beyond, append=beyond)[:, None] / hours
        least = np.where(per_kwh > 0, np.maximum(top_kwh - self._cell_kwh, floor_kwh), np.minimum(top_kwh, ceiling_kwh))
        return np.where((first <= cells) & (cells <= last), per_kwh * least, np.inf)
