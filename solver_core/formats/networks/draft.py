"""A network as a reader leaves it, and the checks that every imported network then passes."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from solver_core.formats.inputs import Entry, ReadOptions
from solver_core.formats.job_notes import OF_THE_NETWORK, job_notes
from solver_core.formats.loops import in_loops
from solver_core.formats.networks.angles import add_angles
from solver_core.formats.networks.switching import fix_taps_in_a_mesh, switch_elements
from solver_core.formats.refusal import MOST_FAULTS, fault, listing, quoted, refusal
from solver_core.formats.shapes import Shape
from solver_core.formats.tables.numerals import tidy
from solver_core.formats.tables.sheet import Sheet
from solver_core.schema.errors import InvalidJobError
from solver_core.schema.failure import Fault
from solver_core.schema.network import Bus, Network
from solver_core.schema.parsing import parse_job
from solver_core.schema.topology import end_buses, trace
from solver_core.schema.types import Output

_NETWORK_PARTS = ("buses", "sources", "branches", "transformers", "shunts", "switches")
_FORECAST_PARTS = ("loads", "generation")
# Only a transmission grid has more, and tracing them takes minutes.
_MOST_LOOPS = 2000


class CandidateSite(Output):
    """A normally open point, where a soft open point could go."""

    element: str
    """The id of the open switch, or of the branch that is out of service."""
    buses: list[str]
    """The ids of the two buses that it would join: the places for a device's terminals."""


@dataclass(frozen=True)
class ImportedNetwork:
    """An entry of `forecast` may name a profile that has no values yet. A forecast table can supply them.

    `profile_sheets` reads such tables that came inside the network's own file, and `shapes` are its undated ones.
    """

    network: Entry
    forecast: Entry
    candidate_sites: list[CandidateSite]
    notes: list[str]
    profile_sheets: Callable[[], list[Sheet]] | None = None
    shapes: dict[str, Shape] = field(default_factory=dict)

    def job_part(self) -> dict[str, Any]:
        """The job's `network`, `forecast` and `notes`, valid as they stand."""
        forecast = {part: [with_profile_as_group(entry) for entry in self.forecast[part]] for part in _FORECAST_PARTS}
        notes = {"notes": job_notes(self.notes)} if self.notes else {}
        return {"network": self.network, "forecast": forecast, **notes}


def with_profile_as_group(entry: Entry) -> Entry:
    """A profile with no values cannot stand in a job. As the entry's group, its name serves a later forecast."""
    kept = {key: value for key, value in entry.items() if key != "profile"}
    return kept | {"group": entry["profile"]} if "profile" in entry and "group" not in entry else kept


@dataclass
class Draft:
    """Entries in the job's own fields and units, by the name of their list."""

    where: str
    notes: list[str] = field(default_factory=list)
    parts: dict[str, list[Entry]] = field(default_factory=lambda: defaultdict(list))
    phase_shift_degrees: dict[str, float] = field(default_factory=dict)
    source_angle_degrees: dict[str, float] = field(default_factory=dict)
    coupler_ratings_a: dict[str, float] = field(default_factory=dict)
    profile_sheets: Callable[[], list[Sheet]] | None = None
    shapes: dict[str, Shape] = field(default_factory=dict)
    tap_controllers: set[str] = field(default_factory=set)
    unbalanced: bool = False
    _unsupported: dict[tuple[str, str], list[str]] = field(default_factory=lambda: defaultdict(list))

    def add(self, part: str, **values: object) -> None:
        """A value of None leaves the job's default in force."""
        kept = {key: tidy(v) if isinstance(v, float) else v for key, v in values.items() if v is not None}
        self.parts[part].append(kept)

    def add_power(
        self, part: str, bus: str, p_kw: float, q_kvar: float, profile: str | None = None, **more: object
    ) -> None:
        self.add(part, bus=bus, p_kw=p_kw, q_kvar=q_kvar or None, profile=profile or None, **more)

    def note(self, message: str) -> None:
        self.notes.append(f"{self.where}: {message}")

    def unsupported(self, element: str, cause: str, fallback: str = "left out") -> None:
        """Record an element that the model cannot hold, and what becomes of it if the user accepts that."""
        self._unsupported[cause, fallback].append(element)

    def finish(self, options: ReadOptions) -> ImportedNetwork:
        for done in switch_elements(self.parts, options):
            self.note(done)
        self._merge_coupled_sources()
        self._refuse_too_many_loops()
        add_angles(self.parts, self.phase_shift_degrees, self.source_angle_degrees)
        self._settle_taps()
        network, faults = self._validated_with_rated_couplers()
        topology = trace(network) if network else None
        if topology:
            self._drop_unsupplied_power(topology.energised)
        for (cause, fallback), elements in self._unsupported.items():
            if options.skip_unsupported:
                self.note(f"{listing(elements, len(elements))}: {fallback} ({cause}).")
            else:
                message = (
                    f"cannot model {listing(elements, len(elements))} ({cause}). With --skip-unsupported: {fallback}"
                )
                faults.insert(0, fault(self.where, message, elements))
        if faults or network is None or topology is None:
            raise InvalidJobError(faults[:MOST_FAULTS])
        self._note_missing_limits(network)
        return ImportedNetwork(
            {part: value for part, value in self._network().items() if value},
            {part: self.parts[part] for part in _FORECAST_PARTS},
            candidate_sites(network, topology.energised),
            [OF_THE_NETWORK + note for note in dict.fromkeys(self.notes)],
            self.profile_sheets,
            self.shapes,
        )

    def _network(self) -> Entry:
        return {"unbalanced": self.unbalanced} | {part: self.parts[part] for part in _NETWORK_PARTS}

    def _settle_taps(self) -> None:
        for done in fix_taps_in_a_mesh(self._network()):
            self.note(done)
        for unit in (unit for unit in self.parts["transformers"] if unit["id"] in self.tap_controllers):
            if rule := unit.get("regulation"):
                self.note(
                    f"{unit['id']} holds bus {unit['lv_bus']} at {rule['target_pu']:g} ± {rule['deadband_pu']:g} pu."
                )

    def _merge_coupled_sources(self) -> None:
        """Equal sources on one busbar are one. How they share the current is not defined, and matters to no limit."""
        if self.unbalanced or len(self.parts["sources"]) < 2 or not self.parts["buses"]:
            return
        couplers = [s for s in self.parts["switches"] if s.get("closed", True) and "to_bus" in s]
        busbar_of = joined_buses(
            [bus["id"] for bus in self.parts["buses"]], [(s["bus"], s["to_bus"]) for s in couplers]
        )
        kept: dict[tuple[object, ...], Entry] = {}
        for source in self.parts["sources"]:
            busbar = busbar_of.get(source["bus"], [source["bus"]])
            settings = (
                source.get("v_pu", 1),
                source.get("v_deviation_pu", 0),
                self.source_angle_degrees.get(source["bus"], 0),
            )
            if (first := kept.setdefault((busbar[0], *settings), source)) is not source:
                self.note(
                    f"the equal sources at buses {first['bus']} and {source['bus']} are on one busbar, and count as "
                    "one."
                )
                self._drop_coupler_ratings([switch["id"] for switch in couplers if switch["bus"] in busbar])
        self.parts["sources"] = list(kept.values())

    def _drop_coupler_ratings(self, ids: Iterable[str]) -> None:
        for switch in (switch for switch in ids if self.coupler_ratings_a.pop(switch, None)):
            self.unsupported(
                switch, "rating on a coupler that shares its current with another path", "it is not enforced"
            )

    def _validated_with_rated_couplers(self) -> tuple[Network | None, list[Fault]]:
        """Only a branch has a limit, so a rated coupler becomes one with no impedance, unless it is in a loop."""
        switches, branches = self.parts["switches"], self.parts["branches"]
        while True:
            ratings_a = self.coupler_ratings_a
            self.parts["switches"] = [switch for switch in switches if switch["id"] not in ratings_a]
            self.parts["branches"] = list(branches)
            for switch in (switch for switch in switches if switch["id"] in ratings_a):
                ends = {"from_bus": switch["bus"], "to_bus": switch["to_bus"]}
                self.add("branches", id=switch["id"], **ends, r_ohm=0, x_ohm=0, max_current_a=ratings_a[switch["id"]])
            network, faults = self._validated()
            shared = [found.ids for found in faults] + ([in_loops(trace(network))] if network and ratings_a else [])
            if not (blamed := [element for ids in shared for element in ids if element in ratings_a]):
                return network, faults
            self._drop_coupler_ratings(blamed)

    def _validated(self) -> tuple[Network | None, list[Fault]]:
        """Pass the draft through the job's own validation, inside a job of one step."""
        # Supply is judged afterwards, where the user may choose to leave out what has none.
        forecast = {part: [_idle(entry) for entry in self.parts[part]] for part in _FORECAST_PARTS}
        job = {
            "horizon": {"start": "2000-01-01T00:00:00Z", "step_minutes": 60},
            "prices": {"per_mwh": [0]},
            "network": self._network(),
            "forecast": forecast,
        }
        too_large = [
            fault(self.where, f"the power at bus {quoted(entry['bus'])} is not a plausible number", [entry["bus"]])
            for part in _FORECAST_PARTS
            for entry in self.parts[part]
            if not abs(entry["p_kw"]) + abs(entry.get("q_kvar", 0)) < 1e12
        ]
        try:
            return parse_job(job).network, too_large
        except InvalidJobError as error:
            return None, too_large + [self._in_the_users_terms(found) for found in error.faults[:MOST_FAULTS]]

    def _refuse_too_many_loops(self) -> None:
        opened = {switch.get("element") for switch in self.parts["switches"] if not switch.get("closed", True)}
        corridors = {
            frozenset(value for key, value in entry.items() if key.endswith("_bus"))
            for entry in self.parts["branches"] + self.parts["transformers"]
            if entry.get("in_service", True) and entry["id"] not in opened
        }
        if (loops := len(corridors) - len(self.parts["buses"])) > _MOST_LOOPS:
            raise refusal(self.where, f"the network has over {loops} loops, and {_MOST_LOOPS} is the most that is read")

    def _in_the_users_terms(self, found: Fault) -> Fault:
        """The user has never seen network.branches[3], but knows the element's id."""
        place = re.fullmatch(r"\w+\.(\w+)\[(\d+)\]\.?(.*)", found.field)
        if not place:
            return fault(self.where, f"{found.field.split('.')[-1]}: {found.message}", found.ids)
        entry = self.parts[place[1]][int(place[2])]
        name = quoted(entry["id"]) if "id" in entry else f"at bus {quoted(entry.get('bus'))}"
        label = ", ".join(filter(None, (place[1], name, place[3])))
        return fault(self.where, f"{label}: {found.message}", found.ids)

    def _drop_unsupplied_power(self, energised: set[str]) -> None:
        for part, noun in (("loads", "load"), ("generation", "generation")):
            for bus in dict.fromkeys(
                entry["bus"]
                for entry in self.parts[part]
                if entry["bus"] not in energised and (entry["p_kw"] or entry.get("q_kvar"))
            ):
                self.unsupported(f"the {noun} at bus {bus}", "no path in service to a source")
            self.parts[part] = [entry for entry in self.parts[part] if entry["bus"] in energised]
        if dead := [bus["id"] for bus in self.parts["buses"] if bus["id"] not in energised]:
            self.note(f"these buses have no path to a source: {listing(dead)}.")

    def _note_missing_limits(self, network: Network) -> None:
        held = {source.bus for source in network.sources}
        free = [bus for bus in self.parts["buses"] if bus["id"] not in held]
        if count := sum("v_min_pu" not in bus or "v_max_pu" not in bus for bus in free):
            low, high = (Bus.model_fields[name].default for name in ("v_min_pu", "v_max_pu"))
            self.note(f"{count} of {len(network.buses)} buses lack a voltage limit, so {low} to {high} pu applies.")
        if count := sum(branch.max_current_a is None for branch in network.branches):
            self.note(f"{count} of {len(network.branches)} branches have no rating, so their current is not limited.")


def _idle(entry: Entry) -> Entry:
    return {key: value for key, value in entry.items() if key not in ("q_kvar", "profile")} | {"p_kw": 0}


def joined_buses(buses: list[str], couplers: list[tuple[str, str]]) -> dict[str, list[str]]:
    """For each bus, all those that closed couplers join to it."""
    position = {bus: index for index, bus in enumerate(dict.fromkeys(buses))}
    ends = np.array([(position[a], position[b]) for a, b in couplers if a in position and b in position], int).reshape(
        -1, 2
    )
    _, labels = connected_components(
        coo_array((np.ones(len(ends)), tuple(ends.T)), (len(position),) * 2), directed=False
    )
    members = defaultdict(list)
    for bus, label in zip(position, labels, strict=True):
        members[label].append(bus)
    return {bus: members[label] for bus, label in zip(position, labels, strict=True)}


def candidate_sites(network: Network, energised: set[str]) -> list[CandidateSite]:
    """Each open point that has a live bus on both sides, once."""
    branches = {branch.id: branch for branch in network.branches}
    points = [(branch.id, end_buses(branch)) for branch in network.branches if not branch.in_service]
    for switch in (switch for switch in network.switches if not switch.closed):
        if switch.to_bus is not None:
            points.append((switch.id, (switch.bus, switch.to_bus)))
        elif switch.element in branches:
            points.append((switch.id, end_buses(branches[switch.element])))
    sites: dict[frozenset[str], CandidateSite] = {}
    for element, ends in points:
        if ends[0] != ends[1] and energised.issuperset(ends):
            sites.setdefault(frozenset(ends), CandidateSite(element=element, buses=list(ends)))
    return list(sites.values())
