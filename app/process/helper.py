"""The limits inside the API's helper processes. They are apart from the API, so that a helper need not load it."""

import os
import resource
import signal
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from app.process.child import become_child_of

T = TypeVar("T")
LONGEST_S = 120


class OutOfTime(BaseException):
    """Not an Exception, so that no parser takes it for bad input."""


def in_time(function: Callable[..., T], *arguments: Any) -> T:
    signal.alarm(LONGEST_S)
    try:
        return function(*arguments)
    finally:
        signal.alarm(0)


def _time_is_up(*_: object) -> None:
    raise OutOfTime


def set_up(parent_pid: int, max_memory_mb: int, niceness: int) -> None:
    become_child_of(parent_pid)
    os.nice(niceness)
    # This is how a pool that has lost one helper ends the other.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGALRM, _time_is_up)
    if sys.platform == "linux":
        _, ceiling = resource.getrlimit(resource.RLIMIT_DATA)
        limit = max_memory_mb * 10**6
        if ceiling == resource.RLIM_INFINITY or limit < ceiling:
            resource.setrlimit(resource.RLIMIT_DATA, (limit, ceiling))
