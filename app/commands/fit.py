"""`essop fit`: a converter's loss coefficients from its datasheet."""

import argparse
import os
import sys
from pathlib import Path

from app.arguments import Subcommands

_MOST_ROWS_SHOWN = 20


def register(subparsers: Subcommands) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="fit a converter's loss coefficients to its datasheet",
        description="Print a terminal's `loss`, or a storage's `dcdc_loss`, as JSON. "
        "The fit's quality goes to standard error.",
        epilog="Example: essop fit 10:96.4 25:97.9 50:98.2 100:97.7",
    )
    parser.add_argument(
        "points",
        nargs="+",
        type=_point_or_file,
        metavar="LOAD:EFFICIENCY",
        help="output power in per cent of the rating, and the efficiency there in per cent; at least three. "
        "Or one file, with a table of them",
    )
    add = parser.add_argument_group("for a file").add_argument
    add("--efficiency-column", metavar="NAME", help="the column of efficiencies, where there are several")
    add("--load-column", metavar="NAME", help="the column of loads, where it is not clear")
    add("--rating-kw", type=float, metavar="KW", help="the rating, where the loads are powers")
    add("--evenly-spaced", action="store_true", help="there is no column of loads: rows run evenly from 0 to 100 %%")
    add("--decimal", choices=("point", "comma"), help="the decimal mark: how to read 1,234")
    add("--encoding", metavar="NAME", help="the code page of text that is not UTF-8, such as cp1250")
    parser.set_defaults(run=_run)


def _point_or_file(text: str) -> tuple[float, float] | Path:
    try:
        load, efficiency = (float(part.strip().removesuffix("%").replace(",", ".")) for part in text.split(":"))
    except ValueError:
        if os.path.exists(text):
            return Path(text)
        raise argparse.ArgumentTypeError(f"must be two numbers, such as 50:98.2, or a file, not {text!r}") from None
    return load, efficiency


def _points(args: argparse.Namespace, notes: list[str]) -> list[tuple[float, float]]:
    from app.settings import load_settings
    from solver_core.formats.inputs import InputFile, Reading, ReadOptions
    from solver_core.formats.refusal import refusal
    from solver_core.formats.tables.efficiency import read_efficiency_points

    if not any(isinstance(item, Path) for item in args.points):
        return args.points
    if len(args.points) > 1:
        raise refusal("points", "give either points or one file")
    limit = load_settings().max_unzipped_bytes
    reading = Reading(ReadOptions(args.encoding, args.decimal, max_unzipped_bytes=limit), notes)
    file = InputFile(os.fsencode(args.points[0]).decode(errors="replace"), args.points[0].read_bytes())
    return read_efficiency_points(
        file, reading, args.efficiency_column, args.load_column, args.rating_kw, args.evenly_spaced
    )


def _run(args: argparse.Namespace) -> int:
    from app.terminal import print_table
    from solver_core.studies.loss_fit import fit_loss

    notes: list[str] = []
    points = _points(args, notes)
    fit = fit_loss(points)
    rows = [
        (f"{load:g}", given, fitted, fitted - given)
        for (load, given), fitted in zip(points, fit.efficiency_percent, strict=True)
        if load
    ]
    if len(rows) < len(points):
        notes.append("A point at no load has no efficiency, and was skipped.")
    if len(rows) > _MOST_ROWS_SHOWN:
        worst = max(rows, key=lambda row: abs(row[3]))
        notes.append(
            f"Of {len(rows)} points, some are shown. The largest difference is {worst[3]:.2f}, at load {worst[0]}."
        )
        rows = rows[:: -(len(rows) // -_MOST_ROWS_SHOWN)]
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    print_table("Efficiency, in per cent", ["Load", "Datasheet", "Fitted", "Difference"], rows, stderr=True)
    print(fit.loss.model_dump_json())
    return 0
