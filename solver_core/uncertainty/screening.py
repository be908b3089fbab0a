"""Faults of a meter in one row of the history. A real peak is no fault, so each rule asks for what no demand does.

docs/uncertainty.md lists the rules. Tables are (days, steps), with NaN where there is no reading.
"""

import warnings
from collections.abc import Iterator

import numpy as np

from solver_core.arrays import Bools, Floats

_SENTINELS = np.array([999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535])
# As multiples of the row's usual peak: what a sentinel, any reading, and a reading beside a faulty day cannot be.
_BEYOND_PEAK, _FAR_BEYOND_PEAK = 1.5, 8.0
# A day's mean is in the wrong scale at this many times, or this fraction of, what most days' forecasts stay within.
_WRONG_SCALE = 5.0
# As a share of the usual peak: a reading that is nothing, and a power that a working meter would show.
_NOTHING, _SOMETHING = 2e-3, 0.05
_LEAST_STEPS, _LEAST_HOURS, _CALM_HOURS = 3, 6.0, 72.0
# A forecast that was made from faulty readings is left out while a day's mean is wrong by this share, or for a week.
_TAINTED, _MOST_TAINTED_DAYS = 0.2, 7


def meter_faults(
    forecast_kw: Floats, measured_kw: Floats, today_kw: Floats, is_load: bool, step_hours: float
) -> dict[str, Bools]:
    """The readings that each cause explains, for the causes that explain any. No reading has two."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        row, faults = _Row(forecast_kw, measured_kw, today_kw, is_load, step_hours), {}
        for cause, suspect in row.faults():
            if (suspect := suspect & ~np.isnan(row.measured_kw)).any():
                faults[cause], row.measured_kw[suspect] = suspect, np.nan
    return faults


class _Row:
    """`measured_kw` loses the readings of each fault before the next is sought."""

    def __init__(
        self, forecast_kw: Floats, measured_kw: Floats, today_kw: Floats, is_load: bool, step_hours: float
    ) -> None:
        self._given_kw, self.measured_kw, self._forecast_kw = measured_kw, measured_kw.copy(), forecast_kw
        self._is_load, self._step_hours = is_load, step_hours
        known_kw = np.nan_to_num(forecast_kw[~np.isnan(forecast_kw).all(axis=1)])
        self._usual_kw = known_kw[np.abs(known_kw).any(axis=1)] if known_kw.any() else today_kw[None]
        self._typical_kw, sizes_kw = np.median(self._usual_kw, axis=0), np.abs(self._usual_kw)
        self._peak_kw = float(np.quantile(sizes_kw.max(axis=1), 0.9))
        self._levels_kw = np.quantile(sizes_kw.mean(axis=1), [0.1, 0.9])

    def faults(self) -> Iterator[tuple[str, Bools]]:
        if not self._peak_kw:
            return
        yield "a sentinel, which stands for no reading", self._sentinels()
        yield "a dead meter, which reads nothing", self._dead()
        yield "a stuck meter, which repeats one value", self._stuck()
        yield "a meter with its sign reversed", self._flipped()
        yield "a meter in the wrong scale or unit", self._wrong_scale()
        yield "a reading far beyond any that the row can have", self._wild()
        yield "a forecast that was made from faulty readings", self._tainted()

    def _sentinels(self) -> Bools:
        size_kw = np.abs(self.measured_kw)
        is_foreign = (size_kw > _BEYOND_PEAK * self._peak_kw) | ((self.measured_kw < 0) & (self._usual_kw.min() >= 0))
        return np.isin(size_kw, _SENTINELS) & is_foreign

    def _dead(self) -> Bools:
        """A generator may rest for days, in a calm."""
        is_nothing = np.abs(self.measured_kw) <= _NOTHING * self._peak_kw
        expected = np.broadcast_to(np.abs(self._typical_kw) > _SOMETHING * self._peak_kw, is_nothing.shape)
        runs = _runs(is_nothing * 1.0, is_nothing)
        is_long = _sums(runs, is_nothing) >= self._steps_in(_LEAST_HOURS if self._is_load else _CALM_HOURS)
        return is_nothing & (
            (is_long & (_sums(runs, expected) >= _LEAST_STEPS)) | (is_nothing | np.isnan(self.measured_kw)).all()
        )

    def _stuck(self) -> Bools:
        """A steady plant has a steady forecast, a generator may sit at its rating, and a coarse meter often repeats."""
        kw = self.measured_kw
        runs = _runs(kw, np.abs(kw) > _NOTHING * self._peak_kw)
        lengths = np.bincount(runs.ravel())
        usual = np.quantile(lengths, 0.99) if len(lengths) > 100 else 0
        is_long = lengths[runs] >= max(self._steps_in(_LEAST_HOURS), 3 * usual)
        swing_kw = np.broadcast_to(np.abs(np.diff(self._typical_kw, prepend=self._typical_kw[0])), kw.shape)
        should_move = _sums(runs, swing_kw) > _SOMETHING * self._peak_kw
        return is_long & should_move & (self._is_load | (kw < 0.98 * np.nanmax(kw)) | (len(lengths) == 1))

    def _flipped(self) -> Bools:
        """Judged in the steps whose sign the forecasts agree on, so that a sunny day's export is no fault."""
        sign = np.sign(self._typical_kw)
        is_sure = ((self._usual_kw * sign > 0).mean(axis=0) >= 0.75) & (
            np.abs(self._typical_kw) > _SOMETHING * self._peak_kw
        )
        is_opposed = self.measured_kw * sign < -0.3 * np.abs(self._typical_kw)
        read = (is_sure & ~np.isnan(self.measured_kw)).sum(axis=1)
        days = (is_opposed & is_sure).sum(axis=1) >= np.maximum(0.9 * read, _LEAST_STEPS)
        # Wind behind a load's meter can reverse a whole day, and then other days are reversed in part.
        in_part = ((is_opposed & is_sure).sum(axis=1) >= _LEAST_STEPS) & ~_with_neighbours(days)
        if in_part.sum() > days.sum() and (self._usual_kw * sign < 0).any():
            return np.zeros_like(is_opposed)
        return days[:, None] | (_with_neighbours(days)[:, None] & is_opposed & is_sure)

    def _wrong_scale(self) -> Bools:
        """The weather can all but stop a generator, though not by a factor of a hundred on every day."""
        level_kw, (low_kw, high_kw) = np.nanmean(np.abs(self.measured_kw), axis=1), self._levels_kw
        is_whole = (~np.isnan(self.measured_kw)).mean(axis=1) > 0.5
        too_high, too_low = level_kw > _WRONG_SCALE * high_kw, level_kw < low_kw / _WRONG_SCALE
        too_high, too_low = too_high & is_whole, too_low & is_whole & (self._is_load or too_low[is_whole].all())
        edges = _with_neighbours(too_high)[:, None] & (np.abs(self.measured_kw) > _BEYOND_PEAK * self._peak_kw)
        edges |= _with_neighbours(too_low)[:, None] & (
            np.abs(self.measured_kw) < np.abs(self._typical_kw) / _WRONG_SCALE
        )
        return (too_high | too_low)[:, None] | edges

    def _wild(self) -> Bools:
        """A site with brief peaks has them in its measurements, though its forecasts smooth them away."""
        peaks_kw = np.nanmax(np.abs(self.measured_kw), axis=1)
        own_kw = np.nanquantile(peaks_kw, 0.8) if (~np.isnan(peaks_kw)).sum() >= 10 else 0.0
        return np.fmax(np.abs(self.measured_kw), np.abs(self._forecast_kw)) > _FAR_BEYOND_PEAK * max(
            self._peak_kw, own_kw
        )

    def _tainted(self) -> Bools:
        """The days after a faulty one on which the forecast errs as the meter did, since forecasts follow readings."""
        is_faulty = np.isnan(self.measured_kw) & ~np.isnan(self._given_kw)
        fault_kw = np.where(is_faulty, self._given_kw - self._typical_kw, 0).mean(axis=1)
        error_kw = np.nanmean(self._forecast_kw - self.measured_kw, axis=1)
        least_kw, tainted = _TAINTED * np.abs(self._typical_kw).mean(), np.zeros(len(error_kw), dtype=bool)
        for day in np.flatnonzero(np.abs(fault_kw) > 2 * least_kw).tolist():
            later = slice(day + 1, day + 1 + _MOST_TAINTED_DAYS)
            tainted[later] |= np.logical_and.accumulate(~(np.sign(fault_kw[day]) * error_kw[later] <= least_kw))
        return np.broadcast_to(tainted[:, None], is_faulty.shape)

    def _steps_in(self, hours: float) -> float:
        return max(hours / self._step_hours, _LEAST_STEPS)


def _runs(values: Floats, counts: Bools) -> np.ndarray:
    """A number for each run of equal values that count, across midnight too. Any other reading is a run by itself."""
    flat, counted = values.ravel(), counts.ravel()
    return np.append(0, np.cumsum(~((flat[1:] == flat[:-1]) & counted[1:]))).reshape(values.shape)


def _sums(runs: np.ndarray, values: np.ndarray) -> Floats:
    """For each reading, the sum over its run."""
    return np.bincount(runs.ravel(), values.ravel())[runs]


def _with_neighbours(days: Bools) -> Bools:
    return np.convolve(days, [1, 1, 1])[1:-1] > 0
