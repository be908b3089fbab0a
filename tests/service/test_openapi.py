"""The API's description: committed, complete, usable offline, and true."""

import importlib
import json
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

from app.http import routes
from app.http.api import openapi_document
from app.http.intake import read_submission
from app.settings import Settings
from solver_core import InvalidJobError, parse_job
from tests.service.support import job_with_levers, overloaded_job, small_job

COMMITTED = Path(__file__).parents[2] / "docs/openapi.json"


def test_the_committed_document_is_the_one_served(service):
    assert service.http.get("/openapi.json").json() == json.loads(COMMITTED.read_bytes()), "run `make openapi`"


def test_the_manual_names_every_route():
    modules = (
        importlib.import_module(f"{routes.__name__}.{each.name}") for each in pkgutil.iter_modules(routes.__path__)
    )
    served = {
        f"{method} {route.path}" for module in modules for route in module.router.routes for method in route.methods
    }
    named = set(re.findall(r"`((?:GET|POST|DELETE) /[^`?]*)", COMMITTED.with_name("api.md").read_text()))
    assert named == served | {"GET /openapi.json"}


def test_every_field_parameter_and_operation_is_described():
    document = openapi_document()
    schemas = document["components"]["schemas"]

    def description(item):
        return item.get("description") or schemas.get(item.get("$ref", "").rpartition("/")[2], {}).get("description")

    described = {
        f"{model}.{name}": field
        for model, schema in schemas.items()
        for name, field in schema.get("properties", {}).items()
    }
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            described[f"{method} {path}"] = operation
            described |= {f"{path}?{parameter['name']}": parameter for parameter in operation.get("parameters", ())}
    assert len(described) > 200
    assert [name for name, item in described.items() if not description(item)] == []


def test_swagger_needs_no_other_host_and_its_example_solves(service):
    page = service.http.get("/docs").text
    links = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(links) == 3 and all(link.startswith("/docs/") for link in links)
    assert all(service.http.get(link).status_code == 200 for link in links)
    body = openapi_document()["paths"]["/jobs"]["post"]["requestBody"]
    assert service.finish(body["content"]["application/json"]["example"])["result"]["termination"] == "optimal"


@pytest.mark.slow
def test_schemathesis_finds_no_server_error_and_no_reply_outside_the_schema(deploy, tmp_path):
    deployment = deploy()
    key = deployment.create_key("fuzzer")
    service = deployment.serve()
    service.http.headers["Authorization"] = f"Bearer {key}"
    jobs = small_job(), overloaded_job(), small_job() | {"study": {"kind": "loss_models"}}
    ids = [service.finish(job)["id"] for job in jobs]
    # Left to itself it would seldom guess an id, and see only 404s.
    (tmp_path / "schemathesis.toml").write_text(
        f"[dictionaries.jobs]\nvalues = {json.dumps(ids)}\n"
        '[[operations]]\ninclude-method = "GET"\n'
        'parameters = { "path.id" = { dictionary = "jobs", probability = 0.8 }, "query.wait" = 0 }\n'
    )
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{service.url}/openapi.json"]
    options = ["--seed=1", "--max-examples=4", "--phases=examples,coverage,fuzzing", "--generation-database=none"]
    done = subprocess.run(
        [*command, *options, f"--checks={checks}", "--suppress-health-check=all", f"-HAuthorization: Bearer {key}"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(re.search(r"(\d+) generated", done.stdout)[1]) > 100


def variants(value):
    """The value with each of its parts in turn replaced or left out. A list's first item stands for the rest."""
    yield from (None, True, -1, 0, 1e300, "", "x", [], [None], {}, {"x": 1})
    if isinstance(value, dict):
        for name, part in value.items():
            yield {other: kept for other, kept in value.items() if other != name}
            yield from (value | {name: variant} for variant in variants(part))
    elif isinstance(value, list) and value:
        yield from ([variant, *value[1:]] for variant in variants(value[0]))


def test_a_job_with_any_value_in_any_field_is_accepted_or_refused_with_its_faults():
    job = job_with_levers() | {"study": {"kind": "budget_sweep", "budgets": [0]}}
    job["uncertainty"] |= {
        "shared": [{"id": "cold", "applies_to": ["homes"], "deviation": 0.05}],
        "history": [{"buses": ["town"], "forecast_kw": [[100] * 6], "measured_kw": [[101] * 6]}],
    }
    settings, accepted, refused = Settings(), 0, 0
    for variant in variants(parse_job(job).model_dump(mode="json")):
        try:
            accepted += bool(read_submission(json.dumps(variant).encode(), settings))
        except InvalidJobError as refusal:
            refused += bool(refusal.faults)
    assert accepted > 100 and refused > 1000
