"""What a page is made of. Every `str` is plain text, which the templates escape."""

from dataclasses import dataclass, field
from typing import Literal

from markupsafe import Markup

# Tables of set-points are left out above this.
MOST_CELLS = 20_000

Tone = Literal["good", "caution", "bad", "neutral"]
Swatch = Literal["line", "dashed", "dotted", "band", "fill", "dot", "square", "box", "bar", "transformer"]


@dataclass(frozen=True)
class Key:
    """One entry of a legend. Legends are HTML, so that long ids wrap and never cover the data."""

    label: str
    colour: str
    swatch: Swatch = "line"


@dataclass(frozen=True)
class Plot:
    description: str
    svg: Markup
    legend: list[Key] = field(default_factory=list)
    heading: str = ""
    caption: str = ""


@dataclass(frozen=True)
class Listing:
    """A table. One with a `fold` label is closed until the reader opens it."""

    headers: list[str]
    rows: list[list[str]]
    word_columns: tuple[int, ...] = (0,)
    fold: str = ""
    total_row: int | None = None


@dataclass(frozen=True)
class Section:
    anchor: str
    title: str
    blocks: list[Plot | Listing | str]


@dataclass(frozen=True)
class Tile:
    """A headline figure."""

    label: str
    value: str
    detail: str = ""


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    headline: str
    explanation: str
    tiles: list[Tile] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Page:
    title: str
    facts: list[str]
    verdict: Verdict
    sections: list[Section]
    footer: str
    has_schedule: bool
    job_notes: list[str]
