"""The time and memory of one job's solve, in a process of its own."""

import multiprocessing
import resource
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from solver_core import SolveError, example_job, solve


@dataclass(frozen=True)
class Solve:
    """`seconds` is the median `solver.seconds`, and `peak_mb` the process's highest resident memory."""

    seconds: float
    peak_mb: float
    outcome: str

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.peak_mb:.0f} MB, {self.outcome}"


def measure(job: dict[str, Any], repeats: int = 3, **options: Any) -> Solve:
    """Warm, as on a worker. The solver is HiGHS unless `options` names another."""
    job = job | {"options": job.get("options", {}) | {"solver": "highs"} | options}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure_here, job, repeats).result()


def _measure_here(job: dict[str, Any], repeats: int) -> Solve:
    solve(example_job("small"))
    try:
        results = [solve(job) for _ in range(repeats)]
    except SolveError as failure:
        if failure.error.code != "time_limit":
            raise
        return Solve(job["options"]["time_limit_s"], _peak_mb(), "no schedule in time")
    last = results[-1]
    outcome = f"{last.termination}, gap {last.bounds.gap:.2%}, {'proved' if last.bounds.proved else 'not proved'}"
    return Solve(statistics.median(result.solver.seconds for result in results), _peak_mb(), outcome)


def _peak_mb() -> float:
    """macOS counts bytes, and Linux kibibytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
