"""essop beside a plain cone program, a cold start, and the paper's own method."""

import argparse
import statistics
from collections.abc import Iterator

from benchmarks.jobs import read_job
from benchmarks.solves import cold_seconds, measure, timed_solve
from benchmarks.targets import Target
from solver_core import example_job


def rival_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    from benchmarks.plain_socp import socp_seconds

    base = example_job("two-feeder")
    jobs = [
        ("two-feeder", base, 1, 15),
        *((path.stem, read_job(path), 8, 5) for path in arguments.large_job),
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
