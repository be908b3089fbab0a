"""Runs the API on a socket, from the checks before it opens to the orderly stop."""

import asyncio
import logging
import signal
import socket
import threading
from collections.abc import Callable
from contextlib import closing, suppress

import uvicorn

from app.exits import EXIT_BAD_INPUT, CommandError
from app.http.access import is_loopback
from app.http.api import create_app
from app.http.dependencies import Services
from app.http.dispatch import start_dispatcher
from app.http.expiry import keep_expiring
from app.http.intake import read_submission
from app.http.offload import stop_helpers
from app.http.problems import ProblemError
from app.settings import Settings, variable
from app.store import StoreUnavailableError, keys, schema
from app.store.database import Store, WrongSchemaError
from solver_core import InvalidJobError

log = logging.getLogger("essop.api")

_WARM_AFTER_S = 5


def serve(settings: Settings, host: str, port: int, demo: Callable[[Services, str], None] | None = None) -> None:
    """Serve until SIGTERM or Ctrl-C. The demo runs beside the server, and is given its URL."""
    store = Store(settings)
    _check_before_opening(settings, store, host)
    with closing(store), _listen(host, port) as listener, closing(start_dispatcher(settings)) as dispatcher:
        services = Services.start(settings, store, dispatcher)
        config = uvicorn.Config(
            create_app(services),
            log_config=None,
            access_log=False,
            server_header=False,
            forwarded_allow_ips=settings.trusted_proxies,
            lifespan="off",
            # Longer than clients and proxies keep an idle connection, so that none is closed under a request.
            timeout_keep_alive=75,
            timeout_graceful_shutdown=3,
        )
        server = _Server(config, services)
        # Uvicorn raises its signal again when it has stopped, which by default would skip the clean-up here.
        for stop_signal in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop_signal, server.handle_exit)
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        log.info(f"listening on {url}")
        if demo:
            threading.Thread(target=demo, args=(services, url), daemon=True).start()
        try:
            server.run([listener])
        finally:
            stop_helpers()


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, services: Services) -> None:
        super().__init__(config)
        self._services = services

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        self._chores = [
            asyncio.create_task(chore) for chore in (self._warm_job_parser(), keep_expiring(self._services.store))
        ]

    async def _warm_job_parser(self) -> None:
        """So that the first large job does not wait for a helper to start. The worker gets the cores first."""
        await asyncio.sleep(_WARM_AFTER_S)
        with suppress(InvalidJobError, ProblemError):
            await self._services.job_parser(read_submission, b"{}", self._services.settings)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        for chore in self._chores:
            chore.cancel()
        self._services.watcher.close()
        await super().shutdown(sockets)


def _check_before_opening(settings: Settings, store: Store, host: str) -> None:
    needs_a_key = not is_loopback(host) and not settings.allow_anonymous
    if not settings.broker_url:
        schema.migrate(store)
    try:
        schema.require_current(store)
    except StoreUnavailableError as error:
        if needs_a_key or isinstance(error, WrongSchemaError):
            raise
        log.warning(f"starting although {error.explanation}")
    if needs_a_key and not keys.any_exist(store):
        raise CommandError(
            f"will not listen on {host or 'every address'} with no API key, since anyone could then use it. Run "
            f"`essop keys create NAME` first, or set {variable('allow_anonymous')}=true if something else guards it.",
            EXIT_BAD_INPUT,
        )


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise CommandError(f"cannot listen on {host}, port {port}: {error.strerror}") from None
    # Connections inherit this. Without it, each reply's body waits 40 ms for its header's acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
