"""A schedule on random days or on past ones: how often a limit is broken, and what it costs on average."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import betaincinv

from solver_core.arrays import Floats, Ints, batches
from solver_core.clock import Clock
from solver_core.devices import Dispatch
from solver_core.network.flow import Flow
from solver_core.network.grid import START, P
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.problem import Problem
from solver_core.proof.survey import Survey
from solver_core.results.closed_loop import ClosedLoop
from solver_core.results.trial_step import ROUGH_TOLERANCE, TrialStep, replay_step
from solver_core.schema.result import RECENT_DAYS, Notice, Risk
from solver_core.uncertainty.demand import Errors
from solver_core.uncertainty.error_set import ErrorSet
from solver_core.uncertainty.sampling import RandomDays

# Nodes × days in one batch of flows, and nodes × days × steps for the mean cost.
_BATCH_ENTRIES = 150_000
_MEAN_COST_ENTRIES = 150_000
_LEAST_DAYS, _MOST_DAYS, _LEAST_PAIRS = 64, 4096, 4
# A limit's tangent costs about as much as this many days' flows. This many nodes × tangents are held at most.
_DAYS_A_TANGENT, _MOST_SLOPES = 5, 15_000_000
_INDEPENDENT, _CORRELATED, _MEAN_COST = range(3)


def measure_risk(
    problem: Problem,
    dispatch: Dispatch,
    seed: int | Sequence[int],
    clock: Clock | None = None,
    correlated: bool = True,
    forecast: Flow | None = None,
) -> Risk:
    """On the job's history if it has one. Once the clock has run out, no further batch of random days is begun.

    The schedule's flow on the `forecast` saves solving it again.
    """
    trial = Trial(problem, dispatch, seed, forecast)
    return trial.on_history() if problem.past else trial.on_random_days(clock, correlated)


def risk_warnings(problem: Problem, risk: Risk | None) -> Iterator[Notice]:
    job = problem.job
    if risk and risk.basis != "history" and risk.samples < job.options.risk_samples:
        message = (
            f"The time limit left room for {risk.samples} of the {job.options.risk_samples} random days. The schedule "
            "and its bounds are not affected."
        )
        yield Notice(code="risk_samples_cut_short", message=message)
    if risk and problem.past:
        if risk.missing_readings:
            message = (
                f"The history lacks {risk.missing_readings} readings. Each is replayed as if its forecast came true."
            )
            yield Notice(code="history_has_gaps", message=message)
        energy = np.abs(problem.demand.entries.demand[P]).sum(axis=1)
        if share := energy[problem.past.row < 0].sum() / max(energy.sum(), 1e-300):
            message = (
                f"No row of the history covers {share:.1%} of the forecast energy, which is replayed with no error."
            )
            yield Notice(code="history_is_partial", message=message)


class Trial:
    """One schedule's days. A step that the proof's box clears for every error at once needs no flow for its limits."""

    def __init__(self, problem: Problem, dispatch: Dispatch, seed: int | Sequence[int], forecast: Flow | None) -> None:
        self._problem, self._dispatch, self._seed = problem, dispatch, tuple(np.atleast_1d(seed).tolist())
        self._demand, self._grid = problem.demand.with_budget(problem.demand.uncertain_buses), problem.grid
        self._survey = Survey(self._demand, problem.actions(dispatch), forecast=forecast)

    def on_random_days(self, clock: Clock | None = None, correlated: bool = True) -> Risk:
        """With `correlated`, a job with no shared error also gets `pocv_if_correlated`."""
        problem, has_shared = self._problem, bool(self._demand.shared_ids)
        steps = self._unsafe_steps()
        streams = [_INDEPENDENT, _CORRELATED] if correlated and not has_shared else [_INDEPENDENT]
        counts, samples = np.zeros((len(streams), 2), dtype=int), 0 if steps else problem.job.options.risk_samples
        size = int(np.clip(_BATCH_ENTRIES // self._grid.footprint, _LEAST_DAYS, _MOST_DAYS))
        while (count := min(size, problem.job.options.risk_samples - samples)) and not (
            samples and clock and clock.has_run_out()
        ):
            for stream in streams:
                days = RandomDays(self._demand, (*self._seed, stream, samples), count, stream == _CORRELATED)
                counts[stream] += self._violating_days(days, steps)
            samples += count
        risk = _risk(int(counts[_INDEPENDENT, 0]), samples, self._mean_cost())
        risk.pocv_uncorrected = float(counts[_INDEPENDENT, 1] / samples) if problem.job.correction else None
        risk.basis = "shared" if has_shared else "independent"
        risk.pocv_if_correlated = float(counts[_CORRELATED, 0] / samples) if len(streams) > 1 else None
        return risk

    def on_history(self) -> Risk:
        """Each band takes a random place in each step."""
        problem, past, grid = self._problem, self._problem.past, self._grid
        assert past is not None
        places = np.random.default_rng(self._seed).uniform(-1, 1, (problem.steps, len(grid.bands), past.count))
        sets = [self._set(step) for step in range(problem.steps)]

        def conditions(step: int, days: Ints | slice) -> tuple[Floats, Floats]:
            return past.net_demand(sets[step], days), sets[step].held_u(places[step][:, days])

        broken, costs = np.zeros((problem.steps, past.count), dtype=bool), np.zeros(past.count)
        for step, days in product(range(problem.steps), batches(past.count, grid.footprint, _BATCH_ENTRIES)):
            start = self._survey.forecast.state[..., [step]]
            broken[step, days], loss_kw = replay_step(grid, step, *conditions(step, days), start)
            costs[days] += problem.price[step] * loss_kw
            if len(problem.curtailables):
                costs[days] += self._curtailment_costs(sets[step], past.factors(step, days))
        violated, uncorrected = np.asarray(broken.any(axis=0)), None
        if problem.job.correction:
            uncorrected, chosen = float(violated.mean()), np.flatnonzero(violated)
            if len(chosen):
                violated[chosen] = self._closed_loop.still_broken(conditions, chosen, int(broken.any(axis=1).argmax()))
        risk = _risk(int(violated.sum()), past.count, self._with_own_costs(costs))
        risk.basis, risk.missing_readings, risk.pocv_uncorrected = "history", past.missing_readings, uncorrected
        risk.pocv_recent = float(violated[-RECENT_DAYS:].mean()) if past.count > RECENT_DAYS else None
        return risk

    @cached_property
    def _closed_loop(self) -> ClosedLoop:
        return ClosedLoop(self._problem, self._dispatch, self._survey.forecast)

    def _set(self, step: int) -> ErrorSet:
        return ErrorSet(self._demand, self._survey.actions.take(slice(step, step + 1)))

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

    def _violating_days(self, days: RandomDays, steps: list[TrialStep]) -> tuple[int, int]:
        """With the controller, if the job has one, and without."""
        open_days = np.arange(days.count)
        for step in steps:
            if not len(open_days := open_days[~step.broken_on(days, open_days)]):
                break
        violating = np.delete(np.arange(days.count), open_days)
        if not self._problem.job.correction or not len(violating):
            return len(violating), len(violating)

        def conditions(step: int, chosen: Ints) -> tuple[Floats, Floats]:
            errors, point = self._set(step), days.errors(step).take(chosen)
            return errors.net_demand(point), errors.held_u(point.bands)

        first_step = min(step.step for step in steps)
        return int(self._closed_loop.still_broken(conditions, violating, first_step).sum()), len(violating)

    def _mean_cost(self) -> float | None:
        """On pairs of days with opposite errors, whose mean needs far fewer samples than a share of days does."""
        problem, grid, steps = self._problem, self._grid, self._problem.steps
        pairs = int(
            np.clip(_MEAN_COST_ENTRIES // (2 * grid.footprint * steps), _LEAST_PAIRS, problem.job.options.risk_samples)
        )
        generator, costs = np.random.default_rng([*self._seed, _MEAN_COST]), np.zeros(2 * pairs)
        for part in batches(steps, 2 * pairs * grid.footprint, _BATCH_ENTRIES):
            cases = np.repeat(problem.all_steps[part], 2 * pairs)
            halves = (generator.uniform(-1, 1, (size * len(cases) // 2, 1)) for size in self._demand.error_sizes)
            point = Errors(*(np.hstack([half, -half], dtype=np.float32).reshape(-1, len(cases)) for half in halves))
            # A single step's tables serve all of its days.
            own = cases[:1] if part.stop - part.start == 1 else cases
            errors = ErrorSet(self._demand, self._survey.actions.take(own), np.float32)
            flow = errors.flow(point, self._survey.forecast.state[START].take(own, axis=-1), ROUGH_TOLERANCE)
            by_case = problem.price[cases] * np.where(flow.collapsed, np.nan, flow.loss_kw())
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
