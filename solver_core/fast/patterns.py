"""From the master's mixtures to a *pattern*: which converters are on in each step.

At the master's prices, the devices are independent. For each, a dynamic program over its charge and its mode finds
the cheapest way through the day. Prices say too little where a limit binds, so there it keeps to the master's choice.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from solver_core.arrays import Bools, Floats, Ints
from solver_core.fast.convergence import converge
from solver_core.fast.master import Master
from solver_core.fast.operating_points import DevicePrices, OperatingPoints, cheapest_points
from solver_core.fast.point import Point
from solver_core.network.grid import LOSSES

# A converter that is on for less of a step than this is rounding noise.
USED = 1e-6
# As shares of a step.
_HARDLY_USED, _WELL_USED, _MOSTLY_USED = 0.05, 0.3, 0.6
# Each mode's cost is found at this many powers on each side of idling, and is linear between them.
_KNOTS = 4
# Steps of charge in a step at full power, as far as the count of levels allows.
_MOST_MOVES, _LEAST_MOVES, _LEVELS = 16, 3, 300


def used_pattern(point: Point) -> Bools:
    """Every converter that the point uses at all."""
    return point.by_step(point.on) > USED


def rounded_pattern(master: Master, point: Point) -> Bools:
    """Every converter that is well in use.

    Where limits bind, one converter must make up for another that is rounded off. So the clear cases are settled
    first, and the rest are rounded from a master that knows of them.
    """
    on = point.by_step(point.on)
    if point.is_limited.any():
        may, warm_start = on > _HARDLY_USED, master.warm_start(point)
        slices = warm_start.slices.within(on > _MOSTLY_USED, may | _needed(master, point, may))
        if (found := converge(Master(master.setting, slices, warm_start), 1.0)) and not found.point.penalty:
            on = found.point.by_step(found.point.on)
    return on > _WELL_USED


@dataclass(frozen=True)
class Rounding:
    """The last few kW of a battery's power fall between the program's levels of charge, so it can miss that they need
    another terminal. With `keep_flat_out`, steps in which the master uses them stay as they are.

    Where a limit binds, a converter is on if the master has it on for more than the share `least_on` of the step.
    """

    keep_flat_out: bool
    least_on: float


def cheapest_pattern(master: Master, point: Point, rounding: Rounding) -> Bools:
    problem, main = master.setting.problem, point.main_slices
    pattern = point.on[:, main] > np.where(point.is_limited, rounding.least_on, USED)
    is_whole = (point.by_step(point.on) > 1 - USED) == used_pattern(point)
    if is_whole.all():
        return pattern
    planner = DayPlanner(master, point)
    for device in range(len(problem.fleet.ids)):
        held = point.is_limited
        if rounding.keep_flat_out:
            held = held | (
                planner.is_flat_out(device) & is_whole[problem.fleet.converters.device == device].all(axis=0)
            )
        pattern = planner.replanned(pattern, device, held)
    return pattern | _needed(master, point, pattern)


class DayPlanner:
    """Each device's cheapest way through the day, at a point's prices and among a master's modes."""

    def __init__(self, master: Master, point: Point) -> None:
        self._master, self._point, self._fleet = master, point, master.setting.problem.fleet
        self._table = _CostTable(master, point, point.main_slices)

    def is_flat_out(self, device: int) -> Bools:
        """In each step, whether the device has a battery that runs about as hard as it can."""
        cell_kw = self._point.cell_kw[self._fleet.batteries.device == device][:, self._point.main_slices]
        return np.asarray(self._table.is_flat_out(device, cell_kw).any(axis=0))

    def replanned(self, pattern: Bools, device: int, held: Bools) -> Bools:
        """But for the `held` steps, and those that its battery begins outside its limits."""
        batteries, own, pattern = self._fleet.batteries, self._fleet.converters.device == device, pattern.copy()
        outside = np.abs(batteries.outside_kwh(self._point.soc_kwh[:, :-1])) > 1e-6
        held = held | outside[batteries.device == device].any(axis=0)
        states = _DeviceProgram(self._master, self._point, self._table, device, held).solve(pattern[own])
        if states is not None:
            pattern[own] = np.where(held, pattern[own], states)
        return pattern


def _needed(master: Master, point: Point, pattern: Bools) -> Bools:
    """Where a limit's cut is beyond this pattern's reach: what the point uses of the device that helps it most."""
    fleet, layout, needed = master.setting.problem.fleet, master.setting.controls, np.zeros_like(pattern)
    cuts = master.cuts.take(master.cuts.limit != LOSSES)
    steps = master.slices.steps[cuts.slice]
    reach = np.hypot(cuts.slope[layout.p], cuts.slope[layout.q]) * fleet.terminals.rating_kva
    levers = slice(layout.powers.stop, None)
    least = cuts.at_zero + (np.minimum(cuts.slope[levers], 0) * layout.highest[levers][:, steps]).sum(axis=0)
    is_on, used = pattern[: len(reach), steps], used_pattern(point)
    reach, helps = (reach * is_on).sum(axis=0), reach * (used[: len(reach), steps] & ~is_on)
    for cut in np.flatnonzero((least > reach) & helps.any(axis=0)):
        own = fleet.converters.device == fleet.terminals.device[helps[:, cut].argmax()]
        needed[own, steps[cut]] = used[own, steps[cut]]
    return needed


def _own_view(master: Master, point: Point) -> DevicePrices:
    """The network's prices about the point, with its whole curvature. The program minds charge and starts itself."""
    setting, prices, steps = master.setting, point.prices, point.slices.steps
    curvature, layout = np.maximum(setting.curvature.whole[:, steps], prices.curvature), setting.controls
    power_kva = point.controls[layout.p] + 1j * point.controls[layout.q]
    per_kva = prices.per_kva - 2 * prices.loss_price * (curvature - prices.curvature) * power_kva
    per_cell_kw = np.broadcast_to(-setting.problem.cell_price[steps], prices.per_cell_kw.shape)
    return DevicePrices(per_kva, 0 * prices.per_on, curvature, per_cell_kw, 0 * per_cell_kw, prices.loss_price)


class _CostTable:
    """Each mode of each step's main slice, at some powers of its cells. Arrays are (knots, modes)."""

    def __init__(self, master: Master, point: Point, main: Ints) -> None:
        hardware, chosen = master.setting.hardware, np.flatnonzero(np.isin(master.modes.slice, main))
        self.modes = modes = master.modes.take(chosen)
        self.steps, self.idle_kw = master.slices.steps[modes.slice], hardware.idle_kw[modes.battery]
        moving = np.flatnonzero(modes.highest_cell_kw > modes.lowest_cell_kw)
        self.ends_kw = np.array([modes.lowest_cell_kw, modes.highest_cell_kw])
        if len(moving):
            ends_kw = np.array([quote.points.cell_kw[chosen[moving]] for quote in master.extremes])
            self.ends_kw[:, moving] = self.idle_kw[moving] + (1 - 1e-5) * (ends_kw - self.idle_kw[moving])
        shares = np.arange(-_KNOTS, _KNOTS + 1)[:, None] / _KNOTS
        knots_kw = (self.idle_kw + np.abs(shares) * (np.where(shares < 0, *self.ends_kw) - self.idle_kw))[:, moving]
        tried = modes.take(np.concatenate([np.arange(len(modes)), np.tile(moving, len(shares))]))
        tried.lowest_cell_kw[len(modes) :] = tried.highest_cell_kw[len(modes) :] = knots_kw.ravel()
        quote = cheapest_points(hardware, tried, _own_view(master, point))
        self.points: OperatingPoints = quote.points.take(slice(len(modes)))
        self.costs = np.tile(quote.cost[: len(modes)], (len(shares), 1))
        self.costs[:, moving] = quote.cost[len(modes) :].reshape(knots_kw.shape)

    def is_flat_out(self, device: int, cell_kw: Floats) -> Bools:
        """Whether each power is within one move of the most that any mode can charge or discharge."""
        ends_kw = (1 - 1 / _MOST_MOVES) * self.ends_kw[:, self.modes.device == device]
        return (cell_kw < ends_kw.min()) | (cell_kw > ends_kw.max())

    def at(self, modes: Ints, swing_kw: Floats) -> Floats:
        """The costs (modes, swings) with the cells this far from idling."""
        below_kw, above_kw = np.abs(self.ends_kw[:, modes] - self.idle_kw[modes])[..., None]
        place = _KNOTS * (1 + swing_kw / np.maximum(np.where(swing_kw < 0, below_kw, above_kw), 1e-12))
        knot = np.clip(place, 0, 2 * _KNOTS - 1).astype(np.intp)
        left, right = (np.minimum(self.costs[knot + side, modes[:, None]], 1e100) for side in (0, 1))
        costs = left + (place - knot) * (right - left)
        # With no terminal, the DC-DC converter only drains the cells, which no program needs.
        is_drain = (self.modes.dcdc_on & ~self.modes.connected)[modes, None]
        return np.where((np.abs(place - _KNOTS) <= _KNOTS + 1e-9) & (costs < 1e50) & ~is_drain, costs, np.inf)


class _DeviceProgram:
    """One device's levels of charge lie on a grid that drifts as an idle battery does, so that idling is exact."""

    def __init__(self, master: Master, point: Point, table: _CostTable, device: int, held: Bools) -> None:
        setting, self._table, self._held = master.setting, table, held
        self._problem, hardware, batteries = setting.problem, setting.hardware, setting.problem.fleet.batteries
        self._modes, battery = np.flatnonzero(table.modes.device == device), int(hardware.battery[device])
        filled = hardware.filled[:, device]
        self._terminals, self._states = hardware.terminal[filled, device], table.points.on[filled][:, self._modes] > 0.5
        self._swings_kw, self._level_costs = np.zeros(1), np.zeros((self._problem.steps, 1))
        self._first_level = 0
        if battery < len(batteries):
            self._states = np.vstack([self._states, table.modes.dcdc_on[self._modes]])
            drift_kw = np.where(held, point.cell_kw[battery, point.main_slices], hardware.idle_kw[battery])
            self._lay_grid(point.soc_kwh[battery], battery, drift_kw, 1e3 * setting.top_price * setting.unit_kw)

    def solve(self, held_states: Bools) -> Bools | None:
        """The device's converters' states in each step, or None if no way through was found."""
        fleet, steps, moves = self._problem.fleet, self._problem.steps, len(self._swings_kw) // 2
        costs, of_step = self._table.at(self._modes, self._swings_kw), self._table.steps[self._modes]
        start_cost, terminals = fleet.start_cost[self._terminals, 0], len(self._terminals)
        value = np.full((1, self._level_costs.shape[1]), np.inf)
        value[0, self._first_level] = 0
        before, trail = fleet.initially_on[self._terminals], []
        for step in range(steps):
            if self._held[step]:
                states, step_costs = held_states[:, [step]], np.where(self._swings_kw == 0, 0, np.inf)[None]
            else:
                states, step_costs = self._states[:, of_step == step], costs[of_step == step]
            starts = np.einsum("i,ijk->jk", start_cost, states[:terminals, :, None] & ~before[:, None])
            entering = value + starts[..., None] if starts.any() else value[None]
            padded = np.full((len(entering), value.shape[1] + 2 * moves), np.inf)
            padded[:, moves : moves + value.shape[1]] = entering.min(axis=1)
            # Discharging by m levels reaches level i from level i + m.
            ways = sliding_window_view(padded, value.shape[1], axis=1) + step_costs[..., None]
            trail.append((states, entering, padded, step_costs))
            value, before = ways.min(axis=1) + self._level_costs[step], states[:terminals]
        if not np.isfinite(value.min()):
            return None
        mode, level = map(int, np.unravel_index(value.argmin(), value.shape))
        chosen = np.zeros_like(held_states)
        for step, (states, entering, padded, step_costs) in reversed(list(enumerate(trail))):
            chosen[:, step], row = states[:, mode], min(mode, len(padded) - 1)
            level += int((padded[row, level : level + 2 * moves + 1] + step_costs[mode]).argmin()) - moves
            mode = int(entering[row, :, level].argmin())
        return chosen

    def _lay_grid(self, soc_kwh: Floats, battery: int, drift_kw: Floats, breach_cost: float) -> None:
        """A level that is less than one step of the grid outside the limits is allowed, but only as a last resort."""
        batteries, hours = self._problem.fleet.batteries, self._problem.step_hours
        floor_kwh, ceiling_kwh = batteries.corridor_kwh[:, battery]
        floor_kwh, ceiling_kwh = np.minimum(floor_kwh, soc_kwh[1:]), np.maximum(ceiling_kwh, soc_kwh[1:])
        swings_kw = np.abs(self._table.ends_kw[:, self._modes] - self._table.idle_kw[self._modes])
        range_kwh = max(ceiling_kwh.max() - floor_kwh.min(), 1e-3 * hours * batteries.power_kw[battery, 0])
        full_kw = max(min(swings_kw[1].max(), range_kwh / hours), 1e-3 * range_kwh / hours)
        moves = int(np.clip(_LEVELS * full_kw * hours / range_kwh, _LEAST_MOVES, _MOST_MOVES))
        self._swings_kw, level_kwh = np.arange(-moves, moves + 1) * full_kw / moves, hours * full_kw / moves
        drifted_kwh = soc_kwh[0] - hours * drift_kw.cumsum()
        floor_kwh[-1], ceiling_kwh[-1] = soc_kwh[-1], soc_kwh[-1] + level_kwh
        lowest, highest = (floor_kwh - drifted_kwh) / level_kwh, (ceiling_kwh - drifted_kwh) / level_kwh
        reach = moves * self._problem.steps
        levels = np.arange(int(np.clip(lowest.min() - 1, -reach, 0)), int(np.clip(highest.max() + 1, 0, reach)) + 1)
        beyond = np.maximum(lowest[:, None] - levels, levels - highest[:, None])
        self._level_costs = np.where(beyond > 1, np.inf, np.where(beyond > 1e-9, breach_cost * (1 + beyond), 0.0))
        self._first_level = -int(levels[0])
