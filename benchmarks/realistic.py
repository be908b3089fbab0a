"""The outcomes and times of sixty jobs on SimBench's grids."""

import argparse
from collections.abc import Iterator

from benchmarks.simbench_jobs import realistic_jobs
from benchmarks.solves import measure_each
from benchmarks.targets import Target, family_rows, outcomes
from solver_core import example_job


def realistic_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    base = example_job("two-feeder")
    found = measure_each(realistic_jobs(arguments.seed), base)
    yield from family_rows("SimBench jobs", found, 10, 30)
    refused = {each.name for each in found if each.solve.outcome.startswith("infeasible")}
    helped = measure_each((job for job in realistic_jobs(arguments.seed, levers=True) if job["name"] in refused), base)
    proved = sum(each.solve.outcome.endswith(", proved") for each in helped)
    what = "The infeasible ones that get a proved schedule with caps and regulation"
    yield Target(what, outcomes(helped), f"{proved} of {len(helped)}", "all", proved == len(helped))
