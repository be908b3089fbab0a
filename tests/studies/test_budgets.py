"""The budget sweep and the automatic budget, against separate solves."""

import pytest

from solver_core import InfeasibleError, InvalidJobError, SolveError, solve
from solver_core.clock import Clock
from tests.studies.study_jobs import changed, codes, congested, study


def at_budget(job, budget):
    return solve(changed(job, uncertainty={"budget": budget}))


def automatic(job, target_pocv, on_iteration=None):
    return solve(changed(job, uncertainty={"budget": "auto", "target_pocv": target_pocv}), on_iteration)


def test_each_row_of_a_sweep_agrees_with_a_solve_of_its_own():
    log = []
    sweep = study(congested(), "budget_sweep", log.append, budgets=[2, 0, 1, 2, 99])

    assert [row.budget for row in sweep.rows] == [0, 1, 2, 99]
    first = sweep.rows[0]
    for row in sweep.rows:
        alone = at_budget(congested(), row.budget)
        assert (row.status, row.bounds.proved) == ("optimal", True)
        assert max(row.bounds.lower, alone.bounds.lower) <= min(row.bounds.upper, alone.bounds.upper)
        assert row.risk.pocv == pytest.approx(alone.risk.pocv, abs=0.01)
        assert row.increase == pytest.approx(row.bounds.upper / first.bounds.upper - 1)
        assert row.mean_cost_increase == pytest.approx(row.risk.mean_cost / first.risk.mean_cost - 1)
    # On the limit, half of all errors overload the cable. At budget 2 both of its buses are covered.
    assert first.risk.pocv == pytest.approx(0.5, abs=0.07)
    assert sweep.rows[2].risk.pocv == 0
    assert [iteration.iteration for iteration in log] == list(range(1, len(log) + 1))
    assert [iteration.scenarios for iteration in log] == sorted(iteration.scenarios for iteration in log)


def test_a_sweep_marks_its_infeasible_budgets():
    sweep = study(congested(98, risk_samples=0), "budget_sweep")

    statuses = [(row.budget, row.status) for row in sweep.rows]
    assert statuses == [(0, "optimal"), (1, "optimal"), (2, "infeasible"), (3, "infeasible")]
    assert sweep.termination == "complete"
    assert sweep.table().rows[2] == ["2", "–", "–", "–", "–", "–", "infeasible"]


def test_an_increase_over_a_profit_is_positive():
    job = congested(None, risk_samples=0)
    job["devices"][0]["storage"] = {"power_kw": 200, "capacity_kwh": 400, "soc_initial_kwh": 100}
    first, second = study(job, "budget_sweep", budgets=[0, 1]).rows
    assert first.bounds.upper < second.bounds.upper < 0 < second.increase


def test_a_sweep_keeps_the_rows_that_it_had_time_for(monkeypatch):
    def run_out_after_a_schedule(iteration):
        if iteration.gap is not None and iteration.gap <= 0.001:
            monkeypatch.setattr(Clock, "elapsed_s", lambda clock: clock.limit_s)

    sweep = study(congested(), "budget_sweep", run_out_after_a_schedule, budgets=[0, 1, 2])
    assert [row.status for row in sweep.rows] == ["optimal", "time_limit", "time_limit"]
    assert (sweep.termination, codes(sweep)) == ("time_limit", ["time_limit"])


@pytest.mark.parametrize(("target_pocv", "budget"), [(0.7, 0), (0.2, 1), (0.03, 2), (0, 2)])
def test_auto_takes_the_smallest_budget_that_meets_the_target(target_pocv, budget):
    log = []
    result = automatic(congested(), target_pocv, log.append)

    choice = result.budget_choice
    assert (choice.budget, choice.target_pocv, choice.confirmation.samples) == (budget, target_pocv, 400)
    assert max(result.risk.pocv, choice.confirmation.pocv) <= target_pocv
    assert choice.confirmation.mean_cost != result.risk.mean_cost
    assert result.bounds.upper == pytest.approx(at_budget(congested(), budget).bounds.upper, rel=0.001)
    assert budget == 0 or at_budget(congested(), budget - 1).risk.pocv > target_pocv
    assert result.solver.iterations == len(log)
    assert ("target_within_sampling_error" in codes(result)) == (target_pocv == 0)


def test_auto_goes_on_where_fresh_days_do_not_confirm_a_budget():
    def lucky_at_budget_1(seed):
        """With 10 days and a true PoCV near 0.12, some seeds see no violation where fresh days do."""
        job = congested(risk_samples=10, seed=seed)
        return at_budget(job, 1).risk.pocv == 0 and "smaller_budget_not_confirmed" in codes(automatic(job, 0))

    seed = next(seed for seed in range(40) if lucky_at_budget_1(seed))
    assert automatic(congested(risk_samples=10, seed=seed), 0).budget_choice.budget == 2


def test_auto_says_how_far_it_got_with_a_target_out_of_reach():
    with pytest.raises(InfeasibleError, match=r"target PoCV of 0.01\. Budget 1 gave 0\.\d+\. At budget 2") as caught:
        automatic(congested(98), 0.01)
    assert caught.value.error.largest_feasible_budget == 1


def test_auto_returns_no_schedule_that_misses_the_target_when_time_runs_out():
    with pytest.raises(SolveError) as caught:
        automatic(congested(time_limit_s=1e-6), 0.01)
    assert caught.value.error.code == "time_limit"


def test_auto_needs_random_days():
    with pytest.raises(InvalidJobError, match=r"options\.risk_samples"):
        automatic(congested(risk_samples=0), 0.01)
