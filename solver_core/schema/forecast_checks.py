"""The checks on forecasts, their errors and their history. As in `consistency`, any value may be None."""

from collections.abc import Iterator, Sequence

from solver_core.schema.failure import Fault
from solver_core.schema.forecast import ENTRY_KINDS, MOST_READINGS, Forecast, HistoryRow, PowerForecast, Uncertainty
from solver_core.schema.network_checks import BusIndex, duplicate_faults, given, named


def forecast_faults(forecast: Forecast, buses: BusIndex, incomplete: Sequence[str]) -> Iterator[Fault]:
    profiles = forecast.profiles
    for kind in ENTRY_KINDS:
        yield from duplicate_faults({f"forecast.{kind}": getattr(forecast, kind)})
        for index, entry in enumerate(getattr(forecast, kind)):
            path, ids = f"forecast.{kind}[{index}]", named(entry.id, entry.bus)
            powers = [_listed(power) for power in (entry.p_kw, entry.q_kvar, entry.deviation_base_kw or 0.0)]
            yield from buses.faults(f"{path}.bus", entry.bus, needs_supply=any(map(any, powers)))
            if given(entry.profile, profiles) and entry.profile not in profiles:
                message = f"profile {entry.profile!r} is not in forecast.profiles"
                yield Fault(field=f"{path}.profile", message=message, ids=named(entry.bus, entry.profile))
            elif given(entry.rated_kw, entry.p_kw, profiles) and f"{path}.profile" not in incomplete:
                yield from _rating_faults(entry, profiles.get(entry.profile, [1.0]), path)
            yield from _base_faults(entry, kind, path, incomplete)
            if entry.curtailment and kind == "loads":
                message = "is for generators; to lower a load, make an offer in flexibility"
                yield Fault(field=f"{path}.curtailment", message=message, ids=ids)
            elif entry.curtailment and entry.id is None and f"{path}.id" not in incomplete:
                yield Fault(field=f"{path}.id", message="is required with curtailment, to name its caps", ids=ids)


def uncertainty_faults(
    uncertainty: Uncertainty, forecast: Forecast | None, buses: BusIndex, steps: int, incomplete: Sequence[str]
) -> Iterator[Fault]:
    if any(field.startswith("forecast") for field in incomplete):
        forecast = None
    yield from _shared_faults(uncertainty, forecast, incomplete)
    if uncertainty.deviation == "auto" and not uncertainty.history and "uncertainty.history" not in incomplete:
        yield Fault(field="uncertainty.deviation", message="is 'auto', which needs uncertainty.history to fit it from")
    rows = {
        f"uncertainty.history[{index}]": row
        for index, row in enumerate(uncertainty.history)
        if not any(field.startswith(f"uncertainty.history[{index}]") for field in incomplete)
    }
    yield from _history_bus_faults(rows, forecast, buses)
    yield from _history_shape_faults(rows, steps)


def _listed(series: float | list[float]) -> list[float]:
    return series if isinstance(series, list) else [series]


def _base_faults(entry: PowerForecast, kind: str, path: str, incomplete: Sequence[str]) -> Iterator[Fault]:
    field, ids = f"{path}.deviation_base_kw", named(entry.id, entry.bus)
    if entry.deviation_base_kw is None:
        if any(_listed(entry.deviation_base_kvar)) and field not in incomplete:
            yield Fault(field=field, message="is required with deviation_base_kvar", ids=ids)
    elif kind != "loads":
        yield Fault(field=field, message="is for loads; give a net demand as a load, with export negative", ids=ids)
    elif entry.rated_kw is not None:
        yield Fault(field=field, message="cannot go with rated_kw, since its errors have no ceiling", ids=ids)


def _rating_faults(entry: PowerForecast, shape: list[float], path: str) -> Iterator[Fault]:
    powers = _listed(entry.p_kw)
    steps = max(len(powers), len(shape))
    if {len(powers), len(shape)} - {1, steps} or not steps or entry.rated_kw is None:
        return
    sizes_kw = [abs(powers[step % len(powers)] * shape[step % len(shape)]) for step in range(steps)]
    if (peak_kw := max(sizes_kw)) > entry.rated_kw * (1 + 1e-9):
        message = f"{entry.rated_kw:g} kW is below the forecast of {peak_kw:.10g} kW in step {sizes_kw.index(peak_kw)}"
        yield Fault(field=f"{path}.rated_kw", message=message, ids=named(entry.id, entry.bus))


def _shared_faults(uncertainty: Uncertainty, forecast: Forecast | None, incomplete: Sequence[str]) -> Iterator[Fault]:
    yield from duplicate_faults({"uncertainty.shared": uncertainty.shared})
    groups = {entry.group or entry.profile for entry in (*forecast.loads, *forecast.generation)} if forecast else None
    for index, error in enumerate(uncertainty.shared):
        path = f"uncertainty.shared[{index}]"
        sizes = (error.deviation, error.deviation_up, error.deviation_down)
        if all(size is None for size in sizes) and not any(field.startswith(path) for field in incomplete):
            message = "is required, or deviation_up or deviation_down"
            yield Fault(field=f"{path}.deviation", message=message, ids=named(error.id))
        for group in error.applies_to if isinstance(error.applies_to, list) else []:
            if groups is not None and group not in groups:
                message = f"no load or generator has the group (or, without one, the profile) {group!r}"
                yield Fault(field=f"{path}.applies_to", message=message, ids=named(error.id, group))


def _history_bus_faults(rows: dict[str, HistoryRow], forecast: Forecast | None, buses: BusIndex) -> Iterator[Fault]:
    forecast_buses = {kind: {entry.bus for entry in getattr(forecast, kind, [])} for kind in ENTRY_KINDS}
    first_path: dict[tuple[str, str], str] = {}
    for path, row in rows.items():
        faults = []
        for index, bus in enumerate(row.buses):
            field = f"{path}.buses[{index}]"
            faults += buses.faults(field, bus)
            if (first := first_path.setdefault((row.kind, bus), field)) != field:
                faults.append(Fault(field=field, message=f"bus {bus!r} is also at {first}", ids=[bus]))
        if forecast and not faults and forecast_buses[row.kind].isdisjoint(row.buses):
            message = f"none of them has an entry in forecast.{row.kind}, on which to lay the row's errors"
            faults.append(Fault(field=f"{path}.buses", message=message, ids=row.buses[:10]))
        yield from faults


def _history_shape_faults(rows: dict[str, HistoryRow], steps: int) -> Iterator[Fault]:
    if not rows or not steps:
        return
    first_path, days = next((path, len(row.forecast_kw)) for path, row in rows.items())
    if len(rows) * days * steps > MOST_READINGS:
        message = (
            f"has {len(rows)} rows × {days} days × {steps} steps, and at most {MOST_READINGS:,} readings are taken; "
            "leave out the oldest days, or add rows together"
        )
        yield Fault(field="uncertainty.history", message=message)
    for path, row in rows.items():
        for name, table in (("forecast_kw", row.forecast_kw), ("measured_kw", row.measured_kw)):
            if len(table) != days:
                message = f"expected {days} days, as {first_path}.forecast_kw has, but received {len(table)}"
                yield Fault(field=f"{path}.{name}", message=message, ids=row.buses[:1])
            if (day := next((day for day, values in enumerate(table) if len(values) != steps), None)) is not None:
                message = f"expected {steps} values, one for each price, but received {len(table[day])}"
                yield Fault(field=f"{path}.{name}[{day}]", message=message, ids=row.buses[:1])
        days_read = zip(row.forecast_kw, row.measured_kw, strict=False)
        if not any(given(*pair) for day in days_read for pair in zip(*day, strict=False)):
            message = "has no reading with both a forecast and a measurement"
            yield Fault(field=f"{path}.measured_kw", message=message, ids=row.buses[:1])
