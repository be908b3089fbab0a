"""The speed targets, each a ratio measured in this one run. Run it on an idle machine."""

import argparse
import json
import statistics
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.jobs import half_hourly_days, licence_area, substation
from benchmarks.solves import Solve, cold_seconds, measure, measure_each, timed_solve
from solver_core import example_job

PARTS = ("sizes", "realistic", "rivals", "paper", "risk", "year", "importing", "service", "appraisal")


@dataclass(frozen=True)
class Target:
    what: str
    figures: str
    result: str
    target: str
    met: bool

    def __str__(self) -> str:
        return f"| {self.what} | {self.figures} | {self.result} | {self.target} | {'yes' if self.met else 'NO'} |"


def slower(what: str, large: Solve, base: Solve, most: float, most_mb: float | None = None) -> Target:
    ratio, memory = large.seconds / base.seconds, f", under {most_mb:g} MB" if most_mb else ""
    met = (
        ratio <= most
        and large.peak_mb < (most_mb or float("inf"))
        and large.outcome.startswith("optimal")
        and large.is_settled
    )
    return Target(what, f"{large} ÷ {base.seconds:.2f} s", f"{ratio:.1f}×", f"{most:g}× at most{memory}", met)


def size_rows(arguments: argparse.Namespace) -> Iterator[Target]:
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
    base, small, large = measure([example_job("two-feeder"), substation(2000), substation(10_000)], 5)
    yield slower("2,000 buses behind one transformer ÷ two-feeder", small, base, 15)
    yield slower("10,000 such buses ÷ two-feeder", large, base, 75, 1000)


def realistic_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    from benchmarks.simbench_jobs import JOBS, realistic_jobs

    base = example_job("two-feeder")
    found = list(measure_each(realistic_jobs(arguments.seed), base))
    yield _settled("SimBench jobs that end optimal and proved, or infeasible with a diagnosis", found, JOBS)
    ratios = [ratio for _, _, ratio in found]
    median, (name, slowest, most) = statistics.median(ratios), max(found, key=lambda each: each[2])
    seconds = f"{statistics.median(solved.seconds for _, solved, _ in found):.2f} s"
    yield Target("Their median time ÷ two-feeder", seconds, f"{median:.1f}×", "10× at most", median <= 10)
    yield Target("Their slowest ÷ two-feeder", f"job {name}: {slowest}", f"{most:.1f}×", "30× at most", most <= 30)
    refused = {name for name, solved, _ in found if solved.outcome.startswith("infeasible")}
    helped = list(
        measure_each((job for job in realistic_jobs(arguments.seed, levers=True) if job["name"] in refused), base)
    )
    proved = sum(solved.outcome.endswith(", proved") for _, solved, _ in helped)
    what = "The infeasible ones that get a proved schedule with caps and regulation"
    yield Target(what, _outcomes(helped), f"{proved} of {len(helped)}", "all", proved == len(helped))


def _settled(what: str, found: list[tuple[str, Solve, float]], count: int) -> Target:
    settled = sum(solved.is_settled for _, solved, _ in found)
    others = "".join(f"; job {name}: {solved}" for name, solved, _ in found if not solved.is_settled)
    return Target(what, _outcomes(found) + others, f"{settled} of {count}", "all", settled == count)


def _outcomes(found: list[tuple[str, Solve, float]]) -> str:
    counts = Counter(solved.outcome.partition(",")[0] for _, solved, _ in found)
    return ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common())


def rival_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    from benchmarks.plain_socp import socp_seconds

    base = example_job("two-feeder")
    jobs = [
        ("two-feeder", base, 1, 15),
        *((path.stem, json.loads(path.read_bytes()), 8, 5) for path in arguments.large_job),
    ]
    for name, job, least, rounds in jobs:
        bare = job | {"options": {"risk_samples": 0}}
        # Both run in this process, in turns, after one turn to warm up.
        turns = [(socp_seconds(job)[0], timed_solve(bare).seconds) for _ in range(rounds + 1)][1:]
        theirs, ours = map(statistics.median, zip(*turns, strict=True))
        what = f"{name}: a plain SOCP of the forecast ÷ our solve with no risk sample"
        yield Target(
            what, f"{theirs:.2f} s ÷ {ours:.2f} s", f"{theirs / ours:.1f}×", f"{least}× or more", theirs / ours >= least
        )
    cold, warm = map(
        statistics.median, zip(*((cold_seconds(base), measure([base], 3)[0].seconds) for _ in range(5)), strict=True)
    )
    yield Target(
        "A cold `essop solve` ÷ a warm solve",
        f"{cold:.2f} s ÷ {warm:.2f} s",
        f"{cold / warm:.1f}×",
        "6× at most",
        cold / warm <= 6,
    )


def paper_rows(_: argparse.Namespace) -> Iterator[Target]:
    job = example_job("two-feeder")
    [base] = measure([job], 11)
    [paper] = measure([job | {"options": {"method": "paper", "solver": "scip", "time_limit_s": 300}}], 1)
    ratio, qualifier = paper.seconds / base.seconds, "" if paper.outcome.startswith("optimal") else "at least "
    figures = f"{paper} ÷ {base.seconds:.2f} s"
    yield Target(
        "two-feeder: `paper` on SCIP ÷ `fast`", figures, f"{qualifier}{ratio:.0f}×", "300× or more", ratio >= 300
    )


def risk_rows(_: argparse.Namespace) -> Iterator[Target]:
    from benchmarks.monte_carlo import flow_rates

    rates = flow_rates(example_job("two-feeder"))
    figures = f"{rates.ours:,.0f} ÷ {rates.rival:,.0f} a second; losses agree to {rates.loss_difference:.0e}"
    ratio = rates.ours / rates.rival
    yield Target("Monte Carlo flows ÷ power-grid-model's", figures, f"{ratio:.1f}×", "4× or more", ratio >= 4)


def year_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    from benchmarks.price_year import daily_jobs, solve_year

    if arguments.prices:
        year = solve_year(arguments.prices, arguments.year)
        ratio = year.seconds[year.slowest] / year.median_s
        yield Target(
            f"Slowest day of {arguments.year} ÷ the median", str(year), f"{ratio:.1f}×", "5× at most", ratio <= 5
        )
        job = dict(daily_jobs(arguments.prices, arguments.year))[year.slowest]
        yield slower("That day ÷ two-feeder", *measure([job, example_job("two-feeder")], 11), most=3)


def importing_rows(_: argparse.Namespace) -> Iterator[Target]:
    from benchmarks.importing import SEASON_DAYS, history_medians, season_medians

    zoned, year, decade = history_medians()
    day, season = season_medians()
    for what, large, base, most in (
        ("Importing a year's history without --timezone ÷ with it", year, zoned, 1.5),
        ("Importing ten years' history ÷ one year's", decade, year, 15),
        (f"Writing {SEASON_DAYS} days' jobs ÷ writing one", season, day, 10),
    ):
        figures = f"{large:.2f} s ÷ {base:.2f} s"
        yield Target(what, figures, f"{large / base:.1f}×", f"{most:g}× at most", large / base <= most)


def service_rows(_: argparse.Namespace) -> Iterator[Target]:
    from benchmarks.service_overhead import overheads_ms
    from benchmarks.service_scaling import jobs_a_minute
    from benchmarks.service_support import CELERY, available_modes

    for mode in (modes := available_modes()):
        found = overheads_ms(mode)
        what, median = f"POST to finished less `solver.seconds`, {mode}", statistics.median(found)
        figures = f"median of {len(found)}; slowest {max(found):.0f} ms"
        yield Target(what, figures, f"{median:.0f} ms", "150 ms at most", median <= 150)
    if CELERY in modes:
        one, two = jobs_a_minute()
        figures = f"{two:.0f} ÷ {one:.0f} jobs a minute"
        yield Target("Two Celery workers ÷ one", figures, f"{two / one:.2f}×", "1.7× or more", two / one >= 1.7)


def appraisal_rows(_: argparse.Namespace) -> Iterator[Target]:
    from benchmarks import appraisal

    def ratio(what: str, above: float, below: float, unit: str, most: float) -> Target:
        figures = f"{above:.1f} {unit} ÷ {below:.1f} {unit}"
        return Target(what, figures, f"{above / below:.2f}×", f"{most:g}× at most", above / below <= most)

    with tempfile.TemporaryDirectory() as directory:
        appraisal.write_inputs(folder := Path(directory))
        both, one = appraisal.appraise(folder, 90).seconds, appraisal.seconds_one_by_one(folder, 90)
        yield ratio("An appraisal of 90 days on two cores ÷ its solves on one", both, one, "s", 0.65)
        year, month = (appraisal.appraise(folder, days).peak_mb for days in (365, 36))
        yield ratio("Its memory at 365 days ÷ at 36", year, month, "MB", 1.5)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument("--seed", type=int, default=0, help="of the SimBench jobs")
    parser.add_argument("--prices", type=Path, help="a year of prices; without it, the year is left out")
    parser.add_argument("--year", type=int, default=2019, help="the year to take from it")
    parser.add_argument("--day-job", type=Path, nargs="+", default=[], help="more jobs of about 66 buses and 48 steps")
    parser.add_argument("--large-job", type=Path, nargs="+", default=[], help="jobs of about 500 buses and 48 steps")
    arguments = parser.parse_args()
    print("| Measure | Figures | Result | Target | Met |\n|---|---|---|---|---|", flush=True)
    for part, rows in zip(
        PARTS,
        (
            size_rows,
            realistic_rows,
            rival_rows,
            paper_rows,
            risk_rows,
            year_rows,
            importing_rows,
            service_rows,
            appraisal_rows,
        ),
        strict=True,
    ):
        for row in rows(arguments) if part in arguments.only else ():
            print(row, flush=True)


if __name__ == "__main__":
    main()
