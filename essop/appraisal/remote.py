"""Solves as ordinary jobs on a service, at the lowest priority."""

from itertools import count

from essop.appraisal.days import Json
from essop.appraisal.outcome import Outcome
from essop.client import Client, ServiceError
from essop.replies import JobState
from solver_core import InvalidJobError, Result

# Enough to keep that many workers busy, and few enough to leave room in the key's queue.
JOBS_IN_HAND = 16
# Never a day's own name, by which `/jobs/latest` would give a trial design's schedule as the plan in force.
JOB_NAME = "essop appraise"
_LOWEST_PRIORITY = 0
# An appraisal may run for hours, and should outlast a restart of the service.
_RETRY_FOR_S = 120


class RemoteSolver:
    def __init__(self, url: str, api_key: str | None) -> None:
        self._client = Client(url, api_key, retry_for_s=_RETRY_FOR_S)
        try:
            # A wrong address or key should not take minutes to show.
            with Client(url, api_key, retry_for_s=2) as impatient:
                impatient.jobs(limit=1)
        except ServiceError:
            self.close()
            raise

    def solve(self, key: str, job: Json) -> Outcome:
        """Raises ServiceError where the fault is not this job's."""
        try:
            state = self._submit(key, job | {"name": JOB_NAME})
        except InvalidJobError as refusal:
            return Outcome.of_failure("invalid_job", refusal)
        except ServiceError as refusal:
            if refusal.status != 413:
                raise
            return Outcome.of_failure("refused", refusal)
        if state.finished_at is None:
            state = self._client.wait(state.id)
        if isinstance(state.result, Result):
            return Outcome.of_result(state.result)
        assert state.error
        if state.status == "infeasible":
            return Outcome.of_infeasibility(state.error)
        return Outcome.of_failure(state.error.code, state.error.message)

    def close(self) -> None:
        self._client.close()

    def _submit(self, key: str, job: Json) -> JobState:
        """The idempotency key rejoins the job of an earlier run. If that one failed, the next key sends it anew."""
        states = (
            self._client.submit(job, idempotency_key=f"appraisal-{key}-{attempt}", priority=_LOWEST_PRIORITY)
            for attempt in count(1)
        )
        return next(state for state in states if state.status not in ("failed", "cancelled"))
