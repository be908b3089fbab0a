"""The plots hold the result's numbers, and the diagram holds the network."""

import itertools
import random
from datetime import datetime

import numpy as np
import pytest

from app.report import render_report
from app.report.layout import lay_out, outward
from app.report.timeline import Timeline
from solver_core import parse_job
from solver_core.schema.topology import Node
from tests.report.support import Document, has_line, has_steps, recorded_panels, report, small_outcome
from tests.service.support import small_job


@pytest.fixture(scope="module")
def panels():
    with recorded_panels() as found:
        render_report(*small_outcome())
    return found


def assert_shows(axes, curves, scale=1):
    assert has_steps(axes, scale * np.array(curves.forecast))
    assert has_steps(axes, scale * np.array(curves.without_devices))
    corners = np.concatenate([band.get_paths()[0].vertices for band in axes.collections])
    low, high = axes.get_ylim()
    for step, worst in enumerate(scale * np.array(curves.worst_case)):
        assert low <= worst <= high
        assert all(np.isclose(corners, (edge, worst)).all(axis=1).any() for edge in (step, step + 1))


def test_the_schedule_is_plotted_step_by_step(panels):
    job, result, _, _ = small_outcome()
    device = result.devices[0]
    assert has_steps(panels["Price"], job.prices.per_mwh)
    homes, shifts = (np.array(job.forecast.profiles[name]) for name in ("homes", "shifts"))
    assert has_steps(panels["Forecast for the whole network"], 2.15 * homes + 1.35 * shifts)
    for terminal in device.terminals:
        assert has_steps(panels["Active power P"], terminal.p_kw)
        assert has_steps(panels["Reactive power Q"], terminal.q_kvar)
    assert has_line(panels["Charge"], range(7), device.storage.soc_kwh)
    states = [*(terminal.on for terminal in device.terminals), device.storage.dcdc_on]
    for row, (bars, on) in enumerate(zip(panels["Converter on (filled) or off"].collections, states, strict=True)):
        assert [any(bar.contains_point((step + 0.5, row)) for bar in bars.get_paths()) for step in range(6)] == on


def test_loading_voltage_and_bounds_are_plotted_against_their_limits(panels):
    _, result, _, log = small_outcome()
    for feeder in result.headroom.feeders:
        assert_shows(panels[f"Feeder {feeder.element}: top loading"], feeder.loading, 100)
        assert has_line(panels[f"Feeder {feeder.element}: top loading"], [0, 1], [100, 100])
    voltage = panels["Highest and lowest voltage in the network"]
    assert_shows(voltage, result.headroom.lowest_voltage_pu)
    assert_shows(voltage, result.headroom.highest_voltage_pu)
    assert has_line(voltage, [0, 1], [0.94, 0.94]) and has_line(voltage, [0, 1], [1.06, 1.06])
    for bound in ("lower", "upper"):
        assert has_line(panels["Worst-case cost"], [s.iteration for s in log], [getattr(s, bound) for s in log])


@pytest.mark.parametrize(
    ("start", "minutes", "steps", "first_ticks"),
    [
        ("2026-01-15T00:00+00:00", 30, 48, [(0, "00:00\nThu 15 Jan"), (4, "02:00")]),
        ("2026-01-15T23:30+01:00", 15, 96, [(2, "00:00\nFri 16 Jan"), (10, "02:00")]),
        ("2026-01-15T00:00+00:00", 30, 336, [(0, "Thu 15 Jan"), (48, "Fri 16 Jan")]),
        ("2026-01-15T00:00+00:00", 10080, 52, [(0, "Thu 15 Jan"), (4, "Thu 12 Feb")]),
        ("2026-01-15T00:00:20+00:00", 0.1, 1, [(0, "00:00:20\nThu 15 Jan")]),
    ],
)
def test_the_time_axis_has_a_few_round_ticks(start, minutes, steps, first_ticks):
    ticks = list(zip(*Timeline(datetime.fromisoformat(start), minutes, steps).ticks, strict=True))
    assert ticks[:2] == first_ticks and len(ticks) <= 14


def random_forest(seed, size):
    generator = random.Random(seed)
    nodes = [Node("source 0"), Node("source 1")]
    for index in range(size):
        parent = nodes[-1] if generator.random() < 0.5 else generator.choice(nodes)
        nodes.append(Node(str(index), parent=parent))
        parent.children.append(nodes[-1])
    return nodes[:2]


@pytest.mark.parametrize("seed", range(10))
def test_no_line_of_the_diagram_runs_through_another(seed):
    roots = random_forest(seed, 150)
    spots = lay_out(roots, lambda node: False, most_rows=1000)
    assert sorted(spot.node.bus for spot in spots) == sorted(node.bus for node in outward(roots))
    owner = {(spot.column, spot.row): spot for spot in spots}
    assert len(owner) == len(spots)
    for spot in spots:
        if parent := spot.parent:
            assert parent.node is spot.node.parent and spot.column == parent.column + 1 and spot.row >= parent.row
            drop = [(parent.column, row) for row in range(parent.row, spot.row + 1)]
            assert all(owner.setdefault(cell, parent) is parent for cell in drop)


def test_a_crowded_diagram_loses_spurs_but_no_marked_bus():
    marked = {"17", "1234", "2999"}
    spots = lay_out(random_forest(0, 3000), lambda node: node.bus in marked, most_rows=40)
    assert 20 < max(spot.row for spot in spots) < 40
    assert marked <= {spot.node.bus for spot in spots}


def test_transformers_switches_and_dead_buses_are_shown():
    job = small_job()
    network = job["network"]
    network["buses"] += [{"id": "grid", "vn_kv": 33}, {"id": "reserve", "vn_kv": 11}, {"id": "spare", "vn_kv": 11}]
    network["sources"] = [{"bus": "grid", "v_pu": 1.03}]
    windings = {"hv_bus": "grid", "lv_bus": "primary", "vn_hv_kv": 33, "vn_lv_kv": 11}
    network["transformers"] = [{"id": "T1", **windings, "rating_kva": 10_000, "vk_percent": 8, "vkr_percent": 0.5}]
    network["branches"].append({"id": "tie", "from_bus": "estate", "to_bus": "farm", "r_ohm": 1, "x_ohm": 1})
    network["switches"] = [
        {"id": "coupler", "bus": "primary", "to_bus": "reserve"},
        {"id": "open-point", "bus": "farm", "element": "tie", "closed": False},
    ]
    text = report(job).sections["network"]
    for words in ("Transformer", "Closed switch", "Open switch", "Open tie", "primary, fed by T1", "Open end of tie"):
        assert words in text
    assert "Not energised, and not drawn: spare." in text


def test_a_large_job_gives_a_page_of_bounded_size_that_says_what_it_left_out():
    """The small job's result stands in for each feeder and device: solving this would take minutes."""
    _, result, _, log = small_outcome()
    data, feeders, length = small_job(), 300, 10
    for feeder, place in itertools.product(range(feeders), range(length)):
        bus, parent = f"{feeder}/{place}", f"{feeder}/{place - 1}" if place else "primary"
        data["network"]["buses"].append({"id": bus, "vn_kv": 11})
        data["network"]["branches"].append({"id": bus, "from_bus": parent, "to_bus": bus, "r_ohm": 1, "x_ohm": 1})
    data["devices"] = [data["devices"][0] | {"id": f"sop-{index}"} for index in range(40)]
    loaded, light = sorted(result.headroom.feeders, key=lambda feeder: -max(feeder.loading.worst_case))
    loadings = [*(light.model_copy(update={"element": f"{index}/0"}) for index in range(feeders)), loaded]
    changes = {
        "devices": [result.devices[0].model_copy(update={"id": device["id"]}) for device in data["devices"]],
        "headroom": result.headroom.model_copy(update={"feeders": loadings}),
    }
    page = Document(render_report(parse_job(data), result.model_copy(update=changes), None, log))
    assert page.tags.count("figure") == 11 and len(page.html) < 600_000
    assert "Of the 40 devices" in page.text and "Of the 301 feeders" in page.text and "Left out for room" in page.text
    assert "Feeder town-cable: top loading, %" in page.plot_labels
    assert {device["id"] for device in data["devices"]} <= {row[0] for row in page.rows}
