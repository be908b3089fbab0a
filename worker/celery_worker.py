"""The worker that Redis wakes. A message says only that a job waits: the database says whose turn it is."""

import threading
import time
from contextlib import closing

from celery import bootsteps
from celery.exceptions import Reject
from celery.worker import state
from celery.worker.consumer import Consumer
from kombu.asynchronous.timer import Entry
from redis import ConnectionError as RedisConnectionError

from app.process.broker import RUN_JOB_TASK, Broker
from worker.runner import Runner
from worker.sweeper import Sweeper

_IDLE_CHECK_S = 0.5
_CHECKS_BEFORE_RECONNECTING = 3


def work(runner: Runner) -> None:
    broker = Broker(runner.settings)
    # Celery's own complaint of a refused certificate does not say what to do.
    broker.backlog(runner.lane)
    sweeper = Sweeper(runner.settings, runner.store, runner.lane, broker)

    @broker.celery.task(name=RUN_JOB_TASK)
    def run_job(_job_id: str) -> None:
        if runner.is_stopping:
            raise Reject("this worker is stopping", requeue=True)
        runner.run_next()

    broker.celery.steps["consumer"].add(_IdleCheck)
    # Unlike `celery worker`, this leaves signals and logs to us. The solo pool runs the task in the main thread,
    # which owns the solver child.
    worker = broker.celery.WorkController(
        queues=[runner.lane],
        pool="solo",
        concurrency=1,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
        ready_callback=lambda _consumer: sweeper.start(),
        runner=runner,
        broker=broker,
    )
    threading.Thread(target=_stop_celery_with, args=(runner,), daemon=True).start()
    with closing(sweeper):
        worker.start()


class _IdleCheck(bootsteps.StartStopStep):
    """Between jobs: keep the solver warm, and reconnect if messages wait and none arrives.

    Celery can stop listening without noticing. An acknowledgement that fails while Redis is down, for one, uses up
    its one prefetch slot for good.
    """

    requires = ("celery.worker.consumer.tasks:Tasks",)

    def __init__(self, consumer: Consumer, runner: Runner, broker: Broker, **options: object) -> None:
        super().__init__(consumer, **options)
        self._runner, self._broker = runner, broker
        self._messages_seen = self._checks_unheard = 0
        self._timer: Entry | None = None

    def start(self, consumer: Consumer) -> None:
        self._checks_unheard = 0
        self._timer = consumer.timer.call_repeatedly(_IDLE_CHECK_S, self._check)

    def stop(self, consumer: Consumer) -> None:
        if self._timer:
            self._timer.cancel()

    shutdown = stop

    def _check(self) -> None:
        self._runner.keep_warm()
        messages_seen = state.all_total_count[0]
        unheard = messages_seen == self._messages_seen and self._broker.backlog(self._runner.lane)
        self._messages_seen, self._checks_unheard = messages_seen, self._checks_unheard + 1 if unheard else 0
        if self._checks_unheard >= _CHECKS_BEFORE_RECONNECTING:
            raise RedisConnectionError("messages are waiting, but none arrives")


def _stop_celery_with(runner: Runner) -> None:
    while not runner.is_stopping:
        time.sleep(0.05)
    # What Celery's own SIGTERM handler does: the exit code for a warm shutdown.
    state.should_stop = 0
