"""How a reading of a power flow responds to a change in the demands: its slopes, and its curvature."""

from dataclasses import dataclass
from typing import Protocol

from solver_core.arrays import Batch, Bools, Floats, Ints

# An InjectorCurvature holds up to this much above the highest permitted squared voltage.
BEYOND_LIMIT = 1.02


@dataclass(frozen=True)
class Gradient(Batch):
    """A reading's derivatives: by each demand (rows, nodes, cases), by each held u (bands, cases), and by a term added
    to each of the network's own nonlinear equations. They are only rough in a case that has not `converged`."""

    per_demand: Floats
    per_held_u: Floats
    per_remainder: Floats
    converged: Bools


class Curvature(Protocol):
    """A model of what a change of demand adds to a reading beyond its tangent. It guides a search, and proves nothing.

    `own` (nodes, cases) is what each node's change adds by itself, per kVA², or 0. A search should also start from
    each of the `other_slopes`.
    """

    @property
    def own(self) -> Floats: ...

    @property
    def other_slopes(self) -> list[Floats]: ...

    def gain(self, change: Floats) -> Floats:
        """(cases,). It may overwrite the change."""

    def gain_and_slope(self, change: Floats) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class InjectorCurvature:
    """The losses rise above their tangent by at least Δsᴴ·`shared`·Δs, for a change Δs in some injectors' kVA.

    `shared` is (steps, injectors, injectors). That holds while each of the `meters` reads at most `highest`
    (meters, steps). `alone` (injectors, steps) is each one's with the others at rest: a better estimate, but no bound.
    """

    shared: Floats
    alone: Floats
    meters: Ints
    highest: Floats
