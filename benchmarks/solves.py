"""The time and memory of some jobs' solves, each job in a process of its own."""

import multiprocessing
import resource
import statistics
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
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


def measure(jobs: Sequence[dict[str, Any]], rounds: int) -> list[Solve]:
    """Warm, as on a worker. The jobs take turns, so that a change in the machine's speed reaches them all alike.

    The solver is HiGHS unless a job names another.
    """
    with ExitStack() as stack:
        processes = [stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))) for _ in jobs]
        for process in processes:
            process.submit(_solve, example_job("small")).result()
        turns = list(zip(processes, jobs, strict=True))
        solves = [[process.submit(_solve, job).result() for process, job in turns] for _ in range(rounds)]
    return [
        Solve(statistics.median(each.seconds for each in of_job), of_job[-1].peak_mb, of_job[-1].outcome)
        for of_job in zip(*solves, strict=True)
    ]


def _solve(job: dict[str, Any]) -> Solve:
    job = job | {"options": {"solver": "highs"} | job.get("options", {})}
    try:
        result = solve(job)
    except SolveError as failure:
        if failure.error.code != "time_limit":
            raise
        return Solve(job["options"]["time_limit_s"], _peak_mb(), "no schedule in time")
    outcome = f"{result.termination}, gap {result.bounds.gap:.2%}, {'proved' if result.bounds.proved else 'not proved'}"
    return Solve(result.solver.seconds, _peak_mb(), outcome)


def _peak_mb() -> float:
    """macOS counts bytes, and Linux kibibytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
