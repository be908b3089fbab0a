"""Solves on this machine's cores.

Each core has a process of its own making. A pool of `multiprocessing` would run the caller's script again in each, and
would fail every solve when one process died.
"""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress

from essop.appraisal.days import Json
from essop.appraisal.outcome import Outcome
from essop.search_path import child_environment


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalSolver:
    """Each thread that calls `solve` gets its own process, which stays warm for its next job."""

    def __init__(self) -> None:
        self._children: dict[int, subprocess.Popen[bytes]] = {}
        self._lock, self._is_closed = threading.Lock(), False

    def solve(self, key: str, job: Json) -> Outcome:
        child = self._own_child()
        assert child.stdin and child.stdout
        with suppress(BrokenPipeError):
            child.stdin.write(f"{json.dumps(job)}\n".encode())
            child.stdin.flush()
        if (answer := child.stdout.readline()).endswith(b"\n"):
            return Outcome.model_validate_json(answer)
        return Outcome.of_failure("solver_died", f"The solver's process ended with the code {child.wait()}.")

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for child in self._children.values():
                _end(child)

    def _own_child(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._is_closed:
                raise RuntimeError("the appraisal has stopped")
            child = self._children.get(threading.get_ident())
            if child and child.poll() is None:
                return child
            if child:
                _end(child)
            child = self._children[threading.get_ident()] = subprocess.Popen(
                [sys.executable, "-m", f"{__package__}.solver_child"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | child_environment(),
                # Ctrl-C is for the parent, which would otherwise take the child's death for a failed day.
                process_group=0,
            )
            return child


def _end(child: subprocess.Popen[bytes]) -> None:
    child.kill()
    with suppress(BrokenPipeError), child:
        pass
