"""The importers from Python, and the way back into pandapower."""

import copy
import json
import math
import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot

import essop
from solver_core.formats.schedule_csv import schedule_csv
from tests.formats.support import SAMPLES, refusal_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
TIMES = pd.date_range("2026-06-10", periods=4, freq="6h", tz="Europe/Berlin")
PRICES = pd.Series([40.0, 90, 20, 120], TIMES, name="price (EUR/MWh)")


def two_feeders(tap_side="hv"):
    """A regulated transformer, a feeder that its load overloads and one that its solar plant does."""
    net = pp.create_empty_network()
    high, busbar, town, farm = (pp.create_bus(net, kv) for kv in (110, 20, 20, 20))
    pp.create_ext_grid(net, high, 1.01)
    unit = pp.create_transformer(net, high, busbar, "25 MVA 110/20 kV", tap_pos=1)
    net.trafo.tap_side = tap_side
    pp.control.ContinuousTapControl(net, unit, 1.02)
    for end in (town, farm):
        pp.create_line_from_parameters(net, busbar, end, 4, 0.3, 0.12, 250, 0.1)
    pp.create_load(net, town, 2, 0.4, scaling=2)
    pp.create_load(net, farm, 0.2, 0.05)
    pp.create_motor(net, town, 0.1, 0.9)
    pp.create_storage(net, town, 0.05, 1)
    pp.create_sgen(net, farm, 5, 0.4, type="PV")
    return net


def day_of(net):
    forecast = pd.DataFrame({"load": [0.4, 0.6, 0.5, 1], "PV": [0, 0.5, 1, 0], "1 generation (kW)": 30}, TIMES)
    device = {"id": "sop", "terminals": [{"bus": bus, "rating_kva": np.int64(300)} for bus in np.array([2, 3])]}
    offers = [
        {"id": "less", "bus": 2, "direction": "less_demand", "max_kw": 900, "price_per_mwh": 200},
        {"id": "more", "bus": 3, "direction": "more_demand", "max_kw": 100, "price_per_mwh": 10},
    ]
    rest = {"devices": [device], "flexibility": offers, "options": {"risk_samples": 0}}
    job = essop.import_job(
        network=net, prices=PRICES, day="2026-06-10", forecast=forecast, devices=rest, regulate_taps=True
    )
    job["forecast"]["generation"][-1]["curtailment"] = {"price_per_mwh": 80}
    return job


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
def test_pandapower_finds_the_same_flow_with_every_lever(tap_side):
    net = two_feeders(tap_side)
    job = day_of(net)
    result = essop.solve(job)
    assert max(result.curtailment[0].curtailed_kw) > 100 and all(max(offer.kw) > 50 for offer in result.flexibility)
    cost = 0.0
    for step, price in enumerate(PRICES):
        essop.to_pandapower(result, net, np.int64(step), job)
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        assert net.res_bus.vm_pu[1] == pytest.approx(1.02, abs=1e-7)
        cost += 6 * price * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert cost == pytest.approx(result.cost.network_losses, rel=1e-6)
    assert len(net.sgen) == 1 + 1 + 2 + 2


def test_without_the_job_only_the_set_points_are_added():
    net = two_feeders()
    result, before = essop.solve(day_of(net)), essop.from_pandapower(net)
    essop.to_pandapower(result.model_dump(mode="json"), net, 2)
    less, more = (offer.kw[2] for offer in result.flexibility)
    expected_kw = [5000, *(terminal.p_kw[2] for terminal in result.devices[0].terminals), less, -more]
    assert list(1e3 * net.sgen.p_mw) == pytest.approx(expected_kw) and more > 50
    assert essop.from_pandapower(net)["forecast"] == before["forecast"]
    assert "from 0 to 3, not 4" in refusal_of(essop.to_pandapower, result, net, 4)
    other = copy.deepcopy(net)
    other.bus = other.bus.drop(index=3)
    assert "it lacks bus 3" in refusal_of(essop.to_pandapower, result, other, 0)

    frame = result.to_dataframe()
    assert list(frame.index) == list(TIMES) and math.isnan(frame["sgen 0.curtailment.cap_kw"].iloc[0])
    assert list(frame["sop.terminal_1.p_kw"]) == result.devices[0].terminals[1].p_kw
    assert ",".join(frame.columns) in schedule_csv(result).decode()


def test_frames_give_what_their_files_give():
    paths = {name: SAMPLES / f"{name}.csv" for name in ("buses", "branches", "prices", "forecast")}
    frames = {name: pd.read_csv(path) for name, path in paths.items()}
    frames["forecast"] = pd.read_csv(paths["forecast"], index_col=0, parse_dates=True)
    devices = SAMPLES / "devices.json"
    from_files, from_frames = (
        essop.import_job(
            network=[given["buses"], given["branches"]],
            prices=given["prices"],
            forecast=given["forecast"],
            devices=own_devices,
            day=pd.Timestamp("2026-01-15"),
            map={"industry": ""},
        )
        | {"notes": []}
        for given, own_devices in ((paths, str(devices)), (frames, json.loads(devices.read_text())))
    )
    assert from_frames == from_files and set(from_files["forecast"]["profiles"]) == {"homes", "solar"}


def test_a_wrong_argument_is_named():
    net = two_feeders()
    with pytest.raises(TypeError, match="'regulate' is not a flag"):
        essop.from_pandapower(net, regulate=True)
    assert "must be a pandapower network" in refusal_of(essop.from_pandapower, "net.json")
    assert "prices: must be a path" in refusal_of(essop.import_job, network=net, prices=[1, 2], day="2026-06-10")
    assert "day: 'today' is not" in refusal_of(essop.import_job, network=net, prices=PRICES, day="today")


def as_numpy(value):
    if isinstance(value, dict):
        return {key: as_numpy(item) for key, item in value.items()}
    if isinstance(value, list):
        return np.array(value) if value and not isinstance(value[0], dict) else [as_numpy(item) for item in value]
    return np.array(value)[()] if isinstance(value, int | float) else value


def test_numpy_is_taken_wherever_a_number_or_a_list_is():
    job = essop.example_job("small")
    steps, bus = len(job["prices"]["per_mwh"]), job["forecast"]["loads"][0]["bus"]
    job["uncertainty"] |= {"budget": [1] * steps, "deviation": [0.1] * steps}
    job["uncertainty"]["history"] = [{"buses": [bus], "forecast_kw": [[5] * steps], "measured_kw": [[6.5] * steps]}]
    job["options"] = {"seed": 3, "arbitrage": False}
    assert essop.parse_job(as_numpy(job)).model_dump_json() == essop.parse_job(job).model_dump_json()
    job["prices"]["per_mwh"] = pd.Series(np.arange(steps, dtype=np.float32))
    assert essop.parse_job(job).prices.per_mwh == list(range(steps))
    job["prices"]["per_mwh"] = np.full(steps, np.nan)
    assert "prices.per_mwh[0]" in refusal_of(essop.parse_job, job)


def test_the_page_runs_as_printed(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/python.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), names)
    pyplot.close(names["axes"].figure)
    result, net = names["result"], names["net"]
    assert result.bounds.proved and result.prevented_violations and (tmp_path / "schedule.png").stat().st_size
    town = next(feeder for feeder in result.headroom.feeders if feeder.element == "line 0")
    assert net.res_line.loading_percent[0] == pytest.approx(100 * town.loading.forecast[19], rel=1e-5)
