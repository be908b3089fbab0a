"""A profile that comes inside a network's own file, with no dates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Curve:
    """It runs straight from `first[i]` at `hours[i]` to `last[i]` at `hours[i + 1]`. It starts at 0 h, and repeats."""

    hours: _Floats
    first: _Floats
    last: _Floats

    @classmethod
    def of_means(cls, values: _Floats, interval_h: float) -> "Curve":
        return cls(interval_h * np.arange(len(values) + 1.0), values, values)

    @property
    def span_h(self) -> float:
        return float(self.hours[-1])

    def means(self, starts_h: _Floats, length_h: float) -> _Floats:
        return (self._integral(starts_h + length_h) - self._integral(starts_h)) / length_h

    def _integral(self, until_h: _Floats) -> _Floats:
        widths = np.diff(self.hours)
        areas = np.concatenate([[0], np.cumsum(widths * (self.first + self.last) / 2)])
        rounds, within = np.divmod(until_h, self.span_h)
        at = np.minimum(np.searchsorted(self.hours, within, "right") - 1, len(widths) - 1)
        part = within - self.hours[at]
        rise = (self.last[at] - self.first[at]) * part / widths[at]
        return rounds * areas[-1] + areas[at] + part * (self.first[at] + rise / 2)


@dataclass(frozen=True)
class Shape:
    """Multipliers of an entry's powers. With no `reactive`, both follow `active`."""

    active: Curve
    reactive: Curve | None = None
