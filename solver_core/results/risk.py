"""A schedule on random days or on past ones: how often a limit is broken, and what it costs on average."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import betaincinv

from solver_core.arrays import Floats, batches
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.network.grid import LIMIT_TOLERANCE, LOSSES, P
from solver_core.problem import Problem
from solver_core.proof.survey import Survey
from solver_core.results.trial_step import ROUGH_TOLERANCE, TrialStep, replay_step
from solver_core.schema.result import RECENT_DAYS, Notice, Risk
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import ErrorSet
from solver_core.uncertainty.history import past_days
from solver_core.uncertainty.sampling import RandomDays

# Nodes × days in one batch of flows, and nodes × days × steps for the mean cost.
_BATCH_ENTRIES = 150_000
_MEAN_COST_ENTRIES = 150_000
_LEAST_DAYS, _LEAST_PAIRS = 64, 4
# A limit's tangent costs about as much as this many days' flows. This many nodes × tangents are held at most.
_DAYS_A_TANGENT, _MOST_SLOPES = 5, 15_000_000
_INDEPENDENT, _CORRELATED, _MEAN_COST = range(3)


def measure_risk(
    problem: Problem, dispatch: Dispatch, seed: int | Sequence[int], clock: Clock | None = None, correlated: bool = True
) -> Risk:
    """On the job's history if it has one. Once the clock has run out, no further batch of random days is begun."""
    trial = Trial(problem, dispatch, seed)
    return trial.on_history() if problem.job.uncertainty.history else trial.on_random_days(clock, correlated)


def risk_warnings(problem: Problem, risk: Risk | None) -> Iterator[Notice]:
    job = problem.job
    if risk and risk.basis != "history" and risk.samples < job.options.risk_samples:
        message = (
            f"The time limit left room for {risk.samples} of the {job.options.risk_samples} random days. The schedule "
            "and its bounds are not affected."
        )
        yield Notice(code="risk_samples_cut_short", message=message)
    if risk and risk.basis == "history":
        if risk.missing_readings:
            message = (
                f"The history lacks {risk.missing_readings} readings. Each is replayed as if its forecast came true."
            )
            yield Notice(code="history_has_gaps", message=message)
        energy = np.abs(problem.demand.entries.demand[P]).sum(axis=1)
        if share := energy[past_days(job, problem.demand).row < 0].sum() / max(energy.sum(), 1e-300):
            message = (
                f"No row of the history covers {share:.1%} of the forecast energy, which is replayed with no error."
            )
            yield Notice(code="history_is_partial", message=message)


class Trial:
    """One schedule's days. A step that the proof's box clears for every error at once needs no flow for its limits."""

    def __init__(self, problem: Problem, dispatch: Dispatch, seed: int | Sequence[int]) -> None:
        self._problem, self._dispatch, self._seed = problem, dispatch, tuple(np.atleast_1d(seed).tolist())
        self._demand, self._grid = problem.demand.with_budget(problem.demand.uncertain_buses), problem.grid
        self._survey = Survey(self._demand, problem.actions(dispatch))

    def on_random_days(self, clock: Clock | None = None, correlated: bool = True) -> Risk:
        """With `correlated`, a job with no shared error also gets `pocv_if_correlated`."""
        problem, has_shared = self._problem, bool(self._demand.shared_ids)
        steps = self._unsafe_steps()
        streams = [_INDEPENDENT, _CORRELATED] if correlated and not has_shared else [_INDEPENDENT]
        counts, samples = [0] * len(streams), 0 if steps else problem.job.options.risk_samples
        size = max(_BATCH_ENTRIES // self._grid.size, _LEAST_DAYS)
        while (count := min(size, problem.job.options.risk_samples - samples)) and not (
            samples and clock and clock.has_run_out()
        ):
            for stream in streams:
                days = RandomDays(self._demand, (*self._seed, stream, samples), count, stream == _CORRELATED)
                counts[stream] += self._violating_days(days, steps)
            samples += count
        risk = _risk(counts[_INDEPENDENT], samples, self._mean_cost())
        risk.basis = "shared" if has_shared else "independent"
        risk.pocv_if_correlated = counts[_CORRELATED] / samples if len(streams) > 1 else None
        return risk

    def on_history(self) -> Risk:
        """Each band takes a random place in each step."""
        past, grid = past_days(self._problem.job, self._demand), self._grid
        places = np.random.default_rng(self._seed).uniform(-1, 1, (self._problem.steps, len(grid.bands), past.count))
        violated, costs = np.zeros(past.count, dtype=bool), np.zeros(past.count)
        for step in range(self._problem.steps):
            errors, factors = (
                ErrorSet(self._demand, self._survey.actions.take(slice(step, step + 1))),
                past.factors(step),
            )
            for days in batches(past.count, grid.size, _BATCH_ENTRIES):
                demand, held_u = errors.net_demand_at(factors[:, days]), errors.held_u(places[step, :, days])
                broken, loss_kw = replay_step(grid, step, demand, held_u, self._survey.forecast.state[..., [step]])
                violated[days] |= broken
                costs[days] += self._problem.price[step] * loss_kw
            costs += self._curtailment_costs(errors, factors)
        risk = _risk(int(violated.sum()), past.count, self._with_own_costs(costs))
        risk.basis, risk.missing_readings = "history", past.missing_readings
        risk.pocv_recent = float(violated[-RECENT_DAYS:].mean()) if past.count > RECENT_DAYS else None
        return risk

    def _unsafe_steps(self) -> list[TrialStep]:
        """The likeliest to break a limit come first, since a day that has broken one needs no further flow."""
        boxed = self._survey.box.exists
        excess = np.where(boxed, self._survey.excess(), np.inf)
        worst, steps, entries_left = excess.max(axis=0, initial=-np.inf), [], _MOST_SLOPES
        for step in np.argsort(-worst)[: (worst > LIMIT_TOLERANCE).sum()].tolist():
            limits = np.flatnonzero(excess[:, step] > LIMIT_TOLERANCE)
            pays = len(limits) * _DAYS_A_TANGENT <= min(self._problem.job.options.risk_samples, 1000)
            if tangents := bool(boxed[step]) and pays and len(limits) * self._grid.size <= entries_left:
                entries_left -= len(limits) * self._grid.size
            steps.append(TrialStep(self._survey, step, limits, tangents))
        return steps

    def _violating_days(self, days: RandomDays, steps: list[TrialStep]) -> int:
        open_days = np.arange(days.count)
        for step in steps:
            point = days.errors(step.step)
            broken = step.broken(point if len(open_days) == days.count else point.take(open_days))
            if not len(open_days := open_days[~broken]):
                break
        return days.count - len(open_days)

    def _mean_cost(self) -> float | None:
        """On pairs of days with opposite errors, whose mean needs far fewer samples than a share of days does."""
        problem, grid, steps = self._problem, self._grid, self._problem.steps
        pairs = int(
            np.clip(_MEAN_COST_ENTRIES // (2 * grid.size * steps), _LEAST_PAIRS, problem.job.options.risk_samples)
        )
        generator, costs = np.random.default_rng([*self._seed, _MEAN_COST]), np.zeros(2 * pairs)
        for part in batches(steps, 2 * pairs * grid.size, _BATCH_ENTRIES):
            cases = np.repeat(problem.all_steps[part], 2 * pairs)
            halves = (generator.uniform(-1, 1, (size, len(cases) // 2, 1)) for size in self._demand.error_sizes)
            point = Errors(*((half * [1, -1]).reshape(len(half), len(cases)) for half in halves))
            errors = ErrorSet(self._demand, self._survey.actions.take(cases))
            flow = errors.flow(point, self._survey.forecast.state.take(cases, axis=-1), ROUGH_TOLERANCE / 10)
            by_case = problem.price[cases] * np.where(flow.collapsed, np.nan, flow.readings()[LOSSES])
            if len(problem.curtailables):
                by_case += self._curtailment_costs(errors, errors.factors(point))
            costs += by_case.reshape(-1, 2 * pairs).sum(axis=0)
        return self._with_own_costs(costs)

    def _curtailment_costs(self, errors: ErrorSet, factors: Floats) -> Floats:
        """For each case: the price of what the caps take from the power that was there to be had."""
        lost_kw = np.maximum(errors.available_at(factors) - errors.actions.cap_kw, 0)
        return (self._problem.curtailables.price[:, errors.actions.steps] * lost_kw).sum(axis=0)

    def _with_own_costs(self, costs: Floats) -> float | None:
        solved = costs[np.isfinite(costs)]
        return float(solved.mean()) + sum(self._problem.own_costs(self._dispatch).values()) if len(solved) else None


def _risk(count: int, samples: int, mean_cost: float | None) -> Risk:
    upper = 1.0 if count == samples else float(betaincinv(count + 1, samples - count, 0.95))
    return Risk(samples=samples, pocv=count / samples, pocv_upper_95=upper, mean_cost=mean_cost)
