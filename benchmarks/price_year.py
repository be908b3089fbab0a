"""Every day of a year of prices on the two-feeder network: python -m benchmarks.price_year PRICES.csv YEAR"""

import argparse
import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from benchmarks.jobs import two_feeder_at
from benchmarks.solves import measure
from benchmarks.targets import Target, slower
from solver_core import SolveError, example_job, solve
from solver_core.formats.inputs import InputFile, ReadOptions
from solver_core.formats.series.prices import PriceFile


@dataclass(frozen=True)
class Year:
    """How many days ended in each way, and the `solver.seconds` of those with a result."""

    outcomes: Counter[str]
    seconds: dict[date, float]

    @property
    def slowest(self) -> date:
        return max(self.seconds, key=self.seconds.__getitem__)

    @property
    def median_s(self) -> float:
        return statistics.median(self.seconds.values())

    def __str__(self) -> str:
        counts = ", ".join(f"{count} {outcome}" for outcome, count in self.outcomes.most_common())
        return f"{counts}; median {self.median_s:.2f} s; slowest {self.seconds[self.slowest]:.2f} s on {self.slowest}"


def daily_jobs(prices_file: Path, year: int) -> Iterator[tuple[date, dict[str, Any]]]:
    """Missing periods are interpolated."""
    prices = PriceFile(InputFile(prices_file.name, prices_file.read_bytes()), ReadOptions(interpolate=True))
    day = date(year, 1, 1)
    while day.year == year:
        part = prices.day(day).job_part()
        horizon = part["horizon"]
        yield day, two_feeder_at(part["prices"]["per_mwh"], horizon["start"], int(horizon["step_minutes"]))
        day += timedelta(days=1)


def solve_year(prices_file: Path, year: int) -> Year:
    """Every result has passed its replay; one that fails it is counted under `replay_failed`."""
    solve(example_job("small"))
    found = Year(Counter(), {})
    for day, job in daily_jobs(prices_file, year):
        try:
            result = solve(job)
        except SolveError as failure:
            found.outcomes[failure.error.code] += 1
            continue
        found.outcomes[f"{result.termination} and {'proved' if result.bounds.proved else 'not proved'}"] += 1
        found.seconds[day] = result.solver.seconds
    return found


def year_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    if arguments.prices:
        year = solve_year(arguments.prices, arguments.year)
        ratio = year.seconds[year.slowest] / year.median_s
        yield Target(
            f"Slowest day of {arguments.year} ÷ the median", str(year), f"{ratio:.1f}×", "5× at most", ratio <= 5
        )
        job = dict(daily_jobs(arguments.prices, arguments.year))[year.slowest]
        yield slower("That day ÷ two-feeder", *measure([job, example_job("two-feeder")], 11), most=3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", type=Path, help="a price file that `essop import prices` reads")
    parser.add_argument("year", type=int)
    arguments = parser.parse_args()
    print(solve_year(arguments.prices, arguments.year))
