"""Going back, reloading and replacing files, in Chromium and in Firefox."""

import json
import shutil
import uuid

import pytest
from playwright.sync_api import Error

from app.cli import main
from app.store import jobs
from essop import samples
from harness.deployment import until
from tests.report.tabs import ChromiumTab, firefox_tab
from tests.service.support import slow_study

pytestmark = pytest.mark.slow
HELD_BACK = "Nothing was sent yet"


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def tab(request, tmp_path_factory):
    if request.param == "chromium":
        with request.getfixturevalue("browser").new_context() as context:
            yield ChromiumTab(context.new_page(), Error)
        return
    firefox = shutil.which("firefox-esr") or shutil.which("firefox") or pytest.skip("Firefox is not on the PATH")
    with firefox_tab(firefox, tmp_path_factory.mktemp("firefox")) as tab:
        yield tab


def sent_job(service, name):
    (listed,) = service.http.get("/jobs", params={"name": name}).json()["items"]
    return listed["id"]


def test_values_that_come_back_with_a_page_are_summed_up_before_they_run(tab, service, embedded):
    name = str(uuid.uuid4())
    tab.open(f"{service.url}/new")
    tab.press("Use the sample files")
    tab.fill("rating_kva", "350")
    tab.fill("name", name)
    tab.press("Update the summary")
    tab.reload()
    assert tab.value("rating_kva") == "350" and "350 kVA at Hilltop" in tab.text("#summary")

    # The browser puts 350 back into a page whose summary says 400.
    tab.back()
    assert tab.value("rating_kva") == "350" and "400 kVA at Hilltop" in tab.text("#summary")
    tab.press("Schedule")
    assert HELD_BACK in tab.text() and "350 kVA at Hilltop" in tab.text("#summary")
    assert service.http.get("/jobs", params={"name": name}).json()["items"] == []
    tab.press("Schedule")
    job = json.loads(jobs.documents(embedded.store, sent_job(service, name)).request)
    assert [terminal["rating_kva"] for terminal in job["devices"][0]["terminals"]] == [350, 350]


def test_a_file_that_is_chosen_again_replaces_its_namesake_alone(tab, service, tmp_path):
    main(["samples", str(tmp_path)])
    buses, prices = tmp_path / "buses.csv", tmp_path / "prices.csv"
    buses.write_bytes(samples.content("buses.csv").replace(b"Market,11", b"Market,eleven"))
    tab.open(f"{service.url}/new")
    tab.choose("network", buses, tmp_path / "branches.csv")
    tab.choose("prices", prices)
    tab.choose("forecast", tmp_path / "forecast.csv")
    tab.fill("day", samples.DAY)
    tab.press("Read the files")
    assert "eleven" in tab.text("#about-network") and "changed one on disk, choose it again" in tab.text()

    buses.write_bytes(samples.content("buses.csv"))
    tab.choose("network", buses)
    tab.press("Read the files")
    assert "12 buses, 13 branches" in tab.text("#summary") and "51.00 to 152.00" in tab.text("#summary")

    prices.write_bytes(samples.content("prices.csv").replace(b",152", b",999"))
    tab.choose("prices", prices)
    tab.press("Schedule")
    assert HELD_BACK in tab.text() and "51.00 to 999.00" in tab.text("#summary")


def test_a_page_whose_job_was_cancelled_sends_a_new_one(tab, service, tmp_path):
    name, path = str(uuid.uuid4()), tmp_path / "job.json"
    path.write_text(json.dumps(slow_study() | {"name": name}))
    tab.open(f"{service.url}/new")
    tab.choose("network", path)
    tab.press("Read the files")
    pages = tab.evaluate("history.length")
    for _ in range(2):
        tab.press("Schedule")
        tab.press("Cancel the job")
        assert "Cancelled" in tab.text("#verdict")
        # In one move: the page that followed the job would reload itself on the way, and race with the next.
        tab.back(tab.evaluate("history.length") - pages)
        until(lambda: "Check what will run" in tab.text(), timeout_s=20)
    listed = service.http.get("/jobs", params={"name": name}).json()["items"]
    assert [job["status"] for job in listed] == ["cancelled", "cancelled"]


def test_a_zone_that_was_chosen_on_a_report_outlasts_an_earlier_list(tab, service):
    job_id = service.submit(slow_study())
    service.http.post(f"/jobs/{job_id}/cancel")
    tab.open(service.url)
    tab.evaluate("document.querySelector('[name=status]').value = 'cancelled'")
    tab.press("Show")
    tab.open(f"{service.url}/jobs/{job_id}/report")
    tab.evaluate("document.querySelector('[name=zone_menu]').value = 'Asia/Tokyo'")
    tab.press("Show")
    until(lambda: tab.back() or "Recent jobs" in tab.text())
    tab.reload()
    assert "JST" in tab.text(".jobs") and tab.evaluate("location.search") == "?status=cancelled"
    tab.open(f"{service.url}/?timezone=")
