"""The top of the page: what was decided, how sure that is, and the headline figures."""

from collections.abc import Iterator, Sequence

import numpy as np

from app.report import levers
from app.report.assurance import assurance
from app.report.blocks import Tile, Verdict
from app.report.limits import name, remedy
from app.report.risk import days_name, risk_notes, risk_tiles
from app.report.timeline import Timeline
from app.report.words import LIMIT_NAMES, enough_power, money, percent, quantity, shortened
from solver_core import Job, Result, StudyResult
from solver_core.schema.failure import JobError
from solver_core.schema.result import Cost, Headroom
from solver_core.schema.study_result import EvaluationResult
from solver_core.schema.violation import Violation

_STUDY_QUESTIONS = {
    "budget_sweep": "What each budget of forecast error costs, and what risk it leaves.",
    "loss_models": "The job's own loss model, compared with scheduling on constant efficiencies.",
    "stochastic": "Schedules made for a few sampled days, compared with the robust schedule.",
}
_EARLY_STOPS = {"time_limit": "The time limit struck", "stalled": "The search stalled"}


def result_verdict(job: Job, timeline: Timeline, result: Result) -> Verdict:
    bounds, currency = result.bounds, result.currency
    budget = result.budget_choice.budget if result.budget_choice else job.uncertainty.budget
    in_use = levers.levers_in_use(result.curtailment, result.flexibility)
    headline = "Safe schedule" if job.devices or in_use else "The network keeps its limits"
    tone, headline, explanation = assurance(job, budget, result.fitted_uncertainty, bounds.proved, headline)
    explanation += _reliance(in_use)
    warnings = [notice.message for notice in result.warnings]
    if choice := result.budget_choice:
        basis = choice.confirmation.basis
        explanation += (
            f" Γ was chosen for a violation on at most {percent(choice.target_pocv, 2)} of days; on "
            f"{'the' if basis == 'history' else 'fresh'} {days_name(basis)} it gave "
            f"{percent(choice.confirmation.pocv, 2)}."
        )
    if stop := _EARLY_STOPS.get(result.termination):
        spare = money(bounds.upper - bounds.lower, currency)
        warnings.insert(0, f"{stop} at a gap of {percent(bounds.gap, 2)}. Another schedule might cost {spare} less.")
    tiles = [
        *_tiles(job, timeline, result.cost, bounds.upper, result.headroom),
        *levers.lever_tiles(job, timeline, result.curtailment, result.flexibility),
        *levers.curtailment_avoided_tiles(job, result.curtailed_energy),
        *risk_tiles(result.risk),
    ]
    notes = risk_notes(result.risk)
    if result.fitted_uncertainty:
        notes.append("The fitted errors are in the result's JSON, as fitted_uncertainty, ready to paste into a job.")
    return Verdict(tone, headline, explanation, tiles, warnings, notes)


def error_verdict(timeline: Timeline, error: JobError) -> Verdict:
    if error.code == "cancelled":
        return Verdict("neutral", "Cancelled: there is no schedule", error.message)
    if error.code != "infeasible":
        return Verdict("bad", "Failed: there is no schedule", f"{error.message} (Code: {error.code}.)")
    tiles = _violation_tiles(timeline, error.violations)
    if error.largest_feasible_budget is not None:
        detail = "A safe schedule exists for fewer errors at once"
        tiles.append(Tile("Largest feasible budget", f"Γ = {error.largest_feasible_budget}", detail))
    elif error.forecast_feasible is False:
        tiles.append(Tile("Largest feasible budget", "None", "It fails even with Γ = 0"))
    headline = "Infeasible: no safe schedule exists" if error.proved else "Infeasible: no safe schedule was found"
    return Verdict("bad", headline, error.message, tiles, error.device_faults)


def study_verdict(job: Job, timeline: Timeline, study: StudyResult) -> Verdict:
    warnings = [notice.message for notice in study.warnings]
    if isinstance(study, EvaluationResult):
        return _evaluation_verdict(job, timeline, study, warnings)
    explanation = f"{_STUDY_QUESTIONS[study.kind]} A study gives no schedule to dispatch."
    if study.termination == "time_limit":
        return Verdict("caution", "Study cut short by its time limit", explanation, warnings=warnings)
    return Verdict("neutral", "Study complete", explanation, warnings=warnings)


def _evaluation_verdict(job: Job, timeline: Timeline, study: EvaluationResult, warnings: list[str]) -> Verdict:
    caps, purchases = study.evaluated_curtailment, study.evaluated_flexibility
    last_tiles = [*levers.lever_tiles(job, timeline, caps, purchases), *risk_tiles(study.risk)]
    if study.safe:
        tone, headline, explanation = assurance(
            job, job.uncertainty.budget, study.fitted_uncertainty, study.proved, "The given schedule is safe"
        )
        explanation += _reliance(levers.levers_in_use(caps, purchases))
        tiles = [*_tiles(job, timeline, study.cost, study.worst_case_cost, study.headroom), *last_tiles]
        return Verdict(tone, headline, explanation, tiles, warnings, risk_notes(study.risk))
    found = ["the network's limits"] if study.violations else []
    found += [f"the limits of a device{' or an offer' if job.flexibility else ''}"] if study.device_faults else []
    return Verdict(
        "bad",
        "The given schedule is not safe: do not dispatch it",
        f"It breaks {', and '.join(found)}.",
        [*_violation_tiles(timeline, study.violations), *last_tiles],
        [*study.device_faults, *warnings],
        risk_notes(study.risk),
    )


def _reliance(levers_in_use: Sequence[str]) -> str:
    """Whoever dispatches the devices alone must know that it is not enough."""
    return f" It relies on {' and '.join(levers_in_use)}." if levers_in_use else ""


def _tiles(
    job: Job, timeline: Timeline, cost: Cost | None, worst: float | None, headroom: Headroom | None
) -> list[Tile]:
    currency, tiles = job.prices.currency, []
    if cost:
        detail = "Negative is a profit" if cost.total < 0 else "At market prices"
        tiles.append(Tile("Cost on the forecast", money(cost.total, currency), detail))
    if cost and job.devices and cost.saving is not None:
        label = "Saving" if cost.saving >= 0 else "Extra cost"
        against = "Against doing nothing, safe or not" if levers.has_levers(job) else "Against having no device"
        tiles.append(Tile(label, money(abs(cost.saving), currency), against))
    if worst is not None:
        floor = job.prices.loss_floor_per_mwh
        floored = min(job.prices.per_mwh) < floor
        detail = f"Losses at {floor:g} {currency}/MWh or more" if floored else "Within the budget Γ"
        tiles.append(Tile("Worst-case cost", money(worst, currency), detail))
    if headroom:
        tiles += _headroom_tiles(timeline, headroom)
    return tiles


def _headroom_tiles(timeline: Timeline, headroom: Headroom) -> Iterator[Tile]:
    if rated := {feeder.element: feeder.loading.worst_case for feeder in headroom.feeders if feeder.loading}:
        head = max(rated, key=lambda element: max(rated[element]))
        step = int(np.argmax(rated[head]))
        yield Tile(
            "Worst-case loading", percent(rated[head][step]), f"Feeder {shortened(head, 30)}, {timeline.label(step)}"
        )
    lowest, highest = min(headroom.lowest_voltage_pu.worst_case), max(headroom.highest_voltage_pu.worst_case)
    yield Tile("Worst-case voltages", f"{lowest:.3f}–{highest:.3f}", "Lowest and highest, pu")


def _violation_tiles(timeline: Timeline, violations: Sequence[Violation]) -> list[Tile]:
    if not violations:
        return []
    worst = violations[0]
    shortfall = f"{quantity(worst.worst_case, worst.unit)}, against {quantity(worst.allowed, worst.unit)} allowed"
    if worst.limit == "voltage_collapse":
        shortfall = "Of the feeder's net demand"
    tiles = [
        Tile("Worst place", shortened(name(worst), 40), LIMIT_NAMES[worst.limit].capitalize()),
        Tile("Worst time", timeline.label(worst.step), f"{timeline.zone}, step {worst.step}"),
        Tile("Shortfall", quantity(worst.shortfall, worst.unit), shortfall),
    ]
    if worst.relief:
        tiles.append(Tile("Cleared there by", enough_power(worst.relief.kw), f"Of {remedy(worst.relief)}"))
    return tiles
