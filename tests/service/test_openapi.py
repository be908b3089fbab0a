"""The API's description: committed, complete, usable offline, and true."""

import json
import re
import subprocess
import sys
from pathlib import Path

from app.http.api import openapi_document
from tests.service.support import overloaded_job, small_job

COMMITTED = Path(__file__).parents[2] / "docs/openapi.json"


def test_the_committed_document_is_the_one_served(service):
    assert service.http.get("/openapi.json").json() == json.loads(COMMITTED.read_bytes()), "run `make openapi`"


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
