"""Faults, correction and envelopes in the report, the list, the terminal and the form."""

import json
import uuid
from functools import cache

import numpy as np
import pytest

from app.report import canvas, render_report
from app.report.schedule import schedule_blocks
from app.report.standing import result_standing
from app.report.timeline import Timeline
from app.report.wording import warning_in_words
from app.report.words import inner_range
from app.terminal import print_error, print_outcome
from solver_core.schema.result import Notice
from tests.report.form import empty_form, sample_form
from tests.report.support import Document, has_line, outcome, recorded_panels, report, verdict_of
from tests.security.days import evening_job

FAULTS = {
    "derated": {"open": ["b1-b2"], "close": ["tie"], "rating_factor": 0.7, "duration_minutes": 120},
    "b lost": {"open": ["s-b1"]},
    "a back-fed": {"open": ["s-a1"], "close": ["tie"], "required": False},
}


def faulty_job(*names, **changes):
    """The tie carries b2 with the battery's help, but not all of feeder A in steps 5 and 6."""
    job = evening_job((1000, 900), uncertainty={"budget": 1, "deviation": 0.05}, correction=None)
    tie = {"id": "tie", "from_bus": "a2", "to_bus": "b2", "r_ohm": 0.2, "x_ohm": 0.2}
    job["network"]["branches"].append(tie | {"in_service": False, "max_current_a": 30})
    job["options"]["envelopes"] = True
    return job | {"contingencies": [{"id": name} | FAULTS[name] | changes for name in names]}


@cache
def all_faults():
    return outcome(faulty_job(*FAULTS))


def band_of(axes):
    return np.concatenate([path.vertices for path in axes.collections[-1].get_paths()])


def test_the_report_shows_each_fault_the_reserve_and_the_envelope():
    _, result, *_ = all_faults()
    with recorded_panels() as panels:
        page = Document(render_report(*all_faults()))
    unsafe, losing, held = (row for row in page.rows if "opens" in row[0])
    assert unsafe[1:3] == ["Not secure", "Nobody"] and unsafe[4] == result.contingencies[2].reason
    assert unsafe[3].startswith("Limits cannot be held: 15 Jan 05:00 to 15 Jan 07:00.")
    assert losing[1:3] == ["Customers off supply; the rest is secure", "Up to 900.0 kW at b1, b2"]
    assert held[:2] == ["derated (opens b1-b2; closes tie; ratings × 0.7; 120 min)", "Secure"]
    assert has_line(panels["Faults"], [0, 8], [1, 1]) and not has_line(panels["Faults"], [0, 8], [2, 2])
    verdict = page.sections["verdict"]
    assert "Faults fully covered 1 of 3" in verdict and "allowed) on 15 Jan 06:00, after the fault “derated”" in verdict
    assert result.cost.security > 1 and f"Cost of security {result.cost.security:.2f} GBP" in verdict

    storage = result.devices[0].storage
    assert has_line(panels["Charge"], range(1, 9), storage.reserve_kwh)
    envelope = storage.envelope
    assert set(band_of(panels["Battery's power"])[:, 1]) == {*envelope.min_kw, *envelope.max_kw}
    corners = {*enumerate(envelope.soc_min_kwh), *enumerate(envelope.soc_max_kwh)}
    assert set(map(tuple, band_of(panels["Charge"]))) == corners


@pytest.mark.parametrize("room_kwh", [0, 100])
def test_a_ceiling_is_drawn_only_where_it_is_tighter_than_the_batterys_own(room_kwh):
    job, result, *_ = all_faults()
    (device,), full_kwh = result.model_copy(deep=True).devices, job.devices[0].storage.ceiling_kwh
    device.storage.ceiling_kwh = [full_kwh] * 7 + [full_kwh - room_kwh]
    with recorded_panels() as panels, canvas.house_style():
        schedule_blocks(job, Timeline.of(job), [device])
    assert has_line(panels["Charge"], range(1, 9), device.storage.ceiling_kwh) == bool(room_kwh)


def test_a_result_from_before_reserves_draws_the_jobs_own():
    job, result, *_ = outcome(evening_job(correction=None))
    job.devices[0].storage.__dict__["reserve_kwh"] = 120.0
    result.devices[0].storage.reserve_kwh = result.devices[0].storage.ceiling_kwh = None
    with recorded_panels() as panels:
        text = Document(render_report(job, result)).text
    assert has_line(panels["Charge"], range(1, 9), [120] * 8) and "Ceiling" not in text


@pytest.mark.parametrize(
    ("fault", "tone", "label", "headline"),
    [
        ("derated", "good", "safe, proved", "Safe schedule, proved"),
        ("b lost", "caution", "misses a target", "This schedule leaves customers off supply after a fault"),
        ("a back-fed", "caution", "misses a target", "This schedule is not secure against every fault"),
    ],
)
def test_green_is_only_for_faults_that_are_secure_with_nobody_off_supply(service, fault, tone, label, headline):
    name = uuid.uuid4().hex
    job_id = service.finish(faulty_job(fault) | {"name": name})["id"]
    assert f'<span class="status {tone}">{label}</span>' in service.http.get("/", params={"search": name}).text
    assert f'<div class="verdict {tone}">\n<h2>{headline}</h2>' in service.http.get(f"/jobs/{job_id}/report").text
    # A control system's column speaks of the risk target alone, and this job has none.
    assert service.http.get(f"/jobs/{job_id}/setpoints.csv").text.splitlines()[1].endswith(",1,")


def test_a_faults_id_is_only_text_and_many_faults_are_folded():
    job, result, *_ = all_faults()
    faults = [result.contingencies[0].model_copy(update={"id": f"<i>$\\frac{{$ {n}"}) for n in range(30)]
    page = Document(render_report(job, result.model_copy(update={"contingencies": [*faults, result.contingencies[2]]})))
    rows = [row for row in page.rows if "opens" in row[0]]
    assert len(rows) == 31 and rows[0][1] == "Not secure" and rows[1][0].startswith("<i>$\\frac{$ 0")
    assert "7 more faults" in page.sections["security"] and "The next 19 faults" in page.sections["security"]


def test_the_terminal_shows_the_same(capsys):
    job, result, *_ = all_faults()
    print_outcome(result, job)
    text = " ".join(capsys.readouterr().out.split())
    assert "a back-fed Not secure nobody Limits cannot be held: steps 5 to 6." in text
    assert "Up to 900.0 kW at b1, b2" in text and f"Security {result.cost.security:.2f} GBP" in text
    storage = result.devices[0].storage
    assert f"{storage.soc_kwh[5]:.1f} {storage.reserve_kwh[4]:.1f} {storage.ceiling_kwh[4]:.1f} -" in text


def test_an_envelope_is_never_printed_wider_than_it_is():
    assert inner_range(10.04, 20.06) == "10.1 to 20.0" and inner_range(0.3, 300) == "0.3 to 300.0"


def test_a_required_fault_that_cannot_be_secured_is_named_with_its_violations(capsys):
    ended = outcome(faulty_job("a back-fed", required=True))
    page = Document(render_report(*ended))
    assert "Infeasible: a fault that the job requires cannot be secured" in page.sections["verdict"]
    assert "Not secure, and required" in page.sections["security"]
    assert "tie current, after the fault “a back-fed” 15 Jan 06:00" in page.sections["violations"]
    assert ">1</text>" in page.html.partition('<section id="network">')[2].partition("</section>")[0]
    print_error(ended[2])
    text = " ".join(capsys.readouterr().err.split())
    assert "Not secure, and required" in text and " A a back-fed " in text


def test_an_evaluation_that_only_lacks_charge_for_a_fault_says_so():
    devices = outcome(faulty_job())[1].model_dump()["devices"]
    study = {"study": {"kind": "evaluation", "devices": devices}, "options": {"risk_samples": 0}}
    page = report(faulty_job("derated") | study)
    assert "do not dispatch it It is not secure against derated, which the job requires." in page.sections["verdict"]
    assert "A battery lacks charge or room: " in page.sections["security"]
    stands = result_standing(*outcome(faulty_job("derated", required=False) | study)[:2])
    assert (stands.tone, stands.headline) == ("caution", "The given schedule is not secure against every fault")


def test_correction_says_what_rests_on_the_meters_and_the_risk_without_them(capsys):
    data = evening_job(history=True)
    measured_kw = data["uncertainty"]["history"][0]["measured_kw"]
    measured_kw[3][2], measured_kw[10:20] = None, [[0] * 8] * 10
    job, result, *_ = outcome(data)
    risk, verdict = result.risk, verdict_of(job, result)
    print_outcome(result, job)
    printed = capsys.readouterr().out
    assert risk.pocv < risk.pocv_uncorrected
    assert f"Without correction {round(risk.pocv_uncorrected * risk.samples)} of {risk.samples}" in verdict
    assert f"Without correction, {risk.pocv_uncorrected:.2%}" in printed
    for text in (verdict, printed):
        assert "are not proved: the controller must be called every 30 s with the current in s-a1, s-b1" in text
        assert "A meter looks faulty. The history of the loads at a1, a2 shows" in text
        assert text.count("The history lacks") == 1 and "fitted_uncertainty has" not in text


def test_a_history_that_cannot_be_used_is_told_in_plain_words():
    data = evening_job(history=True)
    data["uncertainty"]["history"][0]["measured_kw"] = [[0] * 8] * 60
    verdict = report(data).sections["verdict"]
    assert "Failed: the history has too few usable readings The history of the loads at a1, a2 has 0" in verdict
    assert "Mend those readings" in verdict


def test_advice_on_self_discharge_names_no_field_of_the_json():
    message = "To let it rest, set storage.soc_final_kwh to 396.4, or set storage.battery_loss.aux to 0."
    assert "storage." not in warning_in_words(Notice(code="start_for_self_discharge", message=message))


def test_the_form_asks_for_each_and_sums_it_up(service):
    form = sample_form(service.http)
    assert not {"correction", "contingencies", "options"} & form.job().keys()
    asked = form.press("update", correction="on", contingencies="auto", envelopes="on", out_of_reach="best")
    assert asked.faults.keys() == {"out_of_reach"}
    asked = asked.press("update", budget="auto", target_pocv="5")
    job = asked.job()
    assert (job["correction"], job["contingencies"], job["options"]) == ({}, "auto", {"envelopes": True})
    assert job["uncertainty"]["out_of_reach"] == "best" and "least risky" in asked.row("Errors")
    assert all(map(asked.row, ("Correction", "Faults", "Envelopes"))) and not asked.row("Also")


def test_the_form_keeps_what_an_earlier_job_asks_for(service):
    earlier = faulty_job("derated") | {"correction": {"buses": ["a2"]}}
    form = empty_form(service.http).press("read", [("network", ("job.json", json.dumps(earlier)))], correction="on")
    assert form.row("Faults") == "derated. Required to be secure: 1 of 1"
    assert [name for name in ("correction", "contingencies", "options") if form.job()[name] != earlier[name]] == []
