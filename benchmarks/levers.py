"""Jobs that have every lever at once: on SimBench's grids, and small ones whose limits bind."""

import argparse
from collections.abc import Iterator

from benchmarks.jobs import job_name, read_job
from benchmarks.mixed_jobs import MIXED_JOBS, mixed_job
from benchmarks.simbench_jobs import all_lever_jobs
from benchmarks.solves import Timed, measure, measure_each, timed_solve
from benchmarks.targets import Target, family_rows, outcomes, slower
from solver_core import example_job


def lever_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    base = example_job("two-feeder")
    for path in arguments.lever_job:
        yield slower(f"{job_name(path)} ÷ two-feeder", *measure([read_job(path), base], 3), most=40)
    yield from family_rows("SimBench jobs with every lever", measure_each(all_lever_jobs(arguments.seed), base), 10, 40)


def mixed_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    """A job counts as stalled whenever it does not settle, so one that fails or is not proved counts too."""
    jobs = map(mixed_job, range(arguments.seed * MIXED_JOBS, (arguments.seed + 1) * MIXED_JOBS))
    found = [Timed(job["name"], timed_solve(job)) for job in jobs]
    stalled, what = sum(not each.solve.is_settled for each in found), "Small jobs that mix every feature, and stall"
    yield Target(what, outcomes(found), f"{stalled} of {len(found)}", "1 in 30 at most", 30 * stalled <= len(found))
