"""The worker that needs no broker: it takes the oldest queued job from the database."""

import threading
from contextlib import closing, suppress

from app.store import StoreUnavailableError, claims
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
            job_id = None
            with suppress(StoreUnavailableError):
                job_id = claims.oldest_queued(runner.store, runner.lane)
            if job_id:
                runner.run_job(job_id)
            else:
                doorbell.wait(_POLL_S)
