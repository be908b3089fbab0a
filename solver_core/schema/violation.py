"""A broken limit, the errors that break it, and what would clear it."""

from typing import Literal

from solver_core.schema.conductors import PhaseName
from solver_core.schema.types import Output


class Cause(Output):
    """An error that pushes towards a limit."""

    kind: Literal["bus", "shared", "source", "regulation"] = "bus"
    """A bus's own forecast error, a shared error, or the voltage of a source or a regulated busbar within its band."""
    bus: str
    """The bus's id, or the shared error's."""
    theta: float
    """Its error, as a share of the largest: +1 is more load and less generation, or a band's top; −1 the reverse."""


class Relief(Output):
    """A change of active power at one bus that would clear one violation."""

    bus: str
    """The bus's id."""
    direction: Literal["less_demand", "more_demand"]
    """Which way, as in an offer of flexibility. Curtailing a generator is `more_demand`."""
    kw: float
    """How much, in kW."""


class Violation(Output):
    """A limit that is broken in one step, for some forecast error in the set."""

    element: str
    """The id of the branch, transformer or bus. For a collapse, that of the feeder's head."""
    limit: Literal["current", "low_voltage", "high_voltage", "voltage_collapse", "tap_range"]
    """Which limit. `voltage_collapse` means that the power flow has no solution, and `tap_range` that a
    regulated transformer would need a tap that it does not have."""
    step: int
    """The step, counted from 0."""
    unit: Literal["A", "pu", "share"]
    """The unit of the three values. A collapse is measured as a share of the feeder's net demand."""
    allowed: float
    """The limit, in `unit`."""
    worst_case: float
    """The worst value that was found, in `unit`."""
    shortfall: float
    """How far it lies beyond the limit, in `unit`; positive."""
    causes: list[Cause]
    """The forecast errors that produce it, the most harmful first."""
    relief: Relief | None = None
    """What would clear it; null if no change of active power at one bus was found to."""
    within_reach: bool | None = None
    """Whether the devices' terminals, all at full power, could take a tenth of the shortfall away; null for a
    collapse."""
    contingency: str | None = None
    """The id of the contingency after which it is broken; null in the intact network."""
    phase: PhaseName | None = None
    """The phase, or `n` for the neutral; null on a balanced network."""
