"""How long each row of a table lasts, where only the distances between its times can tell."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise

DAY_S = 86_400
# Fewer equal gaps in a row than this may well be rows that are missing.
_SHORTEST_RUN = 4


def usual_steps(instants_s: Sequence[int]) -> list[int]:
    """For each of two or more rising instants, the step in force: the last that was kept up for a run of rows."""
    gaps = [later - earlier for earlier, later in pairwise(instants_s)]
    runs = [(gap, len(list(rows))) for gap, rows in groupby(gaps)]
    step = next((gap for gap, count in runs if count >= _SHORTEST_RUN), _commonest(gaps))
    steps = []
    for gap, count in runs:
        step = gap if count >= _SHORTEST_RUN else step
        steps += [step] * count
    return [*steps, step]


def is_uneven(instants_s: Sequence[int]) -> bool:
    """True of a log of changes, and false of even steps with rows missing."""
    gaps = [gap for earlier, later in pairwise(instants_s) if (gap := later - earlier) < DAY_S]
    repeated = sum(count for _, rows in groupby(gaps) if (count := len(list(rows))) > 1)
    if not gaps or 2 * repeated >= len(gaps):
        return False
    commonest = _commonest(gaps)
    if 4 * gaps.count(commonest) < len(gaps) or DAY_S % commonest:
        return True
    # One mistyped time does not make a table uneven.
    in_step = max(Counter(instant % commonest for instant in instants_s).values())
    return 4 * in_step < 3 * len(instants_s)


def _commonest(gaps: list[int]) -> int:
    counts = Counter(gaps)
    return min(counts, key=lambda gap: (-counts[gap], gap))
