"""The process that solves, one job at a time. It knows no database, so killing it is always safe.

Each message to the parent is a pair: (READY, None), (ITERATION, Iteration) or (a final status, its JSON).
"""

import json
import logging
import os
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection

from app.process.child import become_child_of
from solver_core import InfeasibleError, InvalidJobError, Iteration, SolveError, example_job, parse_job, run
from solver_core.schema.failure import JobError

log = logging.getLogger("essop.solver")

READY, ITERATION = "ready", "iteration"


def solve_document(job_id: str, document: str, on_iteration: Callable[[Iteration], None]) -> tuple[str, str]:
    """The job's final status, and the JSON of its result or error."""
    try:
        return "succeeded", run(parse_job(json.loads(document)), on_iteration).model_dump_json()
    except SolveError as failure:
        return "infeasible" if isinstance(failure, InfeasibleError) else "failed", failure.error.model_dump_json()
    except InvalidJobError as refusal:
        error = JobError(code="invalid_job", message=str(refusal))
    except MemoryError:
        error = JobError(code="memory_limit", message="The solver ran out of memory.")
    except Exception:
        log.exception("the solver raised an error", extra={"job_id": job_id})
        error = JobError(code="internal_error", message="The solver failed. The worker's log has the cause.")
    return "failed", error.model_dump_json()


def main(descriptor: int, parent_pid: int, niceness: int) -> None:
    become_child_of(parent_pid)
    os.nice(niceness)
    parent = Connection(descriptor)
    # A real solve loads every library that the first job would otherwise wait for.
    solve_document("warm-up", json.dumps(example_job("small")), lambda _: None)
    try:
        parent.send((READY, None))
        while True:
            job_id, document = parent.recv()
            parent.send(solve_document(job_id, document, lambda iteration: parent.send((ITERATION, iteration))))
    except (EOFError, ConnectionError):
        return


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
