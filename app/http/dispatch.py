"""How the API tells workers of a job. The job is already committed, so word that is lost costs only time."""

from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

from app.process.supervisor import Supervisor
from app.settings import Settings
from app.store import DAY_AHEAD, LANES, Lane


class Dispatcher(Protocol):
    def announce(self, job_id: str, lane: Lane) -> None:
        """Never blocks and never raises."""

    def broker_answers(self) -> bool | None:
        """None where there is no broker."""

    def close(self) -> None: ...


def start_dispatcher(settings: Settings) -> Dispatcher:
    """With no broker, this starts the embedded workers."""
    return CeleryDispatcher(settings) if settings.broker_url else Supervisor(LANES, settings.shutdown_grace_s)


class CeleryDispatcher:
    def __init__(self, settings: Settings) -> None:
        from app.process.broker import Broker

        self._broker = Broker(settings)
        self._sender = ThreadPoolExecutor(1)
        # So that a refused certificate is logged at the start, with what to do.
        self._sender.submit(self.broker_answers)

    def announce(self, job_id: str, lane: Lane) -> None:
        self._sender.submit(self._broker.send_job, job_id, lane)

    def broker_answers(self) -> bool:
        return self._broker.backlog(DAY_AHEAD) is not None

    def close(self) -> None:
        self._sender.shutdown(cancel_futures=True)
