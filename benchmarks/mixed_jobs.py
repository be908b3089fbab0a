"""Small seeded jobs that mix every feature, with limits drawn so close to the forecast's flows that they bind."""

import math
from typing import Any

import numpy as np

from solver_core import parse_job
from solver_core.network.limits import CURRENT, HIGH_VOLTAGE
from solver_core.problem import build_problem
from solver_core.proof.survey import Survey

MIXED_JOBS = 60
Random = np.random.Generator


def mixed_job(seed: int) -> dict[str, Any]:
    random = np.random.default_rng([seed, 18])
    steps, buses = int(random.choice([1, 2, 4, 6, 8])), [f"b{at}" for at in range(1, random.integers(5, 12))]
    job = {
        "name": f"mixed {seed}",
        "horizon": {"start": "2026-06-01T00:00:00Z", "step_minutes": int(random.choice([30, 60]))},
        "network": _network(buses, random),
        "devices": [_device(f"d{at}", buses, steps, random) for at in range(random.choice([1, 1, 2]))],
        "prices": {"per_mwh": (random.uniform(20, 90) + random.uniform(-40, 60, steps)).round(1).tolist()},
        "forecast": {"loads": [], "generation": []},
        "flexibility": [_offer(f"f{at}", buses, random) for at in range(random.choice([0, 1, 2]))],
        "options": {"risk_samples": 100},
    }
    for kind, share, most_kw in (("loads", 0.8, 550), ("generation", 0.5, 900)):
        sites = [bus for bus in buses if random.random() < share] + [str(random.choice(buses))]
        job["forecast"][kind] = [_entry(kind, at, bus, most_kw, steps, random) for at, bus in enumerate(sites)]
    targets = ["loads", "generation", [job["forecast"]["loads"][0]["group"]]]
    shared = [
        {"id": f"s{at}", "applies_to": targets[random.integers(3)], **_deviations(0.4, random)}
        for at in range(random.choice([0, 1, 1, 2]))
    ]
    budget, deviation = int(random.choice([0, 1, 2, 3, 20])), round(random.uniform(0, 0.35), 3)
    job["uncertainty"] = {"budget": budget, "deviation": deviation, "shared": shared}
    _set_limits(job, random)
    return job


def _network(buses: list[str], random: Random) -> dict[str, Any]:
    unit = {"hv_bus": "grid", "lv_bus": buses[0], "vn_hv_kv": 33, "vn_lv_kv": 11, "no_load_loss_kw": 3}
    unit |= {"no_load_current_percent": 0.4, "tap_side": str(random.choice(["hv", "lv"])), "vkr_percent": 0.6}
    if random.random() < 0.5:
        unit["regulation"] = {"target_pu": 1.02, "deadband_pu": float(random.choice([0, 0.008]))}
    branches = [
        {"id": f"l{at}", "from_bus": buses[random.integers(max(0, at - 3), at)], "to_bus": buses[at]}
        | {"r_ohm": round(random.uniform(0.2, 1.4), 3), "x_ohm": round(random.uniform(0.1, 1.5), 3)}
        | {"b_us": float(random.choice([0, 130]))}
        for at in range(1, len(buses))
    ]
    return {
        "buses": [{"id": "grid", "vn_kv": 33}, *({"id": bus, "vn_kv": 11} for bus in buses)],
        "sources": [{"bus": "grid", "v_pu": 1.02, "v_deviation_pu": float(random.choice([0, 0.008]))}],
        "branches": branches,
        "transformers": [
            unit | {"id": f"t{at}", "rating_kva": int(random.integers(5000, 9000)), "vk_percent": random.uniform(4, 9)}
            for at in range(random.choice([1, 2]))
        ],
    }


def _deviations(most: float, random: Random) -> dict[str, float]:
    names = ["deviation"] if random.random() < 0.6 else ["deviation_up", "deviation_down"]
    return {name: round(random.uniform(0.02, most), 3) for name in names}


def _entry(kind: str, at: int, bus: str, most_kw: float, steps: int, random: Random) -> dict[str, Any]:
    p_kw = (random.uniform(0.15, 1) * most_kw * random.uniform(0.3, 1, steps)).round()
    q_kvar = (p_kw * random.choice([0, random.uniform(-0.3, 0.5)])).round(1)
    entry = {"id": f"{kind[0]}{at}", "bus": bus, "p_kw": p_kw.tolist(), "q_kvar": q_kvar.tolist()}
    entry |= {"group": str(random.choice(["x", "y"]))} | (_deviations(0.6, random) if random.random() < 0.6 else {})
    if random.random() < (0.6 if kind == "generation" else 0.1):
        entry["rated_kw"] = round(p_kw.max() * random.uniform(1, 1.3) + 0.1, 1)
    if kind == "generation" and random.random() < 0.6:
        entry["curtailment"] = {"price_per_mwh": int(random.integers(10, 200))}
    return entry


def _offer(name: str, buses: list[str], random: Random) -> dict[str, Any]:
    offer = {"id": name, "bus": str(random.choice(buses)), "max_kw": int(random.integers(50, 500))}
    direction = str(random.choice(["less_demand", "more_demand"]))
    return offer | {"direction": direction, "price_per_mwh": int(random.integers(20, 300))}


def _device(name: str, buses: list[str], steps: int, random: Random) -> dict[str, Any]:
    sites, rating_kva = random.choice(buses, random.choice([1, 2, 2, 3]), replace=False), random.integers(200, 1200)
    terminals = [{"bus": str(bus), "rating_kva": int(rating_kva)} for bus in sites]
    for terminal in terminals:
        if random.random() < 0.4:
            terminal |= {"start_cost": round(random.uniform(0.1, 3), 2), "initially_on": bool(random.random() < 0.4)}
        if random.random() < 0.15:
            terminal["available"] = [*(random.random(steps - 1) < 0.7).tolist(), True]
    if len(sites) > 1 and random.random() < 0.3:
        return {"id": name, "terminals": terminals}
    power_kw = int(rating_kva * random.uniform(0.3, 1))
    storage = {"power_kw": power_kw, "capacity_kwh": 2 * power_kw, "soc_min_kwh": power_kw // 5}
    storage |= {"wear_per_mwh": int(random.choice([0, 5, 30])), "reserve_kwh": int(random.choice([0, power_kw // 3]))}
    if random.random() < 0.8:
        storage["soc_initial_kwh"] = int(power_kw * random.uniform(0.5, 1.8))
    return {"id": name, "terminals": terminals, "storage": storage}


def _set_limits(job: dict[str, Any], random: Random) -> None:
    """About one limit in seven is broken with no schedule."""
    problem = build_problem(parse_job(job))
    lowest, highest = Survey(problem.demand, problem.demand.idle()).ranges
    branches = {branch["id"]: branch for branch in job["network"]["branches"]}
    for branch in branches.values():
        branch["max_current_a"] = 1e4
    limits, buses = build_problem(parse_job(job)).grid.limits, {bus["id"]: bus for bus in job["network"]["buses"]}
    for element, kind, meter in zip(limits.element, limits.kind, limits.meter, strict=True):
        room = random.uniform(-1, 0) if random.random() < 0.15 else random.uniform(0.3, 4)
        if kind == CURRENT and element in branches:
            branches[element]["max_current_a"] = round(math.sqrt(highest[meter].max()) * (1 + 0.15 * room) + 0.5, 2)
        elif kind != CURRENT and element != "b1":
            name, side, ends = ("v_max_pu", 1, highest) if kind == HIGH_VOLTAGE else ("v_min_pu", -1, lowest)
            buses[element][name] = round(side * (side * np.sqrt(ends[meter])).max() + side * 0.005 * room, 5)
    for bus in buses.values():
        if bus.get("v_min_pu", 0) >= bus.get("v_max_pu", 2):
            del bus["v_min_pu"]
