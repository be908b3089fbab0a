"""Who is let in."""

import re
import uuid

import pytest

from app.http.api import openapi_document
from tests.service.support import bearer, problem, quick_job, redirect_scheme

# It reaches the loopback interface, but is not spelt as loopback, so the service takes it for any other address.
OTHER_ADDRESS = "127.1"


def test_with_no_key_only_loopback_host_names_are_served(service):
    for host in ("localhost:8000", "LOCALHOST", "127.0.0.1", "[::1]:80"):
        assert service.http.get("/jobs", headers={"Host": host}).status_code == 200
    for host in ("elsewhere.example", "localhost.example", "127.0.0.1.example", "example@localhost", "[", ""):
        for path in ("/jobs", "/healthz"):
            problem(service.http.get(path, headers={"Host": host}), 403)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://elsewhere.example"},
        {"Origin": "http://127.0.0.1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
)
def test_another_sites_page_cannot_post(service, headers):
    problem(service.http.post("/jobs", json=quick_job(), headers=headers), 403)
    assert service.http.get("/jobs", headers=headers).status_code == 200


def test_the_services_own_pages_can_post(service):
    for headers in ({"Origin": service.url}, {"Origin": "https://proxy.example", "Sec-Fetch-Site": "same-origin"}):
        assert service.finish(service.submit(quick_job(), headers=headers))["status"] == "succeeded"


def test_head_answers_as_get_does_with_no_body(service):
    for path in ("/healthz", "/jobs"):
        reply = service.http.head(path)
        assert (reply.status_code, reply.content, reply.headers["content-type"]) == (200, b"", "application/json")


def test_by_default_only_a_local_proxy_sets_the_scheme_of_redirects(service):
    assert (redirect_scheme(service, "127.0.0.1"), redirect_scheme(service, "127.0.0.2")) == ("https", "http")


@pytest.mark.slow
def test_another_address_needs_a_key_or_the_opt_out_and_trusts_only_the_named_proxies(deploy):
    deployment = deploy(trusted_proxies="127.0.0.2/31, 127.0.0.9")
    refused = deployment.run("serve", "--host", OTHER_ADDRESS, "--port", 0)
    assert refused.returncode == 2
    assert "essop keys create" in refused.stderr and "ESSOP_ALLOW_ANONYMOUS" in refused.stderr

    open_to_all = deployment.serve("--host", OTHER_ADDRESS, allow_anonymous=True)
    assert [redirect_scheme(open_to_all, proxy) for proxy in ("127.0.0.3", "127.0.0.4")] == ["https", "http"]
    assert open_to_all.http.get("/jobs", headers={"Host": "essop.example"}).status_code == 200
    deployment.create_key("first")
    problem(open_to_all.http.get("/jobs"), 401)


def test_keys_from_creation_to_revocation(deploy):
    deployment = deploy()
    service = deployment.serve()
    http, anonymous_job = service.http, service.submit(quick_job())
    created = deployment.call("keys", "create", "scada")
    assert re.fullmatch(r"essop_[\w-]{43}\n", created.stdout)
    key, other_key = created.stdout.strip(), deployment.create_key("planning")
    job_id = service.submit(quick_job(), headers=bearer(key))
    assert http.get(f"/jobs/{job_id}?wait=100", auth=("anyone", key)).json()["status"] == "succeeded"

    public = {"/healthz", "/readyz"}
    for template, operations in openapi_document()["paths"].items():
        for method in operations:
            path = template.replace("{id}", job_id)
            if path in public:
                assert http.request(method, path).status_code == 200
                continue
            for wrong in ({}, bearer(key[:-1]), {"Authorization": "Basic !"}, {"Authorization": f"Token {key}"}):
                reply = http.request(method, path, headers=wrong)
                problem(reply, 401)
                assert reply.headers["www-authenticate"].startswith("Basic ")
            if "{id}" in template:
                problem(http.request(method, path, headers=bearer(other_key)), 404)
    for path in ("/", "/docs/../jobs", "/docs/assets/%2e%2e/%2e%2e/jobs"):
        assert http.get(path).status_code in (401, 404)
    assert [http.get(path).status_code for path in ("/docs", "/openapi.json", "/docs-drafts")] == [200, 200, 401]

    def listed(key):
        reply = http.get("/jobs", headers=bearer(key) | {"Host": "essop.example"})
        return [job["id"] for job in reply.json()["items"]]

    assert (listed(key), listed(other_key)) == ([job_id], [])
    assert job_id not in http.get("/", headers=bearer(other_key)).text
    problem(http.get(f"/jobs/{anonymous_job}", headers=bearer(key)), 404)
    problem(http.post(f"/jobs/{job_id}/cancel", auth=("", key), headers={"Origin": "https://elsewhere.example"}), 403)

    for name in ("scada", "planning"):
        assert deployment.call("keys", "revoke", name).returncode == 0
    for headers in (bearer(key), {}):
        problem(http.get("/jobs", headers=headers), 401)
    listing = deployment.call("keys", "list").stdout
    assert "scada" in listing and key not in listing
    http.get(f"/jobs/{key}")
    assert "refused a request" in service.output() and key not in service.output()


def test_a_browser_is_refused_with_a_page_and_a_program_with_a_problem(deploy):
    deployment = deploy(max_body_bytes=100)
    key, report = bearer(deployment.create_key("desk")), f"/jobs/{uuid.uuid4()}/report"
    with deployment.api_alone() as http:
        for status, method, path, headers, body, home in [
            (401, "GET", "/", {}, b"", "./"),
            (403, "POST", f"{report}/cancel", key | {"Sec-Fetch-Site": "cross-site"}, b"", "../../../"),
            (404, "GET", report, key, b"", "../../"),
            (413, "POST", "/new", key, b"x" * 101, "./"),
        ]:
            plain = http.request(method, path, headers=headers, content=body)
            shown = http.request(method, path, headers=headers | {"Accept": "text/html,*/*;q=0.8"}, content=body)
            assert (shown.status_code, shown.headers["content-type"]) == (status, "text/html; charset=utf-8")
            assert problem(plain, status)["detail"] in shown.text and f'href="{home}"' in shown.text
            assert shown.headers.get("www-authenticate") == plain.headers.get("www-authenticate")
            assert "default-src 'none'" in shown.headers["content-security-policy"]
        # Java's HttpURLConnection sends this unless it is told otherwise.
        by_default = {"Accept": "text/html, image/gif, image/jpeg, */*; q=.2"}
        problem(http.get("/jobs", headers=by_default), 401)
        problem(http.get(report.removesuffix("/report"), headers=key | by_default), 404)
