"""An appraisal of four designs on a SimBench grid, with its own profiles (Meinecke et al., 2020; ODbL), from files.

The prices, the forecast errors and the designs are assumptions.
"""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import psutil

from benchmarks.targets import Target, at_most
from harness.deployment import ESSOP
from solver_core import InfeasibleError, example_job, solve

_GRID = "1-MV-rural--0-sw"
_SAMPLE_EVERY_S = 0.25


@dataclass(frozen=True)
class Run:
    """Of a command and its children together."""

    seconds: float
    peak_mb: float


def write_inputs(folder: Path) -> None:
    """A year of hourly jobs, and designs of two sizes at two sites."""
    import pandapower
    import simbench

    with warnings.catch_warnings(action="ignore"):
        pandapower.to_json(simbench.get_simbench_net(_GRID), str(folder / "net.json"))
    day_prices, first = example_job("two-feeder")["prices"]["per_mwh"], datetime(2016, 1, 1)
    rows = (f"{first + timedelta(hours=hour)},{day_prices[hour % 24]}" for hour in range(366 * 24))
    (folder / "prices.csv").write_text("\n".join(["time (UTC),price (GBP/MWh)", *rows]))
    (folder / "errors.json").write_text(json.dumps({"uncertainty": {"budget": 10, "deviation": 0.2}}))
    files = ["--network=net.json", "--prices=prices.csv", "--devices=errors.json", "--timezone=Europe/Berlin"]
    _run(folder, ["import", "job", *files, "--day=2016-01-02", "--last-day=2016-12-31", "--folder=days"])
    _run(folder, ["designs", str(_jobs(folder, 1)[0]), "--rating-kva", "500", "1000", "-o", "designs.json"])
    (folder / "designs.json").write_text(json.dumps(json.loads((folder / "designs.json").read_bytes())[:4]))


def _jobs(folder: Path, days: int) -> list[Path]:
    """Spread over the year, so that a few days are as hard as many."""
    year = sorted((folder / "days").iterdir())
    return [year[number * len(year) // days] for number in range(days)]


def appraise(folder: Path, days: int) -> Run:
    flags = ["--designs", "designs.json", "-o", f"{days}.json", "--report", f"{days}.html", "--workers", "2"]
    return _run(folder, ["appraise", *map(str, _jobs(folder, days)), *flags])


def seconds_one_by_one(folder: Path, days: int) -> float:
    """The same solves alone, in this process once it is warm."""
    fleets = [[], *(design["devices"] for design in json.loads((folder / "designs.json").read_bytes()))]
    solve(example_job("small"))
    seconds = 0.0
    for path in _jobs(folder, days):
        job = json.loads(path.read_bytes()) | {"options": {"risk_samples": 0}}
        began = time.perf_counter()
        for devices in fleets:
            with suppress(InfeasibleError):
                solve(job | {"devices": devices})
        seconds += time.perf_counter() - began
    return seconds


def _run(folder: Path, arguments: Sequence[str]) -> Run:
    began, peak_bytes, log_path = time.perf_counter(), 0, folder / "log"
    with (
        log_path.open("wb") as log,
        subprocess.Popen([ESSOP, *arguments], cwd=folder, stdout=log, stderr=log) as command,
    ):
        root = psutil.Process(command.pid)
        while command.returncode is None:
            with suppress(psutil.NoSuchProcess):
                peak_bytes = max(peak_bytes, sum(each.memory_info().rss for each in (root, *root.children())))
            with suppress(subprocess.TimeoutExpired):
                command.wait(_SAMPLE_EVERY_S)
    if command.returncode:
        raise RuntimeError(log_path.read_text())
    return Run(time.perf_counter() - began, peak_bytes / 1e6)


def appraisal_rows(_: argparse.Namespace) -> Iterator[Target]:
    with tempfile.TemporaryDirectory() as directory:
        write_inputs(folder := Path(directory))
        both, one = appraise(folder, 90).seconds, seconds_one_by_one(folder, 90)
        yield at_most("An appraisal of 90 days on two cores ÷ its solves on one", both, one, 0.65)
        year, month = (appraise(folder, days).peak_mb for days in (365, 36))
        yield at_most("Its memory at 365 days ÷ at 36", year, month, 1.5, "MB")
