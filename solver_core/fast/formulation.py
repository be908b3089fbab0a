"""The master's fixed columns and rows, and where an operating point enters them."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Floats, Ints
from solver_core.fast.charge_cuts import ChargeCuts
from solver_core.fast.operating_points import DevicePrices, OperatingPoints
from solver_core.fast.setting import Setting
from solver_core.fast.slices import Slices
from solver_core.linear.interface import LinearSolver

# One term of a family of rows: the rows, the columns and the coefficients, which broadcast together.
Term = tuple[Ints, Ints, Floats | float]
# A kWh outside a battery's limits for one step costs this many times the highest price.
_HURRY = 30.0


def sparse_entries(places: Ints, values: Floats) -> tuple[Floats, Ints, Ints]:
    """From (terms, lines) to a compressed matrix's data, indices and pointers.

    Every column with a coefficient as small as those left out lies between −2 and 2.
    """
    kept = np.abs(values.T) > 1e-9
    return values.T[kept], places.T[kept], np.append(0, kept.sum(axis=1).cumsum())


class Formulation:
    """Controls are per unit of their highest, the charge is in hours at full power, and costs are in units of `money`.

    Attributes that name a variable hold its columns, and those that end in `_rows` hold rows. `controls` has all but
    the trims.
    """

    def __init__(
        self, setting: Setting, slices: Slices, solver: LinearSolver, counts_money: float, hurried: bool
    ) -> None:
        self._setting, self._problem, self._slices = setting, setting.problem, slices
        self._fleet, self._hardware, self._counts_money = setting.problem.fleet, setting.hardware, counts_money
        # This puts the coefficients near 100, whatever the currency.
        self.money = setting.unit_kw * setting.typical_price / 100
        self._columns: list[Floats] = []
        self._sides: list[Floats] = []
        self._terms: list[Ints | Floats] = []
        self.columns = self.rows = 0

        self._add_shares()
        self._add_controls()
        self._add_network_losses()
        self._add_charge_balance(hurried)
        self._add_starts()
        self._add_connections()

        costs, lower, upper = np.hstack(self._columns)
        self._costs = costs.copy()
        self._costs[self._outside] = 0
        solver.add_columns(costs / self.money, lower, upper)
        rows, columns, values = np.hstack(self._terms)
        matrix = csr_array((values, (rows.astype(int), columns.astype(int))), shape=(self.rows, len(costs)))
        matrix.eliminate_zeros()
        solver.add_rows(matrix, *np.hstack(self._sides))

    def point_entries(self, points: OperatingPoints) -> tuple[Floats, Ints, Ints]:
        hardware, fleet, steps = self._hardware, self._fleet, self._slices.steps[points.slice]
        terminal, battery = hardware.terminal[:, points.device], hardware.battery[points.device]
        power = points.power_kva / fleet.terminals.rating_kva[terminal, 0]
        rows = [self.mixture_rows[points.device, points.slice][None], *self._power_rows[:, terminal, points.slice]]
        values = [np.ones((1, len(points))), power.real, power.imag]
        if len(fleet.batteries):
            has_battery, battery = battery < len(fleet.batteries), np.minimum(battery, len(fleet.batteries) - 1)
            rows.append(self._charge_rows[battery, steps][None])
            values.append((has_battery * points.cell_kw * self._hours_per_kw[battery, 0])[None])
            rows.append(self._connection_rows[battery, steps][None])
            values.append(points.connected[None])
        if len(self._starters):
            rows.append(self._on_rows[terminal, steps])
            values.append(points.on * (rows[-1] >= 0))
        return sparse_entries(np.vstack(rows), np.vstack(values))

    def device_prices(self, duals: Floats, own: DevicePrices) -> DevicePrices:
        """The objective's own prices, and what the rows add to them."""
        duals, steps = np.append(duals * self.money, 0.0), self._slices.steps
        per_p, per_q = duals[self._power_rows] / self._fleet.terminals.rating_kva
        per_cell_kw = own.per_cell_kw.copy()
        per_cell_kw[:-1] -= (duals[self._charge_rows] * self._hours_per_kw)[:, steps]
        per_connected = own.per_connected.copy()
        per_connected[:-1] -= duals[self._connection_rows][:, steps]
        per_on = -duals[self._on_rows][:, steps]
        return replace(
            own,
            per_kva=own.per_kva - per_p - 1j * per_q,
            per_on=per_on,
            per_cell_kw=per_cell_kw,
            per_connected=per_connected,
        )

    def charge_entries(self, cuts: ChargeCuts) -> tuple[Floats, Ints, Ints]:
        columns, values = (
            [self._soc[cuts.battery].T, self._connected[cuts.battery].T],
            [cuts.per_soc, cuts.per_connected],
        )
        device = self._fleet.batteries.device[cuts.battery]
        for terminal, is_filled in zip(
            self._hardware.terminal[:, device], self._hardware.filled[:, device], strict=True
        ):
            columns += [self._on[terminal].T, self._starts[terminal].T]
            counts = is_filled & self._fleet.is_leader[terminal]
            values += [cuts.per_on * counts, cuts.per_start * counts]
        return sparse_entries(np.vstack(columns), np.vstack(values))

    def starts(self, values: Floats) -> Floats:
        return np.where(self._starts < 0, 0.0, values[self._starts])

    def connected(self, values: Floats) -> Floats:
        return values[self._connected]

    def own_cost(self, values: Floats) -> float:
        """In money, of all but the operating points."""
        return float(self._costs @ values[: len(self._costs)])

    def soc_kwh(self, values: Floats) -> Floats:
        batteries, hours = self._fleet.batteries, values[self._soc]
        hours[:, 1:] += np.sign(batteries.starts_outside_kwh) * values[self._outside]
        return hours * batteries.power_kw

    def _add_shares(self) -> None:
        """A step's slices share it, and each device's operating points share each slice."""
        self.share = self._add_columns(np.zeros(len(self._slices)), 0.0, 2.0)
        self._add_terms((self._add_rows(np.ones(self._problem.steps))[self._slices.steps], self.share, 1.0))
        self.mixture_rows = self._add_rows(np.zeros((len(self._fleet.ids), len(self._slices))))
        self._add_terms((self.mixture_rows, self.share, -1.0))

    def _add_controls(self) -> None:
        """A terminal's P and Q are its points' mean. An offer is paid for, and has its slice's share of its range."""
        layout, steps, offers = self._setting.controls, self._slices.steps, self._problem.offers
        offer_kw = offers.max_kw[:, steps]
        powers = self._add_columns(np.zeros((layout.powers.stop, len(steps))), -2.0, 2.0)
        bought = self._add_columns(offers.price[:, steps] * offer_kw, 0.0, 1.0 * (offer_kw > 0))
        self.controls = np.vstack([powers, bought])
        self._power_rows = self._add_rows(np.zeros(powers.shape)).reshape(2, len(powers) // 2, len(steps))
        self._add_terms((self._power_rows.reshape(powers.shape), powers, -1.0))
        offer, where = np.nonzero((offer_kw > 0) & (np.bincount(steps)[steps] > 1))
        rows = self._add_rows(np.zeros(len(where)), at_most=True)
        self._add_terms((rows, bought[offer, where], 1.0), (rows, self.share[where], -1.0))

    def _add_network_losses(self) -> None:
        """η in (64), less the curvature that the operating points pay. Cuts bound it from below."""
        setting, steps = self._setting, self._slices.steps
        most_curved_kw = (setting.curvature.per_square * self._fleet.terminals.rating_kva**2).sum(axis=0)[steps]
        costs = self._problem.loss_price[steps] * setting.unit_kw
        self.network_loss = self._add_columns(costs, -most_curved_kw / setting.unit_kw, np.inf)

    def _add_charge_balance(self, hurried: bool) -> None:
        """(42), (44) and (45). After step t the charge is soc[t + 1], plus outside[t] on the side where it began."""
        batteries, steps, step_hours = self._fleet.batteries, self._problem.steps, self._problem.step_hours
        power_kw, side = batteries.power_kw, np.sign(batteries.starts_outside_kwh)
        self._hours_per_kw = step_hours / power_kw
        lower, upper = batteries.soc_bounds_kwh()
        self._soc = self._add_columns(np.zeros_like(lower), lower / power_kw, upper / power_kw)
        hurry = hurried * _HURRY * self._setting.top_price / self._hours_per_kw * np.ones(steps)
        self._outside = self._add_columns(hurry, 0.0, self._setting.outside_kwh / power_kw)
        rows = self._charge_rows = self._add_rows(np.zeros((len(batteries), steps)))
        self._add_terms((rows, self._soc[:, 1:], 1.0), (rows, self._soc[:, :-1], -1.0))
        self._add_terms((rows, self._outside, side), (rows[:, 1:], self._outside[:, :-1], -side))
        has_wish = ~np.isnan(batteries.soc_final_kwh)
        free = np.flatnonzero(batteries.final_is_free & has_wish)
        misses = self._add_columns(np.tile(2 * steps * hurry[free, 0], (2, 1)), 0.0, np.inf)
        rows = self._add_rows((batteries.soc_final_kwh / power_kw)[free, 0])
        self._add_terms((rows, self._soc[free, -1], 1.0), (rows, misses[0], 1.0), (rows, misses[1], -1.0))
        cyclic = np.flatnonzero(~batteries.final_is_free & ~has_wish)
        rows = self._add_rows(np.zeros(len(cyclic)))
        self._add_terms((rows, self._soc[cyclic, -1], 1.0), (rows, self._soc[cyclic, 0], -1.0))

    def _add_starts(self) -> None:
        """on[t] − on[t − 1] ≤ start[t], for each terminal whose starts cost something. Other places hold −1."""
        fleet, steps = self._fleet, self._problem.steps
        self._starters = starters = np.flatnonzero(fleet.start_cost)
        self._on, self._starts, self._on_rows = np.full((3, len(fleet.terminals), steps), -1)
        self._on[starters] = on = self._add_columns(np.zeros((len(starters), steps)), -1.0, 2.0)
        self._starts[starters] = self._add_columns(np.tile(fleet.start_cost[starters], steps), 0.0, 2.0)
        self._on_rows[starters] = self._add_rows(np.zeros(on.shape))
        rows = self._add_rows(fleet.initially_on[starters] * (np.arange(steps) == 0) * 1.0, at_most=True)
        self._add_terms((self._on_rows[starters], on, -1.0), (rows, self._starts[starters], -1.0))
        self._add_terms((rows, on, 1.0), (rows[:, 1:], on[:, :-1], -1.0))

    def _add_connections(self) -> None:
        """The share of each step for which each battery is connected, which only ChargeCuts need."""
        shape = (len(self._fleet.batteries), self._problem.steps)
        self._connected = self._add_columns(np.zeros(shape), -1.0, 2.0)
        self._connection_rows = self._add_rows(np.zeros(shape))
        self._add_terms((self._connection_rows, self._connected, -1.0))

    def _add_columns(self, costs: Floats, lower: Floats | float, upper: Floats | float) -> Ints:
        self._columns.append(np.array(np.broadcast_arrays(self._counts_money * costs, lower, upper)).reshape(3, -1))
        self.columns += costs.size
        return np.arange(self.columns - costs.size, self.columns).reshape(costs.shape)

    def _add_rows(self, sides: Floats, at_most: bool = False) -> Ints:
        self._sides.append(np.array([sides - (np.inf if at_most else 0.0), sides]).reshape(2, -1))
        self.rows += sides.size
        return np.arange(self.rows - sides.size, self.rows).reshape(sides.shape)

    def _add_terms(self, *terms: Term) -> None:
        self._terms += [np.array(np.broadcast_arrays(*term), dtype=float).reshape(3, -1) for term in terms]
