"""Jobs for tests: a short hand-made one to vary, and seeded random ones."""

import numpy as np

START = "2026-01-15T00:00:00+00:00"


def two_lines(prices=(40, 60, 120, 50), loads_kw=(1500, 500), storage=True, **sections):
    """An 11 kV source that feeds a1-a2 and b1-b2, with each feeder's load split evenly, and a device from a2 to b2."""
    device = {"id": "sop", "terminals": [{"bus": "a2", "rating_kva": 400}, {"bus": "b2", "rating_kva": 400}]}
    if storage:
        device["storage"] = {"power_kw": 300, "capacity_kwh": 800, "soc_initial_kwh": 400}
    ends = [("s", "a1"), ("a1", "a2"), ("s", "b1"), ("b1", "b2")]
    job = {
        "horizon": {"start": START, "step_minutes": 60},
        "network": {
            "buses": [{"id": bus, "vn_kv": 11} for bus in ("s", "a1", "a2", "b1", "b2")],
            "sources": [{"bus": "s"}],
            "branches": [{"id": f"{a}-{b}", "from_bus": a, "to_bus": b, "r_ohm": 1.2, "x_ohm": 0.8} for a, b in ends],
        },
        "devices": [device],
        "prices": {"per_mwh": list(prices)},
        "forecast": {
            "loads": [
                {"bus": f"{feeder}{index}", "p_kw": load_kw / 2, "q_kvar": load_kw / 6}
                for feeder, load_kw in zip("ab", loads_kw, strict=True)
                for index in (1, 2)
            ]
        },
        "uncertainty": {"budget": 2, "deviation": 0.1},
        "options": {"risk_samples": 0},
    }
    return job | sections


def random_job(seed, buses=7, steps=4, shunts=False):
    """A radial network with generation and reverse flow, whose limits lie near what its forecast needs.

    With `shunts` it has a transformer, line charging, a capacitor and a parallel branch.
    """
    random = np.random.default_rng(seed)
    names = [f"n{index}" for index in range(buses + 1)]
    parents = [0, *(int(random.integers(max(0, index - 3), index)) for index in range(2, buses + 1))]
    branches = [
        {
            "id": f"l{index}",
            "from_bus": names[parent],
            "to_bus": names[index],
            "r_ohm": random.uniform(0.1, 2.0),
            "x_ohm": random.uniform(0.05, 1.5),
            "b_us": random.uniform(0, 600) * shunts,
        }
        for index, parent in enumerate(parents, start=1)
    ]
    net_kva, loads, generation = np.zeros((buses + 1, steps), dtype=complex), [], []
    for index in range(1, buses + 1):
        p_kw = random.uniform(50, 500) * random.uniform(0.3, 1, steps)
        q_kvar = p_kw * random.uniform(-0.2, 0.5)
        loads.append({"bus": names[index], "p_kw": p_kw.tolist(), "q_kvar": q_kvar.tolist()})
        net_kva[index] = p_kw + 1j * q_kvar
        if random.random() < 0.35:
            made_kw = random.uniform(200, 1600) * random.uniform(0, 1, steps)
            generation.append({"bus": names[index], "p_kw": made_kw.tolist(), "deviation": random.uniform(0.05, 0.5)})
            net_kva[index] -= made_kw
    for index in range(buses, 0, -1):
        net_kva[parents[index - 1]] += net_kva[index]
        if random.random() < 0.4:
            peak_a = np.abs(net_kva[index]).max() / (np.sqrt(3) * 11)
            branches[index - 1]["max_current_a"] = peak_a * random.uniform(1.1, 1.6) + 5
    band = random.uniform(0.025, 0.08)
    network = {
        "buses": [{"id": name, "vn_kv": 11, "v_min_pu": 1 - 1.3 * band, "v_max_pu": 1 + band / 2} for name in names],
        "sources": [{"bus": "n0"}],
        "branches": branches,
    }
    if shunts:
        _add_substation(network, random)
    return {
        "horizon": {"start": START, "step_minutes": int(random.choice([30, 60, 120]))},
        "network": network,
        "devices": [_random_device(f"d{index}", names, random) for index in range(1 + (random.random() < 0.25))],
        "prices": {"per_mwh": (random.uniform(-20, 80) + random.uniform(-30, 50, steps)).tolist()},
        "forecast": {"loads": loads, "generation": generation},
        "uncertainty": {"budget": int(random.integers(1, 4)), "deviation": random.uniform(0.05, 0.3)},
        "options": {"risk_samples": 0},
    }


def _add_substation(network, random):
    network["buses"].append({"id": "grid", "vn_kv": 33})
    network["sources"] = [{"bus": "grid"}]
    transformer = {"hv_bus": "grid", "lv_bus": "n0", "rating_kva": 8000, "vn_hv_kv": 33, "vn_lv_kv": 11}
    transformer |= {"vk_percent": 8, "vkr_percent": 0.6, "no_load_loss_kw": 6, "no_load_current_percent": 0.4}
    network["transformers"] = [
        transformer | {"id": f"t{index}", "tap_ratio": random.uniform(0.99, 1.01), "tap_side": side}
        for index, side in enumerate(("hv", "lv"))
    ]
    network["shunts"] = [{"id": "bank", "bus": "n2", "q_kvar": 150, "p_kw": 0.3}]
    network["branches"].append(network["branches"][1] | {"id": "twin", "r_ohm": 0.7, "x_ohm": 1.4})


def _random_device(name, buses, random):
    sites = random.choice(buses[1:], size=int(random.choice([1, 2, 2, 2, 3])), replace=False)
    device = {"id": name, "terminals": [{"bus": str(bus), "rating_kva": random.uniform(200, 700)} for bus in sites]}
    if len(sites) == 1 or random.random() < 0.6:
        capacity_kwh = random.uniform(200, 1500)
        device["storage"] = {"power_kw": random.uniform(100, 600), "capacity_kwh": capacity_kwh}
        if random.random() < 0.7:
            device["storage"]["soc_initial_kwh"] = capacity_kwh * float(random.choice([0, 1, random.random()]))
    return device


def regulated(job, side="hv", **rule):
    """A job with a substation, whose transformers hold their busbar."""
    for unit in job["network"]["transformers"]:
        unit |= {"tap_side": side, "regulation": {"target_pu": 1.0, "deadband_pu": 0.005} | rule}
    return job


def with_rich_errors(job, seed):
    """Shared errors, one-sided ranges, ratings that clip, negative loads, and a band on the source."""
    random, forecast = np.random.default_rng([seed, 1]), job["forecast"]
    forecast["loads"].append({"bus": "n3", "p_kw": random.uniform(-300, 100, len(job["prices"]["per_mwh"])).tolist()})
    forecast["generation"] += [{"bus": "n4", "p_kw": random.uniform(100, 500), "q_kvar": kvar} for kvar in (-90, 120)]
    for entry in forecast["loads"] + forecast["generation"]:
        entry["group"] = str(random.choice(["east", "west"]))
        if random.random() < 0.4:
            entry |= {"deviation_up": random.uniform(0, 0.6), "deviation_down": random.choice([0, 0.2, 0.9])}
        if random.random() < 0.4:
            entry["rated_kw"] = np.abs(entry["p_kw"]).max() * random.uniform(1, 1.2)
    shared = [
        {"id": "cloud", "applies_to": "generation", "deviation_up": 0.1, "deviation_down": 0.3},
        {"id": "cold", "applies_to": [forecast["loads"][0]["group"]], "deviation": random.uniform(0.02, 0.15)},
    ]
    job["uncertainty"]["shared"] = shared[: seed % 3]
    job["network"]["sources"][0]["v_deviation_pu"] = 0.004 * (seed % 2)
    return job
