"""Each worker's housekeeping: it shows that it is alive, and recovers the jobs that a fault has stranded."""

import logging
import math
import threading
import time
import uuid
from contextlib import suppress
from typing import TYPE_CHECKING

from app.settings import Settings
from app.store import Lane, StoreUnavailableError, claims, jobs, workers
from app.store.database import Store

if TYPE_CHECKING:
    from app.process.broker import Broker

log = logging.getLogger("essop.sweeper")

_LONGEST_PAUSE_S = 1.0


class Sweeper:
    """With no broker there are no messages to lose: the embedded loop polls."""

    def __init__(self, settings: Settings, store: Store, lane: Lane, broker: "Broker | None" = None) -> None:
        self._settings, self._store, self._lane, self._broker = settings, store, lane, broker
        self._worker_id = str(uuid.uuid4())
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._last_check_in = self._last_outage = -math.inf

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        with suppress(StoreUnavailableError):
            workers.check_out(self._store, self._worker_id)

    def _sweep(self) -> None:
        lease_s = self._settings.lease_s
        if time.monotonic() - self._last_check_in >= lease_s / 4:
            workers.check_in(self._store, self._worker_id, self._lane, lease_s)
            self._last_check_in = time.monotonic()
        # No worker could renew its lease during an outage, so each gets time to do so now.
        if time.monotonic() - self._last_outage >= lease_s:
            for claim in claims.expire_leases(self._store, self._settings.max_attempts):
                log.warning("a lease ran out", extra={"job_id": claim.job_id, "attempt": claim.attempt})
        for job_id in jobs.expire(self._store):
            log.info("job expired", extra={"job_id": job_id})
        if self._broker and (messages := self._broker.backlog(self._lane)) is not None:
            for job_id in claims.overdue(self._store, self._lane, messages, after_s=lease_s / 2):
                if not self._broker.send_job(job_id, self._lane):
                    break

    def _run(self) -> None:
        in_contact = True
        while not self._stopping.is_set():
            try:
                self._sweep()
                if not in_contact:
                    log.info("the database is back", extra={"lane": self._lane})
                in_contact = True
            except StoreUnavailableError as error:
                if in_contact:
                    log.warning(error.explanation, extra={"lane": self._lane})
                in_contact, self._last_outage = False, time.monotonic()
            except Exception:
                log.exception("the sweep failed", extra={"lane": self._lane})
            self._stopping.wait(min(self._settings.lease_s / 4, _LONGEST_PAUSE_S))
