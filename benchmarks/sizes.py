"""How time and memory grow with the buses and the steps."""

import argparse
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

from benchmarks.jobs import half_hourly_days, licence_area, read_job, substation
from benchmarks.solves import measure, timed_solve
from benchmarks.targets import Target, slower
from solver_core import example_job
from solver_core.network.radial import row_sums


def size_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    paths = [*arguments.day_job, *arguments.large_job]
    given = [read_job(path) for path in paths]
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
    yield slower("10,000 such buses ÷ two-feeder", large, base, 35, 1000)
    yield _without_scipys_loop(substation(2000))


def _without_scipys_loop(job: dict[str, Any]) -> Target:
    """Why network/radial/row_sums.py uses a function that SciPy keeps private."""
    timed_solve(example_job("small"))
    compiled_s = timed_solve(job).seconds
    with patch.object(row_sums, "add_rows", row_sums.add_rows_in_python):
        plain_s = timed_solve(job).seconds
    what, ratio = "2,000 buses with the tree's sums in Python ÷ in SciPy's private loop", plain_s / compiled_s
    return Target(what, f"{plain_s:.1f} s ÷ {compiled_s:.1f} s", f"{ratio:.1f}×", "2× or more", ratio >= 2)
