"""A second look at a proof, by code that shares nothing with the construction of the set.

The search and the proof see the job through the same arrays, so a mistake there would fool both alike. Here each
entry's power comes from the job's own numbers, by the formula in docs/uncertainty.md. Only the power flow is shared.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Bools, Complexes, Floats, Ints, batches, in_each_case, places_of
from solver_core.devices import Dispatch
from solver_core.network.flow import solve_flow
from solver_core.network.grid import Connection
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.problem import Problem
from solver_core.proof.survey import Survey
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.forecast import PowerForecast, SharedError

# Nodes × steps × corners. Two corners are always tried: every shared error at its top, and every one at its bottom.
_MOST_ENTRIES = 60_000
_FLOW_TOLERANCE = 1e-9
# What that tolerance may leave in a reading: as a share of it, and in its own unit.
_ROUNDING = 1e-6


def audit_proof(
    problem: Problem,
    dispatch: Dispatch,
    survey: Survey,
    proved: Bools | None = None,
    swings_kva: Complexes | None = None,
) -> None:
    """Raises SolveError unless the flows at the survey's worst points and the set's corners keep its verdict.

    That may be for only the `proved` steps. Each of `swings_kva` (swings, terminals, steps) is one more shared error
    of the survey's, which takes that much off the terminals' powers.
    """
    chosen = problem.all_steps if proved is None else np.flatnonzero(proved)
    swings_kva = np.zeros((0, *dispatch.power_kva.shape), complex) if swings_kva is None else swings_kva
    if (fault := next(_faults(problem, _Entries(problem, dispatch, swings_kva), survey, chosen), None)) is not None:
        message = (
            f"The proof failed its independent check, so its verdict is withheld: {fault}. This is a fault in essop."
        )
        raise SolveError(JobError(code="replay_failed", message=message))


def _faults(problem: Problem, entries: "_Entries", survey: Survey, chosen: Ints) -> Iterator[str]:
    grid, limits, (lowest, highest) = problem.grid, problem.grid.limits, survey.ranges
    points = [*entries.corners(), *(_Point(each.theta, each.shared, each.bands) for each in survey.witnesses)]
    for part in batches(len(chosen), grid.footprint, 100_000):
        steps = chosen[part]
        start, low, high = (each.take(steps, axis=-1) for each in (survey.forecast.state, lowest, highest))
        low -= _ROUNDING * (np.abs(low) + 1)
        high += _ROUNDING * (np.abs(high) + 1)
        for point, demand in zip(points, entries.demands(points, steps), strict=True):
            flow = solve_flow(grid, demand, grid.held_u(steps, point.bands[:, steps]), start, _FLOW_TOLERANCE)
            readings = flow.readings()
            for limit, case in zip(*places_of(~(limits.excess(readings, steps) <= 2 * LIMIT_TOLERANCE)), strict=True):
                yield f"an error in the set breaks the limit of {limits.element[limit]} in step {steps[case]}"
            is_within = in_each_case(np.logical_and, (low <= readings) & (readings <= high))
            for step in steps[flow.collapsed | (survey.box.exists[steps] & ~is_within)]:
                yield f"an error in the set takes the power flow outside its proved bounds in step {step}"


@dataclass(frozen=True)
class _Point:
    """Each bus's θ, each shared error and each band's place, with a column for each step."""

    theta: Floats
    shared: Floats
    bands: Floats


class _Entries:
    """Tables are (entries, steps), in the job's order. Powers have the entry's own sign."""

    def __init__(self, problem: Problem, dispatch: Dispatch, swings_kva: Complexes) -> None:
        job, self._grid, self._steps, self._budget = problem.job, problem.grid, problem.job_steps, problem.budget
        node_of, shared = self._grid.node_of, job.uncertainty.shared
        kinds = [(kind, each) for kind in ("loads", "generation") for each in getattr(job.forecast, kind)]
        kinds = [(kind, entry) for kind, entry in kinds if entry.bus in node_of]
        entries: list[PowerForecast] = [entry for _, entry in kinds]
        self._nodes = np.array([node_of[entry.bus] for entry in entries], dtype=np.intp)
        self._sign = self._table([1 if kind == "loads" else -1 for kind, _ in kinds])
        profiles = {name: np.array(shape) for name, shape in job.forecast.profiles.items()}
        self._kva = self._table([each.p_kw for each in entries]) + 1j * self._table([each.q_kvar for each in entries])
        self._kva *= self._table([profiles[each.profile] if each.profile else 1 for each in entries])
        self._is_net = self._table([each.deviation_base_kw is not None for each in entries]) > 0
        self._base_kva = self._table([each.deviation_base_kw or 0 for each in entries]) + 0j
        self._base_kva.imag = self._table([each.deviation_base_kvar for each in entries])
        self._own = self._ranges(entries, job.uncertainty.deviation)
        self._shared = self._ranges(shared, 0)
        self._applies = [np.array([_applies(error, *each) for each in kinds], dtype=bool)[:, None] for error in shared]
        caps = dict(zip(problem.curtailables.ids, dispatch.cap_kw, strict=True))
        self._most_kw = self._table([each.rated_kw or np.inf for each in entries])
        for row, entry in enumerate(entries):
            if entry.curtailment:
                cap_kw = np.where(self._kva[row].real > 0, caps[str(entry.id)], np.inf)
                self._most_kw[row] = np.minimum(self._most_kw[row], cap_kw)
        terminals = [
            Connection(terminal.bus, phases)
            for device in job.devices
            for terminal in device.terminals
            for phases in ([(1,), (2,), (3,)] if terminal.per_phase else [None])
        ]
        places = [
            Connection(each.bus, tuple(each.phases) if each.phases else None, each.connection) for each in entries
        ]
        places += [*terminals, *(Connection(offer.bus) for offer in job.flexibility)]
        at, shape = ([node_of[each.bus] for each in places], range(len(places))), (self._grid.size, len(places))
        self._at_nodes = [csr_array((shares, at), shape=shape) for shares in self._grid.placements(places)]
        signs = [[1 if offer.direction == "less_demand" else -1] for offer in job.flexibility]
        self._bought_kw = np.reshape(signs, (-1, 1)) * dispatch.flexibility_kw
        self._terminals_kva, self._swings_kva = dispatch.power_kva, swings_kva

    def demands(self, points: list[_Point], steps: Ints) -> Iterator[Floats]:
        """At each point: (rows, nodes, steps)."""
        tables: tuple[np.ndarray, ...] = self._kva, self._base_kva, self._is_net, self._sign, self._own, self._most_kw
        kva, base_kva, is_net, sign, own, most_kw = (table.take(steps, axis=-1) for table in tables)
        # An error of +1 raises the net demand: it grows what draws power, and shrinks what gives it.
        grows = np.where(is_net | (kva.real >= 0), sign, -sign)
        with np.errstate(divide="ignore"):
            most_factor = most_kw / np.abs(kva.real)
        for point in points:
            change = _share(grows * point.theta.take(steps, axis=1).take(self._nodes, axis=0), *own)
            for applies, value, up, down in zip(
                self._applies, point.shared[: len(self._applies)], *self._shared, strict=True
            ):
                change += applies * _share(grows * value[steps], up[steps], down[steps])
            own_kva = kva * (sign * np.clip(1 + change, 0, most_factor))
            if is_net.any():
                own_kva = np.where(is_net, sign * (kva + change * base_kva), own_kva)
            given_kva = self._terminals_kva[:, steps]
            for swing_kva, value in zip(self._swings_kva, point.shared[len(self._applies) :], strict=True):
                given_kva = given_kva - (value * swing_kva)[:, steps]
            each_kva = np.vstack([own_kva, -given_kva, -self._bought_kw[:, steps]])
            yield np.array([at_nodes @ part for at_nodes in self._at_nodes for part in (each_kva.real, each_kva.imag)])

    def corners(self) -> Iterator[_Point]:
        """Each shared error at an end, with the Γ buses whose own errors are largest on the side of the first."""
        size, count, steps = self._grid.size, len(self._applies) + len(self._swings_kva), len(self._steps)
        sizes_kva = np.zeros((size, steps))
        moved_kva = np.abs(np.where(self._is_net, self._base_kva, self._kva)) * self._own.sum(axis=0)
        np.add.at(sizes_kva, self._nodes, moved_kva)
        chosen = np.zeros((size, steps))
        np.put_along_axis(chosen, np.argsort(-sizes_kva, axis=0), np.arange(size)[:, None] < self._budget, axis=0)
        for rest in islice(product((1.0, -1.0), repeat=max(count - 1, 0)), max(_MOST_ENTRIES // (2 * size * steps), 1)):
            for side in (1.0, -1.0):
                shared = side * np.array([1.0, *rest])[:count, None] * np.ones(steps)
                yield _Point(side * chosen, shared, np.full((len(self._grid.bands), steps), -side))

    def _ranges(self, parts: list[PowerForecast] | list[SharedError], default: Any) -> Floats:
        """The largest rise and fall of each: (2, parts, steps)."""
        either = [default if part.deviation is None else part.deviation for part in parts]
        sides = ([part.deviation_up for part in parts], [part.deviation_down for part in parts])
        pairs = (zip(side, either, strict=True) for side in sides)
        return np.array([self._table([both if own is None else own for own, both in pair]) for pair in pairs])

    def _table(self, series: list[Any]) -> Floats:
        varying = [row for row, values in enumerate(series) if not isinstance(values, int | float)]
        table = np.array([values if isinstance(values, int | float) else 0 for values in series], dtype=float)[:, None]
        table = np.tile(table, len(self._steps))
        if varying:
            table[varying] = np.array([series[row] for row in varying])[:, self._steps]
        return table


def _share(growth: Floats, up: Floats, down: Floats) -> Floats:
    return growth * np.where(growth > 0, up, down)


def _applies(error: SharedError, kind: str, entry: PowerForecast) -> bool:
    names = error.applies_to
    return names == kind if isinstance(names, str) else (entry.group or entry.profile) in names
