"""What a year's history adds to a solve, and how long one call of the controller takes."""

import argparse
import statistics
import timeit
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.jobs import licence_area
from benchmarks.solves import measure
from benchmarks.targets import Target, at_most, slower
from solver_core import Result, correct, example_job, solve

_DAYS, _OVERLOAD = 365, 1.05


def correction_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    base = example_job("two-feeder")
    history = _year_of_history(base, np.random.default_rng(arguments.seed))
    fitted = {"budget": "auto", "deviation": "auto", "target_pocv": 0.05, "out_of_reach": "best", "history": history}
    for name, job in (("two-feeder with correction", base | {"correction": {}}), ("two-feeder", base)):
        what = f"{name}: a year's history, with the set fitted to it ÷ its stated set and no history"
        yield slower(what, *measure([job | {"uncertainty": fitted}, job], 5), most=5)
    result = solve(_three_devices())
    measurements = _overloaded(result)
    state = correct(result, measurements).state
    assert state in ("correcting", "saturated"), "the call that is timed must move the set-points"
    call_s = statistics.median(timeit.repeat(lambda: correct(result, measurements), number=1, repeat=51))
    what = f"One call of `correct` on 500 buses with three devices, {state} ÷ two-feeder"
    yield at_most(what, call_s, measure([base], 11)[0].seconds, 0.05)


def _year_of_history(job: dict[str, Any], random: np.random.Generator) -> list[dict[str, Any]]:
    """A row for each feeder's loads. Each day has one error for both, and each reading one of its own."""
    loads, profiles, rows = job["forecast"]["loads"], job["forecast"]["profiles"], []
    weather = random.normal(0, 0.03, (_DAYS, 1))
    for feeder in "AB":
        own = [load for load in loads if load["bus"].startswith(feeder)]
        forecast_kw = np.tile(sum(load["p_kw"] * np.array(profiles[load["profile"]]) for load in own), (_DAYS, 1))
        measured_kw = forecast_kw * (1 + weather + random.normal(0, 0.015, forecast_kw.shape))
        buses = list(dict.fromkeys(load["bus"] for load in own))
        rows.append({"buses": buses, "forecast_kw": forecast_kw.tolist(), "measured_kw": measured_kw.tolist()})
    return rows


def _three_devices() -> dict[str, Any]:
    job = licence_area(500)
    for feeder in (2, 3):
        terminals = [{"bus": f"f{feeder + side}n99", "rating_kva": 400} for side in (0, 1)]
        job["devices"].append(job["devices"][0] | {"id": f"es-sop-{feeder}", "terminals": terminals})
    return job | {"correction": {}}


def _overloaded(result: Result) -> dict[str, Any]:
    """The first feeder's peak, with that feeder over its rating and all else as forecast with no device."""
    assert result.correction is not None
    heads, elements = result.correction.elements, {}
    step = int(np.argmax(heads[0].p_kw))
    for head in heads:
        kva = complex(head.p_kw[step], head.q_kvar[step])
        if head is heads[0]:
            kva *= _OVERLOAD * head.max_current_a[step] * head.kva_per_a[step] / abs(kva)
        elements[head.id] = {"current_a": abs(kva) / head.kva_per_a[step], "p_kw": kva.real, "q_kvar": kva.imag}
    devices = [
        {"id": device.id, "soc_kwh": device.storage.soc_kwh[step]}
        | {"terminals": [{"bus": each.bus, "p_kw": 0.0, "q_kvar": 0.0} for each in device.terminals]}
        for device in result.devices
        if device.storage
    ]
    buses = {bus.id: {"v_pu": bus.v_pu[step]} for bus in result.correction.buses}
    return {"step": step, "elements": elements, "buses": buses, "devices": devices}
