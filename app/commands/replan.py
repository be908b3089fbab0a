"""`essop replan`: the job for the rest of the day."""

import argparse
import json
import math
import sys
from contextlib import suppress
from datetime import datetime
from typing import Any

from app.arguments import Subcommands, time_with_offset
from app.commands.solve import require_writable, write_output
from app.exits import EXIT_BAD_INPUT, CommandError


def register(subparsers: Subcommands) -> None:
    parser = subparsers.add_parser(
        "replan",
        help="write the job for the rest of the day, from the measured charge",
        description="Cut a job down to the rest of its horizon. Give what this writes to `essop solve` or `submit`.",
    )
    parser.add_argument("job", metavar="JOB", help="the job's JSON file, or - for standard input")
    parser.add_argument("result", metavar="RESULT", help="the plan in force: a result's JSON, or its job's state")
    parser.add_argument(
        "--at", type=_time, metavar="TIME", help="start with the step that holds this time (default: now)"
    )
    parser.add_argument(
        "--soc-kwh",
        type=_charge,
        action="append",
        default=[],
        metavar="ID=KWH",
        help="a device's measured charge; repeat it for each battery (default: as planned)",
    )
    parser.add_argument("-o", "--output", default="-", metavar="FILE", help="write the job here (default: print it)")
    parser.set_defaults(run=_run)


def _time(text: str) -> datetime | None:
    return None if text == "now" else time_with_offset(text)


def _charge(text: str) -> tuple[str, float]:
    device_id, _, amount = text.rpartition("=")
    with suppress(ValueError):
        if device_id and math.isfinite(float(amount)):
            return device_id, float(amount)
    raise argparse.ArgumentTypeError(f"must be a device's id and its charge in kWh, such as es-sop=410, not {text!r}")


def _run(args: argparse.Namespace) -> int:
    from essop.replanning import replan

    charges_kwh = dict(args.soc_kwh)
    if len(charges_kwh) < len(args.soc_kwh):
        raise CommandError("--soc-kwh gives one device's charge twice", EXIT_BAD_INPUT)
    if args.job == args.result == "-":
        raise CommandError("only one of JOB and RESULT can be standard input", EXIT_BAD_INPUT)
    require_writable([args.output], inputs=[args.job, args.result])
    rest = replan(_read(args.job), _read(args.result), args.at, charges_kwh)
    for device in rest.get("devices", ()):
        if (storage := device.get("storage")) and device["id"] not in charges_kwh:
            planned = f"{storage['soc_initial_kwh']:z.1f} kWh"
            print(f"essop: no --soc-kwh for {device['id']}, so it starts as planned, at {planned}", file=sys.stderr)
    write_output(args.output, f"{json.dumps(rest, ensure_ascii=False)}\n".encode())
    return 0


def _read(name: str) -> Any:
    """With two files, a fault must say which one it is in."""
    from app.terminal import load_job
    from solver_core import InvalidJobError

    try:
        return load_job(name)
    except InvalidJobError as error:
        raise CommandError(f"{name}: {error.faults[0]}", EXIT_BAD_INPUT) from None
