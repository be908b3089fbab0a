"""A program that was written against a release keeps working."""

import argparse
import json
import os
import subprocess
import sys

import pytest

from app.cli import build_parser
from app.http.api import openapi_document
from solver_core import InfeasibleError, solve
from tests.promises import surface
from tests.promises.release_files import FIRST, differences
from tests.service.support import job_with_levers, overloaded_job, small_job

LIMITS = {"maximum", "minimum", "exclusiveMaximum", "exclusiveMinimum", "maxLength", "minLength", "pattern"}
LIMITS |= {"maxItems", "minItems"}
# Released clients refuse a reply with a value that they do not know. Each of these needs a field that they lacked.
GAINED_VALUES = {FIRST: {"tap_range"}}


class Comparison:
    """Today's document must take all that the released one took, and give all that it gave."""

    def __init__(self, then, now, may_gain=frozenset()):
        self.documents, self.compared, self.may_gain = (then, now), {}, may_gain

    def breaks(self):
        then, now = (document["paths"] for document in self.documents)
        for path, operations in then.items():
            for method, old in operations.items():
                new = now.get(path, {}).get(method)
                yield from self._operation(old, new, f"{method} {path}") if new else [f"{method} {path} is gone"]
        then, now = (document["components"]["schemas"] for document in self.documents)
        yield from (f"the model {name} is gone" for name in then if name not in now)

    def _operation(self, old, new, where):
        yield from differences(old["operationId"], new["operationId"], where)
        yield from self._schema(*(_as_schema(each.get("parameters", ())) for each in (old, new)), where, True)
        for status, body in {**old["responses"], "request": old.get("requestBody", {})}.items():
            content = (new.get("requestBody", {}) if status == "request" else new["responses"].get(status, {})).get(
                "content", {}
            )
            for media_type, was in body.get("content", {}).items():
                if media_type not in content:
                    yield f"{where} {status} is no longer {media_type}"
                else:
                    # /request gives back the caller's own job, which is in a new form only if it was sent in one.
                    is_input = status == "request" or (where.endswith("/request") and status == "200")
                    yield from self._schema(was["schema"], content[media_type]["schema"], where, is_input)

    def _forms(self, schema, document):
        if "$ref" in schema:
            return self._forms(document["components"]["schemas"][schema["$ref"].rpartition("/")[2]], document)
        members = schema.get("anyOf") or schema.get("oneOf")
        return [form for member in members for form in self._forms(member, document)] if members else [schema]

    def _schema(self, old, new, where, is_input):
        if "default" in old and is_input and old["default"] != new.get("default"):
            yield f"{where} has another default"
        olds, news = map(self._forms, (old, new), self.documents)
        for form in olds:
            yield from min((self._form(form, other, where, is_input) for other in news), key=len)
        if not is_input and (more := {form.get("type") for form in news} - {form.get("type") for form in olds}):
            yield f"{where} may now be {more}"

    def _form(self, old, new, where, is_input):
        if (key := (id(old), id(new), is_input)) not in self.compared:
            self.compared[key] = list(self._compare_forms(old, new, where, is_input)), old, new
        return self.compared[key][0]

    def _compare_forms(self, old, new, where, is_input):
        if old.get("type") != new.get("type"):
            yield f"{where} has another type"
            return
        values = [form.get("enum") or ([form["const"]] if "const" in form else None) for form in (old, new)]
        if values[1] and not set(values[0] or [object()]) <= set(values[1]):
            yield f"{where} has lost a value"
        if values[0] and not is_input and set(values[1] or [object()]) - set(values[0]) - self.may_gain:
            yield f"{where} has gained a value"
        required = [set(form.get("required", ())) for form in (old, new)]
        for name in required[1] - required[0] if is_input else required[0] - required[1]:
            yield f"{where}.{name} is {'now required' if is_input else 'no longer always given'}"
        if is_input:
            yield from (f"{where} has another {limit}" for limit in LIMITS & set(new) if old.get(limit) != new[limit])
        for name, field in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self._schema(field, new["properties"][name], f"{where}.{name}", is_input)
            else:
                yield f"{where}.{name} is gone"
        for part in ("items", "additionalProperties"):
            if isinstance(old.get(part), dict) and isinstance(new.get(part), dict):
                yield from self._schema(old[part], new[part], f"{where}[]", is_input)


def _as_schema(parameters):
    return {
        "properties": {each["name"]: each["schema"] for each in parameters},
        "required": [each["name"] for each in parameters if each.get("required")],
    }


@pytest.fixture
def released(release):
    return release.read("surface.json")


def test_the_released_openapi_document_is_a_subset_of_todays(release, released):
    assert list(Comparison(released["openapi"], openapi_document(), GAINED_VALUES.get(release, set())).breaks()) == []


def test_only_a_job_with_regulation_can_break_a_tap_range():
    job = job_with_levers() | {"flexibility": [], "devices": []}
    (transformer,) = job["network"]["transformers"]
    transformer["regulation"] |= {"tap_ratio_min": 0.9999, "tap_ratio_max": 1.0001}

    def broken_limits():
        with pytest.raises(InfeasibleError) as failure:
            solve(job)
        return {violation.limit for violation in failure.value.error.violations}

    assert "tap_range" in broken_limits()
    del transformer["regulation"]
    transformer["tap_ratio"] = 1.2
    assert "tap_range" not in broken_limits()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda models: models["Bounds"]["properties"].pop("upper"), "upper is gone"),
        (lambda models: models["Bounds"]["properties"]["gap"].update(type="string"), "another type"),
        (lambda models: models["Options"]["properties"]["gap"].update(default=0.1), "another default"),
        (lambda models: models["Options"]["properties"]["solver"]["enum"].remove("scip"), "lost a value"),
        (lambda models: models["Violation"]["properties"]["limit"]["enum"].append("neutral"), "gained a value"),
        (lambda models: models["JobState"]["properties"]["status"].pop("enum"), "gained a value"),
        (lambda models: models["Options"].update(required=["gap"]), "now required"),
    ],
)
def test_the_comparison_notices_a_break(change, words):
    original, changed = (FIRST.read("surface.json")["openapi"] for _ in range(2))
    change(changed["components"]["schemas"])
    assert words in str(list(Comparison(original, changed).breaks()))


def test_the_released_commands_flags_and_settings_remain(released):
    today = surface.commands()
    for command, arguments in released["commands"].items():
        for name, was in arguments.items():
            now = today[command][name]
            assert now["default"] == was["default"] and now["required"] <= was["required"], (command, name)
            assert now["nargs"] == was["nargs"] or (was["nargs"] is None and now["nargs"] in ("+", "*", "?")), name
            assert now["choices"] is None or set(was["choices"]) <= set(now["choices"]), (command, name)
        assert not [name for name, now in today[command].items() if now["required"] and name not in arguments]
    assert list(differences(released["settings"], surface.settings())) == []


def test_every_abbreviation_of_a_released_flag_still_means_that_flag(released):
    checked, root = 0, build_parser()
    for command, arguments in released["commands"].items():
        parser = root
        for word in command.split()[1:]:
            (parser,) = (a.choices[word] for a in parser._actions if isinstance(a, argparse._SubParsersAction))
        spellings = parser._option_string_actions
        for flag in arguments:
            for prefix in (flag[:length] for length in range(3, len(flag))):
                if [name for name in arguments if name.startswith(prefix)] == [flag]:
                    word = prefix if prefix in spellings else parser.abbreviations.get(prefix, prefix)
                    matches = [word] if word in spellings else [s for s in spellings if s.startswith(word)]
                    assert [spellings[match] for match in matches] == [spellings[flag]], (command, prefix)
                    checked += 1
    assert checked > 300
    args = root.parse_args(["submit", "job.json", "--time", "5", "--timez=UTC"])
    assert (args.timeout, args.timezone) == (5, "UTC")


def test_the_released_python_names_and_arguments_remain(released):
    today = surface.python_names(among=released["python"])
    assert len(released["python"]) > 100
    for name, parameters in released["python"].items():
        assert today[name][: len(parameters)] == parameters, name
        assert all(default or "VAR" in kind for _, kind, default in today[name][len(parameters) :]), name


RELEASED_PROGRAM = """
import json, sys, httpx, app.client
from app.schemas import JobPage, NotReady, Problem, Readiness
from solver_core import InvalidJobError

assert "client.zip" in app.client.__file__
url, jobs = sys.argv[1], json.load(sys.stdin)
with app.client.Client(url, "") as client:
    ids = [client.submit(job).id for job in jobs]
    states = [client.wait(job_id, timeout_s=200) for job_id in ids]
    for job in jobs[:2]:
        states.append(client.wait(client.submit(job | {"study": {"kind": "evaluation", "devices": [
            device.model_dump() for device in states[0].result.devices]}}).id))
    states.append(client.cancel(client.submit(jobs[0] | {"study": {"kind": "stochastic", "runs": 500}}).id))
    assert client.iterations(ids[0]) and client.schedule_csv(ids[0]).startswith(b"step,")
    try:
        client.submit({})
    except InvalidJobError as error:
        assert error.faults
    if hasattr(client, "latest"):
        assert client.latest("small").id == client.jobs(name="small", kind="schedule", status="succeeded").items[0].id
    for model, path in [(JobPage, "/jobs?limit=9"), (Readiness, "/readyz"), (Problem, "/nowhere")]:
        model.model_validate_json(httpx.get(url + path).content)
print(json.dumps([[state.status, type(state.result or state.error).__name__] for state in states]))
"""


@pytest.mark.slow
def test_the_released_client_reads_todays_replies(release, service, tmp_path):
    studies = {"budget_sweep": {"budgets": [0, 1]}, "loss_models": {}, "stochastic": {"scenarios": [2], "runs": 2}}
    jobs = [small_job(), overloaded_job(), small_job(time_limit_s=1e-6)]
    jobs += [small_job(risk_samples=200) | {"uncertainty": {"budget": "auto", "deviation": 0.1, "target_pocv": 0.2}}]
    jobs += [small_job() | {"study": {"kind": kind, **fields}} for kind, fields in studies.items()]
    # A release is held only to the fields that it knew.
    with_levers = [] if release == FIRST else [job_with_levers()]
    done = subprocess.run(
        [sys.executable, "-c", RELEASED_PROGRAM, service.url],
        input=json.dumps(jobs + with_levers),
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(release.folder / "client.zip"), "no_proxy": "127.0.0.1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    results = ["Result", "BudgetSweepResult", "LossModelsResult", "StochasticResult"]
    results += ["Result"] * len(with_levers) + ["EvaluationResult"] * 2
    assert json.loads(done.stdout) == [
        ["succeeded", "Result"],
        ["infeasible", "JobError"],
        ["failed", "JobError"],
        *(["succeeded", name] for name in results),
        ["cancelled", "JobError"],
    ]
