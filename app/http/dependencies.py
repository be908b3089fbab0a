"""What a route can ask for."""

import re
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Path, Request

from app.http.dispatch import Dispatcher
from app.http.offload import Offload
from app.http.watcher import Watcher
from app.settings import Settings
from app.store import jobs
from app.store.database import Store
from app.store.keys import Caller

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


@dataclass(frozen=True)
class Services:
    """The parts that live as long as the API process."""

    settings: Settings
    store: Store
    dispatcher: Dispatcher
    watcher: Watcher
    offload: Offload
    # Jobs have helpers of their own, so that imports and reports cannot hold one up.
    job_parser: Offload


# These are `async` so that FastAPI does not spend a thread on each.
async def _services(request: Request) -> Services:
    return request.app.state.services


async def _settings(request: Request) -> Settings:
    return request.app.state.services.settings


async def _store(request: Request) -> Store:
    return request.app.state.services.store


async def _offload(request: Request) -> Offload:
    return request.app.state.services.offload


async def _caller(request: Request) -> Caller:
    return request.state.caller


async def _key_id(request: Request) -> int:
    return request.state.caller.owner_id


async def _job_id(id: Annotated[str, Path(description="The job's id.", json_schema_extra={"format": "uuid"})]) -> str:
    if not _UUID.fullmatch(id.lower()):
        raise jobs.JobGoneError
    return id.lower()


ServicesDep = Annotated[Services, Depends(_services)]
SettingsDep = Annotated[Settings, Depends(_settings)]
StoreDep = Annotated[Store, Depends(_store)]
OffloadDep = Annotated[Offload, Depends(_offload)]
CallerDep = Annotated[Caller, Depends(_caller)]
# The `key_id` of the jobs that the caller may see.
KeyId = Annotated[int, Depends(_key_id)]
JobId = Annotated[str, Depends(_job_id)]


def _own_job(store: StoreDep, key_id: KeyId, job_id: JobId) -> jobs.JobRecord:
    if job := jobs.summary(store, key_id, job_id):
        return job
    raise jobs.JobGoneError


OwnJob = Annotated[jobs.JobRecord, Depends(_own_job)]
