"""The pages in headless Chromium, which can resolve no host and is refused every address but the service's."""

import json
import re

import pytest

from app.cli import main
from app.report import render_report
from essop import samples
from tests.formats.support import SAMPLES, sample
from tests.report.support import AWKWARD, TUTORIAL, awkward, outcome
from tests.service.support import quick_job, slow_study, small_job

CLIPPED_LABELS = """() => [...document.querySelectorAll("svg text")].filter(text => {
    const inner = text.getBoundingClientRect(), outer = text.closest(".plot").getBoundingClientRect();
    return inner.left < outer.left || inner.right > outer.right || inner.top < outer.top || inner.bottom > outer.bottom;
}).map(text => text.textContent)"""
CUT_OFF_WITHOUT_A_CUE = """() => [...document.querySelectorAll("html, main *")].filter(box =>
    box.scrollWidth > box.clientWidth + 1 && box.checkVisibility() && !box.closest("svg, input, select, .legend i")
    && !(box.matches(".scroll") && getComputedStyle(box, "::before").visibility == "visible")
).map(box => box.outerHTML.slice(0, 80))"""
# The statuses of a form with faults and of a job's progress.
EXPECTED_STATUS = re.compile("status of (422|409)")


@pytest.fixture
def open_page(browser):
    """Opens an address. The test fails if the page then logs an error, or asks for anything not under `home`."""
    context, complaints = browser.new_context(), []
    context.set_default_timeout(100_000)

    def note_error(message):
        if message.type == "error" and not EXPECTED_STATUS.search(message.text):
            complaints.append(message.text)

    def open_page(url, home):
        def admit(route):
            if route.request.url.startswith(home):
                return route.continue_()
            complaints.append(route.request.url)
            return route.abort()

        page = context.new_page()
        page.route("**", admit)
        page.on("pageerror", complaints.append)
        page.on("console", note_error)
        page.goto(url)
        return page

    yield open_page
    context.close()
    assert complaints == []


def look_at(page):
    """Checks a desktop's width and a phone's."""
    page.wait_for_load_state()
    for width in (390, 1200):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(CUT_OFF_WITHOUT_A_CUE) == []


def test_the_tutorial_from_files_to_a_report_by_clicking_alone(open_page, service, tmp_path):
    main(["samples", str(tmp_path)])
    page = open_page(service.url, home=f"{service.url}/")
    page.get_by_role("link", name="New job").click()
    page.get_by_role("button", name="Read the files").wait_for()
    page.wait_for_load_state()
    words_seen = page.locator("form").text_content() + page.title()
    for field in ("network", "prices", "forecast"):
        with page.expect_file_chooser() as chooser:
            page.get_by_label(field.capitalize(), exact=True).click()
        chooser.value.set_files([tmp_path / name for name in samples.FILE_NAMES[field]])
    page.get_by_label("Day", exact=True).fill(samples.DAY)
    page.get_by_role("button", name="Read the files").click()
    assert "lack a voltage limit" in page.locator("#preview").inner_text()
    assert {"Hilltop", "1", "2"} <= set(page.locator("#preview svg text").all_text_contents())
    look_at(page)
    words_seen += page.locator("form").text_content()
    assert [words for words in re.findall(r"\*\*(.*?)\*\*", TUTORIAL) if words not in words_seen] == []

    with page.expect_download() as download:
        page.get_by_role("button", name="Download the job").click()
    job, by_terminal = json.loads(download.value.path().read_text()), json.loads(samples.content("devices.json"))
    assert (job["devices"], job["uncertainty"]) == (by_terminal["devices"], by_terminal["uncertainty"])

    page.get_by_role("button", name="Schedule").click()
    page.get_by_role("heading", name="Safe schedule, proved").wait_for()
    look_at(page)

    page.go_back()
    page.get_by_label("Site", exact=True).select_option(label="No device: check the network alone")
    page.get_by_role("button", name="Schedule").press("Enter")
    page.get_by_text("The job has changed since you last saw it").wait_for()
    page.get_by_role("button", name="Schedule").press("Enter")
    rows = page.locator("#violations tbody tr")
    rows.first.wait_for()
    broken = {tuple(row.split("\t")[1:4:2]) for row in rows.all_inner_texts()}
    assert broken == {("Town 1", f"15\xa0Jan\xa0{hour}:00") for hour in (17, 18, 19)}


def test_faults_correction_and_envelopes_are_asked_for_by_clicking(open_page, service):
    page = open_page(f"{service.url}/new", home=f"{service.url}/")
    page.get_by_role("button", name="Use the sample files").click()
    page.get_by_text("Correction, faults and envelopes").click()
    page.get_by_label("Correct from meters").check()
    page.get_by_label("Envelopes for a trader").check()
    page.get_by_label("Faults to be ready for").select_option("auto")
    page.get_by_role("button", name="Update the summary").click()
    page.get_by_role("rowheader", name="Envelopes").wait_for()
    look_at(page)
    page.get_by_role("button", name="Schedule").click()
    page.get_by_role("heading", name="After a fault", exact=True).wait_for()
    assert "rest on the meters" in page.locator("#verdict").inner_text()
    assert "what a trader may do" in page.locator("#schedule").inner_text()
    look_at(page)
    assert page.evaluate(CLIPPED_LABELS) == []


def test_a_progress_page_becomes_the_report_when_the_list_cancels_its_job(open_page, service):
    job_id = service.submit(slow_study() | {"name": "W" * 1000})
    try:
        progress = open_page(f"{service.url}/jobs/{job_id}/report", home=f"{service.url}/")
        cancel = progress.get_by_role("button", name="Cancel the job")
        cancel.focus()
        # The page renews its verdict, and leaves the focus where it is.
        progress.evaluate("document.getElementById('verdict').className = 'old'")
        progress.locator("#verdict:not(.old) ~ #bounds .bounds").wait_for()
        assert cancel.evaluate("button => button == document.activeElement")
        listing = open_page(service.url, home=f"{service.url}/")
        listing.get_by_label("Kind").select_option("budget_sweep")
        listing.get_by_label("Time zone").select_option("Asia/Tokyo")
        listing.get_by_role("button", name="Show").click()
        listing.wait_for_url("**/?*")
        look_at(listing)
        listing.locator("tr", has_text=job_id).get_by_role("button", name="Cancel").click()
        row = listing.locator("tr", has_text=job_id).filter(has_text="cancelled")
        assert "JST" in row.inner_text() and listing.get_by_label("Kind").input_value() == "budget_sweep"
        progress.get_by_role("heading", name="Cancelled").wait_for()
    finally:
        service.http.post(f"/jobs/{job_id}/cancel")


def test_a_saved_report_is_whole_with_no_network(open_page, tmp_path):
    path = tmp_path / "report.html"
    job = awkward(small_job()) | {"horizon": {"start": "2026-01-14T00:00:00-03:30", "step_minutes": 240}}
    path.write_text(render_report(*outcome(job)), encoding="utf-8")
    page = open_page(path.as_uri(), home=path.as_uri())
    assert page.title() == f"{AWKWARD['name']} – essop report"
    assert page.locator("h3").inner_text() == AWKWARD["es-sop"]
    assert AWKWARD["estate"] in page.locator("svg text").all_text_contents()
    boxes = [plot.bounding_box() for plot in page.locator(".plot").all()]
    assert len(boxes) == 6 and all(box["width"] > 900 and box["height"] > 120 for box in boxes)
    assert page.evaluate(CLIPPED_LABELS) == []

    set_points = page.locator("#schedule details table")
    assert not set_points.is_visible()
    page.get_by_text("Set-points of").click()
    assert set_points.locator("tbody tr:visible").count() == 6

    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    page.evaluate("document.querySelectorAll('.scroll').forEach(box => box.scrollLeft = box.scrollWidth)")
    plot = page.locator("#schedule figure").last
    held = [plot.get_by_text("Charge, kWh"), plot.get_by_text("DC-DC"), set_points.locator("td").first]
    for box in (each.bounding_box() for each in held):
        assert 0 <= box["x"] < box["x"] + box["width"] <= 390 and box["height"] >= 11
    assert plot.get_by_text("Wed 14 Jan").bounding_box()["x"] < 0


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
    page.locator("tr", has_text=job_id).get_by_role("link", name="small").click()
    assert page.locator(".verdict h2").inner_text() == "Safe schedule, proved"
    with page.expect_download() as download:
        page.get_by_role("link", name="Schedule CSV").click()
    assert download.value.path().read_text().startswith("step,timestamp,es-sop.")
    page.get_by_role("link", name="All jobs").click()
    page.wait_for_url(f"{service.url}/")


def test_try_it_out_on_an_import_sends_only_what_the_user_filled_in(open_page, service, tmp_path):
    doubtful = tmp_path / "branches.csv"
    doubtful.write_text("from_bus;to_bus;r_ohm;x_ohm\nGrid;Farm;1,250;1")
    two_areas = tmp_path / "prices.csv"
    two_areas.write_text("area,kind," + sample("prices.csv").replace("\n2", "\nA,spot,2"))
    page = open_page(f"{service.url}/docs", home=f"{service.url}/")

    def send(route, **fields):
        form = page.locator(".opblock", has=page.locator(f'[data-path="/imports/{route}"]'))
        form.locator(".opblock-summary-control").click()
        form.get_by_role("button", name="Try it out").click()
        for name, values in fields.items():
            row = form.locator(f'tr[data-property-name="{name}"]')
            values = values if isinstance(values, list) else [values]
            for position, value in enumerate(values):
                if row.locator("input:not([type=checkbox])").count() <= position:
                    row.locator(".json-schema-form-item-add").click()
                field = row.locator("input:not([type=checkbox])").nth(position)
                field.fill(value) if isinstance(value, str) else field.set_input_files(value)
                page.wait_for_timeout(500)  # Swagger UI takes a value only after a pause in typing.
        with page.expect_response(f"**/imports/{route}") as reply:
            form.get_by_role("button", name="Execute").click()
        return reply.value.json()

    assert "'1,250' is ambiguous" in json.dumps(send("network", file=[SAMPLES / "buses.csv", doubtful]))
    network = [SAMPLES / "buses.csv", SAMPLES / "branches.csv"]
    files = {"network": network, "prices": two_areas, "forecast": [SAMPLES / "forecast.csv"]}
    reply = send("job", day="2026-01-15", where=["area=A", "kind=spot"], **files)
    assert "faults" not in reply
    assert reply["job"]["forecast"]["profiles"]["solar"] == [0, 0, 0.3, 0.55, 0.05, 0]


def test_a_browser_logs_in_with_the_key_as_its_password(browser, keyed):
    credentials = {"username": "anyone", "password": keyed.deployment.create_key("control room")}
    with browser.new_context(http_credentials=credentials) as context:
        page = context.new_page()
        assert page.goto(keyed.url).status == 200
        assert "No job has been sent yet" in page.locator("main").inner_text()


def test_a_jobs_name_stays_text_on_the_root_page(open_page, service):
    job_id = service.finish(awkward(quick_job()))["id"]
    page = open_page(service.url, home=f"{service.url}/")
    assert page.locator("tr", has_text=job_id).get_by_role("link").get_attribute("title") == AWKWARD["name"]
    assert page.locator("script").count() == 0
