"""The worker that needs no broker: it polls the database."""

import threading
from contextlib import closing

from worker.runner import Runner
from worker.sweeper import Sweeper

_POLL_S = 0.5


def work(runner: Runner, doorbell: threading.Event) -> None:
    """The API rings the doorbell for each new job. The poll finds requeued jobs, and other API processes'."""
    with closing(Sweeper(runner.settings, runner.store, runner.lane)) as sweeper:
        sweeper.start()
        while not runner.is_stopping:
            doorbell.clear()
            runner.keep_warm()
            if not runner.run_next():
                doorbell.wait(_POLL_S)
