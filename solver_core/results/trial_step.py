"""One step of a schedule on many days: which of them break a limit."""

from functools import cached_property

import numpy as np

from solver_core.arrays import Bools, Floats, Ints, batches
from solver_core.network.grid import LOSSES, SWEEPS_TOGETHER, Grid
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.proof.survey import Survey
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import ErrorSet
from solver_core.uncertainty.sampling import RandomDays

# A flow that settles to this within SWEEPS_TOGETHER has each excess right to well within _DOUBT: usually to 1e-5.
ROUGH_TOLERANCE = 1e-4
_DOUBT, _FINE_TOLERANCE = 1e-3, 1e-11
# What single precision and a rough gradient may leave in a tangent's excess.
_TANGENT_ERROR = 1e-4
# A node is near a limit if its slope is this share of the largest. Nodes are drawn in blocks.
_NEAR_SLOPE, _BLOCK_NODES = 0.02, 64


class TrialStep:
    """Only the `limits` that the survey's box does not clear are looked at.

    With `tangents`, a day needs a power flow only if it comes too near one of them for its tangent to decide.
    """

    def __init__(self, survey: Survey, step: int, limits: Ints, tangents: bool) -> None:
        self.step, self._limits, self._grid = step, limits, survey.grid
        self._errors = ErrorSet(survey.demand, survey.actions.take(slice(step, step + 1)), np.float32)
        self._forecast = survey.forecast.take(slice(step, step + 1))
        self._slopes = self._linearise(survey) if tangents else None

    def broken_on(self, days: RandomDays, chosen: Ints) -> Bools:
        """For each chosen day. The other nodes' errors are drawn only if the near ones' leave some day in doubt."""
        if self._near is not None:
            runs, per_theta, rest = self._near
            point = days.errors(self.step, runs).take(chosen)
            change = self._per_held_u @ self._errors.held_u(point.bands) + per_theta @ point.theta + self._at_base
            broken = (change + self._least - rest > 0).any(axis=0)
            if (broken | (change + self._most + rest <= 0).all(axis=0)).all():
                return broken
        point = days.errors(self.step)
        return self.broken(point if len(chosen) == days.count else point.take(chosen))

    def broken(self, point: Errors) -> Bools:
        held_u = self._errors.held_u(point.bands)
        if self._slopes is None:
            return self._replayed(point, held_u)
        change = self._per_held_u @ held_u
        if self._per_theta is None:
            change += self._slopes @ self._errors.net_demand(point).reshape(-1, len(point))
        else:
            change += self._per_theta @ point.theta + self._at_base
        broken = (change + self._least > 0).any(axis=0)
        if len(doubtful := np.flatnonzero(~broken & (change + self._most > 0).any(axis=0))):
            broken[doubtful] = self._replayed(point.take(doubtful), held_u[:, doubtful])
        return broken

    @cached_property
    def _near(self) -> tuple[list[range], Floats, Floats] | None:
        """Runs of the nodes that move the limits most, their slopes, and the most that the rest move each limit."""
        if self._slopes is None or self._per_theta is None:
            return None
        sizes = np.abs(self._per_theta)
        is_near = (sizes > _NEAR_SLOPE * sizes.max(axis=1, keepdims=True)).any(axis=0)
        blocks = np.unique(np.flatnonzero(is_near) // _BLOCK_NODES)
        if not 0 < len(blocks) * _BLOCK_NODES < self._grid.size / 3:
            return None
        together = np.split(blocks, np.flatnonzero(np.diff(blocks) > 1) + 1)
        runs = [range(self._grid.size)[run[0] * _BLOCK_NODES : (run[-1] + 1) * _BLOCK_NODES] for run in together]
        nodes = np.concatenate(runs)
        return runs, self._per_theta[:, nodes], np.delete(sizes, nodes, axis=1).sum(axis=1, keepdims=True)

    def _replayed(self, point: Errors, held_u: Floats) -> Bools:
        demand = self._errors.net_demand(point)
        return replay_step(self._grid, self.step, demand, held_u, self._forecast.state, self._limits)[0]

    def _linearise(self, survey: Survey) -> Floats:
        """excess = its tangent + a remainder that the box bounds. Returns the slopes, (limits, rows·nodes)."""
        table, forecast, steps = self._grid.limits, self._forecast, np.full(len(self._limits), self.step)
        box, weights = survey.box.take(slice(self.step, self.step + 1)), table.each(self._limits, steps)[1]
        slopes = np.empty((len(steps), forecast.demand.size), dtype=np.float32)
        self._per_held_u, remainders = np.empty((len(steps), len(forecast.held_u))), np.empty((2, len(steps)))
        for part in batches(len(steps), self._grid.footprint, 100_000):
            found = forecast.take(0 * steps[part]).gradient(table.meter[self._limits[part]], weights[part], 1e-5)
            slopes[part], self._per_held_u[part] = found.per_demand.reshape(slopes.shape[1], -1).T, found.per_held_u.T
            remainders[:, part] = box.remainder_range(forecast, found, table.meter[self._limits[part]], weights[part])
        at_zero = table.excess(forecast.readings(), steps[:1], self._limits)
        at_zero -= slopes @ forecast.demand.reshape(-1, 1) + self._per_held_u @ forecast.held_u
        self._least, self._most = at_zero + (remainders + _TANGENT_ERROR * np.array([[-1], [1]]))[..., None]
        self._per_theta = self._errors.per_theta(slopes.reshape(len(steps), *forecast.demand.shape[:2]))
        self._at_base = slopes @ self._errors.base.reshape(-1, 1)
        return slopes


def replay_step(
    grid: Grid, step: int, demand: Floats, held_u: Floats, start: Floats, limits: Ints | slice = slice(None)
) -> tuple[Bools, Floats]:
    """For each case of one step: whether one of these limits is broken, and the losses in kW (NaN in a collapse).

    Single precision and a few sweeps settle most cases. Any that comes near a limit is solved again, exactly.
    """
    steps, rough = np.array([step]), demand.astype(np.float32, copy=False)
    state, solved = grid.sweep(rough, held_u.astype(np.float32), start, ROUGH_TOLERANCE, SWEEPS_TOGETHER)
    state[..., ~solved] = 0
    excess, loss_kw = _largest_excess(grid, state, steps, limits)
    broken = excess > 0
    if len(doubtful := np.flatnonzero(~solved | (np.abs(excess) < _DOUBT))):
        near = state[..., doubtful].astype(float) if solved[doubtful].all() else None
        state, solved = grid.sweep(demand[..., doubtful].astype(float), held_u[:, doubtful], near, _FINE_TOLERANCE)
        state[..., ~solved] = 0
        excess, exact_kw = _largest_excess(grid, state, steps, limits)
        broken[doubtful], loss_kw[doubtful] = ~solved | (excess > LIMIT_TOLERANCE), np.where(solved, exact_kw, np.nan)
    return broken, loss_kw


def _largest_excess(grid: Grid, state: Floats, steps: Ints, limits: Ints | slice) -> tuple[Floats, Floats]:
    """And the losses."""
    table = grid.limits
    if isinstance(limits, slice):
        readings = grid.read(state)
        ends = readings.min(axis=1, keepdims=True), readings.max(axis=1, keepdims=True)
        limits = np.flatnonzero(table.worst_excess(*ends, steps) > -_DOUBT)
        readings = readings[np.append(table.meter[limits], LOSSES)]
    else:
        readings = grid.read(state, np.append(table.meter[limits], LOSSES))
    _, weights, thresholds = table.each(limits, steps)
    excess = (readings[:-1] - thresholds[:, None]) * weights[:, None]
    return excess.max(axis=0, initial=-np.inf), readings[LOSSES].astype(float)
