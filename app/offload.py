"""Helper processes for heavy work. In a thread, parsing and drawing would hold the lock that every request needs."""

import asyncio
import multiprocessing
import os
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from app.problems import RETRY_LATER, ProblemError
from app.settings import Settings, variable
from app.settings.child import ONE_BLAS_THREAD, become_child_of

T = TypeVar("T")
_PROCESSES = 2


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
            return await asyncio.wrap_future(pool.submit(function, *arguments))
        except MemoryError:
            limit = f"{self._max_memory_mb} MB ({variable('max_memory_mb')})"
            raise ProblemError(413, f"This request needs more memory than the limit of {limit}.") from None
        except BrokenProcessPool:
            if self._pool is pool:
                self.close()
            raise ProblemError(503, "The process that was working on this request died.", RETRY_LATER) from None

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
            self._pool = None
            for helper in multiprocessing.active_children():
                helper.kill()


def _set_up(parent_pid: int, max_memory_mb: int) -> None:
    become_child_of(parent_pid)
    if sys.platform == "linux":
        _, ceiling = resource.getrlimit(resource.RLIMIT_DATA)
        limit = max_memory_mb * 10**6
        if ceiling == resource.RLIM_INFINITY or limit < ceiling:
            resource.setrlimit(resource.RLIMIT_DATA, (limit, ceiling))
