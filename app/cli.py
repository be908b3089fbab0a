"""The `essop` command. Each module of app.commands adds its own subcommands, and imports lazily."""

import argparse
import importlib
import os
import pkgutil
import sys
from collections.abc import Sequence

from app import commands
from app.arguments import Parser
from app.exits import EXIT_BAD_INPUT, EXIT_FAILED, EXIT_INFEASIBLE, EXIT_INTERRUPTED, CommandError


class _PrintVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print("essop", version("essop"))
        parser.exit()


def build_parser() -> Parser:
    parser = Parser(
        prog="essop",
        description="Robust day-ahead schedules for energy-storage soft open points.",
        epilog="Exit codes: 0 done, 1 failed, 2 bad input, 3 infeasible.",
    )
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)

    from app.store import StoreUnavailableError
    from solver_core import InfeasibleError, InvalidJobError, SolveError

    try:
        exit_code: int = args.run(args)
        sys.stdout.flush()
        return exit_code
    except InvalidJobError as error:
        from app.terminal import print_faults

        print_faults(error.faults)
        return EXIT_BAD_INPUT
    except SolveError as error:
        from app.terminal import print_error

        print_error(error.error)
        return EXIT_INFEASIBLE if isinstance(error, InfeasibleError) else EXIT_FAILED
    except CommandError as error:
        return _refuse(error, error.exit_code)
    except StoreUnavailableError as error:
        return _refuse(error.explanation, EXIT_FAILED)
    except BrokenPipeError:
        # The reader has left, as `head` does. Without this, Python complains again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_FAILED
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}" if error.filename else error, EXIT_BAD_INPUT)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED


def _refuse(reason: object, exit_code: int) -> int:
    print(f"essop: {reason}", file=sys.stderr)
    return exit_code
