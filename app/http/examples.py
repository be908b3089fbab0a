"""The examples of the OpenAPI document. Each works as it stands."""

from typing import Any

from solver_core import example_job

# For the example job with `"correction": {}` added: an evening on which its town cable is overloaded.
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
    """A schedule, and each kind of study. The study comes first in its job, where it is seen."""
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
    examples = {"schedule": {"summary": "A schedule", "value": job}}
    return examples | {
        study["kind"]: {"summary": summary, "value": {"study": study} | job} for summary, study in studies.items()
    }
