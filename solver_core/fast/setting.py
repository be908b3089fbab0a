"""What every master problem of one solve has in common."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver_core.arrays import Floats
from solver_core.ccg import Round
from solver_core.clock import Clock
from solver_core.fast.curvature import LossCurvature
from solver_core.fast.modes import Hardware
from solver_core.fast.scenarios import Controls, Scenarios
from solver_core.linear.interface import LinearSolver
from solver_core.problem import Problem


@dataclass(frozen=True)
class Setting:
    """Only `scenarios` changes, and it only grows. `solver` is an empty model, from which each master takes its own.

    `premium` (steps,) is what the master pays for a kW of any cap above its price. `outside_kwh` (batteries, steps)
    is how far a battery that starts outside its limits may still be outside them at the end of each step.
    """

    problem: Problem
    solver: LinearSolver
    clock: Clock
    scenarios: Scenarios
    hardware: Hardware
    curvature: LossCurvature
    premium: Floats
    outside_kwh: Floats

    @property
    def controls(self) -> Controls:
        return self.scenarios.controls

    @cached_property
    def cap_price(self) -> Floats:
        """What the master pays for a kW of each trim: (generators, steps)."""
        return self.problem.curtailables.price + self.premium

    @cached_property
    def unit_kw(self) -> float:
        """The unit of the master's network losses."""
        return float(self.controls.highest.max(initial=0)) or 100.0

    @cached_property
    def typical_price(self) -> float:
        return float(np.maximum(np.abs(self.problem.price), self.problem.loss_price).mean())

    @cached_property
    def top_price(self) -> float:
        """The most that a kW is worth for one step, anywhere in the job."""
        problem, fleet = self.problem, self.problem.fleet
        prices = (
            problem.price,
            problem.loss_price,
            problem.offers.price,
            self.cap_price,
            fleet.batteries.wear,
            fleet.start_cost / self.unit_kw,
        )
        return max(float(np.abs(price).max(initial=0)) for price in prices)

    def round(self, lower: float = -math.inf) -> Round:
        return Round(len(self.scenarios), lower)

    def cap_premium(self, controls: Floats) -> float:
        """What the master pays for these controls' (controls, steps) caps above their true price."""
        return float((self.premium * controls[self.controls.trim]).sum())
