"""The discs, the screen of every reading and the phasor's bound, as the Enclosure that the rest of the proof knows."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Floats, Ints, batches
from solver_core.network.flow import Flow, solve_flow
from solver_core.network.grid import Grid
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.network.nodal.circuit import as_x
from solver_core.network.nodal.grid import circuit_of
from solver_core.proof.nodal.bound import aimed_rows, bound_about
from solver_core.proof.nodal.changes import Changes, Family
from solver_core.proof.nodal.discs import Discs, find_discs
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import ErrorSet

_BATCH_ENTRIES = 300_000
# How far each further centre lies from the last towards its rival.
_SHARES_OF_RIVAL = (0.4, 0.25)


@dataclass(frozen=True)
class NodalEnclosure(Discs):
    """Discs round the forecast's flow, which has this `demand`, `held_u` and `state`."""

    demand: Floats
    held_u: Floats
    state: Floats
    lowest: Floats
    highest: Floats

    def meter_bounds(self) -> tuple[Floats, Floats]:
        return self.lowest.copy(), self.highest.copy()

    def upper_bound(
        self, errors: ErrorSet, point: Errors, centre: Flow, meters: Ints, weights: Floats, goal: Floats, briefly: bool
    ) -> tuple[Floats, Errors]:
        """About the worst point, it is exact unless another comes close. Where many do, as when loads are alike, the
        forecast is a better centre, or a point between the worst and its rivals."""
        aims = aimed_rows(centre, self, meters)
        bound, first_rival = bound_about(errors, self, centre, point, aims, weights, goal)
        cases, rival = np.arange(len(meters)), first_rival
        for share in (None, *_SHARES_OF_RIVAL[: 1 if briefly else None]):
            if not (is_open := (bound[cases] > goal[cases]) & self.exists[cases]).any():
                break
            cases, centre, point, rival = cases[is_open], centre.take(is_open), point.take(is_open), rival.take(is_open)
            own, some = self.take(cases), errors.take(cases)
            targets = aims[:, cases], weights[cases], goal[cases]
            if share is None:
                forecast = Flow(errors.grid, own.demand, own.held_u, own.state, np.ones(len(cases)))
                latest, _ = bound_about(some, own, forecast, errors.model.no_errors(len(cases)), *targets)
            else:
                demand = centre.demand + share * (some.net_demand(rival) - centre.demand)
                held_u = centre.held_u + share * (some.held_u(rival.bands) - centre.held_u)
                point = Errors(point.theta, point.shared + share * (rival.shared - point.shared), point.bands)
                centre = solve_flow(errors.grid, demand, held_u, centre.state)
                latest, rival = bound_about(some, own, centre, point, *targets)
            bound[cases] = np.minimum(bound[cases], latest)
        return bound, first_rival


def enclose_set(errors: ErrorSet, forecast: Flow) -> NodalEnclosure:
    circuit, x = circuit_of(errors.grid), as_x(forecast.state)
    changes = Changes(errors, forecast, errors.model.no_errors(len(errors)), 0 * forecast.demand)
    families = [family for family in changes.families if len(family.place)]
    moved = sum((family.largest(len(x)) for family in families), np.zeros(x.shape))
    # What a port's conj(Δs), or a source's Δ, adds to x at the forecast's voltages.
    per_change = np.vstack([1 / np.conj(circuit.voltages @ x), np.ones(forecast.held_u.shape)])
    span_kv = np.zeros((len(circuit.ports), len(errors)))
    for case in np.flatnonzero(moved.any(axis=0)).tolist():
        own = [family.in_case(case) for family in families]
        for part in batches(len(span_kv), len(x), _BATCH_ENTRIES):
            slopes = circuit.voltages[part].T * per_change[:, [case]]
            span_kv[part, case] = sum(family.most(np.abs(family.moves(slopes))) for family in own)
    discs = find_discs(forecast, moved, span_kv)
    lowest, highest = _screen(errors.grid, errors.actions.steps, discs, x, families, per_change)
    return NodalEnclosure(
        **vars(discs),
        demand=forecast.demand,
        held_u=forecast.held_u,
        state=forecast.state,
        lowest=lowest,
        highest=highest,
    )


def enclose_range(centre: Flow, ends: Floats) -> Discs:
    circuit = circuit_of(centre.grid)
    moved_kva = circuit.ports.largest_powers(np.abs(ends - centre.demand).max(axis=0))
    moved_a = moved_kva / np.abs(circuit.voltages @ as_x(centre.state))
    span_kv = circuit.voltage_sizes[:, : len(moved_a)] @ moved_a
    return find_discs(centre, np.vstack([moved_kva, 0 * centre.held_u]), span_kv)


def _screen(
    grid: Grid, steps: Ints, discs: Discs, x: Complexes, families: list[Family], per_change: Complexes
) -> tuple[Floats, Floats]:
    """Each phasor lies within |its row|·`moved` of the forecast's. One whose limit that does not clear is bounded along
    and across the forecast's direction, under the budget."""
    circuit, count = discs.circuit, len(discs.rest_a)
    y, radius = circuit.phasors @ x, circuit.phasor_sizes @ discs.moved
    lowest, highest = np.maximum(np.abs(y) - radius, 0), np.abs(y) + radius
    is_doubtful = (grid.limits.worst_excess(lowest**2, highest**2, steps) > LIMIT_TOLERANCE) & discs.exists
    for case in np.flatnonzero(is_doubtful.any(axis=0)).tolist():
        own, doubtful = (
            [family.in_case(case) for family in families],
            np.unique(grid.limits.meter[is_doubtful[:, case]]),
        )
        for meters in (doubtful[part] for part in batches(len(doubtful), len(x), _BATCH_ENTRIES)):
            at = meters, case
            slopes = circuit.phasors[meters].T * per_change[:, [case]] * np.exp(-1j * np.angle(y[at]))
            up, down, across = np.zeros((3, len(meters)))
            for family in own:
                moves = family.moves(slopes)
                up, down = up + family.most(moves.real), down + family.most(-moves.real)
                across += family.most(np.abs(moves.imag))
            rest, size = circuit.phasor_sizes[meters, :count] @ discs.rest_a[:, case], np.abs(y[at])
            lowest[at] = np.maximum(lowest[at], size - down - rest)
            highest[at] = np.minimum(highest[at], np.hypot(np.maximum(size + up, down - size), across) + rest)
    loss_kw = circuit.loss_kw(x)
    spread_kw = ((2 * np.abs(circuit.losses @ x) + np.abs(circuit.losses) @ discs.moved) * discs.moved).sum(axis=0)
    return np.vstack([lowest**2, loss_kw - spread_kw]), np.vstack([highest**2, loss_kw + spread_kw])
