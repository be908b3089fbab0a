"""Networks with loops, and with several sources in an island, in the diagram and the summary."""

import itertools
import random

import pytest

from app.report import canvas
from app.report.job_summary import job_summary
from app.report.layout import lay_out, outward
from app.report.mesh import mesh_of
from app.report.network import network_plot
from solver_core import parse_job
from solver_core.schema.topology import end_buses
from tests.report.support import report
from tests.service.support import small_job


def job_of(pairs, sources=("s",), couplers=()):
    """Each line is named after its two buses."""
    buses = dict.fromkeys(itertools.chain(sources, *pairs, *couplers))
    network = {
        "buses": [{"id": bus, "vn_kv": 11} for bus in buses],
        "sources": [{"bus": bus} for bus in sources],
        "branches": [{"id": f"{a}-{b}", "from_bus": a, "to_bus": b, "r_ohm": 1, "x_ohm": 1} for a, b in pairs],
        "switches": [{"id": f"{a}={b}", "bus": a, "to_bus": b} for a, b in couplers],
    }
    return parse_job(small_job() | {"network": network, "devices": [], "forecast": {}, "uncertainty": {}})


def lattice(side):
    cells = list(itertools.product(range(side), repeat=2))
    return [(f"{x},{y}", f"{x + i},{y + j}") for x, y in cells for i, j in ((1, 0), (0, 1)) if (x + i, y + j) in cells]


def drawn(job, numbers=None):
    with canvas.house_style():
        return network_plot(job, numbers or {}, canvas.AMBER, "Tightest")


@pytest.mark.parametrize("seed", range(8))
def test_each_element_is_in_a_tree_or_closes_a_loop_and_never_both(seed):
    chance = random.Random(seed)
    pairs = chance.sample(lattice(5), 36)
    job = job_of(pairs[3:], chance.sample(["0,0", "4,4", "0,4"], 1 + seed % 3), couplers=pairs[:3])
    mesh = mesh_of(job.network)
    nodes = outward(mesh.trees.roots)
    in_trees = [link.element.id for node in nodes for link in node.links]
    live = [each.id for each in job.network.branches if each.from_bus in mesh.trees.energised]
    assert sorted([*in_trees, *(each.id for each in mesh.closers)]) == sorted(live)
    assert mesh.closers and not mesh.trees.is_meshed and len({node.bus for node in nodes}) == len(nodes)


def test_a_ring_is_two_neighbouring_rows_that_meet_at_their_far_ends():
    ways = [["s", *(f"{name}{place}" for place in range(4))] for name in "abcd"]
    job = job_of([*(pair for way in ways for pair in itertools.pairwise(way)), ("a3", "c3"), ("b3", "d3")])
    mesh = mesh_of(job.network)
    assert [each.id for each in mesh.closers] == ["a3-c3", "b3-d3"]
    node_of = {node.bus: node for node in outward(mesh.trees.roots)}
    joined = [tuple(node_of[bus] for bus in end_buses(each)) for each in mesh.closers]
    row = {spot.node.bus: spot.row for spot in lay_out(mesh.trees.roots, lambda node: False, 100, joined)}
    assert abs(row["a3"] - row["c3"]) == abs(row["b3"] - row["d3"]) == 1


def test_each_source_of_an_island_has_its_own_side_and_the_line_between_them_can_be_marked():
    job = job_of([("s", "a"), ("a", "b"), ("b", "t")], sources=("s", "t"))
    assert [[node.bus for node in outward([root])] for root in mesh_of(job.network).trees.roots] == [
        ["s", "a"],
        ["t", "b"],
    ]
    plot = drawn(job, {("a-b", False): 7})
    assert "a-b, between a and b" in plot.svg and ">7</text>" in plot.svg
    assert "Closes a loop" in [key.label for key in plot.legend]
    assert "meshed, with 1 loop" in next(row.text for row in job_summary(job) if row.label == "Network")


def test_a_dense_mesh_says_how_many_loops_are_left_out_and_keeps_the_marked_one():
    job = job_of(lattice(12), sources=("0,0",))
    last = mesh_of(job.network).closers[-1].id
    plot = drawn(job, {(last, False): 7})
    assert "Of the 121 elements that close a loop, 80 are drawn" in plot.caption and f"{last}, between" in plot.svg


def test_a_solved_ring_is_drawn_with_its_loaded_tie_marked():
    job = small_job()
    tie = {"id": "tie", "from_bus": "estate", "to_bus": "farm", "r_ohm": 1, "x_ohm": 1, "max_current_a": 30}
    job["network"]["branches"].append(tie)
    page = report(job)
    assert "meshed, with 1 loop" in page.text and "Safe schedule, proved" in page.sections["verdict"]
    (mark,) = {row[0] for row in page.rows if row[1:3] == ["tie", "current"] and row[0].isdigit()}
    assert mark in page.plot_labels and "tie, between estate and farm" in page.text and "phases" not in page.sections
