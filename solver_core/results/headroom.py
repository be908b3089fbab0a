"""How close a schedule runs to the limits: the tightest ones, each feeder's loading, and the voltage's extremes."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from solver_core.arrays import Bools, Complexes, Floats
from solver_core.network.feeder import CURRENT, HIGH_VOLTAGE, LIMIT_KINDS, LOSSES, Feeder
from solver_core.network.flow import Flow
from solver_core.problem import LoadedFeeder, Problem
from solver_core.proof.certificate import Certificate
from solver_core.schema.result import Cause, Curves, FeederLoading, Headroom, TightLimit
from solver_core.uncertainty.search import LimitCases, Search

_TIGHTEST_PER_KIND = 4


def build_headroom(
    problem: Problem, power_kva: Complexes, certificate: Certificate, search: Search, idle: list[Flow]
) -> Headroom:
    """`idle` holds each feeder's forecast flow with no device."""
    sources = np.array(list(problem.grid.source_v_pu.values()))[:, None] ** 2 * np.ones(problem.steps)
    # Squared voltages by step, for the forecast, the worst case and no device.
    lowest, highest = (np.tile(extreme, (3, 1)) for extreme in (sources.min(axis=0), sources.max(axis=0)))
    feeders: list[FeederLoading] = []
    transformers = {transformer.id for transformer in problem.job.network.transformers}
    for index, (loaded, bounds) in enumerate(zip(problem.feeders, certificate.feeders, strict=True)):
        forecast = search.forecast(index, power_kva).readings()
        without = np.where(idle[index].collapsed, np.nan, idle[index].readings())
        buses = [node for node, bus in enumerate(loaded.feeder.buses) if bus is not None]
        low, high = np.array([forecast, bounds.lowest, without]), np.array([forecast, bounds.highest, without])
        lowest = np.minimum(lowest, low[:, buses].min(axis=1, initial=np.inf))
        highest = np.maximum(highest, high[:, buses].max(axis=1, initial=0))
        feeders += _loadings(loaded.feeder, high, transformers)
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


def _loadings(feeder: Feeder, readings: Floats, transformers: set[str]) -> Iterator[FeederLoading]:
    """The head, and where that is a transformer, each circuit on its far busbar. `readings` is (3, meters, steps)."""
    limits, meters = feeder.limits, feeder.meters
    heads = np.flatnonzero(feeder.tree.parent <= (0 if feeder.name in transformers else -1))
    nodes, first_meters = np.unique(meters.nodes[feeder.size : LOSSES], return_index=True)
    for node, current in zip(nodes.tolist(), first_meters.tolist(), strict=True):
        if node not in heads:
            continue
        meter, place = feeder.size + current, meters.nodes[limits.meter]
        rated = (limits.kind == CURRENT) & (node <= place) & (place < feeder.tree.end[node])
        shares = readings[:, limits.meter[rated]] / limits.allowed[rated, None] ** 2
        yield FeederLoading(
            element=meters.elements[current],
            max_current_a=next(iter(limits.allowed[limits.meter == meter].tolist()), None),
            current_a=_curves(readings[:, meter]),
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
    """The nearest few of each kind, since a share of a rating and a voltage do not compare, each in its worst step."""
    contenders = []
    for index, (loaded, bounds) in enumerate(zip(problem.feeders, certificate.feeders, strict=True)):
        excess = loaded.feeder.limits.worst_excess(bounds.lowest, bounds.highest)
        worst = zip(excess.max(axis=1).tolist(), excess.argmax(axis=1).tolist(), strict=True)
        contenders += [(-value, index, limit, step) for limit, (value, step) in enumerate(worst)]
    elements: dict[int, set[str]] = defaultdict(set)
    wanted: dict[int, Bools] = {}
    for _, index, limit, step in sorted(contenders):
        limits = problem.feeders[index].feeder.limits
        listed = elements[limits.kind[limit]]
        if len(listed) < _TIGHTEST_PER_KIND and limits.element[limit] not in listed:
            listed.add(limits.element[limit])
            wanted.setdefault(index, np.zeros((len(limits.kind), problem.steps), dtype=bool))[limit, step] = True
    tightest = [
        tight
        for index, mask in wanted.items()
        for tight in _describe(problem, index, power_kva, certificate, search, mask)
    ]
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
