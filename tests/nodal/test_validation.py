"""What a meshed or unbalanced job is refused for, by field."""

import pytest

from tests.engine.test_validation import changed, faults
from tests.jobs import random_job, regulated, two_lines
from tests.nodal.networks import line, random_streets, streets, wires

WIRES = ("network", "branches", 0, "wires")
UNIT = ("network", "transformers", 0)
GIVEN = {"bus": "a2", "p_kw": [3] * 4, "phase_p_kw": [[1] * 4, [1] * 4, [2] * 4]}


@pytest.mark.parametrize(
    ("path", "value", "field", "words"),
    [
        (("network", "unbalanced"), False, "network.branches[0].wires", "network.unbalanced is not true"),
        ((*WIRES, "r_ohm"), [[1, 0], [0, 1]], "network.branches[0].wires.r_ohm", "4 rows of 4"),
        ((*WIRES, "x_ohm", 0, 1), 0, "network.branches[0].wires.x_ohm", "symmetric"),
        ((*WIRES, "r_ohm", 1, 1), -1, "network.branches[0].wires.r_ohm", "negative resistance"),
        ((*WIRES, "to_conductors"), [1], "network.branches[0].wires.to_conductors", "4 conductors"),
        (("network", "branches", 0, "r_ohm"), 1, "network.branches[0].r_ohm", "cannot go with wires"),
        (WIRES, wires(0.1, (1, 2, 3)), "forecast.loads[0].bus", "reaches no transformer and no earth"),
        ((*UNIT, "vector_group"), KeyError, "network.transformers[0].vector_group", "is required"),
        ((*UNIT, "vector_group"), "Dyn0", "network.transformers[0].vector_group", "odd clock number"),
        ((*UNIT, "vector_group"), "Yyn0", "network.transformers[0].zero_sequence_ratio", "is required for Yyn"),
        ((*UNIT, "shift_deg"), 30, "network.transformers[0].shift_deg", "is for a balanced network"),
        ((*UNIT, "single_phase"), True, "network.transformers[0].single_phase", "needs an admittance"),
        ((*UNIT, "regulation"), {"target_pu": 1}, "network.transformers[0].regulation", "is unbalanced"),
        (("network", "sources"), [{"bus": "grid"}, {"bus": "grid", "phases": [2]}], "network.sources", "one busbar"),
        (("forecast", "loads", 0, "phases"), [1, 1], "forecast.loads[0].phases", "twice"),
        (("forecast", "loads", 0, "connection"), "delta", "forecast.loads[0].connection", "two or three phases"),
        (WIRES, wires(0.1, (2, 3, 4)), "forecast.loads[0].phases", "no supply on phase 1"),
        (WIRES, wires(0.1, (2, 3, 4)), "devices[0].terminals[0].per_phase", "needs three phases"),
        (("options", "objective"), "worst_case", "options.objective", "is unbalanced"),
        (("correction",), {}, "correction", "is for a balanced network"),
        (
            ("study",),
            {"kind": "evaluation", "devices": [{"id": "sop", "terminals": [GIVEN, GIVEN | {"bus": "b2"}]}]},
            "study.devices[0].terminals[0].phase_p_kw",
            "adds up to 4 in step 0",
        ),
    ],
)
def test_each_fault_names_its_field_and_cause(path, value, field, words):
    assert words in faults(changed(streets(), path, value))[field].message


@pytest.mark.parametrize(
    ("path", "value", "field"),
    [
        (("forecast", "loads", 0, "phases"), [1], "forecast.loads[0].phases"),
        (("devices", 0, "terminals", 0, "per_phase"), True, "devices[0].terminals[0].per_phase"),
        (("network", "buses", 0, "earth_ohm"), 0, "network.buses[0].earth_ohm"),
    ],
)
def test_a_balanced_network_never_drops_a_phases_field(path, value, field):
    assert "network.unbalanced is not true" in faults(changed(two_lines(), path, value))[field].message


def test_a_tap_changer_is_refused_in_a_loop_and_after_switching_that_closes_one():
    job = regulated(random_job(0, shunts=True))
    job["network"]["branches"].append(tie := {"id": "tie", "from_bus": "n0", "to_bus": "n7", "r_ohm": 1, "x_ohm": 1})
    assert "has a loop, through" in faults(job)["network.transformers[0].regulation"].message
    tie["in_service"], job["contingencies"] = False, [{"id": "closing", "close": ["tie"]}]
    assert ".regulation is for a radial" in faults(job)["contingencies[0].close"].message


def test_switching_that_leaves_a_bus_with_some_of_its_phases_is_refused():
    job = random_streets(2)
    job["network"]["branches"].append(line("n0", "n4", 0.1, (1, 4)))
    job["contingencies"] = [{"id": "spur", "open": ["n1-n4"]}]
    assert "'n4' is still fed, but has lost phase 2" in faults(job)["contingencies[0].open"].message
