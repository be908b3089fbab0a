"""A job's history from tables of past forecasts and measurements. Its days have two steps of 12 hours."""

import json
from datetime import date

import pytest

from solver_core.formats.assembly import assemble_job
from solver_core.formats.inputs import ReadOptions
from tests.formats.support import file, lines, refusal_of, sample

NETWORK = [file(sample("buses.csv")), file(sample("branches.csv"))]
PRICES = lines("time (UTC),price", "{t},50", 2, minutes=720)


def past(head, row, days=2, start="2026-06-08", name="past.csv"):
    return file(lines(f"time (UTC),{head}", "{t}," + row, 2 * days, start, 720), name)


def assemble(*history, devices=None, prices=PRICES, day=date(2026, 6, 10), **options):
    return assemble_job(NETWORK, file(prices), day, None, devices, ReadOptions(**options), history)


def rows(*history, **options):
    return assemble(*history, **options).job["uncertainty"]["history"]


@pytest.mark.parametrize(
    "files",
    [
        [past("Works forecast (kW),Works measured (MW)", "10{n},0.20{n}")],
        [past("Works,Works actual", "10{n},20{n}")],
        [past("bus,forecast_kw,measured_kw", "Works,10{n},20{n}")],
        [past("site,type,kW", "Works,forecast,10{n}\n{t},Works,actual,20{n}")],
        [past("Works", "20{n}", name="scada.csv"), past("Works", "10{n}", name="old_forecasts.csv")],
        [
            past("Works forecast,Works", "10{n},20{n}", days=1),
            file("time (UTC),Works forecast,Works\n2026-06-09 00:00,102,202\n2026-06-09 12:00,103,203"),
        ],
        [past("Works forecast,Works measured", "10{n},20{n}", days=4)],
    ],
    ids=["wide", "one bare", "long", "long with kinds", "two files", "a file a day", "with later days"],
)
def test_each_layout_gives_the_same_row(files):
    forecast_kw, measured_kw = [[100, 101], [102, 103]], [[200, 201], [202, 203]]
    assert rows(*files) == [
        {
            "buses": ["Works"],
            "kind": "loads",
            "first_day": "2026-06-08",
            "forecast_kw": forecast_kw,
            "measured_kw": measured_kw,
        }
    ]


def test_measurements_alone_get_a_forecast_from_earlier_days_and_gaps_are_null():
    text = past("Works (kW)", "{n}0", 6, "2026-06-04").data.decode().replace(",70\n", ",\n")
    imported = assemble(file(text), devices=file(json.dumps({"uncertainty": {"budget": 1, "deviation": "auto"}})))
    (row,) = imported.job["uncertainty"]["history"]
    assert row["measured_kw"] == [[60, None], [80, 90], [100, 110]]
    assert row["forecast_kw"] == [[20, 30], [40, 30], [60, pytest.approx((90 + 50 + 30) / 3)]]
    assert imported.job["uncertainty"]["deviation"] == "auto"
    assert "the mean of the same step on the last 3 measured days" in " ".join(imported.notes)


def test_a_feeder_head_stands_for_the_buses_beyond_it_less_what_is_measured_there():
    names = {"L1": (900, 1000), "Farm generation": (300, 250), "L3": (700, 800), "L4": (100, 150)}
    head = ",".join(f"{name} forecast (kW),{name} measured (kW)" for name in names)
    found = rows(past(head, ",".join(f"{a},{b}" for a, b in names.values())))
    assert {(row["kind"], *row["buses"]): (row["forecast_kw"][0][0], row["measured_kw"][0][0]) for row in found} == {
        ("generation", "Farm"): (300, 250),
        ("loads", "Farm", "Mühle"): (900 + 300, 1000 + 250),
        ("loads", "Depot"): (100, 150),
        ("loads", "Works"): (700 - 100, 800 - 150),
    }


def test_a_generator_with_no_meter_of_its_own_is_named():
    imported = assemble(past("L1 forecast,L1 measured", "900,1000"))
    assert [(row["kind"], row["buses"]) for row in imported.job["uncertainty"]["history"]] == [
        ("loads", ["Farm", "Mühle"])
    ]
    assert "'L1' also sees the generators at Farm" in " ".join(imported.notes)


def test_past_days_follow_the_wall_clock_across_a_clock_change():
    meter = lines("time (UTC),Works forecast (kW),Works (kWh)", "{t},1,{n}", 96, "2026-03-28", 30)
    prices = lines("time,price", "{t},50", start="2026-03-30")
    (row,) = rows(file(meter), prices=prices, day=date(2026, 3, 30), timezone="Europe/London")
    assert [day[:3] for day in row["measured_kw"]] == [[1, 5, 9], [97, None, 101]]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ([past("Works forecast", "700")], "a past forecast with no measurement"),
        ([past("Works", "700")], "or 4 days of measurements"),
        ([past("Works", "700", start="2026-06-10")], "days before 2026-06-10"),
        ([past("Works", "700"), past("Works", "800", name="b.csv")], "differs on 2026-06-08"),
        ([past("Grid", "700")], "no column is for a bus or feeder that has load"),
        ([file(lines("Time,Works", "{t:%R},700"))], "a history needs dates"),
    ],
)
def test_a_refusal_names_its_cause(files, cause):
    assert cause in refusal_of(assemble, *files)
