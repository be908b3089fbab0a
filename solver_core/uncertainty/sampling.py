"""Random days: every error uniform in its whole range, whatever the budget."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from solver_core.uncertainty.demand import Demand, Errors

# Between any two buses' errors, where they are taken to share the weather. Measured values lie from 0.1 to 0.4.
CORRELATION = 0.3
# The correlation of two normal variables that gives their uniform ranks that one.
_NORMAL_CORRELATION = 2 * np.sin(np.pi * CORRELATION / 6)
# θ is read from a table of this many normal values, far quicker than it could be computed.
_TABLE_SIZE, _TABLE_REACH = 4096, 6.0
_TABLE = (2 * ndtr(np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_SIZE)) - 1).astype(np.float32)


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
            per_place = (_TABLE_SIZE - 1) / (2 * _TABLE_REACH)
            weather = np.sqrt(_NORMAL_CORRELATION) * daily.standard_normal(self.count)
            places = own.standard_normal((nodes, self.count), dtype=np.float32)
            places *= np.float32(per_place * np.sqrt(1 - _NORMAL_CORRELATION))
            places += (per_place * (weather + _TABLE_REACH) + 0.5).astype(np.float32)
            theta = _TABLE.take(places.astype(np.intp), mode="clip")
        else:
            theta = self._uniform(own, nodes)
        return Errors(theta, self._uniform(daily, shared), self._uniform(own, bands))

    def _uniform(self, generator: np.random.Generator, rows: int) -> np.ndarray:
        values = generator.random((rows, self.count), dtype=np.float32)
        values *= 2
        values -= 1
        return values
