"""The master problem in its solver: its columns by name, the rows that cuts add, and its solutions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Bools, Complexes, Floats, Ints
from solver_core.clock import Clock
from solver_core.devices import DeviceLosses, Dispatch
from solver_core.fast.master_model import all_converters, build_master_model, power_unit_kw
from solver_core.linear.interface import Solution, open_solver
from solver_core.linear.translation import LoadedModel
from solver_core.network.feeder import LIMIT_KINDS
from solver_core.problem import Problem

# One term of a batch of rows: each row's column, and its coefficient.
Term = tuple[Ints, Floats | float]


@dataclass(frozen=True)
class Point:
    """A solution of the master. `cost` is its objective (61) and `bound` a lower bound on that, both in money.

    `on`, `power` (p + jq), `s` and `k` are (converters, steps); `cell` and `cell_k` are (batteries, steps); all are
    per unit. `power_kva` is the terminals' (terminals, steps).
    """

    values: Floats
    cost: float
    bound: float
    on: Floats
    power: Complexes
    s: Floats
    k: Floats
    cell: Floats
    cell_k: Floats
    power_kva: Complexes

    def all_on(self) -> "Point":
        """The same powers, with nothing relaxed."""
        return replace(self, on=np.ones_like(self.on), k=np.abs(self.power) ** 2)


class Master:
    """Its attributes that are named after a variable of the Pyomo model hold that variable's columns."""

    def __init__(self, problem: Problem, solver_name: str, clock: Clock) -> None:
        self.problem, self.clock = problem, clock
        self.solver = open_solver(solver_name)
        self.converters, self.unit_kw = all_converters(problem.fleet), power_unit_kw(problem)
        model, steps, batteries = build_master_model(problem), problem.steps, len(problem.fleet.batteries)
        self._loaded = loaded = LoadedModel(model, self.solver)
        self.on, self.p, self.q, self.s, self.k = (
            loaded.columns(variable, len(self.converters), steps)
            for variable in (model.on, model.p, model.q, model.s, model.k)
        )
        self.cell, self.cell_k, self.outside = (
            loaded.columns(variable, batteries, steps) for variable in (model.cell, model.cell_k, model.outside)
        )
        self.soc = loaded.columns(model.soc, batteries, steps + 1)
        self.network_loss = loaded.columns(model.network_loss, steps)
        self.excess = loaded.columns(model.excess, len(problem.feeders), len(LIMIT_KINDS), steps)
        self.typical_price = float(np.maximum(np.abs(problem.price), problem.loss_price).mean())
        # The solver's objective is in this unit, which puts its coefficients near 100 whatever the currency.
        self._money_unit = self.unit_kw * self.typical_price / 100
        self._costs, self._fixed_cost = loaded.costs(model.cost.expr)
        self._is_elastic = False
        self._penalties: dict[str, Floats] = {}
        self._pending: list[tuple[list[Term], Floats]] = []
        self._columns, self._rows = len(self._costs), loaded.rows
        self._allow_excess(False)

    def add_columns(self, count: int) -> Ints:
        """Columns of no cost that cannot be negative."""
        self._columns += count
        return self.solver.add_columns(np.zeros(count), np.full(count, np.inf))

    def add_rows(self, terms: list[Term], upper: Floats) -> Ints:
        """Σ coefficient·column ≤ upper, for each entry of `upper`. Returns the rows' numbers."""
        if len(upper):
            self._pending.append((terms, upper))
            self._rows += len(upper)
        return np.arange(self._rows - len(upper), self._rows)

    def set_row_uppers(self, rows: Ints, upper: Floats) -> None:
        self._flush()
        self.solver.set_row_uppers(rows, upper)

    def confine(self, columns: Ints, lower: Floats | float, upper: Floats | float) -> None:
        """Narrow some of the model's own bounds, in place of any earlier narrowing."""
        own = self._loaded.lower[columns], self._loaded.upper[columns]
        self.solver.set_bounds(columns.ravel(), np.clip(lower, *own).ravel(), np.clip(upper, *own).ravel())

    def fix_on(self, pattern: Bools) -> None:
        self.confine(self.on, pattern.astype(float), pattern.astype(float))

    def release(self, columns: Ints) -> None:
        self.confine(columns, -np.inf, np.inf)

    @contextmanager
    def elastic(self) -> Iterator[None]:
        """Let the limits be broken for a while."""
        before = self._is_elastic
        self._allow_excess(True)
        try:
            yield
        finally:
            self._allow_excess(before)

    def prohibitive(self, columns: Ints) -> list[Term]:
        """A penalty on these columns that no saving can match."""
        return [(columns, 1e3 * self.unit_kw * self.typical_price)]

    def set_penalty(self, name: str, terms: list[Term]) -> None:
        """Add these terms, in money, to what the solver minimises, in place of the earlier ones of that name."""
        self._penalties[name] = penalty = np.zeros_like(self._costs)
        for columns, coefficients in terms:
            penalty[columns] += coefficients
        self.solver.set_costs(np.arange(len(penalty)), sum(self._penalties.values(), self._costs) / self._money_unit)

    def solve(self) -> Point | None:
        """The LP's optimum, or None if it is infeasible. Raises OutOfTimeError."""
        self._flush()
        solution = self.solver.solve_lp(self.clock.remaining_s())
        return None if solution is None else self._point(solution)

    def solve_whole(self, gap: float, start: Point | None) -> tuple[Point | None, float]:
        """The MILP's best point to within `gap` (money), and its lower bound, which is infinite if it is infeasible."""
        self._flush()
        known = None if start is None else start.values
        solution = self.solver.solve_milp(self.on.ravel(), gap / self._money_unit, known, self.clock.remaining_s())
        if solution is None:
            return None, np.inf
        return self._point(solution), solution.bound * self._money_unit + self._fixed_cost

    def model_losses(self, point: Point) -> DeviceLosses:
        """The devices' losses as the master has them, (5), (20) and (28)."""
        converters, batteries, terminals = self.converters, self.problem.fleet.batteries, len(point.power_kva)
        loss_kw = converters.rating_kva * (converters.c0 * point.on + converters.c1 * point.s + converters.c2 * point.k)
        battery_kw = batteries.power_kw * (batteries.aux + batteries.c2 * point.cell_k)
        return DeviceLosses(loss_kw[:terminals], loss_kw[terminals:], battery_kw)

    def dispatch(self, point: Point) -> Dispatch:
        """A point with whole binaries as a schedule, with the solver's rounding taken off the ratings."""
        fleet, terminals, on = self.problem.fleet, len(point.power_kva), point.on > 0.5
        power = point.power[:terminals]
        power_kva = on[:terminals] * fleet.terminals.rating_kva * power / np.maximum(np.abs(power), 1)
        side = np.sign(fleet.batteries.starts_outside_kwh)
        soc_hours = point.values[self.soc]
        soc_hours[:, 1:] += side * point.values[self.outside]
        power_kw = fleet.batteries.power_kw
        return Dispatch(on[:terminals], power_kva, on[terminals:], power_kw * point.cell, power_kw * soc_hours)

    def _allow_excess(self, allowed: bool) -> None:
        self._is_elastic, columns = allowed, self.excess.ravel()
        self.solver.set_bounds(columns, np.zeros(len(columns)), np.full(len(columns), np.inf if allowed else 0.0))
        self.set_penalty("excess", self.prohibitive(self.excess) if allowed else [])

    def _point(self, solution: Solution) -> Point | None:
        if (values := solution.values) is None:
            return None
        power, rating_kva = values[self.p] + 1j * values[self.q], self.problem.fleet.terminals.rating_kva
        return Point(
            values=values,
            cost=float(self._costs @ values[: len(self._costs)]) + self._fixed_cost,
            bound=solution.bound * self._money_unit + self._fixed_cost,
            on=values[self.on],
            power=power,
            s=values[self.s],
            k=values[self.k],
            cell=np.clip(values[self.cell], -1, 1),
            cell_k=values[self.cell_k],
            power_kva=np.multiply(power[: len(rating_kva)], rating_kva),
        )

    def _flush(self) -> None:
        """Hand the solver all new rows in one call, since each call makes it rebuild its matrix."""
        if not self._pending:
            return
        columns, coefficients, widths = [], [], []
        for terms, upper in self._pending:
            block_columns, block = (
                np.empty((len(upper), len(terms)), dtype=np.int32),
                np.empty((len(upper), len(terms))),
            )
            for position, (column, coefficient) in enumerate(terms):
                block_columns[:, position], block[:, position] = column, coefficient
            # Every column with so small a coefficient lies between −1 and 1.
            kept = np.abs(block) > 1e-9
            columns.append(block_columns[kept])
            coefficients.append(block[kept])
            widths.append(kept.sum(axis=1))
        upper = np.concatenate([upper for _, upper in self._pending])
        starts = np.concatenate([[0], *widths]).cumsum()
        entries = (np.concatenate(coefficients), np.concatenate(columns), starts)
        self._pending = []
        self.solver.add_rows(csr_array(entries, shape=(len(upper), self._columns)), np.full(len(upper), -np.inf), upper)
