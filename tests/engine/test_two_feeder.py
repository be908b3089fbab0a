"""The example that ships, against optima that were computed independently of this engine."""

import numpy as np
import pytest

from solver_core import InfeasibleError, example_job, solve
from tests.engine.physics import NodalModel, assert_physical


def at_budget(budget, **options):
    job = example_job("two-feeder")
    job["uncertainty"]["budget"] = budget
    return job | {"options": options}


@pytest.fixture(scope="module")
def solved():
    iterations = []
    return solve(example_job("two-feeder"), iterations.append), iterations


@pytest.mark.parametrize(
    ("budget", "at_least", "at_most"),
    [(0, 92.64, 92.66), (3, 99.08, 99.12), (6, 102.72, 102.75), (9, 105.71, 105.74), (10, 106.48, 106.53)],
)
def test_the_bounds_hold_the_known_optimum(budget, at_least, at_most):
    job = at_budget(budget, risk_samples=0)
    result = solve(job)
    assert (result.termination, result.bounds.proved, result.risk) == ("optimal", True, None)
    assert result.bounds.lower <= at_most and at_least <= result.bounds.upper <= at_most * 1.005
    assert_physical(job, result.devices)


def test_the_costs_agree_with_a_nodal_power_flow(solved):
    result, job = solved[0], example_job("two-feeder")
    model, prices = NodalModel(job), job["prices"]["per_mwh"]
    device_kw, discharge_kw = assert_physical(job, result.devices)
    network_kw = [model.flows(step, 0 * model.demand_kva.real[:1], result.devices)[0][0] for step in range(24)]
    expected = [np.dot(prices, series_kw) / 1e3 for series_kw in (network_kw, device_kw, -discharge_kw)]
    cost = result.cost
    assert [cost.network_losses, cost.device_losses, cost.arbitrage] == pytest.approx(expected, rel=1e-9)
    assert cost.without_devices == pytest.approx(113.90, abs=0.005)
    assert (cost.total, cost.saving) == pytest.approx((sum(expected), cost.without_devices - sum(expected)))


def test_the_tightest_limit_comes_with_the_errors_that_reach_it(solved):
    result, model = solved[0], NodalModel(example_job("two-feeder"))
    tight, theta = result.headroom.tightest[0], 0 * model.demand_kva.real[:2]
    assert (tight.element, tight.limit, tight.unit, tight.allowed) == ("B1-B2", "current", "A", 157.33)
    assert len(tight.causes) == 10 and tight.causes[0].bus in ("B24", "B25", "B30")
    for cause in tight.causes:
        theta[1, model.index[cause.bus]] = cause.theta
    forecast_a, worst_a = model.flows(tight.step, theta, result.devices)[2]["B1-B2"][:, 0]
    assert tight.forecast == pytest.approx(forecast_a, rel=1e-9)
    assert worst_a <= tight.worst_case <= min(157.33, worst_a * 1.0002)


def test_the_curves_agree_with_a_nodal_power_flow(solved):
    result, model = solved[0], NodalModel(example_job("two-feeder"))
    feeder, lowest, no_error = (
        result.headroom.feeders[1],
        result.headroom.lowest_voltage_pu,
        0 * model.demand_kva.real[:1],
    )
    for step in (3, 17):
        for devices, name in ((result.devices, "forecast"), ((), "without_devices")):
            _, v_pu, currents_a = model.flows(step, no_error, devices)
            assert getattr(feeder.current_a, name)[step] == pytest.approx(currents_a["B1-B2"].max())
            assert getattr(feeder.loading, name)[step] == pytest.approx(currents_a["B1-B2"].max() / 157.33)
            assert getattr(lowest, name)[step] == pytest.approx(v_pu.min())
            assert getattr(result.headroom.highest_voltage_pu, name)[step] == pytest.approx(v_pu.max())
        assert lowest.worst_case[step] < lowest.forecast[step]
    assert max(feeder.loading.worst_case) <= 1 < max(feeder.loading.without_devices)


def test_each_iteration_is_reported_and_the_last_is_the_result(solved):
    result, iterations = solved
    assert [item.iteration for item in iterations] == list(range(1, result.solver.iterations + 1))
    assert [item.lower for item in iterations] == sorted(item.lower for item in iterations)
    last = iterations[-1]
    assert (last.lower, last.upper, last.gap) == (result.bounds.lower, result.bounds.upper, result.bounds.gap)


def test_the_five_gaps_are_measured_and_small(solved):
    gaps = solved[0].relaxation_gaps
    assert [(gap.number, gap.unit) for gap in gaps] == [(1, "kW"), (2, "kW"), (3, "kW"), (4, "kW"), (5, "A")]
    assert all(0 <= gap.mean <= gap.max < 1e-6 for gap in gaps) and gaps[0].max > 0 and gaps[4].max > 0


def test_the_same_job_gives_the_same_result(solved):
    again = solve(example_job("two-feeder"))
    assert again.model_dump(exclude={"solver"}) == solved[0].model_dump(exclude={"solver"})


def test_too_large_a_budget_names_the_largest_that_solves():
    with pytest.raises(InfeasibleError) as raised:
        solve(at_budget(64))
    error = raised.value.error
    assert (error.proved, error.forecast_feasible, error.unsafe_schedule) == (True, True, None)
    assert (error.violations[0].element, error.violations[0].step) == ("B1-B2", 17)
    assert solve(at_budget(error.largest_feasible_budget, risk_samples=0)).bounds.proved
    with pytest.raises(InfeasibleError):
        solve(at_budget(error.largest_feasible_budget + 1))
