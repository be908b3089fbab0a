"""Does a target PoCV hold on measured loads? python -m benchmarks.measured_year LOADS.csv

The file has a column of hourly times and then one of kW for each site. Each day is scheduled from earlier days alone,
and replayed on what was measured.
"""

import argparse
import multiprocessing
import statistics
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from solver_core import SolveError, example_job, run, solve

_STEPS, _FORECAST_DAYS, _FIRST_DAY = 24, 3, 63
_FEEDER_PEAK_KW, _KVAR_PER_KW = 2218, 0.35
# Ranges of ±100 % leave the proof a slack of about 1 %, and a closer solve would only wait for its stall.
_GAP = 0.03
_WARNINGS = ("target_assumes_independence", "recent_days_miss_target")
_WAYS = {"independent": "Independent errors", "history": "History", "fitted": "History, with `deviation: auto`"}


@dataclass(frozen=True)
class Day:
    """`cost` is on the measured loads. A day with no schedule has only its error's `code`."""

    code: str | None = None
    broke_a_limit: bool = False
    cost: float = 0.0
    pocv: float = 0.0
    was_warned: bool = False


def measured_days(path: Path) -> np.ndarray:
    """(days, hours, sites), each site as a share of its own mean. A gap takes the value before it."""
    table = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:]
    for hour in range(1, len(table)):
        table[hour] = np.where(np.isnan(table[hour]), table[hour - 1], table[hour])
    table = np.nan_to_num(table)
    return (table / table.mean(axis=0))[: len(table) // _STEPS * _STEPS].reshape(-1, _STEPS, table.shape[1])


def job_for(day: int, shares: np.ndarray, way: str, target: float) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The example's two feeders with a larger device, and the loads that then came about.

    Load i follows site i, and its forecast is the mean of the last three days. Each day is scaled so that each feeder's
    forecast peaks close to its rating, which makes every day a test.
    """
    job = example_job("two-feeder")
    loads, buses = job["forecast"]["loads"], [load["bus"] for load in job["forecast"]["loads"]]
    kw = shares[: day + 1][..., np.arange(len(loads)) % shares.shape[2]] * [load["p_kw"] for load in loads]
    forecast_kw = sum(kw[lag : len(kw) - _FORECAST_DAYS + lag] for lag in range(_FORECAST_DAYS)) / _FORECAST_DAYS
    measured_kw, feeders = kw[_FORECAST_DAYS:], np.array([bus[0] for bus in buses])
    scale = np.array([_FEEDER_PEAK_KW / forecast_kw[-1][:, feeders == feeder].sum(axis=1).max() for feeder in feeders])

    def entries(day_kw: np.ndarray) -> list[dict[str, Any]]:
        scaled_kw = (scale * day_kw).T
        return [
            {"bus": bus, "p_kw": p.tolist(), "q_kvar": (_KVAR_PER_KW * p).tolist()}
            for bus, p in zip(buses, scaled_kw, strict=True)
        ]

    job["forecast"], job["uncertainty"] = {"loads": entries(forecast_kw[-1])}, {"budget": "auto", "target_pocv": target}
    if way == "fitted":
        job["uncertainty"]["deviation"] = "auto"
    else:
        errors = np.abs(measured_kw[:-1] - forecast_kw[:-1]) / np.maximum(forecast_kw[:-1], 1e-9)
        for entry, deviation in zip(job["forecast"]["loads"], np.quantile(errors, 0.95, axis=(0, 1)), strict=True):
            entry["deviation"] = min(float(deviation), 1.0)
    if way != "independent":
        job["uncertainty"]["history"] = [
            {
                "buses": [bus],
                "forecast_kw": forecast_kw[:-1, :, at].tolist(),
                "measured_kw": measured_kw[:-1, :, at].tolist(),
            }
            for at, bus in enumerate(buses)
        ]
    for bus in job["network"]["buses"]:
        bus["v_min_pu"] = 0.85
    for terminal in job["devices"][0]["terminals"]:
        terminal["rating_kva"] = 1000
    job["devices"][0]["storage"] = {"power_kw": 1000, "capacity_kwh": 4000}
    return job | {"options": {"solver": "highs", "gap": _GAP, "time_limit_s": 60}}, entries(measured_kw[-1])


def schedule_and_replay(day: int, shares: np.ndarray, way: str, target: float) -> Day:
    job, measured = job_for(day, shares, way, target)
    try:
        result = solve(job)
    except SolveError as failure:
        return Day(code=failure.error.code)
    study = {"kind": "evaluation", "devices": result.model_dump()["devices"]}
    replay: Any = run(
        job | {"forecast": {"loads": measured}, "uncertainty": {}, "options": {"risk_samples": 0}, "study": study}
    )
    assert result.risk is not None
    was_warned = any(notice.code in _WARNINGS for notice in result.warnings)
    return Day(None, bool(replay.violations), replay.cost.total, result.risk.pocv, was_warned)


def table(path: Path, target: float = 0.05, every: int = 1, ways: tuple[str, ...] = tuple(_WAYS)) -> Iterator[str]:
    """The cost is compared with the first way's, on the days that both scheduled."""
    shares, first = measured_days(path), None
    yield from [
        "| Budget chosen by | Scheduled | Out of reach | Broke a limit | Warned | Mean reported PoCV | Cost a day |",
        "|---" * 7 + "|",
    ]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for way in ways:
            work = partial(schedule_and_replay, shares=shares, way=way, target=target)
            days = list(pool.map(work, range(_FIRST_DAY, len(shares), every), chunksize=1))
            done, first = [day for day in days if day.code is None], first or days
            both = [
                (day.cost, other.cost) for day, other in zip(days, first, strict=True) if not (day.code or other.code)
            ]
            ours, theirs = np.mean(both, axis=0)
            broke, codes = sum(day.broke_a_limit for day in done), sorted({day.code for day in days if day.code})
            warned = [day for day in done if day.was_warned]
            cells = [
                _WAYS[way],
                len(done),
                f"{len(days) - len(done)} {', '.join(codes)}".strip(),
                f"{broke} ({broke / len(done):.1%})",
                f"{len(warned)}, of which {sum(day.broke_a_limit for day in warned)} broke one",
            ]
            cells += [f"{statistics.fmean(day.pocv for day in done):.1%}", f"{ours:.2f}, against {theirs:.2f}"]
            yield "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loads", type=Path)
    parser.add_argument("--target", type=float, default=0.05, help="the target PoCV")
    parser.add_argument("--every", type=int, default=1, help="schedule only every so many days")
    parser.add_argument("--ways", nargs="+", choices=_WAYS, default=list(_WAYS), help="how to choose the budget")
    arguments = parser.parse_args()
    for line in table(arguments.loads, arguments.target, arguments.every, tuple(arguments.ways)):
        print(line, flush=True)


if __name__ == "__main__":
    main()
