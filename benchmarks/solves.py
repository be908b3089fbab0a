"""The time and memory of some jobs' solves, each job in a process of its own."""

import json
import multiprocessing
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from solver_core import InfeasibleError, SolveError, example_job, solve


@dataclass(frozen=True)
class Solve:
    """`seconds` is the median `solver.seconds`, and `peak_mb` the process's highest resident memory."""

    seconds: float
    peak_mb: float
    outcome: str

    @property
    def is_settled(self) -> bool:
        """Optimal and proved, or infeasible with a diagnosis."""
        return self.outcome.startswith(("optimal", "infeasible")) and not self.outcome.endswith("not proved")

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.peak_mb:.0f} MB, {self.outcome}"


def measure(jobs: Sequence[dict[str, Any]], rounds: int) -> list[Solve]:
    """Warm, as on a worker. The jobs take turns, so that a change in the machine's speed reaches them all alike.

    The solver is HiGHS unless a job names another.
    """
    with ExitStack() as stack:
        processes = [stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))) for _ in jobs]
        for process in processes:
            process.submit(timed_solve, example_job("small")).result()
        turns = list(zip(processes, jobs, strict=True))
        solves = [[process.submit(timed_solve, job).result() for process, job in turns] for _ in range(rounds)]
    return [
        Solve(statistics.median(each.seconds for each in of_job), of_job[-1].peak_mb, of_job[-1].outcome)
        for of_job in zip(*solves, strict=True)
    ]


def measure_each(jobs: Iterable[dict[str, Any]], base: dict[str, Any]) -> Iterator[tuple[str, Solve, float]]:
    """Each job's name, its one solve, and that over the median of the base job's three solves just before it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        process.submit(timed_solve, base).result()
        for job in jobs:
            base_s = statistics.median(process.submit(timed_solve, base).result().seconds for _ in range(3))
            solved = process.submit(timed_solve, job).result()
            yield job["name"], solved, solved.seconds / base_s


def cold_seconds(job: dict[str, Any]) -> float:
    """`essop solve` from start to end."""
    with tempfile.TemporaryDirectory() as directory:
        (Path(directory) / "job.json").write_text(json.dumps(job))
        command = [str(Path(sys.executable).with_name("essop")), "solve", "job.json", "-o", "result.json"]
        began = time.perf_counter()
        subprocess.run(command, cwd=directory, check=True, capture_output=True)
        return time.perf_counter() - began


def timed_solve(job: dict[str, Any]) -> Solve:
    job = job | {"options": {"solver": "highs"} | job.get("options", {})}
    began = time.perf_counter()
    try:
        result = solve(job)
    except InfeasibleError as failure:
        how = "proved" if failure.error.proved else "by a local search"
        return Solve(
            time.perf_counter() - began, _peak_mb(), f"infeasible {how}" if failure.error.violations else "no diagnosis"
        )
    except SolveError as failure:
        return Solve(time.perf_counter() - began, _peak_mb(), failure.error.code)
    outcome = f"{result.termination}, gap {result.bounds.gap:.2%}, {'proved' if result.bounds.proved else 'not proved'}"
    return Solve(result.solver.seconds, _peak_mb(), outcome)


def _peak_mb() -> float:
    """Linux's `ru_maxrss` would start at the parent's peak. macOS counts it in bytes."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
