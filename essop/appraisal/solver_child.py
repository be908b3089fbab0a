"""The process that solves: a line with a job in, a line with its outcome out, until its input ends."""

import json
import os
import sys
from contextlib import suppress

from essop.appraisal.outcome import Outcome
from solver_core import InfeasibleError, InvalidJobError, SolveError, solve


def outcome_of(document: bytes) -> Outcome:
    try:
        return Outcome.of_result(solve(json.loads(document)))
    except InfeasibleError as failure:
        return Outcome.of_infeasibility(failure.error)
    except SolveError as failure:
        return Outcome.of_failure(failure.error.code, failure)
    except InvalidJobError as refusal:
        return Outcome.of_failure("invalid_job", refusal)
    except Exception as error:  # One day must not cost the season.
        return Outcome.of_failure("internal_error", f"{type(error).__name__}: {error}")


def main() -> None:
    with suppress(BrokenPipeError), open(os.dup(sys.stdout.fileno()), "wb") as answers:
        # Whatever a solver's library prints must not be read as an answer.
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        for document in sys.stdin.buffer:
            if document.endswith(b"\n"):
                answers.write(f"{outcome_of(document).model_dump_json()}\n".encode())
                answers.flush()


if __name__ == "__main__":
    main()
