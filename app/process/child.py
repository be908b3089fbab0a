"""How a computing child process is set up: one BLAS thread, and no life beyond its parent's."""

import ctypes
import os
import signal
import sys
import threading
import time

from app.process.logs import configure_logging

# A process for each core is faster than threads that fight over them. BLAS reads these when it loads.
ONE_BLAS_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PR_SET_PDEATHSIG = 1


def become_child_of(parent_pid: int) -> None:
    """Call this first in the child. The parent must have started it from its main thread."""
    configure_logging()
    # Ctrl-C and systemd signal every process at once. The parent decides what becomes of the work in hand.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if sys.platform == "linux":
        # This works even while a solver holds the interpreter's lock, which the thread below needs.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_exit_when_orphaned, args=(parent_pid,), daemon=True).start()


def _exit_when_orphaned(parent_pid: int) -> None:
    while os.getppid() == parent_pid:
        time.sleep(0.5)
    os._exit(1)
