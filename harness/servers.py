"""Private PostgreSQL and Redis servers on loopback, which a test may restart or flush.

`python -m harness.servers COMMAND...` runs a command with TEST_POSTGRES_URL and TEST_REDIS_URL set to a new pair.
"""

import glob
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import psutil
import redis

from harness.deployment import until


def free_port() -> int:
    """Below the range for outgoing connections, which could otherwise take the port during a restart."""
    for _ in range(100):
        port = 20_000 + int.from_bytes(os.urandom(2)) % 10_000
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("found no free port")


def find_program(name: str) -> str | None:
    """Debian keeps PostgreSQL's server programs off the PATH."""
    return (
        shutil.which(name)
        or shutil.which(name, path="/usr/sbin")
        or max(glob.glob(f"/usr/lib/postgresql/*/bin/{name}"), default=None)
    )


def missing_program() -> str | None:
    return next((f"{name} is not installed" for name in ("pg_ctl", "redis-server") if not find_program(name)), None)


@contextmanager
def _frozen(server: psutil.Process) -> Iterator[None]:
    """SIGSTOP for it and its children. Its sockets stay open, and nothing answers on them."""
    server.suspend()
    family = [server, *server.children()]
    try:
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        yield
    finally:
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.resume()


class Postgres:
    def __init__(self, directory: Path) -> None:
        self._directory, self._port = directory, free_port()
        self.url = f"postgresql://essop@127.0.0.1:{self._port}/postgres"
        # PostgreSQL refuses to run as root.
        self._user = "nobody" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(directory, self._user)
        self._control("initdb", "-o", "--username=essop --auth=trust --encoding=UTF8 --no-locale --no-sync")

    def start(self) -> None:
        options = f"-p {self._port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        self._control("start", "-o", options, "-l", str(self._directory / "log"))

    def crash(self) -> None:
        """Stop with no checkpoint, so that the next start has to recover."""
        if (self._directory / "data/postmaster.pid").exists():
            self._control("stop", "-m", "immediate")

    def frozen(self) -> AbstractContextManager[None]:
        pid = int((self._directory / "data/postmaster.pid").read_text().split()[0])
        return _frozen(psutil.Process(pid))

    def _control(self, *arguments: str) -> None:
        command = [str(find_program("pg_ctl")), "-D", str(self._directory / "data"), *arguments]
        done = subprocess.run(command, user=self._user, cwd=self._directory, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


class Redis:
    def __init__(self, directory: Path, certificate: Path | None = None, password: str | None = None) -> None:
        """With a file that holds a certificate and its key, it speaks only TLS."""
        self._directory, self._port = directory, free_port()
        self._process: subprocess.Popen[bytes] | None = None
        self._certificate = certificate
        self.password = password or os.urandom(12).hex()
        self.url = f"{'rediss' if certificate else 'redis'}://:{self.password}@127.0.0.1:{self._port}"

    def start(self) -> None:
        options = ["--bind", "127.0.0.1", "--port", str(self._port), "--save", "", "--requirepass", self.password]
        if self._certificate:
            options += ["--port", "0", "--tls-port", str(self._port), "--tls-auth-clients", "no"]
            options += ["--tls-cert-file", str(self._certificate), "--tls-key-file", str(self._certificate)]
        self._process = subprocess.Popen(["redis-server", *options], cwd=self._directory, stdout=subprocess.DEVNULL)
        until(self._answers, timeout_s=20)

    def crash(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def frozen(self) -> AbstractContextManager[None]:
        assert self._process
        return _frozen(psutil.Process(self._process.pid))

    def flush(self) -> None:
        with redis.Redis.from_url(self.url) as client:
            client.flushall()

    def _answers(self) -> bool:
        url = f"{self.url}?ssl_cert_reqs=none" if self._certificate else self.url
        with suppress(redis.ConnectionError), redis.Redis.from_url(url, retry=None) as client:
            return bool(client.ping())
        return False


@contextmanager
def private_servers() -> Iterator[tuple[Postgres, Redis]]:
    # Not under pytest's directory, which only its owner may enter.
    with tempfile.TemporaryDirectory(prefix="essop-servers-") as directory:
        servers = Postgres(Path(directory)), Redis(Path(directory))
        try:
            for server in servers:
                server.start()
            yield servers
        finally:
            for server in servers:
                server.crash()


if __name__ == "__main__":
    with private_servers() as (postgres, broker):
        urls = {"TEST_POSTGRES_URL": postgres.url, "TEST_REDIS_URL": broker.url}
        sys.exit(subprocess.call(sys.argv[1:], env=os.environ | urls))
