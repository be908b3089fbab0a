"""The network's own profiles, laid on a day."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

import numpy as np

from solver_core.formats.inputs import Reading
from solver_core.formats.refusal import listing
from solver_core.formats.series.channel import CATCH_ALL
from solver_core.formats.series.forecasts import Target, has_a_column
from solver_core.formats.series.meanings import Place
from solver_core.formats.series.places import Places
from solver_core.formats.series.prices import ImportedPrices
from solver_core.formats.series.signal import Floats
from solver_core.formats.shapes import Shape

_HOUR = timedelta(hours=1)
# A day's shape may have a point too many. Any longer one is counted from the start of the year.
_LONGEST_DAY_H = 25
# The running sums leave noise below this.
_DECIMALS = 9


def own_series(
    shapes: Mapping[str, Shape],
    given: Mapping[Target, Floats],
    places: Places,
    prices: ImportedPrices,
    reading: Reading,
) -> dict[Target, Floats]:
    """Each step's mean, by the day's own clock, of the shapes that no column of a forecast replaces."""
    columns = {target.place.name for target in given if target.place.kind == "profile"}
    followed = {
        entry.get("profile")
        for part, entries in places.entries.items()
        for entry in entries
        if CATCH_ALL[part] not in columns and not has_a_column(given, part, entry)
    }
    used = {name: shape for name, shape in shapes.items() if name in followed - columns}
    clock = [start.astimezone(prices.clock) for start in prices.step_starts(prices.start.astimezone(UTC))]
    midnight = datetime.combine(clock[0].date(), datetime.min.time())
    of_the_day_h = np.array([(time.replace(tzinfo=None) - midnight) / _HOUR for time in clock])
    day = reading.options.forecast_day or midnight.date()
    series, long = {}, []
    for name, shape in used.items():
        long += [name] if shape.active.span_h > _LONGEST_DAY_H else []
        starts_h = of_the_day_h + (24 * (day.timetuple().tm_yday - 1) if name in long[-1:] else 0)
        for field, curve in (("p_kw", shape.active), ("q_kvar", shape.reactive)):
            if curve:
                means = curve.means(starts_h, prices.step / _HOUR)
                series[Target(Place("profile", name), None, field)] = means.round(_DECIMALS)
    if used:
        reading.notes.append(f"The network's own profiles were used, as each step's mean: {listing(used, 5)}.")
    if long:
        start = f"start on 1 January and repeat, and were read for {day:%d %B}"
        reading.notes.append(f"{listing(long, 5)}: these profiles {start}. --forecast-day takes another day.")
    return series
