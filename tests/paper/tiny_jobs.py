"""Jobs small enough for SCIP to finish in a second or two, and for the licence in the gurobipy wheel."""


def tiny(storage=True, budget=1, max_current_a=None, v_min_pu=0.9, prices=(40, 110)):
    """Two feeders, of two buses and of one, in a light step and a heavy one."""
    device = {"id": "sop", "terminals": [{"bus": "a2", "rating_kva": 500}, {"bus": "b1", "rating_kva": 400}]}
    if storage:
        device["storage"] = {"power_kw": 200, "capacity_kwh": 400, "soc_initial_kwh": 100}
    return {
        "horizon": {"start": "2026-01-15T00:00:00Z", "step_minutes": 60},
        "network": {
            "buses": [{"id": bus, "vn_kv": 11, "v_min_pu": v_min_pu} for bus in ("grid", "a1", "a2", "b1")],
            "sources": [{"bus": "grid"}],
            "branches": [
                _branch("grid", "a1", 1.2, 0.8) | {"max_current_a": max_current_a},
                _branch("a1", "a2", 1.5, 1.0),
                _branch("grid", "b1", 3.0, 2.0),
            ],
        },
        "devices": [device],
        "prices": {"per_mwh": list(prices)},
        "forecast": {
            "loads": [
                {"bus": "a1", "p_kw": [500, 1100], "q_kvar": [150, 300]},
                {"bus": "a2", "p_kw": [400, 900], "q_kvar": [100, 250]},
                {"bus": "b1", "p_kw": [600, 700], "q_kvar": [200, 250]},
            ]
        },
        "uncertainty": {"budget": budget, "deviation": 0.1},
        "options": {"risk_samples": 0, "gap": 0.002},
    }


def _branch(near, far, r_ohm, x_ohm):
    return {"id": f"{near}-{far}", "from_bus": near, "to_bus": far, "r_ohm": r_ohm, "x_ohm": x_ohm}


def every_element():
    """A tapped transformer, a charged cable in parallel with a line, a capacitor, a closed switch and a generator."""
    job = tiny(storage=False)
    network = job["network"]
    network["buses"] += [{"id": "hv", "vn_kv": 33}, {"id": "a3", "vn_kv": 11, "v_min_pu": 0.9}]
    network["sources"] = [{"bus": "hv"}]
    network["transformers"] = [
        {"id": "primary", "hv_bus": "hv", "lv_bus": "grid", "vn_hv_kv": 33, "vn_lv_kv": 11, "rating_kva": 5000}
        | {"vk_percent": 6, "vkr_percent": 0.5, "no_load_loss_kw": 4, "no_load_current_percent": 0.3, "tap_ratio": 0.98}
    ]
    network["branches"][0] |= {"b_us": 300, "g_us": 5, "max_current_a": 66}
    network["branches"].append(_branch("grid", "a1", 1.6, 1.9) | {"id": "old-line"})
    network["shunts"] = [{"id": "capacitor", "bus": "a1", "q_kvar": -150}]
    network["switches"] = [{"id": "coupler", "bus": "a2", "to_bus": "a3", "closed": True}]
    job["forecast"]["generation"] = [{"bus": "a3", "p_kw": [900, 100], "deviation": 0.3}]
    return job


def exporting():
    """Both feeders' generators hold their voltages at the upper limit, so that wasting power would pay."""
    job = tiny(prices=(120, 10))
    for bus in job["network"]["buses"]:
        bus["v_max_pu"] = 1.02
    job["forecast"]["generation"] = [{"bus": "a2", "p_kw": [1900, 1200]}, {"bus": "b1", "p_kw": [1600, 400]}]
    return job


def overloaded():
    return tiny(max_current_a=70)


AGREEING = {
    "binding current": tiny(max_current_a=96),
    "binding low voltage": tiny(v_min_pu=0.969),
    "storage": tiny(budget=0),
    "no storage": tiny(storage=False),
    "budget above 1": tiny(storage=False, budget=2, max_current_a=102),
    "negative price": tiny(budget=0, prices=(-30, 60)),
    "every element": every_element(),
}


def using(job, method, solver, **options):
    return job | {"options": job["options"] | {"method": method, "solver": solver, **options}}
