"""Whether a risk meets its target, and what the reader should know of that."""

import math
from collections.abc import Iterator

from solver_core.schema.result import RECENT_DAYS, Notice, Risk


def misses(replayed: Risk, target: float) -> tuple[int, int]:
    """The days that break a limit in the whole history, and in its recent part; each 0 if they meet the target.

    Tomorrow is as likely as any past day to be among the worst, so it counts as one that breaks a limit.
    """

    def missed(pocv: float, days: int) -> int:
        violating = round(pocv * days)
        return violating if (violating + 1) / (days + 1) > target else 0

    return missed(replayed.pocv, replayed.samples), missed(replayed.pocv_recent or 0.0, RECENT_DAYS)


def not_met(risk: Risk, target: float) -> Notice:
    days = "past" if risk.basis == "history" else "random"
    message = (
        f"No schedule was found that meets the target PoCV of {target:g}. This one has the least risk of those tried: "
        f"it breaks a limit on {round(risk.pocv * risk.samples)} of {risk.samples} {days} days."
    )
    return Notice(code="target_not_met", message=message)


def history_warnings(risk: Risk, target: float) -> Iterator[Notice]:
    if 1 / (risk.samples + 1) > target:
        needed = f"{math.ceil(1 / target) - 1} days" if target else "more days than any history has"
        message = (
            f"The history's {risk.samples} days are too few for the target PoCV of {target:g}, which takes "
            f"{needed}. The schedule breaks a limit on none of them, which shows only {1 / (risk.samples + 1):.2g}."
        )
        yield Notice(code="history_too_short", message=message)
    if violating := misses(risk, target)[1]:
        message = (
            f"The schedule meets the target PoCV of {target:g} on the whole history, but breaks a limit on "
            f"{violating} of the last {RECENT_DAYS} days, and no budget that was tried does better on them. "
            "Tomorrow's risk may be above the target."
        )
        yield Notice(code="recent_days_miss_target", message=message)


def sampling_warnings(confirmation: Risk, risk: Risk, unconfirmed: list[int], target: float) -> Iterator[Notice]:
    if unconfirmed:
        budgets = ", ".join(map(str, unconfirmed))
        message = f"A smaller budget ({budgets}) met the target on the job's random days, but not on fresh ones."
        yield Notice(code="smaller_budget_not_confirmed", message=message)
    if confirmation.pocv_upper_95 > target:
        message = (
            f"The schedule met the target PoCV of {target:g} on {confirmation.samples} fresh days. At 95 % "
            f"confidence they show only that its PoCV is at most {confirmation.pocv_upper_95:.2g}."
        )
        yield Notice(code="target_within_sampling_error", message=message)
    if (correlated := risk.pocv_if_correlated or 0.0) > target:
        message = (
            f"The target PoCV of {target:g} is met only if buses err independently. If their errors are "
            f"correlated, as the weather makes them, it is {correlated:.2g}. Give uncertainty.history or .shared."
        )
        yield Notice(code="target_assumes_independence", message=message)
