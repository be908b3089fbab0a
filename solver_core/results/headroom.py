"""How close a schedule runs to the limits: the tightest ones, each feeder's loading, and the voltage's extremes."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from solver_core.arrays import Floats, Ints, batches
from solver_core.network.flow import Flow
from solver_core.network.grid import Grid, Head
from solver_core.network.limits import CURRENT, HIGH_VOLTAGE, LIMIT_KINDS, LOW_VOLTAGE
from solver_core.network.radial.feeders import U
from solver_core.problem import Problem
from solver_core.proof.survey import Survey
from solver_core.results.causes import causes, limit_values
from solver_core.schema.conductors import PhaseName
from solver_core.schema.result import (
    Curves,
    FeederLoading,
    Headroom,
    PhaseCurrent,
    PhaseVoltage,
    RegulatedBusbar,
    TightLimit,
)
from solver_core.uncertainty.error_set import ErrorSet
from solver_core.uncertainty.search import worst_errors

_TIGHTEST_PER_KIND = 4
# A tight limit's bound is sought to within this share of its headroom, or this excess.
_SHOWN_SLACK, _LEAST_SLACK = 0.02, 5e-5
# Curves × steps × nodes. Beyond this the curves show the proof's box, which can lie a few per cent further out.
_MOST_ENTRIES = 400_000
# Beyond this many, a feeder gets a brief search while it stays under this excess, which is 84 % of its rating.
_FEW_ENTRIES, _NEAR_EXCESS = 40_000, -0.15


def build_headroom(problem: Problem, survey: Survey, proved: bool, idle: Flow) -> Headroom:
    """`idle` is the forecast's flow with no schedule."""
    grid, forecast = problem.grid, survey.forecast.readings()
    lowest, highest = _extremes(survey, forecast)
    without, buses = np.where(idle.collapsed, np.nan, idle.readings()), list(grid.voltmeters.values())
    low, high = np.array([forecast, lowest, without]), np.array([forecast, highest, without])
    return Headroom(
        tightest=_tightest(survey, grid.limits.worst_excess(lowest, highest, problem.all_steps), proved),
        feeders=[_loading(grid, head, high) for head in grid.heads],
        lowest_voltage_pu=_curves(low[:, buses].min(axis=1)),
        highest_voltage_pu=_curves(high[:, buses].max(axis=1)),
        busbars=list(_busbars(survey, proved)),
        phases=[
            PhaseVoltage(
                phase=phase, lowest_pu=_curves(low[:, own].min(axis=1)), highest_pu=_curves(high[:, own].max(axis=1))
            )
            for phase, own in _voltmeters(grid).items()
            if phase
        ],
    )


def _extremes(survey: Survey, forecast: Floats) -> tuple[Floats, Floats]:
    """Each reading's range over the worst cases found for every curve: (meters, steps) each."""
    grid, (lowest, highest), steps = survey.grid, survey.ranges, survey.actions.steps
    excess, aims, every = survey.excess(), [], np.ones(len(steps), dtype=bool)
    for buses in _voltmeters(grid).values():
        aims += [(buses[lowest[buses].argmin(axis=0)], -1, every), (buses[highest[buses].argmax(axis=0)], 1, every)]
    for head in grid.heads:
        is_near = excess[head.limits].max(axis=0, initial=-np.inf) > _NEAR_EXCESS
        aims += [(np.full(len(steps), meter), 1, is_near) for meter in head.meters.values()]
        if len(head.limits):
            aims.append((grid.limits.meter[head.limits[excess[head.limits].argmax(axis=0)]], 1, is_near))
    table = np.hstack([[steps, meter, side + 0 * steps, is_near] for meter, side, is_near in aims])
    cases, meters, sides, matters = np.unique(table, axis=1)
    if (entries := len(cases) * grid.size) > _MOST_ENTRIES:
        return lowest.copy(), highest.copy()
    lowest, highest, is_brief = forecast.copy(), forecast.copy(), (matters == 0) & (entries > _FEW_ENTRIES)
    for briefly in (False, True):
        chosen = np.flatnonzero(is_brief == briefly)
        for part in batches(len(chosen), grid.footprint, 100_000):
            own = chosen[part]
            errors = ErrorSet(survey.demand, survey.actions.take(cases[own]))
            _, flow = worst_errors(errors, survey.forecast.take(cases[own]), meters[own], 1.0 * sides[own], briefly)
            readings, (at, first) = flow.readings(), np.unique(cases[own], return_index=True)
            lowest[:, at] = np.minimum(lowest[:, at], np.minimum.reduceat(readings, first, axis=1))
            highest[:, at] = np.maximum(highest[:, at], np.maximum.reduceat(readings, first, axis=1))
    return lowest, highest


def _voltmeters(grid: Grid) -> dict[PhaseName | None, Ints]:
    """By phase."""
    meters: dict[PhaseName | None, list[int]] = defaultdict(list)
    for (_, phase), meter in grid.voltmeters.items():
        meters[phase].append(meter)
    return {phase: np.array(meters[phase]) for phase in sorted(meters, key=str)}


def _loading(grid: Grid, head: Head, readings: Floats) -> FeederLoading:
    """`readings` is (3, meters, steps)."""
    limits, rated, meters = grid.limits, head.limits, list(head.meters.values())
    own_a = limits.allowed[limits.meter == meters[0]].ravel()
    return FeederLoading(
        element=head.element,
        max_current_a=own_a.min() if len(own_a) else None,
        max_current_a_by_step=own_a.tolist() if len(set(own_a)) > 1 else None,
        current_a=_curves(readings[:, meters].max(axis=1)),
        loading=_curves((readings[:, limits.meter[rated]] / limits.threshold[rated]).max(axis=1))
        if len(rated)
        else None,
        phases=[
            PhaseCurrent(phase=phase, current_a=_curves(readings[:, meter]))
            for phase, meter in head.meters.items()
            if phase
        ],
    )


def _curves(squares: Floats) -> Curves:
    forecast, worst_case, without = np.sqrt(np.maximum(squares, 0))
    return Curves(
        forecast=forecast.tolist(),
        worst_case=worst_case.tolist(),
        without_devices=[None if np.isnan(value) else value for value in without.tolist()],
    )


def _busbars(survey: Survey, proved: bool) -> Iterator[RegulatedBusbar]:
    grid, forecast = survey.grid, survey.forecast.readings()
    for tap in grid.tap_changers:
        band, outer, inner = grid.bands[tap.band], tap.outer_node, tap.inner_node
        ratio = next(iter(tap.ratios_at_rest.values())) * np.sqrt(
            survey.forecast.state[U, outer] / survey.forecast.state[U, inner]
        )
        low, high = (ends[[outer, inner]] / forecast[[outer, inner]] for ends in survey.ranges)
        least, most = tap.ratio_range if proved else (0, np.inf)
        yield RegulatedBusbar(
            bus=band.bus,
            transformers=list(tap.ratios_at_rest),
            lowest_pu=(band.middle_pu - band.half_pu).tolist(),
            highest_pu=(band.middle_pu + band.half_pu).tolist(),
            tap_ratio=ratio.tolist(),
            lowest_tap_ratio=np.maximum(ratio * np.sqrt(low[0] / high[1]), least).tolist(),
            highest_tap_ratio=np.minimum(ratio * np.sqrt(high[0] / low[1]), most).tolist(),
        )


def _tightest(survey: Survey, excess: Floats, proved: bool) -> list[TightLimit]:
    """The nearest few of each kind, since a share of a rating and a voltage do not compare, each in its worst step."""
    grid, table = survey.grid, survey.grid.limits
    chosen: list[int] = []
    for kind in (CURRENT, LOW_VOLTAGE, HIGH_VOLTAGE):
        own = np.flatnonzero(table.kind == kind)
        by_element: dict[str, int] = {}
        for limit in own[np.argsort(-excess[own].max(axis=1), kind="stable")].tolist():
            if len(by_element) < _TIGHTEST_PER_KIND:
                by_element.setdefault(table.element[limit], limit)
        chosen += by_element.values()
    if not chosen:
        return []
    limits, steps = np.array(chosen), excess[chosen].argmax(axis=1)
    slack = np.maximum(_SHOWN_SLACK * -excess[limits, steps], _LEAST_SLACK)
    found = survey.limits(limits, steps, goal=-np.inf if proved else None, slack=slack)
    errors, forecast = ErrorSet(survey.demand, survey.actions.take(steps)), survey.forecast.take(steps)
    flow, allowed = errors.flow(found.errors, forecast.state), table.each(limits, steps)[0]
    at_forecast = table.excess(forecast.readings(), steps, limits).diagonal()
    usual, worst = (
        limit_values(grid, found, steps, each, flow) for each in (at_forecast, found.bound if proved else found.found)
    )
    room = np.where(table.kind[limits] == LOW_VOLTAGE, worst - allowed, allowed - worst)
    tightest = [
        TightLimit.model_validate(
            {
                "element": table.element[limit],
                "limit": LIMIT_KINDS[table.kind[limit]],
                "phase": table.phase[limit],
                "step": steps[case],
                "unit": "A" if table.kind[limit] == CURRENT else "pu",
                "allowed": allowed[case],
                "forecast": usual[case],
                "worst_case": worst[case],
                "headroom": room[case] / (allowed[case] if table.kind[limit] == CURRENT else 1),
                "causes": named,
            }
        )
        for case, (limit, named) in enumerate(zip(chosen, causes(errors, found, flow), strict=True))
    ]
    return sorted(tightest, key=lambda tight: tight.headroom)
