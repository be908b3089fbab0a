"""From the master's outer approximation to a point that meets the exact equations."""

import numpy as np

from solver_core.arrays import Floats
from solver_core.fast.device_cuts import DeviceCuts
from solver_core.fast.master import Master, Point
from solver_core.fast.second_stage import ScenarioCuts
from solver_core.results.replay import tolerance_kw

# The share of the job's gap that all cuts together may leave open, at first and at the least.
_FIRST_ACCURACY = 0.25
_FINEST_ACCURACY = 0.004
_MOST_CUT_ROUNDS = 60
_MOST_REPAIRS = 40
_MOST_POLISHES = 25
# Times the typical price. A loss that is still invented at this penalty cannot be done without.
_HIGHEST_PENALTY = 1e7


class Refiner:
    def __init__(self, master: Master, scenarios: ScenarioCuts) -> None:
        self._master, self._scenarios, self._devices = master, scenarios, DeviceCuts(master)
        self._problem = problem = master.problem
        self._accuracy = _FIRST_ACCURACY
        self._parts = 2 * len(master.converters) + len(problem.fleet.batteries) + 1
        # A tenth of what the replay allows, since a DC link adds up the errors of its parts.
        self._exact_kw = tolerance_kw(master.converters.rating_kva) / 10
        self.has_repaired = False
        self._penalty = np.zeros((len(problem.fleet.ids), problem.steps))

    def scale(self, point: Point) -> float:
        """An estimate of what the gap is a share of."""
        problem = self._problem
        arbitrage = problem.price @ (problem.fleet.batteries.power_kw * point.cell).sum(axis=0)
        return float(max(abs(point.cost), point.cost + arbitrage))

    def tolerance_kw(self, point: Point) -> Floats:
        """The error (steps,) that one part's cuts may leave."""
        problem = self._problem
        money = self._accuracy * problem.job.options.gap * self.scale(point) / (self._parts * problem.steps)
        allowed_kw = money / np.maximum(problem.loss_price, self._master.typical_price / 10)
        return np.maximum(allowed_kw, 1e-7 * self._master.unit_kw)

    def sharpen(self) -> bool:
        """Ask more of the cuts. False if they are as fine as they get."""
        coarse, self._accuracy = self._accuracy, max(self._accuracy / 4, _FINEST_ACCURACY)
        return self._accuracy < coarse

    def separate(self, point: Point) -> int:
        """Cut the point off where it is wrong. Returns the number of cuts."""
        allowed_kw, scenarios = self.tolerance_kw(point), self._scenarios
        devices = self._devices.separate(point, allowed_kw, scenarios.bend_kw)
        return devices + scenarios.separate_losses(point, allowed_kw) + scenarios.separate_limits(point)

    def converge(self) -> Point | None:
        """Solve and cut until nothing is wrong. None if the master is infeasible."""
        for _ in range(_MOST_CUT_ROUNDS):
            if (point := self._master.solve()) is None or not self.separate(point):
                return point
        return self._master.solve()

    def make_exact(self, point: Point | None) -> Point | None:
        """From a converged point with fixed binaries, one that obeys the device equations; None if none is found."""
        master = self._master
        try:
            point = point and self._remove_invented_losses(point)
            return point and self._polish(point)
        finally:
            self._penalty[:] = 0
            master.set_penalty("invented", [])
            for columns in (master.p, master.q, master.cell):
                master.release(columns)

    def _remove_invented_losses(self, point: Point) -> Point | None:
        """Where wasting power helps, the cones go slack. Penalise that, at each new point, until the cost settles."""
        settled = not self._penalise_inventions(point)
        for _ in range(_MOST_REPAIRS):
            if settled:
                break
            if self._penalty.max() > _HIGHEST_PENALTY * self._master.typical_price or not (moved := self.converge()):
                return None
            progress = abs(point.cost - moved.cost) / max(self.scale(moved), 1e-300)
            point = moved
            settled = not self._penalise_inventions(point) and progress < self._problem.job.options.gap / 200
        return point

    def _penalise_inventions(self, point: Point) -> bool:
        """Raise the penalty on each device and step that invents a loss, and move all penalties to the point."""
        master, errors = self._master, self._devices.errors(point)
        inventing = np.zeros(self._penalty.shape, dtype=bool)
        np.logical_or.at(inventing, master.converters.device, errors.cone + errors.square < -self._exact_kw)
        terminals = len(self._problem.fleet.terminals)
        np.logical_or.at(inventing, self._problem.fleet.batteries.device, errors.cell < -self._exact_kw[terminals:])
        self._penalty[inventing] = np.maximum(3 * self._penalty[inventing], master.typical_price / 10)
        if self._penalty.any():
            self.has_repaired = True
            master.set_penalty("invented", self._devices.loss_above_tangent(point, self._penalty))
        return bool(inventing.any())

    def _polish(self, point: Point) -> Point | None:
        """Newton's method by LP: with tangents at the point and a small box around it, each error is squared."""
        master = self._master
        for _ in range(_MOST_POLISHES):
            inventing = self._penalise_inventions(point)
            cuts = self._devices.separate(point, self._exact_kw) + self._scenarios.separate_limits(point)
            if not cuts and not inventing:
                return point
            radius, moved = self._radius(point), None
            while moved is None:
                if radius > 20:
                    return None
                for columns, centre in (
                    (master.p, point.power.real),
                    (master.q, point.power.imag),
                    (master.cell, point.cell),
                ):
                    master.confine(columns, centre - radius, centre + radius)
                moved, radius = master.solve(), 8 * radius
            point = moved
        return None

    def _radius(self, point: Point) -> float:
        """Room, per unit, to take up the point's errors."""
        errors, rating_kva = self._devices.errors(point), self._master.converters.rating_kva
        converters = (errors.overload + np.abs(errors.cone) + np.abs(errors.square)) / rating_kva
        cells = np.abs(errors.cell) / self._problem.fleet.batteries.power_kw
        return float(5 * max(converters.max(initial=0), cells.max(initial=0), 1e-5))
