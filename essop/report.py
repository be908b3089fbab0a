"""The report, for a caller whose own project may have taken the name `app`."""

import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import PathFinder
from typing import Any

from essop.replies import AnyResult
from essop.search_path import ROOT, child_environment
from solver_core import Iteration, Job
from solver_core.schema.failure import JobError


def render_report(
    job: Job,
    result: AnyResult | None = None,
    error: JobError | None = None,
    iterations: Sequence[Iteration] = (),
    **options: Any,
) -> str:
    """The page for a job's result or its error, as HTML that needs no network."""
    arguments = (job, result, error, list(iterations))
    if _app_is_ours():
        return _render(arguments, options)
    # One process cannot hold two packages of one name.
    done = subprocess.run(
        [sys.executable, "-m", __name__],
        input=pickle.dumps((arguments, options)),
        env=os.environ | child_environment(),
        capture_output=True,
    )
    if done.returncode:
        raise RuntimeError(f"the report could not be drawn:\n{done.stderr.decode(errors='replace')}")
    return done.stdout.decode()


def _app_is_ours() -> bool:
    spec = getattr(sys.modules["app"], "__spec__", None) if "app" in sys.modules else PathFinder.find_spec("app")
    return bool(spec and spec.origin and os.path.realpath(spec.origin) == os.path.join(ROOT, "app", "__init__.py"))


def _render(arguments: tuple[object, ...], options: dict[str, Any]) -> str:
    page: str = import_module("app.report").render_report(*arguments, **options)
    return page


if __name__ == "__main__":
    sys.stdout.buffer.write(_render(*pickle.load(sys.stdin.buffer)).encode())
