"""Meshed and unbalanced networks: their solves, their flows beside other tools', and the proof's slack."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandas as pd
import simbench
from threadpoolctl import threadpool_limits

import essop
from benchmarks.jobs import half_hourly_days, job_name, read_job
from benchmarks.opendss_rival import OpenDss
from benchmarks.solves import measure
from benchmarks.targets import Target, slower
from solver_core import example_job, parse_job
from solver_core.network.flow import Flow
from solver_core.network.limits import CURRENT
from solver_core.problem import Problem, build_problem
from solver_core.proof.survey import Survey
from solver_core.results.trial_step import replay_step
from solver_core.uncertainty.error_set import ErrorSet
from solver_core.uncertainty.sampling import RandomDays

_DAY = "2026-01-15"
_DAYS, _RIVALS_DAYS = 1000, 10
# As a share of the largest current: a smaller one is compared in absolute terms.
_SMALL_CURRENT = 1e-3


def nodal_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    feeders = [stressed_feeder(imported(path)) for path in arguments.lv_feeder]
    jobs = [*map(read_job, arguments.mesh_job), *feeders]
    base, *solves = measure([example_job("two-feeder"), *jobs], 3)
    for path, solved in zip(arguments.mesh_job, solves, strict=False):
        yield slower(f"{job_name(path)} ÷ two-feeder", solved, base, 15)
    for path, job, solved in zip(arguments.lv_feeder, feeders, solves[len(arguments.mesh_job) :], strict=True):
        yield slower(f"{path.parent.name} with a per-phase device, 48 steps ÷ two-feeder", solved, base, 60, 1000)
        yield _random_days(path, build_problem(parse_job(job)))
    yield _beside_pandapower("1-MV-urban--0-sw")
    for path in (*arguments.circuit, *arguments.lv_feeder):
        job = imported(path)
        yield _beside_opendss(path, job)
        yield _slack(path.parent.name, job)


def imported(master: Path) -> dict[str, Any]:
    """In 48 half hours."""
    times = pd.date_range(_DAY, periods=48, freq="30min", tz="UTC")
    prices = pd.Series(half_hourly_days(1)["prices"]["per_mwh"], times, name="price (GBP/MWh)")
    return essop.import_job(network=master, prices=prices, day=_DAY, root=master.parents[1])


def stressed_feeder(job: dict[str, Any]) -> dict[str, Any]:
    """Its loads are doubled, and a per-phase ES-SOP joins the ends of two phases. Without that device, the first line
    is overloaded by 30 % in the worst case."""
    for load in job["forecast"]["loads"]:
        load |= {name: np.multiply(2, load[name]).tolist() for name in ("p_kw", "q_kvar")}
    for bus in job["network"]["buses"]:
        bus |= {"v_min_pu": 0.94, "v_max_pu": 1.1}
    job["uncertainty"] = {"budget": 15, "deviation": 0.3}
    survey = _idle_survey(job)
    grid, lowest = survey.grid, survey.forecast.readings().min(axis=1)
    head = grid.heads[-1]
    meters, steps = np.array([(meter, step) for meter in head.meters.values() for step in range(48)]).T
    worst_a = np.sqrt(survey.readings(meters, steps, meters, np.ones(len(steps)), 0.0 * steps, None).found.max())
    next(each for each in job["network"]["branches"] if each["id"] == head.element)["max_current_a"] = worst_a / 1.3
    ends = [min((lowest[at], bus) for (bus, own), at in grid.voltmeters.items() if own == phase)[1] for phase in "12"]
    terminals = [{"bus": bus, "rating_kva": 30, "per_phase": True} for bus in dict.fromkeys(ends)]
    storage = {"power_kw": 20, "capacity_kwh": 60, "soc_initial_kwh": 30}
    return job | {"devices": [{"id": "es-sop", "terminals": terminals, "storage": storage}]}


def _idle_survey(job: dict[str, Any]) -> Survey:
    demand = build_problem(parse_job(job)).demand
    return Survey(demand, demand.idle())


def _with_every_line_rated(job: dict[str, Any]) -> dict[str, Any]:
    branches = [branch | {"max_current_a": 1e6} for branch in job["network"]["branches"]]
    return job | {"network": job["network"] | {"branches": branches}}


def _agreement(what: str, pu: Any, ours_a: Any, theirs_a: Any) -> Target:
    share = float((np.abs(ours_a - theirs_a) / np.maximum(theirs_a, _SMALL_CURRENT * theirs_a.max())).max())
    result = f"{100 * share:.1g} % in current, {np.abs(pu).max():.0e} pu"
    figures = f"{len(pu):,} voltages, {len(ours_a):,} currents"
    return Target(what, figures, result, "0.1 %, 0.0001 pu", share <= 1e-3 and np.abs(pu).max() <= 1e-4)


def _sizes(flow: Flow, step: int) -> tuple[dict[Any, float], dict[Any, float]]:
    """Voltages by (bus, phase), and the larger end of each current by (element, phase)."""
    sizes, currents_a = np.sqrt(flow.readings()[:-1, step]), dict[Any, float]()
    for meter, key in flow.grid.ammeters.items():
        currents_a[key] = max(currents_a.get(key, 0.0), sizes[meter])
    return {key: sizes[meter] for key, meter in flow.grid.voltmeters.items()}, currents_a


def _beside_opendss(master: Path, job: dict[str, Any]) -> Target:
    flow = _idle_survey(_with_every_line_rated(job)).forecast
    step, rival = int(flow.loss_kw().argmax()), OpenDss(master, parse_job(job))
    rival.solve(step, np.ones(len(rival.entries)), 1e-10)
    v_pu, currents_a = _sizes(flow, step)
    pu = np.array([rival.v_pu(*key) - ours for key, ours in v_pu.items()])
    theirs_a = np.array([rival.current_a(*key) for key in currents_a])
    return _agreement(f"{master.parent.name} against OpenDSS", pu, np.array(list(currents_a.values())), theirs_a)


def _beside_pandapower(code: str) -> Target:
    net = simbench.get_simbench_net(code)
    net.switch["closed"] = True
    pandapower.runpp(net, tolerance_mva=1e-9, numba=False)
    job = example_job("small") | essop.from_pandapower(net) | {"devices": []}
    v_pu, currents_a = _sizes(_idle_survey(job).forecast, 0)
    pu = np.array([v_pu[bus["id"], None] for bus in job["network"]["buses"]]) - net.res_bus.vm_pu.to_numpy()
    ours_a = np.array([currents_a[branch["id"], None] for branch in job["network"]["branches"]])
    return _agreement(
        f"{code} with its loops closed, against pandapower", pu, ours_a, 1e3 * net.res_line.i_ka.to_numpy()
    )


def _slack(name: str, job: dict[str, Any]) -> Target:
    """Of the ten largest currents and lowest voltages in the busiest step, with a quarter of the buses 30 % out."""
    buses = {entry["bus"] for entries in job["forecast"].values() if isinstance(entries, list) for entry in entries}
    survey = _idle_survey(
        _with_every_line_rated(job) | {"uncertainty": {"budget": -(-len(buses) // 4), "deviation": 0.3}}
    )
    table, step = survey.grid.limits, int(survey.forecast.loss_kw().argmax())
    readings = survey.forecast.readings()[:, step]
    currents, voltages = table.meter[table.kind == CURRENT], np.unique(table.meter[table.kind != CURRENT])
    meters = np.append(currents[np.argsort(-readings[currents])[:10]], voltages[np.argsort(readings[voltages])[:10]])
    weights = np.where(np.isin(meters, currents), 1.0, -1.0)
    found = survey.readings(meters, np.full(len(meters), step), meters, weights, 0 * weights, -np.inf)
    slack = np.sqrt(weights * found.bound) / np.sqrt(weights * found.found) - 1
    share, pu = float(slack[weights > 0].max()), float(-slack[weights < 0].min())
    figures = f"voltage: {100 * pu:.1g} %"
    return Target(
        f"{name}: the bound above the worst point found", figures, f"{share:.2%}", "1 %", max(share, pu) <= 0.01
    )


def _random_days(master: Path, problem: Problem) -> Target:
    """Both solve every step of every day to 1e-4 pu, and read every voltage. OpenDSS's time is scaled from a few."""
    demand, rival = problem.demand, OpenDss(master, problem.job)
    days, forecast = RandomDays(demand, (0,), _DAYS), ErrorSet(demand, demand.idle()).flow()
    with threadpool_limits(1):
        began = time.perf_counter()
        for step in range(problem.steps):
            errors, point = ErrorSet(demand, demand.idle(np.array([step])), np.float32), days.errors(step)
            flows = errors.net_demand(point), errors.held_u(point.bands), forecast.state[..., [step]]
            replay_step(problem.grid, step, *flows)
        ours_s = time.perf_counter() - began
    factors = np.random.default_rng(0).uniform(0.7, 1.3, (_RIVALS_DAYS, problem.steps, len(rival.entries)))
    began = time.perf_counter()
    for day in factors:
        for step, each in enumerate(day):
            rival.solve(step, each, 1e-4)
    theirs_s = (time.perf_counter() - began) * _DAYS / _RIVALS_DAYS
    what, ratio = f"{_DAYS:,} random days on it: OpenDSS's time ÷ ours", theirs_s / ours_s
    return Target(what, f"{theirs_s:.0f} s ÷ {ours_s:.1f} s", f"{ratio:.0f}×", "10× or more", ratio >= 10)
