"""Caps, flexibility, a regulated busbar, their costs and the risk, in the CSV, in SQL and in the terminal."""

import csv
import io
import json

import pytest
from alembic import command

from app.cli import main
from app.http.intake import read_submission
from app.settings import Settings
from app.store import claims, jobs, schema
from app.store.keys import Caller
from app.store.outcomes import Outcome
from app.terminal import print_error, print_outcome
from solver_core import InfeasibleError, InvalidJobError, parse_job, run, solve
from solver_core.formats.schedule_csv import read_schedule_csv, schedule_csv
from tests.service.support import job_with_levers, overloaded_job, small_job

COSTS = ("curtailment", "flexibility", "starts", "wear")
BAND = ("lowest_pu", "highest_pu", "tap_ratio", "lowest_tap_ratio", "highest_tap_ratio")
TABLES = ("curtailment_schedules", "flexibility_schedules", "busbar_bands", "costs")


@pytest.fixture(scope="module")
def result():
    result = solve(job_with_levers())
    assert all(getattr(result.cost, name) > 0 for name in COSTS)
    assert {cap is None for cap in result.curtailment[0].cap_kw} == {True, False}
    return result


def columns_of(result):
    headers, *rows = csv.reader(io.StringIO(schedule_csv(result).decode()))
    return dict(zip(headers, zip(*rows, strict=True), strict=True))


def test_the_csv_adds_its_columns_after_those_of_a_plain_job(result):
    plain, columns = list(columns_of(solve(small_job()))), columns_of(result)
    assert len(plain) == 16 and list(columns)[:16] == plain
    (caps,), (offer,), (busbar,) = result.curtailment, result.flexibility, result.headroom.busbars
    totals = {f"cost.{name}": getattr(result.cost, name) for name in COSTS}
    totals |= {f"curtailed.{name}": kwh for name, kwh in result.curtailed_energy}
    expected = {
        "'=sun.curtailment.cap_kw": caps.cap_kw,
        "'=sun.curtailment.curtailed_kw": caps.curtailed_kw,
        "cold store.flexibility.kw": offer.kw,
        **{f"primary.busbar.{name}": getattr(busbar, name) for name in BAND},
        **{f"horizon.{name}": [total, *[None] * 5] for name, total in totals.items()},
    }
    assert list(columns)[16:] == list(expected)
    for name, values in expected.items():
        assert [float(cell) if cell else None for cell in columns[name]] == pytest.approx(values, abs=1e-6), name


def test_sql_holds_them_whether_a_worker_or_the_migration_wrote_the_rows(empty, result):
    store, sql = empty.migrate().store, empty.sql
    jobs.submit(store, Caller(1, 1), read_submission(json.dumps(job_with_levers()).encode(), Settings()), None, 1)
    claim = claims.claim_next(store, "day-ahead", 60).claim
    assert claims.finish(store, claim, Outcome("succeeded", result.model_dump_json()), [])

    (caps,), (offer,), (busbar,) = result.curtailment, result.flexibility, result.headroom.busbars
    assert sql("SELECT generator_id, bus, cap_kw, curtailed_kw FROM curtailment_schedules ORDER BY starts_at") == [
        ("=sun", "farm", *step) for step in zip(caps.cap_kw, caps.curtailed_kw, strict=True)
    ]
    assert sql("SELECT offer_id, bus, kw FROM flexibility_schedules ORDER BY step") == [
        ("cold store", "town", kw) for kw in offer.kw
    ]
    assert sql(f"SELECT bus, {', '.join(BAND)} FROM busbar_bands ORDER BY step") == [
        ("primary", *step) for step in zip(*(getattr(busbar, name) for name in BAND), strict=True)
    ]
    cost, energy = result.cost.model_dump(), result.curtailed_energy
    assert sql(f"SELECT currency, {', '.join(cost)}, curtailed_kwh, curtailed_without_devices_kwh FROM costs") == [
        ("GBP", *cost.values(), energy.with_devices_kwh, energy.without_devices_kwh)
    ]

    def contents():
        return {table: sql(f"SELECT * FROM {table} ORDER BY 2, 3") for table in TABLES}

    by_the_worker = contents()
    # Later migrations add to these.
    by_the_worker["costs"] = [row[:-4] for row in by_the_worker["costs"]]
    with store.write() as connection:
        for table in TABLES:
            connection.exec_driver_sql(f"DROP TABLE {table}")
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '0002'")
    command.upgrade(schema.alembic_config(store), "0003")
    assert contents() == by_the_worker
    with store.engine.begin() as connection:
        connection.exec_driver_sql("DELETE FROM jobs")
    assert not any(contents().values())


def test_the_summary_shows_the_band_each_cost_and_the_energy_curtailed(result, capsys):
    print_outcome(result)
    shown, energy = capsys.readouterr().out, result.curtailed_energy
    assert all(f"{name} {getattr(result.cost, name):.2f}" in shown for name in COSTS)
    assert "primary: held within 1.0150 to 1.0250 pu" in shown and "Value of the devices" in shown
    assert (
        f"{energy.with_devices_kwh:.1f} kWh of the forecast; with no device, {energy.without_devices_kwh:.1f}" in shown
    )


HISTORY = [{"buses": ["town"], "forecast_kw": [[100] * 6] * 30, "measured_kw": [[101] * 5 + [None]] * 30}]


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        ({}, ["20 random days", "each bus errs by itself", "% if the buses' errors are", "a correlation of 0.3"]),
        ({"shared": [{"id": "cold", "applies_to": "loads", "deviation": 0.01}]}, ["20 random days", "shared errors"]),
        ({"history": HISTORY}, ["30 past days", "each past day's errors", "lacks 30 readings"]),
        (
            {"history": [HISTORY[0] | {name: HISTORY[0][name] * 4 for name in ("forecast_kw", "measured_kw")}]},
            ["120 past days", "% of the last 90 days"],
        ),
    ],
    ids=["independent", "shared", "history", "long history"],
)
def test_the_summary_says_what_each_risk_assumes(capsys, errors, words):
    job = small_job()
    job["uncertainty"] |= errors
    print_outcome(solve(job))
    shown = capsys.readouterr().out
    assert all(word in shown for word in words), shown
    assert ("if the buses' errors are correlated" in shown) == (not errors)


def test_a_broken_limit_is_shown_with_what_would_clear_it(capsys):
    with pytest.raises(InfeasibleError) as failure:
        solve(overloaded_job())
    print_error(failure.value.error)
    relief = failure.value.error.violations[0].relief
    worst = next(line for line in capsys.readouterr().err.splitlines() if line.startswith("town-cable"))
    kw, words = worst.split()[-6], " ".join(worst.split()[-5:])
    assert relief.kw <= float(kw) < relief.kw + 0.1 and words == f"kW less demand at {relief.bus}"


@pytest.mark.parametrize("has_device", [True, False], ids=["with a device", "with none"])
def test_an_evaluation_takes_a_results_caps_and_flexibility(result, tmp_path, has_device):
    job = job_with_levers() | ({} if has_device else {"devices": []})
    schedule = (result if has_device else solve(job)).model_dump(mode="json")
    (tmp_path / "job.json").write_text(json.dumps(job))

    def exit_code(given):
        (tmp_path / "result.json").write_text(json.dumps(given))
        return main(["study", "evaluate", str(tmp_path / "job.json"), str(tmp_path / "result.json")])

    assert exit_code(schedule) == exit_code({"result": schedule}) == 0
    assert exit_code(schedule | {"curtailment": []}) == exit_code(schedule | {"flexibility": []}) == 3


def test_an_evaluation_takes_the_schedules_csv(result, essop, tmp_path):
    job, table = tmp_path / "job.json", tmp_path / "schedule.csv"
    job.write_text(json.dumps(job_with_levers()))
    table.write_bytes(schedule_csv(result))
    done = essop("study", "evaluate", job, table, "-o", tmp_path / "found.json")
    found = json.loads((tmp_path / "found.json").read_text())
    assert done.returncode == 0 and found["proved"]
    assert found["cost"]["total"] == pytest.approx(result.cost.total, abs=1e-4)

    without_caps = schedule_csv(result.model_copy(update={"curtailment": []}))
    given = read_schedule_csv(without_caps, "schedule.csv", parse_job(job_with_levers()))
    assert not run(job_with_levers() | {"study": {"kind": "evaluation", **given}}).safe


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("step,", "start,", "holds no schedule"),
        ("terminal_0.q_kvar", "terminal_0.q", "has no column 'es-sop.terminal_0.q_kvar'"),
        ("cold store.", "cold stor.", "'cold stor.flexibility.kw' is no set-point of this job"),
        ("terminal_1.p_kw", "terminal_0.p_kw", "twice"),
        ("\n2,", "\n3,", "has step '3' where step 2 belongs"),
        ("\n2,", "\n2,,", "step 2 has 31 cells for 30 columns"),
        ("T16:00:00Z,1,", "T16:00:00Z,yes,", "must be 0 or 1 in step 4, not 'yes'"),
        ("T16:00:00Z,1,", "T16:00:00Z,1,nan", "'es-sop.terminal_0.p_kw' must be a number in step 4"),
    ],
)
def test_a_csv_that_is_not_the_jobs_schedule_is_refused(result, old, new, words):
    text = schedule_csv(result).decode()
    assert old in text
    with pytest.raises(InvalidJobError, match=words):
        read_schedule_csv(text.replace(old, new).encode(), "schedule.csv", parse_job(job_with_levers()))
