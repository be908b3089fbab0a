"""Runs a job, in the same way for Celery and the embedded loop: claim it, watch its solve, and store the outcome."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, cast

from app.settings import Settings, variable
from app.store import DAY_AHEAD, Lane, StoreUnavailableError, claims
from app.store.claims import Assignment, Claim
from app.store.database import Store
from app.store.outcomes import Outcome
from essop.states import Status
from solver_core import Iteration
from worker.solver_child import ITERATION
from worker.solver_process import SolverDiedError, SolverProcess

log = logging.getLogger("essop.worker")

# The heartbeat is also how a worker learns of a cancellation, so it is far more frequent than the lease needs.
_HEARTBEAT_S = 0.4
_WATCH_S = 0.05
_RETRY_S = 0.5
_STUDY_NICENESS = 15


class _ClaimLostError(Exception):
    """The job was cancelled, or given to another worker."""


class _StoppingError(Exception):
    """The worker must stop before the job will."""


class Runner:
    """One lane of one worker."""

    def __init__(self, settings: Settings, store: Store, lane: Lane) -> None:
        self.settings, self.store, self.lane = settings, store, lane
        self.solver = SolverProcess(niceness=0 if lane == DAY_AHEAD else _STUDY_NICENESS)
        self._stop_at = math.inf
        # Apart, so that a database that hangs cannot hold up the checks on time and memory.
        self._heartbeats = ThreadPoolExecutor(1)

    @property
    def is_stopping(self) -> bool:
        return self._stop_at < math.inf

    def stop(self) -> None:
        """Take no more jobs. The one in hand has the grace period to finish in. Safe in a signal handler."""
        self._stop_at = min(self._stop_at, time.monotonic() + self.settings.shutdown_grace_s)

    def keep_warm(self) -> None:
        """Between jobs. A study can wait for its solver to start, so that lane saves the memory until then."""
        if self.lane == DAY_AHEAD and not self.is_stopping:
            self.solver.ensure_started()

    def wait_until_warm(self) -> None:
        while self.lane == DAY_AHEAD and not self.solver.is_ready and not self.is_stopping:
            self.keep_warm()
            try:
                self.solver.receive(_WATCH_S)
            except SolverDiedError as death:
                # Jobs then fail with this reason, which is better than waiting for ever.
                log.error(f"while it was starting, {death}")
                return

    def run_next(self) -> bool:
        """Run the job whose turn it is; false if there is none.

        Never raises: whatever goes wrong here, the lease and the sweeper see the job through.
        """
        assignment = None
        try:
            if assignment := self._persist(self._claim):
                self._attempt(assignment)
        except Exception:
            log.exception("left the job to the sweeper", extra={"job_id": assignment and assignment.claim.job_id})
            self.solver.kill()
            time.sleep(_RETRY_S)
        return assignment is not None

    def _claim(self) -> Assignment | None:
        return None if self.is_stopping else claims.claim_next(self.store, self.lane, self.settings.lease_s)

    def _attempt(self, assignment: Assignment) -> None:
        claim, started = assignment.claim, time.monotonic()
        context = {"job_id": claim.job_id, "lane": self.lane, "attempt": claim.attempt}
        log.info("job started", extra=context)
        iterations: list[Iteration] = []
        try:
            outcome = self._solve(assignment, iterations)
            if not self._persist(claims.finish, self.store, claim, outcome, iterations):
                raise _ClaimLostError
            seconds = round(time.monotonic() - started, 3)
            log.info("job finished", extra={**context, "status": outcome.status, "seconds": seconds})
        except _ClaimLostError:
            log.info("job dropped: it was cancelled, or its lease ran out", extra=context)
        except _StoppingError:
            claims.hand_back(self.store, claim)
            log.info("job handed back", extra=context)
        except SolverDiedError as death:
            log.warning(str(death), extra=context)
            self._persist(claims.abandon, self.store, claim, self.settings.max_attempts, str(death))
        # A process seldom returns memory, and what one large job left must not count against the next.
        if self.solver.memory_mb() > self.settings.max_memory_mb / 4:
            self.solver.kill()
        self.keep_warm()

    def _solve(self, assignment: Assignment, iterations: list[Iteration]) -> Outcome:
        """The solver is left running only if it has answered."""
        claim, answered, sent = assignment.claim, False, False
        allowed_s = assignment.time_limit_s + self.settings.deadline_grace_s
        began = last_heartbeat = time.monotonic()
        beat: Future[bool] | None = None
        self.solver.ensure_started()
        try:
            while True:
                if self.solver.is_ready and not sent:
                    self.solver.send(claim.job_id, assignment.request)
                    began, sent = time.monotonic(), True
                message = self.solver.receive(_WATCH_S)
                if message and message[0] != ITERATION:
                    answered = True
                    return Outcome(cast(Status, message[0]), message[1])
                if message:
                    iterations.append(message[1])
                if breach := self._breach(time.monotonic() - began, allowed_s):
                    return breach
                if time.monotonic() >= self._stop_at:
                    raise _StoppingError
                if beat and beat.done():
                    if not beat.result():
                        raise _ClaimLostError
                    beat = None
                if beat is None and time.monotonic() - last_heartbeat >= _HEARTBEAT_S:
                    beat = self._heartbeats.submit(self._heartbeat, claim, iterations.copy())
                    last_heartbeat = time.monotonic()
        finally:
            if not answered:
                self.solver.kill()

    def _breach(self, elapsed_s: float, allowed_s: float) -> Outcome | None:
        """These would recur, so the job is not tried again."""
        if self.solver.memory_mb() > self.settings.max_memory_mb:
            limit = f"{self.settings.max_memory_mb} MB ({variable('max_memory_mb')})"
            return Outcome.without_result("failed", "memory_limit", f"The solve passed the memory limit of {limit}.")
        if elapsed_s > allowed_s:
            limit = f"{allowed_s:g} s (options.time_limit_s plus {variable('deadline_grace_s')})"
            return Outcome.without_result("failed", "deadline", f"The solve was stopped at its deadline of {limit}.")
        return None

    def _heartbeat(self, claim: Claim, iterations: list[Iteration]) -> bool:
        """False if the claim is lost. The solve goes on through an outage, since storing checks the claim again."""
        try:
            return claims.heartbeat(self.store, claim, self.settings.lease_s, iterations)
        except StoreUnavailableError:
            return True

    def _persist(self, query: Callable[..., Any], *arguments: Any) -> Any:
        """Try until the database is back, or this worker must stop. Each cause is logged once."""
        causes = set()
        while True:
            try:
                return query(*arguments)
            except StoreUnavailableError as error:
                if time.monotonic() >= self._stop_at:
                    raise
                if error.explanation not in causes:
                    causes.add(error.explanation)
                    log.warning(f"trying again, since {error.explanation}", extra={"lane": self.lane})
                time.sleep(_RETRY_S)
