"""What an appraisal's page says, and in which order."""

from app.report import canvas
from app.report.appraisal import plots, tables
from app.report.blocks import Page, Section, Tile, Tone, Verdict
from app.report.words import count, shortened
from essop.appraisal.findings import Appraisal

_RANKING = (
    "More safe days rank first, and then more value. Designs that the solves cannot tell apart share a rank, marked =. "
    "Capital cost does not enter the rank: compare the paybacks."
)
_VALUE = (
    "Value is the cost of the cheapest safe day with no device, less the cost with the design, on the forecast. It is "
    "summed over the valued days: those that are safe both ways. A day that is made safe has no such price, and adds "
    "nothing to it. The ± is the gaps of the solves together. Payback is the capital cost ÷ the value of 365 such "
    "days, with no discounting, upkeep or growth."
)
_LIMITS = (
    "A limit is broken on a day with no safe schedule. It binds on a safe day whose worst case comes within 1 % of a "
    "rating, or 0.001 pu of a voltage limit."
)


def build_page(appraisal: Appraisal) -> Page:
    dates = [day.date for day in appraisal.without_devices.days]
    sections = [Section("ranking", "Ranking", [tables.ranking(appraisal), _RANKING, _VALUE])]
    with canvas.house_style():
        sections.append(Section("calendar", "Calendar", [plots.calendar(appraisal)]))
        if plot := plots.value_against_size(appraisal):
            sections.append(Section("size", "Value against size", [plot]))
    sections.append(Section("limits", "Limits that still bind", [tables.limits(appraisal), _LIMITS]))
    if (failures := tables.failures(appraisal)).rows:
        sections.append(Section("failures", "Days that failed", [failures]))
    return Page(
        title="Appraisal",
        facts=[count(len(appraisal.designs), "design"), count(len(dates), "day"), f"{min(dates)} to {max(dates)}"],
        verdict=_verdict(appraisal),
        sections=sections,
        footer="Made by essop appraise.",
        has_schedule=False,
        job_notes=[],
    )


def _verdict(appraisal: Appraisal) -> Verdict:
    warnings, bare = [warning.message for warning in appraisal.warnings], appraisal.without_devices
    if not (leaders := [design for design in appraisal.designs if design.rank == 1]):
        return Verdict("bad", "No design can be ranked", "Every one of their solves failed.", warnings=warnings)
    days, names = len(bare.days), [shortened(design.id, 60) for design in leaders]
    explanation = f"With no device, {bare.days_safe:,} of {count(days, 'day')} were found safe."
    leaves_days_unsafe = any(design.days_safe < days for design in leaders)
    tone: Tone = "caution" if warnings or leaves_days_unsafe else "neutral"
    if len(leaders) > 1:
        explanation = f"The solves cannot tell them apart: {'; '.join(names[:5])}. {explanation}"
        return Verdict(tone, f"{len(leaders)} designs share the first rank", explanation, warnings=warnings)
    (best,) = leaders
    tiles = [
        Tile("Days safe", f"{best.days_safe:,} of {days:,}"),
        Tile("Days made safe", f"{best.days_made_safe:,}", "infeasible with no device"),
        Tile("Value", tables.value_text(best), f"{appraisal.currency}, over {count(best.days_valued, 'day')}"),
        Tile("Payback", tables.payback_text(best), "no capital cost given" if best.capital_cost is None else "years"),
    ]
    return Verdict(tone, f"{names[0]} ranks first", explanation, tiles, warnings)
