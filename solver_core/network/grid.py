"""What the engine knows of any network. `radial/` and `nodal/` each give it, and keep their *state* to themselves.

A *node* has one forecast error θ. A *demand* is (rows, nodes, cases): the rows P and Q are each node's net demand, in
kW and kvar, and any further pairs of rows say how much of that lies on particular phases. A *meter* reads a squared
voltage (pu²), a squared current (A²), an end of a tap's range, or the losses (kW). A source or a tap changer *holds* a
voltage, whose square is a `held_u`.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats, Ints, in_steps
from solver_core.network.limits import Limits
from solver_core.network.slopes import Curvature, Gradient, InjectorCurvature
from solver_core.schema.conductors import PhaseName

P, Q = range(2)
# The last meter reads the network's losses.
LOSSES = -1
# The rows of a state that a sweep starts from.
START = slice(-2, None)
# A sweep's error shrinks more slowly the nearer the voltage is to collapse. After this many, it counts as collapsed.
MOST_SWEEPS = 600
# Cases that need more than this go on by themselves.
SWEEPS_TOGETHER = 20


@dataclass(frozen=True)
class Band:
    """A held voltage: anywhere within `half_pu` of `middle_pu` (steps,). `to_base` turns those into base pu."""

    kind: Literal["source", "regulation"]
    bus: str
    middle_pu: Floats
    half_pu: float
    to_base: float


@dataclass(frozen=True)
class TapChanger:
    """Parallel transformers that hold one band. A unit's tap ratio is its own at rest, times √(outer u / inner u).

    `ratio_range` is the first unit's.
    """

    band: int
    ratios_at_rest: dict[str, float]
    ratio_range: tuple[float, float]
    outer_node: int
    inner_node: int


@dataclass(frozen=True)
class Head:
    """An element that leaves a source, or a source's transformer's far busbar.

    `in_parallel` names it and every element that runs beside it. `meters` read its current at the end nearer the
    source, by phase. `limits` are the current limits on it and beyond it, and it `carries` some nodes' demand.
    """

    element: str
    in_parallel: tuple[str, ...]
    meters: dict[PhaseName | None, int]
    limits: Ints
    carries: Bools


class Connection(NamedTuple):
    """How an entry or an injector is joined to its bus. None stands for the bus's usual way."""

    bus: str
    phases: tuple[int, ...] | None = None
    kind: Literal["wye", "delta", "earth"] | None = None


class Inlet(Protocol):
    """An element's `from_bus` or `hv_bus`, on a balanced network. `meter` reads its current there."""

    @property
    def meter(self) -> int: ...

    def power_kva(self, state: Floats) -> Complexes:
        """Into the element."""

    def kva_per_a(self, state: Floats) -> Floats: ...


@dataclass(frozen=True)
class Grid(ABC):
    """For each node, `buses` has its bus, if it has one, and `feeders` the name of its feeder.

    `voltmeters` has the meter of each fed bus and phase, and `ammeters` the element and phase of each current's meter.
    """

    # Whether the losses can be bounded over a set, and every relaxation is known to be convex.
    is_plain: ClassVar[bool]

    buses: tuple[str | None, ...]
    feeders: tuple[str, ...]
    bands: tuple[Band, ...]
    tap_changers: tuple[TapChanger, ...]
    heads: tuple[Head, ...]
    inlets: dict[str, Inlet]
    limits: Limits
    voltmeters: dict[tuple[str, PhaseName | None], int]
    ammeters: dict[int, tuple[str, PhaseName | None]]

    @property
    def size(self) -> int:
        return len(self.buses)

    @cached_property
    def node_of(self) -> dict[str, int]:
        """It has every fed bus that the grid was built for a connection to, and perhaps others."""
        return {bus: node for node, bus in enumerate(self.buses) if bus is not None}

    @cached_property
    def fed_buses(self) -> Collection[str]:
        return {bus for bus, _ in self.voltmeters}

    def in_steps(self, steps: Ints) -> Self:
        limits = in_steps(self.limits, steps, "allowed", "weight", "threshold")
        return replace(self, limits=limits, bands=tuple(in_steps(band, steps, "middle_pu") for band in self.bands))

    def held_u(self, steps: Ints, places: Floats | float = 0.0) -> Floats:
        """(bands, cases), with each band at its place between −1 and 1."""
        middle, half = self._band_voltages
        return np.square(middle.take(steps, axis=1) + half * places)

    @cached_property
    def _band_voltages(self) -> tuple[Floats, Floats]:
        middles = np.array([band.middle_pu * band.to_base for band in self.bands])
        return middles, np.array([[band.half_pu * band.to_base] for band in self.bands])

    @property
    @abstractmethod
    def footprint(self) -> int:
        """What one case takes in time and memory, as the size of a radial network that takes as much."""

    @abstractmethod
    def placements(self, connections: Sequence[Connection]) -> Floats:
        """The share of each one's power that goes in each pair of a demand's rows: (pairs, connections)."""

    @abstractmethod
    def unloaded(self, held_u: Floats) -> Floats:
        """A state with no current. Its last axis, like every state's, runs over the cases."""

    @abstractmethod
    def sweep(
        self, demand: Floats, held_u: Floats, start: Floats | None, tolerance: float, most: int = MOST_SWEEPS
    ) -> tuple[Floats, Bools]:
        """The states, in the demands' precision, and which cases converged. Any other case's state means nothing.

        `start` is a nearby state or its START rows, and `tolerance` bounds the last sweep's relative change.
        """

    @abstractmethod
    def read(self, state: Floats, meters: Ints | None = None) -> Floats:
        """(meters, cases), in the state's precision: of these meters, or of all."""

    @abstractmethod
    def read_each(self, state: Floats, meters: Ints) -> Floats:
        """One meter in each case."""

    @abstractmethod
    def gradient(
        self, demand: Floats, state: Floats, meters: Ints, weights: Floats | float, tolerance: float
    ) -> Gradient:
        """Of weight·reading, for one meter in each case. It costs as much as one more power flow."""

    @abstractmethod
    def curvature(self, state: Floats, meters: Ints, weights: Floats, slopes: Gradient) -> Curvature:
        """Of the readings whose gradient that is."""

    @abstractmethod
    def injector_curvature(
        self, state: Floats, held_u: Floats, highest_u: Floats, nodes: Ints, placements: Floats, most_kva: Floats
    ) -> InjectorCurvature:
        """For injectors of up to `most_kva`, about an idle state in each step whose held voltages may rise so far."""

    @abstractmethod
    def is_convex(self, state: Floats, limits: Ints) -> Bools:
        """Whether each case's limit, or LOSSES, lies above its tangent there whatever the injections."""

    @abstractmethod
    def relief_nodes(self, meters: Ints, per_demand: Floats) -> Ints:
        """For each case, the node of a bus at which a change of demand best moves its meter."""

    @abstractmethod
    def weakest_feeders(self, state: Floats) -> list[str]:
        """In each case, the feeder that has the lowest voltage."""

    @abstractmethod
    def residuals_a(self, demand: Floats, state: Floats) -> Floats:
        """How far the state's currents are from those that its voltages give: (currents, cases)."""


def as_rows(placements: Floats, power: Floats) -> Floats:
    """From (P or Q, items, ...) to a demand's rows, for items with these placements."""
    if len(placements) == 1:
        return power
    shares = placements.reshape(len(placements), 1, power.shape[1], *[1] * (power.ndim - 2))
    return (shares * power).reshape(2 * len(placements), *power.shape[1:])


def as_powers(placements: Floats, per_row: Floats) -> Floats:
    """The transpose of that: from slopes (rows, items, cases) to those in each item's P and Q."""
    if len(placements) == 1:
        return per_row
    return np.einsum("kj,kijc->ijc", placements, per_row.reshape(len(placements), 2, *per_row.shape[1:]))
