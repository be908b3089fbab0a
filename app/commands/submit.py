"""`essop submit`: as `essop solve`, but on a running service."""

import argparse
import math
import shlex
import sys
from typing import TYPE_CHECKING

from app.arguments import Subcommands, keep_abbreviations, time_with_offset, whole_number
from app.commands.solve import add_output_arguments, check_destinations, exit_code, write_files
from app.exits import EXIT_BAD_INPUT, CommandError
from essop.states import HIGHEST_PRIORITY

if TYPE_CHECKING:
    from essop.client import Client
    from essop.replies import JobState
    from solver_core import Iteration, Job


def register(subparsers: Subcommands) -> None:
    parser = subparsers.add_parser(
        "submit",
        help="send a job to a running service, and wait for it",
        description="Send a job file to a service, and show its result. The API key is read from ESSOP_API_KEY.",
    )
    parser.add_argument("job", metavar="JOB", help="the job's JSON file, or - for standard input")
    parser.add_argument("--url", help="the service's address (default: ESSOP_URL, or else http://127.0.0.1:8000)")
    add_output_arguments(parser)
    waiting = parser.add_mutually_exclusive_group()
    waiting.add_argument("--no-wait", action="store_true", help="print the job's id, and leave it running")
    waiting.add_argument("--timeout", type=_seconds, metavar="S", help="stop waiting after this many seconds")
    parser.add_argument(
        "--retry-for", type=_seconds, default=30, metavar="S", help="outlast an outage of S seconds (default: 30)"
    )
    parser.add_argument("--idempotency-key", metavar="TEXT", help="with the same text again, rejoin the same job")
    parser.add_argument(
        "--priority",
        type=whole_number(0, HIGHEST_PRIORITY),
        metavar="N",
        help="0 to 9; the highest goes first (default: 5)",
    )
    parser.add_argument(
        "--expires-at", type=time_with_offset, metavar="TIME", help="fail the job if it has not started by then"
    )
    keep_abbreviations(parser, "--timeout", "--t")
    parser.set_defaults(run=_run)


def _seconds(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number of seconds from 0 up, not {text!r}")


def _run(args: argparse.Namespace) -> int:
    from app import terminal
    from essop.client import Client
    from solver_core import InfeasibleError, SolveError, parse_job

    if args.no_wait and (args.output or args.csv or args.report):
        raise CommandError("--no-wait leaves nothing to write: drop it, or -o, --csv and --report", EXIT_BAD_INPUT)
    job = parse_job(terminal.load_job(args.job))
    check_destinations(args, job.study is not None)
    try:
        client = Client(args.url, retry_for_s=args.retry_for)
    except ValueError as error:
        raise CommandError(str(error), EXIT_BAD_INPUT) from None
    try:
        with client:
            state, log = _follow(client, job, args)
    except SolveError as failure:
        # As in `essop solve`: yesterday's files must not pass for today's.
        write_files(args, job, None, failure.error, [])
        raise
    if args.no_wait:
        print(state.id)
        return 0
    write_files(args, job, state.result, state.error, log)
    if state.error:
        raise (InfeasibleError if state.status == "infeasible" else SolveError)(state.error)
    assert state.result is not None
    if "-" not in (args.output, args.csv, args.report):
        terminal.print_outcome(state.result, job)
    return exit_code(state.result)


def _follow(client: "Client", job: "Job", args: argparse.Namespace) -> "tuple[JobState, list[Iteration]]":
    """Raises SolveError if the outcome cannot be had, and says how to get back to the job."""
    import uuid

    from app import terminal
    from essop.client import ServiceError, UnreachableError
    from solver_core import InvalidJobError, SolveError
    from solver_core.schema.failure import JobError

    key = str(uuid.uuid4()) if args.idempotency_key is None else args.idempotency_key
    rejoin = f"To rejoin the job, and not send it twice, repeat the command with --idempotency-key {shlex.quote(key)}"
    try:
        state = client.submit(job, idempotency_key=key, priority=args.priority, expires_at=args.expires_at)
        if args.no_wait:
            return state, []
        print(f"Sent as {client.url}/jobs/{state.id}", file=sys.stderr)
        with terminal.progress() as show:
            state = client.wait(state.id, args.timeout, show if sys.stderr.isatty() else None)
        return state, client.iterations(state.id) if args.report else []
    except KeyboardInterrupt:
        print(f"essop: interrupted, but the job is not cancelled. {rejoin}", file=sys.stderr)
        raise
    except InvalidJobError:
        raise
    except ValueError as error:
        raise CommandError(str(error), EXIT_BAD_INPUT) from None
    except (UnreachableError, TimeoutError) as error:
        code = "still_running" if isinstance(error, TimeoutError) else "unreachable"
        raise SolveError(JobError(code=code, message=f"{str(error).rstrip('.')}. {rejoin}")) from None
    except ServiceError as error:
        if error.status == 413:
            raise CommandError(str(error), EXIT_BAD_INPUT) from None
        hint = " Put the key in ESSOP_API_KEY." if error.status == 401 else ""
        raise SolveError(JobError(code="refused", message=f"{error}{hint}")) from None
