"""An unbalanced network in the report and the terminal. The job is Swagger UI's example."""

from functools import cache

import numpy as np
import pytest

from app.http.examples import unbalanced_job
from app.report import canvas, render_report
from app.report.mesh import shape_in_words
from app.report.network import network_plot
from app.report.schedule import schedule_blocks
from app.report.timeline import Timeline
from app.report.verdict import result_verdict
from app.terminal import print_error, print_outcome
from solver_core import parse_job
from solver_core.schema.result import Notice
from tests.report.support import Document, has_steps, outcome, recorded_panels


@cache
def streets():
    return outcome(unbalanced_job())


@pytest.fixture(scope="module")
def drawn():
    with recorded_panels() as panels:
        return Document(render_report(*streets())), panels


def street_cable():
    return next(feeder for feeder in streets()[1].headroom.feeders if feeder.element == "street-cable")


def test_the_verdict_and_the_tables_name_the_phase(drawn):
    page, _ = drawn
    verdict = page.sections["verdict"]
    assert "Safe schedule, proved" in verdict and "holds on every conductor" in verdict and "unbalanced" in page.text
    assert "A in street-cable, phase 1 (150.00 A allowed)" in verdict and "% street-cable, phase 1, 15 Jan" in verdict
    for limit in streets()[1].headroom.tightest:
        assert [limit.element, f"{limit.limit.replace('_', ' ')}, phase {limit.phase}"] in [r[1:3] for r in page.rows]


def test_each_conductor_is_plotted_and_listed_with_the_device_and_without(drawn):
    page, panels = drawn
    assert [each.phase for each in street_cable().phases] == ["1", "2", "3", "n"]
    for each, name in zip(street_cable().phases, ("phase 1", "phase 2", "phase 3", "neutral"), strict=True):
        curves = each.current_a
        assert has_steps(panels["street-cable: current"], curves.forecast)
        assert has_steps(panels["street-cable: current with no device"], curves.without_devices)
        peaks = [f"{max(values):.1f}" for values in (curves.forecast, curves.worst_case, curves.without_devices)]
        assert [row[3:] for row in page.rows if row[:2] == ["street-cable", name]] == [peaks]
    assert has_steps(panels["street-cable: current"], [150] * 6) and "transformer: current" not in panels
    assert len(streets()[1].headroom.phases) == 3
    for each in streets()[1].headroom.phases:
        assert has_steps(panels["Lowest voltage of each phase"], each.lowest_pu.forecast)
        assert has_steps(panels["Highest voltage of each phase"], each.highest_pu.forecast)
        row = next(row for row in page.rows if row[0] == f"Phase {each.phase}, lowest")
        assert row[2] == f"{min(each.lowest_pu.worst_case):.4f}"


def test_each_phase_has_its_own_set_points(drawn):
    page, panels = drawn
    terminal = streets()[1].devices[0].terminals[0]
    start = next(index for index, row in enumerate(page.rows) if "high-street, phase 1, kW" in row)
    peak = dict(zip(page.rows[start], page.rows[start + 5], strict=True))
    for phase, (p_kw, q_kvar) in enumerate(zip(terminal.phase_p_kw, terminal.phase_q_kvar, strict=True), start=1):
        assert has_steps(panels["At high-street: P of each phase"], p_kw)
        assert has_steps(panels["At high-street: Q of each phase"], q_kvar)
        assert peak[f"high-street, phase {phase}, kW"] == f"{p_kw[4]:z.1f}"
        assert peak[f"high-street, phase {phase}, kvar"] == f"{q_kvar[4]:z.1f}"


def test_a_converter_that_only_moves_power_between_phases_is_not_listed_as_idle():
    job, result, *_ = streets()
    terminal = result.devices[0].terminals[0]
    with canvas.house_style():
        overview = schedule_blocks(job, Timeline.of(job), result.devices * 2)[1]
    peak_kva = np.hypot(terminal.phase_p_kw, terminal.phase_q_kvar).sum(axis=0).max()
    assert overview.rows[0][3] == f"{peak_kva:.0f}" and peak_kva > 2 * np.hypot(terminal.p_kw, terminal.q_kvar).max()


def test_the_terminal_shows_the_phases(capsys):
    job, result, *_ = streets()
    print_outcome(result, job)
    printed, terminal = capsys.readouterr().out, result.devices[0].terminals[0]
    by_phase = printed.partition("sop at high-street, phase by phase")[2]
    peak = next(line for line in by_phase.splitlines() if line.startswith("01-15 16:00")).split()[2:]
    assert peak[::2] == [f"{p_kw[4]:z.1f}" for p_kw in terminal.phase_p_kw]
    assert f"neutral {max(street_cable().phases[3].current_a.worst_case):.1f} A" in printed
    assert "street-cable, phase 1, step 4" in printed


def test_each_broken_conductor_of_one_cable_has_a_row_of_its_own(capsys):
    data = unbalanced_job()
    data["network"]["branches"][0]["max_current_a"] = 60
    data["devices"][0]["terminals"] = [each | {"rating_kva": 3} for each in data["devices"][0]["terminals"]]
    job, _, error, _ = outcome(data)
    first = error.violations[0]
    error.violations = [first, first.model_copy(update={"phase": "n"})]
    labels = [label.replace("\xa0", " ") for label in Document(render_report(job, error=error)).plot_labels]
    assert {"current, phase 1", "current, neutral"} <= set(labels)
    print_error(error)
    rows = [line.split() for line in capsys.readouterr().err.splitlines() if line.startswith("street-cable")]
    assert [row[2] for row in rows] == ["1", "neutral"]


def test_a_lower_bound_that_is_only_local_is_a_note_and_leaves_the_verdict_green(capsys):
    job, result, *_ = streets()
    local = result.model_copy(update={"warnings": [Notice(code="local_lower_bound", message="bounds.lower")]})
    verdict = result_verdict(job, Timeline.of(job), local)
    assert (verdict.tone, verdict.warnings) == ("good", []) and "might cost less" in verdict.notes[-1]
    print_outcome(local, job)
    assert "\nNote        A quite different schedule" in capsys.readouterr().out


def test_a_lateral_with_one_phase_is_told_apart_in_the_diagram(drawn):
    data = unbalanced_job()
    data["network"]["buses"].append({"id": "cottage", "vn_kv": 0.4})
    wires = {"conductors": [2, 4], "r_ohm": [[0.1, 0], [0, 0.1]], "x_ohm": [[0.02, 0], [0, 0.02]]}
    data["network"]["branches"].append({"id": "service", "from_bus": "mill-lane", "to_bus": "cottage", "wires": wires})
    with canvas.house_style():
        legend = network_plot(parse_job(data), {}, canvas.AMBER, "").legend
    assert "One or two phases" in [key.label for key in legend] and "One or two phases" not in drawn[0].text


def test_a_source_for_each_phase_of_one_bus_makes_no_loop():
    data = unbalanced_job()
    data["network"]["sources"] = [{"bus": "grid", "phases": [k], "angle_deg": 120 - 120 * k} for k in (1, 2, 3)]
    assert shape_in_words(parse_job(data).network) == ["unbalanced"]
