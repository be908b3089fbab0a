"""Keeps one worker process alive for each lane. It names the `worker` package by string, and never imports it."""

import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from app.store import Lane

log = logging.getLogger("essop.supervisor")

_CHECK_S = 0.5
_TIME_TO_HAND_BACK_S = 4


class Supervisor:
    """A worker's standard input is its lifeline: a byte says that a job is queued, and the end of it says stop.

    So the workers stop in good order even when this process is killed.
    """

    def __init__(self, lanes: Sequence[Lane], shutdown_grace_s: float) -> None:
        self._shutdown_grace_s = shutdown_grace_s
        self._stopping = threading.Event()
        self._lock = threading.Lock()
        self._processes = {lane: _start(lane) for lane in lanes}
        self._thread = threading.Thread(target=self._replace_the_dead, daemon=True)
        self._thread.start()

    def announce(self, job_id: str, lane: Lane) -> None:
        """Wake the lane's embedded worker. It also polls, so a failure here costs only time."""
        with self._lock, suppress(OSError, ValueError):
            os.write(_lifeline(self._processes[lane]), b".")

    def broker_answers(self) -> None:
        """There is no broker to ask."""

    def close(self) -> None:
        """Let each worker finish its job or hand it back."""
        self._stopping.set()
        self._thread.join()
        with self._lock:
            for process in self._processes.values():
                _cut_lifeline(process)
        deadline = time.monotonic() + self._shutdown_grace_s + _TIME_TO_HAND_BACK_S
        for process in self._processes.values():
            try:
                process.wait(max(deadline - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def _replace_the_dead(self) -> None:
        while not self._stopping.wait(_CHECK_S):
            for lane, process in self._processes.items():
                # The pause lets a signal that was sent to every process reach this one too.
                if process.poll() is not None and not self._stopping.wait(_CHECK_S):
                    log.warning("a worker ended; starting another", extra={"lane": lane, "code": process.returncode})
                    try:
                        replacement = _start(lane)
                    except OSError:
                        log.exception("could not start a worker", extra={"lane": lane})
                        continue
                    with self._lock:
                        _cut_lifeline(process)
                        self._processes[lane] = replacement


def _start(lane: Lane) -> subprocess.Popen[bytes]:
    # -P keeps a `worker.py` in the working directory from being run instead. In a group of its own, the worker does
    # not see Ctrl-C, and stops when told.
    command = [sys.executable, "-P", "-m", "worker", lane]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    os.set_blocking(_lifeline(process), False)
    return process


def _lifeline(process: subprocess.Popen[bytes]) -> int:
    assert process.stdin
    return process.stdin.fileno()


def _cut_lifeline(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin
    process.stdin.close()
