"""The top of the page: what was decided, how sure that is, and the headline figures."""

from collections.abc import Iterator, Sequence

import numpy as np

from app.report.blocks import Listing, Section, Tile, Tone, Verdict
from app.report.limits import name
from app.report.timeline import Timeline
from app.report.words import LIMIT_NAMES, count, money, number, percent, quantity, shortened
from solver_core import Job, Result, StudyResult
from solver_core.schema.failure import JobError, Violation
from solver_core.schema.result import Cost, Headroom, Risk
from solver_core.schema.study_result import EvaluationResult

_STUDY_QUESTIONS = {
    "budget_sweep": "What each budget of forecast error costs, and what risk it leaves.",
    "loss_models": "The job's own loss model, compared with scheduling on constant efficiencies.",
    "stochastic": "Schedules made for a few sampled days, compared with the robust schedule.",
}
_EARLY_STOPS = {"time_limit": "The time limit struck", "stalled": "The search stalled"}


def result_verdict(job: Job, timeline: Timeline, result: Result) -> Verdict:
    bounds, currency = result.bounds, result.currency
    budget = result.budget_choice.budget if result.budget_choice else job.uncertainty.budget
    headline = "Safe schedule" if job.devices else "The network keeps its limits"
    tone, headline, explanation = _assurance(job, budget, bounds.proved, headline)
    warnings = [notice.message for notice in result.warnings]
    if choice := result.budget_choice:
        explanation += (
            f" Γ was chosen for a violation on at most {percent(choice.target_pocv, 2)} of days; on fresh random days "
            f"it gave {percent(choice.confirmation.pocv, 2)}."
        )
    if stop := _EARLY_STOPS.get(result.termination):
        spare = money(bounds.upper - bounds.lower, currency)
        warnings.insert(0, f"{stop} at a gap of {percent(bounds.gap, 2)}. Another schedule might cost {spare} less.")
    tiles = _tiles(job, timeline, result.cost, bounds.upper, result.headroom, result.risk)
    return Verdict(tone, headline, explanation, tiles, warnings)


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
        tiles.append(Tile("Largest feasible budget", "None", "It fails even if the forecast comes true"))
    headline = "Infeasible: no safe schedule exists" if error.proved else "Infeasible: no safe schedule was found"
    return Verdict("bad", headline, error.message, tiles)


def study_verdict(job: Job, timeline: Timeline, study: StudyResult) -> Verdict:
    warnings = [notice.message for notice in study.warnings]
    if isinstance(study, EvaluationResult):
        return _evaluation_verdict(job, timeline, study, warnings)
    explanation = f"{_STUDY_QUESTIONS[study.kind]} A study gives no schedule to dispatch."
    if study.termination == "time_limit":
        return Verdict("caution", "Study cut short by its time limit", explanation, warnings=warnings)
    return Verdict("neutral", "Study complete", explanation, warnings=warnings)


def cost_section(job: Job, cost: Cost) -> Section:
    cells = {
        "Network losses": number(cost.network_losses),
        "+ Device losses": number(cost.device_losses),
        "+ Arbitrage": number(cost.arbitrage),
        "= Total": number(cost.total),
        "With no device": "voltage collapse" if cost.without_devices is None else number(cost.without_devices),
    }
    listing = Listing(["", *cells], [[f"On the forecast, {job.prices.currency}", *cells.values()]])
    negative = min(cost.network_losses, cost.device_losses) < 0
    return Section(
        "costs", "Costs", [listing, *(["Losses earn money while the price is negative."] if negative else [])]
    )


def _evaluation_verdict(job: Job, timeline: Timeline, study: EvaluationResult, warnings: list[str]) -> Verdict:
    if study.safe:
        tone, headline, explanation = _assurance(
            job, job.uncertainty.budget, study.proved, "The given schedule is safe"
        )
        tiles = _tiles(job, timeline, study.cost, study.worst_case_cost, study.headroom, study.risk)
        return Verdict(tone, headline, explanation, tiles, warnings)
    found = ["the network's limits"] if study.violations else []
    found += ["a device's ratings, power balance or charge limits"] if study.device_faults else []
    tiles = _violation_tiles(timeline, study.violations) + ([_risk_tile(study.risk)] if study.risk else [])
    headline = "The given schedule is not safe: do not dispatch it"
    return Verdict("bad", headline, f"It breaks {', and '.join(found)}.", tiles, [*study.device_faults, *warnings])


def _assurance(job: Job, budget: int | list[int] | str, proved: bool, headline: str) -> tuple[Tone, str, str]:
    """Say no more than the job asked to have checked."""
    budgets = np.atleast_1d(budget).astype(int)
    entries = (*job.forecast.loads, *job.forecast.generation)
    shares = (job.uncertainty.deviation if entry.deviation is None else entry.deviation for entry in entries)
    deviations = {value for share in shares for value in (share if isinstance(share, list) else [share])}
    if not budgets.any() or not any(deviations):
        explanation = "Every current and voltage limit holds if the forecast comes true. The job allows for no error."
        return "caution", f"{headline}, for the forecast only", explanation
    sizes = " to ".join(f"±{100 * share:.3g}\xa0%" for share in sorted({min(deviations), max(deviations)}))
    if budgets.min() < budgets.max():
        buses = f"Γ = {budgets.min()} to {budgets.max()} buses, by step,"
    else:
        buses = f"Γ = {count(int(budgets.max()), 'bus', 'buses')}"
    errors = f"with up to {buses} at their largest forecast error ({sizes}) at once"
    if proved:
        return "good", f"{headline}, proved", f"Every current and voltage limit holds {errors}."
    return "caution", f"{headline} by search, but not proved", f"A search found no limit broken {errors}."


def _tiles(
    job: Job, timeline: Timeline, cost: Cost | None, worst: float | None, headroom: Headroom | None, risk: Risk | None
) -> list[Tile]:
    currency, tiles = job.prices.currency, []
    if cost:
        detail = "Negative is a profit" if cost.total < 0 else "At market prices"
        tiles.append(Tile("Cost on the forecast", money(cost.total, currency), detail))
    if cost and job.devices and cost.saving is not None:
        label = "Saving" if cost.saving >= 0 else "Extra cost"
        tiles.append(Tile(label, money(abs(cost.saving), currency), "Against having no device"))
    if worst is not None:
        floor = job.prices.loss_floor_per_mwh
        floored = min(job.prices.per_mwh) < floor
        detail = f"Losses at {floor:g} {currency}/MWh or more" if floored else "Within the budget Γ"
        tiles.append(Tile("Worst-case cost", money(worst, currency), detail))
    if headroom:
        tiles += _headroom_tiles(timeline, headroom)
    return [*tiles, _risk_tile(risk)] if risk else tiles


def _headroom_tiles(timeline: Timeline, headroom: Headroom) -> Iterator[Tile]:
    if rated := {feeder.element: feeder.loading.worst_case for feeder in headroom.feeders if feeder.loading}:
        head = max(rated, key=lambda element: max(rated[element]))
        step = int(np.argmax(rated[head]))
        yield Tile(
            "Worst-case loading", percent(rated[head][step]), f"Feeder {shortened(head, 30)}, {timeline.label(step)}"
        )
    lowest, highest = min(headroom.lowest_voltage_pu.worst_case), max(headroom.highest_voltage_pu.worst_case)
    yield Tile("Worst-case voltages", f"{lowest:.3f}–{highest:.3f}", "Lowest and highest, pu")


def _risk_tile(risk: Risk) -> Tile:
    value = f"{round(risk.pocv * risk.samples):,} of {risk.samples:,}"
    return Tile("Random days unsafe", value, f"At most {percent(risk.pocv_upper_95)}, with 95\xa0% confidence")


def _violation_tiles(timeline: Timeline, violations: Sequence[Violation]) -> list[Tile]:
    if not violations:
        return []
    worst = violations[0]
    shortfall = f"{quantity(worst.worst_case, worst.unit)}, against {quantity(worst.allowed, worst.unit)} allowed"
    if worst.limit == "voltage_collapse":
        shortfall = "Of the feeder's net demand"
    return [
        Tile("Worst place", shortened(name(worst), 40), LIMIT_NAMES[worst.limit].capitalize()),
        Tile("Worst time", timeline.label(worst.step), f"{timeline.zone}, step {worst.step}"),
        Tile("Shortfall", quantity(worst.shortfall, worst.unit), shortfall),
    ]
