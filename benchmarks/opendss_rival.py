"""OpenDSS on the files that a job was imported from, with the job's powers. It runs the script, so trust the files."""

from pathlib import Path

import numpy as np
from dss import DSS

from solver_core.arrays import Floats
from solver_core.schema.job import Job
from solver_core.uncertainty.entries import forecast_powers


class OpenDss:
    """Its controls are off, and every load and generator holds its power."""

    def __init__(self, master: Path, job: Job) -> None:
        self._engine = engine = DSS.NewContext()
        engine.AllowEditor = engine.AllowForms = engine.AllowChangeDir = False
        steady = [f"batchedit {kind}..* model=1 vminpu=0.3 vmaxpu=2" for kind in ("load", "generator")]
        settings = "set mode=snapshot controlmode=off loadmult=1 maxiterations=200"
        engine.Text.Commands(
            [f'redirect "{master.resolve()}"', settings, *steady, "batchedit load..* vlowpu=0.2", "solve"]
        )
        self._circuit, self.entries = engine.ActiveCircuit, [*job.forecast.loads, *job.forecast.generation]
        self._powers, self._kv = forecast_powers(job, self.entries), {bus.id: bus.vn_kv for bus in job.network.buses}
        self._places = {name: at for at, name in enumerate(self._circuit.AllNodeNames)}
        self._named = [
            (self._circuit.Loads if kind == "load" else self._circuit.Generators, name)
            for kind, _, name in (str(entry.id).partition(".") for entry in self.entries)
        ]

    def solve(self, step: int, factors: Floats, tolerance_pu: float) -> None:
        for (kind, name), kw, kvar in zip(self._named, *(factors * self._powers[..., step]).tolist(), strict=True):
            kind.Name = name
            kind.kW, kind.kvar = kw, kvar
        self._circuit.Solution.Tolerance = tolerance_pu
        self._circuit.Solution.Solve()
        self._volts = np.append(self._circuit.AllBusVolts.view(complex), 0)

    def v_pu(self, bus: str, phase: str) -> float:
        volts = self._volts[self._places[f"{bus}.{phase}"]] - self._volts[self._places.get(f"{bus}.4", -1)]
        return float(abs(volts) * 3**0.5 / 1e3 / self._kv[bus])

    def current_a(self, element: str, phase: str) -> float:
        """At the end that carries more."""
        self._circuit.SetActiveElement(element)
        own = self._circuit.ActiveCktElement
        on_phase = own.Currents.view(complex) * (own.NodeOrder == (4 if phase == "n" else int(phase)))
        return float(np.abs(on_phase.reshape(own.NumTerminals, -1).sum(axis=1)).max())
