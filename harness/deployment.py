"""Real essop processes on loopback, for the tests and the service benchmarks."""

import io
import json
import os
import re
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar
from unittest import mock

import httpx
import psutil
import psycopg
import redis
from sqlalchemy import make_url, text

from app.cli import main
from app.http.api import create_app
from app.http.dependencies import Services
from app.http.offload import stop_helpers
from app.settings import Settings
from app.store import keys, schema
from app.store.database import Store

if TYPE_CHECKING:
    from starlette.testclient import TestClient

POSTGRES_URL = os.environ.get("TEST_POSTGRES_URL", "postgresql://127.0.0.1/postgres")
REDIS_URL = os.environ.get("TEST_REDIS_URL", "redis://127.0.0.1")
T = TypeVar("T")
Started = TypeVar("Started", bound="Process")
Json = dict[str, Any]
ESSOP = str(Path(sys.executable).with_name("essop"))


def until(condition: Callable[[], T | None], timeout_s: float = 90, interval_s: float = 0.05) -> T:
    """The first true value of the condition."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still false after {timeout_s} s: {condition}")
        time.sleep(interval_s)
    return value


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def missing_server() -> str | None:
    """What is absent of PostgreSQL and Redis, or None."""
    try:
        psycopg.connect(POSTGRES_URL, connect_timeout=3).close()
    except psycopg.OperationalError:
        return "PostgreSQL does not answer (set TEST_POSTGRES_URL)"
    try:
        with redis.Redis.from_url(REDIS_URL, socket_connect_timeout=3) as client:
            client.ping()
    except redis.RedisError:
        return "Redis does not answer (set TEST_REDIS_URL)"
    return None


@contextmanager
def celery_settings() -> Iterator[dict[str, str]]:
    """A new database and queue prefix on the shared servers, removed afterwards."""
    name = f"essop_test_{uuid.uuid4().hex[:12]}"
    with psycopg.connect(POSTGRES_URL, autocommit=True) as admin:
        admin.execute(f"CREATE DATABASE {name}")
        try:
            url = make_url(POSTGRES_URL).set(database=name).render_as_string(hide_password=False)
            yield {"database_url": url, "broker_url": REDIS_URL, "broker_prefix": name}
        finally:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")
            with redis.Redis.from_url(REDIS_URL) as client:
                for key in client.scan_iter(f"{name}:*"):
                    client.delete(key)


class Process:
    """An `essop` command that runs until it is stopped."""

    def __init__(self, command: list[str], environment: dict[str, str], log_path: Path) -> None:
        self.log_path = log_path
        with log_path.open("wb") as log:
            self.popen = subprocess.Popen(
                command,
                env=environment,
                cwd=log_path.parent,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._root = psutil.Process(self.popen.pid)

    def output(self) -> str:
        return self.log_path.read_text()

    def records(self) -> list[Json]:
        return [json.loads(line) for line in self.output().splitlines() if line.startswith("{")]

    def family(self) -> list[psutil.Process]:
        """It and its live descendants."""
        with suppress(psutil.NoSuchProcess):
            return [process for process in [self._root, *self._root.children(recursive=True)] if is_alive(process)]
        return []

    def lane(self, lane: str = "day-ahead") -> psutil.Process | None:
        """The lane's worker process, or None."""
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                if process.ppid() == self.popen.pid and process.cmdline()[-2:] == ["worker", lane]:
                    return process
        return None

    def solver(self, lane: str = "day-ahead") -> psutil.Process | None:
        """The lane's solver child, or None."""
        with suppress(psutil.NoSuchProcess):
            if worker := self.lane(lane):
                return next(filter(is_alive, worker.children()), None)
        return None

    def stop(self) -> int:
        self.popen.terminate()
        return self.popen.wait(60)

    def kill(self) -> None:
        """SIGKILL for it and its descendants at once, as in a power cut."""
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.popen.wait()


class Service(Process):
    """`essop serve`."""

    def connect(self) -> None:
        def address() -> re.Match[str] | None:
            assert self.popen.poll() is None, self.output()
            return re.search(r"listening on (http://[\w.:]+)", self.output())

        self.url = until(address)[1]
        self.http = httpx.Client(base_url=self.url, timeout=120, trust_env=False)
        self.http.get("/healthz").raise_for_status()

    def wait_until_ready(self, workers: int = 1) -> Self:
        until(lambda: (state := self.http.get("/readyz").json())["ready"] and state["workers"] >= workers)
        return self

    def submit(self, job: Json, **options: Any) -> str:
        reply = self.http.post("/jobs", json=job, **options)
        assert reply.status_code == 202, reply.text
        return reply.json()["id"]

    def state(self, job_id: str, wait: float = 0) -> Json:
        return self.http.get(f"/jobs/{job_id}", params={"wait": wait}).raise_for_status().json()

    def finish(self, job: Json | str) -> Json:
        """The final state of a job, given as a dict to submit or as an id."""
        state = self.state(job if isinstance(job, str) else self.submit(job), wait=100)
        assert state["finished_at"], f"the job is still {state['status']}:\n{self.output()}"
        return state


class _NoWorkers:
    def announce(self, job_id: str, lane: str) -> None:
        pass

    def broker_answers(self) -> None:
        return None

    def close(self) -> None:
        pass


class Deployment:
    """One database, and the processes on it. The keywords are settings."""

    def __init__(self, directory: Path, **settings: Any) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory
        self.processes: list[Process] = []
        # The source of another release, which the processes that are started from now on run in place of this one.
        self.program: Path | None = None
        self.settings = {"data_dir": directory / "data", **settings}
        defaults = {name: field.get_default(call_default_factory=True) for name, field in Settings.model_fields.items()}
        self.resolved = Settings(**defaults | self.settings)
        self.store = Store(self.resolved)

    def environment(self, **settings: object) -> dict[str, str]:
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("ESSOP_")}
        # Dozens of processes would each compile the source again.
        inherited.pop("PYTHONDONTWRITEBYTECODE", None)
        if self.program:
            inherited["PYTHONPATH"] = str(self.program)
        return inherited | {f"ESSOP_{name.upper()}": str(value) for name, value in (self.settings | settings).items()}

    def run(self, *arguments: object, input: str | None = None, **settings: object) -> subprocess.CompletedProcess[str]:
        """A command that ends by itself."""
        return subprocess.run(
            self._command(arguments),
            env=self.environment(**settings),
            input=input,
            capture_output=True,
            text=True,
            timeout=300,
        )

    def call(self, *arguments: object, **settings: object) -> subprocess.CompletedProcess[str]:
        """As `run`, but in this process, which saves starting Python where the process is not the subject."""
        words = [str(argument) for argument in arguments]
        out, err = io.TextIOWrapper(written := io.BytesIO(), "utf-8", write_through=True), io.StringIO()
        environment = mock.patch.dict(os.environ, self.environment(**settings), clear=True)
        with environment, redirect_stdout(out), redirect_stderr(err):
            return subprocess.CompletedProcess(words, main(words), written.getvalue().decode(), err.getvalue())

    def migrate(self) -> Self:
        schema.migrate(self.store)
        return self

    def create_key(self, name: str) -> str | None:
        return keys.create(self.migrate().store, name)

    def sql(self, statement: str, **parameters: object) -> Sequence[Any]:
        with self.store.read() as connection:
            return connection.execute(text(statement), parameters).all()

    def serve(self, *arguments: str, port: int = 0, **settings: object) -> Service:
        service = self._start(Service, ["serve", "--port", str(port), *arguments], settings)
        service.connect()
        return service

    @contextmanager
    def api_alone(self) -> "Iterator[TestClient]":
        """A client of the API in this process. No worker runs, so each job stays as it is."""
        from starlette.testclient import TestClient

        services = Services.start(self.resolved, self.store, _NoWorkers())
        try:
            with TestClient(create_app(services), base_url="http://localhost") as client:
                yield client
        finally:
            stop_helpers()

    def worker(self, *arguments: str, **settings: object) -> Process:
        return self._start(Process, ["worker", *arguments], settings)

    def close(self) -> None:
        for process in self.processes:
            process.kill()
            if hasattr(process, "http"):
                process.http.close()
        self.store.close()

    def _command(self, arguments: Sequence[object]) -> list[str]:
        return [*([sys.executable, "-P", "-m", "app"] if self.program else [ESSOP]), *map(str, arguments)]

    def _start(self, kind: type[Started], arguments: list[str], settings: Json) -> Started:
        log_path = self.directory / f"{len(self.processes)}-{arguments[0]}.log"
        self.processes.append(process := kind(self._command(arguments), self.environment(**settings), log_path))
        return process
