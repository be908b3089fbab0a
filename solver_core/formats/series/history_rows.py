"""The rows of `uncertainty.history`, from each meter's past forecasts and measurements."""

from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.inputs import Entry, Reading
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.formats.series.meanings import Place

# kW by day and step, with NaN for a missing reading.
DailyPowers = NDArray[np.float64]

RECENT_DAYS = 3
OLDEST_RECENT_DAY = 14


class Meter(NamedTuple):
    """`part` is None for a branch's net flow: the load beyond it less the generation."""

    place: Place
    part: str | None


def mean_of_recent_days(measured: DailyPowers) -> DailyPowers:
    """Each day's forecast uses only the days before it."""
    forecast = np.full_like(measured, np.nan)
    for day in range(1, len(measured)):
        earlier = measured[max(day - OLDEST_RECENT_DAY, 0) : day][::-1]
        taken = ~np.isnan(earlier) & (np.cumsum(~np.isnan(earlier), axis=0) <= RECENT_DAYS)
        enough = taken.sum(axis=0) == RECENT_DAYS
        forecast[day, enough] = np.where(taken, earlier, 0).sum(axis=0)[enough] / RECENT_DAYS
    return forecast


def without_overlaps(
    pairs: dict[Meter, DailyPowers],
    covers: dict[Meter, set[tuple[str, str]]],
    where: str,
    reading: Reading,
) -> list[tuple[str, list[str], DailyPowers]]:
    """Each row's kind, buses and readings. A bus may be in one row, so a head keeps what no meter beyond it sees."""
    done: list[tuple[set[tuple[str, str]], DailyPowers]] = []
    rows = []
    for meter in sorted(covers, key=lambda meter: (len(covers[meter]), meter.part is None, meter.place.kind != "bus")):
        # As net demand, in which generation is negative.
        net = pairs[meter] * (-1 if meter.part == "generation" else 1)
        left, name = set(covers[meter]), quoted(meter.place.name)
        for inner, inner_net in done:
            if inner <= left:
                left, net = left - inner, net - inner_net
            elif inner & left:
                raise refusal(
                    where,
                    f"{name} and another column cover some of the same buses: give both as load, or both as net flow",
                )
        if not left:
            reading.note(where, f"{name} was not used, as other columns cover all that lies beyond it.")
            continue
        if left != covers[meter]:
            reading.note(where, f"{name} stands for what lies beyond it, less what other columns measure there.")
        kinds = {part for part, _ in left}
        if len(kinds) > 1:
            hidden = listing(sorted(bus for part, bus in left if part == "generation"), 5)
            advice = "A column of their own is better"
            reading.note(
                where, f"{name} also sees the generators at {hidden}, whose errors count as its loads'. {advice}."
            )
        kind = "loads" if "loads" in kinds else "generation"
        done.append((left, net))
        rows.append((kind, sorted(bus for part, bus in left if part == kind), net if kind == "loads" else -net))
    return rows


def as_rows(
    rows: list[tuple[str, list[str], DailyPowers]], days: list[date], where: str, reading: Reading
) -> list[Entry]:
    whole = [~np.isnan(pair).any(axis=0) for _, _, pair in rows]
    if empty := [buses[0] for (_, buses, _), known in zip(rows, whole, strict=True) if not known.any()]:
        needs = f"both a forecast and a measurement, or {RECENT_DAYS + 1} days of measurements"
        advice = ". If it lists only changes, give --changes-only history"
        raise refusal(where, f"before the job's day, no step at {listing(map(quoted, empty), 5)} has {needs}{advice}")
    kept = np.flatnonzero(np.any(whole, axis=(0, 2)))
    missing = int(np.sum(~np.array(whole)[:, kept[0] : kept[-1] + 1]))
    span = f"{len(kept)} days from {days[kept[0]]} to {days[kept[-1]]}"
    reading.note(where, f"the history has {len(rows)} rows over {span}, with {missing} readings missing.")
    if 10 * missing > np.size(whole):
        reading.note(where, "much of the history is missing. If it lists only changes, give --changes-only history.")
    if empty_days := [days[day] for day in np.setdiff1d(np.arange(kept[0], kept[-1]), kept)]:
        reading.note(where, f"these days have no reading, and were left out: {listing(empty_days, 8)}.")

    # A day with no reading stays, as nulls, so that the dates follow from the first. The engine leaves it out.
    dated, kept = {"first_day": days[kept[0]].isoformat()}, np.arange(kept[0], kept[-1] + 1)

    def listed(table: DailyPowers) -> list[list[float | None]]:
        return [[None if value != value else value for value in day] for day in (table[kept].round(6) + 0.0).tolist()]

    return [
        {"buses": buses, "kind": kind, **dated, "forecast_kw": listed(pair[0]), "measured_kw": listed(pair[1])}
        for kind, buses, pair in rows
    ]
