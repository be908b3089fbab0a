"""From the solves' outcomes to each design's figures."""

from collections import Counter
from collections.abc import Sequence
from math import fsum

from essop.appraisal.caveats import caveats
from essop.appraisal.days import GivenDay
from essop.appraisal.designs import Design
from essop.appraisal.findings import Appraisal, Day, DesignAppraisal, LimitDays, Season
from essop.appraisal.outcome import Outcome
from essop.appraisal.ranking import ranks

_DAYS_A_YEAR = 365


def sum_up(
    days: Sequence[GivenDay], designs: Sequence[Design], bare: Sequence[Outcome], equipped: Sequence[Sequence[Outcome]]
) -> Appraisal:
    """`bare` has each day's outcome with no device, and `equipped` has each design's."""
    appraised = [_appraised(design, days, own, bare) for design, own in zip(designs, equipped, strict=True)]
    for design, rank in zip(appraised, ranks([design.days for design in appraised]), strict=True):
        design.rank = rank
    outcomes = [outcome for own in (bare, *equipped) for outcome in own]
    return Appraisal(
        currency=days[0].currency,
        designs=appraised,
        without_devices=_season(days, bare),
        warnings=list(caveats(days, appraised, outcomes)),
    )


def _season(days: Sequence[GivenDay], outcomes: Sequence[Outcome]) -> Season:
    statuses = Counter(outcome.status for outcome in outcomes)
    uses = Counter((limit, outcome.status) for outcome in outcomes for limit in outcome.limits)
    limits = [
        LimitDays(element=key[0], limit=key[1], days_binding=uses[key, "safe"], days_broken=uses[key, "infeasible"])
        for key in sorted({key for key, _ in uses})
    ]
    return Season(
        days=[
            Day(start=day.start, date=day.date, **outcome.model_dump(include={"status", "total", "proved", "error"}))
            for day, outcome in zip(days, outcomes, strict=True)
        ],
        days_safe=statuses["safe"],
        days_failed=statuses["failed"],
        limits=sorted(limits, key=lambda limit: (-limit.days_broken, -limit.days_binding)),
    )


def _appraised(
    design: Design, days: Sequence[GivenDay], own: Sequence[Outcome], bare: Sequence[Outcome]
) -> DesignAppraisal:
    season, pairs = _season(days, own), list(zip(own, bare, strict=True))
    values, tolerances = [], []
    for day, (with_it, without) in zip(season.days, pairs, strict=True):
        if with_it.status == without.status == "safe":
            day.value, day.value_tolerance = _value(with_it, without)
            values.append(day.value)
            tolerances.append(day.value_tolerance)
    value, tolerance, cost = fsum(values), fsum(tolerances), design.capital_cost
    is_unknown = not values and any("failed" in (with_it.status, without.status) for with_it, without in pairs)
    payback, shortest, longest = (_payback_years(cost, value + side * tolerance, len(values)) for side in (0, 1, -1))
    return DesignAppraisal(
        **dict(season),
        id=design.id,
        sites=[[terminal.bus for terminal in device.terminals] for device in design.devices],
        rating_kva=sum(terminal.rating_kva for device in design.devices for terminal in device.terminals),
        capacity_kwh=sum(device.storage.capacity_kwh for device in design.devices if device.storage),
        capital_cost=cost,
        days_made_safe=sum((with_it.status, without.status) == ("safe", "infeasible") for with_it, without in pairs),
        days_valued=len(values),
        value=None if is_unknown else value,
        value_tolerance=None if is_unknown else tolerance,
        payback_years=payback,
        payback_years_range=None if payback is None or shortest is None else (shortest, longest),
    )


def _value(with_it: Outcome, without: Outcome) -> tuple[float, float]:
    """And its tolerance. Where the job had no time to find its own, the solve with no device gives the same figure."""
    if with_it.device_value is not None and with_it.device_value_tolerance is not None:
        return with_it.device_value, with_it.device_value_tolerance
    assert with_it.total is not None and without.total is not None
    return without.total - with_it.total, with_it.gap + without.gap


def _payback_years(capital_cost: float | None, value: float, days: int) -> float | None:
    return None if capital_cost is None or value <= 0 else capital_cost / (value / days * _DAYS_A_YEAR)
