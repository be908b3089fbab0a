"""Liveness and readiness. Neither needs a key."""

from collections import Counter

from fastapi import APIRouter, Response

from app.http.dependencies import ServicesDep
from app.http.problems import MEDIA_TYPE, RETRY_LATER, title
from app.store import DAY_AHEAD, STUDY, StoreUnavailableError, probe, schema, workers
from app.store.database import WrongSchemaError
from app.store.tables import SCHEMA_VERSION
from essop.replies import Liveness, NotReady, Readiness

router = APIRouter(tags=["operations"])


@router.get("/healthz")
async def get_liveness() -> Liveness:
    """Whether the API process answers. It asks nothing of the database, whose outage a restart would not mend."""
    return Liveness()


@router.get("/readyz", response_model=Readiness, responses={503: {"model": NotReady, "description": "Not ready."}})
def get_readiness(services: ServicesDep) -> Readiness | Response:
    """Whether a job sent now would run: the database, its schema, the broker and the workers."""
    version, alive, outage = None, Counter[str](), None
    try:
        version = schema.version(services.store)
        if version == SCHEMA_VERSION:
            alive = workers.alive(services.store)
            probe.require_writable(services.store)
    except StoreUnavailableError as error:
        outage = str(error)
    broker_answers = services.dispatcher.broker_answers()

    obstacles = []
    if outage:
        obstacles.append(outage)
    elif version != SCHEMA_VERSION:
        obstacles.append(str(WrongSchemaError(version)))
    elif not alive[DAY_AHEAD]:
        obstacles.append("no day-ahead worker is alive")
    if broker_answers is False:
        obstacles.append("the broker is unreachable")
    readiness = Readiness(
        ready=not obstacles,
        database="unreachable" if outage else "ok",
        schema_version=version,
        expected_schema_version=SCHEMA_VERSION,
        broker="not_used" if broker_answers is None else "ok" if broker_answers else "unreachable",
        workers=alive[DAY_AHEAD],
        study_workers=alive[STUDY],
    )
    if readiness.ready:
        return readiness
    problem = NotReady(title=title(503), status=503, detail=f"Not ready: {'; '.join(obstacles)}.", **dict(readiness))
    return Response(problem.model_dump_json(), 503, RETRY_LATER, MEDIA_TYPE)
