"""How close a schedule runs to the limits: the tightest ones, each feeder's loading, and the voltage's extremes."""

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats
from solver_core.network.feeder import CURRENT, HIGH_VOLTAGE, LIMIT_KINDS, Feeder
from solver_core.network.flow import Flow
from solver_core.problem import LoadedFeeder, Problem
from solver_core.robust.certificate import Certificate
from solver_core.robust.search import LimitCases, Search
from solver_core.schema.result import Cause, Curves, FeederLoading, Headroom, TightLimit

_TIGHTEST = 10


def build_headroom(
    problem: Problem, power_kva: Complexes, certificate: Certificate, search: Search, idle: list[Flow]
) -> Headroom:
    """`idle` holds each feeder's forecast flow with no device."""
    sources = np.array(list(problem.grid.source_v_pu.values()))[:, None] ** 2 * np.ones(problem.steps)
    # Squared voltages by step, for the forecast, the worst case and no device.
    lowest, highest = (np.tile(extreme, (3, 1)) for extreme in (sources.min(axis=0), sources.max(axis=0)))
    feeders = []
    for index, (loaded, bounds) in enumerate(zip(problem.feeders, certificate.feeders, strict=True)):
        forecast = search.forecast(index, power_kva).readings()
        without = np.where(idle[index].collapsed, np.nan, idle[index].readings())
        buses = [node for node, bus in enumerate(loaded.feeder.buses) if bus is not None]
        low, high = np.array([forecast, bounds.lowest, without]), np.array([forecast, bounds.highest, without])
        lowest = np.minimum(lowest, low[:, buses].min(axis=1, initial=np.inf))
        highest = np.maximum(highest, high[:, buses].max(axis=1, initial=0))
        if loaded.feeder.meters.elements:
            feeders.append(_loading(loaded.feeder, high))
    return Headroom(
        tightest=_tightest(problem, power_kva, certificate, search),
        feeders=feeders,
        lowest_voltage_pu=_curves(lowest),
        highest_voltage_pu=_curves(highest),
    )


def causes(loaded: LoadedFeeder, cases: LimitCases, case: int) -> list[Cause]:
    """The buses in error in one worst case, by how much each adds."""
    theta = cases.theta[:, case]
    nodes = np.flatnonzero(theta)
    nodes = nodes[np.argsort(-cases.harm[nodes, case], kind="stable")]
    return [Cause(bus=str(loaded.feeder.buses[node]), theta=float(theta[node])) for node in nodes]


def _loading(feeder: Feeder, readings: Floats) -> FeederLoading:
    """`readings` is (3, meters, steps)."""
    limits, head = feeder.limits, feeder.size
    rated = limits.kind == CURRENT
    shares = readings[:, limits.meter[rated]] / limits.allowed[rated, None] ** 2
    return FeederLoading(
        element=feeder.name,
        max_current_a=next(iter(limits.allowed[limits.meter == head].tolist()), None),
        current_a=_curves(readings[:, head]),
        loading=_curves(shares.max(axis=1)) if rated.any() else None,
    )


def _curves(squares: Floats) -> Curves:
    forecast, worst_case, without = np.sqrt(np.maximum(squares, 0))
    return Curves(
        forecast=forecast.tolist(),
        worst_case=worst_case.tolist(),
        without_devices=[None if np.isnan(value) else value for value in without.tolist()],
    )


def _tightest(problem: Problem, power_kva: Complexes, certificate: Certificate, search: Search) -> list[TightLimit]:
    """Of each feeder, step and kind of limit only the nearest competes, or one peak would fill the list."""
    contenders = []
    for index, (loaded, bounds) in enumerate(zip(problem.feeders, certificate.feeders, strict=True)):
        limits = loaded.feeder.limits
        excess = limits.worst_excess(bounds.lowest, bounds.highest)
        for kind in np.unique(limits.kind):
            rows = np.flatnonzero(limits.kind == kind)
            nearest, value = rows[excess[rows].argmax(axis=0)], excess[rows].max(axis=0)
            contenders += [(value[t], index, nearest[t], t) for t in np.argsort(-value, kind="stable")[:_TIGHTEST]]
    chosen = sorted(contenders, key=lambda contender: -contender[0])[:_TIGHTEST]
    tightest = []
    for index in sorted({index for _, index, _, _ in chosen}):
        wanted = np.zeros((len(problem.feeders[index].feeder.limits.kind), problem.steps), dtype=bool)
        for _, feeder_index, limit, step in chosen:
            if feeder_index == index:
                wanted[limit, step] = True
        tightest += _describe(problem, index, power_kva, certificate, search, wanted)
    return sorted(tightest, key=lambda tight: tight.headroom)


def _describe(
    problem: Problem, index: int, power_kva: Complexes, certificate: Certificate, search: Search, wanted: Bools
) -> list[TightLimit]:
    loaded, bounds = problem.feeders[index], certificate.feeders[index]
    limits, cases = loaded.feeder.limits, search.limits(index, power_kva, wanted)
    forecast = limits.excess(search.forecast(index, power_kva).readings())[wanted]
    worst = limits.worst_excess(bounds.lowest, bounds.highest)[wanted] if certificate.proved else cases.excess
    described = []
    for case, limit in enumerate(cases.limits.tolist()):
        kind, allowed, value = limits.kind[limit], float(limits.allowed[limit]), limits.value(limit, worst[case])
        room = allowed - value if kind in (CURRENT, HIGH_VOLTAGE) else value - allowed
        tight = TightLimit(
            element=limits.element[limit],
            limit=LIMIT_KINDS[kind],
            step=int(cases.steps[case]),
            unit="A" if kind == CURRENT else "pu",
            allowed=allowed,
            forecast=limits.value(limit, forecast[case]),
            worst_case=value,
            headroom=room / allowed if kind == CURRENT else room,
            causes=causes(loaded, cases, case),
        )
        described.append(tight)
    return described
