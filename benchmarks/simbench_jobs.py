"""Sixty seeded jobs on SimBench's grids, with their own quarter-hourly profiles (Meinecke et al., 2020; ODbL).

Device sites and sizes, deviations, budgets and prices are assumptions. The grids take a minute to read, so what is
read is kept under build/.
"""

import json
import warnings
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np

from solver_core import example_job
from solver_core.formats.inputs import InputFile, ReadOptions
from solver_core.formats.networks import import_network

MV_GRIDS = [f"1-MV-{kind}--{year}-sw" for kind, year in product(("rural", "semiurb", "urban", "comm"), range(3))]
LV_GRID = "1-LV-semiurb4--2-sw"
JOBS, ALL_LEVER_JOBS, _LV_JOBS, _STEPS = 60, 30, 6, 96
_DAYS = ("peak-load", "peak-generation", "ordinary")
_CACHE = Path(__file__).parents[1] / "build" / "simbench"
_CURTAILMENT_PER_MWH = 100


def realistic_jobs(seed: int = 0, levers: bool = False) -> Iterator[dict[str, Any]]:
    """With `levers`, the same jobs with the grids' tap changers regulating, and every generator open to a cap."""
    for index in range(JOBS):
        random = np.random.default_rng([seed, index])
        code = LV_GRID if index >= JOBS - _LV_JOBS else MV_GRIDS[index % len(MV_GRIDS)]
        grid, day = _grid(code), _DAYS[(index + index // len(MV_GRIDS)) % len(_DAYS)]
        forecast = grid["days"][day if day != "ordinary" else f"ordinary-{random.integers(4)}"]
        loads = [entry | {"deviation": 0.0} for entry in forecast["storage"]]
        loads += [
            entry | {"deviation": deviation}
            for deviation in [random.choice([0.1, 0.2, 0.3])]
            for entry in forecast["loads"]
        ]
        extra: dict[str, Any] = {"deviation": random.choice([0.15, 0.3, 0.5])}
        extra |= {"curtailment": {"price_per_mwh": _CURTAILMENT_PER_MWH}} if levers else {}
        generation = [entry | extra | {"id": f"generator {at}"} for at, entry in enumerate(forecast["generation"])]
        yield {
            "name": f"{index}: {code}, {day}",
            "horizon": {"start": forecast["start"], "step_minutes": 15},
            "network": grid["regulated" if levers else "network"],
            "devices": _devices(grid["sites"], random, has_battery=index % 5 != 4, is_low_voltage=code == LV_GRID),
            "prices": {"per_mwh": _prices(random)},
            "forecast": {"loads": loads, "generation": generation},
            "uncertainty": {"budget": int(random.choice([5, 10, 20, 40, 1000]))},
        }


def all_lever_jobs(seed: int = 0) -> Iterator[dict[str, Any]]:
    """Thirty of those with `levers`, each also with shared errors, ratings, offers, start costs and wear."""
    for index, job in enumerate(islice(realistic_jobs(seed, levers=True), ALL_LEVER_JOBS)):
        random = np.random.default_rng([seed, index, 1])
        generation, buses = job["forecast"]["generation"], [entry["bus"] for entry in job["forecast"]["loads"]]
        for entry in generation:
            entry["rated_kw"] = max(max(entry["p_kw"]) * random.uniform(1, 1.2), 1.0)
            entry["curtailment"] = {"price_per_mwh": int(random.choice([60, 80, 120]))}
        shared = [
            {"id": "temperature", "applies_to": "loads", "deviation": random.uniform(0.02, 0.08)},
            {"id": "weather", "applies_to": "generation", "deviation": random.uniform(0.1, 0.3)},
        ]
        for device in job["devices"]:
            start_cost = float(random.choice([0.5, 2]))
            for terminal in device["terminals"]:
                terminal |= {"start_cost": start_cost, "initially_on": bool(random.random() < 0.5)}
            if storage := device.get("storage"):
                storage["wear_per_mwh"] = int(random.choice([5, 15, 30]))
                storage["soc_initial_kwh"] = round(storage["power_kw"] * random.uniform(0.5, 1.8))
        offers = [
            {"id": way, "bus": str(random.choice(buses)), "direction": way, "max_kw": 300, "price_per_mwh": price}
            for way, price in (("less_demand", 150), ("more_demand", 50))
        ]
        sources = [source | {"v_deviation_pu": 0.01} for source in job["network"]["sources"]]
        yield job | {
            "network": job["network"] | {"sources": sources},
            "uncertainty": {"budget": int(random.choice([3, 5, 10, 20])), "shared": shared},
            "flexibility": offers,
        }


def security_jobs(seed: int = 0) -> Iterator[dict[str, Any]]:
    """Each of the four medium-voltage grids as it is today, on its day of peak load, with two ES-SOPs."""
    for index, code in enumerate(MV_GRIDS[::3]):
        random, grid = np.random.default_rng([seed, index, 2]), _grid(code)
        forecast = grid["days"]["peak-load"]
        storage = {"power_kw": 1000, "capacity_kwh": 2000, "soc_min_kwh": 200, "soc_initial_kwh": 1000}
        devices = [
            {"id": f"sop{site}", "terminals": [{"bus": bus, "rating_kva": 2000} for bus in grid["sites"][site]]}
            for site in random.permutation(len(grid["sites"]))[:2]
        ]
        yield {
            "name": code,
            "horizon": {"start": forecast["start"], "step_minutes": 15},
            "network": grid["network"],
            "devices": [device | {"storage": storage} for device in devices],
            "prices": {"per_mwh": _prices(random)},
            "forecast": {kind: forecast[kind] for kind in ("loads", "generation")},
            "uncertainty": {"budget": 10, "deviation": 0.15},
        }


def _devices(
    sites: list[list[str]], random: np.random.Generator, has_battery: bool, is_low_voltage: bool
) -> list[dict]:
    """On the low-voltage grid, each is a tenth of the size."""
    scale = 0.1 if is_low_voltage else 1
    rating_kva, power_kw = scale * random.choice([1000, 2000, 3000]), scale * random.choice([500, 1000])
    storage = {
        "power_kw": power_kw,
        "capacity_kwh": 2 * power_kw,
        "soc_min_kwh": power_kw / 5,
        "soc_initial_kwh": power_kw,
    }
    return [
        {"id": f"sop{site}", "terminals": [{"bus": bus, "rating_kva": float(rating_kva)} for bus in sites[site]]}
        | ({"storage": {name: float(value) for name, value in storage.items()}} if has_battery else {})
        for site in random.permutation(len(sites))[: random.integers(1, 4)]
    ]


def _prices(random: np.random.Generator) -> list[float]:
    """The example's day at another level and swing, which holds for an hour, half of one or a quarter."""
    shape = np.array(example_job("two-feeder")["prices"]["per_mwh"])
    held = int(random.choice([1, 2, 4]))
    swing = np.interp(np.arange(0, _STEPS, held) / 4, np.arange(24), shape / shape.mean() - 1)
    prices = random.uniform(25, 80) * (1 + random.uniform(0.7, 5) * swing + random.normal(0, 0.08, len(swing)))
    return np.repeat(prices, held).round(2).tolist()


@cache
def _grid(code: str) -> dict[str, Any]:
    if not (path := _CACHE / f"{code}.json").exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings(action="ignore"):
            path.write_text(json.dumps(_read(code)))
    return json.loads(path.read_bytes())


def _read(code: str) -> dict[str, Any]:
    import pandapower
    import simbench

    net = simbench.get_simbench_net(code)
    year_kw = {key: 1e3 * table.to_numpy() for key, table in simbench.get_absolute_values(net, True).items()}
    del net["profiles"]
    files = [InputFile("net.json", pandapower.to_json(net).encode())]
    imported = import_network(files)
    network = imported.job_part()["network"]
    regulated = import_network(files, ReadOptions(regulate_taps=True)).job_part()["network"]
    net_kw = year_kw["load", "p_mw"].sum(axis=1) - year_kw["sgen", "p_mw"].sum(axis=1)
    days = {"peak-load": net_kw.argmax() // _STEPS, "peak-generation": net_kw.argmin() // _STEPS}
    days |= {f"ordinary-{season}": 40 + 91 * season for season in range(4)}

    def entries(table: str, day: int) -> list[dict[str, Any]]:
        steps = slice(day * _STEPS, (day + 1) * _STEPS)
        columns = {
            name: year_kw[key]
            for name, key in (("p_kw", (table, "p_mw")), ("q_kvar", (table, "q_mvar")))
            if key in year_kw
        }
        return [
            {"bus": str(bus)} | {name: values[steps, at].round(3).tolist() for name, values in columns.items()}
            for at, bus in enumerate(net[table].bus)
        ]

    forecasts = {
        name: {"start": (datetime(2016, 1, 1, tzinfo=UTC) + timedelta(days=int(day))).isoformat()}
        | {
            kind: entries(table, day)
            for kind, table in (("loads", "load"), ("generation", "sgen"), ("storage", "storage"))
        }
        for name, day in days.items()
    }
    sites = [list(site.buses) for site in imported.candidate_sites] or _far_ends(net)
    return {"network": network, "regulated": regulated, "sites": sites, "days": forecasts}


def _far_ends(net: Any) -> list[list[str]]:
    """For a grid with no open point: pairs of the ends of its longest lines."""
    from pandapower.topology import calc_distance_to_bus, create_nxgraph

    graph, distance_km = create_nxgraph(net), calc_distance_to_bus(net, net.ext_grid.bus.iloc[0])
    ends = [str(bus) for bus in distance_km.sort_values(ascending=False).index if graph.degree(bus) == 1][:4]
    return [[ends[0], ends[-1]], ends[1:3]]
