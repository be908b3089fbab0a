"""What makes the lower bound tight must leave it a bound, and a solve must stop when more time buys nothing."""

import math
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from solver_core import example_job, parse_job, solve
from solver_core.ccg import Round, StopRule, run_ccg
from solver_core.clock import Clock
from solver_core.fast.charge_cuts import broken_charge_cuts
from solver_core.fast.method import FastMethod
from solver_core.fast.modes import Hardware
from solver_core.fast.operating_points import DevicePrices, cheapest_points
from solver_core.fast.relaxation import finish
from solver_core.fast.slices import HIGH, LOW, Slices
from solver_core.problem import build_problem
from solver_core.proof.survey import Survey
from tests.engine.physics import assert_safe
from tests.jobs import random_job, two_lines

DAY = 60 + 25 * np.sin(np.arange(24) / 24 * 4 * np.pi)


def converter_loss_kw(loss, rating_kva, size_kva):
    return rating_kva * (loss.c0 + loss.c1 * size_kva / rating_kva + loss.c2 * (size_kva / rating_kva) ** 2)


def large_converters(devices=1):
    job = two_lines(DAY.tolist(), (2500, 600))
    sites = [("a2", "b2"), ("a1", "b1")][:devices]
    storage = {"power_kw": 500, "capacity_kwh": 1000, "soc_initial_kwh": 100}
    job["devices"] = [
        {"id": one, "terminals": [{"bus": bus, "rating_kva": 3000} for bus in (one, other)], "storage": storage}
        for one, other in sites
    ]
    for branch in job["network"]["branches"]:
        branch |= {"r_ohm": 0.2, "x_ohm": 0.2}
    return job


@pytest.mark.parametrize("terminals", [2, 3, 6])
@pytest.mark.parametrize("seed", range(3))
def test_no_way_to_run_a_device_costs_less_than_its_quoted_bound_and_some_come_close(terminals, seed):
    random, job = np.random.default_rng(seed), two_lines([50])
    job["network"]["buses"] += [{"id": bus, "vn_kv": 11} for bus in ("c1", "c2")]
    job["network"]["branches"] += [
        {"id": bus, "from_bus": "s", "to_bus": bus, "r_ohm": 1, "x_ohm": 1} for bus in ("c1", "c2")
    ]
    buses = ["a2", "b2", "a1", "b1", "c1", "c2"][:terminals]
    job["devices"][0]["terminals"] = [{"bus": bus, "rating_kva": 400} for bus in buses]
    problem = build_problem(parse_job(job))
    (device,), hardware, shape = problem.job.devices, Hardware(problem.fleet), (terminals, 20_000)
    per_kva = (random.normal(0, 0.08, terminals) + 1j * random.normal(0, 0.03, terminals))[:, None]
    per_cell_kw, curvature = random.normal(0, 0.1), np.full((terminals, 1), 1e-4)
    prices = DevicePrices(
        per_kva, 0 * curvature, curvature, np.array([[per_cell_kw], [0]]), np.zeros((2, 1)), np.ones(1)
    )
    quote = cheapest_points(hardware, hardware.modes(Slices.whole_steps(problem.fleet)), prices)

    # Runs near the quoted one and far from it. The first terminal that is on balances the link.
    best = quote.points.take(quote.cost.argmin(keepdims=True))
    spread_kw = 10 ** random.uniform(-1, 2.5, shape[1])
    on = (best.on > 0.5) ^ (random.random(shape) < 0.15)
    power_kva = on * (best.power_kva + spread_kw * (random.normal(size=shape) + 1j * random.normal(size=shape)))
    store = device.storage
    cell_kw = np.clip(best.cell_kw + spread_kw * random.normal(size=shape[1]), -300, 300)
    dcdc_kw = cell_kw - 300 * (store.battery_loss.aux + store.battery_loss.c2 * (cell_kw / 300) ** 2)
    link_kw = dcdc_kw - converter_loss_kw(store.dcdc_loss, store.dcdc_rating_kw, np.abs(dcdc_kw))
    for _ in range(12):
        loss_kw = (on * converter_loss_kw(device.terminals[0].loss, 400, np.abs(power_kva))).sum(axis=0)
        power_kva[on.argmax(axis=0), np.arange(shape[1])] += link_kw - loss_kw - power_kva.real.sum(axis=0)
    allowed = on.any(axis=0) & (np.abs(power_kva) <= 400).all(axis=0) & (np.abs(dcdc_kw) <= store.dcdc_rating_kw)
    cost = ((per_kva.conj() * power_kva).real + curvature * np.abs(power_kva) ** 2).sum(axis=0)
    cost = (cost + per_cell_kw * cell_kw + loss_kw + cell_kw - link_kw)[allowed]
    assert len(cost) > 1000 and cost.min() >= quote.bound.min() - 1e-4
    assert quote.cost.min() == pytest.approx(quote.bound.min(), abs=1e-2)
    assert not best.dcdc_on.all() or cost.min() < quote.bound.min() + 0.5


@pytest.mark.parametrize("seed", range(8))
def test_no_schedule_in_whole_steps_breaks_a_charge_cut(seed):
    """The cuts come from a battery that is connected for a fifth of each step that it uses."""
    random, steps, job = np.random.default_rng(seed), 12, two_lines([50] * 12)
    job["devices"][0]["storage"] |= {"capacity_kwh": 700 + 40 * seed, "soc_initial_kwh": (0, 400)[seed % 2]}
    for terminal in job["devices"][0]["terminals"]:
        terminal["start_cost"] = 1
    problem = build_problem(parse_job(job))
    setting = SimpleNamespace(problem=problem, hardware=(hardware := Hardware(problem.fleet)))
    floor, ceiling = problem.fleet.batteries.soc_bounds_kwh()[:, 0]
    walks = 20_000
    soc_kwh, connected = np.full((steps + 1, walks), floor[0]), random.random((steps, walks)) < random.random(walks)
    for step in range(steps):
        wish_kw = random.choice([-400, 400, 0, -5], walks) + random.choice([0, 100], walks) * random.normal(size=walks)
        wish_kw = np.clip(wish_kw, soc_kwh[step] - ceiling[step + 1], soc_kwh[step] - floor[step + 1])
        resting_kw = random.choice([hardware.idle_kw[0], hardware.alone_kw[0]], walks)
        cell_kw = np.where(connected[step], np.clip(wish_kw, hardware.lowest_kw[0], hardware.highest_kw[0]), resting_kw)
        soc_kwh[step + 1] = soc_kwh[step] - cell_kw
    kept = ((soc_kwh >= floor[:, None] - 1e-9) & (soc_kwh <= ceiling[:, None] + 1e-9)).all(axis=0)
    soc_kwh, connected = soc_kwh[:, kept], connected[:, kept]
    on = connected | (random.random(connected.shape) < 0.2)
    starts = on & ~np.vstack([np.zeros_like(on[0]), on[:-1]])
    fifths = [[connected / 5], [on / 5, 0 * on], [starts / 5, 0 * on]]
    cuts = [
        broken_charge_cuts(setting, soc_kwh[None, :, each], *(np.array(part)[..., each] for part in fifths))
        for each in range(30)
    ]
    cuts = cuts[0].joined(*cuts[1:])
    room = cuts.most[:, None] - cuts.per_soc.T @ soc_kwh / 300 - cuts.per_connected.T @ connected
    room -= cuts.per_on.T @ on + cuts.per_start.T @ starts
    assert kept.sum() > 500 and len(cuts) > 100 and cuts.per_start.any()
    assert -1e-9 < room.min() < 1e-6


def with_start_costs(seed):
    random = np.random.default_rng(seed)
    job = two_lines((60 + random.choice([2, 30]) * random.normal(size=5)).round().tolist())
    job["devices"][0]["storage"] |= {"wear_per_mwh": 10 * (seed % 3), "soc_initial_kwh": (400, 0, None, 800)[seed % 4]}
    for terminal in job["devices"][0]["terminals"]:
        terminal |= {"start_cost": float(random.choice([0, 1, 5])), "initially_on": bool(random.random() < 0.3)}
    return job | {"options": {"gap": 1e-5, "risk_samples": 0}}


@pytest.mark.slow
def test_the_bound_from_whole_days_is_never_above_the_optimum_and_sees_a_whole_start(monkeypatch):
    """The optimum comes from branching alone, with that bound taken out."""
    jobs = [with_start_costs(seed) for seed in range(8)]
    jobs.append(with_start_costs(0) | {"prices": {"per_mwh": [50] * 5}})
    for terminal in jobs[-1]["devices"][0]["terminals"]:
        terminal |= {"start_cost": 50, "initially_on": False}
    roots = [finish(FastMethod(build_problem(parse_job(job)), "highs", Clock(60)).first_relaxation()) for job in jobs]
    weak, strong, finer = np.array([(root.bound, root.strongest_bound, root.bound_at(4)) for root in roots]).T
    monkeypatch.setattr("solver_core.fast.relaxation.whole_day_bound", lambda *_: -math.inf)
    optimum = np.array([solve(job).bounds.upper for job in jobs])
    assert (np.maximum(strong, finer) <= optimum + 1e-6).all() and finer.sum() > strong.sum()
    assert weak[-1] + 40 < optimum[-1] < strong[-1] + 1


@pytest.mark.parametrize("devices", [1, 2])
def test_the_gap_closes_where_converters_are_large_beside_their_battery(devices):
    result = solve(job := large_converters(devices))
    assert (result.termination, result.bounds.proved) == ("optimal", True)
    assert_safe(job, result)


def test_a_step_that_was_mended_alone_is_proved_again_with_the_whole_day(monkeypatch):
    steps_surveyed = []

    def survey(demand, actions, *rest):
        steps_surveyed.append(len(actions))
        return Survey(demand, actions, *rest)

    monkeypatch.setattr("solver_core.fast.exactness.Survey", survey)
    result = solve(job := random_job(8, steps=8))
    assert min(steps_surveyed) < steps_surveyed[-1] == 8 and result.bounds.proved
    assert_safe(job, result)


def test_a_gap_in_money_ends_a_solve_that_no_share_would():
    result = solve(large_converters() | {"options": {"gap": 0, "gap_money": 2, "risk_samples": 0}})
    assert result.termination == "optimal" and 0 < result.bounds.upper - result.bounds.lower <= 2


@pytest.mark.parametrize("round_s", [1e-3, 1.0, 100.0])
@pytest.mark.parametrize(
    ("closing", "proved", "ending"),
    [(0.999, True, ("stalled", 13)), (0.85, True, ("optimal", 19)), (0.85, False, ("stalled", 38))],
)
def test_rounds_decide_a_stall_and_the_clock_does_not(closing, proved, ending, round_s):
    """Each round leaves this share of the gap. A schedule that is not proved is never optimal."""
    clock = SimpleNamespace(now_s=0.0, elapsed_s=lambda: clock.now_s)
    candidate = SimpleNamespace(upper=100.0, scale=100.0, certificate=SimpleNamespace(proved=proved))

    def rounds(progress):
        for number in range(1, 300):
            clock.now_s += round_s
            yield Round(1, 100 - 10 * math.pow(closing, number), candidate)

    progress, termination = run_ccg(SimpleNamespace(rounds=rounds), StopRule(0.005, 0.0, 12), clock)
    assert (termination, progress.iterations) == ending


def test_a_caller_may_use_highs_with_its_own_thread_count_before_and_after():
    script = """
import highspy, essop
def theirs():
    lp = highspy.Highs()
    lp.setOptionValue("output_flag", False), lp.setOptionValue("threads", 3)
    lp.minimize(lp.addVariable(lb=1))
    print(lp.getModelStatus().name)
for _ in range(2):
    print(essop.solve(essop.example_job("small")).termination)
    theirs()
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert said.split() == ["optimal", "kOptimal"] * 2


def test_a_battery_that_needs_both_terminals_to_charge_flat_out_is_scheduled_without_branching():
    job = example_job("two-feeder")
    night = [1, -11, -29, -36, -35, -34, -14, -14, -8, -9, 11, 15, 16, 24]
    job["horizon"]["step_minutes"], job["prices"]["per_mwh"] = 30, night + [49] * 8 + [41] * 12 + [55] * 11 + [44] * 3
    job["forecast"]["profiles"] = {
        name: np.repeat(day, 2).tolist() for name, day in job["forecast"]["profiles"].items()
    }
    result = solve(job | {"options": {"risk_samples": 0, "solver": "highs"}})
    assert result.termination == "optimal" and result.solver.iterations <= 8


@pytest.mark.parametrize("seed", range(8))
def test_no_way_to_run_within_a_slices_ranges_costs_less_than_its_bound_where_losing_power_pays(seed):
    random, fleet = np.random.default_rng(seed), build_problem(parse_job(two_lines([50], storage=False))).fleet
    hardware, loss, whole = (
        Hardware(fleet),
        parse_job(two_lines()).devices[0].terminals[0].loss,
        Slices.whole_steps(fleet),
    )
    slices = whole.within(whole.may, whole.may).with_ranges(fleet, 1.0)
    per_kva = (random.uniform(0.5, 3, 2) + 1j * random.normal(0, 0.05, 2))[:, None]
    power_kva = random.uniform(-400, 400, (2, 200_000)) + 1j * random.uniform(-400, 400, (2, 200_000))
    for _ in range(12):
        loss_kw = converter_loss_kw(loss, 400, np.abs(power_kva)).sum(axis=0)
        power_kva[0] -= loss_kw + power_kva.real.sum(axis=0)
    polar = np.array([np.abs(power_kva), np.angle(power_kva)])
    around = polar[..., np.flatnonzero(polar[0].max(axis=0) < 350)[:1]]
    for side, sign in ((LOW, -1), (HIGH, 1)):
        ends = around + sign * random.uniform(0.3, 1, around.shape) * np.array([80, 0.8])[:, None, None]
        slices.ranges[:, side] = np.clip(ends, slices.ranges[:, LOW], slices.ranges[:, HIGH])
    prices = DevicePrices(per_kva, *np.zeros((2, 2, 1)), *np.zeros((2, 1, 1)), np.ones(1))
    bound = cheapest_points(hardware, hardware.modes(slices), prices).bound.min()
    within = ((slices.ranges[:, LOW] <= polar) & (polar <= slices.ranges[:, HIGH])).all(axis=(0, 1))
    cost = ((per_kva.conj() * power_kva).real.sum(axis=0) + loss_kw)[within]
    assert len(cost) > 20 and bound - 1e-6 <= cost.min() <= bound + 0.3 * np.ptp(cost)
