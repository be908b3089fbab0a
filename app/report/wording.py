"""The engine's messages and bounds in an engineer's words. The JSON keeps the codes and the names of its fields."""

import re
from collections.abc import Sequence

from app.report.words import money, percent
from solver_core.schema.result import Bounds, Notice

# Warnings whose own text is about the method, by what they mean for the schedule.
_WARNINGS = {
    "local_lower_bound": "A quite different schedule might cost less, since the lower bound on the cost holds only "
    "near this one. This schedule's safety and its own cost are not affected.",
    "relaxation_inexact": "The lower bound on the cost counts on losses that no real converter or line would have, so "
    "this schedule may be nearer to the cheapest than the gap says. Its safety and its own cost are not affected.",
    "big_m_binding": "The search for the worst case met a numerical limit, so the gap may be wider than it need be. "
    "The schedule's safety and its cost do not rest on that search.",
    "subproblem_unfinished": "The solver did not finish looking for some worst cases. A quicker search supplied them.",
}
# Any result on a meshed or unbalanced network may bear this, and it asks nothing of the reader.
_ONLY_A_NOTE = "local_lower_bound"
# What to know first, before a warning's own figures.
_OPENINGS = {
    "history_suspect": "A meter looks faulty.",
    "target_not_met": "The risk is above the target.",
    "reserve_not_reached": "A battery may run out while it corrects.",
    "reserve_cut_by_horizon": "A late fault may outlast the charge.",
    "start_for_self_discharge": "A converter is started only to top up its battery.",
}
_PHRASES = {
    r"uncertainty\.history\[\d+\] \((\w+) at (.*?)\) (shows|has) ": r"The history of the \1 at \2 \3 ",
    "Mend the row, or leave it out and state its entries' deviation": "Mend those readings, or leave them out and "
    "state the largest error at those buses",
    ", as fitted_uncertainty has them": "",
    "Set its `required` to false for": "Mark it as not required, for",
    "With uncertainty.out_of_reach set to 'best', the job gives": "If asked to (out_of_reach: best), the job gives",
    "^Not secured: ": "Not secure against these faults: ",
}
_FIELDS = {
    "storage.soc_final_kwh": "its final charge in kWh",
    "storage.battery_loss.aux": "the battery's auxiliary load",
    "bounds.lower": "the lower bound on the cost",
    "bounds.upper": "the upper bound on the cost",
    "soc_initial_kwh": "starting charge",
    "soc_final_kwh": "final charge",
    "soc_min_kwh": "lowest allowed charge",
    "soc_max_kwh": "highest allowed charge",
    "reserve_kwh": "reserve",
    "options.time_limit_s": "the job's time limit",
}
_FIELD = re.compile(rf"(?<![\w.])({'|'.join(map(re.escape, _FIELDS))})\b")
_SHARE_OF_DAYS = re.compile(r"\bPoCV (of|is at most) (\d+(?:\.\d+)?(?:e-\d+)?)")


def warnings_and_notes(notices: Sequence[Notice]) -> tuple[list[str], list[str]]:
    """In words, each once."""
    is_note = {warning_in_words(notice): notice.code == _ONLY_A_NOTE for notice in notices}
    return [words for words in is_note if not is_note[words]], [words for words in is_note if is_note[words]]


def warning_in_words(warning: Notice) -> str:
    """A study's warning keeps the opening that says which of its solves it is about."""
    if warning.code not in _WARNINGS:
        return f"{_OPENINGS.get(warning.code, '')} {in_words(warning.message)}".lstrip()
    opening = re.match(r"[\w -]{1,40}: ", warning.message)
    return (opening[0] if opening else "") + _WARNINGS[warning.code]


def in_words(message: str) -> str:
    def field(found: re.Match[str]) -> str:
        starts_a_sentence = not found.start() or found.string[: found.start()].endswith(". ")
        return _FIELDS[found[1]].capitalize() if starts_a_sentence else _FIELDS[found[1]]

    for phrase, plain in _PHRASES.items():
        message = re.sub(phrase, plain, message)
    message = _SHARE_OF_DAYS.sub(lambda found: f"risk {found[1]} {100 * float(found[2]):.3g} % of days", message)
    return _FIELD.sub(field, message)


def bounded_cost(bounds: Bounds) -> str:
    return "worst-case cost" if bounds.objective == "worst_case" else "cost on the forecast"


def gap_in_words(bounds: Bounds, currency: str) -> str:
    """With what it is a share of. That is the losses' cost where earnings bring the total below it."""
    gap, width = f"a gap of {percent(bounds.gap, 2)}", bounds.upper - bounds.lower
    if bounds.gap <= 0 or width <= 0 or width / bounds.gap <= 1.001 * abs(bounds.upper):
        return f"{gap} of the upper bound"
    return f"{gap} of {money(width / bounds.gap, currency)}, which is what all losses cost"
