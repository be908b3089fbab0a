"""Meter data as it is exported. Each form must give the powers that it was made from, or name the way to them."""

import json
import math
from datetime import date, datetime, timedelta

import pytest

from solver_core.formats.assembly import assemble_job
from solver_core.formats.inputs import ReadOptions
from tests.formats.support import advice_in, file, lines, refusal_of, sample

NETWORK = [file(sample("buses.csv"), "buses.csv"), file(sample("branches.csv"), "branches.csv")]
PRICES = file(lines("time (UTC),price (GBP/MWh)", "{t},50"), "p.csv")
DAY, MIDNIGHT, HOUR = date(2026, 6, 10), datetime(2026, 6, 10), timedelta(hours=1)
KW = [400 + 37 * (7 * hour % 11) for hour in range(24)]


def assemble(*texts, history=(), **options):
    forecasts = [each if hasattr(each, "data") else file(each, f"f{n}.csv") for n, each in enumerate(texts)]
    return assemble_job(NETWORK, PRICES, DAY, forecasts, None, ReadOptions(**options), history)


def works(*texts, **options):
    return next(
        entry["p_kw"] for entry in assemble(*texts, **options).job["forecast"]["loads"] if entry["bus"] == "Works"
    )


def notes(*texts, **options):
    return " ".join(assemble(*texts, **options).job["notes"])


def hourly(head, row=lambda n, t: f"{t},{KW[n % 24]}", count=24, start=MIDNIGHT):
    return lines(f"time (UTC),{head}", row, count, str(start))


def total(hours):
    return sum(KW[hour % 24] for hour in range(hours))


def registers(n, t):
    return f"{t},{'day' if 7 <= n < 22 else 'night'},{KW[n]}"


def on_change(n, t):
    """Uneven times, whose mean over the hour is KW."""
    minutes = (10, 15, 35, 45)[n % 4]
    return f"{t},{KW[n] + 60 - minutes}\n{t + timedelta(minutes=minutes)},{KW[n] - minutes}"


def nem12(channel="E1,N1,M1,kWh", quality="A", more=""):
    days = [",".join(str(KW[(half // 2 - 10) % 24] / 2) for half in range(48))] * 2
    records = [f"300,2026061{n},{values},{quality},,,20260612030000,{more}" for n, values in enumerate(days)]
    return "\n".join(["100,NEM12,202606120400,MDP,RET", f"200,NMI1,E1,1,{channel},30,", *records, "900"])


YESTERDAY = MIDNIGHT - 24 * HOUR
AMPERES = math.sqrt(3) * 11 * 900 / math.hypot(900, 300)
FORMS = {
    "a register": ([hourly("Works cumulative (kWh)", lambda n, t: f"{t},{1e6 + total(n)}", 25)], {}),
    "a register in MWh": ([hourly("Works counter (MWh)", lambda n, t: f"{t},{77 + total(n) / 1e3}", 25)], {}),
    "a register at each end": (
        [lines("period end (UTC),Works cumulative (kWh)", lambda n, t: f"{t},{5e4 + total(n)}", 25)],
        {},
    ),
    "a day's total with its own step": (
        [hourly("today_kwh", lambda n, t: f"{t},{total(n % 24 + 1)}", 72, YESTERDAY)],
        {"map": ["today_kwh=Works"]},
    ),
    "a day's total that midnight closes": (
        [hourly("today_kwh", lambda n, t: f"{t},{total((n - 1) % 24 + 1)}", 72, YESTERDAY)],
        {"map": ["today_kwh=Works"]},
    ),
    "a register that was once corrected": (
        [hourly("Works cumulative (kWh)", lambda n, t: f"{t},{1e6 + total(n) - 900 * (n > 5)}", 49, YESTERDAY)],
        {},
    ),
    "day and night rows": ([hourly("register,kWh", registers)], {"map": ["day=Works", "night=Works"]}),
    "day and night columns": (
        [hourly("T1 (kWh),T2 (kWh)", lambda n, t: f"{t},{KW[n]}," if 7 <= n < 22 else f"{t},,{KW[n]}")],
        {"map": ["T1=Works", "T2=Works"]},
    ),
    "registers beside a second meter": (
        [hourly("register,kWh", lambda n, t: f"{t},{'day' if n > 6 else 'night'},{KW[n] - 50}\n{t},annex,50")],
        {"map": ["day=Works", "night=Works", "annex=Works"]},
    ),
    "on change": ([hourly("Works (kW)", on_change)], {}),
    "a second late": ([hourly("Works (kW)", lambda n, t: f"{t + timedelta(seconds=1)},{KW[n]}")], {}),
    "seconds either way": ([hourly("Works (kWh)", lambda n, t: f"{t + timedelta(seconds=n % 5 - 2)},{KW[n]}")], {}),
    "overlapping in one file": (
        [
            hourly("Works (kW)", count=15)
            + hourly("Works (kW)", lambda n, t: f"{t},{KW[t.hour]}", 14, MIDNIGHT + 10 * HOUR)
        ],
        {},
    ),
    "overlapping files": (
        [hourly("P (kW)", count=15), hourly("P (kW)", lambda n, t: f"{t},{KW[t.hour]}", 14, MIDNIGHT + 10 * HOUR)],
        {"map": ["P=Works"]},
    ),
    "twin plants": ([hourly("P (kW)", lambda n, t: f"{t},{KW[n] / 2}")] * 2, {"map": ["P=Works"]}),
    "steps of two lengths": (
        [
            hourly(
                "Works (kWh)", lambda n, t: f"{t},{KW[n]}" if n > 5 else f"{t},{KW[n] / 2}\n{t + HOUR / 2},{KW[n] / 2}"
            )
        ],
        {},
    ),
    "amperes": ([hourly("Works current (A)", lambda n, t: f"{t},{KW[n] / AMPERES}")], {}),
    "amperes in lower case": ([hourly("works (a)", lambda n, t: f"{t},{KW[n] / AMPERES}")], {}),
    "NEM12 from a spreadsheet": (["sep=,\n" + nem12().replace("\n300,", "\n300.0,")], {"map": ["NMI1=Works"]}),
    "amperes by a flag": ([hourly("Works", lambda n, t: f"{t},{KW[n] / AMPERES}")], {"forecast_unit": "A"}),
    "MVA": ([hourly("Works (MVA)", lambda n, t: f"{t},{KW[n] / 900 * math.hypot(0.9, 0.3)}")], {}),
    "demand as negative": ([hourly("P (kW)", lambda n, t: f"{t},{-KW[n]}")], {"map": ["P=Works negated"]}),
    "named by its file": ([file(hourly("value"), "data/Works_2026-06.csv")], {}),
    "mapped by its file": ([hourly("value")], {"map": ["f0.csv=Works"]}),
    "mapped by file and column": (
        [hourly("P (kW)"), hourly("P (kW)", "{t},9")],
        {"map": ["f0.csv:P=Works", "P=Depot"]},
    ),
    "NEM12": ([nem12()], {"map": ["NMI1=Works"]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_powers(form):
    texts, options = FORMS[form]
    assert works(*texts, **options) == pytest.approx(KW)


@pytest.mark.parametrize(
    ("text", "given", "position"),
    [
        (hourly("Works (kWh)", lambda n, t: f"{t},{2e5 + total(n)}", 25), {}, 0),
        (hourly("P", lambda n, t: f"{t},{200 + total(n) / 1e3}", 25), {"map": ["f0.csv:P=Works (MWh)"]}, 0),
        (file(hourly("kWh", lambda n, t: f"{t},{2e5 + total(n)}", 25), "Works.csv"), {}, 0),
        (hourly("Works cumulative (kWh)"), {}, 0),
        (hourly("demand_MW", lambda n, t: f"{t},{KW[n] / 1e3}"), {}, 0),
        (hourly("value"), {}, 0),
        (hourly("site,a (MW),b (MW)", lambda n, t: f"{t},Works,{KW[n] / 1e3},1"), {}, 0),
        (nem12(), {}, 0),
    ],
    ids=[
        "an unnamed register",
        "a mapped register",
        "a file's register",
        "a misnamed step",
        "no bus",
        "a bare value",
        "two values",
        "NEM12",
    ],
)
def test_following_the_advice_gives_the_same_powers(text, given, position):
    advised = advice_in(refusal_of(assemble, text, **given), position, BUS="Works")
    assert works(text, **given | advised) == pytest.approx(KW)


def test_a_log_of_changes_on_round_times_needs_its_flag():
    text = "time (UTC),Works (kW)\n" + "".join(f"2026-06-10 {hour:02}:00,{hour}00\n" for hour in (0, 1, 2, 3, 4, 9))
    advised = advice_in(refusal_of(assemble, text), -1)
    assert works(text, **advised) == [0, 100, 200, 300] + [400] * 5 + [900] * 15


def test_rows_missing_at_random_are_not_taken_for_a_log_of_changes():
    rows = hourly("Works (kW)").splitlines()
    for missing in ((3,), (3, 5, 7), (2, 3, 6, 9, 10, 11, 15, 18, 20)):
        text = "\n".join(row for n, row in enumerate(rows) if n not in missing)
        assert f"no forecast for {len(missing)} of the 24 steps" in refusal_of(assemble, text)


def test_a_register_that_falls_leaves_a_gap_and_no_spike():
    text = hourly("Works cumulative (kWh)", lambda n, t: f"{t},{0 if n == 9 else 1e6 + total(n)}", 25)
    assert "the value is missing" in refusal_of(assemble, text)
    filled = works(text, interpolate_forecast=True)
    assert filled[:8] + filled[10:] == pytest.approx(KW[:8] + KW[10:]) and max(filled) <= max(KW)


def test_overlapping_exports_that_differ_are_never_added():
    later = hourly("P (kW)", lambda n, t: f"{t},{KW[t.hour] + (n == 1)}", 14, MIDNIGHT + 10 * HOUR)
    assert "differs on 2026-06-10" in refusal_of(assemble, hourly("P (kW)", count=15), later, map=["P=Works"])
    assert "are both for 2026-06-10 11:00" in refusal_of(assemble, hourly("P (kW)", count=15) + later, map=["P=Works"])


def test_a_current_has_no_direction():
    text = hourly("L1 (A)", "{t},50")
    loads = assemble(text, **advice_in(refusal_of(assemble, text))).job["forecast"]["loads"]
    expected_kw = math.sqrt(3) * 11 * 50 * 1570.5 / math.hypot(1570.5, 506.5)
    assert loads[0]["p_kw"][0] + loads[1]["p_kw"][0] - 400 == pytest.approx(expected_kw)


def test_a_plant_with_its_export_negative_is_named():
    text = hourly("Farm generation (kW)", lambda n, t: f"{t},{-300 if 8 < n < 16 else 2}")
    assert "generation at Farm is negative but for a trickle" in notes(text)
    assert "the network has no generation at Works" in notes(hourly("load_kw"), map=["load_kw=Works generation"])


def past(head, cells, name="past.csv"):
    """Two days, with `cells` in place of the measurement of the sixth hour."""
    rows = lambda n, t: f"{t},{KW[n % 24]},{cells[1] if n == 5 else cells[0].format(KW[n % 24])}"  # noqa: E731
    return file(hourly(f"Works forecast (kW),Works measured (kW){head}", rows, 48, MIDNIGHT - 48 * HOUR), name)


@pytest.mark.parametrize(
    ("head", "usual", "odd", "read"),
    [
        (",Quality", "{},Good", "0,Bad", None),
        (",Status", "{},OK", "0,Comm Failure", None),
        (",quality code", "{},192", "0,24", None),
        (",valid", "{},true", "0,false", None),
        (",Works quality,Depot quality", "{},Good,Good", "7,Good,Bad", 7),
        (",Quality", "{},A", "7,E", 7),
        ("", "{}", "I/O Timeout", None),
        ("", "{}", "[-11059] No Good Data For Calculation", None),
        ("", "{}", "#VALUE!", None),
        *(("", "{}", mark, None) for mark in ("-9999", "999999", "-999.9", "32767", "3.4e38", "-999")),
        ("", "{}", "999", 999),
    ],
)
def test_a_lost_reading_is_null_and_named(head, usual, odd, read):
    job = assemble(history=[past(head, (usual, odd))]).job
    (row,) = job["uncertainty"]["history"]
    assert row["measured_kw"] == [[*KW[:5], read, *KW[6:]], KW] and row["forecast_kw"] == [KW, KW]
    assert ("counts as missing in row 7" in " ".join(job["notes"])) == (read is None)
    assert ("--where 'Quality=A'" in " ".join(job["notes"])) == (odd == "7,E")


def test_a_mistyped_number_is_a_fault_and_no_gap():
    assert "row 7, column 'Works measured (kW)': '4O0' is not" in refusal_of(
        assemble, history=[past("", ("{}", "4O0"))]
    )
    assert "a 300 record of NEM12" in refusal_of(assemble, nem12().replace(",30,", ",15,"))
    assert "is missing" in refusal_of(assemble, nem12(quality="V", more="\n400,30,31,N,,"), map=["NMI1=Works"])


@pytest.mark.parametrize(
    ("cell", "doubt"), [("0.{}", "is nearly 0"), ("-{}", "is negative"), ("{}000", "is far too large")]
)
def test_a_meter_that_would_hide_the_risk_is_named(cell, doubt):
    assert f"{doubt} on 2 of 2 days" in notes(history=[past("", (cell, cell.format(KW[5])))])
    assert "Check the meter" not in notes(history=[past("", ("{}", "1"))])


def open_meteo(offset_s, column="shortwave_radiation"):
    times = [f"{YESTERDAY + n * HOUR:%Y-%m-%dT%H:%M}" for n in range(72)]
    values = [800 * (n % 24 == 12) for n in range(72)]
    head = {"utc_offset_seconds": offset_s, "timezone": "Europe/Berlin", "timezone_abbreviation": "GMT+1"}
    as_json = head | {"hourly_units": {"time": "iso8601", column: "W/m²"}, "hourly": {"time": times, column: values}}
    as_csv = f"latitude,longitude,elevation,{','.join(head)}\n52.5,13.4,38.0,{','.join(map(str, head.values()))}\n\n"
    as_csv += f"time,{column} (W/m²)\n" + "\n".join(map("{},{}".format, times, values))
    return json.dumps(as_json), as_csv


@pytest.mark.parametrize(("column", "peak"), [("shortwave_radiation", 10), ("shortwave_radiation_instant", 11)])
def test_open_meteo_keeps_one_offset_and_ends_its_means(column, peak):
    for text in open_meteo(3600, column):
        shares = assemble(text, map=[f"{column}=solar"]).job["forecast"]["profiles"]["solar"]
        assert shares == [0.8 * (step == peak) for step in range(24)]


@pytest.mark.parametrize(("column", "kw"), [("pv_power_advanced", 320), ("pv_power_rooftop", 0.32)])
def test_solcast_has_a_unit_for_each_model(column, kw):
    records = [{column: 0.32, "period_end": f"{MIDNIGHT + n * HOUR}Z", "period": "PT60M"} for n in range(1, 25)]
    job = assemble(json.dumps({"forecasts": records}), map=[f"{column}=Farm generation"]).job
    assert job["forecast"]["generation"][0]["p_kw"] == [kw] * 24
