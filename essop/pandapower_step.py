"""One step of a schedule, set in a pandapower network so that its own power flow can check it."""

import operator
from collections.abc import Mapping
from typing import Any

from solver_core import Job, Result, parse_job
from solver_core.formats.networks.pandapower import ADDED_ENTRY, SET_POINT
from solver_core.formats.refusal import listing, quoted, refusal
from solver_core.schema.forecast import ENTRY_KINDS, PowerForecast
from solver_core.schema.network import Transformer

# The tables that can take an entry's power as it is, and those whose rows an entry replaces.
_HOLDERS = {"loads": ("load", "storage"), "generation": ("sgen",)}
_SCALED = ("load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen")


def to_pandapower(
    result: Result | Mapping[str, Any], net: Any, step: int, job: Job | Mapping[str, Any] | None = None
) -> None:
    """Set that step's set-points and flexibility in `net`, as static generators. They replace an earlier call's.

    With the job, also set its loads, its generators within their caps, its sources, switches and taps, so that
    `pandapower.runpp` gives essop's flow on the forecast. `net` is the one that the job's network came from.
    Raises InvalidJobError, and then leaves `net` as it was.
    """
    import pandapower

    result = Result.model_validate(result)
    step, steps = operator.index(step), len(result.timestamps)
    if not 0 <= step < steps:
        raise refusal("step", f"must be from 0 to {steps - 1}, not {step}")
    valid = None if job is None else parse_job(dict(job) if isinstance(job, Mapping) else job)
    per_phase = any(terminal.phase_p_kw for device in result.devices for terminal in device.terminals)
    if per_phase or (valid and valid.network.unbalanced):
        problem = "the network is unbalanced (network.unbalanced), and pandapower's runpp has one phase for all three"
        raise refusal("job" if valid else "result", problem)
    if valid and valid.horizon.timestamps(len(valid.prices.per_mwh)) != result.timestamps:
        raise refusal("job", "its steps are not the result's: give the job that was solved")
    set_points = [
        (f"{device.id} terminal {number}", terminal.bus, terminal.p_kw[step], terminal.q_kvar[step])
        for device in result.devices
        for number, terminal in enumerate(device.terminals)
    ]
    set_points += _bought(result, valid, step)
    _require_same_network(net, [bus for _, bus, _, _ in set_points], valid)

    _drop_rows_named(net, SET_POINT)
    if valid:
        _set_powers(net, valid, result, step)
        _set_network(net, valid, result, step)
    for name, bus, p_kw, q_kvar in set_points:
        pandapower.create_sgen(net, int(bus), p_kw / 1e3, q_kvar / 1e3, name=SET_POINT + name)


def _bought(result: Result, job: Job | None, step: int) -> list[tuple[str, str, float, float]]:
    stated = {offer.id: offer.direction for offer in job.flexibility} if job else {}
    bought = []
    for offer in result.flexibility:
        direction = offer.direction or stated.get(offer.id)
        if direction is None and offer.kw[step]:
            raise refusal("job", f"is needed, as this result does not say which way offer {quoted(offer.id)} goes")
        bought.append((offer.id, offer.bus, offer.kw[step] * (-1 if direction == "more_demand" else 1), 0.0))
    return bought


def _require_same_network(net: Any, buses: list[str], job: Job | None) -> None:
    known = {str(index) for index in net.bus.index}
    lacking = [f"bus {bus}" for bus in (*buses, *(bus.id for bus in (job.network.buses if job else ())))]
    lacking = [name for name in dict.fromkeys(lacking) if name.removeprefix("bus ") not in known]
    if job:
        names = [branch.id for branch in job.network.branches] + [unit.id for unit in job.network.transformers]
        lacking += [name for name in names if not _row(net, name, ("line", "trafo", "switch"))]
    if lacking:
        raise refusal("net", f"it lacks {listing(lacking, 5)}: give the network that the job was imported from")
    for unit in job.network.transformers if job else ():
        if unit.regulation and not abs(net.trafo.tap_step_percent.astype(float).at[int(unit.id.split()[1])]) > 0:
            raise refusal("net", f"{unit.id} is regulated in the job, but has no tap_step_percent")


def _row(net: Any, name: str | None, tables: tuple[str, ...]) -> tuple[str, int] | None:
    """The table and index that an imported id, such as `line 12`, stands for."""
    table, _, index = (name or "").partition(" ")
    return (table, int(index)) if table in tables and index.isdecimal() and int(index) in net[table].index else None


def _drop_rows_named(net: Any, prefix: str) -> None:
    for table in ("load", "sgen"):
        own = net[table].index[[str(name).startswith(prefix) for name in net[table].name]]
        net[table].drop(index=own, inplace=True)


def _at(series: float | list[float], step: int) -> float:
    return series[step] if isinstance(series, list) else series


def _power(entry: PowerForecast, job: Job, step: int) -> tuple[float, float]:
    share = job.forecast.profiles[entry.profile][step] if entry.profile else 1
    return share * _at(entry.p_kw, step), share * _at(entry.q_kvar, step)


def _set_powers(net: Any, job: Job, result: Result, step: int) -> None:
    """The job has all the load and generation, so whatever it does not name is scaled to nothing."""
    import pandapower

    _drop_rows_named(net, ADDED_ENTRY)
    for table in _SCALED:
        net[table]["scaling"] = 0.0
    net.ward[["ps_mw", "qs_mvar"]] = 0.0
    net.gen.loc[~net.gen.slack.astype(bool), "in_service"] = False
    net.load[[column for column in net.load if column.startswith("const_")]] = 0.0
    caps_kw = {caps.id: caps.cap_kw[step] for caps in result.curtailment}
    for kind in ENTRY_KINDS:
        for entry in getattr(job.forecast, kind):
            p_kw, q_kvar = _power(entry, job, step)
            if kind == "generation" and (cap_kw := caps_kw.get(entry.id)) is not None and p_kw > cap_kw:
                p_kw, q_kvar = cap_kw, q_kvar * cap_kw / p_kw
            values = {"bus": int(entry.bus), "p_mw": p_kw / 1e3, "q_mvar": q_kvar / 1e3}
            if row := _row(net, entry.id, _HOLDERS[kind]):
                for column, value in (values | {"scaling": 1.0, "in_service": True}).items():
                    net[row[0]].at[row[1], column] = value
            else:
                create = pandapower.create_load if kind == "loads" else pandapower.create_sgen
                create(net, **values, name=ADDED_ENTRY + (entry.id or f"at bus {entry.bus}"))


def _set_network(net: Any, job: Job, result: Result, step: int) -> None:
    for source in job.network.sources:
        for table in (net.ext_grid, net.gen):
            table.loc[table.bus == int(source.bus), "vm_pu"] = _at(source.v_pu, step)
        if "angle_deg" in source.model_fields_set:
            net.ext_grid.loc[net.ext_grid.bus == int(source.bus), "va_degree"] = source.angle_deg
    states = {element.id: element.in_service for element in job.network.branches}
    states |= {unit.id: unit.in_service for unit in job.network.transformers}
    for name, conducts in (states | {switch.id: switch.closed for switch in job.network.switches}).items():
        if row := _row(net, name, ("line", "trafo", "switch")):
            net[row[0]].at[row[1], "closed" if row[0] == "switch" else "in_service"] = conducts
    units = {unit.id: unit for unit in job.network.transformers}
    for busbar in result.headroom.busbars:
        moved = busbar.tap_ratio[step] / units[busbar.transformers[0]].tap_ratio
        for name in busbar.transformers:
            _set_tap(net, units[name], moved * units[name].tap_ratio)


def _set_tap(net: Any, unit: Transformer, ratio: float) -> None:
    """essop's tap is continuous, so the position is seldom whole. SimBench gives its tap changers no type."""
    index = int(unit.id.split()[1])
    net.trafo["tap_pos"] = net.trafo.tap_pos.astype(float)
    neutral = net.trafo.tap_neutral.astype(float).fillna(0).at[index]
    position = neutral + 100 * (ratio - 1) / net.trafo.tap_step_percent.at[index]
    settings = {"tap_neutral": neutral, "tap_pos": position, "tap_side": unit.tap_side, "tap_step_degree": 0.0}
    for column, value in (settings | {"tap_changer_type": "Ratio"}).items():
        net.trafo.at[index, column] = value
