"""The limits that a schedule breaks, and what would clear each."""

import numpy as np

from solver_core.arrays import Bools, Floats, batches, largest_of_each
from solver_core.network.flow import Flow
from solver_core.network.grid import P, Q
from solver_core.network.limits import CURRENT, LIMIT_KINDS, LIMIT_TOLERANCE
from solver_core.problem import Problem
from solver_core.proof.survey import Findings, Survey
from solver_core.results.causes import causes, limit_values
from solver_core.schema.violation import Relief, Violation
from solver_core.uncertainty.error_set import ErrorSet
from solver_core.uncertainty.search import FLOW_TOLERANCE, worst_errors

MOST_VIOLATIONS, _FEW_VIOLATIONS = 200, 5
# On a large network, only this many limits × nodes are searched, the most suspect first.
_MOST_ENTRIES = 3_000_000
_RELIEF_STEPS = 6
# A relief aims this far inside its limit, so that a rounded figure still clears it.
_RELIEF_ROOM = 1e-4
_WITHIN_REACH = 0.1


def find_violations(problem: Problem, survey: Survey, known: Findings | None = None) -> tuple[list[Violation], int]:
    """The worst of the limits and steps that some error in the set is found to break, and the count of all found."""
    suspicion = survey.suspicion()
    limits, steps = np.nonzero(suspicion > LIMIT_TOLERANCE)
    most = max(_MOST_ENTRIES // problem.grid.footprint, MOST_VIOLATIONS)
    first = np.argsort(-suspicion[limits, steps], kind="stable")[:most]
    found = survey.limits(limits[first], steps[first])
    found = _distinct(problem, found if known is None else found.joined(known))
    listed = found.take(slice(MOST_VIOLATIONS))
    parts = batches(len(listed), problem.grid.footprint, 100_000)
    return [violation for part in parts for violation in _describe(problem, survey, listed.take(part))], len(found)


def worst_violations(problem: Problem, survey: Survey, found: Findings) -> list[Violation]:
    """A few of these findings, with no relief: each limit that they break, in its worst step."""
    found = _distinct(problem, found)
    found = found.take(np.sort(np.unique(found.limits, return_index=True)[1])[:_FEW_VIOLATIONS])
    return _describe(problem, survey, found, with_relief=False) if len(found) else []


def violations_by_step(problem: Problem, survey: Survey) -> list[Violation]:
    """The worst in each step, worst first. Only the first few have a relief."""
    found = _distinct(problem, survey.searched)
    found = found.take(np.sort(np.unique(found.cases, return_index=True)[1]))
    parts = (found.take(slice(_FEW_VIOLATIONS)), True), (found.take(slice(_FEW_VIOLATIONS, None)), False)
    return [each for part, with_relief in parts if len(part) for each in _describe(problem, survey, part, with_relief)]


def _distinct(problem: Problem, found: Findings) -> Findings:
    """Those that break a limit, worst first."""
    table, collapses = problem.grid.limits, found.reach < 1
    # In a step that collapses, the other limits have no value. An element's two ends count as one.
    found = found.take(found.broken & (collapses | ~np.isin(found.cases, found.cases[collapses])))
    _, element = np.unique(
        [f"{name} {phase}" for name, phase in zip(table.element, table.phase, strict=True)], return_inverse=True
    )
    what = np.where(found.reach < 1, 0, 1 + len(LIMIT_KINDS) * element[found.limits] + table.kind[found.limits])
    severity = np.where(found.reach < 1, 1e6 * (2 - found.reach), found.found)
    worst = largest_of_each(what * problem.steps + found.cases, severity)
    return found.take(worst[np.argsort(-severity[worst], kind="stable")])


def _describe(problem: Problem, survey: Survey, found: Findings, with_relief: bool = True) -> list[Violation]:
    grid, errors = problem.grid, ErrorSet(problem.demand, survey.actions.take(found.cases))
    flow = errors.flow(found.errors)
    allowed, weights, _ = grid.limits.each(found.limits, found.cases)
    values, named = limit_values(grid, found, found.cases, found.found, flow), causes(errors, found, flow)
    per_demand = flow.gradient(grid.limits.meter[found.limits], weights, 1e-3).per_demand
    rating_kva = problem.fleet.terminals.rating_kva
    at_terminals = problem.demand.per_injection(per_demand)[: len(rating_kva)]
    within_reach = (np.abs(at_terminals) * rating_kva).sum(axis=0) >= _WITHIN_REACH * found.found
    reliefs, violations = _reliefs(errors, found, flow) if with_relief else [None] * len(found), []
    for case, limit in enumerate(found.limits.tolist()):
        fields = {
            "element": grid.limits.element[limit],
            "limit": LIMIT_KINDS[grid.limits.kind[limit]],
            "phase": grid.limits.phase[limit],
            "unit": "A" if grid.limits.kind[limit] == CURRENT else "pu",
            "allowed": allowed[case],
            "worst_case": values[case],
            "relief": reliefs[case],
            "within_reach": bool(within_reach[case]),
        }
        if flow.collapsed[case]:
            fields = {
                "element": grid.weakest_feeders(flow.state[..., [case]])[0],
                "limit": "voltage_collapse",
                "unit": "share",
                "allowed": flow.reach[case],
                "worst_case": 1.0,
            }
        rest = {
            "step": problem.job_steps[found.cases[case]],
            "shortfall": abs(fields["worst_case"] - fields["allowed"]),
            "causes": named[case],
        }
        violations.append(Violation.model_validate(fields | rest))
    return violations


def _reliefs(errors: ErrorSet, found: Findings, flow: Flow) -> list[Relief | None]:
    """Newton's method on one bus's demand. A relief counts once a new search finds the limit kept."""
    grid, cases, meters = errors.grid, np.arange(len(found)), errors.grid.limits.meter[found.limits]
    _, weights, thresholds = grid.limits.each(found.limits, found.cases)
    nodes = grid.relief_nodes(meters, flow.gradient(meters, weights, 1e-3).per_demand)
    most_kw: Floats = 2 * np.abs(flow.demand[: Q + 1]).sum(axis=1).max(axis=0)
    added_kw, point = np.zeros(len(cases)), found.errors
    hopeful: Bools = ~flow.collapsed
    for attempt in range(_RELIEF_STEPS):
        excess = weights * (flow.reading(meters) - thresholds) + _RELIEF_ROOM
        slope = flow.gradient(meters, weights, 1e-3).per_demand[P, nodes, cases]
        hopeful &= np.abs(excess) < np.abs(slope) * most_kw
        change_kw = np.divide(-excess, slope, out=np.zeros(len(cases)), where=hopeful)
        errors.base[P, nodes, cases] += change_kw
        added_kw += change_kw
        flow = errors.flow(point, flow.state, FLOW_TOLERANCE)
        if attempt % 3 == 2:
            point, flow = worst_errors(errors, errors.flow(None, flow.state, FLOW_TOLERANCE), meters, weights)
        hopeful &= ~flow.collapsed
    hopeful &= weights * (flow.reading(meters) - thresholds) <= 0
    return [
        Relief(bus=str(grid.buses[node]), direction="more_demand" if kw > 0 else "less_demand", kw=abs(kw))
        if clears
        else None
        for node, kw, clears in zip(nodes.tolist(), added_kw.tolist(), hopeful.tolist(), strict=True)
    ]
