"""What every importer takes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, Literal

from solver_core.formats.refusal import quoted, refusal
from solver_core.formats.text import Text, decode

# A part of a job, as plain data.
Entry = dict[str, Any]
DecimalMark = Literal["point", "comma"]
DateOrder = Literal["day-first", "month-first"]


@dataclass(frozen=True)
class ReadOptions:
    """The user's answers to what a file cannot say for itself. Each is named after its flag.

    The items of `where` are COLUMN=VALUE, and those of `map` COLUMN=TARGET.
    """

    encoding: str | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None
    currency: str | None = None
    price_column: str | None = None
    interpolate: bool = False
    skip_unsupported: bool = False
    max_unzipped_bytes: int = 200_000_000
    time_column: str | None = None
    period_ending: bool = False
    period_ending_in: Sequence[str] = ()
    price_unit: str | None = None
    where: Sequence[str] = ()
    map: Sequence[str] = ()
    sum_over: Sequence[str] = ()
    forecast_unit: str | None = None
    forecast_day: date | None = None
    interpolate_forecast: bool = False
    regulate_taps: bool = False
    open: Sequence[str] = ()
    close: Sequence[str] = ()
    base_mva: float | None = None
    changes_only: Sequence[str] = ()
    no_reverse_flow: bool = False
    forecast_from_history: bool = False
    curtail: float | None = None
    curtail_only: Sequence[str] = ()
    correction: bool = False
    contingencies: "Literal['auto'] | InputFile | None" = None
    envelopes: bool = False
    root: str | None = None
    master: str | None = None


DEFAULTS = ReadOptions()


@dataclass(frozen=True)
class Reading:
    """One import: its options, its notes so far, and which of the flags that name a column have found it."""

    options: ReadOptions
    notes: list[str] = field(default_factory=list)
    applied: set[tuple[str, str]] = field(default_factory=set)

    def note(self, where: str, message: str) -> None:
        self.notes.append(f"{where}: {message}")

    def pairs(self, flag: Literal["where", "map"]) -> list[tuple[str, str]]:
        pairs = []
        for item in getattr(self.options, flag):
            name, equals, value = item.partition("=")
            if not (equals and name.strip()):
                raise refusal(flag, f"{quoted(item)} must be COLUMN={'VALUE' if flag == 'where' else 'TARGET'}")
            pairs.append((name.strip(), value.strip()))
        return pairs

    def refuse_idle_flags(self) -> None:
        """A flag goes to each file that has its column. One that no file has is misspelt."""
        named = [(flag, name) for flag in ("where", "map") for name, _ in self.pairs(flag)]
        named += [("sum_over", name) for name in self.options.sum_over]
        named += [("time_column", self.options.time_column)] if self.options.time_column else []
        for flag, name in named:
            if (flag, name) not in self.applied:
                kind = "column of times" if flag == "time_column" else "column"
                raise refusal(flag, f"--{flag.replace('_', '-')} names {quoted(name)}, but no file has such a {kind}")


@dataclass(frozen=True)
class InputFile:
    """A file's bytes. The name serves in messages; the content alone decides how it is read.

    `path` lets an OpenDSS script read the files beside it, so an upload never has one.
    """

    name: str
    data: bytes
    path: Path | None = None

    @property
    def is_workbook(self) -> bool:
        return self.data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))

    def text(self, options: ReadOptions) -> Text:
        return decode(self.data, self.name, options.encoding, ", or name its code page with --encoding")
