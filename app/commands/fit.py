"""`essop fit`: a converter's loss coefficients from its datasheet."""

import argparse
from typing import Any


def register(subparsers: Any) -> None:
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
        type=_point,
        metavar="LOAD:EFFICIENCY",
        help="output power in per cent of the rating, and the efficiency there in per cent; at least three",
    )
    parser.set_defaults(run=_run)


def _point(text: str) -> tuple[float, float]:
    try:
        load, efficiency = (float(part.strip().removesuffix("%").replace(",", ".")) for part in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be two numbers, such as 50:98.2, not {text!r}") from None
    return load, efficiency


def _run(args: argparse.Namespace) -> int:
    from app.terminal import print_table
    from solver_core.studies.loss_fit import fit_loss

    fit = fit_loss(args.points)
    rows = [
        (f"{load:g}", given, fitted, fitted - given)
        for (load, given), fitted in zip(args.points, fit.efficiency_percent, strict=True)
    ]
    print_table("Efficiency, in per cent", ["Load", "Datasheet", "Fitted", "Difference"], rows, stderr=True)
    print(fit.loss.model_dump_json())
    return 0
