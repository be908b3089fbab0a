"""Types for the commands' flags, whose refusals state the range, and their abbreviations."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta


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


def keep_abbreviations(parser: argparse.ArgumentParser, flag: str, shortest: str) -> None:
    """Scripts may abbreviate a released flag, down to `shortest`, although newer flags start in the same way."""
    # argparse has no public way to give a flag a spelling that the help leaves out.
    spellings = parser._option_string_actions
    for length in range(len(shortest), len(flag)):
        spellings.setdefault(flag[:length], spellings[flag])
