"""A solve's time limit."""

import time

from solver_core.schema.errors import OutOfTimeError


class Clock:
    """The time since a solve began, and its limit."""

    def __init__(self, limit_s: float) -> None:
        self.limit_s = limit_s
        self._began = time.perf_counter()

    def elapsed_s(self) -> float:
        return time.perf_counter() - self._began

    def has_run_out(self) -> bool:
        return self.elapsed_s() >= self.limit_s

    def remaining_s(self) -> float:
        """Raises OutOfTimeError if none is left."""
        if (remaining := self.limit_s - self.elapsed_s()) <= 0:
            raise OutOfTimeError
        return remaining
