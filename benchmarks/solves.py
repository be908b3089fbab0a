"""The time and memory of some jobs' solves, each job in a process of its own."""

import json
import math
import multiprocessing
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from solver_core import InfeasibleError, SolveError, example_job, solve


@dataclass(frozen=True)
class Solve:
    """`seconds` is the median `solver.seconds`, and `peak_mb` the process's highest resident memory.

    `secured` says of each contingency whether it is secure and proved.
    """

    seconds: float
    peak_mb: float
    outcome: str
    upper: float | None = None
    secured: tuple[bool, ...] = ()

    @property
    def is_optimal(self) -> bool:
        """And proved."""
        return self.outcome.startswith("optimal") and self.is_settled

    @property
    def is_settled(self) -> bool:
        """Optimal and proved, or infeasible with a diagnosis."""
        return self.outcome.startswith(("optimal", "infeasible")) and not self.outcome.endswith("not proved")

    def __str__(self) -> str:
        faults = f", {sum(self.secured)} of {len(self.secured)} contingencies secure" if self.secured else ""
        return f"{self.seconds:.2f} s, {self.peak_mb:.0f} MB, {self.outcome}{faults}"


@dataclass(frozen=True)
class Timed:
    """One job of a family. `ratio` is its time over the base job's, where that was measured."""

    name: str
    solve: Solve
    ratio: float = math.nan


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
        replace(of_job[-1], seconds=statistics.median(each.seconds for each in of_job))
        for of_job in zip(*solves, strict=True)
    ]


def measure_each(jobs: Iterable[dict[str, Any]], base: dict[str, Any]) -> list[Timed]:
    """Each job's one solve, over the median of the base job's three just before it. Progress goes to standard error."""
    found = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        process.submit(timed_solve, base).result()
        for job in jobs:
            base_s = statistics.median(process.submit(timed_solve, base).result().seconds for _ in range(3))
            solved = process.submit(timed_solve, job).result()
            found.append(Timed(job["name"], solved, solved.seconds / base_s))
            print(f"job {job['name']}: {solved}; {found[-1].ratio:.1f}×", file=sys.stderr, flush=True)
    return found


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
    secured = tuple(each.secure and each.proved for each in result.contingencies)
    return Solve(result.solver.seconds, _peak_mb(), outcome, result.bounds.upper, secured)


def _peak_mb() -> float:
    """Linux's `ru_maxrss` would start at the parent's peak. macOS counts it in bytes."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
