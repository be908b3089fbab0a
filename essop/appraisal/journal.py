"""The solves that are done, in a file, so that an appraisal that was stopped goes on where it was."""

import os
import threading
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, ValidationError

from essop.appraisal.outcome import Outcome


class _Line(BaseModel):
    key: str
    outcome: Outcome


class Journal:
    """One line of JSON for each solve. With no path it keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self._path, self._lock = None if path is None else Path(path), threading.Lock()
        self._outcomes: dict[str, Outcome] = {}
        if self._path is None:
            return
        with self._path.open("a+b") as file:
            file.seek(0)
            text = b"\n"
            for text in file:
                # A power cut can leave half a line.
                with suppress(ValidationError):
                    line = _Line.model_validate_json(text)
                    self._outcomes[line.key] = line.outcome
            if not text.endswith(b"\n"):
                file.write(b"\n")

    def get(self, key: str) -> Outcome | None:
        return self._outcomes.get(key)

    def add(self, key: str, outcome: Outcome) -> None:
        """A failure is left out, so that the next run tries again."""
        if self._path and outcome.status != "failed":
            with self._lock, self._path.open("ab") as file:
                file.write(f"{_Line(key=key, outcome=outcome).model_dump_json()}\n".encode())
