"""What contingencies and envelopes add to a solve."""

import argparse
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest.mock import patch

from highspy import Highs

from benchmarks.jobs import job_name, read_job
from benchmarks.simbench_jobs import security_jobs
from benchmarks.solves import measure
from benchmarks.targets import Target, at_most, slower
from solver_core import Result, example_job, solve

_HARMLESS = 20


def security_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    base = example_job("two-feeder")
    yield from _harmless_rows(base | {"options": {"solver": "highs", "risk_samples": 0}})
    known = json.loads(arguments.known_costs.read_bytes()) if arguments.known_costs else {}
    for path in arguments.fault_job:
        found, two_feeder = measure([read_job(path), base], 3)
        row = slower(f"{job_name(path)} ÷ two-feeder", found, two_feeder, 30)
        yield replace(row, target=f"{row.target}, all secure", met=row.met and all(found.secured))
        if found.upper is not None and job_name(path) in known:
            most = known[job_name(path)]["at_most"]
            what = "Its cost, beside that of a known secure schedule"
            yield Target(what, "`bounds.upper`", f"{found.upper:.3f}", f"{most:g} at most", found.upper <= most)
    for job in security_jobs(arguments.seed):
        what = f'`"auto"` contingencies on {job["name"]} ÷ two-feeder'
        yield slower(what, *measure([job | {"contingencies": "auto"}, base], 1), most=60)


def envelope_rows(arguments: argparse.Namespace) -> Iterator[Target]:
    jobs = {job["name"]: job for job in (example_job("two-feeder"), *security_jobs(arguments.seed))}
    for name, job in (jobs | {job_name(path): read_job(path) for path in arguments.envelope_job}).items():
        traded = job | {"options": job.get("options", {}) | {"envelopes": True}}
        yield slower(f"{name} with envelopes ÷ without", *measure([traded, job], 3), most=3)


def _harmless_rows(job: dict[str, Any]) -> Iterator[Target]:
    """The device trips, under ratings so high that no step needs it."""
    fault = {"trip": [job["devices"][0]["id"]], "rating_factor": 2}
    with_faults = job | {"contingencies": [fault | {"id": f"trip {number}"} for number in range(_HARMLESS)]}
    (result, programs), (_, usual) = _counted(with_faults), _counted(job)
    is_harmless = all(set(each.steps) == {"no_action"} for each in result.contingencies)
    what = f"Linear programs added by {_HARMLESS} contingencies that are safe with the devices off"
    yield Target(what, f"{programs} − {usual}", str(programs - usual), "none", is_harmless and programs == usual)
    branches = [each | {"max_current_a": 2 * each.get("max_current_a", 1e4)} for each in job["network"]["branches"]]
    unaided = job | {"network": job["network"] | {"branches": branches}, "devices": []}
    many, none, proof = measure([with_faults, job, unaided], 7)
    what = "The time of each ÷ proving that network with no device"
    yield at_most(what, (many.seconds - none.seconds) / _HARMLESS, proof.seconds, 1)


def _counted(job: dict[str, Any]) -> tuple[Result, int]:
    """The result, and how often HiGHS ran for it."""
    run, runs = Highs.run, 0

    def counting(highs: Highs) -> Any:
        nonlocal runs
        runs += 1
        return run(highs)

    with patch.object(Highs, "run", counting):
        result = solve(job)
    assert runs, "the engine no longer calls Highs.run, so its programs were not counted"
    return result, runs
