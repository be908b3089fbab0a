"""A row of the benchmarks' table, and the usual ways to fill one."""

import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from benchmarks.solves import Solve, Timed


@dataclass(frozen=True)
class Target:
    what: str
    figures: str
    result: str
    target: str
    met: bool

    def __str__(self) -> str:
        return f"| {self.what} | {self.figures} | {self.result} | {self.target} | {'yes' if self.met else 'NO'} |"


def at_most(what: str, above: float, below: float, most: float, unit: str = "s") -> Target:
    figures = f"{above:.3g} {unit} ÷ {below:.3g} {unit}"
    return Target(what, figures, f"{above / below:.3g}×", f"{most:g}× at most", above / below <= most)


def slower(what: str, large: Solve, base: Solve, most: float, most_mb: float | None = None) -> Target:
    """It is met only by a schedule that is optimal and proved."""
    ratio, memory = large.seconds / base.seconds, f", under {most_mb:g} MB" if most_mb else ""
    met = ratio <= most and large.peak_mb < (most_mb or float("inf")) and large.is_optimal
    return Target(what, f"{large} ÷ {base.seconds:.2f} s", f"{ratio:.1f}×", f"{most:g}× at most{memory}", met)


def family_rows(what: str, found: list[Timed], most_median: float, most_slowest: float) -> Iterator[Target]:
    """How a family of jobs ended, and their median and slowest times."""
    settled = sum(each.solve.is_settled for each in found)
    what = f"{what} that end optimal and proved, or infeasible with a diagnosis"
    yield Target(what, outcomes(found), f"{settled} of {len(found)}", "all", settled == len(found))
    median, slowest = statistics.median(each.ratio for each in found), max(found, key=lambda each: each.ratio)
    seconds = f"{statistics.median(each.solve.seconds for each in found):.2f} s"
    for which, figures, ratio, most in (
        ("median time", seconds, median, most_median),
        ("slowest", f"job {slowest.name}: {slowest.solve}", slowest.ratio, most_slowest),
    ):
        yield Target(f"Their {which} ÷ two-feeder", figures, f"{ratio:.1f}×", f"{most:g}× at most", ratio <= most)


def outcomes(found: list[Timed]) -> str:
    """How many ended in each way, and each one that did not settle."""
    counts = Counter(each.solve.outcome.partition(",")[0] for each in found)
    unsettled = "".join(f"; job {each.name}: {each.solve}" for each in found if not each.solve.is_settled)
    return ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common()) + unsettled
