"""Random days: every error uniform in its whole range, whatever the budget."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from solver_core.arrays import Floats
from solver_core.uncertainty.demand import Demand, Errors

# Between any two buses' errors, where they are taken to share the weather. Measured values lie from 0.1 to 0.4.
CORRELATION = 0.3
# The correlation of two normal variables that gives their uniform ranks that one.
_NORMAL_CORRELATION = 2 * np.sin(np.pi * CORRELATION / 6)
# A uniform draw is 16 random bits. One that follows the weather is 8, which pick from a table for its day.
_LEVELS, _OWN_LEVELS, _WORD_BYTES = 2**16, 2**8, 8
_PLACES_PER_SIGMA, _MIDDLE_PLACE = 512, 4096
_OWN_NORMALS = ndtri((np.arange(_OWN_LEVELS) + 0.5) / _OWN_LEVELS)
_OWN_PLACES = (_PLACES_PER_SIGMA * np.sqrt(1 - _NORMAL_CORRELATION) * _OWN_NORMALS / _OWN_NORMALS.std()).round()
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

    def errors(self, step: int, runs: Sequence[range] | None = None) -> Errors:
        """In single precision, with a case for each day. With `runs` of nodes, θ has their rows alone."""
        (nodes, _, bands), (shared, by_day) = self.demand.error_sizes, self._daily
        own, kind = np.random.PCG64([*self.seed, step + 1]), np.uint16 if by_day is None else np.uint8
        row_bytes, start = self.count * np.dtype(kind).itemsize, own.state

        def bits(run: range) -> np.ndarray:
            first, skipped = divmod(run.start * row_bytes, _WORD_BYTES)
            own.state = start
            drawn = own.advance(first).random_raw((skipped + len(run) * row_bytes) // _WORD_BYTES + 1).view(np.uint8)
            return drawn[skipped : skipped + len(run) * row_bytes].view(kind).reshape(-1, self.count)

        drawn = bits(range(nodes)) if runs is None else np.vstack([bits(run) for run in runs])
        if by_day is None:
            theta = _uniform(drawn)
        else:
            theta = by_day.take(drawn + _OWN_LEVELS * np.arange(self.count), mode="clip")
        own.state = start
        return Errors(theta, shared, self._uniform_rows(own.advance(nodes * row_bytes // _WORD_BYTES + 1), bands))

    @cached_property
    def _daily(self) -> tuple[Floats, Floats | None]:
        """The shared errors, and with `correlated` each day's θ for each draw: (days, draws)."""
        daily, by_day = np.random.default_rng([*self.seed, 0]), None
        if self.correlated:
            weather = _PLACES_PER_SIGMA * np.sqrt(_NORMAL_CORRELATION) * daily.standard_normal((self.count, 1))
            places = _OWN_PLACES.astype(np.intp) + (_MIDDLE_PLACE + weather).round().astype(np.intp)
            by_day = _THETA_AT_PLACE.take(places, mode="clip")
        return self._uniform_rows(daily.bit_generator, self.demand.error_sizes[1]), by_day

    def _uniform_rows(self, source: np.random.BitGenerator, rows: int) -> Floats:
        words = source.random_raw(rows * self.count // 4 + 1)
        return _uniform(words.view(np.uint16)[: rows * self.count].reshape(rows, self.count))


def _uniform(bits: np.ndarray) -> Floats:
    values = bits.astype(np.float32)
    values -= (_LEVELS - 1) / 2
    values *= 2 / _LEVELS
    return values
