"""The meters that a job with `correction` watches: what they read in a flow, and how the terminals move them."""

import numpy as np

from solver_core.arrays import Complexes, Floats, batches
from solver_core.control.watched import Sensed
from solver_core.network.flow import Flow, solve_flow
from solver_core.network.limits import CURRENT
from solver_core.problem import Problem
from solver_core.schema.correction import CorrectionPlan, WatchedBus, WatchedElement
from solver_core.uncertainty.error_set import ErrorSet

# A slope is a secant over this share of a terminal's rating, on each side of idling.
_PROBE = 0.25
_FLOW_TOLERANCE = 1e-8


class Metering:
    """The job must have `correction`."""

    def __init__(self, problem: Problem) -> None:
        rule, grid = problem.job.correction, problem.grid
        assert rule is not None
        self._problem, self._rule = problem, rule
        self._nodes = problem.demand.injector_nodes[: len(problem.fleet.terminals)]
        rated = {name for name, kind in zip(grid.limits.element, grid.limits.kind, strict=True) if kind == CURRENT}
        relieved = [head for head in grid.heads if head.carries[self._nodes].any()]
        heads = [name for head in relieved for name in head.in_parallel if name in rated]
        self._elements = heads if rule.elements is None else rule.elements
        self._buses = list(dict.fromkeys(problem.fleet.terminal_buses)) if rule.buses is None else rule.buses
        self._inlets = [grid.inlets[name] for name in self._elements]

    def sensed(self, flow: Flow, terminal_kva: Complexes, soc_kwh: Floats) -> Sensed:
        power_kva, current_a, v_pu = self._read(flow)
        return Sensed(power_kva, current_a, v_pu, terminal_kva, soc_kwh, np.zeros(len(power_kva) + len(v_pu)))

    def flow(self, demand: Floats, held_u: Floats, injected_kva: Complexes, start: Floats | None) -> Flow:
        """With the terminals giving this much more."""
        demand = demand.copy()
        self._problem.demand.inject(demand, injected_kva)
        return solve_flow(self._problem.grid, demand, held_u, start, _FLOW_TOLERANCE)

    def plan(self) -> CorrectionPlan:
        problem, grid = self._problem, self._problem.grid
        idle = ErrorSet(problem.demand, problem.demand.idle()).flow(tolerance=_FLOW_TOLERANCE)
        (power_kva, _, v_pu), (kva_slopes, v_slopes) = self._read(idle), self._slopes(idle)
        elements = [
            WatchedElement(
                id=name,
                max_current_a=self._max_current_a(name, idle).tolist(),
                kva_per_a=grid.inlets[name].kva_per_a(idle.state).tolist(),
                p_kw=_rounded(kva.real),
                q_kvar=_rounded(kva.imag),
                p_slopes=_rounded(slopes.real),
                q_slopes=_rounded(slopes.imag),
            )
            for name, kva, slopes in zip(self._elements, power_kva, kva_slopes, strict=True)
        ]
        specs, sources = (
            {bus.id: bus for bus in problem.job.network.buses},
            {band.bus for band in grid.bands if band.kind == "source"},
        )
        buses = [
            WatchedBus(
                id=name,
                v_min_pu=specs[name].v_min_pu,
                v_max_pu=specs[name].v_max_pu,
                v_pu=_rounded(pu),
                slopes=_rounded(slopes, 11),
            )
            for name, pu, slopes in zip(self._buses, v_pu, v_slopes, strict=True)
        ]
        # A source's own bus has no limit.
        buses = [
            bus.model_copy(update={"v_min_pu": 0.0, "v_max_pu": 2.0}) if bus.id in sources else bus for bus in buses
        ]
        return CorrectionPlan(
            step_minutes=problem.job.horizon.step_minutes,
            **self._rule.model_dump(exclude={"elements", "buses"}),
            elements=elements,
            buses=buses,
            devices=[device.model_dump(exclude_none=True) for device in problem.job.devices],
        )

    def _read(self, flow: Flow) -> tuple[Complexes, Floats, Floats]:
        sizes, voltmeters = np.sqrt(np.maximum(flow.readings(), 0)), self._problem.grid.voltmeters
        power_kva = np.reshape([inlet.power_kva(flow.state) for inlet in self._inlets], (-1, len(flow)))
        return (
            power_kva,
            sizes[[inlet.meter for inlet in self._inlets]],
            sizes[[voltmeters[bus, None] for bus in self._buses]],
        )

    def _slopes(self, idle: Flow) -> tuple[Complexes, Floats]:
        """(elements or buses, steps, each terminal's P and then Q)."""
        probes_kva = _PROBE * np.diag(self._problem.fleet.terminals.rating_kva[:, 0])
        probes_kva = np.hstack([probes_kva, 1j * probes_kva])
        count, parts = probes_kva.shape[1], []
        for steps in batches(len(idle), 2 * count * idle.grid.footprint, 100_000):
            at = idle.take(np.repeat(self._problem.all_steps[steps], 2 * count))
            moves_kva = np.tile(np.hstack([probes_kva, -probes_kva]), steps.stop - steps.start)
            power_kva, _, v_pu = self._read(self.flow(at.demand, at.held_u, moves_kva, at.state))
            sides = np.vstack([power_kva, v_pu]).reshape(len(power_kva) + len(v_pu), steps.stop - steps.start, 2, count)
            parts.append((sides[:, :, 0] - sides[:, :, 1]) / (2 * np.abs(probes_kva).sum(axis=0)))
        slopes = np.concatenate(parts, axis=1)
        return slopes[: len(self._inlets)], slopes[len(self._inlets) :].real

    def _max_current_a(self, name: str, idle: Flow) -> Floats:
        """A transformer off its nominal ratio may meet its limit first at the end that is not measured."""
        table, meter = self._problem.grid.limits, self._problem.grid.inlets[name].meter
        own = np.flatnonzero((np.array(table.element) == name) & (table.kind == CURRENT))
        measured = int(np.flatnonzero(table.meter[own] == meter)[0])
        loading = np.sqrt(np.maximum(idle.readings()[table.meter[own]], 0)) / table.allowed[own]
        busiest = loading[:, loading.max(axis=0).argmax()]
        share = max(busiest[measured] / busiest.max(), 0.85) if busiest.max() > 0.3 else 1.0
        return share * table.allowed[own[measured]] * np.ones(len(idle))


def _rounded(values: Floats, digits: int = 6) -> list:
    return list((values.round(digits) + 0.0).tolist())
