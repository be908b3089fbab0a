"""Why a relaxation has no solution: a limit that nothing can keep, or a charge that a battery cannot."""

from dataclasses import replace

import numpy as np

from solver_core.arrays import Floats, Ints, batches
from solver_core.fast.master import Master
from solver_core.fast.point import Point
from solver_core.fast.scenarios import Cuts
from solver_core.fast.setting import Setting
from solver_core.network.grid import LOSSES, as_rows
from solver_core.network.limits import LIMIT_TOLERANCE
from solver_core.proof.enclosure import enclose_range

_MOST_ROUNDS = 40


def is_hopeless(master: Master, point: Point) -> bool:
    """Whether some excess remains when it is all that costs, and every cut holds for all controls in their range."""
    setting, cuts, binding = master.setting, master.cuts, point.binding.take(point.binding.local)
    kept = [cuts.take((cuts.limit != LOSSES) & ~cuts.local)]
    slices, limits, scenarios = np.unique([binding.slice, binding.limit, binding.scenario], axis=1)
    for part in batches(len(slices), setting.problem.grid.footprint, 100_000):
        controls = point.controls[:, slices[part]]
        controls[setting.controls.trim] = 0
        kept += [
            _planes_below(setting, slices[part], limits[part], scenarios[part], at) for at in (controls, 0 * controls)
        ]
    warm_start = replace(master.warm_start(point), cuts=kept[0].joined(*kept[1:]))
    slices = replace(master.slices, parent=np.arange(len(master.slices)))
    test = Master(setting, slices, warm_start, feasibility=True)
    for _ in range(_MOST_ROUNDS):
        if (least := test.solve()) is None:
            return True
        if not (least.excess > LIMIT_TOLERANCE).any():
            return False
        if test.add_better_points(least, 1e-6 * least.penalty) < 0.9 * least.penalty:
            return True
    return False


def unreachable_charges(master: Master) -> list[str]:
    """For each battery, the first step by which no power within its device's ratings can give a permitted charge."""
    problem, modes, faults = master.setting.problem, master.modes, []
    batteries, extremes = problem.fleet.batteries, master.extremes
    for battery, device in enumerate(batteries.device):
        gain_kwh = np.full((2, problem.steps), -np.inf)
        for side, quote, row in zip((-1, 1), extremes, gain_kwh, strict=True):
            own = (modes.device == device) & np.isfinite(quote.cost)
            np.maximum.at(
                row, master.slices.steps[modes.slice[own]], side * problem.step_hours * quote.points.cell_kw[own]
            )
        first, final = batteries.soc_initial_kwh[battery, 0], batteries.soc_final_kwh[battery, 0]
        floor, ceiling = batteries.soc_min_kwh[battery, 0], batteries.soc_max_kwh[battery, 0]
        low, high = (floor, ceiling) if np.isnan(first) else (first, first)
        name, outside_kwh = problem.fleet.ids[device], master.setting.outside_kwh[battery]
        for step, (rise_kwh, fall_kwh) in enumerate(gain_kwh.T):
            is_last = step == problem.steps - 1 and not np.isnan(final)
            least = (final if is_last else max(floor, batteries.reserve_kwh[battery, step])) - outside_kwh[step]
            most = (final if is_last else ceiling) + outside_kwh[step]
            low, high = low - fall_kwh, high + rise_kwh
            if high < least or low > most:
                reach = f"at most {high:.6g}" if high < least else f"no less than {low:.6g}"
                needed = f"{least if high < least else most:.6g}"
                fault = f"{name} needs {needed} kWh at the end of step {step}, and can have {reach} kWh"
                is_cut_off = not problem.fleet.available[problem.fleet.terminals.device == device, step].any()
                faults.append(fault + _drained(-rise_kwh, least - high) * bool(is_cut_off and high < least))
                break
            low, high = max(low, least), min(high, most)
        else:
            if np.isnan(final) and gain_kwh[0].sum() < 0:
                faults.append(f"{name} cannot make up its own losses by the end of step {problem.steps - 1}")
    return faults


def _drained(drain_kwh: float, short_kwh: float) -> str:
    return (
        f", since no terminal is available in that step while its auxiliary load draws {drain_kwh:.3g} kWh from the "
        f"cells. Give it {short_kwh:.3g} kWh more before the outage (storage.soc_initial_kwh), make a terminal "
        "available, or set storage.battery_loss.aux to 0 if that load has a supply of its own"
    )


def _planes_below(setting: Setting, slices: Ints, limits: Ints, scenarios: Ints, controls: Floats) -> Cuts:
    """excess = its tangent + a remainder, which is bounded in a region that holds every control's flow.

    Caps are taken at whichever end helps, and at no cost.
    """
    problem, layout, pool = setting.problem, setting.controls, setting.scenarios
    flow, steps = pool.flow(scenarios, controls), pool.steps[scenarios]
    tangents, slopes = pool.tangents(slices, scenarios, controls, flow, limits)
    errors, highest = pool.errors.take(scenarios), layout.highest[:, steps]
    idle, capped = np.zeros_like(controls), np.zeros_like(controls)
    capped[layout.trim] = highest[layout.trim]
    base = pool.at(scenarios, idle).net_demand(errors)
    removable = pool.at(scenarios, capped).taken_by_caps(errors)
    ends = base + problem.demand.cappable.at_nodes(np.sort([0 * removable, removable], axis=0))
    relief = np.minimum((slopes.per_demand[:, problem.demand.cappable.nodes] * removable).sum(axis=0), 0).sum(axis=0)
    nodes, placements = problem.demand.injector_nodes, problem.demand.injector_placements
    offered_kw = -problem.offers.into_network * highest[layout.flexibility]
    for side, end in zip((-1, 1), ends, strict=True):
        p_kw = np.vstack([highest[layout.p], np.maximum(side * offered_kw, 0)])
        reach = as_rows(placements, side * np.array([p_kw, np.vstack([highest[layout.q], 0 * offered_kw])]))
        np.add.at(end.swapaxes(0, 1), nodes, reach.swapaxes(0, 1))
    box, table = enclose_range(flow, ends), problem.grid.limits
    curvature = box.remainder_range(flow, slopes, table.meter[limits], table.each(limits, steps)[1])[0]
    tangents.slope[layout.trim] = 0
    planes = replace(tangents, at_zero=tangents.at_zero + relief + curvature, local=np.zeros(len(steps), dtype=bool))
    return planes.take(box.exists)
