"""The flow on an imported circuit, against OpenDSS's own on the same script, with every load at constant power."""

import numpy as np
import pytest
from dss import DSS

from solver_core import parse_job
from solver_core.formats.networks import import_network
from solver_core.network.grid import LOSSES
from solver_core.problem import build_problem
from solver_core.proof.survey import Survey
from solver_core.schema.network import Network
from solver_core.schema.wiring import Wiring
from tests.formats.support import CIRCUITS, ONE_STEP, file

NODES = {"1": 1, "2": 2, "3": 3, "n": 4}
# Below this a line carries only its charging, in which OpenDSS's own traces of admittance show.
LEAST_CURRENT_A = 0.1


def solve_in_opendss(script):
    DSS.AllowEditor = DSS.AllowForms = False
    DSS.Text.Commands(["clear", "set defaultbasefrequency=60", *script])
    DSS.Text.Commands(
        [f"batchedit {kind}..* model=1 vminpu=0.3 vmaxpu=2" for kind in ("load", "generator", "pvsystem")]
    )
    DSS.Text.Commands(["set controlmode=off tolerance=1e-10 maxiterations=200", "solve"])


def differences(imported):
    """From the circuit that OpenDSS holds: the largest in voltage (pu) and in current, and that in losses (shares)."""
    network, circuit = imported.network, DSS.ActiveCircuit
    # Only a current that has a limit is metered.
    rated = network | {"branches": [branch | {"max_current_a": 1e4} for branch in network["branches"]]}
    problem = build_problem(parse_job(ONE_STEP | imported.job_part() | {"network": rated}))
    readings = Survey(problem.demand, problem.demand.idle()).forecast.readings()[:, 0]
    volts = dict(zip(circuit.AllNodeNames, np.array(circuit.AllBusVolts).view(complex), strict=True))
    base_v = {bus["id"]: 1e3 * bus["vn_kv"] / 3**0.5 for bus in network["buses"]}
    neutrals = Wiring(Network.model_validate(network)).neutrals
    in_pu = [
        abs(volts[f"{bus}.{phase}"] - (volts[f"{bus}.4"] if bus in neutrals else 0)) / base_v[bus]
        - readings[meter] ** 0.5
        for (bus, phase), meter in problem.grid.voltmeters.items()
    ]
    ours_a = {}
    for meter, conductor in problem.grid.ammeters.items():
        ours_a[conductor] = max(ours_a.get(conductor, 0), max(readings[meter], 0) ** 0.5)
    in_current = []
    for (name, phase), current_a in ours_a.items():
        if name.startswith("line."):
            circuit.SetActiveElement(name)
            element = circuit.ActiveCktElement
            theirs_a = np.array(element.CurrentsMagAng)[::2][np.array(element.NodeOrder) == NODES[phase]].max()
            in_current.append((current_a - theirs_a) / max(theirs_a, LEAST_CURRENT_A))
    return np.abs(in_pu).max(), np.abs(in_current).max(), abs(1e3 * readings[LOSSES] / circuit.Losses[0] - 1)


@pytest.mark.parametrize("name", ["four-wire", "overhead", "three-wire", "split-phase", "ring"])
def test_the_flow_is_that_of_opendss(name, tmp_path):
    DSS.AllowChangeDir, DSS.DataPath = False, str(tmp_path)
    text = (CIRCUITS / f"{name}.dss").read_text()
    (tmp_path / "master.dss").write_text(text.replace("Show ", "! "))
    solve_in_opendss([f"redirect '{tmp_path}/master.dss'"])
    in_pu, in_current, in_losses = differences(import_network([file(text)]))
    assert (in_pu < 1e-5, in_current < 1e-4, in_losses < 1e-4) == (True,) * 3, (in_pu, in_current, in_losses)
