"""The designs that are compared: read from the user's list, or laid out over a network's open points."""

import os
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import Field, ValidationError

from solver_core import InvalidJobError
from solver_core.formats.inputs import DEFAULTS, InputFile
from solver_core.formats.job_json import parse_json
from solver_core.formats.networks.draft import CandidateSite
from solver_core.schema.device import Device
from solver_core.schema.failure import Fault
from solver_core.schema.parsing import validation_faults
from solver_core.schema.types import Id, Input, NonNegative

Designs = Iterable[Mapping[str, Any]] | str | os.PathLike[str]


class Design(Input):
    """Devices that could be bought."""

    id: Id
    """Unique among designs."""
    devices: list[Device]
    """They take the place of each job's own."""
    capital_cost: NonNegative | None = None
    """What they cost to install, in the jobs' currency."""


class _Listed(Input):
    designs: list[Design] = Field(min_length=1)


@dataclass(frozen=True)
class CostRates:
    """What a device costs: once, for each kVA of each terminal, and for each kWh of its battery."""

    fixed: float = 0.0
    per_kva: float = 0.0
    per_kwh: float = 0.0


def read_designs(given: Designs) -> list[Design]:
    """From a list, or the path of its JSON. Raises InvalidJobError."""
    listed: object = given
    if isinstance(given, str | os.PathLike):
        file = InputFile(os.fspath(given), Path(given).read_bytes())
        listed = parse_json(file.text(DEFAULTS).content, file.name)
    try:
        designs = _Listed.model_validate({"designs": listed}).designs
    except ValidationError as error:
        raise InvalidJobError(validation_faults(_Listed, error, {"designs": listed})) from None
    if repeated := [name for name, uses in Counter(design.id for design in designs).items() if uses > 1]:
        faults = [Fault(field="designs", message=f"more than one has the id {name!r}", ids=[name]) for name in repeated]
        raise InvalidJobError(faults)
    return designs


def designs_for(
    sites: Sequence[CandidateSite],
    ratings_kva: Sequence[float],
    battery_hours: Sequence[float],
    rates: CostRates | None,
    per_phase_buses: Container[str] = (),
) -> Iterator[dict[str, Any]]:
    """One for each site, rating and battery. A battery has a terminal's power, and starts and ends half full."""
    for site, rating_kva, hours in product(sites, dict.fromkeys(ratings_kva), dict.fromkeys(battery_hours)):
        capacity_kwh, name = rating_kva * hours, f"{site.element[:150]}, {rating_kva:g} kVA"
        terminals = [
            {"bus": bus, "rating_kva": rating_kva} | ({"per_phase": True} if bus in per_phase_buses else {})
            for bus in site.buses
        ]
        device: dict[str, Any] = {"id": "sop", "terminals": terminals}
        if hours:
            name += f", {capacity_kwh:g} kWh"
            device["storage"] = {
                "power_kw": rating_kva,
                "capacity_kwh": capacity_kwh,
                "soc_initial_kwh": capacity_kwh / 2,
            }
        if any(bus in per_phase_buses for bus in site.buses):
            name += ", per phase"
        design: dict[str, Any] = {"id": name, "devices": [device]}
        if rates:
            converters = rates.per_kva * rating_kva * len(site.buses)
            design["capital_cost"] = rates.fixed + converters + rates.per_kwh * capacity_kwh
        yield design
