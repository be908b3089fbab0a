"""Jobs and assertions that the service's tests share."""

import httpx

from harness.deployment import until
from solver_core import example_job


def small_job(**options):
    job = example_job("small")
    return job | {"options": {"risk_samples": 20, **options}}


def overloaded_job():
    job = small_job(attach_least_violating=True)
    job["network"]["branches"][0]["max_current_a"] = 60
    return job


def slow_job():
    """Its iterations come at once, and its risk sample then takes many seconds."""
    return example_job("two-feeder") | {"options": {"risk_samples": 100_000}}


def slow_study():
    return slow_job() | {"study": {"kind": "budget_sweep", "budgets": list(range(11))}}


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
