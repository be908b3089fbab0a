"""Whole jobs: forecasts lined up with prices by their timestamps."""

import json
from datetime import date, datetime, timedelta

import pytest

from solver_core import example_job
from solver_core.formats.assembly import assemble_job
from solver_core.formats.inputs import ReadOptions
from solver_core.formats.networks import import_network
from tests.formats.support import SAVED_AS, file, less_notes, refusal_of, sample

NETWORK = [file(sample("buses.csv")), file(sample("branches.csv"))]
PRICES, FORECAST, DEVICES = sample("prices.csv"), sample("forecast.csv"), sample("devices.json")


def assemble(forecast=FORECAST, prices=PRICES, devices=DEVICES, network=NETWORK, day=date(2026, 1, 15), **options):
    return assemble_job(network, file(prices), day, file(forecast), file(devices), ReadOptions(**options))


def table(header, start, minutes, rows, suffix=""):
    first = datetime.fromisoformat(start)
    lines = [f"{first + timedelta(minutes=minutes * index):%F %R}{suffix},{row}" for index, row in enumerate(rows)]
    return "\n".join([header, *lines])


def test_profiles_scale_their_entries_and_a_bus_column_replaces_its_load():
    job = assemble().job
    assert job["forecast"]["profiles"]["solar"] == [0, 0, 0.3, 0.55, 0.05, 0]
    loads = {entry["bus"]: entry for entry in job["forecast"]["loads"]}
    assert loads["Farm"] == {"bus": "Farm", "p_kw": 320, "q_kvar": 96.5, "profile": "homes"}
    depot_kw = [60, 75.5, 140, 150, 110, 70]
    assert loads["Depot"] == {
        "bus": "Depot",
        "p_kw": depot_kw,
        "q_kvar": pytest.approx([p * 40 / 150.25 for p in depot_kw]),
        "group": "industry",
    }
    assert job["forecast"]["generation"] == [{"bus": "Farm", "p_kw": 400, "profile": "solar"}]
    assert job["uncertainty"] == {"budget": 2, "deviation": 0.1}


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_way_of_saving_changes_nothing(form):
    assert less_notes(assemble(SAVED_AS[form](FORECAST)).job) == less_notes(assemble().job)


@pytest.mark.parametrize(
    ("forecast", "expected"),
    [
        (table("time,load", "2026-01-14 20:00", 120, range(16)), [2.5, 4.5, 6.5, 8.5, 10.5, 12.5]),
        (table("time,load", "2026-01-15 00:00", 720, [1, 2]), [1, 1, 1, 2, 2, 2]),
        (table("time,load", "2026-01-14 23:00", 240, range(7)), [0.25, 1.25, 2.25, 3.25, 4.25, 5.25]),
        (table("time,load", "2026-01-15 05:30", 240, range(6), "+05:30"), [0, 1, 2, 3, 4, 5]),
        (table("time,load (%)", "2026-01-15 20:00", -240, range(0, 60, 10)), [0.5, 0.4, 0.3, 0.2, 0.1, 0]),
    ],
    ids=["finer", "coarser", "staggered", "other-offset", "newest-first"],
)
def test_rows_are_lined_up_by_time(forecast, expected):
    prices = PRICES.replace("time", "time (UTC)")
    assert assemble(forecast, prices).job["forecast"]["profiles"] == {"load": expected}


def test_a_forecast_with_no_zone_is_not_guessed_in_summer():
    prices = table("time,price", "2026-07-01 00:00", 240, range(6), "+01:00")
    forecast, day = table("time,load", "2026-06-30 23:00", 60, [hour / 10 for hour in range(26)]), date(2026, 7, 1)
    assert "may be local or UTC" in refusal_of(assemble, forecast, prices, day=day)
    local = assemble(forecast, prices, day=day, timezone="Europe/London")
    universal = assemble(forecast.replace("time", "time (UTC)"), prices, day=day)
    assert [found.job["forecast"]["profiles"]["load"][0] for found in (local, universal)] == [0.25, 0.15]


def test_the_repeated_hour_is_kept_apart():
    times = [f"2026-10-25 {hour:02}:00" for hour in (0, 1, *range(1, 24))]
    forecast = "time,Works\n" + "".join(f"{time},{index}\n" for index, time in enumerate(times))
    prices = table("time (UTC),price", "2026-10-24 22:00", 30, range(54))
    job = assemble(forecast, prices, day=date(2026, 10, 25), timezone="Europe/London").job
    assert job["prices"]["per_mwh"] == list(range(2, 52))
    assert job["forecast"]["loads"][0]["p_kw"] == [step // 2 for step in range(50)]


def test_bus_columns_name_their_part_and_unit():
    header = "time,bus farm generation (MW),Farm_p_kw,Farm Q [Mvar],load"
    forecast = assemble(table(header, "2026-01-15", 720, ["0.25,100,0.02,0.5"] * 2)).job["forecast"]
    assert forecast["generation"] == [{"bus": "Farm", "p_kw": [250] * 6, "group": "solar"}]
    assert forecast["loads"][0] == {"bus": "Farm", "p_kw": [100] * 6, "q_kvar": [20] * 6, "group": "homes"}
    assert {entry["profile"] for entry in forecast["loads"][1:]} == {"load"}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2026-01-15 08:00,0.7,0.3,1,140\n", "", "no forecast for 1 of the 6 steps of 2026-01-15: 08:00"),
        ("01-15", "01-14", "The table runs from 2026-01-14 00:00"),
        ("0.55", "", "row 5, column 'solar': the value is missing"),
        ("homes", "homs", "did you mean 'homes'?"),
        ("0.55", "550", "must hold multipliers"),
        ("solar", "solar (kW)", "must hold multipliers"),
        ("(kW)", "(V)", "is for bus 'Depot', but in 'V'"),
        ("(kW)", "(kvar)", "none of kW"),
        ("industry", "depot", "give the same series"),
    ],
)
def test_a_refusal_names_its_cause(old, new, cause):
    assert cause in refusal_of(assemble, FORECAST.replace(old, new))


def test_a_bus_column_replaces_a_load_and_a_fixed_one_beside_it():
    earlier = import_network(NETWORK).job_part()
    earlier["forecast"]["loads"].append({"bus": "Depot", "p_kw": 50, "deviation": 0})
    loads = assemble(table("time,Depot", "2026-01-15", 720, [60, 70]), network=[file(json.dumps(earlier))]).job[
        "forecast"
    ]["loads"]
    assert [(entry["p_kw"][0], "deviation" in entry) for entry in loads if entry["bus"] == "Depot"] == [(60, False)]


def test_an_old_row_is_not_held_across_a_gap():
    assert "no forecast for" in refusal_of(assemble, "time,load\n2026-01-08 00:00,1\n2026-01-15 20:00,1\n")


def test_what_no_column_covers_is_named():
    imported = assemble(table("time,homes", "2026-01-15", 720, [1, 1]))
    assert "load at Works, load at Depot, generation at Farm" in " ".join(imported.notes)


def test_devices_come_alone_in_a_list_or_with_other_fields():
    devices = json.loads(DEVICES)["devices"]
    assert [assemble(devices=json.dumps(form)).job["devices"] for form in (devices, devices[0])] == [devices] * 2
    assert "bus 'Barn' is not in" in refusal_of(assemble, devices=DEVICES.replace("Farm", "Barn"))


def test_the_network_may_be_an_earlier_import_or_a_job():
    forecast = table("time,load", "2026-01-15", 720, [0.5, 1])
    earlier = file(json.dumps(import_network(NETWORK).job_part()))
    assert assemble(forecast, network=[earlier]).job == assemble(forecast).job
    assert assemble(network=[earlier]).job == assemble().job
    yesterday = example_job("two-feeder")
    profiles = yesterday["forecast"]["profiles"]
    forecast = table(",".join(["time", *profiles]), "2026-01-15", 720, [",".join("1" * len(profiles))] * 2)
    job = assemble(forecast, network=[file(json.dumps(yesterday))], devices="{}").job
    assert (job["devices"], job["forecast"]["loads"]) == (yesterday["devices"], yesterday["forecast"]["loads"])
    assert job["forecast"]["profiles"] == {name: [1] * 6 for name in profiles}
    del yesterday["network"]["buses"][0]["vn_kv"]
    assert "network.buses[0].vn_kv" in refusal_of(
        assemble, forecast, network=[file(json.dumps(yesterday))], devices="{}"
    )
