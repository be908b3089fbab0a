"""The form's fields, its files, its summary and its job never disagree."""

import io
import json
import random
import re
import zipfile
from datetime import datetime, timedelta

import pytest

from app.http.examples import unbalanced_job
from app.report.job_summary import job_summary
from app.store import jobs
from essop import samples
from solver_core import Job
from tests.report.form import Form, empty_form, sample_file, sample_form
from tests.service.support import problem

HILL_TIE, RIVER_TIE = '["Farm", "Hilltop"]', '["Mill", "Riverside"]'
NETWORK = [sample_file("network", name) for name in ("buses.csv", "branches.csv")]
PRICES, FORECAST = sample_file("prices", "prices.csv"), sample_file("forecast", "forecast.csv")


@pytest.fixture(scope="module")
def form(service):
    return sample_form(service.http)


def as_network(job):
    return "network", ("job.json", json.dumps(job).encode())


def test_the_devices_of_a_file_take_the_place_of_the_typed_ratings_on_the_page_too(form):
    typed = form.press("update", rating_kva="100", power_kw="", capacity_kwh="")
    assert "100 kVA at Hilltop" in typed.row("Device")
    from_file = typed.press("schedule", [sample_file("devices", "devices.json")])
    assert "400 kVA at Hilltop" in from_file.row("Device") and "rating_kva" not in from_file.visible
    removed = from_file.press("read", remove_devices="0")
    assert removed.row("Device") == typed.row("Device") and removed.fields["rating_kva"] == ["100"]


def test_a_suggestion_follows_the_files_until_it_is_changed(service):
    lone = ("network", ("buses.csv", re.sub(rb"(?m)^(?!Market|Primary|id|bus)(\w+,11,).*", rb"\1", NETWORK[0][1][1])))
    first = empty_form(service.http).press("read", [lone, NETWORK[1], PRICES], day=samples.DAY)
    assert first.fields["budget"] == ["1"]
    assert first.press("read", [NETWORK[0], FORECAST]).fields["budget"] == ["11"]
    assert first.press("read", [NETWORK[0], FORECAST], budget="2").fields["budget"] == ["2"]


@pytest.mark.parametrize("site", [HILL_TIE, RIVER_TIE])
def test_a_site_is_kept_by_its_buses(form, site):
    header, *rows = samples.content("branches.csv").splitlines()
    reordered = ("network", ("branches.csv", b"\n".join([header, *reversed(rows)])))
    (device,) = form.press("update", site=site).press("read", [reordered]).job()["devices"]
    assert sorted(terminal["bus"] for terminal in device["terminals"]) == json.loads(site)


def test_a_downloaded_job_alone_keeps_its_prices_and_its_day(form, service):
    again = empty_form(service.http).press("read", [as_network(form.job())])
    assert again.summary == form.summary and again.fields["day"] == [samples.DAY]
    assert Job.model_validate(again.job()) == Job.model_validate(form.job())
    assert "stands alone" in again.press("read", [FORECAST]).faults["prices"]
    assert "no effect" in again.press("read", regulate_taps="on").faults["regulate_taps"]


def test_an_earlier_jobs_forecast_under_another_days_prices_gets_a_note(form, service):
    july = sample_file("prices", "prices.csv", b"2026-01-15", b"2026-07-15")
    mixed = empty_form(service.http).press("read", [as_network(form.job()), july], day="2026-07-15")
    assert "15 Jul 2026" in mixed.row("Time") and "2026-01-15" in mixed.text


def test_a_history_turns_the_suggestions_into_a_fit_and_a_target(form):
    chance, start = random.Random(1), datetime(2025, 12, 1)
    rows = [f"{start + timedelta(hours=hour):%F %H:%M},{chance.uniform(300, 340):.1f}" for hour in range(45 * 24)]
    past = ("history", ("past.csv", "\n".join(["time (UTC),Market (kW)", *rows]).encode()))
    fitted = form.press("schedule", [past])
    uncertainty = fitted.job()["uncertainty"]
    assert (uncertainty["budget"], uncertainty["deviation"], uncertainty["target_pocv"]) == ("auto", "auto", 0.05)
    assert f"{len(uncertainty['history'][0]['measured_kw'])} past days" in fitted.row("History")


def test_only_an_unbalanced_network_offers_phases_that_run_by_themselves(form, service):
    assert "per_phase" not in form.visible
    streets = empty_form(service.http).press("read", [as_network(unbalanced_job() | {"devices": []})])
    assert "no open point" in streets.faults["first_bus"] and "The job is not ready yet" in streets.text
    alike = streets.press("update", first_bus="high-street", second_bus="mill-lane")
    assert "per_phase" in alike.visible and "unbalanced" in alike.row("Network") and "phase" not in alike.row("Device")
    own = alike.press("schedule", per_phase="on")
    assert "at high-street (each phase by itself)" in own.row("Device")
    assert [terminal["per_phase"] for terminal in own.job()["devices"][0]["terminals"]] == [True, True]
    balanced = own.press("read", [*NETWORK, PRICES], remove_network="0", first_bus="Mill", second_bus="Farm")
    assert "per_phase" not in balanced.visible and "per_phase" not in balanced.job()["devices"][0]["terminals"][0]


@pytest.mark.slow
def test_an_opendss_zip_is_a_network_whose_open_line_is_a_site(service):
    lines = "New Line.{} bus1={} bus2={} r1=0.2 x1=0.1 r0=0.6 x0=0.3 length=1"
    script = [
        'New "Circuit.network" basekv=11 bus1=grid ! "network": not JSON',
        *(lines.format(*each) for each in (("a", "grid", "a"), ("b", "grid", "b"), ("tie", "a", "b"))),
        "New Load.home phases=1 bus1=a.2 kv=6.35 kw=300",
        "Open Line.tie 2",
    ]
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("model/Master.dss", "\n".join(script))
    read = empty_form(service.http).press(
        "read", [("network", ("model.zip", packed.getvalue())), PRICES], day=samples.DAY
    )
    job = read.press("update", per_phase="on").job()
    assert [(each["bus"], each["per_phase"]) for each in job["devices"][0]["terminals"]] == [("a", True), ("b", True)]
    assert job["forecast"]["loads"][0]["phases"] == [2] and "\\n" not in read.text
    assert "correction" in read.press("update", correction="on").faults


def test_elements_are_opened_and_closed_and_the_sites_follow(form):
    assert "Open: Hill tie, River tie" in form.row("Network")
    moved = form.press("read", close="Hill tie", open="Town 3", site="none")
    assert "Town 3" in moved.row("Network") and "Hill tie" not in moved.row("Network") and "1: Town 3" in moved.text
    assert "meshed, with 1 loop" in form.press("read", close="River tie").row("Network")
    assert "Moon" in form.press("read", open="Moon").faults["open"]


def test_an_error_with_no_budget_is_a_fault(form):
    assert "no effect" in form.press("schedule", deviation="20", budget="").faults["budget"]


def test_each_bad_file_has_its_fault_beside_its_own_field_at_once(form):
    bad = [
        sample_file("network", "buses.csv", b"Market,11", b"Market,eleven"),
        ("prices", ("export.csv", samples.content("prices.csv").replace(b",152", b",dear"))),
        ("forecast", ("export.csv", samples.content("forecast.csv").replace(b" 03:00,", b" 03:00,much"))),
    ]
    faults = form.press("read", bad, remove_forecast="0").faults
    assert "eleven" in faults["network"] and "dear" in faults["prices"] and "much" in faults["forecast"]


def test_what_is_over_a_limit_is_refused_beside_its_field_and_never_drawn(deploy):
    with deploy(max_buses=11, max_body_bytes=100_000).migrate().api_alone() as http:
        form = sample_form(http)
        assert "ESSOP_MAX_BUSES" in form.faults["network"] and "Check what was read" not in form.text
        faults = form.press("read", [("history", ("past.csv", b"1," * 100_000))]).faults
        assert "past.csv is too large" in faults["history"] and "network" in faults
        as_file = [("file", file) for _, file in NETWORK]
        for route, files, fields in (("network", as_file, {}), ("job", [*NETWORK, PRICES], {"day": samples.DAY})):
            reply = http.post(f"/imports/{route}", files=files, data=fields)
            assert "ESSOP_MAX_BUSES" in problem(reply, 422)["detail"]


def random_edit(chance, form):
    """Files and fields, of which the last is what a browser sends for a ticked box."""
    peak = chance.choice([152, 300, 999])
    edits = [
        ([], {"rating_kva": chance.choice(["100", "250", "400", "large"])}),
        ([], dict.fromkeys(("power_kw", "capacity_kwh"), chance.choice(["", "300"]))),
        ([], {"site": chance.choice([HILL_TIE, RIVER_TIE, "none"])}),
        ([], {"budget": chance.choice(["0", "3", "11"])}),
        ([], {"deviation": chance.choice(["5", "20"])}),
        ([sample_file("prices", "prices.csv", b",152", b",%d" % peak)], {}),
        ([sample_file("devices", "devices.json", b"400", b"%d" % peak)], {}),
        ([], {"remove_devices": "0"}),
        ([], {"close": chance.choice(["", "River tie"])}),
        ([], {"contingencies": chance.choice(["", "auto"])}),
    ]
    return chance.choice([(files, fields) for files, fields in edits if fields.keys() <= form.visible])


def assert_is_what_the_page_showed(job, page, fields):
    """`fields` are as they stood when the button was pressed."""
    summed_up = [[row.label, row.text.replace("\xa0", " ")] for row in job_summary(job)]
    assert summed_up == [[label, text.removesuffix(" changed")] for label, text in page.summary]
    assert f"to {max(job.prices.per_mwh):.2f} GBP" in page.row("Prices")
    ratings = {terminal.rating_kva for device in job.devices for terminal in device.terminals}
    assert ratings == set(map(float, re.findall(r"(\d+) kVA", page.row("Device"))))
    if "rating_kva" in page.visible and fields["site"] != "none":
        (device,) = job.devices
        assert ratings == {float(fields["rating_kva"])} and bool(device.storage) == bool(fields["power_kw"])
        assert sorted(terminal.bus for terminal in device.terminals) == json.loads(fields["site"])
    is_closed = next(branch.in_service for branch in job.network.branches if branch.id == "River tie")
    assert is_closed == bool(fields.get("close")) and bool(job.contingencies) == bool(fields["contingencies"])
    if fields["budget"]:
        assert job.uncertainty.budget == int(fields["budget"])
    if fields["deviation"]:
        assert job.uncertainty.deviation == float(fields["deviation"]) / 100


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_after_any_edits_the_job_that_is_sent_is_the_one_that_was_shown(deploy, seed):
    chance, deployment, sent, held_back = random.Random(seed), deploy().migrate(), 0, 0
    with deployment.api_alone() as http:
        http.follow_redirects = False
        pages = [sample_form(http)]
        for _ in range(40):
            # Now and then the user goes back to an earlier page.
            page = chance.choice(pages) if chance.random() < 0.2 else pages[-1]
            files, changes = random_edit(chance, page) if chance.random() < 0.7 else ([], {})
            action = chance.choice(["schedule", "schedule", "schedule", "read", "update"])
            reply = page.send(action, files, **changes)
            if reply.status_code != 303:
                pages.append(Form(http, reply))
                held_back += "Nothing was sent yet" in pages[-1].text
                continue
            document = jobs.documents(deployment.store, reply.headers["location"].split("/")[1]).request
            fields = {name: values[-1] for name, values in page.fields.items()} | changes
            assert_is_what_the_page_showed(Job.model_validate_json(document), page, fields)
            sent += 1
    assert sent >= 3 and held_back >= 3
