"""Which errors make up a limit's worst case, and what the limit's quantity is there."""

import numpy as np

from solver_core.arrays import Floats
from solver_core.network.flow import Flow
from solver_core.network.grid import Grid
from solver_core.network.limits import TAP_RANGE
from solver_core.network.radial.grid import feeders_of
from solver_core.proof.survey import Findings
from solver_core.schema.violation import Cause
from solver_core.uncertainty.error_set import ErrorSet

# An error that adds less than this share of what the most harmful one does is no cause.
_NEGLIGIBLE = 1e-12


def causes(errors: ErrorSet, findings: Findings, flow: Flow) -> list[list[Cause]]:
    """For each of the findings, whose sets and flows these are: its errors, by how much each adds."""
    grid, point = errors.grid, findings.errors
    _, weights, _ = grid.limits.each(findings.limits, errors.actions.steps)
    slopes = flow.gradient(grid.limits.meter[findings.limits], weights, 1e-3)
    own = (slopes.per_demand * errors.own_move(point)).sum(axis=0)
    shared = -errors.shared_gains(slopes.per_demand, point)[0]
    harm = np.vstack([own, shared, slopes.per_held_u * (flow.held_u - errors.held_u(0 * point.bands))])
    values = np.vstack([point.theta, point.shared, point.bands])
    names = [("bus", bus) for bus in grid.buses] + [("shared", name) for name in errors.model.shared_ids]
    names += [(band.kind, band.bus) for band in grid.bands]
    listed = []
    for harms, row in zip(harm.T, values.T, strict=True):
        found = np.flatnonzero((row != 0) & (np.abs(harms) > _NEGLIGIBLE * np.abs(harms).max()))
        found = found[np.argsort(-harms[found], kind="stable")].tolist()
        listed.append(
            [Cause.model_validate({"kind": names[at][0], "bus": names[at][1], "theta": row[at]}) for at in found]
        )
    return listed


def limit_values(grid: Grid, findings: Findings, steps: np.ndarray, excess: Floats, flow: Flow) -> Floats:
    """The current (A), voltage (pu) or tap ratio at which each of the findings' limits has this excess."""
    allowed, weights, _ = grid.limits.each(findings.limits, steps)
    squares, taps = excess / weights, np.flatnonzero(grid.limits.kind[findings.limits] == TAP_RANGE)
    if len(taps):
        squares[taps] *= feeders_of(grid).ratio_per_reading(
            flow.state[..., taps], grid.limits.meter[findings.limits[taps]]
        )
    return np.sqrt(np.maximum(allowed**2 + squares, 0))
