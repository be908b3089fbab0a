"""A solution of the master."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Bools, Floats, Ints, largest_of_each
from solver_core.fast.operating_points import DevicePrices
from solver_core.fast.scenarios import Cuts
from solver_core.fast.slices import Slices


@dataclass(frozen=True)
class Point:
    """Each slice takes a `share` of its step. The next five are what holds while it lasts, with a column for each.

    `on` is by converter, `cell_kw` by battery and `excess` by group of limits. `network_kw` is the network's losses
    less their curvature. `binding` are the limits' cuts that shape the solution, `soc_kwh` is (batteries, steps + 1),
    and `connected` (batteries, steps) and `starts` (terminals, steps) are as in ChargeCuts.

    In money: `cost` is the objective (61), of which `loss_cost` is losses; `penalty` is the price of the excess;
    `room_price` is what a unit of room under every limit would cost; and `objective` is all that the LP minimised.
    At its `prices`, each device costs `device_costs` (devices, slices), and a
    slice with no share costs `slice_costs` more than its step does.
    """

    slices: Slices
    share: Floats
    controls: Floats
    on: Floats
    cell_kw: Floats
    network_kw: Floats
    excess: Floats
    binding: Cuts
    soc_kwh: Floats
    connected: Floats
    starts: Floats
    cost: float
    loss_cost: float
    penalty: float
    room_price: float
    objective: float
    prices: DevicePrices
    device_costs: Floats
    slice_costs: Floats

    @property
    def live(self) -> Ints:
        return np.flatnonzero(self.share)

    @property
    def scale(self) -> float:
        """An estimate of what the gap is a share of."""
        return max(abs(self.cost), self.loss_cost)

    @property
    def main_slices(self) -> Ints:
        """Each step's largest."""
        return largest_of_each(self.slices.steps, self.share)

    @property
    def is_limited(self) -> Bools:
        """By step: whether a limit binds."""
        limited = np.zeros(self.soc_kwh.shape[1] - 1, dtype=bool)
        limited[self.slices.steps[self.binding.slice[self.share[self.binding.slice] > 0]]] = True
        return limited

    def by_step(self, values: Floats) -> Floats:
        """The mean over each step, of values with a column for each slice."""
        means = np.zeros((len(values), self.soc_kwh.shape[1] - 1))
        np.add.at(means.T, self.slices.steps, (values * self.share).T)
        return means
