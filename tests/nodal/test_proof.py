"""The nodal proof, on seeded random networks, against enumeration."""

from itertools import product

import numpy as np
import pytest

from solver_core import InfeasibleError, parse_job, solve
from solver_core.network.flow import solve_flow
from solver_core.network.nodal.circuit import Circuit
from solver_core.problem import build_problem
from solver_core.proof.enclosure import enclose_range
from solver_core.proof.survey import Survey
from solver_core.uncertainty.demand import Errors
from tests.engine.physics import NodalModel, assert_physical, assert_safe
from tests.engine.test_properties import assert_losses_lie_above_their_tangents, errors_in_the_set, point_of
from tests.nodal.networks import random_mesh, random_streets, rich_mesh, rich_streets, streets
from tests.nodal.phases import PhaseModel

JOBS = [(make, seed) for make in (random_streets, rich_streets, random_mesh, rich_mesh) for seed in range(1, 5)]
# The later seeds are left to the slow tests.
JOBS = [pytest.param(make, seed, marks=[pytest.mark.slow] * (seed not in (1, 2))) for make, seed in JOBS]


def model_of(job):
    return PhaseModel(job) if job["network"].get("unbalanced") else NodalModel(job)


def sizes(model, step, points, devices=()):
    """Each voltage by (bus, phase), and the larger end of each current by (element, phase)."""
    losses_kw, v_pu, currents_a = model.flows(step, points, devices)
    if isinstance(model, PhaseModel):
        return losses_kw, v_pu, {key: np.max(list(ends.values()), axis=0) for key, ends in currents_a.items()}
    v_pu = {(bus, None): v_pu[:, at] for bus, at in model.index.items()}
    return losses_kw, v_pu, {(name, None): ends_a.max(axis=1) for name, ends_a in currents_a.items()}


def idle_survey(job):
    problem = build_problem(parse_job(job))
    return Survey(problem.demand, problem.demand.idle())


@pytest.mark.parametrize("stage", ["the screen", "from the worst case", "from any point"])
@pytest.mark.parametrize(("make", "seed"), JOBS)
def test_no_point_of_the_set_takes_a_reading_beyond_its_proved_bounds(make, seed, stage, monkeypatch):
    """The bound must hold whatever the search finds, or it would only repeat the search."""
    job, random = make(seed), np.random.default_rng(seed)
    # Limits that nothing clears make the screen look closely at every reading.
    for bus in job["network"]["buses"]:
        bus |= {"v_min_pu": 1.5, "v_max_pu": 1.6}
    for branch in job["network"]["branches"]:
        branch["max_current_a"] = 1e-3

    def any_point(errors, forecast, meters, weights):
        point = Errors(*(random.choice([-1.0, 0.0, 1.0], (size, len(errors))) for size in errors.model.error_sizes))
        point.theta[:] *= np.minimum(errors.budget / np.maximum(np.abs(point.theta).sum(axis=0), 1), 1)
        return point, errors.flow(point)

    monkeypatch.setattr("solver_core.proof.branching._MOST_CUTS", 1)
    if stage == "from any point":
        monkeypatch.setattr("solver_core.proof.branching.worst_errors", any_point)
    survey, model = idle_survey(job), model_of(job)
    assert survey.box.exists.all()
    if stage != "the screen":
        meters, sides, steps = np.array(list(product(range(len(survey.ranges[0]) - 1), (1, -1), range(model.steps)))).T
        survey.readings(meters, steps, meters, 1.0 * sides, 0.0 * sides, goal=-np.inf)
    for step, (lowest, highest) in enumerate(np.transpose(survey.ranges, (2, 0, 1))):
        losses_kw, v_pu, currents_a = sizes(model, step, errors_in_the_set(model, step, random))
        assert lowest[-1] <= losses_kw.min() and losses_kw.max() <= highest[-1]
        for key, meter in survey.grid.voltmeters.items():
            low, high = np.sqrt([lowest[meter], highest[meter]])
            assert low - 1e-7 <= v_pu[key].min() and v_pu[key].max() <= high + 1e-7
            assert stage != "from the worst case" or high - low < 1.2 * np.ptp(v_pu[key]) + 1e-4
        for key in set(survey.grid.ammeters.values()):
            high = np.sqrt(max(highest[meter] for meter, own in survey.grid.ammeters.items() if own == key))
            assert currents_a[key].max() <= high * (1 + 1e-7) + 1e-5
            if stage == "from the worst case" and make in (random_streets, random_mesh):
                assert high < 1.01 * currents_a[key].max() + 0.05


@pytest.mark.parametrize(("make", "seed"), JOBS)
def test_a_result_holds_at_every_vertex_and_so_does_a_reported_violation(make, seed):
    job = make(seed) | {"options": {"attach_least_violating": True, "risk_samples": 0, "gap": 0.02}}
    model = model_of(job)
    try:
        result = solve(job)
    except InfeasibleError as failure:
        worst, devices = failure.error.violations[0], failure.error.unsafe_schedule.unsafe_devices
        assert_physical(job, devices)
        _, v_pu, currents_a = sizes(model, worst.step, point_of(model, worst.causes), devices)
        found = (currents_a if worst.limit == "current" else v_pu)[worst.element, worst.phase]
        assert found[0] == pytest.approx(worst.worst_case, rel=1e-6)
        return
    assert (result.termination, result.bounds.proved, result.bounds.objective) == ("optimal", True, "forecast")
    assert_safe(job, result, model)


@pytest.mark.parametrize(
    ("make", "seed"), [(make, seed) for make in (random_streets, random_mesh) for seed in range(6)]
)
def test_the_losses_less_their_curvature_lie_above_their_tangents(make, seed):
    assert_losses_lie_above_their_tangents(make(seed), seed)


@pytest.mark.parametrize("job", [random_streets(0), random_streets(1), random_mesh(1)])
def test_a_reading_stays_within_its_remainder_of_its_tangent(job):
    """A proof of infeasibility rests on this, and so do the random days that are spared a power flow."""
    forecast, random = idle_survey(job).forecast.take(slice(1)), np.random.default_rng(0)
    reach = 0.5 * np.abs(forecast.demand)
    discs = enclose_range(forecast, forecast.demand + np.array([-reach, reach]))
    changes = reach * random.choice([-1, 1], (*reach.shape[:2], 500))
    moved = solve_flow(forecast.grid, forecast.demand + changes, forecast.held_u).readings() - forecast.readings()
    meters = np.arange(len(moved) - 1)
    for weights in np.ones((2, len(meters))) * [[1], [-1]]:
        slopes = forecast.take(0 * meters).gradient(meters, weights)
        beyond = weights[:, None] * moved[:-1] - np.einsum("ijm,ijc->mc", slopes.per_demand, changes)
        least, most = discs.remainder_range(forecast, slopes, meters, weights)
        assert discs.exists.all() and (least - 1e-9 <= beyond.min(axis=1)).all()
        assert (beyond.max(axis=1) <= most + 1e-9).all()


@pytest.mark.parametrize("beyond", [-1e-4, 1e-4])
def test_a_neutral_that_carries_nothing_in_the_forecast_is_held_to_its_limit(beyond):
    """Three like loads on three phases, at three buses: only their errors load the neutral, in any direction."""
    job = streets(devices=[], uncertainty={"budget": 2, "deviation": 1.0}, prices={"per_mwh": [50]})
    job["network"]["branches"][:2] = [job["network"]["branches"][0]]
    job["network"]["branches"][-1]["in_service"] = True
    buses = zip(("a1", "a2", "b2"), (1, 2, 3), strict=True)
    job["forecast"] = {"loads": [{"bus": bus, "phases": [phase], "p_kw": 3} for bus, phase in buses]}
    survey, model = idle_survey(job), PhaseModel(job)
    true_a = sizes(model, 0, model.vertices(0))[2]["s-a1", "n"].max()
    [meter] = (at for at, key in survey.grid.ammeters.items() if key == ("s-a1", "n"))
    assert np.sqrt(survey.forecast.readings()[meter, 0]) < 0.02 * true_a
    one, goal = np.array([meter]), ((1 + beyond) * true_a) ** 2
    found = survey.readings(one, 0 * one, one, np.ones(1), np.zeros(1), goal)
    assert (found.bound[0] <= goal) == (beyond > 0)


def test_an_adjoint_that_has_not_converged_proves_nothing(monkeypatch):
    job, adjoint = streets(limit_a=150, devices=[]), Circuit.adjoint
    survey = idle_survey(job)
    limits, steps = np.flatnonzero(survey.grid.limits.kind == 0)[:1], np.array([2])
    screened = survey.excess()[limits, steps]
    assert idle_survey(job).limits(limits, steps, -np.inf).bound < screened - 1e-4
    monkeypatch.setattr(Circuit, "adjoint", lambda *given: (adjoint(*given)[0], np.zeros(given[1].shape[1], bool)))
    assert survey.limits(limits, steps, -np.inf).bound == pytest.approx(screened)


def test_near_collapse_the_result_says_that_it_is_not_proved():
    job = streets(devices=[], uncertainty={"budget": 4, "deviation": 0.3})
    for bus in job["network"]["buses"]:
        bus |= {"v_min_pu": 0.3, "v_max_pu": 1.5}
    for branch in job["network"]["branches"]:
        branch["max_current_a"] = None
    job["network"]["transformers"][0]["max_loading_percent"] = 1000
    job["forecast"]["profiles"]["day"][2] = 5.3
    result = solve(job)
    assert not result.bounds.proved and result.termination != "optimal"
    assert "(steps 2)" in next(each.message for each in result.warnings if each.code == "not_proved")
