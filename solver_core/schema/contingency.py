"""A fault that the schedule must be ready for, and what a result says of it."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from solver_core.schema.network import Network
from solver_core.schema.schedule import CapSchedule, DeviceSetpoints, FlexibilitySchedule
from solver_core.schema.types import MANY, WORD, Flag, Id, Input, Output, Positive
from solver_core.schema.violation import Violation

MOST_CONTINGENCIES = 200
StepSecurity = Literal["no_action", "devices", "levers", "short_of_charge", "unsafe"]


class Contingency(Input):
    """A fault, and the switching that follows it, which is taken as instant."""

    id: Id
    """Unique among contingencies."""
    open: list[Id] = []
    """The ids of the branches and transformers that are lost, and of the switches that open."""
    close: list[Id] = []
    """The ids of the branches, transformers and switches that are then switched in."""
    trip: list[Id] = []
    """The ids of the devices that are lost, or out of touch."""
    rating_factor: Annotated[Positive, Field(le=10)] = 1.0
    """Multiplies every current rating (no unit), for emergency ratings."""
    duration_minutes: Positive = 180.0
    """How long the devices must hold the network, in minutes. It is rounded up to steps."""
    required: Flag = True
    """Whether the job is infeasible if this cannot be secured. Otherwise the result only warns."""

    def switched(self, network: Network) -> Network:
        """The network that it leaves, with the ratings as they were."""
        states = dict.fromkeys(self.open, False) | dict.fromkeys(self.close, True)
        parts = {
            kind: [
                each.model_copy(update={name: states[each.id]}) if each.id in states else each
                for each in getattr(network, kind)
            ]
            for kind, name in (("branches", "in_service"), ("transformers", "in_service"), ("switches", "closed"))
        }
        return network.model_copy(update=parts)


Contingencies = Annotated[
    Annotated[list[Contingency], Field(max_length=MOST_CONTINGENCIES), Tag(MANY)]
    | Annotated[Literal["auto"], Tag(WORD)],
    Discriminator(lambda value: WORD if isinstance(value, str) else MANY),
]


class ContingencyResult(Output):
    """One contingency's fields, as a job takes them, and what the devices would do after it."""

    id: str
    """Its id."""
    open: list[str]
    """The ids of what is lost or opened."""
    close: list[str]
    """The ids of what is then switched in."""
    trip: list[str]
    """The ids of the devices that are lost."""
    rating_factor: float
    """What multiplies every current rating (no unit)."""
    duration_minutes: float
    """How long the devices must hold the network, in minutes."""
    required: bool
    """Whether the job needs it to be secure."""
    secure: bool
    """True where the set-points keep every limit of the part that is still fed, for every error in the set, and each
    battery can follow them for the duration, from the start of any step."""
    proved: bool
    """True where it is secure, and its limits hold by proof."""
    reason: str | None
    """Why it is not secure; null if it is."""
    steps: list[StepSecurity]
    """For a fault in each step: `no_action` is needed, the `devices` hold the network, `levers` (caps or flexibility)
    must help, a battery is `short_of_charge` or of room, or the network is `unsafe`."""
    lost_buses: list[str]
    """The ids of the buses that it leaves with no supply."""
    lost_kw: float
    """Their peak demand in the forecast, in kW."""
    violations: list[Violation]
    """The worst limit in each step that cannot be held, worst first."""
    devices: list[DeviceSetpoints]
    """The set-points after the fault. In an `unsafe` step they are only the least-violating."""
    curtailment: list[CapSchedule]
    """The caps after the fault, in place of the schedule's."""
    flexibility: list[FlexibilitySchedule]
    """The flexibility after the fault, in place of the schedule's."""
