"""`essop samples`: the files of the tutorial."""

import argparse
from pathlib import Path

from app.arguments import Subcommands
from app.exits import EXIT_BAD_INPUT, CommandError
from essop import samples


def register(subparsers: Subcommands) -> None:
    summary = "write a sample network, prices, forecast, meters and device into a folder"
    parser = subparsers.add_parser("samples", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="it is made if it does not exist")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    names = [*(name for own in samples.FILE_NAMES.values() for name in own), samples.METERS]
    contents = {args.folder / name: samples.content(name) for name in names}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise CommandError(f"{path} exists and is not the sample; choose another folder", EXIT_BAD_INPUT)
    args.folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
        print(path)
    return 0
