"""The worker's handle on its solver child: start it, keep it warm, watch it and kill it."""

import os
import signal
import subprocess
import sys
from multiprocessing import Pipe
from typing import Any

import psutil

from app.process.child import ONE_BLAS_THREAD
from worker.solver_child import READY

# The solver runs users' input, and has no use for the service's passwords.
_WITHHELD = ("ESSOP_DATABASE_URL", "ESSOP_BROKER_URL", "PGPASSWORD")


class SolverDiedError(Exception):
    """The message says how."""


class SolverProcess:
    """Use it from the main thread only: on Linux, a child dies with the thread that started it."""

    def __init__(self, niceness: int) -> None:
        self._niceness = niceness
        self._process: subprocess.Popen[bytes] | None = None
        self.is_ready = False

    def ensure_started(self) -> None:
        if self._process and self._process.poll() is None:
            return
        self.kill()
        self._pipe, theirs = Pipe()
        arguments = (theirs.fileno(), os.getpid(), self._niceness)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "worker.solver_child", *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={name: value for name, value in os.environ.items() if name not in _WITHHELD} | ONE_BLAS_THREAD,
            )

    def send(self, job_id: str, document: str) -> None:
        """Only once it is ready, since a large job fills the pipe until the child reads it."""
        try:
            self._pipe.send((job_id, document))
        except OSError:
            raise self._death() from None

    def receive(self, timeout_s: float) -> tuple[str, Any] | None:
        try:
            message = self._pipe.recv() if self._pipe.poll(timeout_s) else None
        except (EOFError, OSError):
            raise self._death() from None
        if message and message[0] == READY:
            self.is_ready = True
            return None
        return message

    def memory_mb(self) -> float:
        """Resident memory. A cap on address space would count what BLAS and the solvers reserve and never touch."""
        try:
            return psutil.Process(self._process.pid).memory_info().rss / 1e6 if self._process else 0.0
        except psutil.NoSuchProcess:
            return 0.0

    def kill(self) -> int:
        """Returns its exit code."""
        process, self._process, self.is_ready = self._process, None, False
        if process is None:
            return 0
        process.kill()
        self._pipe.close()
        return process.wait()

    def _death(self) -> SolverDiedError:
        code = self.kill()
        how = f"by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"with exit code {code}"
        return SolverDiedError(f"the solver's process ended {how}")
