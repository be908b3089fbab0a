"""`essop appraise`: what each design would have been worth over many days."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from app.arguments import Subcommands, whole_number
from app.commands.solve import require_writable
from app.exits import EXIT_BAD_INPUT, EXIT_FAILED, CommandError

if TYPE_CHECKING:
    from essop.appraisal import Appraisal

_LINES_OF_PROGRESS = 10


def register(subparsers: Subcommands) -> None:
    parser = subparsers.add_parser(
        "appraise",
        help="compare designs over many days",
        description="Solve each day's job with each design in place of its own devices, and with none. Run it again to "
        "go on after a stop: FILE.journal, beside the output, holds the solves that are done.",
    )
    add = parser.add_argument
    add("jobs", nargs="+", metavar="JOB", help="a day's job, or a folder of them")
    add("--designs", required=True, metavar="FILE", help="JSON: a list of id, devices and an optional capital_cost")
    add("-o", "--output", required=True, metavar="FILE", help="write the appraisal's JSON here")
    add("--report", metavar="FILE", help="write a page that ranks the designs here, as HTML")
    add("--url", help="solve on this service, at the lowest priority, with the key in ESSOP_API_KEY")
    add(
        "--workers",
        type=whole_number(1, 100),
        metavar="N",
        help="solves at a time (default: one for each core, or 16 with --url)",
    )
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from essop.appraisal import appraise
    from essop.client import ServiceError
    from solver_core import InvalidJobError

    if "-" in (args.output, args.report):
        raise CommandError("-o and --report must name files, since a journal is kept beside them", EXIT_BAD_INPUT)
    journal = f"{args.output}.journal"
    jobs = [path for name in args.jobs for path in _job_files(Path(name), args)]
    require_writable([args.output, args.report, journal], inputs=[*jobs, args.designs])
    try:
        with _progress() as show:
            found = appraise(jobs, args.designs, url=args.url, workers=args.workers, journal=journal, on_progress=show)
    except InvalidJobError:
        raise
    except ValueError as error:
        raise CommandError(str(error), EXIT_BAD_INPUT) from None
    except ServiceError as error:
        advice = "Put the key in ESSOP_API_KEY." if error.status == 401 else "Repeat the command to go on."
        raise CommandError(f"{str(error).rstrip('.')}. {advice}") from None
    except KeyboardInterrupt:
        print("essop: interrupted. Repeat the command to go on.", file=sys.stderr)
        raise
    Path(args.output).write_text(f"{found.model_dump_json()}\n", encoding="utf-8")
    if args.report:
        from app.report.appraisal import render_appraisal

        Path(args.report).write_text(render_appraisal(found), encoding="utf-8")
    _print(found)
    return EXIT_FAILED if any(season.days_failed for season in (found.without_devices, *found.designs)) else 0


def _job_files(path: Path, args: argparse.Namespace) -> list[Path]:
    """A folder may hold the designs and an earlier run's output too."""
    if not path.is_dir():
        return [path]
    others = {Path(args.designs).resolve(), Path(args.output).resolve()}
    if found := sorted(file for file in path.glob("*.json") if file.resolve() not in others):
        return found
    raise CommandError(f"{path} holds no job: no file's name ends in .json", EXIT_BAD_INPUT)


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a few lines in a log."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    if not sys.stderr.isatty():
        yield _log_progress
        return
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as bar:
        task = bar.add_task("solving", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _log_progress(done: int, total: int) -> None:
    if done * _LINES_OF_PROGRESS // total > (done - 1) * _LINES_OF_PROGRESS // total:
        print(f"{done} of {total} solves are done", file=sys.stderr, flush=True)


def _print(appraisal: "Appraisal") -> None:
    from app.report.appraisal.tables import failures, ranking
    from app.report.words import count
    from app.terminal import print_table, print_warnings

    ranked, failed = ranking(appraisal), failures(appraisal)
    print_table(f"Designs, over {count(len(appraisal.without_devices.days), 'day')}", ranked.headers, ranked.rows)
    if failed.rows:
        print_table("Days that failed", failed.headers, failed.rows, stderr=True)
    print_warnings(warning.message for warning in appraisal.warnings)
