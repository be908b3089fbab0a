"""An appraisal's tables, for its page and for the terminal."""

from collections import Counter
from math import ceil, inf

from app.report.blocks import Listing
from app.report.words import ABSENT, LIMIT_NAMES, number
from essop.appraisal.findings import Appraisal, DesignAppraisal, Season

NO_DEVICE = "No device"
_MOST_LIMITS, _MOST_FAILURES = 5, 50


def in_order(appraisal: Appraisal) -> list[DesignAppraisal]:
    """The best first. Within a rank they stay as they were given."""
    return sorted(appraisal.designs, key=lambda design: design.rank or inf)


def seasons(appraisal: Appraisal) -> list[tuple[str, Season]]:
    return [(NO_DEVICE, appraisal.without_devices), *((design.id, design) for design in in_order(appraisal))]


def ranking(appraisal: Appraisal) -> Listing:
    sharing, bare = Counter(design.rank for design in appraisal.designs), appraisal.without_devices
    rows = [
        [
            ABSENT if design.rank is None else f"{design.rank}{'=' * (sharing[design.rank] > 1)}",
            design.id,
            *map(str, (design.days_safe, design.days_made_safe, design.days_failed, design.days_valued)),
            value_text(design),
            number(design.capital_cost, 0),
            payback_text(design),
        ]
        for design in in_order(appraisal)
    ]
    rows.append(["", NO_DEVICE, str(bare.days_safe), "", str(bare.days_failed), "", "", "", ""])
    money = (f"{name} ({appraisal.currency})" for name in ("Value", "Capital cost"))
    headers = ["Rank", "Design", "Days safe", "Made safe", "Failed", "Days valued", *money, "Payback (years)"]
    return Listing(headers, rows, word_columns=(0, 1))


def value_text(design: DesignAppraisal) -> str:
    if not design.days_valued or design.value_tolerance is None:
        return ABSENT
    # Rounded up, so that a small tolerance never reads as none.
    return f"{number(design.value)} ± {number(ceil(100 * design.value_tolerance) / 100)}"


def payback_text(design: DesignAppraisal) -> str:
    if design.payback_years_range is None:
        return "never" if design.capital_cost is not None and design.days_valued else ABSENT
    shortest, longest = design.payback_years_range
    ends = number(shortest, 1), "never" if longest is None else number(longest, 1)
    return ends[0] if ends[0] == ends[1] else " to ".join(ends)


def limits(appraisal: Appraisal) -> Listing:
    rows = []
    for name, season in seasons(appraisal):
        for limit in season.limits[:_MOST_LIMITS]:
            kind = LIMIT_NAMES.get(limit.limit, limit.limit)
            rows.append([name, limit.element, kind, str(limit.days_broken), str(limit.days_binding)])
        if (more := len(season.limits) - _MOST_LIMITS) > 0:
            rows.append([name, f"{more} more, in the JSON", "", "", ""])
        elif not season.limits and season.days_safe == len(season.days):
            rows.append([name, "None", "", "0", "0"])
    return Listing(["Design", "Element", "Limit", "Days broken", "Days binding"], rows, word_columns=(0, 1, 2))


def failures(appraisal: Appraisal) -> Listing:
    rows = [[str(day.date), name, day.error] for name, season in seasons(appraisal) for day in season.days if day.error]
    rows.sort(key=lambda row: row[0])
    if (more := len(rows) - _MOST_FAILURES) > 0:
        rows[_MOST_FAILURES:] = [["", f"{more} more, in the JSON", ""]]
    return Listing(["Day", "Design", "Error"], rows, word_columns=(0, 1, 2))
