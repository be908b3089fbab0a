"""What the service adds to a solve, and what a second worker gives."""

import argparse
import statistics
from collections.abc import Iterator

from benchmarks.service_overhead import overheads_ms
from benchmarks.service_scaling import jobs_a_minute
from benchmarks.service_support import CELERY, available_modes
from benchmarks.targets import Target


def service_rows(_: argparse.Namespace) -> Iterator[Target]:
    for mode in (modes := available_modes()):
        found = overheads_ms(mode)
        what, median = f"POST to finished less `solver.seconds`, {mode}", statistics.median(found)
        figures = f"median of {len(found)}; slowest {max(found):.0f} ms"
        yield Target(what, figures, f"{median:.0f} ms", "150 ms at most", median <= 150)
    if CELERY in modes:
        one, two = jobs_a_minute()
        figures = f"{two:.0f} ÷ {one:.0f} jobs a minute"
        yield Target("Two Celery workers ÷ one", figures, f"{two / one:.2f}×", "1.7× or more", two / one >= 1.7)
