"""What a route can ask for."""

import re
from dataclasses import dataclass
from typing import Annotated, Self

from fastapi import Depends, Path, Request

from app.http.dispatch import Dispatcher
from app.http.offload import Offload
from app.http.watcher import Watcher
from app.settings import Settings
from app.store import jobs
from app.store.database import Store
from app.store.keys import Caller

# Where cores are few, a large upload must not take them from reports and solves either.
_UPLOAD_NICENESS = 10
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


@dataclass(frozen=True)
class Services:
    """The parts that live as long as the API process."""

    settings: Settings
    store: Store
    dispatcher: Dispatcher
    watcher: Watcher
    # Uploads, jobs, reports and corrections each have helpers of their own, so that none can hold up another.
    offload: Offload
    job_parser: Offload
    reports: Offload
    corrections: Offload

    @classmethod
    def start(cls, settings: Settings, store: Store, dispatcher: Dispatcher) -> Self:
        uploads = Offload(settings, _UPLOAD_NICENESS)
        job_parser, reports, corrections = (Offload(settings) for _ in range(3))
        return cls(settings, store, dispatcher, Watcher(store), uploads, job_parser, reports, corrections)


# These are `async` so that FastAPI does not spend a thread on each.
async def _services(request: Request) -> Services:
    return request.app.state.services


async def _settings(request: Request) -> Settings:
    return request.app.state.services.settings


async def _store(request: Request) -> Store:
    return request.app.state.services.store


async def _offload(request: Request) -> Offload:
    """Only a POST can carry an upload."""
    services = request.app.state.services
    return services.offload if request.method == "POST" else services.reports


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
