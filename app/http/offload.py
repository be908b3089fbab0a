"""Helper processes for heavy work. In a thread, parsing and drawing would hold the lock that every request needs."""

import asyncio
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from app.http.problems import RETRY_LATER, ProblemError
from app.process.child import ONE_BLAS_THREAD
from app.process.helper import LONGEST_S, OutOfTime, in_time, set_up
from app.settings import Settings, variable

T = TypeVar("T")
# Up to this size, a document is parsed in a few milliseconds: less than a trip to a helper process.
SMALL_BYTES = 64_000
_PROCESSES = 2


class Offload:
    """Call it, and await it, to run a top-level function in a helper. Helpers start on first use."""

    def __init__(self, settings: Settings, niceness: int = 0) -> None:
        self._max_memory_mb, self._niceness = settings.max_memory_mb, niceness
        self._pool: ProcessPoolExecutor | None = None

    async def __call__(self, function: Callable[..., T], *arguments: Any) -> T:
        if self._pool is None:
            os.environ.update(ONE_BLAS_THREAD)
            spawn = multiprocessing.get_context("spawn")
            limits = (os.getpid(), self._max_memory_mb, self._niceness)
            self._pool = ProcessPoolExecutor(_PROCESSES, spawn, set_up, limits)
        pool = self._pool
        try:
            return await asyncio.wrap_future(pool.submit(in_time, function, *arguments))
        except MemoryError:
            limit = f"{self._max_memory_mb} MB ({variable('max_memory_mb')})"
            raise ProblemError(413, f"This request needs more memory than the limit of {limit}.") from None
        except OutOfTime:
            raise ProblemError(413, f"This request needs more than the limit of {LONGEST_S} s.") from None
        except BrokenProcessPool:
            if self._pool is pool:
                self._pool = None
            raise ProblemError(503, "The process that was working on this request died.", RETRY_LATER) from None


def stop_helpers() -> None:
    """Python would otherwise wait at exit for the work that they have in hand."""
    for helper in multiprocessing.active_children():
        helper.kill()
