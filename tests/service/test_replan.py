"""Planning again during the day, from Python and from the command line."""

import copy
import json
from datetime import UTC, datetime, timedelta
from typing import get_args, get_origin
from zoneinfo import ZoneInfo

import pytest
from pydantic import BaseModel

from essop import InvalidJobError, Job, parse_job, replan, run, solve
from essop.series import series_fields
from tests.service.support import job_with_levers, small_job

LONDON = ZoneInfo("Europe/London")
# Lists of numbers that do not run over the steps, as `Model.field`.
NOT_SERIES = {
    *(f"Impedance.{name}" for name in ("r_ohm", "x_ohm")),
    *(f"Wires.{name}" for name in ("r_ohm", "x_ohm", "b_us", "g_us", "conductors", "to_conductors")),
    *(f"{model}.{name}" for model in ("Admittance", "WindingAdmittance") for name in ("g_s", "b_s", "conductors")),
    "WindingAdmittance.lv_conductors",
    "Source.phases",
    "PowerForecast.phases",
}


def rising(first, by, steps=6):
    return [first + by * step for step in range(steps)]


def job_with_every_series():
    """Six steps, and no other list of numbers has six items."""
    job = job_with_levers()
    network, forecast, (device,) = job["network"], job["forecast"], job["devices"]
    network["sources"][0]["v_pu"] = rising(1, 0.001)
    network["branches"][0]["max_current_a"] = rising(95, 1)
    network["transformers"][0]["max_loading_percent"] = rising(100, 1)
    network["transformers"][0]["regulation"]["target_pu"] = rising(1.02, 0.0005)
    device["terminals"][1]["available"] = [True, False, True, True, True, True]
    device["storage"]["reserve_kwh"] = rising(100, 5)
    ranges = {"deviation": rising(0.02, 0.001), "deviation_up": rising(0.03, 0.001), "deviation_down": rising(0, 0.01)}
    forecast["loads"].append({"bus": "town", "p_kw": rising(10, 1), "q_kvar": rising(2, 1), **ranges})
    forecast["generation"][0]["curtailment"]["price_per_mwh"] = rising(200, 1)
    job["flexibility"][0] |= {"max_kw": rising(900, 10), "price_per_mwh": rising(300, 1)}
    days = {"forecast_kw": [rising(900, 1)] * 2, "measured_kw": [rising(901, 1), [*rising(899, 1, 5), None]]}
    job["uncertainty"] = {
        "budget": [0, 1, 1, 2, 1, 0],
        "deviation": rising(0.05, 0.001),
        "shared": [{"id": "cold", "applies_to": ["homes"], **ranges}],
        "history": [{"buses": ["town"], **days}],
    }
    return job


def lists_of_numbers(data, path=""):
    if isinstance(data, list) and data and all(isinstance(item, int | float | None) for item in data):
        yield path, data
    elif isinstance(data, list | dict):
        for key, item in data.items() if isinstance(data, dict) else enumerate(data):
            yield from lists_of_numbers(item, f"{path}.{key}")


def refusal(*arguments, **options):
    with pytest.raises(InvalidJobError) as refused:
        replan(*arguments, **options)
    return str(refused.value)


@pytest.fixture(scope="module")
def morning():
    job = small_job(risk_samples=0)
    return job, solve(job)


def test_every_series_is_cut_and_the_rest_of_the_day_solves():
    job = job_with_every_series()
    result, untouched = solve(job), copy.deepcopy(job)
    rest = replan(job, result, at=result.timestamps[2] + timedelta(minutes=7), soc_kwh={"es-sop": 333})
    assert job == untouched
    series = dict(lists_of_numbers(job))
    assert len(series) > 25
    assert dict(lists_of_numbers(json.loads(json.dumps(rest)))) == {path: v[2:] for path, v in series.items()}
    was_on = [terminal.on[1] for terminal in result.devices[0].terminals]
    assert [terminal["initially_on"] for terminal in rest["devices"][0]["terminals"]] == was_on

    afternoon = solve(rest)
    assert afternoon.bounds.proved and afternoon.timestamps == result.timestamps[2:]
    planned, replanned = (plan.devices[0].storage.soc_kwh for plan in (result, afternoon))
    assert (replanned[0], replanned[-1]) == pytest.approx((333, planned[-1]))
    assert rest["name"] == job["name"] and rest["devices"][0]["storage"]["soc_final_nearest"] is True


def test_each_list_of_numbers_in_the_schema_is_a_series_or_known_not_to_be():
    def types_in(annotation):
        yield annotation
        for argument in get_args(annotation):
            yield from types_in(argument)

    models, found = [Job], {}
    for model in models:
        for name, field in model.model_fields.items():
            if name == "study":
                continue
            types = list(types_in(field.annotation))
            models += [t for t in types if isinstance(t, type) and issubclass(t, BaseModel) and t not in models]
            items = [item for t in types if get_origin(t) is list for item in types_in(t)]
            has_numbers = any(item is scalar for item in items for scalar in (float, int, bool))
            if has_numbers or name in series_fields(model):
                found[f"{model.__name__}.{name}"] = has_numbers and name in series_fields(model)
    assert len(found) > 20
    undecided = {name for name, is_series in found.items() if not is_series} ^ NOT_SERIES
    assert not undecided, "list it in NOT_SERIES, or in essop/series.py if it has a value for each step"


def test_with_no_measurement_the_rest_of_the_old_plan_is_still_safe(morning):
    job, result = morning
    rest = replan(job, result, at=result.timestamps[3])
    assert rest["devices"][0]["storage"]["soc_initial_kwh"] == result.devices[0].storage.soc_kwh[3]
    assert rest["notes"] == ["Planned again with no measured charge for es-sop: it is taken to be as planned."]
    kept = json.loads(result.devices[0].model_dump_json())
    for part in (*kept["terminals"], kept["storage"]):
        part |= {name: values[3:] for name, values in part.items() if isinstance(values, list)}
    evaluation = run(rest | {"study": {"kind": "evaluation", "devices": [kept]}})
    assert evaluation.safe
    assert replan(rest, solve(rest), result.timestamps[4], {"es-sop": 300})["notes"] == []


@pytest.mark.parametrize(
    ("day", "hours", "at", "step"),
    [
        ("2026-03-29", 23, datetime(2026, 3, 29, 12, tzinfo=LONDON), 11),
        ("2026-10-25", 25, datetime(2026, 10, 25, 12, tzinfo=LONDON), 13),
        ("2026-10-25", 25, datetime(2026, 10, 25, 1, 30, tzinfo=LONDON), 1),
        ("2026-10-25", 25, datetime(2026, 10, 25, 1, 30, fold=1, tzinfo=LONDON), 2),
        ("2026-10-25", 25, "2026-10-25T23:59:59Z", 24),
    ],
)
def test_steps_are_counted_in_absolute_time_across_a_clock_change(day, hours, at, step):
    job = small_job(risk_samples=0) | {"devices": [], "forecast": {"loads": [{"bus": "town", "p_kw": 100}]}}
    job["horizon"] = {"start": datetime.fromisoformat(day).replace(tzinfo=LONDON), "step_minutes": 60}
    job["prices"] = {"per_mwh": rising(50, 1, hours)}
    result = solve(job)
    rest = parse_job(replan(job, result, at=at))
    assert rest.prices.per_mwh == rising(50, 1, hours)[step:]
    assert rest.horizon.timestamps(hours - step) == result.timestamps[step:]


def test_the_whole_days_job_can_be_planned_again_from_a_later_plan(morning):
    job, result = morning
    noon = solve(replan(job, result, result.timestamps[2], {"es-sop": 400}))
    evening = replan(job, noon, result.timestamps[4])
    (device,), (planned,) = evening["devices"], noon.devices
    assert evening["prices"]["per_mwh"] == job["prices"]["per_mwh"][4:]
    assert device["storage"]["soc_initial_kwh"] == planned.storage.soc_kwh[2]
    assert [terminal["initially_on"] for terminal in device["terminals"]] == [t.on[1] for t in planned.terminals]
    assert "outside the plan" in refusal(job, noon, result.timestamps[1])


def test_converters_start_as_the_step_before_left_them(morning):
    job, result = morning
    plan = result.model_dump(mode="json")
    plan["devices"][0]["terminals"][0]["on"] = on = [True, False, True, True, False, True]
    started = [replan(job, plan, start)["devices"][0]["terminals"][0] for start in result.timestamps]
    assert [terminal.get("initially_on", False) for terminal in started] == [False, *on[:-1]]


def test_a_final_charge_that_the_optimiser_chose_is_kept(morning):
    job = copy.deepcopy(morning[0])
    del job["devices"][0]["storage"]["soc_initial_kwh"]
    result = solve(job)
    storage = replan(parse_job(job), result, result.timestamps[1], {"es-sop": 123})["devices"][0]["storage"]
    assert storage["soc_final_kwh"] == pytest.approx(result.devices[0].storage.soc_kwh[-1])


def test_what_cannot_be_planned_again_is_refused_by_name(morning):
    job, result = morning
    first, second = result.timestamps[:2]
    for at in (first - timedelta(microseconds=1), first + 6 * (second - first), None):
        assert refusal(job, result, at).startswith("at: ") and "outside the plan" in refusal(job, result, at)
    for at in (second.replace(tzinfo=None), "12:00", 3):
        assert refusal(job, result, at).startswith("at: must be a time with its offset")
    assert (
        refusal(job, result, second, {"spo": 1})
        == "soc_kwh.spo: is not a device with a battery; the job's are 'es-sop'"
    )
    for charge in (float("nan"), "410", None, True):
        assert refusal(job, result, second, {"es-sop": charge}) == "soc_kwh.es-sop: must be a finite number of kWh"
    assert refusal(job, result, second, 410).startswith("soc_kwh: must map")
    assert refusal(job | {"study": {"kind": "loss_models"}}, result, second).startswith("study: ")
    assert refusal(job, {"status": "infeasible", "result": None}, second).endswith("status is infeasible")
    assert refusal(job, {"error": {"code": "infeasible"}}, second) == "result: holds no schedule: it is an error"
    assert refusal(job, job, second).startswith("result: holds no schedule")

    tomorrow = job | {"horizon": job["horizon"] | {"start": first.astimezone(UTC) + timedelta(days=1)}}
    assert refusal(tomorrow, result, second).startswith("result: is not this job's: its 6 steps from")
    for change, words in [({"id": "new"}, "no schedule for the device 'new'"), ({"storage": None}, "a battery")]:
        assert words in refusal(job | {"devices": [job["devices"][0] | change]}, result, second)


def test_the_command_writes_the_same_job(morning, essop, tmp_path):
    job, result = morning
    files, noon, at = (tmp_path / "job.json", tmp_path / "state.json"), tmp_path / "noon.json", result.timestamps[3]
    files[0].write_text(json.dumps(job))
    files[1].write_text(json.dumps({"status": "succeeded", "result": result.model_dump(mode="json")}))
    done = essop("replan", *files, "--at", at.isoformat(), "--soc-kwh", "es-sop=410.5", "-o", noon)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(noon.read_text()) == replan(job, result, at, {"es-sop": 410.5})
    assert "no --soc-kwh for es-sop" in essop("replan", *files, "--at", at.isoformat(), "-o", noon).stderr
    for flags, words in [
        (["-o", files[0]], "would overwrite"),
        (["--soc-kwh", "es-sop=1", "--soc-kwh", "es-sop=2"], "twice"),
        (["--at", "2001-01-01T00:00Z"], "outside the plan"),
    ]:
        done = essop("replan", *files, *flags)
        assert done.returncode == 2 and words in done.stderr


def test_a_final_charge_that_is_out_of_reach_moves_to_the_nearest(morning):
    job, result = morning
    job = copy.deepcopy(job)
    job["devices"][0]["storage"] |= {"power_kw": 20, "dcdc_rating_kw": 40, "soc_final_kwh": 300}
    evening = solve(replan(job, result, at=result.timestamps[5], soc_kwh={"es-sop": 100}))
    assert evening.bounds.proved and "soc_final_moved" in [warning.code for warning in evening.warnings]
    assert evening.devices[0].storage.soc_kwh[-1] == pytest.approx(100 + 20 * 4, abs=0.5)


def test_an_imported_job_is_planned_again(essop, tmp_path):
    essop("samples", tmp_path)
    files = {name: tmp_path / f"{name}.csv" for name in ("buses", "branches", "prices", "forecast")}
    flags = [
        "--network",
        files["buses"],
        files["branches"],
        "--prices",
        files["prices"],
        "--forecast",
        files["forecast"],
    ]
    job = json.loads(
        essop("import", "job", *flags, "--devices", tmp_path / "devices.json", "--day", "2026-01-15").stdout
    )
    result = solve(job)
    afternoon = solve(replan(job, result, at="2026-01-15T12:00Z", soc_kwh={"sop": 500}))
    assert afternoon.bounds.proved and afternoon.timestamps == result.timestamps[12:]


def test_correction_and_contingencies_are_kept():
    job = small_job(risk_samples=0) | {"correction": {}, "contingencies": [{"id": "warm", "rating_factor": 0.99}]}
    result = solve(job)
    afternoon = solve(replan(job, result, at=result.timestamps[3]))
    assert afternoon.correction and [(each.id, each.secure) for each in afternoon.contingencies] == [("warm", True)]
