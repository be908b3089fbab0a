"""The circuit that a script leaves in the engine, as plain data."""

import base64
import re
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.opendss.folder import ScriptError

Record = dict[str, Any]

_WHOLE_MATRIX = 2
_PASSIVE = ("line", "reactor", "capacitor", "transformer", "autotrans", "vsource")
_POWERS = ("load", "generator", "pvsystem", "storage")
# By class: the properties that are taken as the engine prints them.
_PROPERTIES = {
    "vsource": ("basekv", "pu", "angle", "frequency", "sequence", "yearly", "daily"),
    "load": ("conn", "model", "status", "rneut", "yearly", "daily", "duty"),
    "generator": ("conn", "model", "status", "dispvalue", "yearly", "daily", "duty"),
    "pvsystem": ("conn", "model", "yearly", "daily", "duty", "tyearly", "tdaily"),
    "storage": ("conn", "model", "yearly", "daily", "duty"),
    "transformer": ("kvs", "kvas", "taps", "normhkva"),
    "autotrans": ("kvs", "kvas", "taps", "normhkva"),
    "line": ("normamps",),
    "reactor": ("normamps",),
    "capacitor": ("normamps",),
}
# An inverter's output bends at its cut-in and at its rating. This many points find each within 0.5 % of the peak.
_IRRADIANCE_POINTS = 101


def describe(engine: Any, options_set: Collection[str]) -> Record:
    """Disabled and opened elements are put back in the engine, which otherwise gives no matrix for them."""
    if not engine.NumCircuits:
        raise ScriptError("the script has no New Circuit: give the model's master file")
    circuit = engine.ActiveCircuit
    engine.Text.Command = "makebuslist"
    bases = {}
    for index, name in enumerate(circuit.AllBusNames):
        circuit.SetActiveBusi(index)
        bases[name] = circuit.ActiveBus.kVBase
    elements = [_as_left(circuit, name) for name in circuit.AllElementNames]
    wired = [each for each in elements if each["class"] in _PASSIVE or (each["class"] in _POWERS and each["enabled"])]
    for record in wired:
        circuit.SetActiveElement(record["id"])
        circuit.ActiveCktElement.Enabled = True
        for terminal, opened in enumerate(record["open"], start=1):
            if len(opened) >= record["phases"]:
                circuit.ActiveCktElement.Close(terminal, 0)
    circuit.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    names = {record[kind] for record in wired if record["class"] in _POWERS for kind in ("yearly", "daily")}
    shapes = {name: _shape(circuit.LoadShapes, name) for name in sorted(names - {""})}
    for record in wired:
        record |= _connected(circuit, record, shapes)
    limits = {"v_min_pu": ("normvminpu", circuit.Settings.NormVminpu)}
    limits["v_max_pu"] = ("normvmaxpu", circuit.Settings.NormVmaxpu)
    return {
        "elements": elements,
        "shapes": shapes,
        "phase_kv": bases,
        "voltage_bases_kv": list(circuit.Settings.VoltageBases) if "voltagebases" in options_set else [],
        "limits": {field: value for field, (option, value) in limits.items() if option in options_set},
        "hertz": circuit.Solution.Frequency,
        "load_mult": circuit.Solution.LoadMult,
        "gen_mult": circuit.Solution.GenMult,
        "loads_as_admittances": circuit.Solution.LoadModel != 1,
    }


def _as_left(circuit: Any, name: str) -> Record:
    circuit.SetActiveElement(name)
    element, kind = circuit.ActiveCktElement, name.partition(".")[0].lower()
    record = {"id": name.lower(), "class": kind, "enabled": element.Enabled}
    if kind not in _PASSIVE + _POWERS:
        return record
    terminals, conductors = range(1, element.NumTerminals + 1), range(1, element.NumConductors + 1)
    record |= {key: _printed(element, key) for key in _PROPERTIES[kind]}
    if kind in _PASSIVE and kind != "line":
        record["stated"] = _stated(circuit)
    return record | {
        "phases": element.NumPhases,
        "buses": [bus.partition(".")[0].strip().lower() for bus in element.BusNames],
        "open": [[at - 1 for at in conductors if element.IsOpen(terminal, at)] for terminal in terminals],
    }


def _printed(element: Any, key: str) -> str:
    """The engine prints dashes for a value that is no number."""
    return "nan" if (text := str(element.Properties(key).Val)) == "----" else text.lower()


def _stated(circuit: Any) -> list[str]:
    """The properties that the script gave the active element. Its JSON is not valid if one is no number."""
    return re.findall(r'"(\w+)":', circuit.ActiveDSSElement.ToJSON(0).lower())


def _connected(circuit: Any, record: Record, shapes: Record) -> Record:
    kind, _, name = record["id"].partition(".")
    circuit.SetActiveElement(record["id"])
    element = circuit.ActiveCktElement
    nodes = {"nodes": np.reshape(element.NodeOrder, (element.NumTerminals, -1)).tolist()}
    if kind in _PASSIVE:
        return nodes | {"admittance": np.asarray(element.Yprim).tolist()}
    if kind == "pvsystem":
        (unit := circuit.PVSystems).Name = name
        powers = {"kw": unit.kW, "kvar": unit.kvar}
    else:
        powers = {key: float(_printed(element, key)) for key in ("kw", "kvar")}
    if shapes.get(record["yearly"] or record["daily"], {}).get("actual"):
        powers["keeps_power_factor"] = kind == "load" and "pf" in _stated(circuit)
    if kind == "pvsystem" and (shape := shapes.get(record["yearly"] or record["daily"])):
        powers["output"] = _output(element, unit, shape["largest"])
    return nodes | powers


def _output(element: Any, unit: Any, largest: float) -> list[list[float]]:
    """Multipliers of its irradiance, and its kW and kvar at each."""
    irradiance, rows = unit.Irradiance, []
    for share in np.linspace(0, largest, _IRRADIANCE_POINTS).tolist():
        element.Properties("irradiance").Val = repr(share * irradiance)
        rows.append([share, unit.kW, unit.kvar])
    return rows


def _shape(shapes: Any, name: str) -> Record:
    """The engine gives one zero for an array that was not set."""
    shapes.Name = name
    points, reactive = shapes.Npts, np.asarray(shapes.Qmult)
    return {
        "largest": float(np.max(shapes.Pmult, initial=0)),
        "interval_h": shapes.HrInterval,
        "hours": _packed([] if shapes.HrInterval else shapes.TimeArray[:points]),
        "p": _packed(shapes.Pmult[:points]),
        "q": _packed(reactive[:points] if len(reactive) >= points and (points > 1 or reactive.any()) else []),
        "actual": shapes.UseActual,
    }


def _packed(values: Any) -> str:
    """A model may have millions of points, which as JSON's numbers would take several times the memory."""
    return base64.b64encode(np.asarray(values, float).tobytes()).decode()


def unpacked(text: str) -> NDArray[np.float64]:
    return np.frombuffer(base64.b64decode(text), float)
