"""Meshed and unbalanced jobs, from submission to dispatch, planning again and appraisal."""

import json
from datetime import timedelta

import pytest

import essop
from solver_core import parse_job
from solver_core.formats.schedule_csv import read_schedule_csv, schedule_csv
from tests.service.room import result_json
from tests.service.support import meshed_job, rows_of, unbalanced_job

KINDS = pytest.mark.parametrize("job", [meshed_job(), unbalanced_job()], ids=["meshed", "unbalanced"])


def solved(job):
    return essop.Result.model_validate_json(result_json(json.dumps(job)))


def phase_rows(terminal):
    """Step by step and then phase by phase: the step, the phase, P and Q."""
    return [
        (step, phase + 1, terminal.phase_p_kw[phase][step], terminal.phase_q_kvar[phase][step])
        for step in range(len(terminal.on))
        for phase in range(3)
    ]


def test_each_phase_is_stored_and_dispatched_and_no_sum_counts_it_twice(room):
    job_id, sql = room.solve("scada", unbalanced_job()), room.deployment.sql
    estate, farm = solved(unbalanced_job()).devices[0].terminals
    assert estate.phase_p_kw[0][4] > estate.phase_p_kw[1][4] + 10 and farm.phase_p_kw is None

    assert sql("SELECT step, phase, p_kw, q_kvar FROM terminal_phase_schedules ORDER BY 1, 2") == phase_rows(estate)
    labels = (
        "SELECT DISTINCT device_id, terminal, bus, step, starts_at, is_on FROM {} WHERE bus = 'estate' ORDER BY step"
    )
    assert sql(labels.format("terminal_phase_schedules")) == sql(labels.format("terminal_schedules"))
    assert sql("SELECT p_kw FROM terminal_schedules ORDER BY terminal, step") == [
        (kw,) for kw in estate.p_kw + farm.p_kw
    ]

    rows = rows_of(room.get("scada", f"/jobs/{job_id}/setpoints.csv").content)
    assert ",".join(rows[0]) == "start,end,kind,id,bus,on,p_kw,q_kvar,proved,target_met,phase"
    each_step = [*(("terminal", "estate", phase) for phase in "123"), ("terminal", "farm", ""), ("storage", "", "")]
    assert [(row["kind"], row["bus"], row["phase"]) for row in rows] == each_step * 6
    assert [float(row[name]) for row in rows if row["phase"] for name in ("p_kw", "q_kvar")] == pytest.approx(
        [power for row in phase_rows(estate) for power in row[2:]], abs=1e-6
    )
    sums_kw = [sum(float(row["p_kw"]) for row in rows[5 * step : 5 * step + 3]) for step in range(6)]
    assert sums_kw == pytest.approx(estate.p_kw, abs=1e-5)

    room.http.delete(f"/jobs/{job_id}", headers=room.as_key("scada")).raise_for_status()
    assert sql("SELECT * FROM terminal_phase_schedules") == []


def test_the_csv_and_the_frame_add_the_phases_after_the_devices():
    result = solved(unbalanced_job())
    estate, rows, frame = result.devices[0].terminals[0], rows_of(schedule_csv(result)), result.to_dataframe()
    expected = {
        f"es-sop.terminal_0.phase_{phase + 1}.{name}": getattr(estate, f"phase_{name}")[phase]
        for phase in range(3)
        for name in ("p_kw", "q_kvar")
    }
    assert list(rows[0]) == [*rows_of(schedule_csv(solved(meshed_job())))[0], *expected]
    assert list(frame) == list(rows[0])[2:]
    for name, values in expected.items():
        assert list(frame[name]) == values and [float(row[name]) for row in rows] == pytest.approx(values, abs=1e-6)


def test_an_evaluation_reads_the_phases_from_the_csv():
    job, result = unbalanced_job(), solved(unbalanced_job())

    def evaluated():
        given = read_schedule_csv(schedule_csv(result), "schedule.csv", parse_job(job))
        return essop.run(job | {"study": {"kind": "evaluation", **given}})

    found = evaluated()
    assert found.proved and found.cost.total == pytest.approx(result.cost.total, abs=1e-4)
    estate = result.devices[0].terminals[0]
    estate.phase_p_kw = estate.phase_q_kvar = None
    assert {violation.phase for violation in evaluated().violations} == {"1"}


@KINDS
def test_a_real_service_plans_the_day_and_plans_again_at_noon(job, keyed):
    job = job | {"name": "nodal"}
    with essop.Client(keyed.url, keyed.key) as client:
        morning = client.wait(client.submit(job).id)
        assert morning.proved and morning.result.bounds.objective == "forecast"
        noon = morning.horizon_start + timedelta(hours=12)
        charge_kwh = morning.result.devices[0].storage.soc_kwh[3] - 20
        rest = essop.replan(job, morning, at=noon, soc_kwh={"es-sop": charge_kwh})
        assert parse_job(rest).network == parse_job(job).network
        afternoon = client.wait(client.submit(rest).id)
        assert afternoon.proved and client.latest("nodal", at=noon).id == afternoon.id
        assert afternoon.result.devices[0].storage.soc_kwh[0] == pytest.approx(charge_kwh)
        has_phases = "phase" in rows_of(client.setpoints_csv(afternoon.id))[0]
        assert has_phases == job["network"].get("unbalanced", False)


def test_an_appraisal_finds_the_figures_of_single_solves_on_both_kinds():
    (per_phase,), (alike,) = unbalanced_job()["devices"], meshed_job()["devices"]
    designs = [{"id": "per phase", "devices": [per_phase]}, {"id": "alike", "devices": [alike]}]
    found = essop.appraise([unbalanced_job(), meshed_job()], designs, workers=1)
    (unbalanced, refused), (_, meshed) = (design.days for design in found.designs)
    assert unbalanced.total == pytest.approx(solved(unbalanced_job()).cost.total)
    assert meshed.value == pytest.approx(solved(meshed_job()).cost.device_value)
    assert refused.status == "failed" and "per_phase" in refused.error
    assert found.designs[0].days_made_safe == 1
