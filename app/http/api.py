"""The FastAPI application, and its OpenAPI document. `python -m app.http.api` prints the document."""

import importlib
import json
import pkgutil
from functools import cache
from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, Depends, FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from app.http import problems, routes
from app.http.access import DOCS_ASSETS, PUBLIC_PATHS, AccessMiddleware
from app.http.dependencies import Services
from app.http.examples import EXAMPLE_MEASUREMENTS, job_examples
from app.http.misspellings import refuse_misspelt_parameters
from essop.replies import HttpProblem
from solver_core import Job, example_job
from solver_core.schema.correction import Measurements

_DESCRIPTION = """Robust day-ahead schedules for energy-storage soft open points.

`POST /jobs` queues a job, and `GET /jobs/{id}?wait=60` answers as soon as it ends. Units are in the field names.
Once a key exists, press **Authorize** and paste it."""
# Generated clients know each model by its name, and Pydantic renames one whose input and output come to differ.
_RELEASED_NAMES = {HttpProblem.__name__: "Problem", "Uncertainty-Input": "Uncertainty"}
_SECURITY_SCHEMES = {
    "bearer": {"type": "http", "scheme": "bearer", "description": "A key from `essop keys create`."},
    "basic": {"type": "http", "scheme": "basic", "description": "Any user name, and the key as the password."},
}


def create_app(services: Services) -> FastAPI:
    app = _app_with_routes()
    app.state.services = services
    app.add_middleware(AccessMiddleware, settings=services.settings, store=services.store)
    for error in (HTTPException, RequestValidationError):
        app.add_exception_handler(error, problems.handle)
    app.openapi = openapi_document  # type: ignore[method-assign]
    return app


def _app_with_routes() -> FastAPI:
    app = FastAPIOffline(
        title="essop",
        version=version("essop"),
        description=_DESCRIPTION,
        docs_url=None,
        redoc_url=None,
        static_url=DOCS_ASSETS,
        generate_unique_id_function=lambda route: route.name,
        # OpenTelemetry would record tracebacks, and export them if the host happened to be set up for it.
        telemetry={"tracing": False, "metrics": False, "logs": False},
    )
    names = sorted((module.name for module in pkgutil.iter_modules(routes.__path__)), key=lambda name: name != "jobs")
    for name in names:
        router: APIRouter = importlib.import_module(f"{routes.__name__}.{name}").router
        responses = problems.documented(400, 401, 403, 413, 415, 422, 503)
        app.include_router(router, responses=responses, dependencies=[Depends(refuse_misspelt_parameters)])
    return app


@cache
def openapi_document() -> dict[str, Any]:
    app = _app_with_routes()

    # Two routes read their own bodies, so FastAPI cannot see the schemas. These stand-ins declare them.
    @app.post("/stand-in", responses=problems.documented(422))
    def stand_in(job: Job) -> None: ...

    @app.post("/stand-in/setpoints", responses=problems.documented(422))
    def setpoints_stand_in(measurements: Measurements) -> None: ...

    document = app.openapi()
    readings_body = document["paths"].pop("/stand-in/setpoints")["post"]["requestBody"]
    readings_body["content"]["application/json"]["example"] = EXAMPLE_MEASUREMENTS
    document["paths"]["/jobs/{id}/setpoints"]["post"]["requestBody"] = readings_body
    job_body = document["paths"].pop("/stand-in")["post"]["requestBody"]
    job_body["content"]["application/json"] |= {"example": example_job("small"), "examples": job_examples()}
    document["paths"]["/jobs"]["post"]["requestBody"] = job_body
    document["components"]["securitySchemes"] = _SECURITY_SCHEMES
    for path, operations in document["paths"].items():
        for operation in operations.values():
            _describe_access(path, operation)
    text = json.dumps(document)
    for name, released in _RELEASED_NAMES.items():
        text = text.replace(name, released)
    document = json.loads(text)
    document["components"]["schemas"] = dict(sorted(document["components"]["schemas"].items()))
    return document


def _describe_access(path: str, operation: dict[str, Any]) -> None:
    """Add what the middleware does, and drop the problems that this operation cannot have."""
    replies = operation["responses"]
    impossible = [] if "requestBody" in operation else ["400", "413", "415"]
    if path in PUBLIC_PATHS:
        impossible += ["401", "422"]
    else:
        # The empty entry: no key is needed until one exists.
        operation["security"] = [*({name: []} for name in _SECURITY_SCHEMES), {}]
    for status in impossible:
        del replies[status]
    for status, reply in replies.items():
        if int(status) >= 400:
            reply["content"] = {problems.MEDIA_TYPE: next(iter(reply["content"].values()))}
    operation["responses"] = dict(sorted(replies.items()))


if __name__ == "__main__":
    print(json.dumps(openapi_document(), indent=1, ensure_ascii=False))
