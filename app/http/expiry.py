"""Ends the jobs whose `expires_at` has passed. Workers do so too, but the time may pass because none is alive."""

import asyncio
import logging

from starlette.concurrency import run_in_threadpool

from app.store import StoreUnavailableError, jobs
from app.store.database import Store

log = logging.getLogger("essop.api")

_INTERVAL_S = 0.5


async def keep_expiring(store: Store) -> None:
    while True:
        await asyncio.sleep(_INTERVAL_S)
        try:
            for job_id in await run_in_threadpool(jobs.expire, store):
                log.info("job expired", extra={"job_id": job_id})
        except StoreUnavailableError:
            continue
        except Exception:
            log.exception("could not expire jobs")
