"""The worker that takes job ids from Redis."""

import os
import socket
from contextlib import closing, suppress

from celery import signals
from celery.exceptions import WorkerShutdown

from app.settings.broker import RUN_JOB_TASK, Broker
from worker.runner import Runner
from worker.sweeper import Sweeper

_KEEP_WARM_S = 1.0


def work(runner: Runner) -> None:
    broker = Broker(runner.settings)
    celery = broker.celery

    @celery.task(name=RUN_JOB_TASK)
    def run_job(job_id: str) -> None:
        runner.run_job(job_id)

    # With a receiver for this signal, Celery leaves our logging alone.
    signals.setup_logging.connect(lambda **_: None, weak=False)
    signals.worker_shutting_down.connect(lambda **_: runner.stop(), weak=False)
    signals.worker_ready.connect(
        lambda sender, **_: sender.timer.call_repeatedly(_KEEP_WARM_S, runner.keep_warm), weak=False
    )
    # The solo pool runs the task in this process's main thread, which owns the solver child.
    worker = celery.Worker(
        hostname=f"{runner.lane}.{os.getpid()}@{socket.gethostname()}",
        queues=[runner.lane],
        pool="solo",
        concurrency=1,
        quiet=True,
        redirect_stdouts=False,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    with closing(Sweeper(runner.settings, runner.store, runner.lane, broker.send_job)) as sweeper:
        sweeper.start()
        with suppress(WorkerShutdown):
            worker.start()
