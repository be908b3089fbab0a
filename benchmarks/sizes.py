"""How time and memory grow with the buses and the steps."""

import argparse
from collections.abc import Iterator

from benchmarks.jobs import half_hourly_days, licence_area, read_job, substation
from benchmarks.solves import measure
from benchmarks.targets import Target, slower
from solver_core import example_job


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
