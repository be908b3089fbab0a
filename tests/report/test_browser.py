"""The pages in headless Chromium, which can resolve no host and is refused every address but the service's."""

import json

import pytest

from app.report import render_report
from tests.report.support import AWKWARD, awkward, outcome
from tests.service.support import small_job

playwright = pytest.importorskip("playwright.sync_api")

NO_NETWORK = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
]
CLIPPED_LABELS = """() => [...document.querySelectorAll("svg text")].filter(text => {
    const inner = text.getBoundingClientRect(), outer = text.ownerSVGElement.getBoundingClientRect();
    return inner.left < outer.left || inner.right > outer.right || inner.top < outer.top || inner.bottom > outer.bottom;
}).map(text => text.textContent)"""


@pytest.fixture(scope="module")
def browser(chromium):
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=NO_NETWORK)


@pytest.fixture
def open_page(browser):
    """Opens an address. The test fails if the page then logs an error, or asks for anything not under `home`."""
    context, complaints = browser.new_context(), []

    def open_page(url, home):
        def admit(route):
            if route.request.url.startswith(home):
                return route.continue_()
            complaints.append(route.request.url)
            return route.abort()

        page = context.new_page()
        page.route("**", admit)
        page.on("pageerror", complaints.append)
        page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
        page.goto(url)
        return page

    yield open_page
    context.close()
    assert complaints == []


def test_a_saved_report_is_whole_with_no_network(open_page, tmp_path):
    path = tmp_path / "report.html"
    job = awkward(small_job()) | {"horizon": {"start": "2026-01-14T00:00:00-03:30", "step_minutes": 240}}
    path.write_text(render_report(*outcome(job)), encoding="utf-8")
    page = open_page(path.as_uri(), home=path.as_uri())
    assert page.title() == f"{AWKWARD['name']} – essop report"
    assert page.locator("h3").inner_text() == AWKWARD["es-sop"]
    assert AWKWARD["estate"] in page.locator("svg text").all_text_contents()
    boxes = [plot.bounding_box() for plot in page.locator("svg").all()]
    assert len(boxes) == 6 and all(box["width"] > 900 and box["height"] > 120 for box in boxes)
    assert page.evaluate(CLIPPED_LABELS) == []

    set_points = page.locator("#schedule details table")
    assert not set_points.is_visible()
    page.get_by_text("Set-points of").click()
    assert set_points.locator("tbody tr:visible").count() == 6

    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_from_the_root_page_through_try_it_out_to_the_report(open_page, service):
    page = open_page(service.url, home=f"{service.url}/")
    page.get_by_role("link", name="Swagger UI").first.click()
    operation = page.locator("#operations-jobs-submit_job")
    operation.locator(".opblock-summary-control").click()
    operation.get_by_role("button", name="Try it out").click()
    operation.get_by_role("button", name="Execute").click()
    answer = operation.locator(".live-responses-table tbody")
    assert answer.locator(".response-col_status").inner_text().strip() == "202"
    job_id = json.loads(answer.locator(".highlight-code pre").inner_text())["id"]
    assert service.finish(job_id)["status"] == "succeeded"

    page.goto(service.url)
    page.locator("tr", has_text=job_id).get_by_role("link", name="Report").click()
    assert page.locator(".verdict h2").inner_text() == "Safe schedule, proved"
    with page.expect_download() as download:
        page.get_by_role("link", name="Schedule CSV").click()
    assert download.value.path().read_text().startswith("step,timestamp,es-sop.")
    page.get_by_role("link", name="All jobs").click()
    page.wait_for_url(f"{service.url}/")


def test_a_browser_logs_in_with_the_key_as_its_password(browser, deploy):
    deployment = deploy()
    credentials = {"username": "anyone", "password": deployment.create_key("control room")}
    with browser.new_context(http_credentials=credentials) as context:
        page = context.new_page()
        assert page.goto(deployment.serve().url).status == 200
        assert "No job has been sent yet" in page.locator("main").inner_text()


def test_a_jobs_name_stays_text_on_the_root_page(open_page, service):
    job_id = service.finish(awkward(small_job()))["id"]
    page = open_page(service.url, home=f"{service.url}/")
    assert page.locator("tr", has_text=job_id).locator("span").first.inner_text() == AWKWARD["name"]
    assert page.locator("script").count() == 0
