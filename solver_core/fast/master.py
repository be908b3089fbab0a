"""The master problem (61) as a linear program that grows. docs/model.md maps it to the paper.

A device runs each slice as a mixture of exact operating points, which are its columns. The network is known through
cuts, which are its rows. A limit may be broken, at a price that no saving can match.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from solver_core.arrays import Bools, Complexes, Floats, Ints, largest_of_each, matches
from solver_core.fast.charge_cuts import ChargeCuts
from solver_core.fast.formulation import Formulation, sparse_entries
from solver_core.fast.operating_points import DevicePrices, OperatingPoints, Quote, cheapest_at_each, cheapest_points
from solver_core.fast.point import Point
from solver_core.fast.scenarios import Cuts
from solver_core.fast.setting import Setting
from solver_core.fast.slices import Slices
from solver_core.fast.trims import Trims
from solver_core.linear.interface import LpSolution
from solver_core.network.grid import LOSSES

# The master's excesses are in per cent, which brings a limit's row near the scale of the others.
_PER_CENT = 100.0
# A per cent of excess costs this many times the largest control at the highest price.
_EXCESS_PRICE = 1e3
# Beside each device's best new point, its other modes' are added if they gain this share as much.
_RUNNER_UP = 0.5


@dataclass(frozen=True)
class WarmStart:
    """What a master passes on to a narrower one: its slices, what it has learnt of each, and its last prices.

    A master that is given `charge_cuts`, even none, looks for more. `trimmed` (generators, slices) are the caps set.
    """

    slices: Slices
    points: OperatingPoints | None
    cuts: Cuts
    prices: list[DevicePrices]
    charge_cuts: ChargeCuts | None = None
    trimmed: Bools | None = None


class Master:
    """With `hurried`, a battery outside its limits returns before all else. With `feasibility`, only excess costs."""

    def __init__(
        self, setting: Setting, slices: Slices, warm_start: WarmStart, hurried: bool = False, feasibility: bool = False
    ) -> None:
        self.setting, self.slices, self._problem = setting, slices, setting.problem
        self._hardware, self._solver = setting.hardware, setting.solver.another()
        self.modes, self._counts_money = setting.hardware.modes(slices), float(not feasibility)
        self._lp = Formulation(setting, slices, self._solver, self._counts_money, hurried)
        self._trims = Trims(setting, self._lp, self._solver, slices.steps, self._counts_money)
        self._control_units = setting.controls.highest[:, slices.steps]
        self._excess_cost = 1.0 if feasibility else _EXCESS_PRICE * setting.unit_kw * setting.top_price / self._lp.money
        self.margins = np.zeros((self._problem.grid.limits.groups, len(slices)))
        self._excess_columns = np.full(self.margins.shape, -1)
        self._extra: tuple[Complexes, Floats] | None = None
        self._has_extremes = not len(self._problem.fleet.batteries)
        self._points: OperatingPoints | None = None
        self._point_columns = self._cut_rows = np.zeros(0, dtype=np.intp)
        self.cuts = warm_start.cuts.take(slice(0))
        self.charge_cuts = None if warm_start.charge_cuts is None else ChargeCuts.none(self._problem.steps)
        self._inherit(warm_start)

    @property
    def has_cut(self) -> Bools:
        """(groups, slices)."""
        return self._excess_columns >= 0

    @property
    def size(self) -> int:
        """How many points and cuts it has."""
        return len(self._point_columns) + len(self.cuts) + (0 if self.charge_cuts is None else len(self.charge_cuts))

    def solve(self) -> Point | None:
        """The LP's optimum, or None if the batteries cannot keep their charge. Raises OutOfTimeError."""
        solution = self._solver.solve_lp(self.setting.clock.remaining_s())
        if solution is None and not self._has_extremes:
            self._has_extremes = True
            for quote in self.extremes:
                self._add_cheapest(quote)
            return self.solve()
        if solution is None:
            return None
        return self.solve() if self._add_trims(solution) else self._point(solution)

    @cached_property
    def extremes(self) -> list[Quote]:
        """Each mode's points that charge, and that discharge, as hard as it can."""
        none, hardware = np.zeros((len(self._problem.fleet.terminals), len(self.slices))), self._hardware
        per_cell_kw = np.ones((len(hardware.wear), len(self.slices)))
        prices = [
            DevicePrices(none + 0j, none, none, side * per_cell_kw, 0 * per_cell_kw, 0 * per_cell_kw[0], 0.0)
            for side in (1, -1)
        ]
        curvature = self.setting.curvature.per_square[:, self.slices.steps]
        return cheapest_at_each(hardware, self.modes, [replace(each, curvature=curvature) for each in prices])

    def add_better_points(self, point: Point, worthwhile: float) -> float:
        """Add the points that would each save more than `worthwhile`. Returns the most that all could save together.

        So the LP's objective less that is a lower bound, whatever points it has.
        """
        if not len(self.modes):
            return 0.0
        quote, at = cheapest_points(self._hardware, self.modes, point.prices), (self.modes.device, self.modes.slice)
        saving, most = point.device_costs[at] - quote.cost, np.zeros_like(point.device_costs)
        np.maximum.at(most, at, point.device_costs[at] - quote.bound)
        self._add_points(quote.points.take((saving > worthwhile) & (saving >= _RUNNER_UP * most[at])))
        by_step = np.zeros(self._problem.steps)
        np.maximum.at(by_step, self.slices.steps, most.sum(axis=0) - point.slice_costs)
        return float(by_step.sum())

    def add_cuts(self, cuts: Cuts) -> None:
        """at_zero·(the slice's share) + slope·controls ≤ the slice's losses, or its group's excess less its margin."""
        if not len(cuts):
            return
        lp, of_limit, at = self._lp, cuts.limit != LOSSES, self._groups(cuts)
        missing = np.zeros(self.margins.shape, dtype=bool)
        missing[at] = self._excess_columns[at] < 0
        if count := int(missing.sum()):
            costs = np.full(count, self._excess_cost)
            self._excess_columns[missing] = self._solver.add_columns(costs, np.zeros(count), np.full(count, np.inf))
        bounded = lp.network_loss[cuts.slice]
        bounded[of_limit] = self._excess_columns[at]
        columns = np.vstack([np.vstack([lp.controls, self._trims.columns, lp.share])[:, cuts.slice], bounded])
        values = np.vstack([self._coefficients(cuts), -np.ones(len(cuts))]) * (columns >= 0)
        matrix = csr_array(sparse_entries(columns, values), shape=(len(cuts), int(columns.max()) + 1))
        rows = self._solver.add_rows(matrix, np.full(len(cuts), -np.inf), self._cut_uppers(cuts))
        self.cuts, self._cut_rows = self.cuts.joined(cuts), np.append(self._cut_rows, rows)

    def add_charge_cuts(self, cuts: ChargeCuts) -> None:
        if len(cuts) and self.charge_cuts is not None:
            matrix = csr_array(self._lp.charge_entries(cuts), shape=(len(cuts), self._lp.columns))
            self._solver.add_rows(matrix, np.full(len(cuts), -np.inf), cuts.most)
            self.charge_cuts = self.charge_cuts.joined(cuts)

    def retire(self, chosen: Bools) -> None:
        """Drop some of `cuts`."""
        self._solver.set_row_uppers(self._cut_rows[chosen], np.full(chosen.sum(), np.inf))
        self.cuts, self._cut_rows = self.cuts.take(~chosen), self._cut_rows[~chosen]

    def set_margins(self, margins: Floats) -> None:
        """(groups, slices). Only for a master with one slice to a step."""
        before, self.margins = self._cut_uppers(self.cuts), margins
        moved = (uppers := self._cut_uppers(self.cuts)) != before
        self._solver.set_row_uppers(self._cut_rows[moved], uppers[moved])

    def set_extra_prices(self, per_kva: Complexes, per_cell_kw: Floats) -> None:
        """Add these, shaped as in DevicePrices, to what the LP minimises, in place of any earlier ones."""
        self._extra = per_kva, per_cell_kw
        if self._points is not None:
            self._solver.set_costs(self._point_columns, self._costs(self._points, with_extra=True) / self._lp.money)

    def warm_start(self, point: Point) -> WarmStart:
        """Points that are far from being of use at these prices are left behind."""
        points = self._points
        if points is not None:
            regret = self._value(points, point.prices) - point.device_costs[points.device, points.slice]
            kept_kw = self._problem.fleet.terminals.rating_kva.max() / 1e3
            points = points.take(regret < kept_kw * self.setting.typical_price)
        trimmed = point.controls[self.setting.controls.trim] > 0
        return WarmStart(self.slices, points, self.cuts, [point.prices], self.charge_cuts, trimmed)

    def _coefficients(self, cuts: Cuts) -> Floats:
        """Of each control, and then of the share, in each cut's row."""
        scale = np.where(cuts.limit != LOSSES, _PER_CENT, 1 / self.setting.unit_kw)
        return scale * np.vstack([cuts.slope * self._control_units[:, cuts.slice], cuts.at_zero])

    def _add_trims(self, solution: LpSolution) -> bool:
        """Returns whether any would lower this solution's cost."""
        if not len(self._problem.curtailables):
            return False
        duals, trim = solution.duals[self._cut_rows], self.setting.controls.trim
        binding = self.cuts.take(duals != 0)
        chosen = self._trims.worthwhile(binding.slice, self._coefficients(binding)[:-1][trim], duals[duals != 0])
        own = np.isin(self.cuts.slice, np.flatnonzero(chosen.any(axis=0)))
        cuts = self.cuts.take(own)
        self._trims.add(chosen, cuts.slice, self._coefficients(cuts)[:-1][trim], self._cut_rows[own])
        return bool(chosen.any())

    def _inherit(self, warm_start: WarmStart) -> None:
        slices, hardware = self.slices, self._hardware
        if warm_start.trimmed is not None:
            no_cuts = self.cuts.slice, self.cuts.slope[self.setting.controls.trim], self._cut_rows
            self._trims.add(warm_start.trimmed[:, slices.parent], *no_cuts)
        own, theirs = matches(slices.parent, warm_start.cuts.slice)
        self.add_cuts(replace(warm_start.cuts.take(theirs), slice=own))
        if warm_start.charge_cuts is not None:
            self.add_charge_cuts(warm_start.charge_cuts)
        if warm_start.points is not None:
            own, theirs = matches(slices.parent, warm_start.points.slice)
            points = replace(warm_start.points.take(theirs), slice=own)
            on = self._states(points, np.ones(len(own)), np.arange(len(own)), len(own))
            is_own = self._problem.fleet.converters.device[:, None] == points.device
            clashes = (slices.must[:, own] & (on < 1)) | (~slices.may[:, own] & (on > 0))
            if slices.ranges is not None:
                before = warm_start.slices.take(slices.parent).ranges
                clashes |= before is None or (slices.ranges != before).any(axis=(0, 1))[:, own]
            self._add_points(points.take(~(clashes & is_own).any(axis=0)))
        if len(self.modes) and warm_start.prices:
            for quote in cheapest_at_each(
                hardware, self.modes, [each.take(slices.parent) for each in warm_start.prices]
            ):
                self._add_cheapest(quote)

    def _add_cheapest(self, quote: Quote) -> None:
        best = largest_of_each(self.modes.device * len(self.slices) + self.modes.slice, -quote.cost)
        self._add_points(quote.points.take(best[np.isfinite(quote.cost[best])]))

    def _add_points(self, points: OperatingPoints) -> None:
        if count := len(points):
            entries = csc_array(self._lp.point_entries(points), shape=(self._lp.rows, count))
            costs = self._costs(points, with_extra=True) / self._lp.money
            # A share never reaches 2, but with a bound the dual simplex method can take a new column in its stride.
            columns = self._solver.add_columns(costs, np.zeros(count), np.full(count, 2.0), entries)
            self._points = points if self._points is None else self._points.joined(points)
            self._point_columns = np.append(self._point_columns, columns)

    def _own_prices(self, with_extra: bool) -> DevicePrices:
        """The objective's, before any dual."""
        problem, steps = self._problem, self.slices.steps
        none = np.zeros((len(problem.fleet.terminals), len(steps)))
        per_kva, per_cell_kw = self._extra if with_extra and self._extra else (none + 0j, 0.0)
        per_cell_kw = per_cell_kw - self._counts_money * np.tile(
            problem.cell_price[steps], (len(self._hardware.wear), 1)
        )
        curvature, loss_price = (
            self.setting.curvature.per_square[:, steps],
            self._counts_money * problem.loss_price[steps],
        )
        return DevicePrices(per_kva, none, curvature, per_cell_kw, 0 * per_cell_kw, loss_price, self._counts_money)

    def _costs(self, points: OperatingPoints, with_extra: bool) -> Floats:
        return self._value(points, self._own_prices(with_extra))

    def _value(self, points: OperatingPoints, prices: DevicePrices) -> Floats:
        hardware, where = self._hardware, points.slice
        at, battery = (hardware.terminal[:, points.device], where), hardware.battery[points.device]
        value = ((prices.per_kva[at].conj() * points.power_kva).real + prices.per_on[at] * points.on).sum(axis=0)
        value += prices.per_cell_kw[battery, where] * points.cell_kw
        value += prices.per_connected[battery, where] * points.connected
        value += prices.wear * hardware.wear[battery] * points.discharge_kw
        return value + prices.loss_price[where] * (points.loss_kw + points.curved_kw)

    def _states(self, points: OperatingPoints, shares: Floats, places: Ints, size: int) -> Floats:
        """The sum of the points' converters' states, by their shares, in each of some places: (converters, size)."""
        hardware, terminals = self._hardware, len(self._problem.fleet.terminals)
        on = np.zeros((terminals + len(hardware.wear), size))
        np.add.at(on, (hardware.terminal[:, points.device], places), shares * points.on)
        np.add.at(on, (terminals + hardware.battery[points.device], places), shares * points.dcdc_on)
        return on[:-1]

    def _groups(self, cuts: Cuts) -> tuple[Ints, Ints]:
        """The group and slice of each cut that is a limit's."""
        of_limit = cuts.limit != LOSSES
        return self._problem.grid.limits.group[cuts.limit[of_limit]], cuts.slice[of_limit]

    def _cut_uppers(self, cuts: Cuts) -> Floats:
        uppers = np.zeros(len(cuts))
        uppers[cuts.limit != LOSSES] = -_PER_CENT * self.margins[self._groups(cuts)]
        return uppers

    def _point(self, solution: LpSolution) -> Point:
        lp, values, problem, count = self._lp, solution.values, self._problem, len(self.slices)
        share, loss_price = np.maximum(values[lp.share], 0), problem.loss_price[self.slices.steps]
        per_share = np.divide(1, share, out=np.zeros(count), where=share > 1e-7)
        on, cell_kw = np.zeros((len(self.slices.must), count)), np.zeros((len(self._hardware.wear), count))
        network_kw, (cost, loss_cost) = self.setting.unit_kw * values[lp.network_loss], (lp.own_cost(values), 0.0)
        cost += self._trims.cost(values)
        per_unit = np.clip(np.vstack([values[lp.controls], self._trims.values(values)]) * per_share, -1, 1)
        if self._points is not None:
            used = np.flatnonzero(values[self._point_columns] > 0)
            points, shares = self._points.take(used), values[self._point_columns[used]]
            on = self._states(points, shares, points.slice, count)
            np.add.at(cell_kw, (self._hardware.battery[points.device], points.slice), shares * points.cell_kw)
            cost += float(shares @ self._costs(points, with_extra=False))
            loss_cost = float(shares @ (loss_price[points.slice] * (points.loss_kw + points.curved_kw)))
        excess = np.where(self._excess_columns < 0, 0.0, values[self._excess_columns] / _PER_CENT)
        binding = (self.cuts.limit != LOSSES) & (np.abs(solution.duals[self._cut_rows]) > 1e-7)
        return Point(
            slices=self.slices,
            share=np.where(per_share > 0, share, 0.0),
            controls=np.where(np.abs(per_unit) > 1e-9, per_unit, 0.0) * self._control_units,
            on=on * per_share,
            cell_kw=cell_kw[:-1] * per_share,
            network_kw=network_kw * per_share,
            excess=excess * per_share,
            binding=self.cuts.take(binding),
            soc_kwh=lp.soc_kwh(values),
            connected=lp.connected(values),
            starts=lp.starts(values),
            cost=float(cost),
            loss_cost=float(loss_cost + loss_price @ network_kw),
            penalty=float(_PER_CENT * self._excess_cost * lp.money * excess.sum()),
            room_price=float(-_PER_CENT * lp.money * solution.duals[self._cut_rows[binding]].sum()),
            objective=solution.objective * lp.money,
            prices=lp.device_prices(solution.duals, self._own_prices(with_extra=True)),
            device_costs=lp.money * solution.duals[lp.mixture_rows],
            slice_costs=lp.money * np.maximum(solution.reduced_costs[lp.share], 0),
        )
