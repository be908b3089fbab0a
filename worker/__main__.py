"""One lane's worker process. Its supervisor holds its standard input: a byte is a new job, and the end means stop."""

import logging
import os
import signal
import sys
import threading
import time

from app.process.logs import configure_logging
from app.settings import load_settings
from app.store import LANES, StoreUnavailableError, schema
from app.store.database import Store
from worker import embedded
from worker.runner import Runner

log = logging.getLogger("essop.worker")


def main(lane_name: str) -> None:
    configure_logging()
    settings = load_settings()
    runner = Runner(settings, Store(settings), LANES[LANES.index(lane_name)])
    doorbell = threading.Event()
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, lambda *_: runner.stop())
    threading.Thread(target=_follow_supervisor, args=(runner, doorbell), daemon=True).start()
    try:
        runner.keep_warm()
        _wait_for_schema(runner)
        runner.wait_until_warm()
        if runner.is_stopping:
            return
        log.info("worker ready", extra={"lane": runner.lane})
        if settings.broker_url:
            from worker import celery_worker

            celery_worker.work(runner)
        else:
            embedded.work(runner, doorbell)
    finally:
        runner.solver.kill()


def _follow_supervisor(runner: Runner, doorbell: threading.Event) -> None:
    while os.read(sys.stdin.fileno(), 4096):
        doorbell.set()
    runner.stop()
    doorbell.set()


def _wait_for_schema(runner: Runner) -> None:
    reported = None
    while not runner.is_stopping:
        try:
            return schema.require_current(runner.store)
        except StoreUnavailableError as error:
            if reported != str(error):
                log.warning(f"waiting, since {error.explanation}", extra={"lane": runner.lane})
            reported = str(error)
            time.sleep(0.5)


if __name__ == "__main__":
    main(sys.argv[1])
