"""What each release wrote and said. record.py made the files."""

import gzip
import json
import re
import tarfile
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psycopg


@dataclass(frozen=True)
class Release:
    commit: str
    schema: str

    @property
    def folder(self):
        return Path(__file__).parent / "releases" / self.commit

    def read(self, name):
        content = gzip.decompress((self.folder / f"{name}.gz").read_bytes())
        return json.loads(content) if name.endswith(".json") else content

    def restore(self, deployment):
        """Lay the release's database in an empty deployment. Returns its keys and the release's replies."""
        if url := deployment.settings.get("database_url"):
            with psycopg.connect(url) as connection:
                # The lines that start with a backslash are for psql alone.
                connection.execute(re.sub(rb"(?m)^\\.*", b"", self.read("postgresql.sql")))
            return self.read("postgresql.json")
        Path(deployment.store.engine.url.database).write_bytes(self.read("sqlite.sqlite3"))
        return self.read("sqlite.json")

    @contextmanager
    def running(self, deployment):
        """Within this, the deployment's commands and new processes are the release's."""
        deployment.program = Path(_unpacked(self.folder / "program.tar.xz").name)
        try:
            yield
        finally:
            deployment.program = None

    def __str__(self):
        return self.commit


@cache
def _unpacked(path):
    """Once for all tests, so that its source is compiled once too."""
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(path) as archive:
        archive.extractall(folder.name, filter="data")
    return folder


RELEASES = (Release("57cb56e", schema="0001"), Release("aaa38bd", schema="0003"))
FIRST, LATEST = RELEASES[0], RELEASES[-1]


def differences(then, now, path=""):
    """Where `now` lacks or changes something of `then`. An object may have gained fields."""
    if isinstance(then, dict) and isinstance(now, dict):
        for name, value in then.items():
            yield from differences(value, now[name], f"{path}.{name}") if name in now else [f"{path}.{name} is gone"]
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{path}[{index}]")
    elif then != now:
        yield f"{path} was {then!r}, and is {now!r}"
