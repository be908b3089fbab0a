"""The jobs that the benchmarks solve: the two-feeder network on other horizons, licence areas, and files."""

import gzip
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from solver_core import example_job


def read_job(path: Path) -> dict[str, Any]:
    return dict(json.loads(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()))


def job_name(path: Path) -> str:
    return path.name.partition(".")[0]


def two_feeder_at(prices_per_mwh: Sequence[float], start: str | None = None, step_minutes: int = 30) -> dict[str, Any]:
    """The example with other prices. Its hourly profiles repeat each day."""
    job = example_job("two-feeder")
    hours = np.arange(len(prices_per_mwh)) * step_minutes // 60 % 24
    job["horizon"] = {"start": start or job["horizon"]["start"], "step_minutes": step_minutes}
    job["prices"]["per_mwh"] = list(prices_per_mwh)
    profiles = job["forecast"]["profiles"]
    job["forecast"]["profiles"] = {name: np.array(values)[hours].tolist() for name, values in profiles.items()}
    return job


def half_hourly_days(days: int) -> dict[str, Any]:
    """The example in half hours. Each price is scattered by a few per cent, so that no two days are alike."""
    prices = np.tile(np.repeat(example_job("two-feeder")["prices"]["per_mwh"], 2), days)
    return two_feeder_at((prices * np.random.default_rng(0).normal(1, 0.04, len(prices))).round(2).tolist())


def licence_area(buses: int, seed: int = 0) -> dict[str, Any]:
    """Random 11 kV feeders of 100 buses on one busbar, over 48 steps, with an ES-SOP for every ten feeders or fewer.

    The first feeder of each device has a head cable that is overloaded at the peak unless the device relieves it.
    """
    random, job = np.random.default_rng(seed), half_hourly_days(1)
    profiles = job["forecast"]["profiles"]
    classes = [name for name in profiles if name not in ("pv", "wind")]
    network: dict[str, list] = {"buses": [{"id": "busbar", "vn_kv": 11}], "branches": []}
    loads, generation, devices = [], [], []
    for feeder in range(buses // 100):
        names, demand_kva = [f"f{feeder}n{node}" for node in range(100)], np.zeros(48, dtype=complex)
        for node, name in enumerate(names):
            # Mostly a chain, with a spur now and then.
            parent = names[node - 1 if random.random() < 0.75 else random.integers(max(node, 1))] if node else "busbar"
            r_ohm = random.uniform(0.02, 0.12)
            network["buses"].append({"id": name, "vn_kv": 11})
            cable = {"id": f"{name}-cable", "from_bus": parent, "to_bus": name, "r_ohm": r_ohm, "x_ohm": 0.7 * r_ohm}
            network["branches"].append(cable | {"max_current_a": 300})
            p_kw, profile = random.uniform(5, 60), str(random.choice(classes))
            loads.append({"bus": name, "p_kw": p_kw, "q_kvar": p_kw / 3, "profile": profile})
            demand_kva += complex(p_kw, p_kw / 3) * np.array(profiles[profile])
            if random.random() < 0.05:
                generation.append({"bus": name, "p_kw": random.uniform(20, 150), "profile": "pv"})
        if feeder % 10 == 0:
            network["branches"][-100]["max_current_a"] = np.abs(demand_kva).max() / (math.sqrt(3) * 11)
            terminals = [{"bus": f"f{feeder + side}n99", "rating_kva": 400} for side in (0, 1)]
            storage = {"power_kw": 400, "capacity_kwh": 800, "soc_initial_kwh": 400}
            devices.append({"id": f"es-sop-{len(devices)}", "terminals": terminals, "storage": storage})
    job["forecast"] |= {"loads": loads, "generation": generation}
    network["sources"] = [{"bus": "busbar", "v_pu": 1.02}]
    uncertainty = {"budget": 20, "deviation": 0.1}
    return job | {"name": f"{buses} buses", "network": network, "devices": devices, "uncertainty": uncertainty}


def substation(buses: int) -> dict[str, Any]:
    """That licence area behind one transformer, which is about 60 % loaded at the peak."""
    job = licence_area(buses)
    unit = {"id": "transformer", "hv_bus": "grid", "lv_bus": "busbar", "vn_hv_kv": 110, "vn_lv_kv": 11}
    unit |= {"rating_kva": 45 * buses, "vk_percent": 12, "vkr_percent": 0.3, "no_load_loss_kw": buses / 50}
    job["network"]["buses"].append({"id": "grid", "vn_kv": 110})
    job["network"] |= {"sources": [{"bus": "grid", "v_pu": 1.045}], "transformers": [unit]}
    return job
