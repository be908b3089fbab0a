"""Fixtures that run the real service and the real command line."""

import gc
import os
import shutil
import signal
from contextlib import ExitStack, closing

import pytest

from harness.deployment import Deployment, celery_settings, missing_server

LONG_FILES = ("test_workers.py", "test_fault_run.py", "test_packaging.py", "test_own_name.py", "test_browser.py")
LONG_FILES += ("test_keys_and_swagger.py", "test_openapi.py", "test_draft.py", "test_going_back.py")


def pytest_configure():
    """A shell starts a background command deaf to Ctrl-C. The processes that the tests interrupt would be too."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since the service's tests spend much of their time waiting on leases."""
    return (os.cpu_count() or 1) + 1


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "chromium" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
    # So that no core is left alone with a long file at the end.
    items.sort(key=lambda item: item.path.name not in LONG_FILES)


def pytest_collection_finish():
    """The libraries are loaded by now, and each full collection of garbage would walk through them all."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skips_in_ci((yield))


def _no_skips_in_ci(report):
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"No test may be skipped in CI. {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session")
def servers():
    """Skips the test unless PostgreSQL and Redis answer."""
    if reason := missing_server():
        pytest.skip(reason)


@pytest.fixture(scope="session")
def chromium():
    """The browser's path."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    return found or pytest.skip("Chromium is not on the PATH")


@pytest.fixture
def deploy(request, tmp_path_factory):
    """Makes deployments of the test's own: `deploy(max_buses=5)`, or `deploy("celery")` on PostgreSQL and Redis."""
    with ExitStack() as stack:

        def make(mode="embedded", **settings):
            if mode == "celery":
                request.getfixturevalue("servers")
                settings = stack.enter_context(celery_settings()) | settings
            return stack.enter_context(closing(Deployment(tmp_path_factory.mktemp("essop"), **settings)))

        yield make


@pytest.fixture(params=["embedded", "celery"], ids=["sqlite", "postgresql"])
def empty(request, deploy):
    """A deployment on each database, with no tables yet."""
    return deploy(request.param)


@pytest.fixture(scope="session")
def embedded(tmp_path_factory):
    """The deployment behind `service`."""
    with closing(Deployment(tmp_path_factory.mktemp("essop"))) as deployment:
        yield deployment


@pytest.fixture(scope="session")
def service(embedded):
    """One embedded `essop serve` with no key, shared by every test."""
    return embedded.serve()


@pytest.fixture(scope="session")
def keyed(tmp_path_factory):
    """One embedded `essop serve` that needs a key. A test that makes a key of its own sees only its own jobs."""
    with closing(Deployment(tmp_path_factory.mktemp("essop"))) as deployment:
        key = deployment.create_key("client")
        service = deployment.serve()
        service.key, service.deployment = key, deployment
        service.http.headers["Authorization"] = f"Bearer {key}"
        yield service


@pytest.fixture
def essop(deploy):
    """Runs the command line in this process: `essop("solve", path)` gives a CompletedProcess."""
    return deploy().call
