"""Logs: one line a record on standard error, as JSON unless that is a terminal, with no traceback and no secret."""

import json
import logging
import sys
import threading
import traceback
from datetime import UTC, datetime
from pathlib import Path

from app.redaction import redact

_FIELDS = ("job_id", "lane", "attempt", "status", "code", "seconds", "key_id", "method", "path", "client")


def describe(error: BaseException) -> str:
    """An exception in one line, with the place that raised it in place of a traceback."""
    first_line = str(error).strip().partition("\n")[0][:500]
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({'/'.join(Path(frames[-1].filename).parts[-2:])}:{frames[-1].lineno})" if frames else ""
    return redact(f"{type(error).__name__}: {first_line}{place}")


class LineFormatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC)
        # Some libraries paste a traceback into the message itself.
        message = redact(record.getMessage().partition("Traceback (most recent call last)")[0].strip())
        fields = {name: getattr(record, name) for name in _FIELDS if hasattr(record, name)}
        if record.exc_info and record.exc_info[1]:
            fields["error"] = describe(record.exc_info[1])
        fields = {name: redact(value) if isinstance(value, str) else value for name, value in fields.items()}
        if self._as_json:
            level, stamp = record.levelname.lower(), time.isoformat(timespec="milliseconds")
            return json.dumps({"time": stamp, "level": level, "logger": record.name, "message": message, **fields})
        details = "".join(f" {name}={value!r}" for name, value in fields.items())
        return f"{time:%H:%M:%S} {record.levelname:<7} {message}{details}"


def configure_logging() -> None:
    """Send everything through the formatter, warnings and uncaught exceptions included."""
    handler = logging.StreamHandler()
    handler.setFormatter(LineFormatter(as_json=not sys.stderr.isatty()))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    log = logging.getLogger("essop")
    log.setLevel(logging.INFO)
    sys.excepthook = lambda _type, error, _trace: log.critical("the process crashed", exc_info=error)
    threading.excepthook = lambda failure: log.critical("a thread crashed", exc_info=failure.exc_value)
