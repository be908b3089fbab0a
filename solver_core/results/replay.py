"""The last check of a schedule: each device's and offer's rules, with nothing taken from the solver."""

import numpy as np

from solver_core.arrays import Floats
from solver_core.devices import Dispatch
from solver_core.problem import Problem


def tolerance_kw(rating_kva: Floats) -> Floats:
    """What rounding may leave in a power (kW) or an energy (kWh): 1 W, and more only above 25 MVA."""
    return np.clip(1e-3, 4e-8 * rating_kva, 1e-5 * rating_kva)


def setpoint_faults(problem: Problem, dispatch: Dispatch) -> list[str]:
    """The faults that do not depend on the charge."""
    return device_faults(problem, dispatch, with_charge=False)


def device_faults(problem: Problem, dispatch: Dispatch, with_charge: bool = True) -> list[str]:
    """Each device equation that the schedule breaks, at its worst step. Empty if it is physical."""
    fleet, soc_kwh = problem.fleet, dispatch.soc_kwh
    terminals, batteries = fleet.terminals, fleet.batteries
    largest_kva = np.zeros((len(fleet.ids), 1))
    np.maximum.at(largest_kva, terminals.device, terminals.rating_kva)
    np.maximum.at(largest_kva, batteries.device, np.maximum(batteries.power_kw, fleet.dcdc.rating_kva))
    allowed = tolerance_kw(largest_kva)

    # A battery that starts outside its limits may stay outside, but only on its way back.
    outside_kwh = batteries.outside_kwh(soc_kwh)
    side = np.sign(batteries.starts_outside_kwh)
    returning_kwh = np.minimum.accumulate(np.maximum(side * outside_kwh, 0), axis=1)
    final_kwh = np.where(np.isnan(batteries.soc_final_kwh), soc_kwh[:, :1], batteries.soc_final_kwh)
    final_kwh = final_kwh + np.where(batteries.ends_where_it_returns, side * returning_kwh[:, -1:], 0)
    initial_kwh = np.where(np.isnan(batteries.soc_initial_kwh), soc_kwh[:, :1], batteries.soc_initial_kwh)

    on_terminals, on_batteries, on_links = terminals.device, batteries.device, np.arange(len(fleet.ids))
    excesses = [
        ("converter rating", on_terminals, np.abs(dispatch.power_kva) - dispatch.on * terminals.rating_kva),
        ("availability", on_terminals, (dispatch.on & ~fleet.available) * terminals.rating_kva),
        (
            "energising of the phases together",
            on_terminals,
            (fleet.together(dispatch.on) > dispatch.on) * terminals.rating_kva,
        ),
        ("DC-DC rating", on_batteries, np.abs(fleet.dcdc_kw(dispatch)) - dispatch.dcdc_on * fleet.dcdc.rating_kva),
        ("battery power", on_batteries, np.abs(dispatch.cell_kw) - batteries.power_kw),
        ("DC link balance", on_links, np.abs(fleet.link_imbalance_kw(dispatch))),
    ]
    excesses += with_charge * [
        ("charge balance", on_batteries, np.abs(np.diff(soc_kwh) + dispatch.cell_kw * problem.step_hours)),
        ("charge limits", on_batteries, np.abs(outside_kwh) - returning_kwh),
        ("reserve", on_batteries, (batteries.reserve_kwh > 0) * (batteries.reserve_kwh - soc_kwh[:, 1:])),
        ("ceiling of charge", on_batteries, soc_kwh[:, 1:] - batteries.ceiling_kwh),
        ("initial charge", on_batteries, np.abs(soc_kwh[:, :1] - initial_kwh)),
        ("final charge", on_batteries, np.abs(soc_kwh[:, -1:] - final_kwh)),
    ]
    faults = [
        f"{fleet.ids[device]}: {name} is off by {excess.max():.6g} at index {excess.argmax()}"
        for name, devices, table in excesses
        for device, excess in zip(devices, table, strict=True)
        if not (excess <= allowed[device]).all()
    ]
    offers, bought_kw = problem.offers, dispatch.flexibility_kw
    return faults + [
        f"{name}: the offer's range is off by {excess.max():.6g} at index {excess.argmax()}"
        for name, excess in zip(offers.ids, np.maximum(bought_kw - offers.max_kw, -bought_kw), strict=True)
        if not (excess <= 1e-3).all()
    ]
