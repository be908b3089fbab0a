"""Whose key the pages and Swagger UI act under, and Swagger UI's examples."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import Error

from app.http.examples import job_examples
from essop import samples
from solver_core import parse_job, run
from tests.report.form import sample_file
from tests.report.support import AS_BROWSER
from tests.service.support import problem, small_job

STUDY_KINDS = [kind for kind, example in job_examples().items() if "study" in example["value"]]


@pytest.fixture
def page(browser):
    with browser.new_context() as context:
        context.set_default_timeout(100_000)
        yield context.new_page()


def sign_in(page, service, key):
    """The browser keeps a password from the address as it does one from its prompt."""
    page.goto(service.url.replace("://", f"://anyone:{key}@"))
    return page.goto(service.url)


def opened(page, operation_id):
    operation = page.locator(f".opblock[id$='-{operation_id}']")
    operation.locator(".opblock-summary-control").click()
    if (switch := operation.locator(".try-out__btn").first).inner_text().strip() == "Try it out":
        switch.click()
    return operation


def execute(page, operation_id, example=None):
    operation = opened(page, operation_id)
    if example:
        operation.locator(".examples-select select").select_option(example)
    with page.expect_response(lambda reply: reply.request.resource_type == "fetch") as reply:
        operation.locator("button.execute").click()
    reply.value.finished()
    # Each operation that is left open slows the whole page.
    operation.locator(".opblock-summary-control").click()
    return reply.value


def authorize(page, key):
    """With None, logs out."""
    page.locator(".auth-wrapper .authorize").click()
    bearer = page.locator(".auth-container", has_text="bearer").first
    if key:
        bearer.locator("input").fill(key)
    bearer.locator("button", has_text="Authorize" if key else "Logout").click()
    bearer.locator("button", has_text="Close").click()


def test_the_pages_name_the_key_until_it_is_signed_out(page, keyed):
    sign_in(page, keyed, keyed.deployment.create_key("night shift"))
    assert "Key: night shift" in page.locator("nav").inner_text()
    # Headless, the browser fails where it would ask for a key.
    with pytest.raises(Error, match="INVALID_AUTH_CREDENTIALS"), page.expect_navigation():
        page.get_by_role("button", name="Sign out").click()
    with pytest.raises(Error, match="INVALID_AUTH_CREDENTIALS"):
        page.context.new_page().goto(keyed.url)


@pytest.mark.slow
def test_swagger_acts_only_under_the_key_that_it_was_given(page, keyed):
    own, other = (keyed.deployment.create_key(name) for name in ("at the prompt", "in Swagger"))
    assert sign_in(page, keyed, own).status == 200
    page.goto(f"{keyed.url}/docs")
    assert execute(page, "list_jobs").status == 401
    authorize(page, other[:-1])
    assert "That key is not recognised" in execute(page, "list_jobs").json()["detail"]
    authorize(page, None)
    authorize(page, other)
    assert execute(page, "submit_job").json()["submitted_by"] == "in Swagger"
    authorize(page, None)
    assert execute(page, "submit_job").status == 401
    assert page.goto(keyed.url).status == 200


@pytest.mark.slow
def test_each_operation_without_a_file_works_as_it_stands(page, service):
    page.goto(f"{service.url}/docs")
    paths = service.http.get("/openapi.json").json()["paths"]
    names = [each["operationId"] for path in paths for each in paths[path].values() if "/imports" not in path]
    service.finish(execute(page, "submit_job", example="correction").json()["id"])
    first = [name for name in names if name not in ("submit_job", "cancel_job", "delete_job")]
    statuses = {name: execute(page, name).status for name in [*first, "delete_job"]}
    assert {name: status for name, status in statuses.items() if status >= 300} == {}

    form = opened(page, "read_job")
    assert form.locator("tr[data-property-name]").evaluate_all(
        "rows => rows.slice(0, 3).map(row => row.dataset.propertyName).sort()"
    ) == ["day", "network", "prices"]
    day = form.locator("tr[data-property-name=day] input").input_value()
    assert day == f"{datetime.now(UTC) + timedelta(days=1):%F}"


def test_the_example_with_faults_is_secure_by_the_devices_help():
    faults = run(parse_job(job_examples()["contingencies"]["value"])).contingencies
    assert [fault.secure and not fault.lost_kw for fault in faults] == [True, True] and "devices" in faults[0].steps


@pytest.mark.parametrize("kind", STUDY_KINDS)
def test_the_example_of_each_study_runs(kind):
    assert run(parse_job(job_examples()[kind]["value"])).kind == kind


def test_an_unknown_study_is_told_the_kinds_that_have_examples(service):
    (fault,) = problem(service.http.post("/jobs", json=small_job() | {"study": {"kind": "sweep"}}), 422)["faults"]
    named = set(fault["message"].partition(" (")[0].split("'")[1::2])
    assert fault["field"] == "study.kind" and named == set(STUDY_KINDS)


def test_the_reply_of_an_import_is_submitted_as_it_is(service):
    files = [sample_file(field, name) for field, names in samples.FILE_NAMES.items() for name in names]
    imported = service.http.post("/imports/job", files=files, data={"day": samples.DAY}).raise_for_status()
    assert service.finish(json.loads(imported.text))["status"] == "succeeded"


def test_a_bad_address_gives_a_browser_a_page(service):
    reply = service.http.get("/?timezone=BST", headers=AS_BROWSER)
    assert reply.status_code == 422 and reply.headers["content-type"].startswith("text/html")
    assert "give a name such as Europe/London" in reply.text
