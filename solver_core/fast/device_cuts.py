"""Tangents that bring the master's device model to the cones (11), (12), (24) and (30), from outside.

The square's tangents are those of its perspective, k·on ≥ s², so a converter that is half on pays as if it ran at
twice the power for half the time. That makes the LP relaxation nearly exact.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Bools, Floats
from solver_core.fast.master import Master, Point, Term

_FIRST_ANGLES = 8
_FIRST_SHARES = (0.3, 0.6, 0.9)
# Below this a converter is off, and its power per unit of `on` is noise.
OFF = 1e-7


@dataclass(frozen=True)
class DeviceErrors:
    """How far a point is from the device equations, in kW: (converters, steps), and (batteries, steps) for `cell`.

    `cone` and `square` are the losses that the master leaves out by its s and by its k; a negative one is invented.
    """

    overload: Floats
    cone: Floats
    square: Floats
    cell: Floats


class DeviceCuts:
    def __init__(self, master: Master) -> None:
        self._master, self._batteries = master, master.problem.fleet.batteries
        self._terminals = len(master.problem.fleet.terminals)
        converters, batteries = np.ones(master.on.shape, dtype=bool), np.ones(master.cell.shape, dtype=bool)
        terminals = converters & (np.arange(len(converters)) < self._terminals)[:, None]
        for turn in np.arange(_FIRST_ANGLES) / _FIRST_ANGLES:
            self._add_cone_cuts(terminals if turn % 0.5 else converters, np.full(converters.shape, 2 * np.pi * turn))
        self._add_cell_cuts(batteries, np.zeros(batteries.shape))
        for share in _FIRST_SHARES:
            self._add_square_cuts(converters, np.full(converters.shape, share))
            for sign in (1, -1):
                self._add_cell_cuts(batteries, np.full(batteries.shape, sign * share))

    def errors(self, point: Point, bend_kw: Floats | float = 0.0) -> DeviceErrors:
        """`bend_kw` is the network's loss for each unit of a converter's k, where the master counts it by k."""
        converters, batteries = self._master.converters, self._batteries
        size, on = np.abs(point.power), np.maximum(point.on, OFF)
        swing = point.cell - batteries.idle_share
        cell_k = point.cell**2 + swing**2 * (1 / on[self._terminals :] - 1)
        s = np.minimum(point.s, on)
        per_square_kw = converters.rating_kva * converters.c2 + bend_kw
        return DeviceErrors(
            overload=converters.rating_kva * np.maximum(size - point.on, 0),
            cone=converters.rating_kva * converters.c1 * (size - s) + per_square_kw * (size**2 - s**2) / on,
            square=per_square_kw * (s**2 / on - point.k),
            cell=batteries.power_kw * batteries.c2 * (cell_k - point.cell_k),
        )

    def separate(self, point: Point, tolerance_kw: Floats, bend_kw: Floats | float = 0.0) -> int:
        """Cut off each error above its tolerance, which broadcasts to (converters, steps). Returns how many."""
        errors, on = self.errors(point, bend_kw), np.maximum(point.on, OFF)
        tolerance_kw = np.where(point.on > OFF, tolerance_kw, np.inf)
        cone = np.maximum(errors.cone, errors.overload) > tolerance_kw
        square, cell = errors.square > tolerance_kw, errors.cell > tolerance_kw[self._terminals :]
        self._add_cone_cuts(cone, np.angle(point.power))
        self._add_square_cuts(square, np.minimum(point.s / on, 1))
        self._add_cell_cuts(cell, np.clip((point.cell - self._batteries.idle_share) / on[self._terminals :], -2, 2))
        return int(cone.sum() + square.sum() + cell.sum())

    def loss_above_tangent(self, point: Point, weight: Floats) -> list[Term]:
        """weight (devices, steps) times each modelled loss in kW, less the exact loss's tangent at the point.

        It is least where the master invents no loss and stays at the point, so as a penalty it removes invented
        losses, and repeated it leads to a local optimum of the exact equations.
        """
        master, converters, batteries = self._master, self._master.converters, self._batteries
        per_unit = weight[converters.device] * converters.rating_kva
        size = np.abs(point.power)
        slope = per_unit * (converters.c1 + 2 * converters.c2 * size) * point.power / np.maximum(size, 1e-12)
        per_cell = weight[batteries.device] * batteries.power_kw * batteries.c2
        return [
            (master.s, per_unit * converters.c1),
            (master.k, per_unit * converters.c2),
            (master.p, -slope.real),
            (master.q, -slope.imag),
            (master.cell_k, per_cell),
            (master.cell, -2 * per_cell * point.cell),
        ]

    def _add_cone_cuts(self, where: Bools, angle: Floats) -> None:
        """s ≥ p·cos φ + q·sin φ."""
        master, angle = self._master, angle[where]
        terms: list[Term] = [(master.p[where], np.cos(angle)), (master.q[where], np.sin(angle)), (master.s[where], -1)]
        master.add_rows(terms, np.zeros(len(angle)))

    def _add_square_cuts(self, where: Bools, share: Floats) -> None:
        """k ≥ 2a·s − a²·on."""
        master, share = self._master, share[where]
        terms: list[Term] = [(master.s[where], 2 * share), (master.on[where], -(share**2)), (master.k[where], -1)]
        master.add_rows(terms, np.zeros(len(share)))

    def _add_cell_cuts(self, where: Bools, swing: Floats) -> None:
        """The same for cell², in the swing away from the idle power, which is 0 when the DC-DC converter is off."""
        master, swing = self._master, swing[where]
        idle, dcdc_on = np.broadcast_to(self._batteries.idle_share, where.shape)[where], master.on[self._terminals :]
        terms: list[Term] = [
            (master.cell[where], 2 * (idle + swing)),
            (dcdc_on[where], -(swing**2)),
            (master.cell_k[where], -1),
        ]
        master.add_rows(terms, idle**2 + 2 * swing * idle)
