"""Past days' forecast errors, laid on today's forecast."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Floats, Ints
from solver_core.network.grid import P
from solver_core.schema.job import Job
from solver_core.uncertainty.demand import Demand

# A past forecast counts as at least this share of its step's mean, so that one near 0 cannot blow its error up.
_LEAST_LEVEL = 0.25


@dataclass(frozen=True)
class PastDays:
    """`shares` (rows, days, steps) is each row's past error as a share of its forecast today, and NaN where unknown.

    `size_kw` (rows, steps) is that forecast. For each entry, `row` is its row or −1, and `sign` (entries, steps) is
    that of its own power.
    """

    shares: Floats
    size_kw: Floats
    row: Ints
    sign: Floats
    missing_readings: int

    @property
    def count(self) -> int:
        return self.shares.shape[1]

    def factors(self, step: int) -> Floats:
        """What multiplies each entry's forecast: (entries, days). One with no row or no reading keeps its forecast."""
        shares = np.vstack([np.nan_to_num(self.shares[..., step]), np.zeros(self.count)])
        return 1 + self.sign[:, step, None] * shares[self.row]


def past_days(job: Job, demand: Demand) -> PastDays:
    """Each error is scaled by its feeder's forecast today, over that on its own day and step.

    A feeder's forecast is the sum of its rows of one kind. A day with no reading at all shows nothing, and is left out.
    """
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
    error_kw = np.array([each.measured_kw for each in history], dtype=float) - forecast_kw
    is_read = ~np.isnan(error_kw)

    feeder_rows: dict[tuple[str, str], list[int]] = {}
    for index, each in enumerate(history):
        own = entries.nodes[row == index]
        feeder_rows.setdefault((each.kind, grid.feeders[own[0]] if len(own) else ""), []).append(index)
    for rows in feeder_rows.values():
        known = ~np.isnan(forecast_kw[rows])
        then_kw, now_kw = (
            np.nansum(np.abs(forecast_kw[rows]), axis=0),
            (known * np.abs(today_kw[rows, None])).sum(axis=0),
        )
        then_kw = np.maximum(then_kw, np.minimum(_LEAST_LEVEL * then_kw.mean(axis=0), now_kw))
        error_kw[rows] *= np.divide(now_kw, then_kw, out=np.ones_like(now_kw), where=then_kw > 0)
    shares = error_kw / np.where(size_kw > 0, size_kw, np.inf)[:-1, None]
    return PastDays(shares[:, is_read.any(axis=(0, 2))], size_kw[:-1], row, np.sign(own_kw), int((~is_read).sum()))
