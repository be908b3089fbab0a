"""The worker that takes job ids from Redis."""

import threading
import time
from contextlib import closing

from celery.exceptions import Reject
from celery.worker import state
from celery.worker.consumer import Consumer

from app.settings.broker import RUN_JOB_TASK, Broker
from worker.runner import Runner
from worker.sweeper import Sweeper

_KEEP_WARM_S = 0.5


def work(runner: Runner) -> None:
    broker = Broker(runner.settings)
    sweeper = Sweeper(runner.settings, runner.store, runner.lane, broker.send_job)

    @broker.celery.task(name=RUN_JOB_TASK)
    def run_job(job_id: str) -> None:
        if runner.is_stopping:
            raise Reject("this worker is stopping", requeue=True)
        runner.run_job(job_id)

    def on_subscribed(consumer: Consumer) -> None:
        sweeper.start()
        consumer.timer.call_repeatedly(_KEEP_WARM_S, runner.keep_warm)

    # Unlike `celery worker`, this leaves signals and logs to us. The solo pool runs the task in the main thread,
    # which owns the solver child.
    worker = broker.celery.WorkController(
        queues=[runner.lane],
        pool="solo",
        concurrency=1,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
        ready_callback=on_subscribed,
    )
    threading.Thread(target=_stop_celery_with, args=(runner,), daemon=True).start()
    with closing(sweeper):
        worker.start()


def _stop_celery_with(runner: Runner) -> None:
    while not runner.is_stopping:
        time.sleep(0.05)
    # What Celery's own SIGTERM handler does: the exit code for a warm shutdown.
    state.should_stop = 0
