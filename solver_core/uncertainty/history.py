"""Past days' forecast errors in kW, laid on today's forecast."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from solver_core.arrays import Bools, Floats, Ints
from solver_core.network.grid import P, Q, as_rows
from solver_core.schema.errors import SolveError
from solver_core.schema.failure import JobError
from solver_core.schema.forecast import HistoryRow
from solver_core.schema.job import Job
from solver_core.schema.result import Notice
from solver_core.uncertainty.demand import Demand
from solver_core.uncertainty.error_set import ErrorSet
from solver_core.uncertainty.screening import meter_faults

# A past forecast counts as at least this share of its step's mean, so that one near 0 cannot blow its error up.
_LEAST_LEVEL = 0.25
# A row passes through zero if this share of its readings lies on each side.
_ON_EACH_SIDE = 0.002
# A row says too little if it has less than this share of its readings left, and fewer than these days' worth.
_LEAST_SHARE, _LEAST_DAYS = 0.25, 14
# A limit depends on a row that has this share of its feeder's forecast, in some step.
_MATTERS = 0.02
_MOST_RANGES = 6


@dataclass(frozen=True)
class PastDays:
    """`error_kw` (rows, days, steps) is each row's past error, and NaN where unknown. For each entry, `row` is its row
    or −1.

    A *net* row is a load that passes through zero. A kW of its error adds `spread` (rows, entries) to the demand.
    A kW of any other row's adds `per_kw` (entries, steps) to its entries' factors.
    """

    error_kw: Floats
    row: Ints
    is_net: Bools
    spread: Floats
    per_kw: Floats
    missing_readings: int
    notices: tuple[Notice, ...]

    @property
    def count(self) -> int:
        return self.error_kw.shape[1]

    def factors(self, step: int, days: Ints | slice) -> Floats:
        """What multiplies each entry's forecast: (entries, days). One with no row or no reading keeps its forecast."""
        return 1 + self.per_kw[:, step, None] * self._by_entry(step, days)

    def net_demand(self, errors: ErrorSet, days: Ints | slice) -> Floats:
        """For a set with one case: (rows, nodes, days)."""
        step = int(errors.actions.steps[0])
        demand = errors.net_demand_at(self.factors(step, days))
        if self.is_net.any():
            demand += errors.model.entries.at_nodes(self.spread[..., None] * self._by_entry(step, days))
        return demand

    def _by_entry(self, step: int, days: Ints | slice) -> Floats:
        error_kw = np.nan_to_num(self.error_kw[:, days, step])
        return np.vstack([error_kw, np.zeros(error_kw.shape[1])])[self.row]


def past_days(job: Job, demand: Demand) -> PastDays:
    """A day with no reading at all shows nothing, and is left out. Raises SolveError if a row says too little."""
    history, entries, grid = job.uncertainty.history, demand.entries, demand.grid
    is_load = entries.position < len(job.forecast.loads)
    row_of = {(row.kind == "loads", bus): index for index, row in enumerate(history) for bus in row.buses}
    keys = zip(is_load.tolist(), (grid.buses[node] for node in entries.nodes), strict=True)
    row = np.array([row_of.get((kind, str(bus)), -1) for kind, bus in keys], dtype=np.intp)
    own_kw = np.where(is_load[:, None], 1, -1) * entries.demand[P]
    today_kw, size_kw = np.zeros((2, len(history) + 1, own_kw.shape[1]))
    np.add.at(today_kw, row, own_kw)
    np.add.at(size_kw, row, np.abs(own_kw))
    forecast_kw = np.array([each.forecast_kw for each in history], dtype=float)
    measured_kw = np.array([each.measured_kw for each in history], dtype=float)
    missing_readings = int(np.isnan(measured_kw - forecast_kw).sum())

    feeder = np.array(grid.feeders)[entries.nodes]
    feeders = [str(next(iter(feeder[row == index]), "")) for index in range(len(history))]
    notices: list[Notice] = []
    for index, each in enumerate(history):
        matters = bool((size_kw[index] > _MATTERS * np.abs(own_kw[feeder == feeders[index]]).sum(axis=0)).any())
        faults = meter_faults(
            forecast_kw[index], measured_kw[index], today_kw[index], each.kind == "loads", job.horizon.step_minutes / 60
        )
        for suspect in faults.values():
            measured_kw[index, suspect] = forecast_kw[index, suspect] = np.nan
        notices += _verdict(index, each, faults, ~np.isnan(measured_kw[index] - forecast_kw[index]), matters)

    has_base = np.isinf(entries.floor[:, 0])
    is_net = np.array(
        [
            each.kind == "loads" and _passes_zero(measured_kw[index], today_kw[index])
            for index, each in enumerate(history)
        ]
    )
    is_net[row[has_base & (row >= 0)]] = True
    error_kw = measured_kw - forecast_kw
    for key in {(each.kind, name) for each, name in zip(history, feeders, strict=True)}:
        rows = np.flatnonzero([(each.kind, name) == key for each, name in zip(history, feeders, strict=True)] & ~is_net)
        error_kw[rows] *= _to_todays_level(forecast_kw[rows], today_kw[rows])
    in_net = np.append(is_net, False)[row]
    per_kw = np.divide(
        np.sign(own_kw), size_kw[row], out=np.zeros_like(own_kw), where=~in_net[:, None] & (size_kw[row] > 0)
    )
    was_read = ~np.isnan(error_kw).all(axis=(0, 2))
    return PastDays(
        error_kw[:, was_read],
        row,
        is_net,
        as_rows(entries.placements, in_net * _spread(demand, row, has_base)),
        per_kw,
        missing_readings,
        tuple(notices),
    )


def _passes_zero(measured_kw: Floats, today_kw: Floats) -> bool:
    is_mixed = min((measured_kw < 0).mean(), (measured_kw > 0).mean()) >= _ON_EACH_SIDE
    return bool(is_mixed or today_kw.min() < 0 < today_kw.max())


def _to_todays_level(forecast_kw: Floats, today_kw: Floats) -> Floats:
    """For one feeder's rows of one kind: their forecast today, over that of each past day and step."""
    then_kw = np.nansum(np.abs(forecast_kw), axis=0)
    now_kw = (~np.isnan(forecast_kw) * np.abs(today_kw[:, None])).sum(axis=0)
    then_kw = np.maximum(then_kw, np.minimum(_LEAST_LEVEL * then_kw.mean(axis=0), now_kw))
    return np.divide(now_kw, then_kw, out=np.ones_like(now_kw), where=then_kw > 0)


def _spread(demand: Demand, row: Ints, has_base: Bools) -> Floats:
    """A row's error falls on its entries by their mean size, with the reactive power that goes with theirs today."""
    p_kw, q_kvar = np.where(has_base[:, None], demand.entries.swing, demand.entries.demand)[: Q + 1]
    size_kw = np.abs(p_kw).mean(axis=1) + 1e-9
    share = size_kw / np.bincount(row + 1, size_kw)[row + 1]
    return share * np.array([np.ones(len(row)), (p_kw * q_kvar).sum(axis=1) / (np.square(p_kw).sum(axis=1) + 1e-9)])


def _verdict(index: int, row: HistoryRow, faults: dict[str, Bools], is_left: Bools, matters: bool) -> list[Notice]:
    buses = ", ".join(row.buses[:4]) + ", …" * (len(row.buses) > 4)
    name = f"uncertainty.history[{index}] ({row.kind} at {buses})"
    causes = "; ".join(f"{cause}, on {_days(row, suspect)}" for cause, suspect in faults.items())
    if matters and is_left.mean() < _LEAST_SHARE and is_left.sum() < _LEAST_DAYS * is_left.shape[1]:
        message = (
            f"{name} has {is_left.sum()} usable readings of {is_left.size}, too few to say anything of the risk. "
            + (f"It shows {causes}. " if faults else "")
            + "Mend the row, or leave it out and state its entries' deviation."
        )
        raise SolveError(JobError(code="history_unusable", message=message))
    message = f"{name} shows {causes}. Those {sum(int(each.sum()) for each in faults.values())} readings were left out."
    if any(suspect[-1].any() for suspect in faults.values()):
        message += " The fault lasts to the history's end, so check that today's forecast was not made from it."
    return [Notice(code="history_suspect", message=message)] if faults else []


def _days(row: HistoryRow, suspect: Bools) -> str:
    def named(day: int) -> str:
        return str(row.first_day + timedelta(days=day) if row.first_day else day)

    edges = np.flatnonzero(np.diff(suspect.any(axis=1), prepend=False, append=False)).reshape(-1, 2).tolist()
    ranges = [named(first) + (f" to {named(end - 1)}" if end > first + 1 else "") for first, end in edges]
    listed = ", ".join(ranges[:_MOST_RANGES]) + " and more" * (len(ranges) > _MOST_RANGES)
    return listed if row.first_day else f"day{'s' * (int(suspect.any(axis=1).sum()) > 1)} {listed} (counted from 0)"
