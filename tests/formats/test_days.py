"""From feeder heads and meters to a day's job, and to a season of them."""

import json
from datetime import date, timedelta

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import essop
from app.cli import main
from solver_core.formats.assembly import assemble_job
from solver_core.formats.inputs import ReadOptions
from solver_core.formats.job_notes import job_notes
from tests.formats.support import SAMPLES, file, lines, refusal_of, sample

NETWORK = [file(sample("buses.csv"), "buses.csv"), file(sample("branches.csv"), "branches.csv")]
PRICES = file(lines("time (UTC),price (GBP/MWh)", "{t},50", 4, minutes=720), "p.csv")
DAY = date(2026, 6, 10)


def halves(head, *rows, start="2026-06-10", name="f.csv"):
    return file(lines(f"time (UTC),{head}", lambda n, t: f"{t},{rows[n]}", len(rows), start, 720), name)


def assemble(*forecasts, history=(), network=NETWORK, day=DAY, **options):
    return assemble_job(network, PRICES, day, forecasts, None, ReadOptions(**options), history).job


def powers(job, part="loads", field="p_kw"):
    """By bus, or by id where there is one."""
    profiles = job["forecast"].get("profiles", {})
    return {
        entry.get("id", entry["bus"]): (
            np.ones(2) * entry.get(field, 0) * profiles.get(entry.get("profile"), 1)
        ).tolist()
        for entry in job["forecast"][part]
    }


def test_a_head_is_spread_by_size_and_keeps_each_power_factor():
    job = assemble(halves("L3 (kW)", 1050.25, 2100.5))
    assert (powers(job)["Works"], powers(job)["Depot"]) == ([900, 1800], [150.25, 300.5])
    assert powers(job, field="q_kvar")["Depot"] == [40, 80]
    assert "stay as in the network: load at Mühle, load at Farm, generation at Farm." in " ".join(job["notes"])


@pytest.mark.parametrize(
    ("head", "row", "mill_kw", "farm_kw", "solar_kw"),
    [
        ("L1 (kW),solar", "1370.5,0.5", 1250.5, 320, 200),
        ("L1 load (kW),solar", "1570.5,0.5", 1250.5, 320, 200),
        ("L1 (kW),L1 generation (kW)", "1470.5,100", 1250.5, 320, 100),
        ("L1 (kW),Farm (kW),solar", "900,100,0.5", 1000, 100, 200),
        ("L1 (MW),L2 (MW),solar", "0.7,-0.15,0.5", 850, 50, 200),
        ("L1 (kW),L2 (kW),Farm (kW)", "700,-150,60", 850, 60, 210),
        ("L1 (kW)", "1170.5", 1250.5, 320, 400),
    ],
)
def test_a_net_flow_leaves_what_other_columns_give(head, row, mill_kw, farm_kw, solar_kw):
    job = assemble(halves(head, row, row))
    found = [powers(job)["Mühle"][0], powers(job)["Farm"][0], powers(job, "generation")["Farm"][0]]
    assert found == pytest.approx([mill_kw, farm_kw, solar_kw])
    assert ("the generators at Farm have no forecast" in " ".join(job["notes"])) == (head == "L1 (kW)")


def test_a_heads_reactive_power_is_spread_too():
    kvar = powers(assemble(halves("L3 (kW),L3 (kvar)", "500,70", "500,-20")), field="q_kvar")
    assert np.add(kvar["Works"], kvar["Depot"]) == pytest.approx([70, -20])


def test_the_days_forecast_is_made_as_the_past_days_were():
    meter = halves("L3 (kW)", 100, 900, 400, 800, 700, 700, 400, 600, 5, 5, start="2026-06-06")
    job = assemble(history=[meter], forecast_from_history=True)
    assert np.add(powers(job)["Works"], powers(job)["Depot"]) == pytest.approx([500, 700])
    assert job["uncertainty"]["history"][0]["forecast_kw"] == [[400, 800]]
    assert powers(assemble(halves("L3 (kW)", 1050.25, 0), history=[meter], forecast_from_history=True))["Works"] == [
        900,
        0,
    ]
    assert "give --history" in refusal_of(assemble, forecast_from_history=True)
    stale = halves("L3 (kW)", *[500] * 10, start="2026-05-01")
    assert "was not measured on 3 of the 14 days" in refusal_of(assemble, history=[stale], forecast_from_history=True)


def test_past_errors_are_those_of_the_forecast_that_the_day_gets():
    rows = ["333,600"] * 8
    own = assemble(
        history=[halves("Works forecast,Works measured", *rows, "450,", "460,", start="2026-06-06")],
        forecast_from_history=True,
    )
    assert (powers(own)["Works"], own["uncertainty"]["history"][0]["forecast_kw"][-1]) == ([450, 460], [333, 333])
    made = assemble(
        history=[halves("Works forecast,Works measured", *rows, start="2026-06-06")], forecast_from_history=True
    )
    assert (powers(made)["Works"], made["uncertainty"]["history"][0]["forecast_kw"]) == ([600, 600], [[600, 600]])


def test_a_history_keeps_a_day_with_no_reading_so_that_its_dates_follow():
    head = "Works forecast,Works measured"
    (row,) = assemble(history=[halves(head, *["5,6"] * 2, *[","] * 2, *["7,8"] * 2, start="2026-06-07")])[
        "uncertainty"
    ]["history"]
    assert (row["first_day"], row["measured_kw"]) == ("2026-06-07", [[6, 6], [None, None], [8, 8]])


def test_curtailment_needs_no_editing():
    forecast = halves("Farm generation (kW),Works generation (kW)", "10,20", "30,40")

    def prices(**options):
        entries = assemble(forecast, **options)["forecast"]["generation"]
        return {entry["id"]: entry["curtailment"]["price_per_mwh"] for entry in entries if "curtailment" in entry}

    assert prices(curtail=0.0) == {"generator Farm": 0, "generator Works": 0}
    assert prices(curtail=80, curtail_only=["sol*"]) == {"generator Farm": 80}
    assert prices(curtail=80, curtail_only=["* Works"]) == {"generator Works": 80}
    assert "'wind' matches no generator" in refusal_of(prices, curtail=80, curtail_only=["wind"])
    assert "give --curtail PRICE" in refusal_of(prices, curtail_only=["solar"])
    assert "0 or more, not nan" in refusal_of(prices, curtail=float("nan"))


def test_an_earlier_job_says_what_it_leaves_in_the_new_day():
    first = assemble(halves("Works,homes,solar", "1,1,1", "2,,1"), interpolate_forecast=True)
    assert "was interpolated" in " ".join(first["notes"])
    network, tomorrow = [file(json.dumps(first), "job.json")], DAY + timedelta(days=1)
    second = assemble(halves("homes", 1, 1, start=str(tomorrow)), network=network, day=tomorrow)
    said = " ".join(second["notes"])
    assert "earlier job, of 2026-06-10, and not of this day: load at Works, load at Depot, generation at Farm" in said
    assert "was interpolated" not in said and second["notes"][0] == first["notes"][0]
    assert "stay as in the earlier job, of 2026-06-10" in " ".join(assemble(network=network, day=tomorrow)["notes"])


def test_any_notes_fit_a_job():
    kept = job_notes(["word " * 500, *map(str, range(300))])
    assert len(kept) == 200 and max(map(len, kept)) <= 1000 and " ".join(kept).count("word") == 500
    assert kept[-1] == "The import gave 104 more notes than a job can hold."


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_simbench_gives_one_name_to_a_load_a_generator_and_a_storage_unit():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 1, 0.1, 0.01, profile="lv_rural1")
    pp.create_sgen(net, 1, 0.1, profile="lv_rural1")
    pp.create_storage(net, 1, -0.1, 1, profile="lv_rural1")
    curves = {"load": {"lv_rural1_pload": 0.5, "lv_rural1_qload": 0.2}, "renewables": {"lv_rural1": 0.8}}
    curves |= {"storage": {"lv_rural1": -0.3}, "powerplants": {}}
    times = ["10.06.2016 00:00", "10.06.2016 12:00"]
    net["profiles"] = {name: pd.DataFrame({"time": times} | own) for name, own in curves.items()}
    names = {"load": "LoadProfile.csv", "renewables": "RESProfile.csv", "storage": "StorageProfile.csv"}
    tables = [file(net.profiles[key].to_csv(sep=";", index=False), name) for key, name in names.items()]
    saved, flags = [file(pp.to_json(net), "net.json")], {"forecast_day": date(2016, 6, 10)}
    imported = [file(json.dumps(essop.from_pandapower(net)))]
    for network, forecasts in ((saved, []), (saved, tables), (imported, tables)):
        job = assemble(*forecasts, network=network, **flags)
        assert powers(job) | powers(job, "generation") == {
            "load 0": [50, 50],
            "storage 0": [30, 30],
            "sgen 0": [80, 80],
        }
        assert powers(job, field="q_kvar")["load 0"] == [2, 2]
    assert "add SimBench's StorageProfile.csv" in refusal_of(assemble, *tables[:2], network=saved, **flags)
    assert "--forecast-day YYYY-MM-DD takes one" in " ".join(assemble(network=saved)["notes"])
    assert powers(assemble(halves("load", 2, 2), network=saved))["storage 0"] == [-100, -100]


@pytest.mark.parametrize(("first", "hours"), [("2026-03-27", 23), ("2026-10-23", 25)])
def test_a_season_gives_each_day_as_it_would_come_alone(first, hours, tmp_path, capsys):
    days = [str(date.fromisoformat(first) + timedelta(days=count)) for count in range(5)]
    start, bad = str(date.fromisoformat(first) - timedelta(days=6)), f"{days[3]} 12"
    texts = {
        "prices": lines("time (UTC),price", lambda n, t: f"{t},{'' if str(t).startswith(bad) else n}", 300, start),
        "forecast": lines("time (UTC),Works (kW)", "{t},{n}", 300, start),
        "typical": lines("time,solar", lambda n, t: f"{t:%R},{n / 100}"),
        "history": lines("time (UTC),L1 (kW)", lambda n, t: f"{t},{900 + n * n % 97}", 300, start),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    command = ["import", "job", "--network", SAMPLES / "buses.csv", SAMPLES / "branches.csv", "--curtail", "9"]
    command += ["--prices", tmp_path / "prices", "--forecast", tmp_path / "forecast", tmp_path / "typical"]
    command += ["--history", tmp_path / "history", "--forecast-from-history", "--timezone", "Europe/London"]
    command = [*map(str, command), "--day"]

    assert main([*command, days[0], "--last-day", days[-1], "--folder", str(tmp_path / "days")]) == 2
    said = capsys.readouterr()
    assert f"No job for {days[3]}: " in said.err and "Wrote 4 of 5 days" in said.err
    written = {path.stem: json.loads(path.read_text()) for path in sorted((tmp_path / "days").iterdir())}
    assert [len(job["prices"]["per_mwh"]) for job in written.values()] == [24, 24, hours, 24]
    for day, job in written.items():
        assert main([*command, day]) == 0
        assert json.loads(capsys.readouterr().out) == job
    assert main([*command, days[0], "--last-day", days[1]]) == 2
    assert main([*command, days[1], "--last-day", days[0], "--folder", str(tmp_path)]) == 2


def test_the_forecast_day_moves_on_with_the_days(tmp_path):
    (tmp_path / "p.csv").write_bytes(PRICES.data)
    (tmp_path / "f.csv").write_bytes(halves("Works", 100, 200, 300, 400, start="2019-03-01").data)
    command = f"import job --day 2026-06-10 --last-day 2026-06-11 --forecast-day 2019-03-01 --folder {tmp_path}"
    command += f" --prices {tmp_path}/p.csv --forecast {tmp_path}/f.csv --network"
    assert main([*command.split(), str(SAMPLES / "buses.csv"), str(SAMPLES / "branches.csv")]) == 0
    assert powers(json.loads((tmp_path / "2026-06-11.json").read_text()))["Works"] == [300, 400]
