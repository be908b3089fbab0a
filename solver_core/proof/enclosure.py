"""What a proof needs of any network: a region that holds a power flow for every point of a set."""

from typing import Protocol, Self

import numpy as np

from solver_core.arrays import Bools, Floats, Ints
from solver_core.network.flow import Flow
from solver_core.network.slopes import Gradient
from solver_core.proof.nodal import enclosure as nodal
from solver_core.proof.radial import enclosure as radial
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import ErrorSet


class Remainders(Protocol):
    @property
    def exists(self) -> Bools:
        """The cases that have a region. Nothing is proved of any other."""

    def remainder_range(self, centre: Flow, slopes: Gradient, meters: Ints, weights: Floats) -> Floats:
        """The least and the most that weight·reading lies above its tangent at the region's own centre: (2, cases)."""


class Enclosure(Remainders, Protocol):
    def take(self, cases: np.ndarray | slice) -> Self: ...

    def joined(self, *others: Self) -> Self: ...

    def meter_bounds(self) -> tuple[Floats, Floats]:
        """The lowest and highest of each reading: (meters, cases) each."""

    def upper_bound(
        self, errors: ErrorSet, point: Errors, centre: Flow, meters: Ints, weights: Floats, goal: Floats, briefly: bool
    ) -> tuple[Floats, Errors]:
        """On weight·reading, for one meter in each case; infinite where none is found.

        `centre` is the flow at `point`, the worst that a search found. A bound will do once it is down to its `goal`.
        With it comes the point's rival, at which the bound about the point is reached. It is sought `briefly` where
        cutting the set on its shared errors will do more.
        """


def enclose_set(errors: ErrorSet, forecast: Flow) -> Enclosure:
    return (radial.enclose_set if errors.grid.is_plain else nodal.enclose_set)(errors, forecast)


def enclose_range(centre: Flow, ends: Floats) -> Remainders:
    """For every demand between two ends (2, rows, nodes, cases), at the centre's held voltages."""
    return (radial.enclose_range if centre.grid.is_plain else nodal.enclose_range)(centre, ends)
