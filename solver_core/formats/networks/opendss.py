"""An OpenDSS circuit, in the job's terms. Its passive elements come as their primitive admittance matrices."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.inputs import InputFile, ReadOptions
from solver_core.formats.networks.draft import Draft
from solver_core.formats.networks.opendss_levels import nominal_voltages, numbers, source_phase_kv
from solver_core.formats.networks.opendss_powers import POWER_CLASSES, read_powers
from solver_core.formats.opendss.launch import interpret
from solver_core.formats.refusal import listing, refusal
from solver_core.schema.conductors import EARTH, NEUTRAL, PHASES

Record = dict[str, Any]
Matrix = NDArray[np.complex128]

_METERS = ("monitor", "energymeter", "sensor")
_PROTECTION = ("fuse", "relay", "recloser")
_MOST_WIRES = 8
# A line's charging is the small sum of two large admittances. Below this share of them, it is rounding.
_ROUNDING = 1e-14


def read_opendss(files: Sequence[InputFile], draft: Draft, options: ReadOptions) -> None:
    circuit = interpret(files, options)
    draft.unbalanced = True
    for note in circuit["notes"]:
        draft.note(note)
    elements = [each for each in circuit["elements"] if "nodes" in each and _is_numbered(each, draft)]
    reader = _CircuitReader(circuit, draft, nominal_voltages(circuit, elements, draft))
    for element in (each for each in elements if each["class"] not in POWER_CLASSES):
        reader.read(element)
    read_powers(circuit, [each for each in elements if each["class"] in POWER_CLASSES], draft)
    reader.name_the_rest(options.regulate_taps)


def _is_numbered(element: Record, draft: Draft) -> bool:
    """Whether essop has a number for each of its conductors."""
    if all(EARTH <= node <= NEUTRAL for nodes in element["nodes"] for node in nodes):
        return True
    draft.unsupported(element["id"], "it is on a node above 4; a bus has three phases and a neutral")
    return False


class _CircuitReader:
    def __init__(self, circuit: Record, draft: Draft, kv: dict[str, float]) -> None:
        self.circuit, self.draft, self.kv = circuit, draft, kv
        self.idle = [e["id"] for e in circuit["elements"] if e["class"] in POWER_CLASSES and not e["enabled"]]
        for bus, vn_kv in kv.items():
            draft.add("buses", id=bus, vn_kv=vn_kv, **circuit["limits"])

    def read(self, element: Record) -> None:
        size = sum(map(len, element["nodes"]))
        # The engine stores it column by column.
        admittance = np.array(element["admittance"], float).view(complex).reshape(size, size).T
        if not np.isfinite(admittance).all():
            raise refusal(self.draft.where, f"{element['id']} has an impedance of zero, or one that is no number")
        if element["class"] in ("transformer", "autotrans"):
            self.read_transformer(element, admittance)
        elif element["class"] == "line" or (element["class"] != "vsource" and _is_in_series(element)):
            self.read_branch(element, admittance)
        elif not element["enabled"] or _opened_ends(element) or not admittance.any():
            self.idle.append(element["id"])
        elif element["class"] == "vsource":
            self.read_source(element, admittance)
        else:
            conductors, merged = _merged([(0, node) for nodes in element["nodes"] for node in nodes], admittance)
            if conductors:
                model = {"conductors": [node for _, node in conductors], **_parts(merged, "g_s", "b_s")}
                self.draft.add("shunts", id=element["id"], bus=element["buses"][0], admittance=model)

    def read_source(self, source: Record, admittance: Matrix) -> None:
        name, bus, (phases, returns) = source["id"], source["buses"][0], source["nodes"]
        if not math.isfinite(float(source["pu"]) + float(source["angle"])):
            raise refusal(self.draft.where, f"{name} has a voltage or an angle that is no number", [name])
        if not math.isclose(hertz := float(source["frequency"]), self.circuit["hertz"]):
            problem = (
                f"{name} is at {hertz:g} Hz and the circuit at {self.circuit['hertz']:g} Hz, so it gives no voltage"
            )
            raise refusal(self.draft.where, f"{problem}: put Set DefaultBaseFrequency before New Circuit", [name])
        if any(returns) or any(source["open"]) or not set(phases) <= set(PHASES):
            self.draft.unsupported(name, "a source that does not lie between its phases and the earth")
            return
        if source["sequence"].startswith("z") and len(phases) > 1:
            self.draft.unsupported(name, "a source of zero sequence")
            return
        order = [0, *range(len(phases) - 1, 0, -1)] if source["sequence"].startswith("n") else [*range(len(phases))]
        self.draft.add(
            "sources",
            bus=bus,
            v_pu=float(source["pu"]) * source_phase_kv(source) * math.sqrt(3) / self.kv[bus],
            angle_deg=math.remainder(float(source["angle"]), 360),
            phases=[phases[at] for at in order],
            impedance=_parts(self.inverse(name, admittance[np.ix_(order, order)]), "r_ohm", "x_ohm"),
        )
        if source["yearly"] or source["daily"]:
            self.draft.note(f"{name} holds its voltage all day, and does not follow its shape.")

    def read_branch(self, element: Record, admittance: Matrix) -> None:
        """Y = [[S + C/2, -S], [-S, S + C/2]], with S the series admittance and C the charging."""
        name, (near, far), ends = element["id"], element["nodes"], _opened_ends(element)
        cut = {at for end, opened in enumerate(element["open"]) if end not in ends for at in opened}
        kept = [at for at in range(len(near)) if at not in cut]
        series = -admittance[np.ix_(kept, [len(near) + at for at in kept])]
        if len(kept) > _MOST_WIRES:
            self.draft.unsupported(name, f"it has over {_MOST_WIRES} conductors")
            return
        if not series.any():
            self.idle.append(name)
            return
        if cut:
            self.draft.note(f"{name} has conductors that are open, and they were left out of it.")
        charging = 2 * (admittance[np.ix_(kept, kept)] - series)
        charging = _without_noise(charging + charging.T, np.abs(series).max()) / 2
        impedance = self.inverse(name, series)
        if not np.allclose(impedance, impedance.T, atol=1e-7 * np.abs(impedance).max(), rtol=0):
            self.draft.unsupported(name, "its negative-sequence impedance differs from its positive")
            return
        wires: Record = {"conductors": [near[at] for at in kept]}
        wires |= {"to_conductors": [far[at] for at in kept]} if near != far else {}
        wires |= _parts(_without_noise(impedance + impedance.T, np.abs(impedance).max()) / 2, "r_ohm", "x_ohm")
        wires |= {key: rows for key, rows in _parts(1e6 * charging, "g_us", "b_us").items() if np.any(rows)}
        is_rated = float(element["normamps"]) > 0 and "normamps" in element.get("stated", ["normamps"])
        self.draft.add(
            "branches",
            id=name,
            from_bus=element["buses"][0],
            to_bus=element["buses"][1],
            max_current_a=float(element["normamps"]) if is_rated else None,
            in_service=None if element["enabled"] else False,
            wires=wires,
        )
        self.add_switches(element)

    def read_transformer(self, unit: Record, admittance: Matrix) -> None:
        name, buses, kvs, kvas = unit["id"], unit["buses"], numbers(unit["kvs"]), numbers(unit["kvas"])
        sides = list(dict.fromkeys(buses))
        windings = [[at for at, own in enumerate(buses) if own == bus] for bus in sides]
        if unit["class"] == "autotrans":  # Its common winding lies beneath the series one, at the second bus.
            windings = [own[:1] for own in windings]
        is_open = [{at in _opened_ends(unit) for at in own} for own in windings]
        if len(sides) != 2 or any(len(states) > 1 for states in is_open):
            cause = "a transformer whose windings do not lie on two buses, or are partly open on one"
            self.draft.unsupported(name, cause) if unit["enabled"] else self.idle.append(name)
            return
        # The halves of a centre-tapped winding are in series.
        side_kv = [sum(kvs[at] for at in own) if unit["phases"] == 1 else kvs[own[0]] for own in windings]
        high = int(self.kv[sides[1]] > self.kv[sides[0]])
        nodes = [(int(bus != sides[high]), node) for bus, own in zip(buses, unit["nodes"], strict=True) for node in own]
        if unit["class"] == "autotrans":  # The far end of its series winding is on the second bus.
            far = slice(unit["phases"], 2 * unit["phases"])
            nodes[far] = [(int(buses[1] != sides[high]), node) for _, node in nodes[far]]
        conductors, merged = _merged(nodes, admittance)
        model = {
            key: [node for own, node in conductors if own == side]
            for side, key in enumerate(("conductors", "lv_conductors"))
        }
        # A two-phase bank is rated between lines, but has two windings to share its power.
        rating_kva = kvas[0] * (1.5 if unit["phases"] == 2 else 1)
        self.draft.add(
            "transformers",
            id=name,
            hv_bus=sides[high],
            lv_bus=sides[1 - high],
            rating_kva=rating_kva,
            vn_hv_kv=side_kv[high],
            vn_lv_kv=side_kv[1 - high],
            max_loading_percent=100 * float(unit["normhkva"]) / kvas[0] if "normhkva" in unit["stated"] else None,
            single_phase=unit["phases"] == 1 or None,
            in_service=None if unit["enabled"] else False,
            admittance=model | _parts(merged, "g_s", "b_s"),
        )
        self.add_switches(unit)

    def add_switches(self, element: Record) -> None:
        for bus, end in {element["buses"][end]: end for end in _opened_ends(element)[::-1]}.items():
            self.draft.add("switches", id=f"{element['id']}:{end + 1}", bus=bus, element=element["id"], closed=False)

    def inverse(self, name: str, admittance: Matrix) -> Matrix:
        try:
            return np.linalg.inv(admittance).astype(complex)
        except np.linalg.LinAlgError:
            raise refusal(self.draft.where, f"{name} has a conductor that carries no current", [name]) from None

    def name_the_rest(self, regulate: bool) -> None:
        controls, protection = defaultdict(list), []
        for element in self.circuit["elements"]:
            name, kind = element["id"], element["class"]
            if "buses" in element or kind in _METERS:
                continue
            if not element["enabled"]:
                self.idle.append(name)
            elif kind in _PROTECTION:
                protection.append(name)
            elif kind.endswith(("control", "controller", "dispatcher")):
                controls[kind].append(name)
            else:
                self.draft.unsupported(name, "no such element in the model")
        if self.idle:
            self.draft.note(f"left out, being disabled or switched off: {listing(self.idle, len(self.idle))}.")
        for kind, names in controls.items():
            held = "taps" if kind == "regcontrol" else "states and set points"
            self.draft.note(f"{listing(names)}: not run, so the {held} stay as the script leaves them.")
        if protection:
            self.draft.note(f"{listing(protection)}: protection is not modelled, and its settings are no limit.")
        if regulate:
            self.draft.note("taps are fixed on an unbalanced network, so --regulate-taps changes nothing.")


def _is_in_series(element: Record) -> bool:
    """A reactor or capacitor whose second terminal is neither on the first one's bus nor all earthed."""
    return len(element["nodes"]) == 2 and len(set(element["buses"])) == 2 and any(element["nodes"][1])


def _opened_ends(element: Record) -> list[int]:
    """OpenDSS opens a terminal's phases, and not a transformer's star point."""
    return [end for end, opened in enumerate(element["open"]) if len(opened) >= element["phases"]]


def _merged(nodes: list[tuple[int, int]], admittance: Matrix) -> tuple[list[tuple[int, int]], Matrix]:
    """One row for each side's conductor, and none for the earth."""
    distinct = sorted({node for node in nodes if node[1] != EARTH})
    incidence = np.array([[node == each for each in distinct] for node in nodes], float)
    return distinct, incidence.T @ admittance @ incidence


def _without_noise(matrix: Matrix, scale: float) -> Matrix:
    real, imaginary = (np.where(np.abs(part) > _ROUNDING * scale, part, 0) for part in (matrix.real, matrix.imag))
    return real + 1j * imaginary


def _parts(matrix: Matrix, real: str, imaginary: str) -> dict[str, list[list[float]]]:
    """Admittances keep every digit, as a winding's path to earth is a millionth of the rest."""
    parts = {real: matrix.real + 0.0, imaginary: matrix.imag + 0.0}
    digits = 17 if real == "g_s" else 11
    return {key: [[float(f"{v:.{digits}g}") for v in row] for row in part.tolist()] for key, part in parts.items()}
