"""Small jobs for the studies."""

from copy import deepcopy

from solver_core import run
from tests.paper.tiny_jobs import tiny


def congested(max_current_a=102, **options):
    """Its head cable binds in the heavy step at any budget, and it has three uncertain buses."""
    job = tiny(storage=False, max_current_a=max_current_a)
    job["options"] = {"risk_samples": 400, "gap": 0.001} | options
    return job


def changed(job, **sections):
    """A copy with some fields of these sections replaced."""
    job = deepcopy(job)
    for name, fields in sections.items():
        job[name] = job.get(name, {}) | fields
    return job


def study(job, kind, on_iteration=None, **fields):
    return run(job | {"study": {"kind": kind, **fields}}, on_iteration)


def codes(result):
    return [notice.code for notice in result.warnings]
