"""`essop import`: parts of a job, or a whole one, from the user's own files. Standard output is the JSON alone."""

import argparse
import json
import os
import sys
from collections import Counter
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.arguments import Subcommands, keep_abbreviations
from app.exits import EXIT_BAD_INPUT, CommandError

if TYPE_CHECKING:
    from solver_core.formats.assembly import JobFiles
    from solver_core.formats.inputs import InputFile, ReadOptions
    from solver_core.formats.networks.draft import CandidateSite

_NETWORK_HELP = (
    "pandapower's JSON or workbook, an OpenDSS master file or zip, a MATPOWER .m case, a UKGDS workbook, "
    "or tables of buses and branches"
)
_PRICES_HELP = "times and prices, in CSV, a workbook, JSON or ENTSO-E's XML"


def register(subparsers: Subcommands) -> None:
    summary = "read a network, prices and forecasts from their own files"
    parser = subparsers.add_parser("import", help=summary, description=f"{summary.capitalize()}.")
    kinds = parser.add_subparsers(title="what to import", metavar="KIND", required=True)

    network = kinds.add_parser("network", help="print a job's network and forecast, and list its open points")
    network.add_argument("files", nargs="+", metavar="FILE", help=_NETWORK_HELP)
    network.set_defaults(run=_import_network)

    prices = kinds.add_parser("prices", help="print a job's horizon and prices for one day")
    prices.add_argument("file", metavar="FILE", help=_PRICES_HELP)
    prices.set_defaults(run=_import_prices)

    job = kinds.add_parser("job", help="print a whole job, from a network, prices, a forecast and devices")
    job.add_argument("--network", required=True, nargs="+", metavar="FILE", help=f"{_NETWORK_HELP}; or a job")
    job.add_argument("--prices", required=True, metavar="FILE", help=_PRICES_HELP)
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "FILE"}
    job.add_argument(
        "--forecast", **several, help="tables of times, with a series for each bus, feeder head or profile"
    )
    job.add_argument("--history", **several, help="past measurements, and any past forecasts, by bus or feeder head")
    job.add_argument("--devices", metavar="FILE", help="JSON: a device, a list, or devices, uncertainty and options")
    job.set_defaults(run=_import_job)

    repeatable: dict[str, Any] = {"action": "append", "default": []}
    for command in (prices, job):
        add = command.add_argument
        add("--day", required=True, type=_day, metavar="YYYY-MM-DD", help="the day to take")
        add("--interpolate", action="store_true", help="fill missing prices from their neighbours")
        add("--timezone", metavar="ZONE", help="the zone of the day and of times that name none, such as Europe/London")
        add("--currency", metavar="CODE", help="the prices' currency, where the file names none")
        add("--price-column", metavar="NAME", help="the column of prices, where it is not clear")
        add("--price-unit", metavar="UNIT", help="such as p/kWh or EUR/MWh, where the file names none")
        add("--time-column", metavar="NAME", help="the column of times, where it is not clear")
        add("--period-ending", action="store_true", help="times end their steps")
        add("--where", **repeatable, metavar="COLUMN=VALUE", help="keep only these rows; repeatable")
        add("--date-order", choices=("day-first", "month-first"), help="how to read 01/02/2026")
    held = "each value holds until the next row, in this file"
    prices.add_argument("--changes-only", **repeatable, metavar="NAME", help=held, nargs="?", const="prices")
    add = job.add_argument
    add("--changes-only", **repeatable, metavar="NAME", help=f"{held}, or in prices, forecast or history")
    add(
        "--period-ending-in",
        **repeatable,
        metavar="NAME",
        help="times end their steps in this file, or in prices, forecast or history; repeatable",
    )
    add("--forecast-from-history", action="store_true", help="make the day's forecast as the past days' were made")
    add("--no-reverse-flow", action="store_true", help="a feeder that is measured in A or kVA never exports")
    add("--curtail", type=float, metavar="PRICE", help="let the schedule cap generators, at this price per MWh")
    add("--curtail-only", **repeatable, metavar="PATTERN", help="only those whose id or group matches; repeatable")
    add("--correction", action="store_true", help="the devices will be corrected from meters while the day runs")
    add(
        "--contingencies",
        metavar="auto|FILE",
        help="the faults to be ready for: auto for each feeder head, source transformer and device, or a list in JSON",
    )
    add("--envelopes", action="store_true", help="give each battery a safe range of power and charge for its trader")
    add("--last-day", type=_day, metavar="YYYY-MM-DD", help="make a job for each day from --day to this one")
    add("--folder", type=Path, metavar="DIR", help="write each day's job there, as YYYY-MM-DD.json")
    add("--sum-over", **repeatable, metavar="COLUMN", help="add up rows that differ only in this column; repeatable")
    add("--forecast-unit", metavar="UNIT", help="such as MW or kWh, where a forecast or history names none")
    add("--forecast-day", type=_day, metavar="YYYY-MM-DD", help="the day to take from a forecast that lacks --day")
    add("--interpolate-forecast", action="store_true", help="fill gaps in a forecast from their neighbours")
    for command in (network, job):
        command.add_argument(
            "--map",
            **repeatable,
            metavar="COLUMN=TARGET",
            help="read a column as that profile or bus, or a sheet as loads, generation or capacitors; repeatable",
        )
        for flag in ("open", "close"):
            text = f"{flag} these branches, transformers or switches"
            command.add_argument(f"--{flag}", nargs="+", action="extend", default=[], metavar="ID", help=text)
        command.add_argument(
            "--root", metavar="DIR", help="the folder that an OpenDSS script may read; by default its own"
        )
        command.add_argument("--master", metavar="NAME", help="the OpenDSS script to run, of several in a zip")
        command.add_argument("--base-mva", type=float, metavar="MVA", help="the base of MATPOWER's tables")
        command.add_argument("--regulate-taps", action="store_true", help="read tap controllers as regulation")
        command.add_argument(
            "--skip-unsupported", action="store_true", help="go on past elements that cannot be modelled, naming each"
        )
    for command in (network, prices, job):
        command.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark: how to read 1,234")
        command.add_argument(
            "--encoding", metavar="NAME", help="the code page of text that is not UTF-8, such as cp1250"
        )
    for command, flag, shortest in (
        *((command, "--regulate-taps", "--r") for command in (network, job)),
        *((command, "--map", "--m") for command in (network, job)),
        (prices, "--timezone", "--t"),
        (prices, "--price-column", "--p"),
        (prices, "--currency", "--c"),
        (job, "--currency", "--c"),
        (job, "--encoding", "--e"),
        (job, "--help", "--h"),
        (job, "--network", "--n"),
        (job, "--forecast", "--f"),
        (job, "--interpolate", "--i"),
        (job, "--timezone", "--t"),
        (job, "--price-column", "--price-"),
        (job, "--skip-unsupported", "--s"),
    ):
        keep_abbreviations(command, flag, shortest)


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date written as YYYY-MM-DD") from None


def _import_network(args: argparse.Namespace) -> int:
    from solver_core.formats.networks import import_network

    imported = import_network([_read(path) for path in args.files], _options(args))
    return _print(imported.job_part(), imported.notes, imported.candidate_sites)


def _import_prices(args: argparse.Namespace) -> int:
    from solver_core.formats.series.prices import import_prices

    imported = import_prices(_read(args.file), args.day, _options(args))
    return _print(imported.job_part(), imported.notes)


def _import_job(args: argparse.Namespace) -> int:
    from solver_core.formats.assembly import JobFiles

    if args.last_day and not args.folder:
        raise CommandError("--last-day makes several jobs, so it needs --folder DIR", EXIT_BAD_INPUT)
    network, forecast, history = (
        [_read(path) for path in paths or ()] for paths in (args.network, args.forecast, args.history)
    )
    devices = None if args.devices is None else _read(args.devices)
    days = args.day, args.last_day or args.day
    files = JobFiles(network, _read(args.prices), days, forecast, devices, _options(args), history)
    if args.folder:
        return _write_each_day(files, args.folder)
    imported = files.job_for(args.day)
    return _print(imported.job, imported.notes, None if devices else imported.candidate_sites)


def _write_each_day(files: "JobFiles", folder: Path) -> int:
    """Prints each file's path. The notes that every job has are shown once, and the others are left in their jobs."""
    from solver_core.schema.errors import InvalidJobError

    folder.mkdir(parents=True, exist_ok=True)
    notes: Counter[str] = Counter()
    failed = []
    for day in files.days:
        path = folder / f"{day}.json"
        try:
            imported = files.job_for(day)
        except InvalidJobError as error:
            failed.append(day)
            stale = f" {path} is still that of an earlier import." if path.exists() else ""
            _say(f"No job for {day}: {'; '.join(map(str, error.faults[:3]))}.{stale}")
            continue
        # Whoever reads the folder never sees half a job.
        partial = path.with_suffix(".partial")
        partial.write_text(_as_json(imported.job) + "\n", encoding="utf-8")
        partial.replace(path)
        print(path, flush=True)
        notes.update(imported.notes)
    written = len(files.days) - len(failed)
    for note in (note for note, count in notes.items() if count == written):
        _say(f"Note: {note}")
    others = sum(count < written for count in notes.values())
    _say(f"Wrote {written} of {len(files.days)} days." + (f" {others} more notes are in their jobs." if others else ""))
    return EXIT_BAD_INPUT if failed else 0


def _read(path: str) -> "InputFile":
    from solver_core.formats.inputs import InputFile

    return InputFile(os.fsencode(path).decode(errors="replace"), Path(path).read_bytes(), Path(path))


def _options(args: argparse.Namespace) -> "ReadOptions":
    from app.settings import load_settings
    from solver_core.formats.inputs import ReadOptions

    given = {name: value for name, value in vars(args).items() if name in ReadOptions.__dataclass_fields__}
    if given.get("contingencies") not in (None, "auto"):
        given["contingencies"] = _read(args.contingencies)
    return ReadOptions(**given, max_unzipped_bytes=load_settings().max_unzipped_bytes)


def _print(job: dict[str, Any], notes: Sequence[str], sites: "Sequence[CandidateSite] | None" = None) -> int:
    print(_as_json(job), flush=True)
    lines = [f"Note: {note}" for note in notes]
    if sites is not None:
        lines.append(f"Candidate SOP sites (normally open points): {len(sites) or 'none'}")
        lines += [f"  {site.element}: buses {' and '.join(site.buses)}" for site in sites]
    for line in lines:
        _say(line)
    return 0


def _say(line: str) -> None:
    """Ids come from the file, and must not steer the terminal."""
    print("".join(character if character.isprintable() else " " for character in line), file=sys.stderr)


def _as_json(value: object, indent: str = "") -> str:
    """One line for each element or series, so that the job can be read and edited."""
    inner = indent + "  "
    if isinstance(value, dict) and any(isinstance(item, dict | list) for item in value.values()):
        lines, brackets = [f"{json.dumps(key)}: {_as_json(item, inner)}" for key, item in value.items()], "{}"
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        lines, brackets = [json.dumps(item) for item in value], "[]"
    else:
        return json.dumps(value)
    return f"{brackets[0]}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{brackets[1]}"
