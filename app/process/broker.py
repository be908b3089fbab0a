"""Celery, as the API and the workers both set it up. A message holds a job's id and nothing else."""

import logging
import os
from importlib import import_module
from types import ModuleType

from celery import Celery
from celery.loaders.app import AppLoader

from app.settings import Settings, variable

log = logging.getLogger("essop.broker")

RUN_JOB_TASK = "essop.run_job"
_CERTIFICATE_ADVICE = (
    f"the broker's certificate cannot be verified: add ?ssl_ca_certs=FILE to {variable('broker_url')} to trust its "
    "issuer, or ?ssl_cert_reqs=none to accept any certificate"
)
_TIMEOUT_S = 2


class Broker:
    def __init__(self, settings: Settings) -> None:
        self.celery = _make_celery(settings)
        self._refuses_certificate = False

    def send_job(self, job_id: str, lane: str) -> bool:
        """Tell a worker of a queued job. If that fails, a sweeper will try again."""
        try:
            self.celery.send_task(RUN_JOB_TASK, args=[job_id], queue=lane)
        except Exception:
            log.warning("the broker did not take the message", exc_info=True, extra={"job_id": job_id})
            return False
        return True

    def backlog(self, lane: str) -> int | None:
        """The number of messages that wait in the lane's queue; None if the broker does not answer."""
        try:
            with self.celery.pool.acquire(block=True) as connection:
                messages: int = connection.default_channel.queue_declare(lane).message_count
        except Exception as error:
            refused = "CERTIFICATE_VERIFY_FAILED" in str(error)
            if refused and not self._refuses_certificate:
                log.error(_CERTIFICATE_ADVICE, exc_info=True)
            self._refuses_certificate = refused
            return None
        self._refuses_certificate = False
        return messages


class _Loader(AppLoader):
    def import_from_cwd(self, module: str, imp: object = None, package: str | None = None) -> ModuleType:
        """Celery's own puts the working directory first on the path."""
        return import_module(module, package)


def _make_celery(settings: Settings) -> Celery:
    """A Celery app with no result back end. Each lane has the queue of its own name."""
    assert settings.broker_url is not None
    # They are another project's. Celery would put them above our settings, and import the modules that they name.
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        log.warning(f"ignoring {name}: essop's broker is set by {variable('broker_url')} alone")
        del os.environ[name]
    celery = Celery("essop", broker=settings.broker_url.get_secret_value(), loader=_Loader, fixups=[])
    celery.conf.update(
        accept_content=["json"],
        task_serializer="json",
        task_ignore_result=True,
        task_acks_late=True,
        task_publish_retry=False,
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        broker_connection_timeout=_TIMEOUT_S,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options={
            "global_keyprefix": f"{settings.broker_prefix}:",
            # Longer than any job may run, so that Redis never hands a running job's message to a second worker.
            "visibility_timeout": settings.max_time_limit_s + settings.deadline_grace_s + 300,
            "socket_connect_timeout": _TIMEOUT_S,
            "socket_timeout": _TIMEOUT_S,
            "socket_keepalive": True,
            "max_retries": 0,
        },
    )
    return celery
