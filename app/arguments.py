"""Types for the commands' flags, whose refusals state the range, and their abbreviations."""

import argparse
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, Protocol
from uuid import UUID


class Parser(argparse.ArgumentParser):
    """Its subcommands' parsers are of this class too."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.abbreviations: dict[str, str] = {}

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        words = list(sys.argv[1:] if args is None else args)
        flags_end = words.index("--") if "--" in words else len(words)
        return super().parse_known_args([*map(self._in_full, words[:flags_end]), *words[flags_end:]], namespace)

    def _in_full(self, word: str) -> str:
        spelling, equals, value = word.partition("=")
        # A flag's own name is never another's abbreviation.
        if spelling not in self.abbreviations or spelling in re.findall(r"--[\w-]+", self.format_usage()):
            return word
        return self.abbreviations[spelling] + equals + value


class Subcommands(Protocol):
    """What `add_subparsers` returns, for which argparse has no public name."""

    def add_parser(self, name: str, **options: Any) -> Parser: ...


def keep_abbreviations(parser: argparse.ArgumentParser, flag: str, shortest: str) -> None:
    """Scripts may abbreviate a released flag, down to `shortest`, although newer flags start in the same way."""
    assert isinstance(parser, Parser)
    for length in range(len(shortest), len(flag)):
        parser.abbreviations.setdefault(flag[:length], flag)


def whole_number(least: int, most: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if text.isdecimal() and least <= int(text) <= most:
            return int(text)
        raise argparse.ArgumentTypeError(f"must be a whole number from {least} to {most}, not {text!r}")

    return read


def duration(unit: str, most: int) -> Callable[[str], timedelta]:
    """`unit` is one of timedelta's, such as `days`."""

    def read(text: str) -> timedelta:
        with suppress(ValueError):
            if 0 <= float(text) <= most:
                return timedelta(**{unit: float(text)})
        raise argparse.ArgumentTypeError(f"must be a number from 0 to {most}, not {text!r}")

    return read


def time_with_offset(text: str) -> datetime:
    with suppress(ValueError):
        if (time := datetime.fromisoformat(text)).tzinfo and 1 < time.year < 9999:
            return time
    raise argparse.ArgumentTypeError(f"must be a time with its offset, such as 2026-01-15T12:00Z, not {text!r}")


def whole_job_id(text: str) -> str:
    try:
        return str(UUID(text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a job's whole id, not {text!r}") from None
