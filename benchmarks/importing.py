"""How the time of `essop import job` grows with a history, and with the days."""

import argparse
import statistics
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.targets import Target, at_most
from essop import samples
from harness.deployment import ESSOP
from solver_core.formats.assembly import assemble_job
from solver_core.formats.inputs import InputFile, ReadOptions

SEASON_DAYS, _GRID = 90, "1-MV-rural--0-sw"
_METERED = ("Market", "Church", "School", "Orchard", "Hilltop", "Riverside", "Depot", "Foundry", "Dairy", "Mill")


def _table(header: str, start: datetime, minutes: int, values: np.ndarray, suffix: str = "") -> str:
    times = (f"{start + timedelta(minutes=minutes * n):%Y-%m-%d %H:%M}{suffix}" for n in range(len(values)))
    return "\n".join(
        [header, *(",".join([at, *map(str, row)]) for at, row in zip(times, values.tolist(), strict=True))]
    )


def history_seconds(days: int, timezone: str | None) -> float:
    """Ten meters' half hours. They state their offset and the prices do not, so every day's clock must be checked."""
    today = datetime(2026, 1, 15, tzinfo=UTC)
    powers_kw = np.random.default_rng(0).uniform(200, 500, (48 * days, len(_METERED))).round(1)
    meters = _table(",".join(["time", *_METERED]), today - timedelta(days=days), 30, powers_kw, "Z")
    prices = InputFile("prices.csv", _table("time,price", today, 30, np.full((48, 1), 50)).encode())
    network = [InputFile(name, samples.content(name)) for name in samples.FILE_NAMES["network"]]
    history, started = [InputFile("meters.csv", meters.encode())], time.perf_counter()
    job = assemble_job(network, prices, today.date(), None, None, ReadOptions(timezone=timezone), history).job
    seconds = time.perf_counter() - started
    assert len(job["uncertainty"]["history"][0]["measured_kw"]) == days - 3
    return seconds


def history_medians(rounds: int = 3) -> list[float]:
    """A year with --timezone, a year without it, and ten years without it."""
    turns = [[history_seconds(*case) for case in ((365, "UTC"), (365, None), (3650, None))] for _ in range(rounds)]
    return [statistics.median(seconds) for seconds in zip(*turns, strict=True)]


def season_medians(rounds: int = 3) -> list[float]:
    """The whole command for one day and for a season over a clock change, on a SimBench grid with its own profiles."""
    import pandapower
    import simbench

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        pandapower.to_json(simbench.get_simbench_net(_GRID), str(Path(folder, "net.json")))
        prices = np.random.default_rng(0).uniform(20, 120, (96 * 366, 1)).round(2)
        Path(folder, "prices.csv").write_text(_table("time (UTC),price", datetime(2016, 1, 1), 15, prices))

        def seconds(days: int) -> float:
            first = date(2016, 2, 1)
            command = f"import job --network net.json --prices prices.csv --timezone Europe/Berlin --folder {days}"
            command += f" --day {first} --last-day {first + timedelta(days=days - 1)}"
            started = time.perf_counter()
            done = subprocess.run([ESSOP, *command.split()], cwd=folder, check=True, capture_output=True)
            assert len(done.stdout.splitlines()) == days
            return time.perf_counter() - started

        turns = [(seconds(1), seconds(SEASON_DAYS)) for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*turns, strict=True)]


def importing_rows(_: argparse.Namespace) -> Iterator[Target]:
    zoned, year, decade = history_medians()
    day, season = season_medians()
    for what, large, base, most in (
        ("Importing a year's history without --timezone ÷ with it", year, zoned, 1.5),
        ("Importing ten years' history ÷ one year's", decade, year, 15),
        (f"Writing {SEASON_DAYS} days' jobs ÷ writing one", season, day, 10),
    ):
        yield at_most(what, large, base, most)
