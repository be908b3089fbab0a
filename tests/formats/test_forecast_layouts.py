"""Forecasts in the layouts in which they are downloaded, laid on a summer day in London."""

import json
from datetime import date

import pytest

from solver_core.formats.assembly import assemble_job
from solver_core.formats.inputs import ReadOptions
from tests.formats.support import file, lines, refusal_of, sample, workbook

BUSES, BRANCHES = sample("buses.csv"), sample("branches.csv")
PRICES = lines("time,price (GBP/MWh)", "{t},{n}")
RAMP = [100 * n for n in range(24)]
SUN = [n / 100 for n in range(24)]
# London's midnight in UTC.
UTC = {"start": "2026-06-09 23:00"}


def assemble(*forecasts, prices=PRICES, buses=BUSES, day=date(2026, 6, 10), devices=None, **options):
    files = [each if hasattr(each, "data") else file(each, f"f{n}.csv") for n, each in enumerate(forecasts)]
    options = ReadOptions(**{"timezone": "Europe/London"} | options)
    return assemble_job([file(buses), file(BRANCHES)], file(prices, "p.csv"), day, files, devices, options)


def power(imported, bus, part="loads", field="p_kw"):
    forecast = imported.job["forecast"]
    (entry,) = (entry for entry in forecast[part] if entry["bus"] == bus)
    return (
        [entry[field] * share for share in forecast["profiles"][entry["profile"]]]
        if "profile" in entry
        else entry[field]
    )


def halves(head, row, **more):
    """Half hours, with w the hour's number."""
    return lines(head, lambda n, t: row.format(w=n // 2, t=t, k=n + 1), 48, minutes=30, **more)


WORKS = {
    "MW in a title": (lines("Feeder demand (MW)\ntime,Works", lambda n, t: f"{t},{n / 10}"), {}),
    "MW in a preamble": (lines("Site,Anytown\nUnits,MW\ntime,Works", lambda n, t: f"{t},{n / 10}"), {}),
    "MW beside a date": (lines("Demand in megawatts, 2026-06-10\ntime,Works", lambda n, t: f"{t},{n / 10}"), {}),
    "MW in a column": (lines("time,Works,unit", lambda n, t: f"{t},{n / 10},MW"), {}),
    "MW in a sheet's name": (
        workbook(**{"Load (MW)": [["time", "Works"], *([f"2026-06-10 {n}:00", n / 10] for n in range(24))]}),
        {},
    ),
    "MW by flag": (lines("time,Works", lambda n, t: f"{t},{n / 10}"), {"forecast_unit": "MW"}),
    "MW of one figure": (lines("A 5 MW feeder\nPeak (MW):,2.3\ntime,Works", "{t},{n}00"), {}),
    "MW after a total's date": (lines("Total demand,2026-06-10,MW\ntime,Works", lambda n, t: f"{t},{n / 10}"), {}),
    "MW before a version": (lines("Units: MW; version: 2\ntime,Works", lambda n, t: f"{t},{n / 10}"), {}),
    "MW of another table": (
        workbook(
            Loads=[["Bus", "P (MW)"], ["Works", 1]],
            Day=[["time", "Works"], *([f"2026-06-10 {n}:00", 100 * n] for n in range(24))],
        ),
        {},
    ),
    "codes of quality": (
        lines("time,Works,flag,state", lambda n, t: f"{t},{n}00,W,{'actual' if n < 9 else 'forecast'}"),
        {},
    ),
    "long, in two spellings": (lines("time,bus,kW", lambda n, t: f"{t},{'WORKS' if n % 2 else 'Works'},{n}00"), {}),
    "MW below the names": (lines(",Works\ntime,MW", lambda n, t: f"{t},{n / 10}"), {}),
    "MW in a second header": (lines("time,Works\n,load (MW)", lambda n, t: f"{t},{n / 10}"), {}),
    "MW in the corner": (lines("time (MW),Works", lambda n, t: f"{t},{n / 10}"), {}),
    "W in a legend": (lines("time,Works", "{t},{n}00000", foot="Works: metered power (W)"), {}),
    "kWh": (halves("time,Works (kWh)", "{t},{w}00"), {"factor": 2}),
    "MWh in a title": (halves("Energy in MWh\ntime,Works", "{t},{w}"), {"factor": 20}),
    "words first": (lines("time,Load Works [kW]", "{t},{n}00"), {}),
    "long": (lines("timestamp,substation,load_kw", "{t},Works,{n}00\n{t},Farm,1\n{t},Elsewhere,1"), {}),
    "long, with kinds": (lines("time,site,type,unit,value", "{t},Works,load,kW,{n}00\n{t},Works,PV,MW,1"), {}),
    "long, mapped": (lines("time,meter,kW", "{t},M1,{n}00\n{t},M2,0"), {"map": ["M1=Works", "M2=Works"]}),
    "long, summed": (
        lines("time,bus,phase,kW", "{t},Works,A,{n}00\n{t},Works,B,{n}00"),
        {"sum_over": ["phase"], "factor": 2},
    ),
    "long, chosen": (lines("time,bus,case,kW", "{t},Works,mid,{n}00\n{t},Works,high,1"), {"where": ["case=mid"]}),
    "nested JSON": (
        json.dumps(
            {
                "unit": "MW",
                "sites": [{"name": "Works", "data": [{"t": f"2026-06-10T{n:02}:00", "v": n / 10} for n in range(24)]}],
            }
        ),
        {},
    ),
    "smart meters": (
        lines(
            "secondary_substation_name,lv_feeder_id,device_count,total_consumption_active_import,"
            "data_collection_log_timestamp,insert_time",
            lambda n, t: "\n".join(f"Works,0{f},20,{25_000 * (n // 2)},{t:%FT%T}Z,2026-06-12T00:05Z" for f in (1, 2)),
            48,
            "2026-06-09 23:30",
            30,
        ),
        {},
    ),
    "a day in each row": (
        "Date,Site," + ",".join(f"{n:02}:00" for n in range(24)) + "\n2026-06-10,Works," + ",".join(map(str, RAMP)),
        {},
    ),
    "periods across": (
        "Site,Date,Unit,"
        + ",".join(f"HH{n + 1}" for n in range(48))
        + "\nWorks,10/06/2026,kWh,"
        + ",".join(str(n // 2 * 50) for n in range(48)),
        {},
    ),
    "times across": (
        "," + ",".join(f"2026-06-10 {n:02}:00" for n in range(24)) + "\nWorks (kW)," + ",".join(map(str, RAMP)),
        {},
    ),
    "settlement periods": (halves("Settlement Date,Settlement Period,Works", "2026-06-10,{k},{w}00"), {}),
    "typical day": (lines("Time,Works", "{t:%R},{n}00"), {}),
    "typical day, ending": (lines("Time,Works", "{e:%R},{n}00"), {}),
    "typical day, numbered": (halves("Period,Works", "{k},{w}00"), {}),
    "ending header": (lines("HH ending,Works", "{e},{n}00"), {}),
    "ending by flag": (lines("time,Works", "{e},{n}00"), {"period_ending": True}),
    "ending by name": (lines("time,Works", "{e},{n}00"), {"period_ending_in": ["f0.csv"]}),
    "no header": (lines("", "{t},{n}00,7"), {"map": ["2=Works"]}),
    "another year": (lines("time,Works", "{t},{n}00", start="2019-06-12"), {"forecast_day": date(2019, 6, 12)}),
    "a gap": (lines("time,Works", "{t},{n}00").replace(",500\n", ",\n"), {"interpolate_forecast": True}),
    "beside measurements": (lines("time,Works actual,Works forecast", "{t},,{n}00"), {}),
}


@pytest.mark.parametrize("layout", WORKS)
def test_each_layout_gives_the_same_load(layout):
    text, options = WORKS[layout]
    imported = assemble(text, **{name: value for name, value in options.items() if name != "factor"})
    assert power(imported, "Works") == pytest.approx([options.get("factor", 1) * kw for kw in RAMP])
    assert (imported.job["prices"]["per_mwh"], power(imported, "Depot")) == (list(range(24)), 150.25)


NINJA = "# Units: time in UTC, local_time in Europe/London, electricity in kW\ntime,"
SOLAR = {
    "weather beside it": (lines("time,solar,temperature", "{t},0.{n:02},14"), []),
    "zone in a comment": (lines(NINJA + "local_time,solar", "{t},{e},0.{n:02}", **UTC), []),
    "a plant of 1 kW": (lines(NINJA + "local_time,electricity", "{t},{e},0.{n:02}", **UTC), ["electricity=solar"]),
    "PVGIS": (
        lines("Latitude:\t50.5\n\ntime,P,T2m", "{t:%Y%m%d:%H}10,{n}0,9", **UTC, foot="\nP: PV power (W)\n(c) 2026"),
        ["P=solar"],
    ),
    "irradiance": (lines("time,G(i)", "{t:%Y%m%d:%H}10,{n}0", **UTC, foot="G(i): Irradiance (W/m2)"), ["G(i)=solar"]),
    "per cent in a title": (lines("Output (%)\ntime,solar", "{t},{n}"), []),
    "generation in a title": (lines("Generation forecast (kW)\ntime,Farm", lambda n, t: f"{t},{4 * n}"), []),
    "generation in a long table": (lines("time,bus,pv_kw", lambda n, t: f"{t},Farm,{4 * n}"), []),
    "generation among other kinds": (
        lines("time,bus,type,kW", lambda n, t: f"{t},Farm,Wind onshore,{4 * n}\n{t},Depot,Shops,1"),
        [],
    ),
    "a long table of profiles": (lines("time,profile,value", "{t},solar,0.{n:02}"), []),
    "Solcast": (
        json.dumps(
            {
                "forecasts": [
                    {"pv_estimate": 4 * n, "period_end": f"2026-06-10T{n:02}:00:00.0000000Z", "period": "PT60M"}
                    for n in range(24)
                ]
            }
        ),
        ["pv_estimate=Farm"],
    ),
}


@pytest.mark.parametrize("layout", SOLAR)
def test_each_layout_gives_the_same_generation_beside_a_file_of_loads(layout):
    text, mapped = SOLAR[layout]
    imported = assemble(lines("time,homes", "{t},0.5"), text, map=mapped)
    assert power(imported, "Farm", "generation") == pytest.approx([400 * share for share in SUN])
    assert power(imported, "Farm") == [160] * 24


def test_simbench_profiles_scale_each_power_apart():
    imported = assemble(lines("time;homes_qload;homes_pload;mills_pload", "{t:%d.%m.%Y %R};0.2;0.5;1"))
    assert (power(imported, "Farm"), power(imported, "Farm", field="q_kvar")) == ([160] * 24, [19.3] * 24)


def test_simbench_gives_one_name_to_a_load_profile_and_a_generation_profile():
    buses = BUSES.replace("solar", "homes")
    loads, plants = lines("time,homes_pload", "{t},0.5"), lines("time,homes", "{t},0.1")
    both = assemble(loads, plants, buses=buses)
    assert (power(both, "Farm"), power(both, "Farm", "generation")) == ([160] * 24, [40] * 24)
    assert power(assemble(loads, buses=buses), "Farm", "generation") == 400
    assert "both loads and generators follow 'homes'" in " ".join(assemble(plants, buses=buses).notes)


@pytest.mark.parametrize(
    ("text", "given", "cause", "advised", "kw"),
    [
        (lines("time,bus,load", "{t},Works,1.5"), {}, "has no unit", {"forecast_unit": "MW"}, 1500),
        (lines("time,bus,kW", "{t},Mill,7"), {}, "--map 'Mill=BUS'", {"map": ["Mill=Works"]}, 7),
        (lines("time,bus,industry", "{t},Works,2"), {}, "--map 'bus='", {"map": ["bus="]}, 1800),
        (lines("Demand (MW)\ntime,load", "{t},1.5"), {}, "gives it in mw", {"map": ["load=Works"]}, 1500),
        (lines("time,Works (MW)", "{t},1"), {"forecast_unit": "kW"}, "not kW as --forecast-unit says", {}, 1000),
        (lines("time,x (MW)", "{t},1"), {"map": ["x=Works (kW)"]}, "two different units", {"map": ["x=Works"]}, 1000),
        (lines("In MW\ntime,x", "{t},1"), {"map": ["x=Works (kW)"]}, "title says mw", {"map": ["x=Works"]}, 1000),
        (lines("kW or MW\ntime,Works", "{t},1"), {}, "names the units", {"forecast_unit": "MW"}, 1000),
        (lines("Solar Park\ntime,Works", "{t},7"), {}, "may be load or generation", {"map": ["*=load"]}, 7),
        (file(lines("time,Works", "{t},7"), "wind.csv"), {}, "has the word 'wind'", {"map": ["Works=Works load"]}, 7),
        (lines("time,Works", "{e},7"), {"interpolate_forecast": True}, "--period-ending", {"period_ending": True}, 7),
        (lines("time,Works,x", "{t},7,1"), {"map": ["x=Wroks"]}, "neither a bus nor a profile", {}, 7),
        (lines("time,Works", "{t},7"), {"map": ["y=Works"]}, "no file has such a column", {}, 7),
        (lines("time,bus,run,kW", "{t},Works,a,7\n{t},Works,b,8"), {}, "--where 'run=a'", {"where": ["run=a"]}, 7),
        (
            lines("time,bus,unit,value", "{t},Works,kW,7\n{t},Works,V,230"),
            {},
            "--where 'unit=",
            {"where": ["unit=kW"]},
            7,
        ),
        (lines("time,Works (V)", "{t},7"), {}, "but in 'V'", None, None),
    ],
)
def test_a_refusal_names_a_flag_that_works(text, given, cause, advised, kw):
    assert cause in refusal_of(assemble, text, **given)
    assert advised is None or power(assemble(text, **advised), "Works") == [kw] * 24


def test_assumptions_and_odd_sizes_are_noted():
    notes = " ".join(assemble(lines("time,Works,homes,rain", "{t},0.9,12,3")).notes)
    for part in (
        "kW or kvar was taken for column 'Works'",
        "0.9 kW against 900 kW",
        "homes reaches 12",
        "used: 'rain'",
    ):
        assert part in notes
    assert "out of scale" not in " ".join(assemble(lines("time,Works,homes", "{t},700,1.2")).notes)


def test_two_files_may_not_give_one_series():
    text = lines("time,Works", "{t},7")
    assert "column 'Works' of f0.csv and column 'Works' give the same series" in refusal_of(
        assemble, text, text.replace("00,", "00,1")
    )


def test_period_ending_goes_to_the_file_that_it_fits():
    imported = assemble(lines("time,Works", "{t},{n}00"), prices=lines("time,price", "{e},{n}"), period_ending=True)
    assert (imported.job["prices"]["per_mwh"], power(imported, "Works")) == (list(range(24)), RAMP)
    assert "--period-ending was not applied to f0.csv" in " ".join(imported.notes)


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", [0, *range(2, 24)]), ("2026-10-25", [0, 1, *range(1, 24)])])
def test_a_typical_day_follows_the_wall_clock(day, hours):
    prices = lines("date,hour,price", day + ",{k},1", len(hours))
    for text in (lines("Time,Works", "{t:%R},{n}00"), lines("Hour,Works", "{k},{n}00")):
        assert power(assemble(text, prices=prices, day=date.fromisoformat(day)), "Works") == [100 * n for n in hours]


def test_a_rating_stays_unless_the_forecast_exceeds_it():
    buses = BUSES.replace("generation_profile", "generation_profile,generation_rated_kw").replace("solar", "solar,450")
    for column, within, above in (("solar", 1.1, 1.2), ("Farm generation", 450, 451)):
        kept, dropped = (assemble(lines(f"time,{column}", f"{{t}},{value}"), buses=buses) for value in (within, above))
        assert [each.job["forecast"]["generation"][0].get("rated_kw") for each in (kept, dropped)] == [450, None]
        assert "generation at Farm (450 kW)" in " ".join(dropped.notes)


def test_a_bus_column_leaves_its_entry_in_its_shared_error():
    devices = file(
        json.dumps({"uncertainty": {"shared": [{"id": "shifts", "applies_to": ["industry"], "deviation": 0.1}]}})
    )
    loads = assemble(lines("time,Works", "{t},7"), devices=devices).job["forecast"]["loads"]
    assert [entry["bus"] for entry in loads if entry.get("group") == "industry"] == ["Works", "Depot"]
