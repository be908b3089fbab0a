"""The speed targets, each a ratio measured in this one run. Run it on an idle machine."""

import argparse
import json
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.jobs import half_hourly_days, licence_area
from benchmarks.solves import Solve, measure
from solver_core import example_job

PARTS = ("sizes", "paper", "risk", "year", "service")


@dataclass(frozen=True)
class Row:
    what: str
    figures: str
    result: str
    target: str
    met: bool

    def __str__(self) -> str:
        return f"| {self.what} | {self.figures} | {self.result} | {self.target} | {'yes' if self.met else 'NO'} |"


def slower(what: str, large: Solve, base: Solve, most: float, most_mb: float | None = None) -> Row:
    ratio, memory = large.seconds / base.seconds, f", under {most_mb:g} MB" if most_mb else ""
    met = ratio <= most and large.peak_mb < (most_mb or float("inf")) and large.outcome.startswith("optimal")
    return Row(what, f"{large} ÷ {base.seconds:.2f} s", f"{ratio:.1f}×", f"{most:g}× at most{memory}", met)


def size_rows(arguments: argparse.Namespace) -> Iterator[Row]:
    paths = [*arguments.day_job, *arguments.large_job]
    given = [json.loads(path.read_bytes()) for path in paths]
    base, day, *others = measure([example_job("two-feeder"), half_hourly_days(1), *given], 11)
    yield slower("two-feeder in 48 steps ÷ two-feeder", day, base, 3)
    for path, other in zip(paths, others, strict=True):
        targets = (10, 500) if path in arguments.large_job else (3, None)
        yield slower(f"{path.stem} ÷ two-feeder", other, base, *targets)
    area, tenth, weeks, day = measure([licence_area(5000), licence_area(500), *map(half_hourly_days, (14, 1))], 3)
    yield slower("5,000 buses ÷ 500", area, tenth, 15, 2000)
    yield slower("672 steps ÷ 48", weeks, day, 25)


def paper_rows(_: argparse.Namespace) -> Iterator[Row]:
    job = example_job("two-feeder")
    [base] = measure([job], 11)
    [paper] = measure([job | {"options": {"method": "paper", "solver": "scip", "time_limit_s": 300}}], 1)
    ratio, qualifier = paper.seconds / base.seconds, "" if paper.outcome.startswith("optimal") else "at least "
    figures = f"{paper} ÷ {base.seconds:.2f} s"
    yield Row("two-feeder: `paper` on SCIP ÷ `fast`", figures, f"{qualifier}{ratio:.0f}×", "300× or more", ratio >= 300)


def risk_rows(_: argparse.Namespace) -> Iterator[Row]:
    from benchmarks.monte_carlo import flow_rates

    rates = flow_rates(example_job("two-feeder"))
    figures = f"{rates.ours:,.0f} ÷ {rates.rival:,.0f} a second; losses agree to {rates.loss_difference:.0e}"
    ratio = rates.ours / rates.rival
    yield Row("Monte Carlo flows ÷ power-grid-model's", figures, f"{ratio:.1f}×", "4× or more", ratio >= 4)


def year_rows(arguments: argparse.Namespace) -> Iterator[Row]:
    from benchmarks.price_year import daily_jobs, solve_year

    if arguments.prices:
        year = solve_year(arguments.prices, arguments.year)
        ratio = year.seconds[year.slowest] / year.median_s
        yield Row(f"Slowest day of {arguments.year} ÷ the median", str(year), f"{ratio:.1f}×", "5× at most", ratio <= 5)
        job = dict(daily_jobs(arguments.prices, arguments.year))[year.slowest]
        yield slower("That day ÷ two-feeder", *measure([job, example_job("two-feeder")], 11), most=3)


def service_rows(_: argparse.Namespace) -> Iterator[Row]:
    from benchmarks.service_overhead import overheads_ms
    from benchmarks.service_scaling import jobs_a_minute
    from benchmarks.service_support import CELERY, available_modes

    for mode in (modes := available_modes()):
        found = overheads_ms(mode)
        what, median = f"POST to finished less `solver.seconds`, {mode}", statistics.median(found)
        figures = f"median of {len(found)}; slowest {max(found):.0f} ms"
        yield Row(what, figures, f"{median:.0f} ms", "150 ms at most", median <= 150)
    if CELERY in modes:
        one, two = jobs_a_minute()
        figures = f"{two:.0f} ÷ {one:.0f} jobs a minute"
        yield Row("Two Celery workers ÷ one", figures, f"{two / one:.2f}×", "1.7× or more", two / one >= 1.7)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument("--prices", type=Path, help="a year of prices; without it, the year is left out")
    parser.add_argument("--year", type=int, default=2019, help="the year to take from it")
    parser.add_argument("--day-job", type=Path, nargs="+", default=[], help="more jobs of about 66 buses and 48 steps")
    parser.add_argument("--large-job", type=Path, nargs="+", default=[], help="jobs of about 500 buses and 48 steps")
    arguments = parser.parse_args()
    print("| Measure | Figures | Result | Target | Met |\n|---|---|---|---|---|", flush=True)
    for part, rows in zip(PARTS, (size_rows, paper_rows, risk_rows, year_rows, service_rows), strict=True):
        for row in rows(arguments) if part in arguments.only else ():
            print(row, flush=True)


if __name__ == "__main__":
    main()
