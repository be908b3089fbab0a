"""Where an appraisal's figures say less than they seem to."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from itertools import pairwise

from essop.appraisal.days import GivenDay
from essop.appraisal.findings import DesignAppraisal
from essop.appraisal.outcome import Outcome
from solver_core.schema.result import Notice

# A week of each season.
_FEWEST_DAYS = 28
_SEASONS = ("December to February", "March to May", "June to August", "September to November")
# Each season is a quarter of a year.
_LEAST_SHARE, _MOST_SHARE = 0.15, 0.35
_SHORTEST_DAY, _LONGEST_DAY = timedelta(hours=23), timedelta(hours=25)


def caveats(
    days: Sequence[GivenDay], designs: Sequence[DesignAppraisal], outcomes: Sequence[Outcome]
) -> Iterator[Notice]:
    yield from _of_solves(outcomes)
    yield from _of_horizons(days)
    given = list(_of_coverage([day.date for day in days], "days given"))
    yield from given
    # Payback rests on the valued days alone, and those that need a device are often all of one season.
    valued = {tuple(day.date for day in design.days if day.value is not None) for design in designs}
    codes = {notice.code for notice in given}
    for dates in sorted(filter(None, valued), key=lambda dates: (len(dates), dates)):
        for notice in _of_coverage(dates, "days that give a design its value"):
            if notice.code not in codes:
                codes.add(notice.code)
                yield notice


def _of_solves(outcomes: Sequence[Outcome]) -> Iterator[Notice]:
    def solves(how_many: int) -> str:
        return f"{how_many} of the {len(outcomes)} solves"

    if failed := sum(outcome.status == "failed" for outcome in outcomes):
        message = "failed. Those days count as neither safe nor worthless, and the ranks leave them out."
        yield Notice(code="days_failed", message=f"{solves(failed)} {message} Run the appraisal again to retry them.")
    if searched := sum(outcome.proved is False for outcome in outcomes):
        message = "found the day safe or infeasible by search alone, with no proof."
        yield Notice(code="not_proved", message=f"{solves(searched)} {message}")
    if missed := sum(not outcome.target_met for outcome in outcomes):
        message = "missed the job's risk target, and count as safe for a smaller set of errors."
        yield Notice(code="target_not_met", message=f"{solves(missed)} {message}")


def _of_horizons(days: Sequence[GivenDay]) -> Iterator[Notice]:
    if odd := [day for day in days if not _SHORTEST_DAY <= day.length <= _LONGEST_DAY]:
        hours = odd[0].length / timedelta(hours=1)
        message = f"Payback counts each job as one day, but that of {odd[0].date} covers {hours:g} hours."
        yield Notice(code="not_whole_days", message=message)
    in_order = pairwise(sorted(days, key=lambda day: day.start))
    # A horizon's length is whole microseconds, while its steps need not be.
    if twice := [late for early, late in in_order if early.start + early.length - late.start > timedelta(seconds=1)]:
        yield Notice(code="days_overlap", message=f"Jobs overlap, first on {twice[0].date}, so some hours count twice.")


def _of_coverage(dates: Sequence[date], subject: str) -> Iterator[Notice]:
    if len(dates) < _FEWEST_DAYS:
        message = f"The {subject} are too few to stand for a year: {len(dates)}, where {_FEWEST_DAYS} is the least."
        yield Notice(code="few_days", message=message)
    counts = Counter(day.month % 12 // 3 for day in dates)
    shares = {name: counts[index] / len(dates) for index, name in enumerate(_SEASONS)}
    if not all(_LEAST_SHARE <= share <= _MOST_SHARE for share in shares.values()):
        listed = ", ".join(f"{100 * share:.0f} % in {name}" for name, share in shares.items())
        message = f"The {subject} are too uneven among the seasons to stand for a year: {listed}."
        yield Notice(code="uneven_seasons", message=message)
