"""The loads and generators of an OpenDSS circuit, and the shapes that they follow."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.networks.draft import Draft
from solver_core.formats.opendss.snapshot import unpacked
from solver_core.formats.refusal import listing, refusal
from solver_core.formats.shapes import Curve, Shape
from solver_core.schema.conductors import EARTH, NEUTRAL, PHASES

Record = dict[str, Any]
Floats = NDArray[np.float64]

POWER_CLASSES = ("load", "generator", "pvsystem", "storage")
_VOLTAGE_CONTROLLED, _CURRENT_LIMITED = "3", "7"


def read_powers(circuit: Record, elements: list[Record], draft: Draft) -> None:
    reader = _PowerReader(circuit, draft)
    for element in elements:
        reader.read(element)
    for remark, names in reader.remarks.items():
        draft.note(f"{listing(names, 10)}: {remark}.")
    for option, factor, noun in (("LoadMult", "load_mult", "loads"), ("GenMult", "gen_mult", "generators")):
        if circuit[factor] != 1:
            draft.note(f"the {noun}' powers include its {option} of {circuit[factor]:g}.")


class _PowerReader:
    def __init__(self, circuit: Record, draft: Draft) -> None:
        self.circuit, self.draft = circuit, draft
        self.remarks: dict[str, list[str]] = defaultdict(list)
        self.shape_names: dict[tuple[str, bytes], str] = {}
        models = [(e.get("from_bus"), e["wires"], "conductors") for e in draft.parts["branches"]]
        models += [(e["to_bus"], e["wires"], _far_end(e["wires"])) for e in draft.parts["branches"]]
        for bus, key in (("hv_bus", "conductors"), ("lv_bus", "lv_conductors")):
            models += [(unit[bus], unit["admittance"], key) for unit in draft.parts["transformers"]]
        self.neutrals = {bus for bus, model, key in models if NEUTRAL in model[key]}

    def read(self, element: Record) -> None:
        name, kind, bus = element["id"], element["class"], element["buses"][0]
        if len(element["open"][0]) >= element["phases"]:
            self.remarks["left out, being open"].append(name)
            return
        if element["open"][0] or not (wiring := _wiring(element)):
            self.draft.unsupported(name, "it is partly open, or is joined neither in wye nor in a whole delta")
            return
        if wiring["connection"] == "wye" and bus not in self.neutrals:
            self.draft.unsupported(name, "its star point, node 4, is on no line and no winding")
            return
        self.remark_on(element)
        p_kw, q_kvar, profile = self.following(element)
        more = {"id": name, **wiring, "deviation": 0 if kind == "storage" else None}
        self.draft.add_power("loads" if kind == "load" else "generation", bus, p_kw, q_kvar, profile, **more)

    def remark_on(self, element: Record) -> None:
        name, kind, model = element["id"], element["class"], element["model"]
        if kind == "generator" and model == _VOLTAGE_CONTROLLED:
            self.draft.unsupported(name, "voltage-controlled generator", "fixed at its kW and kvar")
        elif (
            model not in ("1", _CURRENT_LIMITED if kind == "generator" else "1") or self.circuit["loads_as_admittances"]
        ):
            self.remarks["taken at constant power, though in OpenDSS it depends on the voltage"].append(name)
        if kind == "storage":
            self.remarks["fixed at its present power. To schedule one, make it a device instead"].append(name)
        elif element["duty"] and not (element["yearly"] or element["daily"]):
            self.remarks["a duty shape is not followed"].append(name)
        if element.get("tyearly") or element.get("tdaily"):
            self.remarks["the panels stay at their stated temperature, and do not follow its shape"].append(name)
        if float(element.get("rneut", -1)) >= 0 and element["nodes"][0][-1] == NEUTRAL:
            self.remarks["its Rneut earths nothing, as in OpenDSS's own power flow"].append(name)
        if float(element.get("dispvalue", 0)):
            self.remarks["always on, whatever its DispValue"].append(name)

    def following(self, element: Record) -> tuple[float, float, str | None]:
        """Its kW and kvar, and the profile that multiplies them."""
        kind, status, kw, kvar = element["class"], element.get("status"), element["kw"], element["kvar"]
        factor = self.circuit.get({"load": "load_mult", "generator": "gen_mult"}.get(kind, ""), 1)
        factor = 1 if status in ("fixed", "exempt") else factor
        name = "" if status == "fixed" or kind == "storage" else element["yearly"] or element["daily"]
        if not name:
            return factor * kw, factor * kvar, None
        shape = self.circuit["shapes"][name]
        active, reactive = unpacked(shape["p"]), unpacked(shape["q"])
        if not (len(active) and np.isfinite(active).all() and np.isfinite(reactive).all()):
            raise refusal(self.draft.where, f"loadshape.{name} has no values, or one that is no number")
        if kind == "pvsystem":
            shares, *powers = np.array(element["output"]).T
            active, reactive = (np.interp(active, shares, power) for power in powers)
        elif not shape["actual"]:
            return factor * kw, factor * kvar, self.profile(name, active, reactive)
        elif not len(reactive):
            reactive = active * (kvar / kw if kw and element["keeps_power_factor"] else 0)
        (kw, active), (kvar, reactive) = _peak_and_shares(active), _peak_and_shares(reactive)
        return kw, kvar, self.profile(name, active, reactive if kvar else reactive[:0])

    def profile(self, name: str, active: Floats, reactive: Floats) -> str:
        """Inverters that follow one shape in different ways get a profile each."""
        reactive = reactive[:0] if len(reactive) and np.allclose(active, reactive, rtol=0, atol=1e-9) else reactive
        key = name, np.concatenate([active, reactive]).round(9).tobytes()
        if key not in self.shape_names:
            count = sum(own == name for own, _ in self.shape_names)
            self.shape_names[key] = f"{name} #{count + 1}" if count else name
            curves = [self.curve(name, values) for values in (active, reactive) if len(values)]
            self.draft.shapes[self.shape_names[key]] = Shape(*curves)
        return self.shape_names[key]

    def curve(self, name: str, values: Floats) -> Curve:
        """At a fixed interval, the first point serves the first interval. Stated hours are interpolated."""
        shape = self.circuit["shapes"][name]
        if shape["interval_h"] > 0:
            return Curve.of_means(values, shape["interval_h"])
        hours = unpacked(shape["hours"])
        if len(hours) != len(values) or not (np.all(np.diff(hours) >= 0) and hours[0] >= 0 and 0 < hours[-1] < np.inf):
            raise refusal(self.draft.where, f"loadshape.{name} needs an interval, or rising hours for all its points")
        if hours[0] > 0:
            hours, values = np.append(0, hours), np.append(values[0], values)
        return Curve(hours, values[:-1], values[1:])


def _far_end(wires: Record) -> str:
    return "to_conductors" if "to_conductors" in wires else "conductors"


def _peak_and_shares(values: Floats) -> tuple[float, Floats]:
    peak = float(values[np.abs(values).argmax()])
    return peak, values / (peak or 1)


def _wiring(element: Record) -> Record | None:
    """Its `phases` and `connection`, if a job can say them."""
    nodes = element["nodes"][0]
    if element["phases"] == 1:  # It lies between two nodes, whichever connection it names.
        nodes = sorted(nodes[:2], key=lambda node: node not in PHASES)
        is_delta = nodes[1] in PHASES
    elif (is_delta := element["conn"] == "delta") and element["phases"] != 3:
        return None
    phases = nodes if is_delta else nodes[:-1]
    if not set(phases) <= set(PHASES) or len(set(phases)) < len(phases) or (not is_delta and nodes[-1] in PHASES):
        return None
    return {"phases": sorted(phases), "connection": "delta" if is_delta else "earth" if nodes[-1] == EARTH else "wye"}
