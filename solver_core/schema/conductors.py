"""The parts of an unbalanced network that are given conductor by conductor.

A bus's conductors are numbered: 1, 2 and 3 are its phases, 4 is its neutral, and 0 is the earth.
"""

from typing import Annotated, Literal

from pydantic import Field

from solver_core.schema.types import Count, Input, Number

EARTH, NEUTRAL = 0, 4
PHASES = (1, 2, 3)
PhaseName = Literal["1", "2", "3", "n"]
PHASE_NAMES: dict[int, PhaseName] = {1: "1", 2: "2", 3: "3", NEUTRAL: "n"}

Phase = Annotated[Count, Field(ge=1, le=3)]
Conductors = Annotated[list[Annotated[Count, Field(le=NEUTRAL)]], Field(min_length=1, max_length=8)]
Matrix = Annotated[list[Annotated[list[Number], Field(max_length=16)]], Field(min_length=1, max_length=16)]


class Impedance(Input):
    """Self and mutual impedances. Each matrix has a row and a column for each conductor."""

    r_ohm: Matrix
    """Series resistance, in ohms."""
    x_ohm: Matrix
    """Series reactance, in ohms."""


class Wires(Impedance):
    """A line's conductors, as a pi model. Each matrix has a row and a column for each conductor."""

    conductors: Conductors
    """Their numbers at `from_bus`: 1, 2 and 3 are the phases, 4 is the neutral, and 0 is the earth."""
    to_conductors: Conductors | None = None
    """Their numbers at `to_bus`. The same if absent."""
    b_us: Matrix | None = None
    """Charging susceptance over the whole length, in microsiemens. None if absent."""
    g_us: Matrix | None = None
    """Shunt conductance over the whole length, in microsiemens. None if absent."""

    @property
    def ends(self) -> tuple[list[int], list[int]]:
        return self.conductors, self.to_conductors or self.conductors


class Admittance(Input):
    """The currents into an element's conductors, as a matrix times their voltages to earth."""

    conductors: Conductors
    """Their numbers at its bus: 1, 2 and 3 are the phases, 4 is the neutral, and 0 is the earth."""
    g_s: Matrix
    """The real part, in siemens, with a row and a column for each conductor."""
    b_s: Matrix
    """The imaginary part, in siemens."""


class WindingAdmittance(Admittance):
    """A transformer's admittance matrix. Its rows are the `conductors` at `hv_bus`, and then `lv_conductors`."""

    lv_conductors: Conductors
    """The numbers of its conductors at `lv_bus`."""
