"""The order of the designs: more safe days first, and then more value, as far as the solves can tell."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import fsum, inf

from essop.appraisal.findings import Day


@dataclass(frozen=True)
class _Score:
    days_safe: int
    least_value: float
    most_value: float


def ranks(designs: Sequence[Sequence[Day]]) -> list[int | None]:
    """Each design's rank, from its days. Those whose ranges of value overlap, even by way of a third, share one.

    They are compared on the same days: a day that failed for one counts for none, and so harms no design.
    """
    solved = {index: days for index, days in enumerate(designs) if any(day.status != "failed" for day in days)}
    by_day = list(zip(*solved.values(), strict=True))
    known = [all(day.status != "failed" for day in days) for days in by_day]
    safe = {
        index: sum(is_known and day.status == "safe" for is_known, day in zip(known, days, strict=True))
        for index, days in solved.items()
    }
    scores = {}
    for index, days in solved.items():
        # Value only parts designs with as many safe days, so only they need share the days that it is summed over.
        rivals = [solved[other] for other in solved if safe[other] == safe[index]]
        shared = [day for at, day in enumerate(days) if all(rival[at].value is not None for rival in rivals)]
        value, tolerance = fsum(day.value or 0 for day in shared), fsum(day.value_tolerance or 0 for day in shared)
        scores[index] = _Score(safe[index], value - tolerance, value + tolerance)

    found: dict[int, int] = {}
    rank, group_safe, group_floor = 0, -1, inf
    for index, score in sorted(scores.items(), key=lambda item: (-item[1].days_safe, -item[1].most_value)):
        if score.days_safe != group_safe or score.most_value < group_floor:
            rank, group_safe, group_floor = len(found) + 1, score.days_safe, inf
        found[index], group_floor = rank, min(group_floor, score.least_value)
    return [found.get(index) for index in range(len(designs))]
