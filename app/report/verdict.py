"""The top of the page: what was decided, how sure that is, and the headline figures."""

from collections.abc import Iterator, Sequence

from app.report import levers
from app.report.assurance import assurance, draws_no_errors
from app.report.blocks import Tile, Verdict
from app.report.limits import limit_name, name, remedy
from app.report.risk import NO_ERRORS_DRAWN, days_name, risk_notes, risk_tiles
from app.report.security import security_tiles
from app.report.security_words import rests_on_meters
from app.report.standing import error_standing, result_standing
from app.report.timeline import Timeline
from app.report.wording import in_words, warnings_and_notes
from app.report.words import after_fault, enough_power, first_few, money, percent, quantity, shortened, with_phase
from app.report.worth import states_device_value, worth_of_devices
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
# Half of the last digit that the tile shows.
_SAME_PU = 5e-4


def result_verdict(job: Job, timeline: Timeline, result: Result) -> Verdict:
    bounds, currency, fitted = result.bounds, result.currency, result.fitted_uncertainty
    budget = result.budget_choice.budget if result.budget_choice else job.uncertainty.budget
    explanation = assurance(job, budget, fitted, bounds.proved)
    explanation = _if_intact(job, explanation) + _reliance(levers.levers_in_use(result.curtailment, result.flexibility))
    (warnings, remarks), no_errors = warnings_and_notes(result.warnings), draws_no_errors(job, fitted)
    explanation += f" {rests_on_meters(result.correction)}" if result.correction else ""
    if (choice := result.budget_choice) and not no_errors:
        basis, aim = choice.confirmation.basis, "Γ was chosen for" if choice.target_met else "The target was"
        explanation += (
            f" {aim} a violation on at most {percent(choice.target_pocv, 2)} of days; on "
            f"{'the' if basis == 'history' else 'fresh'} {days_name(basis)} it gave "
            f"{percent(choice.confirmation.pocv, 2)}."
        )
    if stop := _EARLY_STOPS.get(result.termination):
        spare = money(bounds.upper - bounds.lower, currency)
        warnings.insert(0, f"{stop} at a gap of {percent(bounds.gap, 2)}. Another schedule might cost {spare} less.")
    worth = worth_of_devices(result, timeline.label)
    # Bounds on the forecast's cost say nothing of the worst case.
    worst = bounds.upper if bounds.objective == "worst_case" else None
    tiles = [
        *([worth] if worth else []),
        *_tiles(job, timeline, result.cost, worst, result.headroom),
        *levers.lever_tiles(job, timeline, result.curtailment, result.flexibility),
        *levers.curtailment_avoided_tiles(job, result.curtailed_energy),
        *security_tiles(result.contingencies, result.cost, currency),
        *risk_tiles(result.risk, no_errors),
    ]
    notes = [*risk_notes(result.risk, no_errors), *remarks]
    if fitted:
        notes.append("The fitted errors are in the result's JSON, as fitted_uncertainty, ready to paste into a job.")
    stands = result_standing(job, result)
    return Verdict(stands.tone, stands.headline, explanation, tiles, warnings, notes)


def error_verdict(job: Job, timeline: Timeline, error: JobError) -> Verdict:
    stands, message = error_standing(job, error), in_words(error.message)
    if error.code != "infeasible":
        code = "" if error.code == "cancelled" else f" (Code: {error.code}.)"
        return Verdict(stands.tone, stands.headline, message + code)
    tiles = _violation_tiles(timeline, error.violations)
    if error.largest_feasible_budget is not None:
        detail = "A safe schedule exists for fewer errors at once"
        detail += ", but misses the target" if job.uncertainty.budget == "auto" else ""
        tiles.append(Tile("Largest feasible budget", f"Γ = {error.largest_feasible_budget}", detail))
    elif error.forecast_feasible is False:
        tiles.append(Tile("Largest feasible budget", "None", "It fails even with Γ = 0"))
    return Verdict(stands.tone, stands.headline, message, tiles, list(map(in_words, error.device_faults)))


def study_verdict(job: Job, timeline: Timeline, study: StudyResult) -> Verdict:
    stands, (warnings, notes) = result_standing(job, study), warnings_and_notes(study.warnings)
    no_errors = draws_no_errors(job, study.fitted_uncertainty)
    if not isinstance(study, EvaluationResult):
        explanation = f"{_STUDY_QUESTIONS[study.kind]} A study gives no schedule to dispatch."
        warnings += [NO_ERRORS_DRAWN] if no_errors and study.kind != "loss_models" else []
        return Verdict(stands.tone, stands.headline, explanation, warnings=warnings, notes=notes)
    caps, purchases = study.evaluated_curtailment, study.evaluated_flexibility
    if study.safe:
        explanation = assurance(job, job.uncertainty.budget, study.fitted_uncertainty, study.proved)
        explanation = _if_intact(job, explanation) + _reliance(levers.levers_in_use(caps, purchases))
        tiles = _tiles(job, timeline, study.cost, study.worst_case_cost, study.headroom)
    else:
        found = ["the network's limits"] if study.violations else []
        found += [f"the limits of a device{' or an offer' if job.flexibility else ''}"] if study.device_faults else []
        sentences = [f"It breaks {', and '.join(found)}."] if found else []
        if unsecured := [shortened(each.id, 40) for each in study.contingencies if each.required and not each.secure]:
            sentences.append(f"It is not secure against {first_few(unsecured)}, which the job requires.")
        explanation, tiles = " ".join(sentences), _violation_tiles(timeline, study.violations)
    tiles += security_tiles(study.contingencies, study.cost, job.prices.currency)
    tiles += [*levers.lever_tiles(job, timeline, caps, purchases), *risk_tiles(study.risk, no_errors)]
    warnings = [*map(in_words, study.device_faults), *warnings]
    notes = [*risk_notes(study.risk, no_errors), *notes]
    return Verdict(stands.tone, stands.headline, explanation, tiles, warnings, notes)


def _if_intact(job: Job, claim: str) -> str:
    return f"With no fault, {claim[0].lower()}{claim[1:]}" if job.contingencies else claim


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
    if cost and job.devices and cost.saving is not None and not states_device_value(cost):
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
    if currents := [limit for limit in headroom.tightest if limit.limit == "current"]:
        most = min(currents, key=lambda limit: limit.headroom)
        where = f"{with_phase(shortened(most.element, 30), most.phase)}, {timeline.label(most.step)}"
        yield Tile("Worst-case loading", percent(1 - most.headroom), where)
    lowest, highest = min(headroom.lowest_voltage_pu.worst_case), max(headroom.highest_voltage_pu.worst_case)
    detail = f"Lowest{_bus_at(lowest, 'low_voltage', headroom)} and highest{_bus_at(highest, 'high_voltage', headroom)}"
    yield Tile("Worst-case voltages, pu", f"{lowest:.3f}–{highest:.3f}", detail)


def _bus_at(v_pu: float, kind: str, headroom: Headroom) -> str:
    """A result names the buses that are nearest to their limits, and the extreme may lie at another."""
    limits = (limit for limit in headroom.tightest if limit.limit == kind and abs(limit.worst_case - v_pu) < _SAME_PU)
    return next((f" ({with_phase(shortened(name(limit), 24), limit.phase)})" for limit in limits), "")


def _violation_tiles(timeline: Timeline, violations: Sequence[Violation]) -> list[Tile]:
    if not violations:
        return []
    worst = violations[0]
    shortfall = f"{quantity(worst.worst_case, worst.unit)}, against {quantity(worst.allowed, worst.unit)} allowed"
    if worst.limit == "voltage_collapse":
        shortfall = "Of the feeder's net demand"
    tiles = [
        Tile(
            "Worst place",
            shortened(name(worst), 40),
            limit_name(worst).capitalize() + after_fault(worst.contingency),
        ),
        Tile("Worst time", timeline.label(worst.step), f"{timeline.zone}, step {worst.step}"),
        Tile("Shortfall", quantity(worst.shortfall, worst.unit), shortfall),
    ]
    if worst.relief:
        tiles.append(Tile("Cleared there by", enough_power(worst.relief.kw), f"Of {remedy(worst.relief)}"))
    return tiles
