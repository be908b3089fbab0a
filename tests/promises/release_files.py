"""What release 57cb56e wrote and said. record.py made the files."""

import gzip
import json
import re
from pathlib import Path

import psycopg

RELEASE = Path(__file__).parent / "release"


def read(name):
    content = gzip.decompress((RELEASE / f"{name}.gz").read_bytes())
    return json.loads(content) if name.endswith(".json") else content


def restore(deployment):
    """Lay the release's database in an empty deployment. Returns its keys and the release's replies."""
    if url := deployment.settings.get("database_url"):
        with psycopg.connect(url) as connection:
            # The lines that start with a backslash are for psql alone.
            connection.execute(re.sub(rb"(?m)^\\.*", b"", read("postgresql.sql")))
        return read("postgresql.json")
    Path(deployment.store.engine.url.database).write_bytes(read("sqlite.sqlite3"))
    return read("sqlite.json")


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
