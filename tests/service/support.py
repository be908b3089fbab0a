"""Jobs and assertions that the service's tests share."""

import csv
import io

import httpx

from app.store.audit import Actor
from harness.deployment import until
from solver_core import example_job

OPERATOR = Actor(None, "operator", "a test")


def small_job(**options):
    job = example_job("small")
    return job | {"options": {"risk_samples": 20, **options}}


def quick_job(**options):
    """For a test to which any job will do. It has no device, and so next to nothing to solve."""
    job = small_job(risk_samples=0, **options) | {"devices": []}
    job["network"]["branches"][0]["max_current_a"] = 200
    return job


def overloaded_job():
    job = small_job(attach_least_violating=True)
    job["network"]["branches"][0]["max_current_a"] = 60
    return job


def job_with_levers():
    """Its evening needs flexibility, and its noon a cap, with the device or without."""
    job = small_job(risk_samples=0, gap=0.01)
    network, (device,) = job["network"], job["devices"]
    network["buses"].append({"id": "grid", "vn_kv": 33})
    network["sources"] = [{"bus": "grid"}]
    unit = {"id": "t", "hv_bus": "grid", "lv_bus": "primary", "rating_kva": 8000, "vn_hv_kv": 33, "vn_lv_kv": 11}
    rule = {"target_pu": 1.02, "deadband_pu": 0.005}
    network["transformers"] = [unit | {"vk_percent": 8, "vkr_percent": 0.6, "regulation": rule}]
    network["branches"][0]["max_current_a"] = 95
    job["forecast"]["generation"][0] |= {"id": "=sun", "p_kw": 6000, "curtailment": {"price_per_mwh": 200}}
    offer = {"id": "cold store", "bus": "town", "direction": "less_demand", "max_kw": 900, "price_per_mwh": 300}
    device["terminals"][0]["start_cost"] = 0.5
    device["storage"]["wear_per_mwh"] = 2
    return job | {"flexibility": [offer]}


def meshed_job():
    job = small_job(risk_samples=0, gap=0.01)
    job["network"]["branches"].append({"id": "ring", "from_bus": "town", "to_bus": "works", "r_ohm": 9, "x_ohm": 6})
    return job


def unbalanced_job():
    """Much of the estate is on phase 1, so that only a terminal that sets each phase can hold the town's cable."""
    job = small_job(risk_samples=0, gap=0.01)
    job["network"]["unbalanced"] = True
    job["forecast"]["loads"][1] |= {"p_kw": 350, "q_kvar": 100}
    job["forecast"]["loads"].append({"bus": "estate", "p_kw": 250, "profile": "homes", "phases": [1]})
    job["devices"][0]["terminals"][0]["per_phase"] = True
    return job


def slow_job():
    """Its iterations come soon. Its risk sample then takes many seconds, since every hour is the peak."""
    job, hours = example_job("two-feeder"), 96
    job["prices"]["per_mwh"] = [60] * hours
    job["forecast"]["profiles"] = {name: [day[18]] * hours for name, day in job["forecast"]["profiles"].items()}
    del job["devices"][0]["storage"]
    return job | {"options": {"risk_samples": 100_000}}


def slow_study():
    return slow_job() | {"study": {"kind": "budget_sweep", "budgets": list(range(11))}}


def rows_of(table):
    return list(csv.DictReader(io.StringIO(table.decode("utf-8-sig"), newline="")))


def wait_for(service, job_id, **expected):
    until(lambda: expected.items() <= service.state(job_id).items())


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def redirect_scheme(api, proxy_address):
    """For an HTTPS request that a proxy at this loopback address passes on."""
    with httpx.Client(transport=httpx.HTTPTransport(local_address=proxy_address), trust_env=False) as proxy:
        headers = {**api.http.headers, "X-Forwarded-Proto": "https"}
        return proxy.get(f"{api.url}/jobs/", headers=headers).next_request.url.scheme


def problem(reply, status):
    """The reply's body, which must be an RFC 9457 problem with this status."""
    assert reply.status_code == status, reply.text
    assert reply.headers["content-type"] == "application/problem+json"
    body = reply.json()
    assert body["status"] == status
    assert body["title"] and body["detail"]
    return body
