"""What the service's benchmarks share. They use the PostgreSQL and Redis that the tests use."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from harness.deployment import Deployment, Process, Service, celery_settings, missing_server

EMBEDDED, CELERY = "embedded", "Celery"


def available_modes() -> list[str]:
    if reason := missing_server():
        print(f"Leaving out Celery: {reason}.")
        return [EMBEDDED]
    return [EMBEDDED, CELERY]


@contextmanager
def running(mode: str) -> Iterator[tuple[Deployment, Service, Process]]:
    """A new deployment, its API and its one warm worker."""
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        settings = stack.enter_context(celery_settings()) if mode == CELERY else {}
        deployment = stack.enter_context(closing(Deployment(directory, **settings).migrate()))
        api = deployment.serve()
        worker = deployment.worker() if mode == CELERY else api
        yield deployment, api.wait_until_ready(), worker
