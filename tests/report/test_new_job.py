"""The form at /new, filled in and sent as a browser would."""

import uuid

import pytest

from app.http.routes.imports import JobUpload, SecurityOptions
from app.http.routes.new_job import kept_files
from app.http.routes.new_job.sections import ALL_FIELDS
from app.store import keys
from essop import samples
from solver_core.formats.inputs import InputFile
from tests.report.form import Form, sample_form
from tests.report.support import Document
from tests.service.support import problem, small_job


@pytest.fixture(scope="module")
def form(service):
    return sample_form(service.http)


def test_the_form_has_every_option_of_the_import_route_and_asks_for_what_is_missing(service):
    empty = Form(service.http, service.http.get("/new"))
    assert JobUpload.model_fields.keys() - SecurityOptions.model_fields.keys() <= empty.names
    assert empty.press("read", day="").faults == dict.fromkeys(("network", "prices", "day"), "is required")


def test_a_refused_file_is_kept_until_an_option_gets_past_it_and_its_note_is_seen(form):
    gap = [("prices", ("gap.csv", samples.content("prices.csv").replace(b"03:00,52", b"03:00,")))]
    refused = form.press("schedule", gap, rating_kva="350")
    assert refused.status == 422 and set(refused.faults) == {"prices", "interpolate"}
    assert "03:00" in refused.faults["prices"] and "“Interpolate”" in refused.faults["prices"]
    unseen = refused.press("download", interpolate="on")
    assert "interpolated" in unseen.text and "press again" in unseen.text and "There is no device" not in unseen.text
    job = unseen.send("download").json()
    assert job["prices"]["per_mwh"][2:5] == [55, 53, 51] and job["devices"][0]["terminals"][0]["rating_kva"] == 350


@pytest.mark.parametrize(
    ("changes", "faults"),
    [
        ({"day": "2026-02-01"}, {"day": "no prices for 2026-02-01"}),
        ({"site": "other", "first_bus": "Mill", "second_bus": "Mill"}, {"second_bus": "again"}),
        (
            {"rating_kva": "1,000", "capacity_kwh": "", "deviation": "150", "budget": "2.5", "first_bus": "Mill"},
            {"rating_kva": "1,000", "capacity_kwh": "required", "deviation": "0 to 100", "budget": "whole"}
            | {"first_bus": "Other buses"},
        ),
        (
            {"site": "other", "first_bus": "Mill", "second_bus": "<Moon>", "budget": "3", "target_pocv": "5"},
            {"second_bus": "<Moon>", "target_pocv": "auto"},
        ),
    ],
)
def test_each_fault_stands_beside_its_field_and_nothing_is_lost(form, changes, faults):
    refused = form.press("schedule", **changes)
    assert refused.status == 422 and set(refused.faults) == set(faults)
    assert [name for name, words in faults.items() if words not in refused.faults[name]] == []
    expected = form.fields | {name: [value] for name, value in changes.items()}
    entered = [name for name in expected if name.removeprefix("kept_") in ALL_FIELDS]
    assert [name for name in entered if refused.fields[name] != expected[name]] == []
    assert "seen" not in refused.fields


def test_the_downloaded_job_holds_the_choices(form):
    choices = {
        "site": '["Mill", "Riverside"]',
        "power_kw": "",
        "capacity_kwh": "",
        "budget": "Auto",
        "target_pocv": "5 %",
    }
    reply = form.press("update", **choices, shared_loads="4").send("download")
    assert reply.headers["content-disposition"] == 'attachment; filename="job.json"'
    terminals = [{"bus": bus, "rating_kva": 400} for bus in ("Riverside", "Mill")]
    assert reply.json()["devices"] == [{"id": "sop", "terminals": terminals}]
    shared = [{"id": "all loads", "applies_to": "loads", "deviation": 0.04}]
    assert reply.json()["uncertainty"] == {"budget": "auto", "deviation": 0.1, "target_pocv": 0.05, "shared": shared}


def test_what_a_new_file_states_replaces_the_suggestions_but_not_what_was_typed(form):
    own = samples.content("devices.json").replace(b'"sop"', b'"mine"').replace(b"0.1", b"0.07")
    job = form.press("download", [("devices", ("own.json", own))], budget="3").send("download").json()
    assert job["devices"][0]["id"] == "mine" and job["uncertainty"] == {"budget": 3, "deviation": 0.07}


def test_a_double_click_sends_one_job_and_the_report_takes_the_files_zone(form, service):
    choices = {"name": str(uuid.uuid4()), "site": "none", "timezone": "Europe/London"}
    seen = form.press("update", **choices, budget="1")
    first, second = seen.send("schedule"), seen.send("schedule")
    changed = seen.press("schedule", budget="2").send("schedule")
    assert first.headers["location"] == second.headers["location"] != changed.headers["location"]
    assert first.next_request.url.params["timezone"] == "Europe/London"
    assert len(service.http.get("/jobs", params={"name": choices["name"]}).json()["items"]) == 2


def test_a_kept_file_comes_back_byte_for_byte_or_not_at_all(form):
    file = InputFile('a\n"ü".xlsx', bytes(range(256)) * 10)
    packed = kept_files.pack(file)
    assert kept_files.unpack(packed, 3000) == file
    for text, most_bytes in ((packed, 2000), (packed, -1), (packed[:-8], 3000), ("ü", 3000), ("AAAA", 3000)):
        with pytest.raises(ValueError):
            kept_files.unpack(text, most_bytes)
    assert set(form.press("read", kept_prices="AAAA").faults) == {"prices"}


def test_the_pages_keep_to_the_keys_the_cross_site_rule_and_the_limits(deploy):
    deployment = deploy(max_queued_jobs=1, max_body_bytes=100_000)
    owner, stranger = (("", deployment.create_key(name)) for name in ("owner", "stranger"))
    reader = ("", keys.create(deployment.store, "wall", keys.named(deployment.store, "owner"), read_only=True))
    with deployment.api_alone() as http:
        http.auth = owner
        job_id = http.post("/jobs", json=small_job()).json()["id"]
        cancel = f"/jobs/{job_id}/report/cancel"
        for path in ("/new", cancel):
            problem(http.post(path, auth=("", "wrong")), 401)
            problem(http.post(path, auth=reader), 403)
            problem(http.post(path, headers={"Origin": "https://elsewhere.example"}), 403)
        problem(http.post(cancel, auth=stranger), 404)
        assert job_id not in http.get("/", auth=stranger).text
        for path in ("/", "/new", f"/jobs/{job_id}/report"):
            pages = [http.get(path, auth=key, headers={"Accept": "text/html"}).text for key in (owner, reader)]
            assert [page.count('method="post"') for page in pages] == [2, 1]
            assert "Key: owner Sign out" in Document(pages[0]).text and "wall (read-only)" in Document(pages[1]).text

        full = sample_form(http).press("schedule")
        assert full.status == 429 and "ESSOP_MAX_QUEUED_JOBS" in full.text
        assert http.get(f"/jobs/{job_id}").json()["status"] == "queued"
        http.post(cancel)
        full.send("schedule")
        listed = [(job["name"], job["status"]) for job in http.get("/jobs").json()["items"]]
        assert listed == [("Sample network", "queued"), ("small", "cancelled")]
        incompressible = b"".join(uuid.uuid4().bytes for _ in range(5000))
        assert "too large" in full.press("read", [("prices", ("p.xlsx", incompressible))]).faults["prices"]
