"""Helper processes for heavy work. In a thread, parsing and drawing would hold the lock that every request needs."""

import asyncio
import multiprocessing
import os
import resource
import signal
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from app.http.problems import RETRY_LATER, ProblemError
from app.process.child import ONE_BLAS_THREAD, become_child_of
from app.settings import Settings, variable

T = TypeVar("T")
_PROCESSES = 2
_LONGEST_S = 120


class _OutOfTime(BaseException):
    """Not an Exception, so that no parser takes it for bad input."""


class Offload:
    """Call it, and await it, to run a top-level function in a helper. Helpers start on first use."""

    def __init__(self, settings: Settings) -> None:
        self._max_memory_mb = settings.max_memory_mb
        self._pool: ProcessPoolExecutor | None = None

    async def __call__(self, function: Callable[..., T], *arguments: Any) -> T:
        if self._pool is None:
            os.environ.update(ONE_BLAS_THREAD)
            spawn = multiprocessing.get_context("spawn")
            self._pool = ProcessPoolExecutor(_PROCESSES, spawn, _set_up, (os.getpid(), self._max_memory_mb))
        pool = self._pool
        try:
            return await asyncio.wrap_future(pool.submit(_in_time, function, *arguments))
        except MemoryError:
            limit = f"{self._max_memory_mb} MB ({variable('max_memory_mb')})"
            raise ProblemError(413, f"This request needs more memory than the limit of {limit}.") from None
        except _OutOfTime:
            raise ProblemError(413, f"This request needs more than the limit of {_LONGEST_S} s.") from None
        except BrokenProcessPool:
            if self._pool is pool:
                self._pool = None
            raise ProblemError(503, "The process that was working on this request died.", RETRY_LATER) from None


def stop_helpers() -> None:
    """Python would otherwise wait at exit for the work that they have in hand."""
    for helper in multiprocessing.active_children():
        helper.kill()


def _in_time(function: Callable[..., T], *arguments: Any) -> T:
    signal.alarm(_LONGEST_S)
    try:
        return function(*arguments)
    finally:
        signal.alarm(0)


def _time_is_up(*_: object) -> None:
    raise _OutOfTime


def _set_up(parent_pid: int, max_memory_mb: int) -> None:
    become_child_of(parent_pid)
    # This is how a pool that has lost one helper ends the other.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGALRM, _time_is_up)
    if sys.platform == "linux":
        _, ceiling = resource.getrlimit(resource.RLIMIT_DATA)
        limit = max_memory_mb * 10**6
        if ceiling == resource.RLIM_INFINITY or limit < ceiling:
            resource.setrlimit(resource.RLIMIT_DATA, (limit, ceiling))
