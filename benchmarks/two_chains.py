"""Two 11 kV feeders and an ES-SOP: as a job, and as a plant with meters that shares no code with the engine."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from solver_core import Result, correct

FEEDERS, LOADED = "AB", 4
RATING_A, KVAR_PER_KW = 180.0, 0.25
_KV, _SECTION_OHM, _SECTIONS, _FIRST_KWH = 11.0, 0.2 + 0.12j, 5, 1000.0
RATING_KVA = math.sqrt(3) * _KV * RATING_A
LOAD_BUSES = [[f"{feeder}{at}" for at in range(_SECTIONS - LOADED + 1, _SECTIONS + 1)] for feeder in FEEDERS]
# The meters are exact, so the controller needs little margin.
CORRECTION = {"margin_current": 0.002}
_CALLS_A_STEP, _BROKEN = 5, 1e-5
# Charge that is missing at midnight is bought back through the converters, at about this much more than it holds.
_REFILL = 1.07


@dataclass(frozen=True)
class Outcome:
    broke_a_limit: bool
    cost: float


def job_for(load_kw: np.ndarray, prices_per_mwh: np.ndarray) -> dict[str, Any]:
    """Loads are (hours, feeders, buses)."""
    branches = [
        {"id": f"{feeder}{at}-{feeder}{at + 1}", "from_bus": f"{feeder}{at}", "to_bus": f"{feeder}{at + 1}"}
        | {"r_ohm": _SECTION_OHM.real, "x_ohm": _SECTION_OHM.imag, "max_current_a": None if at else RATING_A}
        for feeder in FEEDERS
        for at in range(_SECTIONS)
    ]
    buses = [{"id": f"{feeder}{at}", "vn_kv": _KV} for feeder in FEEDERS for at in range(_SECTIONS + 1)]
    loads = [
        {"bus": str(bus), "p_kw": kw.tolist(), "q_kvar": (KVAR_PER_KW * kw).tolist()}
        for bus, kw in zip(np.ravel(LOAD_BUSES), load_kw.reshape(len(load_kw), -1).T, strict=True)
    ]
    storage = {"power_kw": 1000, "capacity_kwh": 2000, "soc_initial_kwh": _FIRST_KWH}
    terminals = [{"bus": own[-1], "rating_kva": 1000} for own in LOAD_BUSES]
    return {
        "horizon": {"start": "2026-01-01T00:00:00Z", "step_minutes": 60},
        "network": {"buses": buses, "branches": branches, "sources": [{"bus": f"{feeder}0"} for feeder in FEEDERS]},
        "devices": [{"id": "es-sop", "terminals": terminals, "storage": storage}],
        "prices": {"per_mwh": prices_per_mwh.tolist()},
        "forecast": {"loads": loads},
        "options": {"solver": "highs", "gap": 0.03},
    }


def run_day(load_kw: np.ndarray, prices_per_mwh: np.ndarray, result: Result | None) -> Outcome:
    """With no result the device is idle. With a result's `correction`, each hour counts as the controller leaves it.

    The cost is that of all that the sources give beyond the loads.
    """
    broke, cost, soc_kwh = False, 0.0, _FIRST_KWH
    for hour, (kw, price) in enumerate(zip(load_kw, prices_per_mwh, strict=True)):
        given_kva = np.zeros(len(FEEDERS), dtype=complex)
        if result:
            given_kva += [complex(each.p_kw[hour], each.q_kvar[hour]) for each in result.devices[0].terminals]
        if result and result.correction:
            given_kva, cell_kw = _settle(result, hour, kw, given_kva, soc_kwh)
            soc_kwh -= cell_kw
        head_kva, v_pu = _flow(kw, given_kva)
        broke |= np.abs(head_kva).max() > RATING_KVA * (1 + _BROKEN) or np.abs(v_pu - 1).max() > 0.06 + _BROKEN
        cost += price * (head_kva.real.sum() - kw.sum()) / 1e3
    return Outcome(bool(broke), cost + _REFILL * prices_per_mwh.mean() * (_FIRST_KWH - soc_kwh) / 1e3)


def _settle(
    result: Result, hour: int, load_kw: np.ndarray, given_kva: np.ndarray, soc_kwh: float
) -> tuple[np.ndarray, float]:
    """The terminals' and the cells' powers, once the controller's answer stops moving."""
    for _ in range(_CALLS_A_STEP):
        head_kva, v_pu = _flow(load_kw, given_kva)
        elements, buses, terminals = {}, {}, []
        for feeder, own, head, pu, kva in zip(FEEDERS, LOAD_BUSES, head_kva, v_pu, given_kva, strict=True):
            current_a = abs(head) / RATING_KVA * RATING_A
            elements[f"{feeder}0-{feeder}1"] = {"current_a": current_a, "p_kw": head.real, "q_kvar": head.imag}
            buses[own[-1]] = {"v_pu": pu[-1]}
            terminals.append({"bus": own[-1], "p_kw": kva.real, "q_kvar": kva.imag})
        device = {"id": "es-sop", "soc_kwh": soc_kwh, "terminals": terminals}
        [order] = correct(result, {"step": hour, "elements": elements, "buses": buses, "devices": [device]}).devices
        before_kva, given_kva = given_kva, np.array([complex(each.p_kw, each.q_kvar) for each in order.terminals])
        if np.abs(given_kva - before_kva).max() < 0.1:
            break
    assert order.storage is not None
    return given_kva, order.storage.p_kw


def _flow(load_kw: np.ndarray, given_kva: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The power into each feeder, and the voltages along it, by a backward and forward sweep."""
    drawn_kva = np.zeros((len(FEEDERS), _SECTIONS), dtype=complex)
    drawn_kva[:, -LOADED:] = load_kw * (1 + 1j * KVAR_PER_KW)
    drawn_kva[:, -1] -= given_kva
    kv = np.full(drawn_kva.shape, _KV, dtype=complex)
    for _ in range(20):
        carried = (drawn_kva / kv).conj()[:, ::-1].cumsum(axis=1)[:, ::-1]
        kv = _KV - (_SECTION_OHM * carried / 1e3).cumsum(axis=1)
    return _KV * carried[:, 0].conj(), np.abs(kv) / _KV
