"""A few small days and designs, and outcomes that are made up."""

from datetime import UTC, datetime, timedelta

from essop.appraisal.days import GivenDay
from essop.appraisal.designs import read_designs
from essop.appraisal.figures import sum_up
from essop.appraisal.outcome import Outcome
from tests.service.support import small_job

FIRST = datetime(2026, 1, 15, tzinfo=UTC)
DAY = timedelta(days=1)
INFEASIBLE = Outcome(status="infeasible", proved=True, limits=[("head", "current")])
FAILED = Outcome.of_failure("time_limit", "No time.")


def day_job(number, rating_a):
    job = small_job(risk_samples=0)
    job["horizon"]["start"] = (FIRST + number * DAY).isoformat()
    job["network"]["branches"][0]["max_current_a"] = rating_a
    job["prices"]["per_mwh"][4] += 10 * number
    return job


def jobs():
    """Two that need no device, one that needs a large one, and one that nothing helps."""
    return [day_job(number, rating_a) for number, rating_a in enumerate((200, 200, 112, 60))]


def designs():
    (large,) = small_job()["devices"]
    small = {"id": "sop", "terminals": [terminal | {"rating_kva": 10} for terminal in large["terminals"]]}
    return [{"id": "small", "devices": [small]}, {"id": "large", "devices": [large], "capital_cost": 50_000}]


def safe(value=0.0, tolerance=0.0, **more):
    known = {"total": 100 - value, "device_value": value, "device_value_tolerance": tolerance, "proved": True}
    return Outcome(status="safe", **known | more)


def summed(bare, *equipped, apart=DAY, length=DAY, capital_cost=3650):
    """The appraisal that these outcomes give. The designs are named A, B and so on."""
    days = [GivenDay({}, "", FIRST + number * apart, length, "GBP") for number in range(len(bare))]
    listed = [designs()[1] | {"id": name, "capital_cost": capital_cost} for name in "ABCDEF"[: len(equipped)]]
    return sum_up(days, read_designs(listed), bare, equipped)
