"""Holds the `wait` polls. They share one query, and take no thread or connection while they wait."""

import asyncio
from contextlib import suppress

from starlette.concurrency import run_in_threadpool

from app.store import jobs
from app.store.database import Store

_INTERVAL_S = 0.02


class Watcher:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiters: dict[asyncio.Event, str] = {}
        self._task: asyncio.Task[None] | None = None
        self._closed = False

    async def until_finished(self, job_id: str, timeout_s: float) -> None:
        """Return when the job ends, the time is up, the database fails or the service stops."""
        if self._closed:
            return
        ended = asyncio.Event()
        self._waiters[ended] = job_id
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._watch())
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(ended.wait(), timeout_s)
        finally:
            del self._waiters[ended]

    def close(self) -> None:
        self._closed = True
        for ended in self._waiters:
            ended.set()

    async def _watch(self) -> None:
        while self._waiters:
            asked = dict(self._waiters)
            try:
                unfinished = await run_in_threadpool(jobs.unfinished, self._store, set(asked.values()))
            except Exception:
                # Each poll now reads its own job, and reports the failure if it lasts.
                unfinished = set()
            for ended, job_id in asked.items():
                if job_id not in unfinished:
                    ended.set()
            await asyncio.sleep(_INTERVAL_S)
