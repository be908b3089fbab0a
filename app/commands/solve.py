"""`essop solve`: one job, in this process."""

import argparse
import atexit
import errno
import gc
import json
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.arguments import Subcommands
from app.exits import EXIT_BAD_INPUT, EXIT_INFEASIBLE, CommandError

if TYPE_CHECKING:
    from essop.replies import AnyResult
    from solver_core import Iteration, Job
    from solver_core.schema.failure import JobError


def register(subparsers: Subcommands) -> None:
    parser = subparsers.add_parser("solve", help="solve a job in this process", description="Solve a job file.")
    parser.add_argument("job", metavar="JOB", help="the job's JSON file, or - for standard input")
    parser.add_argument("--budget", type=_budget, metavar="N", help="replace uncertainty.budget: a number, or auto")
    add_output_arguments(parser)
    parser.set_defaults(run=_run)


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="RESULT", help="write the result's JSON here; - for standard output")
    parser.add_argument("--csv", metavar="FILE", help="write the schedule here, one row a step")
    parser.add_argument("--report", metavar="FILE", help="write a page of plots here, as HTML")
    parser.add_argument("--timezone", type=_zone, metavar="ZONE", help="the report's time zone, such as Europe/London")


def solve_and_print(job: "Job", args: argparse.Namespace) -> int:
    """Run the job, write the files that the arguments name, and print the summary."""
    from app import terminal
    from solver_core import SolveError, run

    check_destinations(args, is_study=job.study is not None)
    log: list[Iteration] = []
    try:
        with terminal.progress() as show:

            def on_iteration(iteration: "Iteration") -> None:
                log.append(iteration)
                show(iteration)

            result = run(job, on_iteration)
    except SolveError as failure:
        # The files are replaced even now, so that yesterday's schedule is never taken for today's.
        write_files(args, job, None, failure.error, log)
        raise
    write_files(args, job, result, None, log)
    if "-" not in (args.output, args.csv, args.report):
        terminal.print_outcome(result, job)
    return exit_code(result)


def exit_code(result: "AnyResult") -> int:
    """A script that asks whether a schedule is still safe can test this."""
    from solver_core.schema.study_result import EvaluationResult

    return EXIT_INFEASIBLE if isinstance(result, EvaluationResult) and not result.safe else 0


def _budget(text: str) -> int | str:
    if text != "auto" and not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 up, or auto, not {text!r}")
    return text if text == "auto" else int(text)


def _zone(text: str) -> str:
    from app.report.zones import zone_named

    try:
        return zone_named(text).key
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _run(args: argparse.Namespace) -> int:
    from app.terminal import load_job
    from solver_core import parse_job

    # Nothing is left open, so Python need not walk through every library's objects as it ends.
    atexit.register(gc.freeze)
    data = load_job(args.job)
    if args.budget is not None and isinstance(data, dict):
        replace_budget(data, args.budget)
    return solve_and_print(parse_job(data), args)


def replace_budget(job: dict[str, Any], budget: int | str, target_pocv: float | None = None) -> None:
    """In a job that is not yet checked. A number also drops the fields that only `auto` takes."""
    if not isinstance(uncertainty := job.setdefault("uncertainty", {}), dict):
        return
    uncertainty["budget"] = budget
    if budget != "auto":
        uncertainty.pop("target_pocv", None)
        uncertainty.pop("out_of_reach", None)
    elif target_pocv is not None:
        uncertainty["target_pocv"] = target_pocv


def check_destinations(args: argparse.Namespace, is_study: bool) -> None:
    """Before the solve, so that a mistyped path does not waste it."""
    if args.csv and is_study:
        raise CommandError("--csv writes a schedule, and a study has none; use -o", EXIT_BAD_INPUT)
    require_writable([args.output, args.csv, args.report], inputs=[getattr(args, "job", "-")])


def require_writable(outputs: Iterable[str | None], inputs: Iterable[str | Path]) -> None:
    taken = {Path(name).resolve() for name in inputs}
    for name in outputs:
        if name is None or name == "-":
            continue
        path = Path(name).resolve()
        if path in taken and not path.is_char_device():
            raise CommandError(f"{name} would overwrite an input or another output", EXIT_BAD_INPUT)
        taken.add(path)
        if path.is_dir() or not path.parent.is_dir():
            code = errno.EISDIR if path.is_dir() else errno.ENOENT
            raise OSError(code, os.strerror(code), name)
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES), name)


def write_files(
    args: argparse.Namespace, job: "Job", result: "AnyResult | None", error: "JobError | None", log: "list[Iteration]"
) -> None:
    from solver_core import Result
    from solver_core.formats.schedule_csv import schedule_csv

    if args.output:
        document = {"error": error.model_dump(mode="json")} if error else result and result.model_dump(mode="json")
        write_output(args.output, f"{json.dumps(document, ensure_ascii=False)}\n".encode())
    if args.csv:
        write_output(args.csv, schedule_csv(result) if isinstance(result, Result) else b"")
    if args.report:
        from app.report import render_report

        write_output(args.report, render_report(job, result, error, log, timezone=args.timezone).encode())


def write_output(name: str, content: bytes) -> None:
    if name == "-":
        sys.stdout.buffer.write(content)
    else:
        Path(name).write_bytes(content)
