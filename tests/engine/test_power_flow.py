"""The power flow and its sensitivities, against pandapower, a nodal model and finite differences."""

import numpy as np
import pandapower
import pandapower.networks
import pytest

from solver_core import parse_job
from solver_core.network.flow import solve_flow
from solver_core.network.radial import row_sums
from solver_core.network.radial.tree import Tree
from solver_core.problem import build_problem
from solver_core.proof.survey import Survey
from tests.engine.physics import NodalModel
from tests.jobs import random_job, regulated, two_lines
from tests.snapshot import power_flow


def test_the_33_bus_feeder_agrees_with_pandapower():
    net = pandapower.networks.case33bw()
    pandapower.runpp(net, tolerance_mva=1e-10, numba=False)
    branches = [
        {
            "id": index,
            "from_bus": int(line.from_bus),
            "to_bus": int(line.to_bus),
            "r_ohm": line.r_ohm_per_km * line.length_km,
            "x_ohm": line.x_ohm_per_km * line.length_km,
            "in_service": bool(line.in_service),
        }
        for index, line in net.line.iterrows()
    ]
    loads = [{"bus": int(row.bus), "p_kw": 1e3 * row.p_mw, "q_kvar": 1e3 * row.q_mvar} for row in net.load.itertuples()]
    buses = [{"id": bus, "vn_kv": 12.66} for bus in range(33)]
    network = {"buses": buses, "sources": [{"bus": 0}], "branches": branches}
    flow = power_flow(parse_job(two_lines((50,), network=network, devices=[], forecast={"loads": loads})))
    assert [flow.v_pu[str(bus)][0] for bus in range(33)] == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-8)
    assert [flow.current_a[str(line)][0] for line in range(32)] == pytest.approx(1e3 * net.res_line.i_ka[:32], abs=1e-6)
    assert flow.loss_kw[0] == pytest.approx(202.677, abs=5e-4)


@pytest.mark.parametrize("seed", range(8))
def test_transformers_shunts_and_parallels_agree_with_a_nodal_model(seed):
    job = random_job(seed, shunts=True)
    flow, model = power_flow(parse_job(job)), NodalModel(job)
    for step in range(model.steps):
        losses_kw, v_pu, currents_a = model.flows(step, np.zeros((1, len(model.index))))
        assert flow.loss_kw[step] == pytest.approx(losses_kw[0], rel=1e-8)
        assert [flow.v_pu[bus][step] for bus in model.index] == pytest.approx(v_pu[0], abs=1e-10)
        assert {name: values[step] for name, values in flow.current_a.items()} == pytest.approx(
            {name: ends.max() for name, ends in currents_a.items()}, rel=1e-8
        )


def test_a_line_open_at_one_end_still_charges_and_closed_switches_join_buses():
    job = two_lines(devices=[])
    job["network"]["buses"].append({"id": "stub", "vn_kv": 11})
    tie = {"id": "tie", "from_bus": "a2", "to_bus": "stub", "r_ohm": 1, "x_ohm": 1, "b_us": 900}
    job["network"]["branches"].append(tie)
    expected = power_flow(parse_job(job))
    tie["to_bus"] = "b2"
    job["forecast"]["loads"][0]["bus"] = "stub"
    job["network"]["switches"] = [
        {"id": "open-point", "bus": "b2", "element": "tie", "closed": False},
        {"id": "coupler", "bus": "a1", "to_bus": "stub"},
    ]
    found = power_flow(parse_job(job))
    assert found.loss_kw == pytest.approx(expected.loss_kw, rel=1e-12)
    assert found.current_a["tie"] == pytest.approx(expected.current_a["tie"], rel=1e-12)
    assert found.current_a["tie"][0] > 5
    assert found.v_pu["stub"] == pytest.approx(expected.v_pu["a1"], rel=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_the_adjoint_agrees_with_finite_differences(seed):
    job = random_job(seed, shunts=True)
    problem = build_problem(parse_job(regulated(job, ("hv", "lv")[seed % 2]) if seed > 1 else job))
    flow, random = Survey(problem.demand, problem.demand.idle()).forecast, np.random.default_rng(seed)
    demand, held_u = 0.1 * random.normal(size=flow.demand.shape), 1e-5 * random.normal(size=flow.held_u.shape)
    up, down = (solve_flow(flow.grid, flow.demand + side * demand, flow.held_u + side * held_u) for side in (1, -1))
    for meter, expected in enumerate((up.readings() - down.readings()) / 2):
        slopes = flow.gradient(np.full(len(flow), meter))
        found = (slopes.per_demand * demand).sum(axis=(0, 1)) + (slopes.per_held_u * held_u).sum(axis=0)
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("side", [None, "hv", "lv"])
def test_the_passes_over_sizes_bound_every_coefficient_and_their_transposes_match(side):
    job = regulated(random_job(0, shunts=True), side) if side else random_job(0, shunts=True)
    grid = build_problem(parse_job(job)).grid
    model, inputs, matrices = grid.model, 4 * grid.size + len(grid.bands), []
    for passes in (model.passes, model.size_passes):
        state, held_u = np.eye(4 * grid.size, inputs).reshape(4, grid.size, -1), np.eye(inputs)[4 * grid.size :]
        passes.powers(state)
        passes.voltages(state, held_u)
        matrices.append(state.reshape(-1, inputs))
        weights = np.eye(4 * grid.size).reshape(4, grid.size, -1)
        per_held_u = passes.voltages_transposed(weights)
        passes.powers_transposed(weights)
        np.testing.assert_allclose(np.vstack([*weights, per_held_u]), matrices[-1].T, rtol=1e-9, atol=1e-20)
    assert (np.abs(matrices[0]) <= matrices[1] * (1 + 1e-9) + 1e-20).all()


@pytest.mark.parametrize("in_python", [False, True])
@pytest.mark.parametrize(("nodes", "cases"), [(1, 3), (30, 1), (150, 250)])
def test_both_ways_of_summing_over_a_tree_agree_with_walking_it(nodes, cases, in_python, monkeypatch):
    if in_python:
        monkeypatch.setattr(row_sums, "add_rows", row_sums.add_rows_in_python)
    random, parents, path = np.random.default_rng(nodes), [-1], [0]
    for node in range(1, nodes):
        del path[max(1, len(path) - random.integers(3)) :]
        parents.append(path[-1])
        path.append(node)
    ancestors = np.eye(nodes)
    for node in range(1, nodes):
        ancestors[node] += ancestors[parents[node]]
    tree, values = Tree(np.array(parents)), random.normal(size=(2, nodes, cases))
    np.testing.assert_allclose(tree.path_sums(values), ancestors @ values, atol=1e-12)
    np.testing.assert_allclose(tree.subtree_sums(values), ancestors.T @ values, atol=1e-12)
