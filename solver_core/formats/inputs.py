"""What every importer takes."""

from dataclasses import dataclass
from typing import Any, Literal

from solver_core.formats.text import Text, decode

# A part of a job, as plain data.
Entry = dict[str, Any]
DecimalMark = Literal["point", "comma"]
DateOrder = Literal["day-first", "month-first"]


@dataclass(frozen=True)
class ReadOptions:
    """The user's answers to what a file cannot say for itself."""

    encoding: str | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None
    currency: str | None = None
    price_column: str | None = None
    interpolate: bool = False
    skip_unsupported: bool = False
    max_unzipped_bytes: int = 200_000_000


DEFAULTS = ReadOptions()


@dataclass(frozen=True)
class InputFile:
    """A file's bytes. The name serves in messages; the content alone decides how it is read."""

    name: str
    data: bytes

    @property
    def is_workbook(self) -> bool:
        return self.data.startswith(b"PK\x03\x04")

    def text(self, options: ReadOptions) -> Text:
        return decode(self.data, self.name, options.encoding, ", or name its code page with --encoding")
