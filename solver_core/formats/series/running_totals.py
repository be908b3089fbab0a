"""A meter's register, which only counts up, as the energy of each step."""

from datetime import UTC, time

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.series.spans import DAY_S
from solver_core.formats.series.time_index import TimeIndex

Floats = NDArray[np.float64]

_RISES_PER_CORRECTION = 40


def only_rises(values: Floats, times: TimeIndex, least_rises: int) -> bool:
    """Apart from starting again, about once a day at most, and from a rare correction."""
    known = values[~np.isnan(values)]
    rises, falls = np.diff(known) > 0, np.diff(known) < 0
    begins, ends = times.spans_s
    starts_again = known[1:][falls] < known[:-1][falls] / 2
    most_restarts = min((ends[-1] - begins[0]) / DAY_S + 1, rises.sum() / 3)
    is_steady = starts_again.sum() <= most_restarts and (~starts_again).sum() <= rises.sum() / _RISES_PER_CORRECTION
    return bool(rises.sum() >= least_rises and is_steady)


def energy_of_each_step(totals: Floats, times: TimeIndex) -> tuple[Floats, str]:
    """NaN where the totals do not tell it, as at a change of meter; and when in its step each total was read."""
    begins, ends = times.spans_s
    follows = np.append(False, ends[:-1] == begins[1:])
    before = np.append(np.nan, totals[:-1])
    restarts = _restarts(totals, before, times)
    rise = np.where(follows, totals - before, np.nan)
    # A fall at any other time is a new meter or a false reading, after which the next rise may be false too.
    falls = (totals < before) & ~restarts & ~np.append(False, restarts[:-1])
    rise[(rise < 0) | np.append(False, falls[:-1])] = np.nan
    # A day's total that is well above 0 as the day starts already includes its first step, unless it is yesterday's.
    fresh = restarts & ~(totals >= before) & (totals <= 3 * np.nanmax(rise, initial=0))
    is_stated = times.marks == "ends" or times.columns.end is not None
    after, energy = np.append(totals[1:], np.nan), np.append(rise[1:], np.nan)
    if is_stated or 2 * np.sum(totals[fresh] > energy[fresh] / 4) > fresh.sum():
        return np.where(fresh, totals, rise), "end"
    is_yesterdays = restarts & (after < totals) & np.append(follows[1:], False)
    return np.where(is_yesterdays, after, energy), "start"


def _restarts(totals: Floats, before: Floats, times: TimeIndex) -> NDArray[np.bool_]:
    """The rows that start a day, if the total starts again on most days."""
    moments = times.moments
    falls = totals < before
    falls_around = falls | np.append(falls[1:], False)
    for clock in (lambda m: times.local(m.start, m), lambda m: (m.start + m.offset).replace(tzinfo=UTC)):
        midnights = np.array([clock(moment).time() == time() for moment in moments])
        if 2 * falls_around[1:][midnights[1:]].sum() >= midnights[1:].sum() and midnights.any():
            return midnights
    return np.zeros(len(moments), dtype=bool)
