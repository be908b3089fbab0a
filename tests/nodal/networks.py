"""Meshed and unbalanced jobs for tests."""

import numpy as np

from tests.jobs import START, random_job, with_rich_errors


def wires(km, conductors=(1, 2, 3, 4), charging_us=0.0):
    own = np.eye(len(conductors))
    matrices = {"r_ohm": km * (0.05 + 0.3 * own), "x_ohm": km * (0.68 + 0.08 * own)}
    matrices |= {"b_us": charging_us * (1.2 * own - 0.2)} if charging_us else {}
    return {"conductors": list(conductors)} | {name: rows.tolist() for name, rows in matrices.items()}


def line(one, other, km=0.08, conductors=(1, 2, 3, 4), **fields):
    return {"id": f"{one}-{other}", "from_bus": one, "to_bus": other, "wires": wires(km, conductors)} | fields


def transformer(name, hv_bus, lv_bus, vector_group="Dyn11", **fields):
    unit = {"id": name, "hv_bus": hv_bus, "lv_bus": lv_bus, "rating_kva": 400, "vn_hv_kv": 11, "vn_lv_kv": 0.4}
    return unit | {"vk_percent": 4.5, "vkr_percent": 1.1, "vector_group": vector_group} | fields


def streets(limit_a=None, per_phase=True, storage=False, **sections):
    """Two four-wire feeders, s-a1-a2 and s-b1-b2, with an open tie and a device from a2 to b2.

    Phase 1 of feeder a is by far the busiest, most of all in the third step.
    """
    device = {
        "id": "sop",
        "terminals": [{"bus": bus, "rating_kva": 30, "per_phase": per_phase} for bus in ("a2", "b2")],
    }
    if storage:
        device["storage"] = {"power_kw": 15, "capacity_kwh": 40, "soc_initial_kwh": 20}
    lines = [line(*ends, max_current_a=limit_a or 400) for ends in (("s", "a1"), ("s", "b1"))]
    lines += [line("a1", "a2"), line("b1", "b2"), line("a2", "b2", in_service=False)]
    loads = [
        {"bus": bus, "phases": [phase], "p_kw": kw, "q_kvar": kw / 4, "profile": "day"}
        for bus, by_phase in {"a1": (12, 4, 3), "a2": (14, 3, 4), "b1": (3, 4, 5), "b2": (2, 5, 4)}.items()
        for phase, kw in enumerate(by_phase, start=1)
    ]
    job = {
        "horizon": {"start": START, "step_minutes": 60},
        "network": {
            "unbalanced": True,
            "buses": [{"id": "grid", "vn_kv": 11}]
            + [{"id": bus, "vn_kv": 0.4, "v_min_pu": 0.9, "v_max_pu": 1.1} for bus in ("s", "a1", "a2", "b1", "b2")],
            "sources": [{"bus": "grid", "v_pu": 1.02}],
            "branches": lines,
            "transformers": [transformer("t", "grid", "s")],
        },
        "devices": [device],
        "prices": {"per_mwh": [40, 60, 120, 50]},
        "forecast": {"profiles": {"day": [0.4, 0.6, 1.0, 0.5]}, "loads": loads},
        "uncertainty": {"budget": 1, "deviation": 0.1},
        "options": {"risk_samples": 0},
    }
    return job | sections


def random_streets(seed, steps=2):
    """With every way to join a load, a single-phase spur, generation, and perhaps a loop and more earths."""
    random, job = np.random.default_rng(seed), streets(per_phase=seed % 2 == 0, storage=seed % 3 == 0)
    names, network = [f"n{index}" for index in range(5)], job["network"]
    network["buses"][1:] = [{"id": bus, "vn_kv": 0.4, "v_min_pu": 0.93, "v_max_pu": 1.07} for bus in names]
    network["buses"][1]["earth_ohm"] = float(random.choice([0, 2]))
    network["buses"][3] |= {"earth_ohm": 8} if seed % 2 else {}
    network["transformers"] = [transformer("t", "grid", "n0", ("Dyn11", "Dyn1", "YNyn0")[seed % 3])]
    ends = [("n0", "n1"), ("n1", "n2"), ("n0", "n3"), *[("n2", "n3")] * (seed % 4 < 2)]
    network["branches"] = [
        line(*pair, random.uniform(0.03, 0.15), max_current_a=random.uniform(70, 130)) for pair in ends
    ]
    network["branches"].append(line("n1", "n4", 0.05, (2, 4), max_current_a=200))
    ways = [{}, {"phases": [1]}, {"phases": [2]}, {"phases": [3]}, {"phases": [1, 3]}, {"connection": "delta"}]
    ways += [{"phases": [2, 3], "connection": "delta"}]
    loads = [
        {"bus": bus, "p_kw": random.uniform(1, 9, steps).tolist(), "q_kvar": random.uniform(-1, 3)} | way
        for bus in names[1:4]
        for way in random.choice(ways, 2, replace=False)
    ]
    loads.append({"bus": "n4", "p_kw": 4})
    loads += [{"bus": "n2", "p_kw": 1.5, "phases": [3], "connection": "earth"}] * (seed % 2)
    generation = [{"bus": "n2", "p_kw": random.uniform(0, 14, steps).tolist(), "phases": [int(random.integers(1, 4))]}]
    job["forecast"], job["prices"] = {"loads": loads, "generation": generation}, {"per_mwh": [40, 110, 70][:steps]}
    job["uncertainty"] = {"budget": 1 + seed % 2, "deviation": random.uniform(0.1, 0.4)}
    for terminal, bus in zip(job["devices"][0]["terminals"], ("n2", "n3"), strict=True):
        terminal["bus"] = bus
    return job


def rich_streets(seed):
    """With shared errors, one-sided ranges, ratings that clip, negative loads and a band on the source."""
    job = with_rich_errors(random_streets(seed), seed)
    # Those that it adds are sized for 11 kV.
    for entry in [*job["forecast"]["loads"][-1:], *job["forecast"]["generation"][-2:]]:
        entry |= {name: np.divide(entry[name], 70).tolist() for name in ("p_kw", "q_kvar", "rated_kw") if name in entry}
    return job


def random_mesh(seed, buses=6, steps=3):
    """A random radial job with one or two ties closed, or with a second source."""
    job, random = random_job(seed, buses, steps, shunts=seed % 3 == 0), np.random.default_rng([seed, 2])
    for index, (one, other) in enumerate([("n0", f"n{buses}"), ("n1", f"n{buses - 1}")][: 1 + seed % 2]):
        tie = {"id": f"tie{index}", "from_bus": one, "to_bus": other, "max_current_a": random.uniform(40, 90)}
        job["network"]["branches"].append(tie | {"r_ohm": random.uniform(0.3, 3), "x_ohm": random.uniform(0.3, 2)})
    job["network"]["sources"] += [{"bus": "n3", "v_pu": 0.998}] * (seed % 5 == 4)
    return job


def rich_mesh(seed):
    job = with_rich_errors(random_mesh(seed, buses=5), seed)
    job["uncertainty"]["budget"] = 1 + seed % 2
    return job
