"""The importers as users reach them: the real command line and the real service."""

import json

import pytest

from essop import import_job
from solver_core import example_job, parse_job
from tests.formats.support import CIRCUITS, SAMPLES, less_notes, lines, refusal_of, sample, zipped

NETWORK = [SAMPLES / "buses.csv", SAMPLES / "branches.csv"]
DAY = "2026-01-15"


def uploads(**paths):
    return [(field, (path.name, path.read_bytes())) for field, group in paths.items() for path in group]


def test_the_two_imports_merge_into_a_job_and_the_routes_agree(essop, service):
    network, prices = (
        essop("import", "network", *NETWORK),
        essop("import", "prices", SAMPLES / "prices.csv", "--day", DAY),
    )
    parts = [json.loads(done.stdout) for done in (network, prices)]
    assert [list(part) for part in parts] == [["network", "forecast", "notes"], ["horizon", "prices"]]
    assert len(parse_job(parts[0] | parts[1]).prices.per_mwh) == 6
    assert "Tie: buses Farm and Depot" in network.stderr
    assert "UTC was taken" in prices.stderr

    reply = service.http.post("/imports/network", files=uploads(file=NETWORK)).json()
    assert less_notes(reply["job"]) == less_notes(parts[0]) and reply["job"]["notes"] == reply["notes"]
    assert reply["candidate_sites"] == [{"element": "Tie", "buses": ["Farm", "Depot"]}]
    # Swagger UI sends the fields that were left empty.
    form = {"day": DAY, "timezone": "", "decimal": "", "interpolate": "false"}
    reply = service.http.post("/imports/prices", files=uploads(file=[SAMPLES / "prices.csv"]), data=form).json()
    assert reply["job"] == parts[1]
    assert "UTC was taken" in reply["notes"][0]


def test_the_route_reads_an_opendss_zip_and_never_the_servers_disk(service):
    master = CIRCUITS / "four-wire.dss"
    model = zipped({"a.dss": master.read_text(), "b.dss": f"redirect '{master}'\nnew circuit.b"})

    def post(**form):
        return service.http.post("/imports/network", files={"file": (model.name, model.data)}, data=form)

    reply = post(master="a.dss", close="line.tie", open="line.b4").json()
    assert reply["candidate_sites"] == [{"element": "line.b4", "buses": ["b3", "b4"]}]
    refused = post(master="b.dss")
    assert refused.status_code == 422 and "lies outside" in refused.text
    assert post(master="b.dss", root="/").status_code == 422


def test_an_assembled_job_solves(essop, service):
    paths = {"network": NETWORK} | {path.stem: [path] for path in SAMPLES.iterdir() if path not in NETWORK}
    flags = [word for field, group in paths.items() for word in (f"--{field}", *group)]
    job = json.loads(essop("import", "job", *flags, "--day", DAY).stdout)
    reply = service.http.post("/imports/job", files=uploads(**paths), data={"day": DAY})
    assert less_notes(reply.json()["job"]) == less_notes(job)
    state = service.finish(job)
    assert (state["status"], state["result"]["bounds"]["proved"]) == ("succeeded", True)


def test_a_refusal_reaches_the_user_and_an_option_lifts_it(essop, service, tmp_path):
    path = tmp_path / "gap.csv"
    path.write_text(sample("prices.csv").replace("-3.25", ""))
    done = essop("import", "prices", path, "--day", DAY)
    assert (done.returncode, done.stdout) == (2, "")
    assert "04:00" in done.stderr
    filled = json.loads(essop("import", "prices", path, "--day", DAY, "--interpolate").stdout)
    assert filled["prices"]["per_mwh"][1] == (41.5 + 88) / 2

    def post(**form):
        return service.http.post("/imports/prices", files=uploads(file=[path]), data={"day": DAY, **form})

    assert (post().status_code, post().json()["faults"][0]["field"]) == (422, "gap.csv")
    assert post(interpolate="true").json()["job"] == filled
    assert "interpolat" in post(interpolat="true").json()["faults"][0]["field"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_job_is_posted_in_any_common_encoding(service, encoding):
    body = json.dumps(example_job("small") | {"name": "Mühle"}, ensure_ascii=False).encode(encoding)
    reply = service.http.post("/jobs", content=body, headers={"Content-Type": "application/json"})
    assert (reply.status_code, reply.json()["name"]) == (202, "Mühle")


def test_the_flags_and_the_fields_agree_on_several_forecasts_and_a_history(essop, service, tmp_path):
    texts = {
        "prices": lines("time,area,price", "{t},A,{n}\n{t},B,0"),
        "loads": lines("stamp,Works (MW)", "{e},0.5"),
        "sun": lines("time,electricity", "{t},0.25"),
        "meters": lines("time,L3 (kW)", "{t},900", 96, "2026-06-06"),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    paths = {"prices": ["prices"], "forecast": ["loads", "sun"], "history": ["meters"]}
    paths = {"network": NETWORK} | {field: [tmp_path / name for name in names] for field, names in paths.items()}
    form = {
        "day": "2026-06-10",
        "where": "area=A",
        "map": "electricity=solar",
        "price_unit": "p/kWh",
        "time_column": "stamp",
    }
    flags = [word for field, group in paths.items() for word in (f"--{field}", *group)]
    flags += [f"--{name.replace('_', '-')}={value}" for name, value in form.items()]
    job = json.loads(essop("import", "job", *flags, "--period-ending").stdout)
    assert (job["prices"]["per_mwh"][2], job["forecast"]["loads"][0]["p_kw"]) == (20, [500] * 24)
    assert job["forecast"]["profiles"] == {"solar": [0.25] * 24}
    assert job["uncertainty"]["history"][0]["buses"] == ["Depot", "Works"]
    reply = service.http.post("/imports/job", files=uploads(**paths), data=form | {"period_ending": "true"})
    assert less_notes(reply.json()["job"]) == less_notes(job)


def test_untouched_fields_mean_not_given(service):
    schema = service.http.get("/openapi.json").json()["components"]["schemas"]["JobUpload"]
    optional = {name: field for name, field in schema["properties"].items() if name not in schema["required"]}
    assert [name for name, field in optional.items() if field.get("example", field.get("default", "string"))] == []
    files = uploads(network=NETWORK, prices=[SAMPLES / "prices.csv"])
    plain = service.http.post("/imports/job", files=files, data={"day": DAY})
    untouched = service.http.post("/imports/job", files=files, data={"day": DAY} | dict.fromkeys(optional, ""))
    assert (untouched.status_code, untouched.json()) == (200, plain.json())


def test_the_command_the_route_and_python_ask_for_correction_faults_and_envelopes(essop, service, tmp_path):
    faults, path = [{"id": "back-feed", "open": ["L3"], "close": ["Tie"]}], tmp_path / "faults.json"
    path.write_text(json.dumps(faults))
    paths = {"network": NETWORK, "prices": [SAMPLES / "prices.csv"], "devices": [SAMPLES / "devices.json"]}
    flags = [word for field, group in paths.items() for word in (f"--{field}", *group)]
    done = essop("import", "job", *flags, "--day", DAY, "--correction", "--envelopes", "--contingencies", path)
    job = json.loads(done.stdout)
    assert (job["correction"], job["contingencies"], job["options"]["envelopes"]) == ({}, faults, True)

    def post(form, **files):
        return service.http.post("/imports/job", files=uploads(**paths, **files), data={"day": DAY} | form).json()

    reply = post({"correction": "true", "envelopes": "true"}, contingencies_file=[path])
    assert less_notes(reply["job"]) == less_notes(job)
    assert post({"contingencies": "auto"})["job"]["contingencies"] == "auto"
    assert "not both" in post({"contingencies": "auto"}, contingencies_file=[path])["faults"][0]["message"]

    def imported(**flags):
        return import_job(network=NETWORK, prices=paths["prices"][0], devices=paths["devices"][0], day=DAY, **flags)

    for given in (path, faults, faults[0], {"contingencies": faults}):
        assert less_notes(imported(contingencies=given, correction=True, envelopes=True)) == less_notes(job)
    assert imported(contingencies="auto")["contingencies"] == "auto"
    assert "must hold a contingency" in refusal_of(imported, contingencies={"open": ["L3"]})
    assert "contingencies[0].open" in refusal_of(imported, contingencies=[{"id": "x", "open": ["Moon"]}])
