"""Do the limits hold on measured days? Each is scheduled from earlier days alone, and then run with the controller.

docs/correction.md has the method. A file has a column of hourly times in UTC, and then one of kW for each site.
"""

import argparse
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.price_year import daily_jobs
from benchmarks.targets import Target
from benchmarks.two_chains import CORRECTION, KVAR_PER_KW, LOAD_BUSES, LOADED, RATING_KVA, Outcome, job_for, run_day
from solver_core import Result, SolveError, example_job, solve

_HOURS, _FIRST_FORECAST, _FIRST_DAY, _HISTORY_DAYS = 24, 7, 60, 365
# The loads are scaled so that this share of the days overloads each feeder, after allowing for its losses.
_OVERLOADED, _LOSSES = 0.12, 0.02


@dataclass(frozen=True)
class Loads:
    """Powers are (days, hours, feeders, buses). `rows` are the history's: a feeder, and those of its buses that one
    meter reads."""

    dates: pd.DatetimeIndex
    measured_kw: np.ndarray
    forecast_kw: np.ndarray
    rows: list[tuple[int, list[int]]]


@dataclass(frozen=True)
class Day:
    """`pocv` is None if the day got no schedule, and `foresight` has the device idle unless `is_foreseen`."""

    corrected: Outcome
    foresight: Outcome
    no_device: Outcome
    pocv: float | None
    is_foreseen: bool
    is_refused: bool


def measured_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    if not arguments.measured:
        return
    jobs = [job for _, job in daily_jobs(arguments.prices, arguments.year)] if arguments.prices else [example_job()]
    prices = np.array([_hourly_prices(job) for job in jobs])
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for path, *patterns in arguments.measured:
            loads = read_loads(Path(path), patterns)
            stride = max(round((len(loads.dates) - _FIRST_DAY) / arguments.days), 1)
            days = [day for day in range(_FIRST_DAY, len(loads.dates), stride) if _is_whole(loads, day)]
            name = f"{Path(path).stem} ({' beside '.join(patterns).replace('|', ', ')})"
            yield from _rows(name, list(pool.map(partial(_one_day, loads, prices), days, chunksize=5)))


def read_loads(path: Path, patterns: list[str]) -> Loads:
    """A feeder's columns are dealt out to its buses. A forecast is half yesterday, half the last four like days."""
    table = pd.read_csv(path, index_col=0, parse_dates=True).asfreq("h")
    feeders = [table.filter(regex=pattern) for pattern in patterns]
    if any(own.empty for own in feeders):
        raise SystemExit(f"{path}: each of {patterns} must match a column")
    read = pd.concat(feeders, axis=1).dropna().index
    hours = pd.date_range(read[0].ceil("D"), read[-1].floor("D"), freq="h", inclusive="left")
    kw, rows = np.zeros((len(hours), len(feeders), LOADED)), []
    for feeder, own in enumerate(feeders):
        for first in range(meters := min(own.shape[1], LOADED)):
            buses = list(range(first, LOADED, meters))
            kw[:, feeder, buses] = own.loc[hours].to_numpy()[:, first::meters].sum(axis=1, keepdims=True) / len(buses)
            rows.append((feeder, buses))
    kw, dates = kw.reshape(-1, _HOURS, len(feeders), LOADED), hours[::_HOURS]
    total_kw = kw[_FIRST_DAY:].sum(axis=-1)
    peaks_kva = np.abs((total_kw + _LOSSES * np.abs(total_kw)) * (1 + 1j * KVAR_PER_KW)).max(axis=1)
    kw *= RATING_KVA / np.nanquantile(peaks_kva, 1 - _OVERLOADED, axis=0)[:, None]
    known_kw = pd.DataFrame(kw.reshape(len(kw), -1)).ffill().to_numpy().reshape(kw.shape)
    forecast_kw, is_weekend = np.full_like(kw, np.nan), dates.dayofweek >= 5
    for day in range(_FIRST_FORECAST, len(kw)):
        alike = np.flatnonzero(is_weekend[:day] == is_weekend[day])[-4:]
        forecast_kw[day] = (known_kw[day - 1] + known_kw[alike].mean(axis=0)) / 2
    return Loads(dates, kw, forecast_kw, rows)


def _is_whole(loads: Loads, day: int) -> bool:
    return not np.isnan(loads.measured_kw[day]).any()


def _hourly_prices(job: dict[str, Any]) -> np.ndarray:
    """A day with a clock change is cut or padded to 24 hours."""
    per_hour = 60 // job["horizon"]["step_minutes"]
    return np.resize(job["prices"]["per_mwh"], (_HOURS, per_hour)).mean(axis=1)


def _one_day(loads: Loads, year_of_prices: np.ndarray, day: int) -> Day:
    prices, measured_kw = year_of_prices[(loads.dates[day].dayofyear - 1) % len(year_of_prices)], loads.measured_kw[day]
    past, history = slice(max(day - _HISTORY_DAYS, _FIRST_FORECAST), day), []
    for feeder, buses in loads.rows:
        history.append({"buses": [LOAD_BUSES[feeder][at] for at in buses]})
        for name in ("forecast_kw", "measured_kw"):
            kw = getattr(loads, name)[past, :, feeder][..., buses].sum(axis=-1)
            history[-1][name] = np.where(np.isnan(kw), None, kw).tolist()
    uncertainty = {"budget": "auto", "deviation": "auto", "target_pocv": 0.05, "history": history}
    job = job_for(loads.forecast_kw[day], prices)
    ours = _solved(job | {"uncertainty": uncertainty, "correction": CORRECTION})
    foreseen = _solved(job_for(measured_kw, prices))
    return Day(
        *(run_day(measured_kw, prices, result) for result in (ours, foreseen, None)),
        pocv=ours.risk.pocv if ours and ours.risk else None,
        is_foreseen=foreseen is not None,
        is_refused=ours is None and _solved(job) is not None,
    )


def _solved(job: dict[str, Any]) -> Result | None:
    try:
        return solve(job)
    except SolveError:
        return None


def _rows(name: str, days: list[Day]) -> Iterator[Target]:
    refused, scheduled = sum(day.is_refused for day in days), [day for day in days if day.pocv is not None]
    what = f"{name}: days refused, though their forecast has a safe schedule"
    yield Target(what, f"{len(days)} days, {len(scheduled)} scheduled", str(refused), "0", refused == 0)

    ways = ("corrected", "foresight", "no_device")
    ours, foresight, idle = (sum(getattr(day, way).broke_a_limit for day in days) for way in ways)
    figures, most = f"{idle} with no device, {foresight} with perfect foresight", foresight + 0.03 * len(days)
    yield Target("Days that break a limit", figures, str(ours), f"{most:.1f} at most", ours <= most)

    both = [day for day in scheduled if day.is_foreseen]
    ours, foresight, idle = (np.mean([getattr(day, way).cost for day in both]) for way in ways)
    figures, share = f"{idle - ours:.1f} ÷ {idle - foresight:.1f} a day", (idle - ours) / (idle - foresight)
    yield Target("Share of foresight's saving", figures, f"{share:.0%}", "85% or more", share >= 0.85)

    # A count of a few days is noisy, so the two may differ by a factor and by three days.
    reported, seen = sum(day.pocv or 0 for day in scheduled), sum(day.corrected.broke_a_limit for day in scheduled)
    least, most = max((seen - 3) / 1.5, 0), 2 * seen + 0.02 * len(days) + 3
    what, figures = "Reported risk, summed over the scheduled days", f"{seen} of them broke a limit"
    yield Target(what, figures, f"{reported:.1f}", f"{least:.1f} to {most:.1f}", least <= reported <= most)
