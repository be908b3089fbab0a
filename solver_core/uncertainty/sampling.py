"""Random days: every error uniform in its whole range, whatever the budget."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from solver_core.uncertainty.demand import Demand, Errors

# Between any two buses' errors, where they are taken to share the weather. Measured values lie from 0.1 to 0.4.
CORRELATION = 0.3
# The correlation of two normal variables that gives their uniform ranks that one.
_NORMAL_CORRELATION = 2 * np.sin(np.pi * CORRELATION / 6)
# Every draw is 16 random bits. Normal values, and their ranks, are quickest read from tables.
_LEVELS = 2**16
_PLACES_PER_SIGMA, _MIDDLE_PLACE = 512, 4096
_OWN_PLACES = (
    (_PLACES_PER_SIGMA * np.sqrt(1 - _NORMAL_CORRELATION) * ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS))
    .round()
    .astype(np.int16)
)
_THETA_AT_PLACE = (2 * ndtr(np.arange(-_MIDDLE_PLACE, _MIDDLE_PLACE + 1) / _PLACES_PER_SIGMA) - 1).astype(np.float32)


@dataclass(frozen=True)
class RandomDays:
    """`count` days from the stream that `seed` names. A step's errors are the same whichever other steps are drawn.

    A shared error keeps its value through a day. With `correlated`, so does a weather that every bus's error follows.
    """

    demand: Demand
    seed: tuple[int, ...]
    count: int
    correlated: bool = False

    def errors(self, step: int) -> Errors:
        """In single precision, with a case for each day."""
        nodes, shared, bands = self.demand.error_sizes
        daily, own = (np.random.default_rng([*self.seed, stream]) for stream in (0, step + 1))
        if self.correlated:
            weather = _PLACES_PER_SIGMA * np.sqrt(_NORMAL_CORRELATION) * daily.standard_normal(self.count)
            places = _OWN_PLACES.take(self._bits(own, nodes))
            places += (_MIDDLE_PLACE + weather).round().astype(np.int16)
            theta = _THETA_AT_PLACE.take(places, mode="clip")
        else:
            theta = self._uniform(own, nodes)
        return Errors(theta, self._uniform(daily, shared), self._uniform(own, bands))

    def _uniform(self, generator: np.random.Generator, rows: int) -> np.ndarray:
        values = self._bits(generator, rows).astype(np.float32)
        values -= (_LEVELS - 1) / 2
        values *= 2 / _LEVELS
        return values

    def _bits(self, generator: np.random.Generator, rows: int) -> np.ndarray:
        words = generator.bit_generator.random_raw(rows * self.count // 4 + 1)
        return words.view(np.uint16)[: rows * self.count].reshape(rows, self.count)
