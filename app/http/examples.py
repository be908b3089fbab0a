"""The examples of the OpenAPI document. Each works as it stands."""

from typing import Any

from solver_core import example_job

# For the example job with correction: an evening on which its town cable is overloaded.
EXAMPLE_MEASUREMENTS = {
    "step": 4,
    "elements": {
        "town-cable": {"current_a": 121.3, "p_kw": 2300, "q_kvar": 520},
        "works-line": {"current_a": 41.4, "p_kw": 747, "q_kvar": 296},
    },
    "buses": {"estate": {"v_pu": 0.992}, "farm": {"v_pu": 1.01}},
    "devices": [
        {
            "id": "es-sop",
            "soc_kwh": 995,
            "terminals": [{"bus": "estate", "p_kw": 233, "q_kvar": 151}, {"bus": "farm", "p_kw": 0, "q_kvar": 0}],
        }
    ],
}


def job_examples() -> dict[str, dict[str, Any]]:
    """Schedules, and each kind of study. What sets an example apart comes first in its job, where it is seen."""
    job = example_job("small")
    steps = len(job["prices"]["per_mwh"])
    idle = [
        {
            "id": device["id"],
            "terminals": [{"bus": terminal["bus"], "p_kw": [0] * steps} for terminal in device["terminals"]],
            "storage": {"p_kw": [0] * steps},
        }
        for device in job["devices"]
    ]
    studies: dict[str, dict[str, Any]] = {
        "Study: cost and risk at each budget": {"kind": "budget_sweep", "budgets": [0, 1, 2]},
        "Study: the loss model against constant efficiencies": {"kind": "loss_models"},
        "Study: schedules for sampled days": {"kind": "stochastic", "scenarios": [2, 5], "runs": 3},
        "Study: is a given schedule safe? This one leaves the device off": {"kind": "evaluation", "devices": idle},
    }
    examples = {
        "schedule": {"summary": "A schedule", "value": job},
        "correction": {"summary": "A schedule to be corrected from meters", "value": {"correction": {}} | job},
        "contingencies": {"summary": "A schedule that is ready for faults", "value": _job_with_faults()},
        "unbalanced": {"summary": "A schedule that balances the phases of an LV street", "value": unbalanced_job()},
    }
    return examples | {
        study["kind"]: {"summary": summary, "value": {"study": study} | job} for summary, study in studies.items()
    }


def _job_with_faults() -> dict[str, Any]:
    """An open tie can feed either end of the network from the other, with the device's help."""
    job = example_job("small")
    tie = {"id": "tie", "from_bus": "estate", "to_bus": "farm", "r_ohm": 0.4, "x_ohm": 0.3, "in_service": False}
    job["network"]["branches"].append(tie | {"max_current_a": 45})
    faults = [
        {"id": f"{line} lost", "open": [line], "close": ["tie"], "rating_factor": 1.1, "duration_minutes": 240}
        for line in ("estate-cable", "farm-line")
    ]
    return {"contingencies": faults} | job | {"name": "ready for faults"}


def unbalanced_job() -> dict[str, Any]:
    """Two four-wire streets. Most of the homes of one are on phase 1, which only the device keeps within its rating."""

    def cable(name: str, from_bus: str, to_bus: str, km: float) -> dict[str, Any]:
        def matrix(own_per_km: float, mutual_per_km: float) -> list[list[float]]:
            return [[round(km * (own_per_km if i == j else mutual_per_km), 5) for j in range(4)] for i in range(4)]

        wires = {"conductors": [1, 2, 3, 4], "r_ohm": matrix(0.37, 0.05), "x_ohm": matrix(0.76, 0.68)}
        return {"id": name, "from_bus": from_bus, "to_bus": to_bus, "max_current_a": 150, "wires": wires}

    transformer = {"id": "transformer", "hv_bus": "grid", "lv_bus": "busbar", "vector_group": "Dyn11"}
    transformer_size = {"rating_kva": 315, "vn_hv_kv": 11, "vn_lv_kv": 0.41, "vk_percent": 4.5, "vkr_percent": 1.1}
    low_voltage = [{"id": bus, "vn_kv": 0.4, "v_max_pu": 1.1} for bus in ("busbar", "high-street", "mill-lane")]
    homes_kw = {("high-street", 1): 36, ("high-street", 2): 14, ("high-street", 3): 17}
    homes_kw |= {("mill-lane", 1): 12, ("mill-lane", 2): 20, ("mill-lane", 3): 11}
    terminals = [{"bus": bus, "rating_kva": 45, "per_phase": True} for bus in ("high-street", "mill-lane")]
    return {
        "name": "two streets",
        "devices": [{"id": "sop", "terminals": terminals}],
        "horizon": {"start": "2026-01-15T00:00:00+00:00", "step_minutes": 240},
        "network": {
            "unbalanced": True,
            "buses": [{"id": "grid", "vn_kv": 11}, *low_voltage],
            "sources": [{"bus": "grid"}],
            "transformers": [transformer | transformer_size],
            "branches": [
                cable("street-cable", "busbar", "high-street", 0.15),
                cable("lane-cable", "busbar", "mill-lane", 0.2),
            ],
        },
        "prices": {"per_mwh": [48, 55, 72, 70, 115, 66]},
        "forecast": {
            "profiles": {"homes": [0.35, 0.45, 0.6, 0.65, 1.0, 0.7]},
            "loads": [
                {"bus": bus, "phases": [phase], "p_kw": kw, "q_kvar": kw / 4, "profile": "homes"}
                for (bus, phase), kw in homes_kw.items()
            ],
        },
        "uncertainty": {"budget": 2, "deviation": 0.1},
    }
